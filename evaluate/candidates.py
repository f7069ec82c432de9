"""Candidates: a model, a rule that sorts its output into queues, and the confusion matrices that result.

A confusion matrix Q has a row for each true class and a column for each queue, and Q[k, l] is the probability
that a job of class k joins queue l. Candidates come from a score table, or from the paper's published tables.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any, Literal

import numpy as np

from evaluate.score_table import Sample, ScoreTable, Splits
from queueing.errors import InputError, is_number
from queueing.names import name_key
from queueing.scheduler.intake import Route, Urgency, Weighting
from queueing.system import System, class_name
from queueing.system.presets import GROUPS, preset
from queueing.theory import quadratic_surrogate

# The parts that candidates play in a decision. `selected` is the paper's choice, `base` stands for what is
# run today, and `base_bins` is that model cut into bins. Only a team's decision has a `runner_up`.
Role = Literal["selected", "recommended", "most_accurate", "base", "base_bins", "runner_up"]

# The name of the perfect model that stands in when there is no classifier.
PERFECT_MODEL = "true_class"
# A limit of docs/formats.md. It allows every step of 0.001, and each threshold is a pass over the rows.
_MAX_THRESHOLDS = 1_000
# Up to this many cuts, a pass over the rows for each is quicker than a binary search.
_MAX_SCANNED_CUTS = 32

# The paper's Tables 4 (validation) and 3 (test). By model and threshold: the accuracy on toxic, and then on
# non-toxic comments, in the order of GROUPS.
_PUBLISHED_VAL = {
    ("erm", 0.05): ((0.857, 0.887, 0.859, 0.823, 0.862), (0.593, 0.589, 0.888, 0.882, 0.668)),
    ("erm", 0.5): ((0.598, 0.657, 0.688, 0.67, 0.547), (0.882, 0.86, 0.959, 0.96, 0.903)),
    ("erm", 0.95): ((0.402, 0.392, 0.526, 0.466, 0.331), (0.974, 0.962, 0.983, 0.988, 0.973)),
    ("groupdro", 0.05): ((0.845, 0.892, 0.842, 0.823, 0.845), (0.581, 0.562, 0.902, 0.891, 0.705)),
    ("reweighted", 0.05): ((0.806, 0.877, 0.838, 0.809, 0.812), (0.64, 0.621, 0.9, 0.895, 0.728)),
}
_PUBLISHED_TEST = {
    ("erm", 0.05): ((0.883, 0.909, 0.853, 0.821, 0.868), (0.601, 0.594, 0.891, 0.883, 0.649)),
    ("erm", 0.5): ((0.609, 0.677, 0.678, 0.631, 0.546), (0.898, 0.869, 0.959, 0.961, 0.916)),
    ("erm", 0.95): ((0.394, 0.445, 0.506, 0.46, 0.295), (0.975, 0.967, 0.986, 0.989, 0.986)),
    ("groupdro", 0.05): ((0.893, 0.89, 0.817, 0.826, 0.817), (0.597, 0.596, 0.896, 0.886, 0.689)),
    ("reweighted", 0.05): ((0.843, 0.886, 0.832, 0.81, 0.804), (0.661, 0.649, 0.891, 0.883, 0.723)),
}
_PUBLISHED_ERM_CUTS = (0.05, 0.5, 0.95)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model, with the routes that sort its output into queues.

    Attributes:
        kind: "threshold", "bins", "prediction" (by predicted class), "head" (a random swept last layer), or
            "sort" (the fine steps of layouts.py).
        routes: For each group, its queues and the cuts between them.
        val_counts: The validation rows, by true class and queue. `test_counts` has the test rows, if any.
        nominal: For each queue, its predicted class. For a bin, this is the class that sends it most jobs.
        smoothed: The Q to plan with, where that is not the validation Q itself.
        counted: False for published matrices, which hold shares in place of counts.
        rows: The labelled rows behind the counts, if they are at hand.
        weighting: How a job's weight changes its queue. Only a layout or a deployed plan has one.
    """

    name: str
    model: str
    kind: str
    routes: tuple[Route, ...]
    val_counts: np.ndarray
    test_counts: np.ndarray | None
    nominal: np.ndarray
    smoothed: np.ndarray | None = None
    counted: bool = True
    rows: Splits | None = field(default=None, repr=False, metadata={"is_stored": False})
    weighting: Weighting | None = field(default=None, metadata={"is_stored": False})

    @cached_property
    def cache(self) -> dict[str, Any]:
        """What layouts.py has derived from the `rows`."""
        return {}

    @property
    def has_weights(self) -> bool:
        """Whether its rows have weights."""
        return bool(self.rows and self.rows.table.val.weight is not None)

    @property
    def weighs_costs(self) -> bool:
        """Whether weights multiply its jobs' costs. Those that stand in for targets count all alike."""
        return bool(self.rows and self.has_weights and self.rows.table.system.has_costs)

    @cached_property
    def val(self) -> np.ndarray:
        """The Q of the validation rows."""
        return normalise_counts(self.val_counts)

    @cached_property
    def test(self) -> np.ndarray | None:
        """The Q of the test rows, if there are any."""
        return None if self.test_counts is None else normalise_counts(self.test_counts)

    @property
    def believed(self) -> np.ndarray:
        """The Q that a policy plans with."""
        return self.val if self.smoothed is None else self.smoothed

    @property
    def actual(self) -> np.ndarray:
        """The Q that simulated jobs follow."""
        return self.val if self.test is None else self.test

    @property
    def actual_counts(self) -> np.ndarray:
        """The counts behind `actual`."""
        return self.val_counts if self.test_counts is None else self.test_counts

    @property
    def has_cuts(self) -> bool:
        """Whether scores decide a job's queue, and not its group alone."""
        return any(len(route.queues) > 1 for route in self.routes)

    @property
    def routes_by_prediction(self) -> bool:
        """Whether a job joins its predicted class's queue, so that there is no score to cut."""
        return bool(self.routes[0].predictions)

    def accuracy(self, counts: np.ndarray | None) -> float | None:
        """Return the share of `counts`, by class and queue, whose queue's `nominal` class is their own."""
        if counts is None:
            return None
        return float(counts[self.nominal, np.arange(len(self.nominal))].sum() / counts.sum())

    def cuts_by_group(self, system: System) -> dict[str, tuple[float, ...]]:
        """Return the cut points, by the name of their group."""
        return {group: route.cuts for group, route in zip(system.groups, self.routes, strict=True)}

    def queue_names(self, system: System) -> list[str]:
        """Return a name for each queue: that of its class, or its group and the number of its bin."""
        names = system.names
        if self.kind in ("bins", "sort"):
            names = [
                class_name(group, f"bin {position}")
                for group, route in zip(system.groups, self.routes, strict=True)
                for position in range(1, len(route.queues) + 1)
            ]
        bands = len(self.nominal) // len(names)
        return (
            [f"{name}, weight band {b + 1}" for b in range(bands) for name in names] if bands > 1 else names
        )


