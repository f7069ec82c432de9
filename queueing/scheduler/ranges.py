"""A plan as a table: which scores join each queue, and for a database their priority a + b·age."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from queueing.scheduler.intake import OVERSHOOT, PER_CENT, probability, spelling
from queueing.scheduler.plan import Order, Plan

# Beyond this, a logit's probability is 0 or 1 to a float.
_LARGEST_LOGIT = 800.0
# An edge is written to within this share of its distance from the nearest other.
_MOST_ERROR = 0.1
_FLOAT_DIGITS = 17
# Tiers lie this many of the slowest class's reviews apart, which no job's age makes up.
_TIER_GAP = 1e9
# The outer ranges end here, since not every database has infinity.
_FAR = 1e30


@dataclass(frozen=True)
class Range:
    """The group's jobs with this `prediction`, or else with a score from `least` to just under `below`."""

    queue: int
    group: str
    prediction: str | None = None
    least: float = -math.inf
    below: float = math.inf
    is_urgency: bool = False
    least_in_words: str = ""
    below_in_words: str = ""

    @property
    def in_words(self) -> str:
        name = "urgency" if self.is_urgency else "score"
        if self.prediction is not None:
            return f"predicted {self.prediction}"
        if self.least == -math.inf:
            return f"any {name}" if self.below == math.inf else f"{name} under {self.below_in_words}"
        upper = "up" if self.below == math.inf else f"to {self.below_in_words}"
        return f"{name} from {self.least_in_words} {upper}"


def write_edges(cuts: Iterable[float], scale: str = "probability", digits: int = 4) -> dict[float, str]:
    """Write each of these probabilities on the scores' `scale`, with `digits` significant digits or more.

    Each gets as many as it takes to tell it from the others, and from 0, 1 and 100.
    """
    edges = {cut: _on_scale(cut, scale) for cut in cuts}
    marks, written = {*edges.values(), 0, 1, PER_CENT}, {}
    for cut, edge in edges.items():
        error = _MOST_ERROR * min(abs(edge - mark) for mark in marks - {edge})
        shorter = (f"{edge:.{count}g}" for count in range(digits, _FLOAT_DIGITS))
        written[cut] = next((text for text in shorter if abs(float(text) - edge) <= error), repr(edge))
    return written


def write_threshold(threshold: float) -> str:
    """Write a probability that the user set with every digit that they gave it."""
    return repr(float(threshold)).removesuffix(".0")


def _on_scale(cut: float, scale: str) -> float:
    if scale != "logit":
        return float(cut) * (PER_CENT if scale == "percent" else 1)
    return 0.0 if cut == 0.5 else _least_score(cut, scale)  # which would give -3e-16


def ranges_of(plan: Plan) -> list[Range]:
    """By group, and within one by rising score."""
    ranges = []
    for group, route in zip(plan.system.groups, plan.routes, strict=True):
        if route.predictions:
            for queue, label in zip(route.queues, route.predictions, strict=True):
                ranges.append(Range(queue, group, spelling(plan.system, label)))
            continue
        scale = "probability" if route.urgency else plan.scale
        ends = [-math.inf, *(_least_score(cut, scale) for cut in route.cuts), math.inf]
        words = ["", *map(write_edges(route.cuts, scale).__getitem__, route.cuts), ""]
        for place, queue in enumerate(route.queues):
            least, below, is_urgency = ends[place], ends[place + 1], bool(route.urgency)
            ranges.append(Range(queue, group, None, least, below, is_urgency, words[place], words[place + 1]))
    return ranges


def _least_score(cut: float, scale: str) -> float:
    """The least that reaches the cut. It is searched for, as an inverse could round to the wrong side."""
    if cut == 0 and scale != "logit":  # a score just under 0 counts as 0
        return -OVERSHOOT * (PER_CENT if scale == "percent" else 1)
    if scale == "probability":
        return cut

    def reaches(score: float) -> bool:
        return bool((probability(score) if scale == "logit" else score / PER_CENT) >= cut)

    under, enough = -_LARGEST_LOGIT, _LARGEST_LOGIT
    while (middle := (under + enough) / 2) not in (under, enough):
        under, enough = (under, middle) if reaches(middle) else (middle, enough)
    return enough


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
        {"group_name": span.group, **_which_jobs(span), **lines[span.queue]._asdict(), "queue": span.queue}
        | {"age_unit": plan.system.time_unit, **_urgency(plan, span.group)}
        for span in ranges_of(plan)
    ]
    return list(rows[0]), [list(row.values()) for row in rows]


def _which_jobs(span: Range) -> dict[str, object]:
    if span.prediction is not None:
        return {"prediction": span.prediction}
    return {"score_from": max(span.least, -_FAR), "score_below": min(span.below, _FAR)}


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
        new, old = (float(order.index(queue, 1, time)) for time in (0.0, age))
        new, old = (math.exp(new), math.exp(old)) if is_logarithm else (new, old)
        lines.append(Line(new, (old - new) / age))
    return lines
