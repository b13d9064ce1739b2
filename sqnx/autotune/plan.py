"""How the next epoch is run: its batch, its length and its step radius. Host numbers only."""

import math
from typing import NamedTuple

# Costs are in multiplications. A step costs this much before it touches any data.
_STEP_COST = 300_000
_LEAST_BATCH, _LEAST_STEPS, _MOST_STEPS = 64, 8, 32
# An epoch's batches add up to this share of the rows at first, and never to more than the second.
_FIRST_SHARE, _LARGEST_SHARE = 0.35, 2.0
# With fewer rows, or fewer multiplications a parameter, a batch says too little about the curvature.
_LEAST_ROWS, _LEAST_WORK = 1_024, 1_000
_LEAST_MEMORY, _MOST_MEMORY, _MOST_PAIR_ENTRIES = 6, 100, 50_000_000
_BATCH_LR = 0.15


class Plan(NamedTuple):
    #: Rows in a batch. With one step there is no batch: that is plain L-BFGS.
    batch: int
    steps: int
    #: The longest step at lr = 1, in whitened coordinates.
    radius: float
    least_batch: int

    @property
    def lr(self) -> float:
        return 1.0 if self.steps == 1 else _BATCH_LR


class Report(NamedTuple):
    """How an epoch went."""

    #: The fall in the loss; NaN if the loss or its gradient is not finite.
    fall: float
    #: The fall that the gradient estimates promised.
    promised: float
    distance: float
    clipped: bool


def first_plan(n_samples: int, n_parameters: int, sample_cost: float, radius: float) -> Plan:
    work = n_samples * sample_cost
    if n_samples < _LEAST_ROWS or work < _LEAST_WORK * n_parameters:
        return Plan(n_samples, 1, radius, n_samples)
    steps = _between(_LEAST_STEPS, 6 * math.sqrt(work / _STEP_COST), _MOST_STEPS)
    batch = max(_LEAST_BATCH, int(_FIRST_SHARE * n_samples / steps))
    return Plan(batch, steps, radius, batch)


def memory_for(plan: Plan, n_parameters: int, sample_cost: float) -> int:
    """Keep as many pairs as cost about what the rest of a step does."""
    affordable = (_STEP_COST + plan.batch * sample_cost / 2) / (6 * n_parameters)
    return _between(_LEAST_MEMORY, min(affordable, _MOST_PAIR_ENTRIES / n_parameters), _MOST_MEMORY)


def next_plan(plan: Plan, report: Report, n_samples: int) -> Plan:
    kept = report.fall / report.promised if report.promised > 0 else math.nan
    radius, batch = plan.radius, plan.batch
    if not report.fall > 0:
        # The minimum of the parabola through what was seen.
        share = min(0.5, max(0.1, 1 / (3 - kept))) if kept <= 0 else 0.1
        reach = report.distance / (plan.lr * plan.steps)
        radius = share * (reach if reach < radius else radius)
    elif report.clipped and kept > 0.5:
        radius *= 4 if kept > 0.9 else 2
    if plan.steps > 1 and not kept > 0.5:
        batch *= 2
        if batch * plan.steps > _LARGEST_SHARE * n_samples:
            return Plan(n_samples, 1, radius, n_samples)
    elif kept > 0.9:
        batch = max(plan.least_batch, batch // 2)
    return plan._replace(batch=batch, radius=radius)


def _between(least: int, value: float, most: int) -> int:
    return int(min(most, max(least, value)))
