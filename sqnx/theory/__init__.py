"""The paper's bounds and schedules, and diagnostics that measure what they bound."""

from sqnx.theory.bounds import EigenvalueBounds, eigenvalue_bounds
from sqnx.theory.convergence import Schedule, schedule
from sqnx.theory.smoothness import fit_smoothness, smoothness_history
from sqnx.theory.spectrum import eigenvalue_history, extreme_eigenvalues

__all__ = [
    "EigenvalueBounds",
    "Schedule",
    "eigenvalue_bounds",
    "eigenvalue_history",
    "extreme_eigenvalues",
    "fit_smoothness",
    "schedule",
    "smoothness_history",
]
