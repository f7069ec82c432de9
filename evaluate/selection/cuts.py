"""Histograms of a model's scores, and the cut points that minimise regret or equalise workload.

Each queue has a *load* Σ λ/μ and a *cost flow* Σ λ·c, summed over the jobs that join it, where a wait t
costs c·t²/2. In heavy traffic, the paper's rule holds a queue's jobs at an age in proportion to its load over
its cost flow. The cost is then inversely proportional to Σ load²/cost flow (the paper's Proposition 2),
which is called *efficiency* here. Regret is a perfect classifier's efficiency over the candidate's.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evaluate.candidates import contingency_table
from evaluate.segmentation import best_splits
from queueing.system import System
from queueing.theory import quadratic_surrogate

# On a smooth curve `best_splits` prunes little and takes n² steps, while a cut's exact place hardly matters:
# tests/evaluate/selection/test_cuts.py bounds the loss in regret at 1e-5.
_MAX_CUT_POSITIONS = 512


@dataclass(frozen=True, eq=False)
class Histogram:
    """Distinct `scores` in rising order, with `counts` by class and score."""

    scores: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, scores: np.ndarray, true_class: np.ndarray, classes: int) -> "Histogram":
        """Count labelled rows by class and distinct score."""
        distinct, position = np.unique(scores, return_inverse=True)
        return cls(distinct, contingency_table((classes, len(distinct)), true_class, position))

    @cached_property
    def cumulative(self) -> np.ndarray:
        """The counts below each score, by class, and then the class's total."""
        return np.pad(self.counts.cumsum(axis=1), ((0, 0), (1, 0)))

    def subset(self, classes: Sequence[int] | slice = slice(None)) -> "Histogram":
        """Keep these classes, and drop the scores at which they have no rows."""
        counts = self.counts[classes]
        has_rows = counts.any(axis=0)
        return Histogram(self.scores[has_rows], counts[:, has_rows])

    def binned(self, cuts: np.ndarray) -> np.ndarray:
        """Return the counts by class and bin. A score at a cut belongs to the bin above."""
        edges = self.cumulative[:, [0, *np.searchsorted(self.scores, cuts), len(self.scores)]]
        return edges[:, 1:] - edges[:, :-1]

    def cuts_before(self, positions: np.ndarray) -> np.ndarray:
        """Return a cut halfway between the score at each position and the one below it."""
        lower, upper = self.scores[positions - 1], self.scores[positions]
        # The midpoint of neighbouring floats may round down to the lower one.
        return np.maximum((lower + upper) / 2, np.nextafter(lower, np.inf))


def loads_and_cost_flows(system: System) -> np.ndarray:
    """Return each true class's load λ_k/μ_k and cost flow λ_k·c_k, in two rows.

    Costs that are not quadratic are replaced by the nearest that are.
    """
    return system.arrival_rates * np.array([1 / system.service_rates, quadratic_surrogate(system)])


def efficiency(loads: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Return Σ load²/cost flow over the queues, which are the last axis. Higher is better."""
    return (loads**2 / np.where(costs > 0, costs, 1)).sum(axis=-1)


def efficiency_at(ages: np.ndarray, loads: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Return the efficiency when a plan holds the queues at these relative ages, optimal or not."""
    return (loads @ ages) ** 2 / (costs @ ages**2)


def class_shares(counts: np.ndarray) -> np.ndarray:
    """Divide each class's counts by its total. A class without rows keeps its zeros."""
    return counts / _class_totals(counts)


def optimal_cuts(
    histogram: Histogram, weights: np.ndarray, max_bins: int, min_rows: int = 1
) -> list[np.ndarray]:
    """Return the cuts of least regret for each of 1 to `max_bins` bins.

    `weights` are the loads and cost flows of the histogram's classes. A bin has about `min_rows` or more.
    """
    counts = histogram.counts
    if counts.shape[1] < 2:
        return [np.empty(0)] * max_bins
    positions = _where_mix_changes(counts) if min_rows == 1 else _spaced_positions(counts, min_rows)
    loads, costs = weights @ (np.add.reduceat(counts, positions, axis=1) / _class_totals(counts))
    return [histogram.cuts_before(positions[split]) for split in best_splits(loads, costs, max_bins)]


def equal_workload_cuts(histogram: Histogram, weights: np.ndarray, max_bins: int) -> list[np.ndarray]:
    """Return the cuts for each of 1 to `max_bins` bins of equal load.

    They barely follow the labels, so they overfit less than optimal cuts.
    """
    load_below = weights[0] @ (histogram.cumulative / _class_totals(histogram.counts))  # row 0 is the loads
    cuts = []
    for bins in range(1, max_bins + 1):
        positions = np.unique(np.searchsorted(load_below, load_below[-1] * np.arange(1, bins) / bins))
        is_inside = (positions > 0) & (positions < len(histogram.scores))
        cuts.append(histogram.cuts_before(positions[is_inside]))
    return cuts


def _where_mix_changes(counts: np.ndarray) -> np.ndarray:
    """Return 0 and the positions at which the mix of classes changes.

    Efficiency is convex along a stretch of one mix, so an optimal cut never falls inside one.
    """
    sizes = counts.sum(axis=0)
    differs = (counts[:, 1:] * sizes[:-1] != counts[:, :-1] * sizes[1:]).any(axis=0)  # cross-multiplied
    return np.append(0, 1 + np.flatnonzero(differs))


def _spaced_positions(counts: np.ndarray, min_rows: int) -> np.ndarray:
    """Return positions from 0 that are about `min_rows` apart, thinned evenly to `_MAX_CUT_POSITIONS`."""
    sizes = counts.sum(axis=0)
    rows_below = sizes.cumsum() - sizes
    segments = max(round(sizes.sum()) // min_rows, 1)
    # Fitted counts are floats, so round off their error before truncating.
    segment_of_score = (rows_below * segments / sizes.sum()).round(9).astype(int)
    _, positions = np.unique(segment_of_score, return_index=True)
    return positions[:: math.ceil(len(positions) / _MAX_CUT_POSITIONS)]


def _class_totals(counts: np.ndarray) -> np.ndarray:
    totals = counts.sum(axis=1, keepdims=True)
    return np.where(totals > 0, totals, 1)
