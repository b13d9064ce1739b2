"""The settings and the cost that the paper's convergence theorem (§3) prescribes."""

import math
from dataclasses import dataclass

from sqnx import checks


@dataclass(frozen=True)
class Schedule:
    beta: float
    #: Infinite where L1 = 0, which leaves it free.
    c: float
    #: h₁ᵝ(c) = λ_m − β·λ_M²·(2 + 3·L1·c)/4
    h: float
    #: h/λ_M². It and the next three are keywords of `clipped_sqn`.
    lr: float
    #: |S1| = 2σ²/ε²
    large_batch: int
    #: |S2| = 4h²/ε
    small_batch: int
    #: r = 1/ε
    period: int
    #: K = 2·L0·λ_M²·Δ0/(h·ε)²
    iterations: int
    #: What K iterations draw.
    samples: int


def schedule(
    epsilon: float,
    *,
    lambda_m: float,
    lambda_M: float,
    L0: float,
    L1: float,
    sigma: float,
    initial_gap: float,
    beta: float | None = None,
    c: float | None = None,
) -> Schedule:
    """Return what the theorem needs for E‖∇F‖ = O(ε), or raise if one of its conditions fails.

    `initial_gap` is Δ0 = F(x_0) − F*. By default β is the largest that is allowed and c is half its limit,
    at which h would all but vanish. Counts are rounded up.
    """
    checks.positive(epsilon=epsilon, lambda_m=lambda_m, lambda_M=lambda_M, L0=L0, initial_gap=initial_gap)
    checks.non_negative(L1=L1, sigma=sigma)
    if lambda_m > lambda_M:
        raise ValueError(f"lambda_m = {lambda_m:g} must not exceed lambda_M = {lambda_M:g}")
    try:
        beta, c, h = _constants(lambda_m, lambda_M**2, L1, beta, c)
        lr = h / lambda_M**2
        iterations = _count(2 * L0 * initial_gap / (lr * h * epsilon**2))
        large_batch = _count(2 * sigma**2 / epsilon**2)
    except ArithmeticError:
        raise ValueError(
            f"with lambda_M = {lambda_M:.3g} and epsilon = {epsilon:.3g} the counts leave the range of floats"
        ) from None
    # The proof's "ε small enough": its descent lemma needs η·‖v‖ ≤ β·c.
    if lr * epsilon / L0 > beta * c:
        raise ValueError(f"epsilon must be at most β·c·L0/lr = {beta * c * L0 / lr:.3g}, got {epsilon:g}")
    small_batch, period = _count(4 * h**2 / epsilon), _count(1 / epsilon)
    restarts = -(-iterations // period)
    samples = restarts * large_batch + (iterations - restarts) * small_batch
    return Schedule(beta, c, h, lr, large_batch, small_batch, period, iterations, samples)


def _constants(
    lambda_m: float, upper_squared: float, L1: float, beta: float | None, c: float | None
) -> tuple[float, float, float]:
    largest_beta = lambda_m / (1 + upper_squared)
    beta = largest_beta if beta is None else _at_most("beta", beta, largest_beta)
    room = 4 * lambda_m - 2 * beta * (1 + upper_squared)
    largest_c = room / (L1 * upper_squared * beta * (3 + beta**2)) if L1 else math.inf
    c = largest_c / 2 if c is None else _at_most("c", c, largest_c)
    h = lambda_m - beta * upper_squared / 4 * (2 + (3 * L1 * c if L1 else 0))
    if h <= 0:
        raise ValueError(f"c = {c:g} is so near its limit that h is lost to rounding; lower it")
    return beta, c, h


def _at_most(name: str, value: float, limit: float) -> float:
    checks.positive(**{name: value})
    if value > limit:
        raise ValueError(f"the theorem needs {name} ≤ {limit:.6g}, got {value:g}")
    return value


def _count(amount: float) -> int:
    # Rounded first, so that 200.00000000000003 is 200.
    return max(1, math.ceil(round(amount, 6)))
