"""Measure (L0, L1)-smoothness along a run."""

from collections import deque
from typing import Any

import numpy as np

from sqnx.backends import space_of, to_host
from sqnx.objectives import Objective
from sqnx.optimizer import Method
from sqnx.result import Progress
from sqnx.solve import minimize


def smoothness_history(
    objective: Objective, x0: Any, optimizer: Method, *, max_iter: int, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Run `optimizer` and return each step's gradient norm and ‖∇F(x′) − ∇F(x)‖/‖x′ − x‖.

    The norm is the smaller of the two ends', since the definition must hold in both directions.
    Steps too short to measure are left out. Each step costs two evaluations of the whole objective.
    """
    ends: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=2)
    measured = []

    def measure(point: Progress) -> None:
        ends.append((to_host(point.x), to_host(objective.value_and_gradient(point.x)[1])))
        (start, first), (end, last) = ends[0], ends[-1]
        length = np.linalg.norm(end - start)
        if length > space_of(point.x).eps ** 0.5 * np.linalg.norm(end):
            norm = min(np.linalg.norm(first), np.linalg.norm(last))
            measured.append((norm, np.linalg.norm(last - first) / length))

    minimize(objective, x0, optimizer, max_iter=max_iter, tol=0, seed=seed, check_every=1, callback=measure)
    gradient_norms, smoothness = np.array(measured, dtype=np.float64).reshape(-1, 2).T
    return gradient_norms, smoothness


def fit_smoothness(gradient_norms: Any, smoothness: Any) -> tuple[float, float]:
    """Return the (L0, L1) whose line L0 + L1·‖∇F‖ lies above every point with the least relative excess.

    L0 is no less than the least smoothness seen: nothing was measured that would justify a longer step.
    """
    from scipy.optimize import linprog

    norms, heights = np.asarray(gradient_norms, np.float64), np.asarray(smoothness, np.float64)
    if norms.ndim != 1 or norms.shape != heights.shape or (norms < 0).any() or (heights < 0).any():
        raise ValueError("gradient_norms and smoothness must be equally long lists of numbers, zero or more")
    usable = np.isfinite(norms) & np.isfinite(heights) & (heights > 0)
    if usable.sum() < 2:
        raise ValueError("a fit needs two steps with a finite, positive smoothness: run longer, or change lr")
    norms, heights = norms[usable], heights[usable]
    # Each term relative to the point's height, in units that keep it near 1 for the solver.
    units = np.array([heights.min(), 1 / ((norms / heights).max() or 1.0)])
    terms = np.column_stack([1 / heights, norms / heights]) * units
    solution = linprog(terms.mean(axis=0), -terms, -np.ones(heights.size), bounds=[(1, None), (0, None)])
    if not solution.success:
        raise ValueError("the smoothness spans too many orders of magnitude to fit; lower lr")
    # The solver meets its constraints only within a tolerance.
    L0, L1 = solution.x * units / min(1.0, (terms @ solution.x).min())
    return float(L0), abs(float(L1))
