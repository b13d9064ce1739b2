"""Time from arrays in memory to the target gap: auto beside each peer at its best."""

import itertools
import math
import os
import sys
import time
from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

import sqnx
from benchmarks import datasets, peers
from benchmarks.common import best_seconds, geometric_mean, print_table
from benchmarks.gap import SEEDS, TARGET, Gap
from benchmarks.time_figure import draw

# A fit is cut off at this multiple of the fastest peer's time so far.
PATIENCE, FIRST_PATIENCE_SECONDS = 4, 20


class Tuned(NamedTuple):
    seconds: float
    peer: peers.Peer
    tol: float
    #: (seconds, gap) at each tolerance tried.
    curve: list


def main(options):
    duels, details, curves, ratios = [], [], {}, []
    for name in options.sets:
        print(f"Tuning the peers on {name}", file=sys.stderr)
        X, y = datasets.load(name, options.data)
        forms, gap = forms_of(X), Gap(X, y)
        best = tune_peers(forms, y, gap)
        fastest = min(best.values(), key=lambda tuned: tuned.seconds)
        form = own_best_form(forms, y, options.backend)
        to_target, to_stop, theirs = duel(forms, form, y, gap, fastest, options.backend)
        peer = f"{fastest.peer.solver}, {fastest.peer.form}, {fastest.peer.threads}"
        times = [f"{1e3 * seconds:,.0f}" for seconds in (to_target, to_stop, theirs)]
        duels.append([name, form, *times, peer, f"{theirs / to_target:.1f}", f"{theirs / to_stop:.1f}"])
        details.append([name, *(describe(best.get(solver)) for solver in peers.SOLVERS)])
        if name in datasets.LARGE:
            ratios.append((theirs / to_target, theirs / to_stop))
            curves[name] = {"sqnx auto": own_curve(forms[form], y, gap, options.backend)}
            curves[name] |= {solver: tuned.curve for solver, tuned in best.items()}
    header = ["data", "form", "auto", "auto's own stop", "fastest peer", "which, form, threads"]
    print_table(f"Milliseconds to a gap of {TARGET:g}", [*header, "peer / auto", "peer / own stop"], duels)
    if ratios:
        means = [geometric_mean(column) for column in zip(*ratios, strict=True)]
        print(f"\nGeometric means over the large sets: {means[0]:.1f} and {means[1]:.1f}")
    print_table("Each peer at its best, in milliseconds", ["data", *peers.SOLVERS], details)
    if curves:
        print(f"\nFigure: {draw(curves, options.folder)}")


def forms_of(X):
    if not sparse.issparse(X):
        return {"dense": X} | ({"CSR": sparse.csr_matrix(X)} if np.count_nonzero(X) < X.size / 2 else {})
    return {"CSR": X} | ({"dense": X.toarray()} if math.prod(X.shape) <= 50_000_000 else {})


def solve(X, y, backend, **options):
    return sqnx.minimize(datasets.model_of(backend.matrix(X), y), **options)


def own_best_form(forms, y, backend):
    return min(forms, key=lambda form: best_seconds(partial(solve, forms[form], y, backend), 3)[0])


def tune_peers(forms, y, gap):
    """Return each solver's best form, thread count and tolerance."""
    best, patience = {}, FIRST_PATIENCE_SECONDS
    for solver, form, threads in itertools.product(peers.SOLVERS, forms, sorted({1, os.cpu_count()})):
        if peers.applies(solver, forms[form], y):
            tuned = tune(peers.Peer(solver, form, threads), forms[form], y, gap, patience)
            best[solver] = min(best.get(solver, tuned), tuned, key=rank)
            patience = min(patience, max(PATIENCE * tuned.seconds, 0.5))
    return best


def rank(tuned):
    return tuned.seconds, min((gap for _, gap in tuned.curve), default=math.inf)


def tune(peer, X, y, gap, patience):
    """Go down by decades to the first tolerance that reaches the target, then try two looser ones."""
    with closing(peers.Worker(peer, X, y)) as worker:
        curve = []

        def reaches(tol):
            fitted = worker.fit(tol, patience)
            if fitted is None:
                raise TimeoutError
            curve.append((fitted[0], gap.of_point(fitted[1])))
            return curve[-1][1] <= TARGET

        try:
            tol = next(tol for tol in 10.0 ** -np.arange(1, 14) if reaches(tol))
            tol = next((looser for looser in (4.6 * tol, 2.2 * tol) if reaches(looser)), tol)
        except (TimeoutError, StopIteration):
            return Tuned(math.inf, peer, math.nan, curve)
        return Tuned(min(worker.fit(tol, None)[0] for _ in range(2)), peer, tol, curve)


def duel(forms, form, y, gap, fastest, backend):
    """Take turns, so that a change in the machine's speed reaches both. Return three medians."""

    def on_target(point):
        return gap.of_loss(point.fun) <= TARGET

    rounds = []
    with closing(peers.Worker(fastest.peer, forms[fastest.peer.form], y)) as worker:
        for seed in SEEDS:
            ours = [
                best_seconds(partial(solve, forms[form], y, backend, seed=seed, callback=callback), 3)
                for callback in (on_target, None)
            ]
            if not all(on_target(result) for _, result in ours):
                raise RuntimeError("auto stopped short of the target")
            time.sleep(0.25)
            rounds.append([ours[0][0], ours[1][0], min(worker.fit(fastest.tol, None)[0] for _ in range(3))])
    return np.median(rounds, axis=0)


def own_curve(X, y, gap, backend):
    def trace():
        started, points = time.perf_counter(), []
        solve(X, y, backend, callback=lambda point: points.append((time.perf_counter() - started, point.fun)))
        return [(seconds, gap.of_loss(loss)) for seconds, loss in points]

    return min((trace() for _ in range(3)), key=lambda curve: curve[-1][0])


def describe(tuned):
    if tuned is None:
        return "-"
    return f"{1e3 * tuned.seconds:,.0f}" if tuned.seconds < math.inf else "cut off"
