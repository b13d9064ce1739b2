"""The fused batch gradient of a linear model, and the statistics of rows and columns.

Rows are cut into chunks whose number depends on the work alone, and the chunks' sums are added in
order. So the result does not depend on how many threads share them.
"""

from typing import Any

import numpy as np
from numba import prange

from sqnx.backends.cpu.compiler import REORDER, helper
from sqnx.backends.cpu.losses import differentiate
from sqnx.backends.cpu.rows import accumulate, add_moments, predict, sum_squares


@helper(fastmath=REORDER)
def _chunk(
    X: Any,
    targets: Any,
    weights: Any,
    row_norms: Any,
    row_losses: Any,
    layout: Any,
    rows: Any,
    start: int,
    stop: int,
    points: Any,
    valued: bool,
    ids: Any,
    scratch: Any,
    out: Any,
) -> tuple[float, float]:
    """Sum rows[start:stop] into `out`, in blocks that stay in cache between the dots and the accumulation."""
    code, n_outputs, intercept, height, interleaved = layout
    quarter = (stop - start) // 4
    scores, block_targets, values, work = scratch[3:], scratch[0], scratch[1], scratch[2]
    for p in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[p, j] = 0
    value = norm = 0.0
    for first in range(start, stop, height):
        size = min(height, stop - first)
        padded = (size + 3) // 4 * 4
        # Past the end of the chunk the last row repeats, and is given no weight.
        for i in range(2 * height):
            ids[i] = min(first + i, stop - 1)
        if rows.size:
            for i in range(2 * height):
                ids[i] = rows[ids[i]]
        elif interleaved:
            # Memory delivers four distant streams much faster than one.
            for i in range(2 * height):
                offset = np.int64(ids[i]) - start
                ids[i] = start + ((offset & 3) * quarter + (offset >> 2) if offset < 4 * quarter else offset)
        for i in range(size):
            block_targets[i] = targets[ids[i]]
        predict(X, ids, size, points, scores)
        if intercept:
            for p in range(points.shape[0]):
                for i in range(size):
                    scores[p, i] += points[p, -1]
        # Backwards, so that `values` is left with those of the first point.
        for p in range(points.shape[0] - n_outputs, -1, -n_outputs):
            differentiate(code, scores[p : p + n_outputs], block_targets, values, work, size, valued)
        if row_losses.size:
            for i in range(size):
                row_losses[ids[i]] = values[i]
        if weights.size:
            for i in range(size):
                values[i] *= weights[ids[i]]
                for p in range(points.shape[0]):
                    scores[p, i] *= weights[ids[i]]
        if valued:
            block_value = 0.0
            for i in range(size):
                block_value += values[i]
            value += block_value
        if row_norms.size:
            for i in range(size):
                square = 0.0
                for p in range(n_outputs):
                    square += scores[p, i] * scores[p, i]
                norm += (abs(scores[0, i]) if n_outputs == 1 else np.sqrt(square)) * row_norms[ids[i]]
        for p in range(points.shape[0]):
            for i in range(size, padded):
                scores[p, i] = 0.0
            if intercept:
                total = 0.0
                for i in range(size):
                    total += scores[p, i]
                out[p, -1] += total
        accumulate(X, ids, size, scores, out)
    return value, norm


def batch_gradient(
    X: Any,
    targets: Any,
    weights: Any,
    row_norms: Any,
    row_losses: Any,
    ridge: Any,
    layout: Any,
    rows: Any,
    x: Any,
    other: Any,
    valued: bool,
    n_chunks: int,
    out: Any,
) -> tuple[float, float]:
    """Write the mean gradient at x, and at `other`, to the rows of `out`; return the mean loss and m.

    An empty `rows` means every row; any other empty array is absent. `row_losses` is an output.
    """
    count = rows.size if rows.size else targets.size
    n_outputs, height = layout[1], layout[3]
    stacked = np.empty(out.shape, out.dtype)
    for j in range(x.size):
        stacked[0, j] = x[j]
    for j in range(other.size):
        stacked[1, j] = other[j]
    points = stacked.reshape(out.shape[0] * n_outputs, x.size // n_outputs)
    # A spare row keeps two threads from writing to one cache line.
    partial = np.empty((n_chunks, points.shape[0] + 1 + 16 // points.shape[1], points.shape[1]), out.dtype)
    ids = np.empty((n_chunks, 2 * height + 8), np.uint64)
    scratch = np.empty((n_chunks, points.shape[0] + 4, height))
    sums = np.empty((n_chunks, 2))
    for chunk in prange(n_chunks):
        number = np.int64(chunk)
        start, stop = count * number // n_chunks, count * (number + 1) // n_chunks
        sums[chunk, 0], sums[chunk, 1] = _chunk(
            X, targets, weights, row_norms, row_losses, layout, rows, start, stop, points, valued,
            ids[chunk, : 2 * height], scratch[chunk], partial[chunk, : points.shape[0]],
        )  # fmt: skip
    means = _reduce(partial.reshape(n_chunks, partial.size // n_chunks), sums, count, out.reshape(out.size))
    for p in range(out.shape[0]):
        for j in range(ridge.size):
            out[p, j] += ridge[j] * stacked[p, j]
    return means


@helper()
def _reduce(partial: Any, sums: Any, count: int, out: Any) -> tuple[float, float]:
    value, norm = sums[0, 0], sums[0, 1]
    for chunk in range(1, partial.shape[0]):
        value, norm = value + sums[chunk, 0], norm + sums[chunk, 1]
        for j in range(out.size):
            partial[0, j] += partial[chunk, j]
    share = out.dtype.type(1 / count)
    for j in range(out.size):
        out[j] = partial[0, j] * share
    return value / count, norm / count


def column_sums(X: Any, n_rows: int, sums: Any, squares: Any) -> None:
    """Fill a row of `sums` and `squares` for each chunk of X's rows."""
    n_chunks = squares.shape[0]
    for chunk in prange(n_chunks):
        number = np.int64(chunk)
        add_moments(
            X, n_rows * number // n_chunks, n_rows * (number + 1) // n_chunks, sums[chunk], squares[chunk]
        )


def row_sums(X: Any, scales: Any, n_chunks: int, out: Any) -> None:
    """Fill `out` with each row's sum of squares, column j counting `scales[j]` times."""
    for chunk in prange(n_chunks):
        number = np.int64(chunk)
        sum_squares(X, out.size * number // n_chunks, out.size * (number + 1) // n_chunks, scales, out)
