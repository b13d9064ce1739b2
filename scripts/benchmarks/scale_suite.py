"""How time and memory grow with the rows, and how near the full pass comes to the memory's speed."""

import tracemalloc

import numba
import numpy as np
from scipy import sparse

import sqnx
from benchmarks import datasets
from benchmarks.common import best_seconds, print_table

SETS = {
    "ill-conditioned": (datasets.ill_conditioned, 100_000),
    "sparse-text": (datasets.sparse_text, 200_000),
}
WIDTHS, ENTRIES = (20, 100, 500, 4_000), 100_000_000


def main(options):
    rows = [
        [name, f"{n_rows:,}", *growth(*make(n_rows))]
        for name, (make, size) in SETS.items()
        for n_rows in (size, 10 * size)
    ]
    header = ["data", "rows", "ms a pass", "data, MB", "pairs, MB", "all else at the peak, MB"]
    print_table("auto at ten times the rows, on the CPU", [*header, "peak / (data + pairs)"], rows)
    entries = np.random.default_rng(0).random(ENTRIES)
    header = ["features", "kernel, GB/s", "plain read, GB/s", "share"]
    print_table("The full gradient on 800 MB", header, [bandwidth(entries, width) for width in WIDTHS])


def growth(X, y):
    seconds, result = best_seconds(lambda: sqnx.minimize(datasets.model_of(X, y)), 3)
    tracemalloc.start()
    sqnx.minimize(datasets.model_of(X, y))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    data = y.nbytes + (X.data.nbytes + X.indices.nbytes + X.indptr.nbytes if sparse.issparse(X) else X.nbytes)
    pairs = 2 * (result.diagnostics["memory"] + 1) * result.x.nbytes
    sizes = [f"{size / 1e6:,.1f}" for size in (data, pairs, peak - pairs)]
    return f"{1e3 * seconds / result.passes:,.1f}", *sizes, f"{(data + peak) / (data + pairs):.2f}"


def bandwidth(entries, width):
    X = entries.reshape(-1, width)
    model, x = sqnx.LinearModel(X, np.arange(X.shape[0]) % 2), np.full(width, 1 / width)
    rounds = [
        [best_seconds(timed, 4)[0] for timed in (lambda: model.value_and_gradient(x), lambda: read(entries))]
        for _ in range(3)
    ]
    kernel, plain = entries.nbytes / 1e9 / np.min(rounds, axis=0)
    return f"{width:,}", f"{kernel:.1f}", f"{plain:.1f}", f"{kernel / plain:.0%}"


@numba.njit(parallel=True, fastmath=True)
def read(entries):
    """Sum on all cores, eight streams each: one stream a core does not reach the memory's limit."""
    table, total = entries.reshape(16, 8, -1), 0.0
    for part in numba.prange(16):
        a = table[part]
        for j in range(a.shape[1]):
            total += a[0, j] + a[1, j] + a[2, j] + a[3, j] + a[4, j] + a[5, j] + a[6, j] + a[7, j]
    return total
