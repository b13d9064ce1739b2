"""Other libraries' solvers, each run in a process of its own so that a slow fit can be cut off."""

import multiprocessing
import time
import warnings
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

SOLVERS = ["newton-cholesky", "newton-cg", "liblinear", "lbfgs", "saga"]
if find_spec("cyanure"):
    SOLVERS += ["cyanure auto", "cyanure catalyst-miso"]


class Peer(NamedTuple):
    solver: str
    form: str
    threads: int


def applies(solver, X, y):
    # Liblinear has no softmax, and a Hessian must fit in memory.
    return not (solver == "liblinear" and y.min() != -1) and not (
        solver == "newton-cholesky" and X.shape[1] > 5_000
    )


class Worker:
    """Fits one peer to one data set, at any tolerance."""

    def __init__(self, peer, X, y):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([__name__])
        self._pipe, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(far_end, peer, X, y), daemon=True)
        self._process.start()
        self._pipe.recv()

    def fit(self, tol, patience):
        """Return the seconds and the coefficients, or None after `patience` seconds."""
        self._pipe.send(tol)
        return self._pipe.recv() if self._pipe.poll(patience) else None

    def close(self):
        self._process.kill()
        self._process.join()


def _serve(pipe, peer, X, y):
    warnings.simplefilter("ignore")
    # Loads the peer's libraries, so that the limit reaches them.
    _estimator(peer, y, 1.0)
    with threadpool_limits(peer.threads):
        # A first fit pays for more imports.
        some = np.concatenate([np.flatnonzero(y == label)[:20] for label in np.unique(y)])
        _estimator(peer, y[some], 0.1).fit(X[some], y[some])
        pipe.send("ready")
        while True:
            estimator = _estimator(peer, y, pipe.recv())
            started = time.perf_counter()
            estimator.fit(X, y)
            seconds = time.perf_counter() - started
            pipe.send((seconds, estimator.coef_.T if peer.solver.startswith("cyanure") else estimator.coef_))


def _estimator(peer, y, tol):
    shared = {"fit_intercept": False, "tol": tol, "max_iter": 100_000, "random_state": 0}
    if not peer.solver.startswith("cyanure"):
        return LogisticRegression(C=1.0, solver=peer.solver, **shared)
    from cyanure.estimators import Classifier

    return Classifier(
        loss="logistic" if y.min() == -1 else "multiclass-logistic",
        lambda_1=1 / y.size,
        solver=peer.solver.split()[1],
        n_threads=peer.threads,
        duality_gap_interval=5,
        verbose=False,
        **shared,
    )
