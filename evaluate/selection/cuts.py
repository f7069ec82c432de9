"""Counts of rows along one model's scores, and the places to cut them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evaluate.candidates import cross_count
from evaluate.selection.segmentation import best_splits
from queueing.system import System
from queueing.theory import quadratic_stand_in

# On a smooth curve the search can prune little and takes n² steps, while a cut's exact place hardly matters.
_MOST_RUNS = 512


@dataclass(frozen=True, eq=False)
class Histogram:
    """Distinct scores in rising order, with a row of counts for each class."""

    scores: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, scores: np.ndarray, true_class: np.ndarray, classes: int) -> "Histogram":
        distinct, position = np.unique(scores, return_inverse=True)
        return cls(distinct, cross_count((classes, len(distinct)), true_class, position))

    @cached_property
    def below(self) -> np.ndarray:
        return np.pad(self.counts.cumsum(axis=1), ((0, 0), (1, 0)))

    def only(self, classes: Sequence[int] | slice = slice(None)) -> "Histogram":
        """These classes, at the scores that they have."""
        counts = self.counts[classes]
        return Histogram(self.scores[used := counts.any(axis=0)], counts[:, used])

    def binned(self, cuts: np.ndarray) -> np.ndarray:
        edges = self.below[:, [0, *np.searchsorted(self.scores, cuts), len(self.scores)]]
        return edges[:, 1:] - edges[:, :-1]

    def cuts_before(self, positions: np.ndarray) -> np.ndarray:
        """Halfway to the score below, so that a cut does not sit on a seen score unless it must."""
        lower, upper = self.scores[positions - 1], self.scores[positions]
        return np.maximum((lower + upper) / 2, np.nextafter(lower, np.inf))


def class_weights(system: System) -> np.ndarray:
    """Each true class's load ρ_k and cost flow λ_k·c_k, in two rows."""
    return system.arrival_rates * np.array([1 / system.service_rates, quadratic_stand_in(system)])


def efficiency(loads: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Return 1/level, over the last axis."""
    return (loads**2 / np.where(costs > 0, costs, 1)).sum(axis=-1)


def efficiency_at(ages: np.ndarray, loads: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Return the same with the queues held at these ages."""
    return (loads @ ages) ** 2 / (costs @ ages**2)


def exact_cuts(histogram: Histogram, weights: np.ndarray, most: int, least_rows: int = 1) -> list[np.ndarray]:
    """The cuts of least regret for 1 to `most` bins. `weights` are the group's `class_weights`."""
    counts = histogram.counts
    if counts.shape[1] < 2:
        return [np.empty(0)] * most
    starts = _changes_of_mix(counts) if least_rows == 1 else _runs_of(counts, least_rows)
    loads, costs = weights @ (np.add.reduceat(counts, starts, axis=1) / class_totals(counts))
    return [histogram.cuts_before(starts[split]) for split in best_splits(loads, costs, most)]


def _changes_of_mix(counts: np.ndarray) -> np.ndarray:
    """The gain is convex along a stretch of one mix of labels, so a cut never falls inside one."""
    size = counts.sum(axis=0)
    differs = (counts[:, 1:] * size[:-1] != counts[:, :-1] * size[1:]).any(axis=0)
    return np.append(0, 1 + np.flatnonzero(differs))


def _runs_of(counts: np.ndarray, least_rows: int) -> np.ndarray:
    """The starts of runs of about `least_rows` or more, thinned evenly to `_MOST_RUNS`."""
    size = counts.sum(axis=0)
    below = size.cumsum() - size
    runs = max(round(size.sum()) // least_rows, 1)
    starts = np.unique((below * runs / size.sum()).round(9).astype(int), return_index=True)[1]
    return starts[:: math.ceil(len(starts) / _MOST_RUNS)]


def quantile_cuts(histogram: Histogram, weights: np.ndarray, most: int) -> list[np.ndarray]:
    """Bins of equal workload. They barely follow the labels, so they overfit less than exact cuts."""
    load = weights[0] @ (histogram.below / class_totals(histogram.counts))
    found = (np.unique(np.searchsorted(load, load[-1] * np.arange(1, n) / n)) for n in range(1, most + 1))
    return [histogram.cuts_before(at[(at > 0) & (at < len(histogram.scores))]) for at in found]


def class_totals(counts: np.ndarray) -> np.ndarray:
    """As a column to divide by."""
    totals = counts.sum(axis=1, keepdims=True)
    return np.where(totals > 0, totals, 1)
