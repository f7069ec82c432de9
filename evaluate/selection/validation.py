"""Cross-validation within the validation rows, to choose the bins and to compare candidates fairly.

How one model's regret depends on where its scores are cut.
"""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from evaluate.candidates import (
    Candidate,
    bin_routes,
    bins_name,
    count_splits,
    cross_count,
    group_members,
    queues_of,
    same_labels,
    scores_of,
    shares,
    urgencies,
)
from evaluate.comparison.inference import Measurement
from evaluate.scores import ScoreTable
from evaluate.selection.binning import (
    COUNTED,
    Binner,
    GroupBins,
    Recipe,
    by_class,
    countable_bins,
    counted_bins,
)
from evaluate.selection.cuts import Histogram, class_weights, exact_cuts
from queueing.system import System
from queueing.theory import regret
from queueing.theory.limit import is_beyond_theory

# Scores are rounded to about this many quantiles, of which each label gives an equal share, or the least.
_GRID, _LEAST_GRID = 2_048, 8
# Models that are cut at one time. Each holds a few copies of its scores, so more would cost memory.
THREADS = 2
# Regrets that agree to this many decimals are a tie, which the earlier and simpler candidate wins.
TIE_DIGITS = 10
# Rows added to each queue's own class in a plan, so that no queue is believed to be empty.
_TRICKLE_ROWS = 0.5
# A lead over the curve's bins is that of the best of many close rivals, which count as this many.
_COMPARISONS = 5


@dataclass(frozen=True)
class BinTrial:
    """`borrowed` is 0, except in stored results whose groups borrowed each other's rows."""

    method: str
    bins: int
    borrowed: int
    cv_regret: float