def threshold_candidates(table: ScoreTable, thresholds: Collection[float] = (0.5,)) -> list[Candidate]:
    """Return a candidate for each model at each threshold, or one for a model that predicts classes.

    A score at the threshold counts as label 1.
    """
    check_thresholds(thresholds)
    system, candidates = table.system, []
    for model in table.val.values:
        if table.val.has_scores(model):
            kind = "threshold"
            named = {threshold_name(model, t): threshold_routes(system, t) for t in map(float, thresholds)}
        else:
            kind = "prediction"
            named = {model: prediction_routes(system)}
        for name, routes in named.items():
            counts = count_splits(table, model, routes)
            candidates.append(Candidate(name, model, kind, routes, *counts, np.arange(len(system))))
    return with_rows(candidates, table)


def known_classes(system: System) -> Candidate:
    """Return the candidate of a team with no classifier, which puts each job in the queue of its class."""
    routes, classes = prediction_routes(system), np.arange(len(system))
    return Candidate(
        PERFECT_MODEL, PERFECT_MODEL, "prediction", routes, np.eye(len(system)), None, classes, counted=False
    )


def with_rows(candidates: Iterable[Candidate], table: ScoreTable | None) -> list[Candidate]:
    """Give each candidate that lacks them its rows in the table, if its model is there."""
    return [
        replace(c, rows=Splits(table)) if table and not c.rows and c.model in table.val.values else c
        for c in candidates
    ]


