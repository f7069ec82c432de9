"""Cross-validation within the validation rows, to choose the bins and to compare candidates fairly."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from evaluate.scores import ScoreTable
from evaluate.selection.candidates import Candidate, bin_routes, count_splits, cross_count, queues_of, shares
from evaluate.selection.cuts import METHODS, Histogram, by_class, class_weights, group_histograms, smooth
from queueing.system import System
from queueing.theory.stand_in import is_beyond_theory

# Rows borrowed from all groups to steady one group's thin bins.
_BORROWED = (0, 30, 300)
# The search over bin counts rounds scores to this many quantiles. The final cuts are not rounded.
_GRID = 2_048
# Models that are cut at one time. Each holds a few copies of its scores, so more would cost memory.
THREADS = 2
# Regrets that agree to this many decimals are a tie, which the earlier and simpler candidate wins.
TIE_DIGITS = 10
# Rows added to each queue's own class in a plan, so that no queue is believed to be empty.
_TRICKLE_ROWS = 0.5


@dataclass(frozen=True)
class BinTrial:
    method: str
    bins: int
    borrowed: int
    cv_regret: float


@dataclass(frozen=True, eq=False)
class Validated:
    """Each of `folds` is the candidate as planned without one fold, which gives its test counts.

    Bins come with the `trials` that chose them, and with the best `thresholds` for comparison. For a team
    they also come with `even` bins of equal workload, which often suit a deadline better than regret shows.
    """

    candidate: Candidate
    cv_regret: float
    folds: list[Candidate]
    trials: tuple[BinTrial, ...] = ()
    thresholds: Candidate | None = None
    even: "Validated | None" = None


class _BinCounts(NamedTuple):
    """One group in one fold. Each count has a toxic and a non-toxic row, and a column for each bin."""

    own: np.ndarray  # the group's rows outside the fold, which the cuts were fitted to
    pooled: np.ndarray  # all groups' rows outside the fold
    held_out: np.ndarray  # the group's rows in the fold
    cuts: np.ndarray


# A way to cut is a number of bins and a method. Its counts are by fold and then by group.
_Way = tuple[int, str]
_FoldCounts = list[list[_BinCounts]]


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
    def _pairs(self) -> list[list[int]]:
        return [list(pair) for pair in self.table.system.binary_pairs()]

    @cached_property
    def _weights(self) -> np.ndarray:
        return class_weights(self.table.system)

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.bincount(self.table.val.true_class)[:, None]

    def _moments(self, planned: np.ndarray, held_out: np.ndarray, classes: list[int] | slice) -> np.ndarray:
        """The workload Σ ρ̃·age and the cost Σ λ̃·c̃·age² of held-out rows, along the last axis.

        A plan holds each queue at an age in proportion to its believed load over its cost flow. `planned` is
        (..., `classes`, queues), and `held_out` has the counts. The two sums add up over folds and groups.
        """
        weights = self._weights[:, classes]
        loads, costs = weights @ (held_out / self._sizes[classes])
        ages = (weights[0] @ planned) / (weights[1] @ planned)
        return np.stack([ages @ loads, ages**2 @ costs], axis=-1)

    def _regret(self, moments: np.ndarray) -> np.ndarray:
        """Cost over squared workload is the plan's level. Regret divides it by a perfect classifier's."""
        workload, cost = moments[..., 0], moments[..., 1]
        loads, cost_flows = self._weights
        return cost / workload**2 * (loads**2 / cost_flows).sum()

    def fixed(self, candidate: Candidate) -> Validated:
        """For a candidate whose routes were not fitted to these rows."""
        val = self.table.val
        queues = queues_of(val, candidate.model, candidate.routes)
        counts = cross_count((self.folds, *candidate.val.shape), self._fold, val.true_class, queues)
        trickle = _TRICKLE_ROWS * np.eye(len(candidate.val))[:, candidate.nominal]
        folds = [(shares(candidate.val_counts - held_out + trickle), held_out) for held_out in counts]
        moments = np.sum([self._moments(*fold, slice(None)) for fold in folds], axis=0)
        return Validated(candidate, float(self._regret(moments)), [_in_fold(candidate, *f) for f in folds])

    def bins(self, model: str, most: int) -> Validated:
        """`MODEL@bins`, with the method, bin count and smoothing that do best out of fold."""
        counts = self._count_bins(model, most)
        trials = [trial for way, folds in counts.items() for trial in self._try_smoothing(way, folds)]
        histograms = group_histograms(self.table.val, model, self.table.system)
        thresholds = fit_bins(self.table, model, bins=2, groups=histograms)

        def fitted(trial: BinTrial) -> Validated:
            candidate = fit_bins(self.table, model, trial.bins, trial.method, trial.borrowed, histograms)
            by_fold = counts[trial.bins, trial.method]
            folds = [self._bins_in_fold(candidate, groups, trial.borrowed) for groups in by_fold]
            return Validated(candidate, trial.cv_regret, folds, tuple(trials), thresholds)

        best = _least(trials)
        even = _least([trial for trial in trials if (trial.method, trial.bins) == ("quantile", most)])
        wants_even = is_beyond_theory(self.table.system) and even != best
        return replace(fitted(best), even=fitted(even) if wants_even else None)

    def _count_bins(self, model: str, most: int) -> dict[_Way, _FoldCounts]:
        """Cut each group without each fold, in every way, fewest bins first."""
        grid, by_fold = self._on_grid(model)
        counts: dict[_Way, _FoldCounts] = {}
        for way in itertools.product(range(1, most + 1), METHODS):
            counts[way] = [[] for _ in range(self.folds)]
        for fold, inside in enumerate(by_fold):
            outside = by_fold.sum(axis=0) - inside
            pooled = Histogram(grid, outside[self._pairs].sum(axis=0))
            for pair in self._pairs:
                own, held_out = Histogram(grid, outside[pair]).occupied(), Histogram(grid, inside[pair])
                for method, find_cuts in METHODS.items():
                    for bins, cuts in enumerate(find_cuts(own, self._weights[:, pair], most), 1):
                        binned = own.binned(cuts), pooled.binned(cuts), held_out.binned(cuts)
                        counts[bins, method][fold].append(_BinCounts(*binned, cuts))
        return counts

    def _try_smoothing(self, way: _Way, folds: _FoldCounts) -> list[BinTrial]:
        """One trial for each amount of borrowing. A lone group has nobody to borrow from."""
        amounts = _BORROWED if len(self._pairs) > 1 else _BORROWED[:1]
        all_at_once = np.reshape(amounts, (-1, 1, 1))
        moments = []
        for groups in folds:
            for pair, counts in zip(self._pairs, groups, strict=True):
                plans = smooth(counts.own, counts.pooled, all_at_once)
                moments.append(self._moments(plans, counts.held_out, pair))
        regrets = self._regret(np.sum(moments, axis=0)).tolist()
        bins, method = way
        return [
            BinTrial(method, bins, amount, regret) for amount, regret in zip(amounts, regrets, strict=True)
        ]

    def _bins_in_fold(self, candidate: Candidate, groups: list[_BinCounts], borrowed: int) -> Candidate:
        """With the cuts that were fitted without this fold."""
        system = self.table.system
        planned = by_class(system, [smooth(counts.own, counts.pooled, borrowed) for counts in groups])
        routes = bin_routes([counts.cuts for counts in groups])
        own = replace(candidate, routes=routes, nominal=_commonest_classes(system, planned))
        return _in_fold(own, planned, by_class(system, [counts.held_out for counts in groups]))

    def _on_grid(self, model: str) -> tuple[np.ndarray, np.ndarray]:
        """Grid scores, and counts by fold, true class and grid score."""
        val = self.table.val
        ordered = np.sort(val.values[model])
        grid = np.unique(ordered[:: len(ordered) // _GRID + 1])
        position = np.searchsorted(grid, val.values[model], "right") - 1
        return grid, cross_count(
            (self.folds, len(self._sizes), len(grid)), self._fold, val.true_class, position
        )


def _least(trials: list[BinTrial]) -> BinTrial:
    return min(trials, key=lambda trial: round(trial.cv_regret, TIE_DIGITS))


def _in_fold(candidate: Candidate, planned: np.ndarray, held_out: np.ndarray) -> Candidate:
    """A class that the fold lacks follows the plan."""
    counts = held_out + planned * ~held_out.any(axis=1, keepdims=True)
    return replace(candidate, val_counts=planned, test_counts=counts, smoothed=None)


def _commonest_classes(system: System, confusion: np.ndarray) -> np.ndarray:
    return (system.arrival_rates[:, None] * confusion).argmax(axis=0)


def fit_bins(
    table: ScoreTable,
    model: str,
    bins: int,
    method: str = "exact",
    borrowed: float = 0,
    groups: list[Histogram] | None = None,
) -> Candidate:
    """At most `bins` bins per group. Two exact bins are the best threshold per group."""
    system, weights = table.system, class_weights(table.system)
    groups = groups or group_histograms(table.val, model, system)
    pairs = zip(groups, system.binary_pairs(), strict=True)
    cuts = [METHODS[method](group, weights[:, pair], bins)[-1] for group, pair in pairs]
    blocks = [
        smooth(group.binned(own), np.sum([other.binned(own) for other in groups], axis=0), borrowed)
        for group, own in zip(groups, cuts, strict=True)
    ]
    routes, smoothed = bin_routes(cuts), by_class(system, blocks)
    nominal = _commonest_classes(system, smoothed)
    return Candidate(
        f"{model}@bins", model, "bins", routes, *count_splits(table, model, routes), nominal, smoothed
    )
