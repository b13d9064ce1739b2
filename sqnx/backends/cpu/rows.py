"""Products with a block of rows, for a dense matrix or a CSR tuple (data, indices, indptr).

Indices are unsigned throughout, which spares every access a test for a negative one.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from sqnx.backends.cpu.compiler import REORDER

_ONE = np.uint64(1)
_LINE_BYTES = 64


@intrinsic
def _prefetch(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, word = cgutils.voidptr_t, ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(function, [builder.inttoptr(arguments[0], pointer), word(0), word(2), word(1)])

    return types.void(types.uint64), generate


def _by_layout(dense: Any, csr: Any) -> Any:
    """Make one name that kernels call, which compiles to `dense` or `csr` by the type of the matrix."""

    def name(*arguments: Any) -> None:
        raise NotImplementedError("only compiled code can call this")

    @overload(name, strict=False, jit_options={"fastmath": REORDER, "error_model": "numpy"})
    def choose(*arguments: Any) -> Any:
        return csr if isinstance(arguments[0], types.BaseTuple) else dense

    return name


def _dense_predict(X: Any, ids: Any, size: int, points: Any, scores: Any) -> None:
    """Four rows at a time; the caller pads `ids` to a multiple of four."""
    zero = X.dtype.type(0)
    for i in range(0, size, 4):
        a, b, c, d = ids[i], ids[i + 1], ids[i + 2], ids[i + 3]
        for p in range(points.shape[0]):
            sum_a = sum_b = sum_c = sum_d = zero
            for j in range(X.shape[1]):
                weight = points[p, j]
                sum_a += X[a, j] * weight
                sum_b += X[b, j] * weight
                sum_c += X[c, j] * weight
                sum_d += X[d, j] * weight
            scores[p, i], scores[p, i + 1], scores[p, i + 2], scores[p, i + 3] = sum_a, sum_b, sum_c, sum_d


def _dense_accumulate(X: Any, ids: Any, size: int, slopes: Any, gradients: Any) -> None:
    cast = X.dtype.type
    for i in range(0, size, 4):
        a, b, c, d = ids[i], ids[i + 1], ids[i + 2], ids[i + 3]
        for p in range(gradients.shape[0]):
            of_a, of_b = cast(slopes[p, i]), cast(slopes[p, i + 1])
            of_c, of_d = cast(slopes[p, i + 2]), cast(slopes[p, i + 3])
            for j in range(X.shape[1]):
                gradients[p, j] += of_a * X[a, j] + of_b * X[b, j] + of_c * X[c, j] + of_d * X[d, j]


def _csr_predict(X: Any, ids: Any, size: int, points: Any, scores: Any) -> None:
    data, indices, indptr = X
    for p in range(points.shape[0]):
        for i in range(size):
            at, stop = np.uint64(indptr[ids[i]]), np.uint64(indptr[ids[i] + _ONE])
            total = 0.0
            while at < stop:
                total += data[at] * points[p, indices[at]]
                at += _ONE
            scores[p, i] = total


def _csr_accumulate(X: Any, ids: Any, size: int, slopes: Any, gradients: Any) -> None:
    data, indices, indptr = X
    for p in range(gradients.shape[0]):
        for i in range(size):
            at, stop = np.uint64(indptr[ids[i]]), np.uint64(indptr[ids[i] + _ONE])
            slope = data.dtype.type(slopes[p, i])
            while at < stop:
                gradients[p, indices[at]] += slope * data[at]
                at += _ONE


def _dense_moments(X: Any, start: int, stop: int, squares: Any, counts: Any) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        for j in range(X.shape[1]):
            entry = np.float64(X[i, j])
            squares[j] += entry * entry
            counts[j] += entry != 0


def _csr_moments(X: Any, start: int, stop: int, squares: Any, counts: Any) -> None:
    data, indices, indptr = X
    for at in range(np.uint64(indptr[start]), np.uint64(indptr[stop])):
        entry = np.float64(data[at])
        squares[indices[at]] += entry * entry
        counts[indices[at]] += entry != 0


predict = _by_layout(_dense_predict, _csr_predict)
accumulate = _by_layout(_dense_accumulate, _csr_accumulate)
add_moments = _by_layout(_dense_moments, _csr_moments)
