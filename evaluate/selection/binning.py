"""The ways to turn labelled rows into bins: where to cut each group, and the Q to plan with."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from evaluate.candidates import group_members, rows_by_label
from evaluate.selection.curve import fitted_counts
from evaluate.selection.cuts import Histogram, class_totals, efficiency, exact_cuts, quantile_cuts
from queueing.system import System

COUNTED = {"quantile": quantile_cuts, "exact": exact_cuts}
# A group's bins are counted only if its rarest class has this many rows for each, and enough for so many.
_ROWS_TO_COUNT, _LEAST_COUNTED_BINS = 20, 3
# On the curve a group gets a bin for every so many rows, and no bin has fewer than about the second figure.
_ROWS_A_BIN, _LEAST_ROWS = 10, 5
# More bins on the curve must lower the regret by this share, over the rows of the rarest label.
_LEAST_GAIN = 0.02


class Recipe(NamedTuple):
    """`curve` has the best cuts on the fitted curve, and `even` has bins of equal workload on it.

    `exact` and `quantile` cut likewise, but by the counts, in the groups whose rows support that.
    """

    method: str
    bins: int


class GroupBins(NamedTuple):
    """`planned` is the group's part of Q, by its classes and bins."""

    cuts: np.ndarray
    planned: np.ndarray


def countable_bins(system: System, class_sizes: np.ndarray) -> list[int]:
    """By group, the most bins that its rows can be counted into."""
    most = [int(class_sizes[classes].min()) // _ROWS_TO_COUNT for classes in group_members(system)]
    return [own if own >= _LEAST_COUNTED_BINS else 0 for own in most]


def counted_bins(rows: Histogram, cuts: np.ndarray) -> GroupBins:
    """Each class gets one more row, spread by the bins' sizes, so that no bin is believed to lack it."""
    own = rows.binned(cuts)
    size = own.sum(axis=0) + 1
    counts = own + size / size.sum()
    return GroupBins(cuts, counts / class_totals(counts))


class Binner:
    """Follows any recipe of up to `most` bins on one set of `rows`, whose counts are by the system's classes.

    `weights` are its `class_weights`, and `countable` its `countable_bins`.
    """

    def __init__(
        self, system: System, weights: np.ndarray, rows: Histogram, most: int, countable: list[int]
    ) -> None:
        self._system, self._weights, self._rows = system, weights, rows
        self._most, self._countable, self._members = most, countable, group_members(system)
        self._cuts: dict[tuple[str, int], list[np.ndarray]] = {}

    def bins(self, recipe: Recipe) -> list[GroupBins]:
        found = []
        for group, countable in enumerate(self._countable):
            if recipe.method not in COUNTED:
                found.append(self._on_curve(group, recipe))
            elif countable:
                cuts = self._cut(group, Recipe(recipe.method, min(recipe.bins, countable)))
                found.append(counted_bins(self._counted[group], cuts))
            else:
                found.append(self._on_curve(group, Recipe("curve", self._most)))
        return found

    def enough_bins(self) -> int:
        """The fewest bins on the curve that lose next to nothing against the most."""
        gains = [self._efficiency(self.bins(Recipe("curve", bins))) for bins in range(1, self._most + 1)]
        rarest = rows_by_label(self._system, self._rows.counts).min()
        enough = max(gains) * (1 - _LEAST_GAIN / rarest)
        return 1 + int(np.argmax(np.array(gains) >= enough))

    def _efficiency(self, groups: list[GroupBins]) -> float:
        total = 0.0
        for classes, own in zip(self._members, groups, strict=True):
            total += float(efficiency(*(self._weights[:, classes] @ own.planned)))
        return total

    @cached_property
    def _counted(self) -> list[Histogram]:
        return [self._rows.only(classes) for classes in self._members]

    @cached_property
    def _fitted(self) -> list[Histogram]:
        rows = self._rows.only()
        fitted = fitted_counts(self._system, rows) if len(rows.scores) else rows
        return [fitted.only(classes) for classes in self._members]

    def _on_curve(self, group: int, recipe: Recipe) -> GroupBins:
        cuts = self._cut(group, recipe)
        counts = self._fitted[group].binned(cuts) + np.finfo(float).eps
        return GroupBins(cuts, counts / class_totals(counts))

    def _cut(self, group: int, recipe: Recipe) -> np.ndarray:
        if (recipe.method, group) not in self._cuts:
            self._cuts[recipe.method, group] = self._cuts_for_each_count(group, recipe.method)
        options = self._cuts[recipe.method, group]
        return options[min(recipe.bins, len(options)) - 1]

    def _cuts_for_each_count(self, group: int, method: str) -> list[np.ndarray]:
        weights = self._weights[:, self._members[group]]
        if method in COUNTED:
            return COUNTED[method](self._counted[group], weights, self._most)
        fitted = self._fitted[group]
        rows = round(fitted.counts.sum())
        most = min(max(rows // _ROWS_A_BIN, 2), self._most)
        if method == "even":
            return quantile_cuts(fitted, weights, most)
        return exact_cuts(fitted, weights, most, min(max(rows // 4, 2), _LEAST_ROWS))


def by_class(system: System, blocks: list[np.ndarray]) -> np.ndarray:
    """Each group's block, by its classes and bins, as one matrix of true class by queue."""
    matrix, start = np.zeros((len(system), sum(block.shape[1] for block in blocks))), 0
    for classes, block in zip(group_members(system), blocks, strict=True):
        matrix[classes, start : start + block.shape[1]] = block
        start += block.shape[1]
    return matrix
