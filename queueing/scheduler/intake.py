"""From what a classifier said of one job to the queue that it joins.

How one group's jobs are sorted into queues.
"""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import Any, SupportsFloat, TypeAlias

import numpy as np

from queueing.errors import InputError, is_number, listed, suggest
from queueing.names import NON_TOXIC, label_key, tidy
from queueing.system import System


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


# What a caller may give, and what a job then holds.
ByLabel: TypeAlias = Mapping[str, SupportsFloat | str] | Mapping[int, SupportsFloat]
GivenScore: TypeAlias = SupportsFloat | str | ByLabel | Sequence[float] | np.ndarray
Score: TypeAlias = float | str | dict[str, float]

PER_CENT = 100
# Probabilities may have been rounded to a tenth. Each may then be off by half of that.
_ROUNDING, _MOST_SLACK = 0.05, 0.5
# A score may lie outside its scale by this share of it. float32 gives 1.0000001, and fastText 1.00001.
OVERSHOOT = 1e-4
# Logits hardly ever sum this near to 1.
_EXACT = 1e-5


def probability(logit: Any) -> Any:
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-np.asarray(logit, float)))


def snap_to_scale(scores: Any, top: int = 1) -> Any:
    """Move the scores that rounding left just outside 0 to `top` to that end. Any others stay as they are."""
    inside = np.clip(scores, 0, top)
    return np.where(np.abs(scores - inside) <= top * OVERSHOOT, inside, scores)


def _plain(value: Any) -> Any:
    """A database's NUMERIC column gives decimals."""
    return float(value) if isinstance(value, Decimal) else value


def spelling(system: System, label: str) -> str:
    """One of the system's `labels` as a user's data would have it, so that `label_of` gives it back."""
    if not system.pools_labels:
        return next(tidy(own.label) for own in system.classes if own.key[1] == label)
    return system.label_names[label] if label == NON_TOXIC else system.positive_labels[0]


@dataclass(frozen=True)
class ScoreForm:
    """How the scores were written in the table that a plan was made from.

    `predicted` has each label that the model predicted, as it spelled it, with the queue's label for that.
    With `confidence`, a score was the confidence in such a label. With `by_class`, a job must have a number
    for each class, as one class's logit says nothing without the others. `listed` has the labels in the
    order of the table's columns, if that was sorted order. Only then is the order of a list plain.
    """

    logits: bool = False
    percent: bool = False
    confidence: bool = False
    by_class: bool = False
    predicted: dict[str, str] = field(default_factory=dict)
    listed: list[str] = field(default_factory=list)

    @property
    def scale(self) -> str:
        """That of a single score: logit, percent or probability."""
        return "logit" if self.logits else "percent" if self.percent else "probability"


