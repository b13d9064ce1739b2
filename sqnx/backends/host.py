"""NumPy arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sqnx.arrays import Array, Rows, Space
from sqnx.backends.design import DenseDesign, LinearKernel, LinearProblem


@dataclass(frozen=True)
class HostSpace(Space):
    @classmethod
    def of(cls, dtype: np.dtype) -> "HostSpace":
        # NumPy 2 meets the standard by itself, and without wrappers each call is cheaper.
        return cls(np, dtype, "cpu")

    def integers(self, values: Any) -> Array:
        return np.array(values, dtype=np.int64, order="C")

    def to_host(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def take(self, array: Array, rows: Rows) -> Array:
        return array.take(rows, axis=0)

    def put(self, array: Array, index: Array, value: Any, axis: int = 0) -> Array:
        (array.T if axis else array)[int(index)] = value
        return array


class HostDense(DenseDesign):
    """A NumPy matrix, copied only if it is not C-ordered float32 or float64."""

    def __init__(self, X: Any, kernels: bool):
        self._kernels = kernels
        X = np.asarray(X)
        if X.dtype.kind not in "biufO":
            raise ValueError(f"X must hold real numbers, not {X.dtype}")
        space = HostSpace.of(float_dtype(X.dtype))
        try:
            X = np.require(X, space.dtype, "CA")
        except (TypeError, ValueError) as error:
            raise ValueError(f"X must hold real numbers: {error}") from None
        super().__init__(X, space)

    def row_squares(self) -> Array:
        return np.einsum("ij,ij->i", self.matrix, self.matrix)

    def linear_kernel(self, problem: LinearProblem) -> LinearKernel:
        from sqnx.backends.cpu.launch import CpuKernel

        return CpuKernel(self.matrix, self.shape, problem)

    def _measure_columns(self) -> tuple[np.ndarray, np.ndarray]:
        if not self._kernels:
            return super()._measure_columns()
        from sqnx.backends.cpu.launch import column_moments

        return column_moments(self.matrix, self.shape)


def float_dtype(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize == 4 else np.float64)
