"""NumPy arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sqnx.arrays import Array, Rows, Space
from sqnx.backends.design import ColumnMoments, DenseDesign, LinearKernel, LinearProblem


class _ScalarNamespace:
    """NumPy for scalars, on which its own `where`, `maximum` and `minimum` cost twenty times as much."""

    @staticmethod
    def where(condition: Any, yes: Any, no: Any) -> Any:
        return yes if condition else no

    @staticmethod
    def maximum(a: Any, b: Any) -> Any:
        return a if a >= b or a != a else b

    @staticmethod
    def minimum(a: Any, b: Any) -> Any:
        return a if a <= b or a != a else b

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)


_SCALARS = _ScalarNamespace()


@dataclass(frozen=True)
class HostSpace(Space):
    @classmethod
    def of(cls, dtype: np.dtype) -> "HostSpace":
        # NumPy 2 meets the standard by itself, and without wrappers each call is cheaper.
        return cls(np, dtype, "cpu")

    def integers(self, values: Any) -> Array:
        return np.array(values, dtype=np.int64, order="C")[()]

    def floats(self, values: Any) -> Array:
        # `[()]` turns a 0-d array into a scalar, whose arithmetic is much cheaper.
        return np.array(values, dtype=self.dtype, order="C")[()]

    def to_host(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def apply(self, formula: Callable[..., Any], *scalars: Any) -> Any:
        return formula(_SCALARS, *scalars)

    def norm(self, vector: Array) -> Array:
        return vector.dot(vector) ** 0.5

    def take(self, array: Array, rows: Rows) -> Array:
        return array.take(rows, axis=0)

    def put(self, array: Array, index: Array, value: Any) -> Array:
        array[index] = value
        return array


class HostDense(DenseDesign):
    """A NumPy matrix, copied only if it is not C-ordered float32 or float64."""

    def __init__(self, X: Any, kernels: bool):
        self._kernels = kernels
        X = np.asarray(X)
        if X.dtype.kind not in "biufO":
            raise ValueError(f"X must hold real numbers, not {X.dtype}")
        space = host_space(float_dtype(X.dtype), kernels)
        try:
            X = np.require(X, space.dtype, ["C", "A"])
        except (TypeError, ValueError) as error:
            raise ValueError(f"X must hold real numbers: {error}") from None
        super().__init__(X, space)

    def row_squares(self, scales: Array | None = None) -> Array:
        if not self._kernels:
            return super().row_squares(scales)
        from sqnx.backends.cpu.launch import row_squares

        return row_squares(self.matrix, self.shape, scales)

    def linear_kernel(self, problem: LinearProblem) -> LinearKernel:
        from sqnx.backends.cpu.launch import CpuKernel

        return CpuKernel(self.matrix, self.shape, problem)

    def _measure_columns(self) -> ColumnMoments:
        if not self._kernels:
            return super()._measure_columns()
        from sqnx.backends.cpu.launch import column_moments

        return column_moments(self.matrix, self.shape)


def host_space(dtype: np.dtype, kernels: bool) -> HostSpace:
    if not kernels:
        return HostSpace.of(dtype)
    from sqnx.backends.cpu.space import CompiledSpace

    return CompiledSpace.of(dtype)


def float_dtype(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize == 4 else np.float64)
