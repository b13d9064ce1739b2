"""Estimators of the gradient v_k, and the samplers that choose their batches."""

from sqnx.estimators.gradients import SVRG, Minibatch, Spider
from sqnx.estimators.samplers import ReplaySampler, ShuffleSampler, UniformSampler

__all__ = ["SVRG", "Minibatch", "ReplaySampler", "ShuffleSampler", "Spider", "UniformSampler"]
