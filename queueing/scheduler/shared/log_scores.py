"""A job's score as cells of the exported log."""

import json
import math
from collections.abc import Iterable

from queueing.errors import InputError
from queueing.scheduler.intake import PER_CENT, Intake, Score, spelling
from queueing.scheduler.plan import Order

# The logit of a probability that a float cannot tell from 0.
_LEAST = 1e-300


class ScoreColumns:
    """Scores on the plan's own scale, so that a plan made from the log takes what the classifier sends.

    `scores` are all the jobs'. A plan that goes by the likeliest class keeps probabilities if all have them.
    """

    def __init__(self, order: Order, scores: Iterable[Score]) -> None:
        self._order, system = order, order.plan.system
        self._scale = order.plan.scale
        is_predicted = bool(order.plan.routes[0].predictions)
        if system.is_binary:
            self._kind = "prediction" if is_predicted else "score"
        else:
            have_classes = (isinstance(score, dict) and len(score) > 1 for score in scores)
            self._kind = "prediction" if is_predicted and not all(have_classes) else "classes"
        by_class = [f"score_{spelling(system, label)}" for label in system.labels]
        self._own = by_class if self._kind == "classes" else [self._kind]
        self.headers = [*self._own, "scale", "as_added"]

    def cells(self, group: str | None, stored: str, *, is_readable: bool) -> list[object]:
        """`as_added` keeps the stored JSON wherever the other cells do not hold all of it."""
        score = json.loads(stored)
        own = self._as_read(group, score) if is_readable else None
        if own is None:
            return [*[None] * len(self._own), None, stored]
        is_reduced = isinstance(score, dict) and self._kind != "classes"
        return [*own, self._scale, stored if is_reduced else None]

    def _as_read(self, group: str | None, score: Score) -> list[float] | list[str] | None:
        """None if the plan cannot read it."""
        try:
            intake = self._order.intake(group)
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
        if self._scale == "logit":
            logits = {system.label_of(label): value for label, value in score.items()}
            return [logits[label] for label in system.labels]
        return intake.chances(score).tolist()

    def _on_scale(self, intake: Intake, score: dict[str, float]) -> float:
        chance = intake.chance_of_1(score)
        if self._scale == "logit":
            return math.log(max(chance, _LEAST)) - math.log(max(1 - chance, math.ulp(0.5)))
        return min(chance, 1) * (PER_CENT if self._scale == "percent" else 1)