def check_thresholds(thresholds: Collection[float]) -> None:
    """Raise InputError unless the thresholds are probabilities, and not too many."""
    is_valid_count = 1 <= len(thresholds) <= _MAX_THRESHOLDS
    if not (is_valid_count and all(is_number(t) and 0 <= t <= 1 for t in thresholds)):
        raise InputError(
            f"thresholds must be 1 to {_MAX_THRESHOLDS:,} probabilities from 0 to 1, as in [0.05,0.5]."
        )


def published_candidates(system: System) -> list[Candidate]:
    """Return the paper's five candidates, and `erm@bins`: its three ERM thresholds as four bins per group."""
    if set(map(name_key, system.groups)) != set(map(name_key, GROUPS)):
        raise InputError(
            f"The published matrices need a queue with the groups {', '.join(GROUPS)}. Use queue=paper."
        )
    columns = [list(map(name_key, GROUPS)).index(name_key(group)) for group in system.groups]
    # The paper gives no counts. Its arrival rates are the classes' frequencies, which is what accuracy needs.
    frequencies = preset("paper").arrival_rates.reshape(2, -1)

    def counts(accuracies: dict, model: str, routes: Sequence[Route]) -> np.ndarray:
        # The accuracies at successive cuts are cumulative shares, so their differences are the bins' shares.
        matrix = np.zeros((len(system), band_size(routes)))
        for (toxic, non_toxic), route, column in zip(system.binary_pairs(), routes, columns, strict=True):
            toxic_above = [1, *(accuracies[model, cut][0][column] for cut in route.cuts), 0]
            non_toxic_below = [0, *(accuracies[model, cut][1][column] for cut in route.cuts), 1]
            matrix[toxic, route.queues] = -np.diff(toxic_above) * frequencies[0, column]
            matrix[non_toxic, route.queues] = np.diff(non_toxic_below) * frequencies[1, column]
        return matrix

    def candidate(name: str, model: str, kind: str, routes: tuple[Route, ...]) -> Candidate:
        val, test = counts(_PUBLISHED_VAL, model, routes), counts(_PUBLISHED_TEST, model, routes)
        nominal = (
            commonest_classes(system, normalise_counts(val)) if kind == "bins" else np.arange(len(system))
        )
        return Candidate(name, model, kind, routes, val, test, nominal, counted=False)

    at_thresholds = [
        candidate(threshold_name(model, threshold), model, "threshold", threshold_routes(system, threshold))
        for model, threshold in _PUBLISHED_VAL
    ]
    bins = candidate(bins_name("erm"), "erm", "bins", bin_routes([_PUBLISHED_ERM_CUTS] * len(GROUPS)))
    return [*at_thresholds, bins]


def threshold_name(model: str, threshold: float) -> str:
    """Return the name of a model at a threshold, such as erm@0.5."""
    return f"{model}@{np.format_float_positional(threshold, trim='-')}"


def bins_name(model: str) -> str:
    """Return the name of a model whose scores are cut into bins, such as erm@bins."""
    return f"{model}@bins"


# Routes: from a model's output to a queue. A job class's `key` is its (group, label).


def threshold_routes(system: System, threshold: float) -> tuple[Route, ...]:
    """Return routes that send a score to its group's positive class from `threshold` up."""
    return tuple(Route((negative, positive), (threshold,)) for positive, negative in system.binary_pairs())