@dataclass(frozen=True, eq=False)
class Intake:
    system: System
    route: Route
    form: ScoreForm

    def takes(self) -> str:
        """What a score must be, in words."""
        scale = "from 0 to 100" if self.form.percent else "from 0 to 1"
        if self.route.predictions:
            return "its predicted class, or a dict of each class's probability"
        if self._needs_every_class:
            kind = "logit" if self.form.logits else "probability"
            if self.form.listed:
                return f"a dict of the {kind} of each of {listed(self.form.listed)}, or a list in that order"
            return f"a dict of the {kind} of each of {listed(self.system.label_names.values())}"
        if self.form.confidence:
            example = {next(iter(self.form.predicted)): 90 if self.form.percent else 0.9}
            scale = "as a logit" if self.form.logits else scale
            return f"the label with the confidence in it, {scale}, as in {example}"
        chance = f"P({self._name_of_label_1()})"
        return f"the logit of {chance}" if self.form.logits else f"{chance}, {scale}"

    @property
    def _needs_every_class(self) -> bool:
        return bool(self.route.urgency or self.form.by_class)

    def _name_of_label_1(self) -> str:
        one = self.system.binary_labels[0] if self.system.binary_labels else "1"
        return self.system.label_names[one] if self.system.positive or one != "1" else "label 1"

    def sort(self, given: GivenScore) -> tuple[int, Score]:
        """The queue, and the score in a form that can be saved and given again."""
        given = _plain(given)
        if isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0:
            given = self._by_label(given)
        if isinstance(given, Mapping):
            score = self._numbers_by_label(given)
            return self._queue_of_dict(score), score
        if self.route.predictions:
            return self._queue_of_label(given), str(given)
        if self._needs_every_class or self.form.confidence:
            raise self._mistake(given)
        return self.route.queue_at(self._probability(given)), float(given)  # type: ignore[arg-type]

    def _mistake(self, given: object) -> InputError:
        return InputError(f"score must be {self.takes()}, not {given!r:.200}.")

    def _by_label(self, values: Any) -> Mapping[Any, Any]:
        if hasattr(values, "items"):  # a row of a data frame
            return dict(values.items())
        if len(values) != len(self.form.listed):
            raise self._mistake(values)
        return dict(zip(self.form.listed, values, strict=True))

    def _numbers_by_label(self, given: Mapping[Any, Any]) -> dict[str, float]:
        if set(given) == {"label", "score"} and isinstance(given["label"], str):  # a Hugging Face pipeline's
            given = {given["label"]: given["score"]}
        if not given or not all(is_number(_plain(value)) for value in given.values()):
            raise self._mistake(given)
        return {tidy(label): float(value) for label, value in given.items()}

    def _probability(self, score: Any) -> float:
        if self.form.logits:
            if not is_number(score):
                raise InputError(f"score must be a finite logit, not {score!r}.")
            return float(probability(score))
        top = PER_CENT if self.form.percent else 1
        if not is_number(score) or not -top * OVERSHOOT <= score <= top + top * OVERSHOOT:
            raise InputError(f"score must be from 0 to {top}, not {score!r}.")
        is_in_predicted = self.form.confidence and len(self.form.predicted) > 1
        if self.form.percent and is_in_predicted and score <= 1 + OVERSHOOT:
            raise InputError(
                f"The plan takes confidence in per cent, and {score!r} looks like a probability."
            )
        return min(max(float(score) / top, 0), 1)

    def _queue_of_label(self, label: object) -> int:
        predictions, key = (
            self.route.predictions,
            self._met.get(label_key(label), self.system.label_of(label)),
        )
        if key not in predictions or not tidy(label):
            raise InputError(f"prediction {label!r} is not a class. {suggest(label, predictions)}")
        return self.route.queues[predictions.index(key)]

    def _queue_of_dict(self, score: dict[str, float]) -> int:
        route, labels = self.route, self.system.labels
        if len(score) == 1 and route.predictions:
            return self._queue_of_label(*score)
        if route.urgency:
            return route.queue_at(float(route.urgency.of(self.chances(score))))
        if route.predictions:
            chances = self.chances(score)[[labels.index(own) for own in route.predictions]]
            return route.queues[int(chances.argmax())]
        return route.queue_at(self.chance_of_1(score))

    def chance_of_1(self, score: dict[str, float]) -> float:
        if len(score) == 1 and not self._needs_every_class:
            ((label, value),) = score.items()
            chance = self._probability(value)
            return chance if self._counts_as_1(label) else round(1 - chance, 12)
        chances = self.chances(score)
        assert self.system.binary_labels
        return float(chances[self.system.labels.index(self.system.binary_labels[0])])

    def _counts_as_1(self, label: str) -> bool:
        """Only a label that the plan has met, as a misspelt one must not pass for the other class."""
        if label_key(label) not in self._met:
            raise InputError(f"The label {label!r} is not known. {suggest(label, self._met)}")
        assert self.system.binary_labels
        return self._met[label_key(label)] == self.system.binary_labels[0]

    @cached_property
    def _met(self) -> dict[str, str]:
        """The queue's label for each that the plan has met, by its key."""
        system = self.system
        named = system.positive_labels if system.pools_labels else (*system.labels, *system.positive_labels)
        known = {own: system.label_of(own) for own in named} | self.form.predicted
        return {label_key(own): label for own, label in known.items()}

    def chances(self, score: dict[str, float]) -> np.ndarray:
        """In the order of `System.labels`."""
        system, values = self.system, np.array(list(score.values()))
        keys = [system.label_of(label) for label in score]
        is_each_once = len(set(map(label_key, score))) == len(score)
        if set(keys) != set(system.labels) or not is_each_once:
            names = listed(system.label_names.values())
            raise InputError(f"score needs a number for each of {names}, and has {listed(score)}.")
        if self.form.logits:
            if values.min() >= 0 and abs(values.sum() - 1) < _EXACT:
                raise InputError(f"The plan takes logits, and {score!r:.200} are probabilities.")
            values = np.exp(values - values.max())
            values /= values.sum()
        else:
            values = snap_to_scale(values / (PER_CENT if values.sum() > PER_CENT / 2 else 1))
        if values.min() < 0 or abs(values.sum() - 1) > min(_ROUNDING * len(values), _MOST_SLACK):
            raise InputError(f"Class probabilities must be 0 or more and sum to 1, unlike {score!r:.200}.")
        return np.bincount([system.labels.index(key) for key in keys], values)
