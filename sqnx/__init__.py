"""Stochastic quasi-Newton optimization from composable parts."""

from sqnx.estimators import ReplaySampler, ShuffleSampler, UniformSampler
from sqnx.gradient_check import check_gradient
from sqnx.objectives import MLP, FunctionObjective, LinearModel, Loss, Objective
from sqnx.optimizer import Optimizer
from sqnx.recipes import (
    auto,
    clipped_sgd,
    clipped_sqn,
    clipped_sqn_bfgs,
    l0l1_spider,
    sdlbfgs,
    sgd,
    spider,
    ssqnmed,
    svrg,
)
from sqnx.result import Progress, Result
from sqnx.solve import minimize

__version__ = "0.1.0"

__all__ = [
    "MLP",
    "FunctionObjective",
    "LinearModel",
    "Loss",
    "Objective",
    "Optimizer",
    "Progress",
    "ReplaySampler",
    "Result",
    "ShuffleSampler",
    "UniformSampler",
    "auto",
    "check_gradient",
    "clipped_sgd",
    "clipped_sqn",
    "clipped_sqn_bfgs",
    "l0l1_spider",
    "minimize",
    "sdlbfgs",
    "sgd",
    "spider",
    "ssqnmed",
    "svrg",
]
