"""Routing a job to a queue by its classifier's output.

A `Route` holds the thresholds (cuts) of one group of jobs, and a `ScoreForm` records how the classifier
writes its scores. A `Weighting` adds the job's weight. Both schedulers use an `Intake`, which joins the
three, to find a new job's queue.
"""

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import Any, SupportsFloat, TypeAlias

import numpy as np

from queueing.errors import InputError, is_number, quoted_list, suggest
from queueing.names import NON_TOXIC, clean_name, label_key, name_key
from queueing.scheduler.combination import FLAGS, Combination
from queueing.system import System

ScoresByLabel: TypeAlias = Mapping[str, SupportsFloat | str | None] | Mapping[int, SupportsFloat]
# Any form of score that a caller may pass, and the JSON-compatible form that a job then holds.
ScoreLike: TypeAlias = SupportsFloat | str | ScoresByLabel | Sequence[float] | np.ndarray | None
Score: TypeAlias = float | str | dict[str, Any] | None
# The default of an argument of `update`, for which None is a value.
UNCHANGED: Any = type("Unchanged", (), {"__repr__": lambda self: "unchanged"})()

PER_CENT = 100
# Limits in docs/formats.md. The first keeps costs finite, and the second a transaction short.
MAX_WEIGHT, MAX_BATCH = 1e18, 100_000
# A score may lie outside its scale by this share of the range. float32 gives 1.0000001, and fastText 1.00001.
SCALE_TOLERANCE = 1e-4
# Class probabilities that were rounded to a tenth are each off by up to 0.05. The tolerance on their sum is
# capped, by convention, so that the check still rejects bad input when there are many classes.
_ROUNDING_ERROR, _MAX_SUM_ERROR = 0.05, 0.5
# Non-negative "logits" whose sum is this near to 1 are probabilities. It leaves room for float32's rounding.
_UNIT_SUM_TOLERANCE = 1e-5


def check_weight(weight: object) -> float | None:
    """Return a job's weight as a float, or None if it has none."""
    weight = _decimal_to_float(weight)
    if weight is not None and not (is_number(weight) and 0 <= weight <= MAX_WEIGHT):  # type: ignore[operator]
        raise InputError(f"weight must be a number from 0 to {MAX_WEIGHT:g}, or None, not {weight!r:.80}.")
    return None if weight is None else float(weight)  # type: ignore[arg-type]


def changes_of(**arguments: Any) -> dict[str, Any]:
    """Return the arguments of `update` that the caller gave."""
    return {key: value for key, value in arguments.items() if value is not UNCHANGED}


def batch_of(jobs: object, required: Sequence[str], optional: Sequence[str]) -> list[dict[str, Any]]:
    """Return the jobs of `add_many` with None for each `optional` key that is left out."""
    if isinstance(jobs, str | Mapping) or not isinstance(jobs, Iterable):
        raise InputError(f"add_many takes a list of dicts, not a {type(jobs).__name__}.")
    batch = []
    for position, job in enumerate(jobs):
        if position == MAX_BATCH:
            raise InputError(f"add_many takes at most {MAX_BATCH:,} jobs. Send them in several calls.")
        if not isinstance(job, Mapping) or not set(required) <= set(job):
            raise InputError(f"jobs[{position}] must be a dict that has {quoted_list(required)}.")
        for key in set(job) - {*required, *optional}:
            raise InputError(
                f"jobs[{position}]: {key!r} is not known. {suggest(key, [*required, *optional])}"
            )
        batch.append(dict.fromkeys(optional) | dict(job))
    return batch


def sigmoid(logit: Any) -> Any:
    """Convert logits to probabilities, elementwise."""
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-np.asarray(logit, float)))


def snap_to_scale(scores: Any, top: int = 1) -> Any:
    """Clip the scores that rounding left just outside [0, `top`]. Those further out stay as they are."""
    clipped = np.clip(scores, 0, top)
    return np.where(np.abs(scores - clipped) <= top * SCALE_TOLERANCE, clipped, scores)


def label_as_written(system: System, label: str) -> str:
    """Return one of `system.labels` as the user's data spells it: the inverse of `System.label_of`."""
    if not system.pools_labels:  # pooling counts the user's `positive_labels` as 1, and all others as 0
        return next(clean_name(job_class.label) for job_class in system.classes if job_class.key[1] == label)
    return system.label_names[label] if label == NON_TOXIC else system.positive_labels[0]


