"""Quadratic costs that stand in for a team's, so that regret can rank candidates and cut bins."""

from dataclasses import replace

import numpy as np

from queueing.system import System
from queueing.system.costs import ConvexCost, Cost


def is_beyond_theory(system: System) -> bool:
    """Whether the paper's limit, of one reviewer and costs that rise from the start, is only a guide."""
    return bool(system.deadlines) or not system.is_simple


def needs_stand_in(system: System) -> bool:
    is_quadratic = system.quadratic_costs is not None and not system.abandonment_costs.any()
    return is_beyond_theory(system) and not is_quadratic


def with_stand_in(system: System) -> System:
    """The system whose regret stands for this one's. It is the same one where the theory covers its costs."""
    if not needs_stand_in(system):
        return system
    pairs = zip(system.classes, stand_in_costs(system).tolist(), strict=True)
    return replace(system, classes=[replace(own, cost=cost, abandonment_cost=0.0) for own, cost in pairs])


def stand_in_costs(system: System) -> np.ndarray:
    """For each class, the c for which c·t has the slope of its cost at a time that it may well reach.

    That time is twice the class's first deadline, or ten mean reviews where it has none.
    """
    if system.quadratic_costs is not None and not system.abandonment_costs.any():
        return system.quadratic_costs
    usual = 10 * system.work_rate / system.arrival_rates.sum()
    times = np.array([2 * first_deadline(cost) or usual for cost in system.costs])
    slopes = np.array([cost.slope(time) for cost, time in zip(system.costs, times, strict=True)])
    costs = (slopes + system.leaving_rates * system.abandonment_costs) / times
    return np.maximum(costs, 1e-9 * costs.max() + 1e-100)


def first_deadline(cost: Cost | ConvexCost) -> float:
    parts = cost.parts if isinstance(cost, Cost) else []
    return min((deadline for _, _, deadline in parts if deadline), default=0.0)
