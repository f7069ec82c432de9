"""Stratified k-fold cross-validation of regret, within the validation rows.

short_list.py uses `CrossValidation` to choose each model's score bins, and to compare fitted bins fairly with
fixed thresholds. `profile_models` shows, for the report, how regret depends on where the scores are cut.
"""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from evaluate.candidates import (
    Candidate,
    assign_queues,
    bin_routes,
    bins_name,
    classes_by_group,
    classes_by_label,
    commonest_classes,
    contingency_table,
    count_splits,
    normalise_counts,
    row_scores,
    urgencies,
)
from evaluate.comparison.inference import Measurement
from evaluate.score_table import ScoreTable, Splits, stratified_folds
from evaluate.selection.binning import (
    COUNTED_METHODS,
    Binner,
    BinSpec,
    GroupBins,
    counted_bins,
    join_groups,
    max_counted_bins,
)
from evaluate.selection.cuts import Histogram, loads_and_cost_flows, optimal_cuts
from queueing.theory import regret
from queueing.theory.limit import is_beyond_theory

# Models that are binned at one time. Each holds a few copies of its scores, so more would cost memory.
THREADS = 2
# Regrets that agree to this many decimals are a tie, which the earlier and simpler candidate wins.
TIE_DIGITS = 10
# The thresholds of a profile: steps of 0.025, and finer at the ends, where real scores pile up.
PROFILE_THRESHOLDS = np.r_[0.001, 0.003, 0.01, np.arange(1, 40) / 40, 0.99, 0.997, 0.999]
# Scores are rounded to about this many quantiles, shared equally among the labels, with a floor for each.
# These are conventions, which trade the precision of a cut against time.
_GRID_POINTS, _MIN_POINTS_PER_LABEL = 2_048, 8
# The usual continuity correction, added to the class that each queue stands for, so that no queue is empty.
_PSEUDO_COUNT = 0.5
# A challenger to the curve's bins is the best of many, so Bonferroni's correction tests at 1%. A convention.
_COMPARISONS = 5


@dataclass(frozen=True)
class BinTrial:
    """The cross-validated regret of one `BinSpec`. `borrowed` is 0, except in some older stored results."""

    method: str
    bins: int
    borrowed: int
    cv_regret: float


@dataclass(frozen=True, eq=False)
class CrossValidated:
    """A candidate with its cross-validated regret. The last four attributes are for bins alone.

    Attributes:
        folds: For each fold, the candidate as fitted to the other folds, with this fold as its test counts.
        influences: Each fold's first-order effect on log(`cv_regret`), for the delta method.
        trials: The regret of each binning that was tried.
        thresholds: The best single threshold in each group, for comparison.
        even: For a team, bins of equal workload, which often suit a deadline better than regret shows.
        counted: For a team, the best bins from raw counts, if the rows support any.
    """

    candidate: Candidate
    cv_regret: float
    folds: list[Candidate]
    influences: np.ndarray | None = None
    trials: tuple[BinTrial, ...] = ()
    thresholds: Candidate | None = None
    even: "CrossValidated | None" = None
    counted: "CrossValidated | None" = None

    def significantly_beats(self, other: "CrossValidated") -> bool:
        """Test whether log(regret) is lower than the other's, by a one-sided t-test paired over the folds."""
        assert self.influences is not None and other.influences is not None
        lead = np.log(other.cv_regret / self.cv_regret) - 10.0**-TIE_DIGITS
        # The delta method: the influences give the standard error, and `lead` replaces their mean.
        over_folds = Measurement.of_mean((self.influences - other.influences) * len(self.influences))
        return over_folds._replace(value=lead).is_significantly_positive(_COMPARISONS)


class _PooledRegret(NamedTuple):
    """The `cv_regret` and `influences` of `CrossValidated`."""

    regret: float
    influences: np.ndarray


