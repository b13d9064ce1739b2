"""The relative gap (F − F*)/(F(0) − F*), by which every solver is judged."""

import numpy as np

import sqnx
from benchmarks import datasets

TARGET = 1e-6
SEEDS = range(5)


class Gap:
    def __init__(self, X, y):
        # The Array API path, so that the judge shares no kernel with a contestant.
        self._model = datasets.model_of(X, y, kernels=False)
        self._start = self._model.value_and_gradient(np.zeros(self._model.n_parameters))[0]
        best = sqnx.minimize(datasets.model_of(X, y), tol=1e-10).x
        self._optimum, gradient = self._model.value_and_gradient(best)
        # By strong convexity, F − F* ≤ ‖∇F‖²/(2·l2).
        if gradient @ gradient * y.size / 2 > 1e-4 * TARGET * (self._start - self._optimum):
            raise RuntimeError("the optimum could not be certified")

    def of_loss(self, loss):
        return (loss - self._optimum) / (self._start - self._optimum)

    def of_point(self, x):
        return self.of_loss(self._model.value_and_gradient(np.ravel(x))[0])
