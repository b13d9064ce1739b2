"""Rules for the step size η_k."""

from sqnx.clipping.rules import ConstantStep, L0L1Clipping, NormClipping, SpiderClipping, StepRadius

__all__ = ["ConstantStep", "L0L1Clipping", "NormClipping", "SpiderClipping", "StepRadius"]
