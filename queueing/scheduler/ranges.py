"""A plan as tables for reports and SQL: each queue's scores and weights, and its priority a + b·age."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from queueing.policies.index_table import age_curves
from queueing.scheduler.intake import PER_CENT, SCALE_TOLERANCE, label_as_written, sigmoid
from queueing.scheduler.plan import Plan, ServingOrder

# The bracket for bisection. exp(800) overflows a float, so its ends have probabilities of exactly 0 and 1.
_MAX_LOGIT = 800.0
# A printed cut is off by at most this share of the distance to its nearest neighbour. It is a convention:
# any share under a half keeps cuts apart, and a smaller one prints more digits.
_MAX_ROUNDING_ERROR = 0.1
_FLOAT_DIGITS = 17  # enough significant digits to identify any float64
# The gap between strict priority tiers, in units of the longest mean service time. No job gets this old.
_TIER_GAP = 1e9
# Not every database has infinity. This stands in for it, and still fits a 32-bit REAL.
_SQL_INFINITY = 1e30
# A curve's straight pieces err by at most as much as a change of this share in the age would move it. A
# convention, which trades precision against the number of rows.
_CURVE_TOLERANCE = 0.01


@dataclass(frozen=True)
class ScoreRange:
    """The jobs of a `group` that join a `queue`: those with this `prediction`, or else a score in a range.

    The range includes its lower bound and excludes its upper one. The two texts are the bounds, rounded for
    printing. `measure` names what is cut: the score, the `Urgency` of class probabilities, or either ×
    weight. `weights` is the range of the queue's weight band, if the plan has several.
    """

    queue: int
    group: str
    prediction: str | None = None
    lower: float = -math.inf
    upper: float = math.inf
    measure: str = "score"
    lower_text: str = ""
    upper_text: str = ""
    weights: tuple[float, float] | None = None

    @property
    def description(self) -> str:
        """The range in words, such as "score from 0.05 to 0.5"."""
        return ", ".join(filter(None, [self._scores_in_words, self.weights_in_words]))

    @property
    def weights_in_words(self) -> str:
        """The weight band in words, or "" without one."""
        if not self.weights:
            return ""
        lower, upper = self.weights
        if lower == 0:
            return f"weight under {upper:,.6g}"
        return f"weight from {lower:,.6g} {'up' if upper == math.inf else f'to {upper:,.6g}'}"

    @property
    def _scores_in_words(self) -> str:
        if self.prediction is not None:
            return f"predicted {self.prediction}"
        name = self.measure
        if self.lower == -math.inf:
            return f"any {name}" if self.upper == math.inf else f"{name} under {self.upper_text}"
        end = "up" if self.upper == math.inf else f"to {self.upper_text}"
        return f"{name} from {self.lower_text} {end}"


def score_ranges(plan: Plan) -> list[ScoreRange]:
    """Return the range of each queue: by group, then by rising weight band, then by rising score."""
    plain = _plain_ranges(plan)
    if not (plan.weighting and plan.weighting.cuts):
        return plain
    bands = enumerate(pairwise((0.0, *plan.weighting.cuts, math.inf)))
    banded = [
        replace(span, queue=b * plan.band_size + span.queue, weights=w) for b, w in bands for span in plain
    ]
    return sorted(banded, key=lambda span: plan.system.groups.index(span.group))


def _plain_ranges(plan: Plan) -> list[ScoreRange]:
    ranges = []
    for group, route in zip(plan.system.groups, plan.routes, strict=True):
        if route.predictions:
            for queue, label in zip(route.queues, route.predictions, strict=True):
                ranges.append(ScoreRange(queue, group, label_as_written(plan.system, label)))
            continue
        measure = "urgency" if route.urgency else "score"
        measure += " × weight" if plan.weighting and plan.weighting.multiplies_score else ""
        scale = plan.scale if measure == "score" else "probability"
        bounds = [-math.inf, *(_lowest_score_reaching(cut, scale) for cut in route.cuts), math.inf]
        text_of_cut = format_cuts(route.cuts, scale)
        texts = ["", *(text_of_cut[cut] for cut in route.cuts), ""]
        for i, queue in enumerate(route.queues):
            ranges.append(
                ScoreRange(queue, group, None, bounds[i], bounds[i + 1], measure, texts[i], texts[i + 1])
            )
    return ranges


def format_cuts(cuts: Iterable[float], scale: str = "probability", digits: int = 4) -> dict[float, str]:
    """Format each cut, a probability, on the scores' `scale` with at least `digits` significant digits.

    A cut gets more digits if they are needed to tell it from the other cuts, and from 0, 1 and 100.
    """
    scores = {cut: _to_scale(cut, scale) for cut in cuts}
    landmarks = {*scores.values(), 0, 1, PER_CENT}
    texts = {}
    for cut, score in scores.items():
        tolerance = _MAX_ROUNDING_ERROR * min(abs(score - other) for other in landmarks - {score})
        roundings = (f"{score:.{count}g}" for count in range(digits, _FLOAT_DIGITS))
        texts[cut] = next((text for text in roundings if abs(float(text) - score) <= tolerance), repr(score))
    return texts


def format_threshold(threshold: float) -> str:
    """Format a threshold that the user set, with every digit that they gave it."""
    return repr(float(threshold)).removesuffix(".0")


def _to_scale(cut: float, scale: str) -> float:
    if scale != "logit":
        return float(cut) * (PER_CENT if scale == "percent" else 1)
    return 0.0 if cut == 0.5 else _lowest_score_reaching(cut, scale)  # bisection gives -3e-16 for 0.5


def _lowest_score_reaching(cut: float, scale: str) -> float:
    """Find the lowest score on `scale` that reaches the cut, by bisection, which avoids rounding error."""
    if cut == 0 and scale != "logit":  # a score just under 0 counts as 0
        return -SCALE_TOLERANCE * (PER_CENT if scale == "percent" else 1)
    if scale == "probability":
        return cut
    low, high = -_MAX_LOGIT, _MAX_LOGIT
    while (middle := (low + high) / 2) not in (low, high):  # until the two are adjacent floats
        if (sigmoid(middle) if scale == "logit" else middle / PER_CENT) >= cut:
            high = middle
        else:
            low = middle
    return high


class _LinearPriority(NamedTuple):
    """The priority a + b·age. The fields are the headers in priorities.csv."""

    a: float
    b: float


def why_no_priority_table(plan: Plan) -> str | None:
    """Say why no line in the age gives a score's priority, in words that follow "as", or return None."""
    reason = why_no_curve_table(plan) or plan.resolved_policy.why_no_sql(plan.system)
    return reason or ("it goes by weight too" if plan.band_count > 1 else None)


