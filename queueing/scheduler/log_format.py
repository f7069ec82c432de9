"""The columns of the log that a shared scheduler exports, by which the readers also know it."""

import math
from collections.abc import Iterable

from queueing.errors import InputError
from queueing.scheduler.intake import PER_CENT, Intake, Score, spelling
from queueing.scheduler.order import Order

BEFORE_SCORES = ("id", "group", "arrival_time", "start_time", "end_time", "outcome", "reviewer", "label")
# A score that the plan in force cannot read is left blank, and kept under `as_added`.
AFTER_SCORES = ("scale", "as_added", "lapses", "payload")
# The logit of a probability that a float cannot tell from 0.
_LEAST = 1e-300


class ScoreColumns:
    """Scores on the plan's own scale, so that a plan made from the log takes what the classifier sends.

    `scores` are all the jobs'. A plan that goes by the likeliest class keeps probabilities if all have them.
    """

    def __init__(self, order: Order, scores: Iterable[Score]) -> None:
        self._order, system = order, order.plan.system
        self.scale = order.plan.scale
        is_predicted = bool(order.plan.routes[0].predictions)
        if system.is_binary:
            self._kind = "prediction" if is_predicted else "score"
        else:
            have_classes = (isinstance(score, dict) and len(score) > 1 for score in scores)
            self._kind = "prediction" if is_predicted and not all(have_classes) else "classes"
        by_class = [f"score_{spelling(system, label)}" for label in system.labels]
        self.headers = by_class if self._kind == "classes" else [self._kind]

    def cells(self, group: str | None, score: Score) -> list[float] | list[str] | None:
        """None if the plan cannot read it."""
        try:
            intake = self._order.intake(None, group)
            queue, score = intake.sort(score)
        except InputError:
            return None
        system, route = intake.system, intake.route
        if self._kind == "prediction":
            return [spelling(system, route.predictions[route.queues.index(queue)])]
        if not isinstance(score, dict):
            return [float(score)]
        if self._kind == "score":
            return [self._on_scale(intake, score)]
        if self.scale == "logit":
            logits = {system.label_of(label): value for label, value in score.items()}
            return [logits[label] for label in system.labels]
        return intake.chances(score).tolist()

    def _on_scale(self, intake: Intake, score: dict[str, float]) -> float:
        chance = intake.chance_of_1(score)
        if self.scale == "logit":
            return math.log(max(chance, _LEAST)) - math.log(max(1 - chance, math.ulp(0.5)))
        return min(chance, 1) * (PER_CENT if self.scale == "percent" else 1)