@dataclass(frozen=True)
class Urgency:
    """A reduction of class probabilities p to one score from 0 to 1: Σ p·weight·rate / Σ p·weight.

    The score ranks jobs as the cμ rule would, by expected cost rate over expected service time. For each
    of `System.labels`, the weight is its work per labelled row, and the rate is its cμ, scaled to [0, 1].
    A label that the group lacks has weight 0.
    """

    weights: tuple[float, ...]
    rates: tuple[float, ...]

    def score(self, probabilities: np.ndarray) -> np.ndarray:
        """Return each job's score, from probabilities whose last axis is the label."""
        work, cost = np.zeros((2, *probabilities.shape[:-1]))
        # A loop and not a matrix product, so that a job's score rounds the same alone as in a batch.
        for label, (weight, rate) in enumerate(zip(self.weights, self.rates, strict=True)):
            weighted = probabilities[..., label] * weight
            work = work + weighted
            cost = cost + weighted * rate
        return (cost / np.where(work > 0, work, 1)).round(12)


@dataclass(frozen=True)
class Route:
    """One group's mapping from scores to queues: a score that reaches exactly i `cuts` joins `queues[i]`.

    With class probabilities, the score is their `urgency`. A model that only predicts classes has
    `predictions` in place of cuts, one for each queue.
    """

    queues: tuple[int, ...]
    cuts: tuple[float, ...] = ()
    predictions: tuple[str, ...] = ()
    urgency: Urgency | None = None

    def __post_init__(self) -> None:
        queue_count = len(self.predictions) or len(self.cuts) + 1
        if len(self.queues) != queue_count or sorted(self.cuts) != list(self.cuts):
            raise InputError(
                "A route needs rising cuts and one queue more than cuts, or a queue per prediction."
            )

    def queue_for(self, score: float) -> int:
        """Return the queue of a score from 0 to 1."""
        return self.queues[bisect_right(self.cuts, score)]

    def to_document(self) -> dict[str, Any]:
        """Return the route as scheduler.json holds it."""
        return {key: value for key, value in asdict(self).items() if value is not None}

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Route":
        """Build a route from its entry in scheduler.json."""
        urgency = None
        if entry := document.get("urgency"):
            urgency = Urgency(tuple(entry["weights"]), tuple(entry["rates"]))
        return cls(
            tuple(document["queues"]), tuple(document["cuts"]), tuple(document["predictions"]), urgency
        )


