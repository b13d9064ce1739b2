"""Products with a block of rows, for a dense matrix or a CSR tuple (data, indices, indptr).

`ids` holds the block's rows and then those of the next block, which are prefetched while this one is
worked on. Indices are unsigned throughout, which spares every access a test for a negative one.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from sqnx.backends.cpu.compiler import HELPER_OPTIONS, REORDER, helper

_ONE, _TWO = np.uint64(1), np.uint64(2)
_LINE_BYTES = 64
# The hardware's own prefetcher takes over within a longer row.
_MOST_PREFETCHED_BYTES = 1024


@intrinsic
def _prefetch(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, word = cgutils.voidptr_t, ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(function, [builder.inttoptr(arguments[0], pointer), word(0), word(2), word(1)])

    return types.void(types.int64), generate


@helper(forceinline=True)
def _fetch(array: Any, start: Any, count: Any) -> None:
    address = np.int64(array.ctypes.data) + np.int64(start) * array.itemsize
    for offset in range(0, min(np.int64(count) * array.itemsize, _MOST_PREFETCHED_BYTES) + 56, _LINE_BYTES):
        _prefetch(address + offset)


@helper(forceinline=True)
def _fetch_row(X: Any, row: Any) -> None:
    """A long row only needs its stream started; more prefetches would hold up the loads in progress."""
    width = X.shape[1]
    short = width * X.itemsize <= _MOST_PREFETCHED_BYTES
    _fetch(X, np.int64(row) * width, width if short else 2 * _LINE_BYTES // X.itemsize)


def _by_layout(dense: Any, csr: Any) -> Any:
    """Make one name that kernels call, which compiles to `dense` or `csr` by the type of the matrix."""

    def name(*arguments: Any) -> None:
        raise NotImplementedError("only compiled code can call this")

    # Sparse sums keep their order: reordered, they compile to gather instructions, which are slower.
    for kind, function, fastmath in ((types.Array, dense, REORDER), (types.BaseTuple, csr, {"contract"})):
        overload(name, strict=False, jit_options=HELPER_OPTIONS | {"fastmath": fastmath})(
            _if_first_is(kind, function)
        )
    return name


def _if_first_is(kind: type, function: Any) -> Any:
    return lambda *arguments: function if isinstance(arguments[0], kind) else None


def _dense_predict(X: Any, ids: Any, size: int, points: Any, scores: Any) -> None:
    """Four rows at a time; the caller pads `ids` to a multiple of four."""
    zero, width, ahead = X.dtype.type(0), X.shape[1], ids.size // 2
    for i in range(0, size, 4):
        a, b, c, d = ids[i], ids[i + 1], ids[i + 2], ids[i + 3]
        _fetch_row(X, ids[ahead + i // 2])
        _fetch_row(X, ids[ahead + i // 2 + 1])
        for p in range(points.shape[0]):
            sum_a = sum_b = sum_c = sum_d = zero
            for j in range(width):
                weight = points[p, j]
                sum_a += X[a, j] * weight
                sum_b += X[b, j] * weight
                sum_c += X[c, j] * weight
                sum_d += X[d, j] * weight
            scores[p, i], scores[p, i + 1], scores[p, i + 2], scores[p, i + 3] = sum_a, sum_b, sum_c, sum_d


def _dense_accumulate(X: Any, ids: Any, size: int, slopes: Any, gradients: Any) -> None:
    cast, width, ahead = X.dtype.type, X.shape[1], ids.size * 3 // 4
    for i in range(0, size, 4):
        a, b, c, d = ids[i], ids[i + 1], ids[i + 2], ids[i + 3]
        _fetch_row(X, ids[ahead + i // 2])
        _fetch_row(X, ids[ahead + i // 2 + 1])
        for p in range(gradients.shape[0]):
            of_a, of_b = cast(slopes[p, i]), cast(slopes[p, i + 1])
            of_c, of_d = cast(slopes[p, i + 2]), cast(slopes[p, i + 3])
            for j in range(width):
                gradients[p, j] += of_a * X[a, j] + of_b * X[b, j] + of_c * X[c, j] + of_d * X[d, j]


def _csr_predict(X: Any, ids: Any, size: int, points: Any, scores: Any) -> None:
    """Two points in one walk along a row, or for one point two sums, so that additions overlap."""
    data, indices, indptr = X
    for p in range(0, points.shape[0] - 1, 2):
        for i in range(size):
            first = second = 0.0
            for at in range(np.uint64(indptr[ids[i]]), np.uint64(indptr[ids[i] + _ONE])):
                first += data[at] * points[p, indices[at]]
                second += data[at] * points[p + 1, indices[at]]
            scores[p, i], scores[p + 1, i] = first, second
    if points.shape[0] % 2:
        p = points.shape[0] - 1
        for i in range(size):
            here, stop = np.uint64(indptr[ids[i]]), np.uint64(indptr[ids[i] + _ONE])
            first = second = 0.0
            while here + _ONE < stop:
                first += data[here] * points[p, indices[here]]
                second += data[here + _ONE] * points[p, indices[here + _ONE]]
                here += _TWO
            if here < stop:
                first += data[here] * points[p, indices[here]]
            scores[p, i] = first + second


def _csr_accumulate(X: Any, ids: Any, size: int, slopes: Any, gradients: Any) -> None:
    data, indices, indptr = X
    cast, ahead, last = data.dtype.type, ids.size // 2, gradients.shape[0] - 1
    for i in range(size):
        coming = ids[ahead + i]
        if coming != ids[i] + np.uint64(ahead):
            _fetch(data, indptr[coming], indptr[coming + _ONE] - indptr[coming])
            _fetch(indices, indptr[coming], indptr[coming + _ONE] - indptr[coming])
        start, stop = np.uint64(indptr[ids[i]]), np.uint64(indptr[ids[i] + _ONE])
        for p in range(0, last, 2):
            first, second = cast(slopes[p, i]), cast(slopes[p + 1, i])
            for at in range(start, stop):
                entry, column = data[at], indices[at]
                gradients[p, column] += first * entry
                gradients[p + 1, column] += second * entry
        if last % 2 == 0:
            first = cast(slopes[last, i])
            for at in range(start, stop):
                gradients[last, indices[at]] += first * data[at]


def _dense_moments(X: Any, start: int, stop: int, sums: Any, squares: Any) -> None:
    width = X.shape[1]
    for i in range(np.uint64(start), np.uint64(stop)):
        _fetch(X, np.int64(i) * width + 512, width)
        for j in range(width):
            entry = np.float64(X[i, j])
            squares[j] += entry * entry
            sums[j] += entry


def _csr_moments(X: Any, start: int, stop: int, sums: Any, squares: Any) -> None:
    data, indices, indptr = X
    for at in range(np.uint64(indptr[start]), np.uint64(indptr[stop])):
        entry, column = np.float64(data[at]), indices[at]
        squares[column] += entry * entry
        sums[column] += entry


def _dense_squares(X: Any, start: int, stop: int, scales: Any, out: Any) -> None:
    width = X.shape[1]
    for i in range(np.uint64(start), np.uint64(stop)):
        _fetch(X, np.int64(i) * width + 512, width)
        total = X.dtype.type(0)
        for j in range(width):
            total += X[i, j] * scales[j] * X[i, j]
        out[i] = total


def _csr_squares(X: Any, start: int, stop: int, scales: Any, out: Any) -> None:
    data, indices, indptr = X
    for i in range(np.uint64(start), np.uint64(stop)):
        total = 0.0
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + _ONE])):
            total += data[at] * scales[indices[at]] * data[at]
        out[i] = total


predict = _by_layout(_dense_predict, _csr_predict)
accumulate = _by_layout(_dense_accumulate, _csr_accumulate)
add_moments = _by_layout(_dense_moments, _csr_moments)
sum_squares = _by_layout(_dense_squares, _csr_squares)