@dataclass(frozen=True, eq=False)
class Validated:
    """Each of `folds` is the candidate as planned without one fold, which gives its test counts. `parts` has
    each fold's part in the logarithm of `cv_regret`, to first order.

    Bins come with the `trials` that chose them, and with the best `thresholds` for comparison. For a team
    they also come with `even` bins of equal workload, which often suit a deadline better than regret shows,
    and with the best `counted` bins if the rows support any.
    """

    candidate: Candidate
    cv_regret: float
    folds: list[Candidate]
    parts: np.ndarray | None = None
    trials: tuple[BinTrial, ...] = ()
    thresholds: Candidate | None = None
    even: "Validated | None" = None
    counted: "Validated | None" = None

    def is_ahead_of(self, other: "Validated") -> bool:
        """Test the lead in the logarithm of the regret, by its spread over the folds."""
        assert self.parts is not None and other.parts is not None
        lead = np.log(other.cv_regret / self.cv_regret) - 10.0**-TIE_DIGITS
        spread = Measurement.of_mean((self.parts - other.parts) * len(self.parts))
        return spread._replace(value=lead).is_positive(_COMPARISONS)


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The score is the regret of the age index when each row is served by a plan that never saw it."""

    table: ScoreTable
    folds: int
    seed: int

    @cached_property
    def _fold(self) -> np.ndarray:
        """Each row's fold. Rows are dealt out class by class, so that the folds have the same mix."""
        true = self.table.val.true_class
        shuffled = np.random.default_rng(self.seed).permutation(len(true))
        by_true_class = shuffled[np.argsort(true[shuffled], kind="stable")]
        fold = np.empty(len(true), np.int8)
        fold[by_true_class] = np.arange(len(true)) % self.folds
        return fold

    @cached_property
    def _members(self) -> list[list[int]]:
        return group_members(self.table.system)

    @cached_property
    def _weights(self) -> np.ndarray:
        return class_weights(self.table.system)

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.bincount(self.table.val.true_class)

    def _moments(self, planned: np.ndarray, held_out: np.ndarray, classes: list[int] | slice) -> np.ndarray:
        """The workload Σ ρ̃·age and the cost Σ λ̃·c̃·age² of held-out rows. Both add up over folds and groups.

        A plan holds each queue at an age in proportion to its believed load over its cost flow. `planned` and
        the counts in `held_out` are by `classes` and queue.
        """
        weights = self._weights[:, classes]
        loads, costs = (weights / self._sizes[classes]) @ held_out
        ages = (weights[0] @ planned) / (weights[1] @ planned)
        return np.array([ages @ loads, ages**2 @ costs])

    def _regret(self, by_fold: np.ndarray) -> tuple[float, np.ndarray]:
        """From each fold's moments: the regret, and each fold's part in its logarithm.

        Cost over squared workload is the plan's level. Regret divides it by a perfect classifier's.
        """
        workload, cost = by_fold.sum(axis=0)
        loads, cost_flows = self._weights
        regret = cost / workload**2 * (loads**2 / cost_flows).sum()
        return float(regret), by_fold[:, 1] / cost - 2 * by_fold[:, 0] / workload

    def fixed(self, candidate: Candidate) -> Validated:
        """For a candidate whose routes were not fitted to these rows."""
        val = self.table.val
        queues = queues_of(val, candidate.model, candidate.routes)
        counts = cross_count((self.folds, *candidate.val.shape), self._fold, val.true_class, queues)
        trickle = _TRICKLE_ROWS * np.eye(len(candidate.val))[:, candidate.nominal]
        folds = [(shares(candidate.val_counts - held_out + trickle), held_out) for held_out in counts]
        regret, parts = self._regret(np.array([self._moments(*fold, slice(None)) for fold in folds]))
        return Validated(candidate, regret, [_in_fold(candidate, *fold) for fold in folds], parts)

    def bins(self, model: str, most: int) -> Validated:
        """`MODEL@bins`: on the fitted curve, unless counted bins do better out of fold beyond the noise."""
        system = self.table.system
        grid, by_fold = self._on_grid(model)
        counts = by_fold.sum(axis=0)
        countable = countable_bins(system, self._sizes)
        whole, *binners = (
            Binner(system, self._weights, Histogram(grid, counts - own), most, countable)
            for own in (0, *by_fold)
        )
        held_out = [[Histogram(grid, own[classes]) for classes in self._members] for own in by_fold]

        smooth = [Recipe("curve", bins) for bins in range(1, most + 1)]
        counted = [Recipe(way, bins) for bins in range(1, min(most, max(countable)) + 1) for way in COUNTED]
        even = [Recipe("even", most)] if is_beyond_theory(system) else []
        scores = {recipe: self._score(recipe, binners, held_out) for recipe in (*smooth, *counted, *even)}
        trials = tuple(BinTrial(*recipe, 0, regret) for recipe, (regret, _) in scores.items())
        thresholds = fit_bins(self.table, model, bins=2)

        def fitted(recipe: Recipe) -> Validated:
            candidate = _candidate(self.table, model, whole.bins(recipe))
            folds = [
                _bins_in_fold(system, candidate, binner.bins(recipe), rows)
                for binner, rows in zip(binners, held_out, strict=True)
            ]
            return Validated(candidate, scores[recipe][0], folds, scores[recipe][1], trials, thresholds)

        best = on_curve = fitted(Recipe("curve", whole.enough_bins()))
        by_counts = None
        if counted:
            by_counts = fitted(min(counted, key=lambda recipe: round(scores[recipe][0], TIE_DIGITS)))
            best = by_counts if by_counts.is_ahead_of(on_curve) else on_curve
        return replace(best, even=fitted(even[0]), counted=by_counts) if even else best

    def _score(
        self, recipe: Recipe, binners: list[Binner], held_out: list[list[Histogram]]
    ) -> tuple[float, np.ndarray]:
        moments = np.zeros((self.folds, 2))
        for fold, binner in enumerate(binners):
            for classes, own, rows in zip(self._members, binner.bins(recipe), held_out[fold], strict=True):
                moments[fold] += self._moments(own.planned, rows.binned(own.cuts), classes)
        return self._regret(moments)

    def _on_grid(self, model: str) -> tuple[np.ndarray, np.ndarray]:
        """Grid scores, and counts by fold, true class and grid score."""
        val, labels = self.table.val, same_labels(self.table.system)
        scores = scores_of(val, model, urgencies(self.table, model))
        points = max(_GRID // len(labels), _LEAST_GRID)
        quantiles = []
        for classes in labels:
            ordered = np.sort(scores[np.isin(val.true_class, classes)])
            quantiles.append(ordered[:: len(ordered) // points + 1])
        grid = np.unique(np.concatenate(quantiles))
        position = np.searchsorted(grid, scores, "right") - 1
        shape = (self.folds, len(self._sizes), len(grid))
        return grid, cross_count(shape, self._fold, val.true_class, position)


def _bins_in_fold(
    system: System, candidate: Candidate, groups: list[GroupBins], held_out: list[Histogram]
) -> Candidate:
    """With the cuts that were fitted without this fold."""
    planned = by_class(system, [own.planned for own in groups])
    counts = by_class(system, [rows.binned(own.cuts) for own, rows in zip(groups, held_out, strict=True)])
    routes = bin_routes([own.cuts for own in groups], [route.urgency for route in candidate.routes])
    own = replace(candidate, routes=routes, nominal=_commonest_classes(system, planned))
    return _in_fold(own, planned, counts)


def _in_fold(candidate: Candidate, planned: np.ndarray, held_out: np.ndarray) -> Candidate:
    """A class that the fold lacks follows the plan."""
    counts = held_out + planned * ~held_out.any(axis=1, keepdims=True)
    return replace(candidate, val_counts=planned, test_counts=counts, smoothed=None)


def _commonest_classes(system: System, confusion: np.ndarray) -> np.ndarray:
    return (system.arrival_rates[:, None] * confusion).argmax(axis=0)


def _candidate(table: ScoreTable, model: str, groups: list[GroupBins]) -> Candidate:
    routes = bin_routes([own.cuts for own in groups], urgencies(table, model))
    planned = by_class(table.system, [own.planned for own in groups])
    nominal = _commonest_classes(table.system, planned)
    return Candidate(
        bins_name(model), model, "bins", routes, *count_splits(table, model, routes), nominal, planned
    )


def fit_bins(table: ScoreTable, model: str, bins: int) -> Candidate:
    """The best `bins` counted bins in each group, with no rounding. Two are the best threshold per group."""
    system, val = table.system, table.val
    weights, groups = class_weights(system), []
    scores = scores_of(val, model, urgencies(table, model))
    for position, classes in enumerate(group_members(system)):
        own = val.group == position
        rows = Histogram.of(scores[own], np.searchsorted(classes, val.true_class[own]), len(classes))
        groups.append(counted_bins(rows, exact_cuts(rows, weights[:, classes], bins)[-1]))
    return _candidate(table, model, groups)


THRESHOLDS = np.r_[0.001, 0.003, 0.01, np.arange(1, 40) / 40, 0.99, 0.997, 0.999]


@dataclass(frozen=True)
class BestThresholds:
    """The one cut of least validation regret in each group."""

    cuts: dict[str, tuple[float, ...]]
    regret: float
    test_regret_age: float | None


@dataclass(frozen=True, eq=False)
class Profile:
    """`regrets` are those of one threshold for all groups, at each of `thresholds`.

    Class probabilities have none, and their best cuts are in urgency.
    """

    model: str
    thresholds: np.ndarray
    regrets: np.ndarray
    best_thresholds: BestThresholds
    bin_trials: list[BinTrial]


def regret_by_threshold(table: ScoreTable, model: str) -> np.ndarray:
    """The validation regret at each of `THRESHOLDS`."""
    system, val = table.system, table.val
    passed = np.searchsorted(THRESHOLDS, val.values[model], "right")
    under = shares(cross_count((len(system), len(THRESHOLDS) + 1), val.true_class, passed)).cumsum(axis=1)
    under = under[:, :-1].T.clip(0, 1)
    matrices = np.zeros((len(THRESHOLDS), len(system), len(system)))
    for pair in map(list, system.binary_pairs()):
        matrices[:, pair, pair[0]], matrices[:, pair, pair[1]] = 1 - under[:, pair], under[:, pair]
    return np.asarray(regret(system, matrices))


def profiles(table: ScoreTable, validated: Iterable[Validated]) -> list[Profile]:
    """One for each model that was cut into bins."""
    with ThreadPoolExecutor(THREADS) as pool:
        return list(pool.map(partial(_profile, table), (found for found in validated if found.trials)))


def _profile(table: ScoreTable, bins: Validated) -> Profile:
    system, model = table.system, bins.candidate.model
    own = bins.thresholds
    assert own is not None
    on_test = None if own.test is None else float(regret(system, own.test, "pcmu_age", believed=own.believed))
    best = BestThresholds(own.cuts_by_group(system), float(regret(system, own.val)), on_test)
    if own.routes[0].urgency:
        return Profile(model, np.empty(0), np.empty(0), best, list(bins.trials))
    return Profile(model, THRESHOLDS, regret_by_threshold(table, model), best, list(bins.trials))