def prediction_routes(system: System) -> tuple[Route, ...]:
    """Return routes that send each predicted label to that class of the job's group."""
    routes = []
    for group in map(name_key, system.groups):
        labels = {
            k: job_class.key[1] for k, job_class in enumerate(system.classes) if job_class.key[0] == group
        }
        routes.append(Route(tuple(labels), predictions=tuple(labels.values())))
    return tuple(routes)


def bin_routes(
    cuts_by_group: Sequence[Sequence[float] | np.ndarray], urgencies: Sequence[Urgency | None] = ()
) -> tuple[Route, ...]:
    """Return routes with a queue for each bin, numbered group by group and from low scores to high."""
    routes, first_queue = [], 0
    for cuts, urgency in zip_longest(cuts_by_group, urgencies):
        queues = tuple(range(first_queue, first_queue + len(cuts) + 1))
        routes.append(Route(queues, tuple(map(float, cuts)), urgency=urgency))
        first_queue += len(queues)
    return tuple(routes)


def urgencies(table: ScoreTable, model: str) -> list[Urgency | None]:
    """Return each group's `Urgency`, which reduces class probabilities to one score, or None if not needed.

    Regret depends on a job only through its expected cost rate and its expected service time. So the score is
    their ratio, Σ p_k·c_k / Σ p_k/μ_k, with p corrected for the label shift from the rows to the arrivals.
    """
    system = table.system
    if not table.val.has_probabilities(model):
        return [None] * len(system.groups)
    class_sizes = np.bincount(table.val.true_class, minlength=len(system)).clip(1)
    load_per_row = system.arrival_rates / class_sizes / system.service_rates
    c_mu = quadratic_surrogate(system) * system.service_rates
    by_group: list[Urgency | None] = []
    for classes in classes_by_group(system):
        labels = [system.labels.index(system.classes[k].key[1]) for k in classes]
        weights, rates = np.zeros((2, len(system.labels)))
        weights[labels] = load_per_row[classes] / load_per_row[classes].sum()
        rates[labels] = (c_mu[classes] - c_mu[classes].min()) / (np.ptp(c_mu[classes]) or 1)  # from 0 to 1
        by_group.append(Urgency(tuple(weights.tolist()), tuple(rates.tolist())))
    return by_group


def row_scores(sample: Sample, model: str, urgency_by_group: Sequence[Urgency | None]) -> np.ndarray:
    """Return each row's score, or the urgency of its class probabilities."""
    values = sample.values[model]
    if not sample.has_probabilities(model):
        return values
    scores = np.empty(len(values))
    for group, urgency in enumerate(urgency_by_group):
        assert urgency
        in_group = sample.group == group
        scores[in_group] = urgency.score(values[in_group])
    return scores


def assign_queues(
    sample: Sample, model: str, routes: Sequence[Route], weighting: Weighting | None = None
) -> np.ndarray:
    """Return the queue that each row joins, as `Intake` does for one job."""
    if not weighting:
        return _plain_queues(sample, model, routes)
    weight = np.full(len(sample), weighting.typical) if sample.weight is None else sample.weight
    if weighting.multiplies_score:
        return _plain_queues(sample, model, routes, weight)
    return _plain_queues(sample, model, routes) + band_size(routes) * weighting.bands(weight)


def band_size(routes: Sequence[Route]) -> int:
    """Return the number of queues that the routes lead to."""
    return sum(len(route.queues) for route in routes)


