"""Bounds on the eigenvalues of the adaptive L-BFGS matrix H_k (the paper's §4.2)."""

from dataclasses import dataclass

import numpy as np

from sqnx import checks
from sqnx.hessians import AdaptiveDamping


@dataclass(frozen=True)
class EigenvalueBounds:
    """lambda_m·I ⪯ H_k ⪯ lambda_M·I once H_k holds a pair. A bound past the range of floats is infinite."""

    lambda_m: float
    lambda_M: float
    #: The paper's formula for λ_M, which H_k can exceed.
    lambda_M_printed: float


def eigenvalue_bounds(
    *,
    delta: float,
    q: float,
    kappa: float,
    gamma0: float,
    memory: int,
    gamma1: float = 0.0,
    sigma: float = 0.0,
    sample_norm: float = 0.0,
) -> EigenvalueBounds:
    """Return the bounds for these settings of `clipped_sqn`, given that every pair has ‖y‖ ≤ Γ·‖s‖.

    They need q·Γ⁴ to stay under its cap. That is checked at `sample_norm`, the largest mean per-sample
    gradient norm m that a run will meet; `gamma1` and `sigma` serve only that check.
    """
    checks.whole(memory=memory)
    checks.non_negative(sample_norm=sample_norm)
    weights = AdaptiveDamping(delta, q, kappa, gamma0, gamma1, sigma).weights(np, 0.0, sample_norm)
    if weights.capped:
        raise ValueError(
            f"the bounds need q·Γ⁴ ≤ {weights.q:g}, and Γ reaches {kappa / weights.w**0.5:.4g}: "
            f"lower q from {q:g} to under {weights.q * (weights.w / kappa**2) ** 2:.3g}"
        )
    # NumPy's floats overflow to infinity, where Python's would raise.
    with np.errstate(over="ignore", divide="ignore"):
        return _bounds(np.float64(delta), np.float64(q), np.float64(kappa), np.float64(gamma0), memory)


def _bounds(delta: float, q: float, kappa: float, gamma0: float, p: int) -> EigenvalueBounds:
    per_pair = (
        1 / delta + (delta * gamma0 + kappa**2) / gamma0**3 + (p + 2 * q * gamma0**4) / (2 * p * gamma0)
    )
    lambda_m = 1 / (delta + kappa**2 * p / (q * gamma0**4) * per_pair)
    # An update multiplies ‖H‖ by at most `growth` and then adds at most `added`.
    growth = (1 + max(1 / (delta * q * gamma0**3), 1 / (q * gamma0**4))) ** 2
    printed_growth = (1 + 1 / (delta * gamma0 * kappa**2 * q)) ** 2
    added = 1 / (delta * gamma0**2 * kappa**2 * q)
    lambda_M = growth**p / delta + added * np.sum(growth ** np.arange(p))
    printed = added * np.sum(printed_growth ** np.arange(p))
    return EigenvalueBounds(float(lambda_m), float(lambda_M), float(printed))
