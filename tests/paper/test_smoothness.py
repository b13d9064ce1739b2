import numpy as np
import pytest

import sqnx
from sqnx import theory


def with_constants(L0, L1):
    """The even function of one variable whose second derivative is exactly L0 + L1·|f′|."""

    def function(x, rows):
        grown = np.expm1(L1 * np.abs(x))
        return L0 / L1**2 * np.sum(grown - L1 * np.abs(x)), L0 / L1 * np.sign(x) * grown

    return sqnx.FunctionObjective(function)


@pytest.mark.parametrize(("L0", "L1"), [(2.0, 3.0), (1e-4, 0.5), (1e5, 20.0)])
def test_known_constants_are_recovered(L0, L1):
    short_steps = sqnx.clipped_sgd(0.2 / L0, threshold=0.1 * L0 / L1)
    points = theory.smoothness_history(with_constants(L0, L1), [5 / L1], short_steps, max_iter=300)
    assert theory.fit_smoothness(*points) == pytest.approx((L0, L1), rel=0.02)


def test_a_quadratic_has_no_growth_even_once_the_run_stands_still():
    parabola = sqnx.FunctionObjective(lambda x, rows: (1.5 * (x - 1) @ (x - 1), 3 * (x - 1)))
    norms, smoothness = theory.smoothness_history(parabola, np.zeros(2), sqnx.sgd(0.2), max_iter=100)
    assert norms.size < 100
    assert theory.fit_smoothness(norms, smoothness) == pytest.approx((3, 0), abs=1e-6)


def test_the_line_lies_above_every_point_and_touches_one():
    rng = np.random.default_rng(0)
    norms = 10 ** rng.uniform(-6, 6, 500)
    smoothness = (1 + norms) * rng.random(500)
    L0, L1 = theory.fit_smoothness(norms, smoothness)
    assert np.max(smoothness / (L0 + L1 * norms)) == pytest.approx(1, abs=1e-12)


def test_L0_can_be_pasted_even_where_the_points_lie_on_a_line_through_zero():
    assert theory.fit_smoothness([1, 2, 4], [2, 4, 8]) == pytest.approx((2, 1.5))


@pytest.mark.parametrize(
    ("norms", "smoothness", "cause"),
    [([1, 2], [1], "equally long"), ([1, -2], [1, 1], "zero or more"), ([1, 2], [1, np.inf], "two steps")],
)
def test_points_that_cannot_be_fitted(norms, smoothness, cause):
    with pytest.raises(ValueError, match=cause):
        theory.fit_smoothness(norms, smoothness)