def why_no_curve_table(plan: Plan) -> str | None:
    """Say why not even curves in the age give the priorities, in words that follow "as", or return None."""
    policy = plan.resolved_policy
    if policy.is_sort or policy.length_only or (plan.table and len(plan.table.lengths) > 1):
        return policy.why_no_sql(plan.system)
    return "the scheduler combines a job's scores" if plan.form.combination else None


def priority_table(plan: Plan) -> tuple[list[str], list[list[object]]]:
    """Return the headers and rows of priorities.csv, for a plan whose index is linear in age."""
    assert why_no_priority_table(plan) is None
    priorities = _linear_priorities(plan)
    return _table([_row(plan, span, priorities[span.queue]._asdict()) for span in score_ranges(plan)])


def curve_table(plan: Plan) -> tuple[list[str], list[list[object]]]:
    """Return the headers and rows of priority_curves.csv: each queue's index, in straight pieces by age."""
    assert why_no_curve_table(plan) is None
    curves, rows = age_curves(plan.resolved_policy, ServingOrder(plan).belief, _CURVE_TOLERANCE), []
    for span in score_ranges(plan):
        ages, indices = (values.tolist() for values in curves[span.queue])
        lightest, heaviest = span.weights or (0.0, math.inf)
        band = {"weight_from": lightest, "weight_below": min(heaviest, _SQL_INFINITY)}
        # The outer pieces go on for ever, so that a clock that is slightly behind loses no job.
        for i, (first, end) in enumerate(pairwise([-_SQL_INFINITY, *ages[1:-1], _SQL_INFINITY])):
            slope = (indices[i + 1] - indices[i]) / (ages[i + 1] - ages[i]) if len(ages) > 1 else 0.0
            piece = {"age_from": first, "age_below": end, "a": indices[i] - slope * ages[i], "b": slope}
            rows.append(_row(plan, span, band | piece))
    return _table(rows)


def _row(plan: Plan, span: ScoreRange, priority: dict[str, float]) -> dict[str, object]:
    return {
        "group_name": span.group,
        **_range_columns(span),
        **priority,
        "queue": span.queue,
        "age_unit": plan.system.time_unit,
        **_urgency_columns(plan, span.group),
    }


def _table(rows: list[dict[str, object]]) -> tuple[list[str], list[list[object]]]:
    return list(rows[0]), [list(row.values()) for row in rows]


def _range_columns(score_range: ScoreRange) -> dict[str, object]:
    if score_range.prediction is not None:
        return {"prediction": score_range.prediction}
    return {
        "score_from": max(score_range.lower, -_SQL_INFINITY),
        "score_below": min(score_range.upper, _SQL_INFINITY),
    }


def _urgency_columns(plan: Plan, group: str) -> dict[str, float]:
    system, columns = plan.system, dict[str, float]()
    if urgency := plan.routes[system.groups.index(group)].urgency:
        for label, weight, rate in zip(system.labels, urgency.weights, urgency.rates, strict=True):
            name = label_as_written(system, label)
            columns |= {f"weight_{name}": weight, f"rate_{name}": rate}
    return columns


def _linear_priorities(plan: Plan) -> list[_LinearPriority]:
    """Fit each queue's a + b·age to the scheduler's own index at two ages, so that SQL agrees with it."""
    order, queues = ServingOrder(plan), range(len(plan.nominal))
    longest_service = 1 / float(plan.system.service_rates.min())
    if plan.resolved_policy.scale == "tier":  # static priority, with the oldest job first in a tier
        tiers = [order.index(queue, 1, 0) for queue in queues]  # at length 1 and age 0
        rank_of = {tier: rank for rank, tier in enumerate(sorted(set(tiers)))}
        gap = math.ceil(_TIER_GAP * longest_service)
        return [_LinearPriority(float(rank_of[tier] * gap), 1.0) for tier in tiers]
    is_logarithm = plan.resolved_policy.scale == "log"
    # A logarithmic index is interpolated, so use an age at a knot: the table's age scale, `parameters[0]`.
    age = float(order.belief.parameters[0]) if is_logarithm else longest_service
    priorities = []
    for queue in queues:
        on_arrival, at_age = float(order.index(queue, 1, 0.0)), float(order.index(queue, 1, age))
        if is_logarithm:
            on_arrival, at_age = math.exp(on_arrival), math.exp(at_age)
        priorities.append(_LinearPriority(on_arrival, (at_age - on_arrival) / age))
    return priorities
