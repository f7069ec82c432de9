"""Costs for a team that gave targets alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from queueing.system import System
from queueing.system.costs import Cost

_DIGITS = 3


@dataclass(frozen=True)
class DerivedCost:
    """`coefficient` for each time unit past `deadline`, and `abandonment_cost` for a job that leaves."""

    deadline: float
    coefficient: float
    abandonment_cost: float


def derive_costs(system: System, factors: Sequence[float]) -> dict[str, DerivedCost]:
    """The costs that its targets imply, times `factors` by class, and scaled so that the least is 1."""
    deadlines = [job_class.target.within for job_class in system.classes if job_class.target]
    slopes = np.array([cost.slope(2 * time) for cost, time in zip(system.costs, deadlines, strict=True)])
    weights = np.array(factors or 1.0) * np.ones(len(system))
    weights /= (weights * slopes).min()
    rows = zip(deadlines, weights * slopes, weights * system.abandonment_costs, strict=True)
    costs = [DerivedCost(deadline, _rounded(slope), _rounded(lump)) for deadline, slope, lump in rows]
    return dict(zip(system.names, costs, strict=True))


def with_costs(system: System, derived: dict[str, DerivedCost]) -> System:
    """The same system if nothing was derived."""
    if not derived:
        return system
    classes = []
    for job_class, own in zip(system.classes, derived.values(), strict=True):
        cost = Cost.deadline(own.deadline, own.coefficient)
        classes.append(replace(job_class, cost=cost, abandonment_cost=own.abandonment_cost))
    return replace(system, classes=classes)


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")
