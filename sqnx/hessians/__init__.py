"""Approximators of the inverse Hessian H_k, and the damping rules that keep them positive definite."""

from sqnx.hessians.damping import AdaptiveDamping, FixedDamping
from sqnx.hessians.dense import DenseBFGS
from sqnx.hessians.identity import Identity
from sqnx.hessians.lbfgs import LBFGS

__all__ = ["LBFGS", "AdaptiveDamping", "DenseBFGS", "FixedDamping", "Identity"]
