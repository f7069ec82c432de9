"""A candidate: a model, a way to turn its output into queues, and the confusion matrices that result.

The candidates of the paper's Tables 3 (test) and 4 (validation). These figures are the paper's.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import Literal

import numpy as np

from evaluate.scores import Sample, ScoreTable
from queueing.errors import InputError, is_number
from queueing.names import name_key
from queueing.scheduler.intake import Route, Urgency
from queueing.system import System, class_name
from queueing.system.presets import GROUPS, preset
from queueing.theory import quadratic_stand_in

MAX_THRESHOLDS = 1_000

# The parts that candidates play in a decision. `base_bins` is the base model, cut into bins. Only a team's
# decision has a `runner_up`.
Role = Literal["selected", "recommended", "most_accurate", "base", "base_bins", "runner_up"]


@dataclass(frozen=True, eq=False)
class Candidate:
    """`kind` is threshold, prediction, head (a swept last layer at 0.5) or bins.

    The counts are true class by queue. Published matrices are not `counted`, and hold shares in their place.
    `smoothed` is the Q to plan with, where that is not the validation Q itself.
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

    @cached_property
    def val(self) -> np.ndarray:
        return shares(self.val_counts)

    @cached_property
    def test(self) -> np.ndarray | None:
        return None if self.test_counts is None else shares(self.test_counts)

    @property
    def believed(self) -> np.ndarray:
        return self.val if self.smoothed is None else self.smoothed

    @property
    def actual(self) -> np.ndarray:
        """The Q that simulated jobs follow."""
        return self.val if self.test is None else self.test

    @property
    def followed_counts(self) -> np.ndarray:
        """The counts behind `actual`."""
        return self.val_counts if self.test_counts is None else self.test_counts

    @property
    def has_cuts(self) -> bool:
        """Whether scores decide a job's queue, and not its group alone."""
        return any(len(route.queues) > 1 for route in self.routes)

    def accuracy(self, counts: np.ndarray | None) -> float | None:
        """The share of rows in a queue that stands for their own class."""
        if counts is None:
            return None
        return float(counts[self.nominal, np.arange(len(self.nominal))].sum() / counts.sum())

    def cuts_by_group(self, system: System) -> dict[str, tuple[float, ...]]:
        return {group: route.cuts for group, route in zip(system.groups, self.routes, strict=True)}

    def queue_names(self, system: System) -> list[str]:
        if self.kind != "bins":
            return system.names
        return [
            class_name(group, f"bin {position}")
            for group, route in zip(system.groups, self.routes, strict=True)
            for position in range(1, len(route.queues) + 1)
        ]


def shares(counts: np.ndarray) -> np.ndarray:
    return counts / counts.sum(axis=-1, keepdims=True)


def threshold_name(model: str, threshold: float) -> str:
    return f"{model}@{np.format_float_positional(threshold, trim='-')}"


def bins_name(model: str) -> str:
    return f"{model}@bins"


def threshold_routes(system: System, threshold: float) -> tuple[Route, ...]:
    return tuple(Route((safe, toxic), (threshold,)) for toxic, safe in system.binary_pairs())


def bin_routes(
    cuts: Sequence[Sequence[float] | np.ndarray], urgencies: Sequence[Urgency | None] = ()
) -> tuple[Route, ...]:
    """Queues numbered group by group, from low scores to high."""
    starts = np.cumsum([0, *(len(own) + 1 for own in cuts)]).tolist()
    return tuple(
        Route(tuple(range(starts[g], starts[g + 1])), tuple(map(float, own)), urgency=urgency)
        for g, (own, urgency) in enumerate(zip_longest(cuts, urgencies))
    )


def urgencies(table: ScoreTable, model: str) -> list[Urgency | None]:
    """Return, by group, what turns class probabilities into one score. A model that gives one needs none.

    Regret depends on a job only through its expected cost rate and its expected service time. So the score is
    their ratio, Σ p_k·c_k / Σ p_k/μ_k, with p corrected from the rows' mix of classes to the queue's.
    """
    system = table.system
    if not table.val.has_probabilities(model):
        return [None] * len(system.groups)
    rows = np.bincount(table.val.true_class, minlength=len(system))
    weights = system.arrival_rates / rows / system.service_rates
    rates = quadratic_stand_in(system) * system.service_rates
    by_group: list[Urgency | None] = []
    for classes in group_members(system):
        labels = [system.labels.index(system.classes[k].key[1]) for k in classes]
        by_label = np.zeros((2, len(system.labels)))
        by_label[0, labels] = weights[classes] / weights[classes].sum()
        by_label[1, labels] = (rates[classes] - rates[classes].min()) / (np.ptp(rates[classes]) or 1)
        by_group.append(Urgency(*map(tuple, by_label.tolist())))
    return by_group