def _plain_queues(
    sample: Sample, model: str, routes: Sequence[Route], factors: np.ndarray | None = None
) -> np.ndarray:
    if sample.has_probabilities(model) and routes[0].predictions:  # routed by class, and not by cuts
        return _likeliest_classes(sample, model, routes)
    if not (sample.has_scores(model) or sample.has_probabilities(model)):
        return sample.values[model]  # predicted classes, which are the queues
    scores = row_scores(sample, model, [route.urgency for route in routes])
    scores = scores if factors is None else scores * factors
    width = max(len(route.cuts) for route in routes)
    if width > _MAX_SCANNED_CUTS:
        return _search_cuts(scores, sample.group, routes)
    # Lookup tables by group, padded to one width with cuts that no score passes.
    cuts = np.full((len(routes), width), np.inf)
    queues = np.zeros((len(routes), width + 1), np.int16)
    for position, route in enumerate(routes):
        cuts[position, : len(route.cuts)] = route.cuts
        queues[position, : len(route.queues)] = route.queues

    group = sample.group.astype(np.intp)
    cuts_passed = np.zeros(len(scores), np.int8)
    for cut_by_group in cuts.T:
        is_same_for_all = (cut_by_group == cut_by_group[0]).all()  # which spares a lookup for each row
        cuts_passed += scores >= (cut_by_group[0] if is_same_for_all else cut_by_group.take(group))
    return queues.take(group * (width + 1) + cuts_passed)  # queues[group, cuts_passed], by flat index


def _search_cuts(scores: np.ndarray, group: np.ndarray, routes: Sequence[Route]) -> np.ndarray:
    queues = np.empty(len(scores), np.int16)
    for position, route in enumerate(routes):
        in_group = group == position
        queues[in_group] = np.take(route.queues, np.searchsorted(route.cuts, scores[in_group], "right"))
    return queues


def _likeliest_classes(sample: Sample, model: str, routes: Sequence[Route]) -> np.ndarray:
    """Return each row's likeliest class among those of its own group."""
    # These queues are the classes, so their order gives that of `System.labels`.
    by_class = sorted(pair for route in routes for pair in zip(route.queues, route.predictions, strict=True))
    labels = list(dict.fromkeys(label for _, label in by_class))
    queues = np.empty(len(sample), np.int16)
    for group, route in enumerate(routes):
        in_group = sample.group == group
        columns = [labels.index(label) for label in route.predictions]
        likeliest = sample.values[model][np.ix_(in_group, columns)].argmax(axis=1)
        queues[in_group] = np.array(route.queues)[likeliest]
    return queues


# Counting rows.


def count_splits(
    table: ScoreTable, model: str, routes: Sequence[Route]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Count the validation rows, and the test rows if there are any, by true class and queue."""
    shape = (len(table.system), band_size(routes))

    def count(sample: Sample) -> np.ndarray:
        return contingency_table(shape, sample.true_class, assign_queues(sample, model, routes))

    return count(table.val), count(table.test) if table.test else None


def contingency_table(shape: tuple[int, ...], *positions: np.ndarray) -> np.ndarray:
    """Return a contingency table of this shape, from each row's position along each axis."""
    return np.bincount(np.ravel_multi_index(positions, shape), minlength=np.prod(shape)).reshape(shape)


def normalise_counts(counts: np.ndarray) -> np.ndarray:
    """Normalise counts to sum to 1 along the last axis."""
    return counts / counts.sum(axis=-1, keepdims=True)


def commonest_classes(system: System, confusion: np.ndarray) -> np.ndarray:
    """Return, for each queue, the class that sends it most jobs."""
    return (system.arrival_rates[:, None] * confusion).argmax(axis=0)


def rows_by_label(system: System, counts: np.ndarray) -> np.ndarray:
    """Return the number of rows of each of `System.labels`, from counts whose first axis is the class."""
    return np.array([counts[classes].sum() for classes in classes_by_label(system)])


def classes_by_group(system: System) -> list[list[int]]:
    """Return the positions of each group's classes."""
    return _positions_by_key([job_class.key[0] for job_class in system.classes])


def classes_by_label(system: System) -> list[list[int]]:
    """Return the positions of each label's classes, of which a group has at most one."""
    return _positions_by_key([job_class.key[1] for job_class in system.classes])


def _positions_by_key(keys: list[str]) -> list[list[int]]:
    positions: dict[str, list[int]] = {}
    for position, key in enumerate(keys):
        positions.setdefault(key, []).append(position)
    return list(positions.values())
