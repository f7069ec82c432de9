"""Cross-validation within the validation rows, to choose the bins and to compare candidates fairly."""

import itertools
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from evaluate.scores import ScoreTable
from evaluate.selection.candidates import Candidate, bin_routes, count_splits, cross_count, queues_of, shares
from evaluate.selection.cuts import METHODS, Histogram, by_class, class_weights, group_histograms, smooth

# Rows borrowed from all groups to steady one group's thin bins.
_BORROWED = (0, 30, 300)
# The search over bin counts rounds scores to this many quantiles. The final cuts are not rounded.
_GRID = 2_048
# Models that are cut at one time. Each holds a few copies of its scores, so more would cost memory.
THREADS = 2


@dataclass(frozen=True)
class BinTrial:
    method: str
    bins: int
    borrowed: int
    cv_regret: float


@dataclass(frozen=True, eq=False)
class Validated:
    """`folds` pairs the Q planned without each fold with that fold's own counts.

    Bins come with the `trials` that chose them, and with the best `thresholds` for comparison.
    """

    candidate: Candidate
    cv_regret: float
    folds: list[tuple[np.ndarray, np.ndarray]]
    trials: tuple[BinTrial, ...] = ()
    thresholds: Candidate | None = None


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The score is the regret of the age index when each row is served by a plan that never saw it."""

    table: ScoreTable
    folds: int
    seed: int

    @cached_property
    def _fold(self) -> np.ndarray:
        true = self.table.val.true_class
        shuffled = np.random.default_rng(self.seed).permutation(len(true))
        fold = np.empty(len(true), np.int8)
        fold[shuffled[np.argsort(true[shuffled], kind="stable")]] = np.arange(len(true)) % self.folds
        return fold

    @cached_property
    def _weights(self) -> np.ndarray:
        return class_weights(self.table.system)

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.bincount(self.table.val.true_class)[:, None]

    def _moments(self, planned: np.ndarray, held_out: np.ndarray, classes: list[int] | slice) -> np.ndarray:
        """Σ ρ̃·age and Σ λ̃·c̃·age² over the held-out rows, with the ages that the plan aims for."""
        weights = self._weights[:, classes]
        loads, costs = weights @ (held_out / self._sizes[classes])
        ages = (weights[0] @ planned) / (weights[1] @ planned)
        return np.stack([ages @ loads, ages**2 @ costs], axis=-1)

    def _regret(self, moments: np.ndarray) -> np.ndarray:
        return moments[..., 1] / moments[..., 0] ** 2 * (self._weights[0] ** 2 / self._weights[1]).sum()

    def fixed(self, candidate: Candidate) -> Validated:
        """For a candidate whose routes were not fitted to these rows."""
        val = self.table.val
        queues = queues_of(val, candidate.model, candidate.routes)
        counts = cross_count((self.folds, *candidate.val.shape), self._fold, val.true_class, queues)
        trickle = 0.5 * np.eye(len(candidate.val))[:, candidate.nominal]
        folds = [(shares(candidate.val_counts - held_out + trickle), held_out) for held_out in counts]
        moments = np.sum([self._moments(*fold, slice(None)) for fold in folds], axis=0)
        return Validated(candidate, float(self._regret(moments)), folds)

    def bins(self, model: str, most: int) -> Validated:
        """`MODEL@bins`, with the method, bin count and smoothing that do best out of fold."""
        system, pairs = self.table.system, [list(pair) for pair in self.table.system.binary_pairs()]
        borrowed = _BORROWED if len(pairs) > 1 else _BORROWED[:1]
        grid, counts = self._on_grid(model)
        # For each way to cut: fold by group, the training, pooled and held-out counts of each bin.
        ways: dict[tuple[int, str], list[list[tuple[np.ndarray, ...]]]] = {
            way: [[] for _ in counts] for way in itertools.product(range(1, most + 1), METHODS)
        }
        for fold, held_out in enumerate(counts):
            rest = counts.sum(axis=0) - held_out
            pooled = Histogram(grid, rest[pairs].sum(axis=0))
            for pair in pairs:
                parts = Histogram(grid, rest[pair]).occupied(), pooled, Histogram(grid, held_out[pair])
                for method, find in METHODS.items():
                    for bins, cuts in enumerate(find(parts[0], self._weights[:, pair], most), 1):
                        ways[bins, method][fold].append(tuple(part.binned(cuts) for part in parts))
        trials = []
        for (bins, method), folds in ways.items():
            moments = [
                self._moments(smooth(own, everyone, np.reshape(borrowed, (-1, 1, 1))), held_out, pair)
                for groups in folds
                for pair, (own, everyone, held_out) in zip(pairs, groups, strict=True)
            ]
            regrets = self._regret(np.sum(moments, axis=0)).tolist()
            trials += [BinTrial(method, bins, *outcome) for outcome in zip(borrowed, regrets, strict=True)]
        best = min(trials, key=lambda trial: round(trial.cv_regret, 10))  # on a tie, the simplest
        planned = [
            (
                by_class(system, [smooth(own, everyone, best.borrowed) for own, everyone, _ in groups]),
                by_class(system, [held_out for *_, held_out in groups]),
            )
            for groups in ways[best.bins, best.method]
        ]
        fit = partial(fit_bins, self.table, model, groups=group_histograms(self.table.val, model, system))
        candidate = fit(best.bins, best.method, best.borrowed)
        return Validated(candidate, best.cv_regret, planned, tuple(trials), fit(2))

    def _on_grid(self, model: str) -> tuple[np.ndarray, np.ndarray]:
        """Grid scores, and counts by fold, true class and grid score."""
        val = self.table.val
        ordered = np.sort(val.values[model])
        grid = np.unique(ordered[:: len(ordered) // _GRID + 1])
        position = np.searchsorted(grid, val.values[model], "right") - 1
        return grid, cross_count(
            (self.folds, len(self._sizes), len(grid)), self._fold, val.true_class, position
        )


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
    nominal = (system.arrival_rates[:, None] * smoothed).argmax(axis=0)
    return Candidate(
        f"{model}@bins", model, "bins", routes, *count_splits(table, model, routes), nominal, smoothed
    )