def scores_of(sample: Sample, model: str, by_group: Sequence[Urgency | None]) -> np.ndarray:
    """Each row's score, or the urgency of its class probabilities."""
    values = sample.values[model]
    if not sample.has_probabilities(model):
        return values
    scores = np.empty(len(values))
    for group, urgency in enumerate(by_group):
        assert urgency
        in_group = sample.group == group
        scores[in_group] = urgency.of(values[in_group])
    return scores


def queues_of(sample: Sample, model: str, routes: Sequence[Route]) -> np.ndarray:
    """Each row's queue."""
    if sample.has_probabilities(model) and routes[0].predictions:
        return _most_likely(sample, model, routes)
    if not (sample.has_scores(model) or sample.has_probabilities(model)):
        return sample.values[model]
    values = scores_of(sample, model, [route.urgency for route in routes])
    # Tables by group, padded to one width with cuts that no score passes.
    width = max(len(route.cuts) for route in routes)
    cuts, queues = np.full((len(routes), width), np.inf), np.zeros((len(routes), width + 1), np.int16)
    for position, route in enumerate(routes):
        cuts[position, : len(route.cuts)] = route.cuts
        queues[position, : len(route.queues)] = route.queues
    group, passed = sample.group.astype(np.intp), np.zeros(len(values), np.int8)
    for column in cuts.T:
        is_same_for_all = (column == column[0]).all()  # which spares a lookup for each row
        passed += values >= (column[0] if is_same_for_all else column.take(group))
    return queues.take(group * (width + 1) + passed)


def _most_likely(sample: Sample, model: str, routes: Sequence[Route]) -> np.ndarray:
    """Of each row's own group's classes."""
    # These queues are the classes, so their order gives that of `System.labels`.
    by_class = sorted(pair for own in routes for pair in zip(own.queues, own.predictions, strict=True))
    labels = list(dict.fromkeys(label for _, label in by_class))
    queues = np.empty(len(sample), np.int16)
    for group, route in enumerate(routes):
        own, columns = sample.group == group, [labels.index(label) for label in route.predictions]
        queues[own] = np.array(route.queues)[sample.values[model][np.ix_(own, columns)].argmax(axis=1)]
    return queues


def group_members(system: System) -> list[list[int]]:
    """The positions of each group's classes."""
    return _classes_by([job_class.key[0] for job_class in system.classes])


def same_labels(system: System) -> list[list[int]]:
    """The positions of each label's classes, one a group."""
    return _classes_by([job_class.key[1] for job_class in system.classes])


def rows_by_label(system: System, counts: np.ndarray) -> np.ndarray:
    """In the order of `System.labels`, from counts by true class and anything else."""
    return np.array([counts[classes].sum() for classes in same_labels(system)])


def _classes_by(keys: list[str]) -> list[list[int]]:
    members: dict[str, list[int]] = {}
    for position, key in enumerate(keys):
        members.setdefault(key, []).append(position)
    return list(members.values())


def cross_count(shape: tuple[int, ...], *positions: np.ndarray) -> np.ndarray:
    return np.bincount(np.ravel_multi_index(positions, shape), minlength=np.prod(shape)).reshape(shape)


def count_splits(
    table: ScoreTable, model: str, routes: Sequence[Route]
) -> tuple[np.ndarray, np.ndarray | None]:
    shape = (len(table.system), sum(len(route.queues) for route in routes))

    def count(sample: Sample) -> np.ndarray:
        return cross_count(shape, sample.true_class, queues_of(sample, model, routes))

    return count(table.val), count(table.test) if table.test else None


def check_thresholds(thresholds: Collection[float]) -> None:
    if not 1 <= len(thresholds) <= MAX_THRESHOLDS or not all(
        is_number(t) and 0 <= t <= 1 for t in thresholds
    ):
        raise InputError(
            f"thresholds must be 1 to {MAX_THRESHOLDS:,} probabilities from 0 to 1, as in [0.05,0.5]."
        )


