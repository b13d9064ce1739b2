"""When kernels may use threads, and keeping BLAS out of their way."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numba
from threadpoolctl import ThreadpoolController

from sqnx.backends.cpu.compiler import entry


class _Process:
    # Numba's fallback thread pool aborts on concurrent use, and GNU OpenMP's on use after a fork.
    pool = threading.Lock()
    forked = False
    blas = threading.Lock()
    blas_users = 0
    blas_limit: Any = None


def _after_fork() -> None:
    _Process.forked = True
    _Process.blas = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


class Threaded:
    """A kernel over chunks, run on threads when that is both useful and safe."""

    def __init__(self, function: Any):
        self._serial, self._parallel = entry(function), entry(function, parallel=True)

    def __call__(self, n_chunks: int, *arguments: Any) -> Any:
        wanted = n_chunks > 1 and numba.config.NUMBA_NUM_THREADS > 1 and not _Process.forked
        if not (wanted and _Process.pool.acquire(blocking=False)):
            return self._serial(*arguments)
        try:
            return self._parallel(*arguments)
        finally:
            _Process.pool.release()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Idle BLAS threads spin on the cores that the kernels need, and their sums vary with their number."""
    with _Process.blas:
        if _Process.blas_users == 0:
            _Process.blas_limit = _libraries().limit(limits=1, user_api="blas")
        _Process.blas_users += 1
    try:
        yield
    finally:
        with _Process.blas:
            _Process.blas_users -= 1
            if _Process.blas_users == 0:
                _Process.blas_limit.restore_original_limits()