@dataclass(frozen=True)
class Weighting:
    """How a job's weight decides its queue. A job with no weight gets the `typical` one.

    `cuts` divide the weights into bands, whose mean weights are `means`. Each band has its own copy of the
    routes' queues, so that queue q of n is b·n + q in band b. If `typical_score` is set, there is one band,
    and the routes cut score × weight. It is then the score of a job that has none.
    """

    cuts: tuple[float, ...]
    means: tuple[float, ...]
    typical: float
    typical_score: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "cuts", tuple(self.cuts))
        object.__setattr__(self, "means", tuple(self.means))
        if len(self.means) != len(self.cuts) + 1 or sorted(self.cuts) != list(self.cuts):
            raise InputError("Weight bands need rising cuts, and one mean more than cuts.")

    @property
    def multiplies_score(self) -> bool:
        """Whether the routes cut score × weight."""
        return self.typical_score is not None

    def bands(self, weights: Any) -> Any:
        """Return the band of each weight. One at a cut belongs to the band above."""
        return np.searchsorted(self.cuts, weights, "right")

    def by_queue(self, queues: int) -> np.ndarray:
        """Return the mean weight in each of this many queues, which cover all bands."""
        return np.repeat(self.means, queues // len(self.means))


@dataclass(frozen=True)
class ScoreForm:
    """How scores were written in the table that a plan was made from. Live scores must have the same form.

    - `logits`, `percent`: the scale, if it is not a probability.
    - `confidence`: a score is the confidence in the predicted label, and not the probability of label 1.
    - `by_class`: a job needs a number for every class, as one logit of a softmax means nothing alone.
    - `predicted`: each predicted label, as the model spells it, with the system's label for it.
    - `listed`: the labels in column order, if the columns were sorted. Only then is a bare list accepted.
    - `combination`: the model that makes one score of a job's several.
    """

    logits: bool = False
    percent: bool = False
    confidence: bool = False
    by_class: bool = False
    predicted: dict[str, str] = field(default_factory=dict)
    listed: list[str] = field(default_factory=list)
    combination: Combination | None = None

    @property
    def scale(self) -> str:
        """The scale of a single score: "logit", "percent" or "probability"."""
        return "logit" if self.logits else "percent" if self.percent else "probability"


@dataclass(frozen=True, eq=False)
class Intake:
    """Validates the scores of one group's jobs, and assigns each job to a queue.

    `system` describes the job classes. Its `label_of` maps a user's spelling to one of its `labels`. A job
    with no score joins `unscored_queue`. With a `weighting`, each band has `band_size` queues.
    """

    system: System
    route: Route
    form: ScoreForm
    unscored_queue: int = 0
    weighting: Weighting | None = None
    band_size: int = 0

    def assign_queue(self, score: ScoreLike, weight: float | None = None) -> tuple[int, Score]:
        """Return a job's queue, and its score in a form that can be stored and passed in again."""
        if not (weighting := self.weighting):
            return self.plain_queue(score)
        weight = weighting.typical if weight is None else weight
        if weighting.typical_score is None:
            queue, score = self.plain_queue(score)
            return queue + self.band_size * bisect_right(weighting.cuts, weight), score
        if score is None:
            return self.route.queue_for(weighting.typical_score * weight), None
        return self.plain_queue(score, factor=weight)

    def plain_queue(self, score: ScoreLike, factor: float = 1.0) -> tuple[int, Score]:
        """Do as `assign_queue` does, but without bands, and with the score multiplied by `factor`."""
        if score is None:
            return self.unscored_queue, None
        score = _decimal_to_float(score)
        if isinstance(score, list | tuple) or getattr(score, "ndim", 0) > 0:
            score = self._sequence_to_mapping(score)
        if isinstance(score, Mapping):
            by_label = self._parse_mapping(score)
            return self._queue_for_mapping(by_label, factor), by_label
        if self.route.predictions and not self.form.combination:
            return self._queue_for_prediction(score), str(score)
        if self._needs_every_class or self.form.confidence:
            raise self._wrong_form_error(score)
        return self.route.queue_for(self._to_probability(score) * factor), float(score)  # type: ignore[arg-type]

    def positive_probability(self, score: dict[str, float]) -> float:
        """Return the probability of label 1 in a binary system, from one label's score or from all."""
        assert self.system.binary_labels
        positive_label = self.system.binary_labels[0]  # the pair is (positive, negative)
        if len(score) != 1 or self._needs_every_class:
            return float(self.class_probabilities(score)[self.system.labels.index(positive_label)])
        ((label, value),) = score.items()
        confidence = self._to_probability(value)
        if label_key(label) not in self._known_labels:  # a misspelt label must not pass for the other class
            raise InputError(f"The label {label!r} is not known. {suggest(label, self._known_labels)}")
        is_positive = self._known_labels[label_key(label)] == positive_label
        return confidence if is_positive else round(1 - confidence, 12)

    def class_probabilities(self, score: dict[str, float]) -> np.ndarray:
        """Return the probability of each of `System.labels`, from a score for every class."""
        if combination := self.form.combination:
            return combination.probabilities(combination.in_order(score))
        system = self.system
        labels = [system.label_of(label) for label in score]
        has_duplicates = len(set(map(label_key, score))) != len(score)
        if set(labels) != set(system.labels) or has_duplicates:
            names = quoted_list(system.label_names.values())
            raise InputError(f"score needs a number for each of {names}, and has {quoted_list(score)}.")
        values = np.array(list(score.values()))
        if self.form.logits:
            if values.min() >= 0 and abs(values.sum() - 1) < _UNIT_SUM_TOLERANCE:
                raise InputError(f"The plan takes logits, and {score!r:.200} are probabilities.")
            values = np.exp(values - values.max())  # softmax
            values /= values.sum()
        else:
            is_percent = values.sum() > PER_CENT / 2  # the sum should be near 1 or near 100
            values = snap_to_scale(values / (PER_CENT if is_percent else 1))
        if values.min() < 0 or abs(values.sum() - 1) > min(_ROUNDING_ERROR * len(values), _MAX_SUM_ERROR):
            raise InputError(f"Class probabilities must be 0 or more and sum to 1, unlike {score!r:.200}.")
        # Several of the user's labels may be pooled into one of the system's.
        return np.bincount([system.labels.index(label) for label in labels], values)

    def describe_score_form(self) -> str:
        """Describe the form that a score must have, in words that follow "score must be"."""
        scale = "from 0 to 100" if self.form.percent else "from 0 to 1"
        if self.form.combination:
            return f"a dict with a number for each of {quoted_list(self.form.combination.columns)}"
        if self.route.predictions:
            return "its predicted class, or a dict of each class's probability"
        if self._needs_every_class:
            kind = "logit" if self.form.logits else "probability"
            if self.form.listed:
                labels = quoted_list(self.form.listed)
                return f"a dict of the {kind} of each of {labels}, or a list in that order"
            return f"a dict of the {kind} of each of {quoted_list(self.system.label_names.values())}"
        if self.form.confidence:
            example = {next(iter(self.form.predicted)): 90 if self.form.percent else 0.9}
            scale = "as a logit" if self.form.logits else scale
            return f"the label with the confidence in it, {scale}, as in {example}"
        quantity = f"P({self._positive_label_name()})"
        return f"the logit of {quantity}" if self.form.logits else f"{quantity}, {scale}"

    @property
    def _needs_every_class(self) -> bool:
        return bool(self.route.urgency or self.form.by_class or self.form.combination)

    @cached_property
    def _known_labels(self) -> dict[str, str]:
        """A map from the `label_key` of each spelling that the plan or model uses to the system's label."""
        system = self.system
        named = system.positive_labels if system.pools_labels else (*system.labels, *system.positive_labels)
        by_spelling = {spelling: system.label_of(spelling) for spelling in named} | self.form.predicted
        return {label_key(spelling): label for spelling, label in by_spelling.items()}

    def _positive_label_name(self) -> str:
        label = self.system.binary_labels[0] if self.system.binary_labels else "1"
        return self.system.label_names[label] if self.system.positive or label != "1" else "label 1"

    def _wrong_form_error(self, score: object) -> InputError:
        return InputError(f"score must be {self.describe_score_form()}, not {score!r:.200}.")

    def _sequence_to_mapping(self, values: Any) -> Mapping[Any, Any]:
        if hasattr(values, "items"):  # a row of a data frame
            return dict(values.items())
        if len(values) != len(self.form.listed):
            raise self._wrong_form_error(values)
        return dict(zip(self.form.listed, values, strict=True))

    def _parse_mapping(self, score: Mapping[Any, Any]) -> dict[str, Any]:
        if self.form.combination:  # other numbers are kept, as a later plan may use them
            needed = set(map(name_key, self.form.combination.columns))
            return {
                clean_name(name): _parse_signal(name, value)
                for name, value in score.items()
                if name_key(name) in needed or value is None or isinstance(value, bool) or is_number(value)
            }
        if set(score) == {"label", "score"} and isinstance(score["label"], str):  # Hugging Face's format
            score = {score["label"]: score["score"]}
        if not score or not all(is_number(_decimal_to_float(value)) for value in score.values()):
            raise self._wrong_form_error(score)
        return {clean_name(label): float(value) for label, value in score.items()}

    def _to_probability(self, score: Any) -> float:
        if self.form.logits:
            if not is_number(score):
                raise InputError(f"score must be a finite logit, not {score!r}.")
            return float(sigmoid(score))
        top = PER_CENT if self.form.percent else 1
        if not is_number(score) or not -top * SCALE_TOLERANCE <= score <= top + top * SCALE_TOLERANCE:
            raise InputError(f"score must be from 0 to {top}, not {score!r}.")
        # The confidence in the likeliest of several labels is never as low as 1%, so the scale must be wrong.
        is_top_label = self.form.confidence and len(self.form.predicted) > 1
        if self.form.percent and is_top_label and score <= 1 + SCALE_TOLERANCE:
            raise InputError(
                f"The plan takes confidence in per cent, and {score!r} looks like a probability."
            )
        return min(max(float(score) / top, 0), 1)

    def _queue_for_prediction(self, prediction: object) -> int:
        predictions = self.route.predictions
        label = self._known_labels.get(label_key(prediction), self.system.label_of(prediction))
        if label not in predictions or not clean_name(prediction):
            raise InputError(f"prediction {prediction!r} is not a class. {suggest(prediction, predictions)}")
        return self.route.queues[predictions.index(label)]

    def _queue_for_mapping(self, score: dict[str, float], factor: float) -> int:
        route = self.route
        if len(score) == 1 and route.predictions and not self.form.combination:
            return self._queue_for_prediction(*score)
        if route.urgency:
            return route.queue_for(float(route.urgency.score(self.class_probabilities(score))) * factor)
        if route.predictions:
            probabilities = self.class_probabilities(score)
            by_queue = probabilities[[self.system.labels.index(label) for label in route.predictions]]
            return route.queues[int(by_queue.argmax())]
        return route.queue_for(self.positive_probability(score) * factor)


def _parse_signal(name: object, value: Any) -> float | None:
    """Return a score that is to be combined as a float, or None if it is missing. A flag counts as 1 or 0."""
    value = float(value) if isinstance(value, Decimal | bool | np.bool_) else value
    if isinstance(value, str) and value.strip().isalpha():
        value = FLAGS.get(label_key(value), value)
    if value is None or (isinstance(value, float | np.floating) and np.isnan(value)):
        return None
    if not is_number(value):
        raise InputError(f"score's {name!r:.80} must be a finite number or None, not {value!r:.80}.")
    return float(value)


def _decimal_to_float(value: Any) -> Any:
    return float(value) if isinstance(value, Decimal) else value  # NUMERIC columns give Decimals