def threshold_candidates(table: ScoreTable, thresholds: Collection[float] = (0.5,)) -> list[Candidate]:
    """Each model at each threshold, or by its likeliest class. A score at the threshold counts as 1."""
    check_thresholds(thresholds)
    system, candidates = table.system, []
    for model in table.val.values:
        if table.val.has_scores(model):
            kind = "threshold"
            ways = {threshold_name(model, t): threshold_routes(system, t) for t in map(float, thresholds)}
        else:
            kind, ways = "prediction", {model: prediction_routes(system)}
        for name, routes in ways.items():
            counts = count_splits(table, model, routes)
            candidates.append(Candidate(name, model, kind, routes, *counts, np.arange(len(system))))
    return candidates


def prediction_routes(system: System) -> tuple[Route, ...]:
    routes = []
    for group in map(name_key, system.groups):
        own = {k: job_class.key[1] for k, job_class in enumerate(system.classes) if job_class.key[0] == group}
        routes.append(Route(tuple(own), predictions=tuple(own.values())))
    return tuple(routes)


# (model, threshold): accuracy on toxic, then on non-toxic comments, in the order of GROUPS.
_VAL = {
    ("erm", 0.05): ((0.857, 0.887, 0.859, 0.823, 0.862), (0.593, 0.589, 0.888, 0.882, 0.668)),
    ("erm", 0.5): ((0.598, 0.657, 0.688, 0.67, 0.547), (0.882, 0.86, 0.959, 0.96, 0.903)),
    ("erm", 0.95): ((0.402, 0.392, 0.526, 0.466, 0.331), (0.974, 0.962, 0.983, 0.988, 0.973)),
    ("groupdro", 0.05): ((0.845, 0.892, 0.842, 0.823, 0.845), (0.581, 0.562, 0.902, 0.891, 0.705)),
    ("reweighted", 0.05): ((0.806, 0.877, 0.838, 0.809, 0.812), (0.64, 0.621, 0.9, 0.895, 0.728)),
}
_TEST = {
    ("erm", 0.05): ((0.883, 0.909, 0.853, 0.821, 0.868), (0.601, 0.594, 0.891, 0.883, 0.649)),
    ("erm", 0.5): ((0.609, 0.677, 0.678, 0.631, 0.546), (0.898, 0.869, 0.959, 0.961, 0.916)),
    ("erm", 0.95): ((0.394, 0.445, 0.506, 0.46, 0.295), (0.975, 0.967, 0.986, 0.989, 0.986)),
    ("groupdro", 0.05): ((0.893, 0.89, 0.817, 0.826, 0.817), (0.597, 0.596, 0.896, 0.886, 0.689)),
    ("reweighted", 0.05): ((0.843, 0.886, 0.832, 0.81, 0.804), (0.661, 0.649, 0.891, 0.883, 0.723)),
}
_ERM_CUTS = (0.05, 0.5, 0.95)


def published_candidates(system: System) -> list[Candidate]:
    """The five published candidates, and `erm@bins`: the three ERM thresholds as four bins per group."""
    if set(map(name_key, system.groups)) != set(map(name_key, GROUPS)):
        raise InputError(
            f"The published matrices need a queue with the groups {', '.join(GROUPS)}. Use queue=paper."
        )
    columns = [list(map(name_key, GROUPS)).index(name_key(group)) for group in system.groups]
    # The paper gives no counts. Its arrival rates are the classes' frequencies, which is what accuracy needs.
    frequencies = preset("paper").arrival_rates.reshape(2, -1)

    def candidate(name: str, model: str, kind: str, routes: tuple) -> Candidate:
        matrices = np.zeros((2, len(system), sum(len(route.queues) for route in routes)))
        for matrix, table in zip(matrices, (_VAL, _TEST), strict=True):
            for (toxic, safe), route, g in zip(system.binary_pairs(), routes, columns, strict=True):
                caught = [1, *(table[model, cut][0][g] for cut in route.cuts), 0]
                cleared = [0, *(table[model, cut][1][g] for cut in route.cuts), 1]
                matrix[toxic, route.queues] = -np.diff(caught) * frequencies[0, g]
                matrix[safe, route.queues] = np.diff(cleared) * frequencies[1, g]
        commonest = (system.arrival_rates[:, None] * shares(matrices[0])).argmax(axis=0)
        nominal = commonest if kind == "bins" else np.arange(len(system))
        return Candidate(name, model, kind, routes, matrices[0], matrices[1], nominal, counted=False)

    found = [candidate(threshold_name(m, t), m, "threshold", threshold_routes(system, t)) for m, t in _VAL]
    return [*found, candidate("erm@bins", "erm", "bins", bin_routes([_ERM_CUTS] * len(GROUPS)))]
