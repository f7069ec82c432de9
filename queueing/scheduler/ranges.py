"""Which jobs join each queue of a plan, in the terms in which its classifier speaks."""

import math
from dataclasses import dataclass

from queueing.scheduler.intake import PER_CENT, probability, spelling
from queueing.scheduler.plan import Plan

# Beyond this, a logit's probability is 0 or 1 to a float.
_LARGEST_LOGIT = 800.0


@dataclass(frozen=True)
class Range:
    """The group's jobs with this `prediction`, or else with a score from `least` to just under `below`."""

    queue: int
    group: str
    prediction: str | None = None
    least: float = -math.inf
    below: float = math.inf
    is_urgency: bool = False

    @property
    def in_words(self) -> str:
        name = "urgency" if self.is_urgency else "score"
        if self.prediction is not None:
            return f"predicted {self.prediction}"
        if self.least == -math.inf:
            return f"any {name}" if self.below == math.inf else f"{name} under {self.below:.4g}"
        upper = "up" if self.below == math.inf else f"to {self.below:.4g}"
        return f"{name} from {self.least:.4g} {upper}"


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
        for place, queue in enumerate(route.queues):
            ranges.append(Range(queue, group, None, ends[place], ends[place + 1], bool(route.urgency)))
    return ranges


def _least_score(cut: float, scale: str) -> float:
    """The least that reaches the cut. It is searched for, as an inverse could round to the wrong side."""
    if scale == "probability":
        return cut

    def reaches(score: float) -> bool:
        return bool((probability(score) if scale == "logit" else score / PER_CENT) >= cut)

    under, enough = -_LARGEST_LOGIT, _LARGEST_LOGIT
    while (middle := (under + enough) / 2) not in (under, enough):
        under, enough = (under, middle) if reaches(middle) else (middle, enough)
    return enough
