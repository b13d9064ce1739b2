"""What is minimized."""

from sqnx.objectives.base import Objective
from sqnx.objectives.function import FunctionObjective
from sqnx.objectives.linear import LinearModel
from sqnx.objectives.losses import Loss
from sqnx.objectives.mlp import MLP

__all__ = ["MLP", "FunctionObjective", "LinearModel", "Loss", "Objective"]
