"""Cut points on one model's scores, group by group, and the smoothed Q that they give."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evaluate.scores import Sample
from evaluate.selection.candidates import cross_count
from evaluate.selection.segmentation import best_splits
from queueing.system import System
from queueing.theory import quadratic_stand_in


@dataclass(frozen=True, eq=False)
class Histogram:
    """The distinct scores in rising order, with their toxic and non-toxic counts in two rows."""

    scores: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, scores: np.ndarray, toxic: np.ndarray) -> "Histogram":
        distinct, position = np.unique(scores, return_inverse=True)
        return cls(distinct, cross_count((2, len(distinct)), (~toxic).astype(int), position))

    @cached_property
    def below(self) -> np.ndarray:
        return np.pad(self.counts.cumsum(axis=1), ((0, 0), (1, 0)))

    def occupied(self) -> "Histogram":
        return Histogram(self.scores[used := self.counts.any(axis=0)], self.counts[:, used])

    def binned(self, cuts: np.ndarray) -> np.ndarray:
        edges = self.below[:, [0, *np.searchsorted(self.scores, cuts), len(self.scores)]]
        return edges[:, 1:] - edges[:, :-1]

    def cuts_before(self, positions: np.ndarray) -> np.ndarray:
        """Halfway to the score below, so that a cut does not sit on a seen score unless it must."""
        lower, upper = self.scores[positions - 1], self.scores[positions]
        return np.maximum((lower + upper) / 2, np.nextafter(lower, np.inf))


def group_histograms(sample: Sample, model: str, system: System) -> list[Histogram]:
    order = np.argsort(sample.group, kind="stable")
    members = np.split(order, np.bincount(sample.group).cumsum()[:-1])
    return [
        Histogram.of(sample.values[model][rows], sample.true_class[rows] == toxic)
        for rows, (toxic, _) in zip(members, system.binary_pairs(), strict=True)
    ]


def class_weights(system: System) -> np.ndarray:
    """Each true class's load ρ_k and cost flow λ_k·c_k, in two rows."""
    return system.arrival_rates * np.array([1 / system.service_rates, quadratic_stand_in(system)])


def exact_cuts(histogram: Histogram, weights: np.ndarray, most: int) -> list[np.ndarray]:
    """The cuts of least regret for 1 to `most` bins. `weights` are the group's `class_weights`."""
    counts = histogram.counts
    if counts.shape[1] < 2:
        return [np.empty(0)] * most
    # The gain is convex along a stretch of one mix of labels, so a cut never falls inside one.
    changes = 1 + np.flatnonzero(counts[0, 1:] * counts[1, :-1] != counts[1, 1:] * counts[0, :-1])
    starts = np.append(0, changes)
    loads, costs = weights @ (np.add.reduceat(counts, starts, axis=1) / _totals(counts))
    return [histogram.cuts_before(starts[split]) for split in best_splits(loads, costs, most)]


def quantile_cuts(histogram: Histogram, weights: np.ndarray, most: int) -> list[np.ndarray]:
    """Bins of equal workload. They barely follow the labels, so they overfit less than exact cuts."""
    load = weights[0] @ (histogram.below / _totals(histogram.counts))
    found = (np.unique(np.searchsorted(load, load[-1] * np.arange(1, n) / n)) for n in range(1, most + 1))
    return [histogram.cuts_before(at[(at > 0) & (at < len(histogram.scores))]) for at in found]


METHODS = {"quantile": quantile_cuts, "exact": exact_cuts}


def smooth(own: np.ndarray, pooled: np.ndarray, borrowed: float | np.ndarray) -> np.ndarray:
    """A group's shares by bin, with `borrowed` more rows spread as in all groups, and one by bin size."""
    size = own.sum(axis=0) + 1
    counts = own + borrowed * pooled / _totals(pooled) + size / size.sum()
    return counts / counts.sum(axis=-1, keepdims=True)


def by_class(system: System, blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Each group's toxic and non-toxic row, as one matrix of true class by queue."""
    matrix, start = np.zeros((len(system), sum(block.shape[1] for block in blocks))), 0
    for pair, block in zip(system.binary_pairs(), blocks, strict=True):
        matrix[pair, start : start + block.shape[1]] = block
        start += block.shape[1]
    return matrix


def _totals(counts: np.ndarray) -> np.ndarray:
    return np.maximum(counts.sum(axis=1, keepdims=True), 1)
