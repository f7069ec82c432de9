"""A plan as a table for a database: each range of scores has the priority a + b·age."""

import math
from typing import NamedTuple

from queueing.scheduler.intake import spelling
from queueing.scheduler.order import Order
from queueing.scheduler.plan import Plan
from queueing.scheduler.ranges import Range, ranges_of

# Tiers lie this many of the slowest class's reviews apart, which no job's age makes up.
_TIER_GAP = 1e9
# The outer ranges end here, since not every database has infinity.
_FAR = 1e30


class Line(NamedTuple):
    a: float
    b: float


def why_no_lines(plan: Plan) -> str | None:
    """In words that follow "as", or None if each queue's index is a line in age."""
    return plan.rule.why_no_sql(plan.system)


def priority_table(plan: Plan) -> tuple[list[str], list[list[object]]]:
    """Headers and rows, for a plan that has lines. Ages are in its time unit."""
    assert why_no_lines(plan) is None
    lines = _lines(Order(plan))
    rows = [
        {"group_name": own.group, **_which_jobs(own), **lines[own.queue]._asdict(), "queue": own.queue}
        | {"age_unit": plan.system.time_unit, **_urgency(plan, own.group)}
        for own in ranges_of(plan)
    ]
    return list(rows[0]), [list(row.values()) for row in rows]


def _which_jobs(own: Range) -> dict[str, object]:
    if own.prediction is not None:
        return {"prediction": own.prediction}
    return {"score_from": max(own.least, -_FAR), "score_below": min(own.below, _FAR)}


def _urgency(plan: Plan, group: str) -> dict[str, float]:
    """What turns class probabilities into the score."""
    system, columns = plan.system, dict[str, float]()
    if urgency := plan.routes[system.groups.index(group)].urgency:
        for label, weight, rate in zip(system.labels, urgency.weights, urgency.rates, strict=True):
            columns |= {f"weight_{spelling(system, label)}": weight, f"rate_{spelling(system, label)}": rate}
    return columns


def _lines(order: Order) -> list[Line]:
    """Through two points of the scheduler's own index, so that the two cannot come to differ."""
    plan, queues = order.plan, range(len(order.plan.nominal))
    review = 1 / float(plan.system.service_rates.min())
    if plan.rule.scale == "tier":
        tiers, gap = [order.index(queue, 1, 0) for queue in queues], math.ceil(_TIER_GAP * review)
        rank = {tier: place for place, tier in enumerate(sorted(set(tiers)))}
        return [Line(float(rank[tier] * gap), 1.0) for tier in tiers]
    lines = []
    is_logarithm = plan.rule.scale == "log"
    age = float(order.belief.parameters[0]) if is_logarithm else review  # a knot of its table
    for queue in queues:
        new, old = (float(order.index(queue, 1, own)) for own in (0.0, age))
        new, old = (math.exp(new), math.exp(old)) if is_logarithm else (new, old)
        lines.append(Line(new, (old - new) / age))
    return lines