class _Fold(NamedTuple):
    """A `binner` that is fitted to the other folds, and this fold's `held_out` rows by group."""

    binner: Binner
    held_out: list[Histogram]


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """Estimates candidates' out-of-fold regret under `pcmu_age`, the paper's rule with jobs' real ages."""

    table: ScoreTable
    folds: int
    seed: int

    def validate(self, candidate: Candidate) -> CrossValidated:
        """Cross-validate a candidate with fixed cuts. Only its queues' priorities are refitted by fold."""
        val = self.table.val
        queues = assign_queues(val, candidate.model, candidate.routes)
        counts = contingency_table(
            (self.folds, *candidate.val.shape), self._fold_of_row, val.true_class, queues
        )
        pseudo_counts = _PSEUDO_COUNT * np.eye(len(candidate.val))[:, candidate.nominal]
        moments, folds = [], []
        for fold, held_out in enumerate(counts):
            planned = normalise_counts(candidate.val_counts - held_out + pseudo_counts)
            moments.append(self._moments(planned, held_out, slice(None)))
            folds.append(_fold_candidate(candidate, planned, held_out, self._splits(fold)))
        pooled = self._pool_folds(np.array(moments))
        return CrossValidated(candidate, pooled.regret, folds, pooled.influences)

    def choose_bins(self, model: str, max_bins: int) -> CrossValidated:
        """Fit `MODEL@bins`: on the calibration curve, unless raw counts validate significantly better."""
        system = self.table.system
        grid, counts_by_fold = self._count_on_grid(model)
        counts = counts_by_fold.sum(axis=0)
        max_counted = max_counted_bins(system, self._class_sizes)

        def binner_for(counts: np.ndarray) -> Binner:
            return Binner(system, self._weights, Histogram(grid, counts), max_bins, max_counted)

        binner = binner_for(counts)
        folds = [
            _Fold(binner_for(counts - held_out), [Histogram(grid, held_out[ks]) for ks in self._groups])
            for held_out in counts_by_fold
        ]

        curve_specs = [BinSpec("curve", bins) for bins in range(1, max_bins + 1)]
        counted_sizes = range(1, min(max_bins, max(max_counted)) + 1)
        counted_specs = [BinSpec(method, bins) for bins in counted_sizes for method in COUNTED_METHODS]
        even_specs = [BinSpec("even", max_bins)] if is_beyond_theory(system) else []
        by_spec = {spec: self._cv_regret(spec, folds) for spec in (*curve_specs, *counted_specs, *even_specs)}
        trials = tuple(BinTrial(spec.method, spec.bins, 0, pooled.regret) for spec, pooled in by_spec.items())
        thresholds = fit_bins(self.table, model, bins=2)

        def fit(spec: BinSpec) -> CrossValidated:
            candidate = _bins_candidate(self.table, model, binner.fit(spec))
            by_fold = [_refit_in_fold(candidate, spec, fold, self._splits(i)) for i, fold in enumerate(folds)]
            pooled = by_spec[spec]
            return CrossValidated(candidate, pooled.regret, by_fold, pooled.influences, trials, thresholds)

        best = fit(BinSpec("curve", binner.sufficient_bins()))
        best_counted = None
        if counted_specs:
            best_counted = fit(min(counted_specs, key=lambda spec: round(by_spec[spec].regret, TIE_DIGITS)))
            if best_counted.significantly_beats(best):
                best = best_counted
        return replace(best, even=fit(even_specs[0]), counted=best_counted) if even_specs else best

    def _splits(self, fold: int) -> Splits:
        return Splits(self.table, self._fold_of_row, fold)

    @cached_property
    def _fold_of_row(self) -> np.ndarray:
        return stratified_folds(self.table.val.true_class, self.folds, self.seed)

    @cached_property
    def _groups(self) -> list[list[int]]:
        return classes_by_group(self.table.system)

    @cached_property
    def _weights(self) -> np.ndarray:
        return loads_and_cost_flows(self.table.system)

    @cached_property
    def _class_sizes(self) -> np.ndarray:
        return np.bincount(self.table.val.true_class)

    def _count_on_grid(self, model: str) -> tuple[np.ndarray, np.ndarray]:
        """Round scores down to a grid of quantiles. Return it, and counts by fold, true class and point."""
        val, labels = self.table.val, classes_by_label(self.table.system)
        scores = row_scores(val, model, urgencies(self.table, model))
        points_per_label = max(_GRID_POINTS // len(labels), _MIN_POINTS_PER_LABEL)
        quantiles = []
        for classes in labels:
            ordered = np.sort(scores[np.isin(val.true_class, classes)])
            quantiles.append(ordered[:: len(ordered) // points_per_label + 1])
        grid = np.unique(np.concatenate(quantiles))
        point_of_row = np.searchsorted(grid, scores, "right") - 1
        shape = (self.folds, len(self._class_sizes), len(grid))
        return grid, contingency_table(shape, self._fold_of_row, val.true_class, point_of_row)

    def _cv_regret(self, spec: BinSpec, folds: list[_Fold]) -> _PooledRegret:
        moments = np.zeros((self.folds, 2))
        for i, fold in enumerate(folds):
            for classes, bins, rows in zip(self._groups, fold.binner.fit(spec), fold.held_out, strict=True):
                moments[i] += self._moments(bins.planned, rows.binned(bins.cuts), classes)
        return self._pool_folds(moments)

    def _moments(self, planned: np.ndarray, held_out: np.ndarray, classes: list[int] | slice) -> np.ndarray:
        """Return held-out workload Σ load·age and cost Σ cost flow·age², at the planned ages (see cuts.py).

        Both add up over folds and groups. The `planned` Q and the `held_out` counts are by class and queue.
        """
        weights = self._weights[:, classes]
        loads, costs = (weights / self._class_sizes[classes]) @ held_out
        ages = (weights[0] @ planned) / (weights[1] @ planned)  # each queue's load over its cost flow
        return np.array([ages @ loads, ages**2 @ costs])

    def _pool_folds(self, moments_by_fold: np.ndarray) -> _PooledRegret:
        """Pool the folds' moments into a regret: cost over squared workload, against a perfect classifier."""
        workload, cost = moments_by_fold.sum(axis=0)
        loads, cost_flows = self._weights
        regret = cost / workload**2 * (loads**2 / cost_flows).sum()
        influences = moments_by_fold[:, 1] / cost - 2 * moments_by_fold[:, 0] / workload  # d log(regret)
        return _PooledRegret(float(regret), influences)


def fit_bins(table: ScoreTable, model: str, bins: int) -> Candidate:
    """Cut each group into the `bins` of least regret on the raw validation rows, with no rounding."""
    system, val = table.system, table.val
    weights = loads_and_cost_flows(system)
    scores = row_scores(val, model, urgencies(table, model))
    groups = []
    for group, classes in enumerate(classes_by_group(system)):
        in_group = val.group == group
        rows = Histogram.of(
            scores[in_group], np.searchsorted(classes, val.true_class[in_group]), len(classes)
        )
        groups.append(counted_bins(rows, optimal_cuts(rows, weights[:, classes], bins)[-1]))  # the most bins
    return _bins_candidate(table, model, groups)


def _bins_candidate(table: ScoreTable, model: str, groups: list[GroupBins]) -> Candidate:
    routes = bin_routes([bins.cuts for bins in groups], urgencies(table, model))
    planned = join_groups(table.system, [bins.planned for bins in groups])
    nominal = commonest_classes(table.system, planned)
    val_counts, test_counts = count_splits(table, model, routes)
    return Candidate(
        bins_name(model), model, "bins", routes, val_counts, test_counts, nominal, planned, rows=Splits(table)
    )


def _refit_in_fold(candidate: Candidate, spec: BinSpec, fold: _Fold, splits: Splits) -> Candidate:
    """Return the candidate with its bins fitted to the other folds, and this fold as its test counts."""
    system, groups = splits.table.system, fold.binner.fit(spec)
    planned = join_groups(system, [bins.planned for bins in groups])
    held_out = [rows.binned(bins.cuts) for bins, rows in zip(groups, fold.held_out, strict=True)]
    routes = bin_routes([bins.cuts for bins in groups], [route.urgency for route in candidate.routes])
    refitted = replace(candidate, routes=routes, nominal=commonest_classes(system, planned))
    return _fold_candidate(refitted, planned, join_groups(system, held_out), splits)


def _fold_candidate(
    candidate: Candidate, planned: np.ndarray, held_out: np.ndarray, splits: Splits
) -> Candidate:
    """Return the candidate that plans on `planned` and is tested on `held_out`."""
    is_absent = ~held_out.any(axis=1, keepdims=True)
    test_counts = held_out + planned * is_absent  # a class that the fold lacks follows the plan
    return replace(candidate, val_counts=planned, test_counts=test_counts, smoothed=None, rows=splits)


# Profiles, for the report.


@dataclass(frozen=True)
class BestThresholds:
    """The one cut of least validation regret in each group, and the regrets with those cuts."""

    cuts: dict[str, tuple[float, ...]]
    regret: float
    test_regret_age: float | None


@dataclass(frozen=True, eq=False)
class Profile:
    """How one model's regret depends on where its scores are cut.

    `regrets` has the regret at each of `thresholds`, shared by all groups. Both are empty for a model that
    gives class probabilities, whose cuts are on one derived score (see `candidates.urgencies`).
    """

    model: str
    thresholds: np.ndarray
    regrets: np.ndarray
    best_thresholds: BestThresholds
    bin_trials: list[BinTrial]


def profile_models(table: ScoreTable, validated: Iterable[CrossValidated]) -> list[Profile]:
    """Return the profile of each model that was cut into bins."""
    binned = [entry for entry in validated if entry.trials]
    with ThreadPoolExecutor(THREADS) as pool:
        return list(pool.map(partial(_profile, table), binned))


def _profile(table: ScoreTable, bins: CrossValidated) -> Profile:
    system, model, best = table.system, bins.candidate.model, bins.thresholds
    assert best is not None
    test_regret = None
    if best.test is not None:
        test_regret = float(regret(system, best.test, "pcmu_age", believed=best.believed))
    best_thresholds = BestThresholds(best.cuts_by_group(system), float(regret(system, best.val)), test_regret)
    if best.routes[0].urgency:  # the model gives class probabilities
        return Profile(model, np.empty(0), np.empty(0), best_thresholds, list(bins.trials))
    regrets = regret_by_threshold(table, model)
    return Profile(model, PROFILE_THRESHOLDS, regrets, best_thresholds, list(bins.trials))


def regret_by_threshold(table: ScoreTable, model: str) -> np.ndarray:
    """Return the validation regret at each of `PROFILE_THRESHOLDS`."""
    system, val = table.system, table.val
    thresholds_passed = np.searchsorted(PROFILE_THRESHOLDS, val.values[model], "right")
    counts = contingency_table((len(system), len(PROFILE_THRESHOLDS) + 1), val.true_class, thresholds_passed)
    unflagged = normalise_counts(counts).cumsum(axis=1)[:, :-1].T.clip(0, 1)  # by threshold and true class
    matrices = np.zeros((len(PROFILE_THRESHOLDS), len(system), len(system)))
    for positive, negative in system.binary_pairs():
        pair = [positive, negative]
        matrices[:, pair, positive] = 1 - unflagged[:, pair]
        matrices[:, pair, negative] = unflagged[:, pair]
    return np.asarray(regret(system, matrices))
