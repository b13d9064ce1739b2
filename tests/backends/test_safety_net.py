"""Kernels that fail to compile or give wrong answers are noticed, and the run goes on without them."""

import warnings

import pytest

from sqnx.backends import CupyBackend, NumpyBackend
from tests.backends.cases import METHODS, PROBLEMS, assert_close, solve

FAULTS = {
    "no compiler": ("robust", "constexpr int WARP", "#error", "CompileException"),
    "dense sum": ("robust", "is_first ? at_x :", "is_first ? 1.01 * at_x :", "dense .* differs"),
    "CSR sum": ("logistic-csr", "atomicAdd(sum + size,", "atomicAdd(sum,", "CSR .* differs"),
    "barrier": ("robust", "start + slot;\n        __syncthreads();", "start + slot;", "dense .* differs"),
    "L-BFGS": ("robust", "out[j] = sum;", "out[j] = -sum;", "L-BFGS .* differs"),
    "one formula": ("robust", "a7", "a7 a7", "_weigh"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_kernel_is_reported_once_and_not_used(first_use, fault):
    problem, old, new, message = FAULTS[fault]
    only_in = "floor_remainder((Long)t" if fault == "one formula" else ""
    first_use.tamper = lambda code: code.replace(old, new) if only_in in code else code
    method = METHODS["clipped_sqn"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with pytest.warns(RuntimeWarning, match=f"(?s){message}.*on the same GPU"):
            result = solve(problem, method, CupyBackend())
        caught.clear()
        solve(problem, method, CupyBackend())
    assert not caught
    assert result.x.device.id == 0
    assert_close(result.x, solve(problem, method, NumpyBackend(kernels=False)).x, 1e-10)


def test_each_gpu_is_checked_on_its_first_use_only(first_use):
    launches = []
    for device in (0, 0, 1):
        first_use.counts.clear()
        assert PROBLEMS["robust"](CupyBackend(device)).uses_kernels
        launches.append(first_use.counts["launches"])
    assert launches[0] == launches[2] > launches[1] == 0


def test_kernels_false_compiles_nothing(first_use):
    solve("logistic-csr", METHODS["clipped_sqn"], CupyBackend(kernels=False))
    assert first_use.counts["launches"] == 0
