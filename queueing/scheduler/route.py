"""How one group's jobs are sorted into queues."""

from bisect import bisect_right
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from queueing.errors import InputError


@dataclass(frozen=True)
class Urgency:
    """Turns class probabilities p into one score from 0 to 1: Σ p·weight·rate / Σ p·weight.

    Both lists follow `System.labels`. A label that the group lacks has weight 0.
    """

    weights: tuple[float, ...]
    rates: tuple[float, ...]

    def of(self, probabilities: np.ndarray) -> np.ndarray:
        """Labels are the last axis. They are added one by one, so that one job gives the same as many."""
        work, worth = np.zeros((2, *probabilities.shape[:-1]))
        for label, (weight, rate) in enumerate(zip(self.weights, self.rates, strict=True)):
            own = probabilities[..., label] * weight
            work, worth = work + own, worth + own * rate
        return (worth / np.where(work > 0, work, 1)).round(12)


@dataclass(frozen=True)
class Route:
    """One group's queues: a score at or above i of the `cuts` joins `queues[i]`.

    With class probabilities, the score is their `urgency`. A model that names classes has `predictions` in
    place of cuts, one for each queue.
    """

    queues: tuple[int, ...]
    cuts: tuple[float, ...] = ()
    predictions: tuple[str, ...] = ()
    urgency: Urgency | None = None

    def __post_init__(self) -> None:
        needed = len(self.predictions) or len(self.cuts) + 1
        if len(self.queues) != needed or sorted(self.cuts) != list(self.cuts):
            raise InputError(
                "A route needs rising cuts and one queue more than cuts, or a queue per prediction."
            )

    def queue_at(self, score: float) -> int:
        return self.queues[bisect_right(self.cuts, score)]

    def document(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value is not None}

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Route":
        urgency = None
        if own := document.get("urgency"):
            urgency = Urgency(tuple(own["weights"]), tuple(own["rates"]))
        return cls(
            tuple(document["queues"]), tuple(document["cuts"]), tuple(document["predictions"]), urgency
        )
