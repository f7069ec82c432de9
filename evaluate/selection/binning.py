"""Fit score bins to labelled rows: where to cut each group's scores, and the confusion matrix to plan with.

validation.py chooses among four methods, which differ in what the cuts aim for and what they are fitted to:

                        on the calibration curve    on the raw counts
    least regret        curve                       exact
    equal workload      even                        quantile

A thin bin may hold no costly job by chance, so raw counts are used only in groups with many rows.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from evaluate.candidates import classes_by_group, rows_by_label
from evaluate.selection.curve import fitted_counts
from evaluate.selection.cuts import Histogram, class_shares, efficiency, equal_workload_cuts, optimal_cuts
from queueing.system import System

COUNTED_METHODS = {"quantile": equal_workload_cuts, "exact": optimal_cuts}
# Conventions that trade resolution against overfitting. scripts/benchmarks/few_labels.py measures their loss.
# A bin on raw counts needs 20 rows of its group's rarest class. A group that supports under 3 uses the curve.
_ROWS_PER_COUNTED_BIN, _MIN_COUNTED_BINS = 20, 3
# On the curve, a group gets at most one bin per 10 rows, and each bin holds about 5 rows or more.
_ROWS_PER_CURVE_BIN, _MIN_ROWS_IN_BIN = 10, 5
# More bins on the curve must lower the regret by this share divided by the rows of the rarest label.
_MIN_GAIN = 0.02


class BinSpec(NamedTuple):
    """One of the four methods above, and the most bins that it may make in a group."""

    method: str
    bins: int


class GroupBins(NamedTuple):
    """One group's `cuts`, and its block of the `planned` confusion matrix, by class and bin."""

    cuts: np.ndarray
    planned: np.ndarray


class Binner:
    """Fits bins of any `BinSpec` to one set of rows, and caches the curve and the cuts between calls.

    `rows` covers every class. `weights` is from `loads_and_cost_flows`, and `max_counted` from
    `max_counted_bins`.
    """

    def __init__(
        self, system: System, weights: np.ndarray, rows: Histogram, max_bins: int, max_counted: list[int]
    ) -> None:
        self._system, self._weights, self._rows = system, weights, rows
        self._max_bins, self._max_counted = max_bins, max_counted
        self._groups = classes_by_group(system)
        self._cached_cuts: dict[tuple[str, int], list[np.ndarray]] = {}

    def fit(self, spec: BinSpec) -> list[GroupBins]:
        """Return each group's bins. A group with too few rows for raw counts falls back on the curve."""
        groups = []
        for group, max_counted in enumerate(self._max_counted):
            if spec.method not in COUNTED_METHODS:
                groups.append(self._fit_on_curve(group, spec))
            elif max_counted:
                cuts = self._cuts(group, BinSpec(spec.method, min(spec.bins, max_counted)))
                groups.append(counted_bins(self._raw_rows[group], cuts))
            else:
                groups.append(self._fit_on_curve(group, BinSpec("curve", self._max_bins)))
        return groups

    def sufficient_bins(self) -> int:
        """Return the fewest bins on the curve whose regret is nearly the least (see `_MIN_GAIN`)."""
        fits = [self.fit(BinSpec("curve", bins)) for bins in range(1, self._max_bins + 1)]
        efficiencies = np.array([self._efficiency(groups) for groups in fits])
        rarest_rows = rows_by_label(self._system, self._rows.counts).min()
        is_sufficient = efficiencies >= efficiencies.max() * (1 - _MIN_GAIN / rarest_rows)
        return 1 + int(np.argmax(is_sufficient))  # position 0 is the fit with one bin

    @cached_property
    def _raw_rows(self) -> list[Histogram]:
        return [self._rows.subset(classes) for classes in self._groups]

    @cached_property
    def _smoothed_rows(self) -> list[Histogram]:
        rows = self._rows.subset()  # drops the scores that have no rows
        smoothed = fitted_counts(self._system, rows) if len(rows.scores) else rows
        return [smoothed.subset(classes) for classes in self._groups]

    def _efficiency(self, groups: list[GroupBins]) -> float:
        total = 0.0
        for classes, bins in zip(self._groups, groups, strict=True):
            loads, costs = self._weights[:, classes] @ bins.planned
            total += float(efficiency(loads, costs))
        return total

    def _fit_on_curve(self, group: int, spec: BinSpec) -> GroupBins:
        cuts = self._cuts(group, spec)
        counts = self._smoothed_rows[group].binned(cuts) + np.finfo(float).eps  # so that no bin is empty
        return GroupBins(cuts, class_shares(counts))

    def _cuts(self, group: int, spec: BinSpec) -> np.ndarray:
        key = spec.method, group
        if key not in self._cached_cuts:
            self._cached_cuts[key] = self._cuts_by_size(group, spec.method)
        by_size = self._cached_cuts[key]
        return by_size[min(spec.bins, len(by_size)) - 1]

    def _cuts_by_size(self, group: int, method: str) -> list[np.ndarray]:
        """Return the cuts for 1 bin, for 2, and so on."""
        weights = self._weights[:, self._groups[group]]
        if method in COUNTED_METHODS:
            return COUNTED_METHODS[method](self._raw_rows[group], weights, self._max_bins)
        rows = self._smoothed_rows[group]
        size = round(rows.counts.sum())
        max_bins = min(max(size // _ROWS_PER_CURVE_BIN, 2), self._max_bins)
        if method == "even":
            return equal_workload_cuts(rows, weights, max_bins)
        min_rows = min(max(size // 4, 2), _MIN_ROWS_IN_BIN)  # fewer in a tiny group, so that it can be cut
        return optimal_cuts(rows, weights, max_bins, min_rows)


def max_counted_bins(system: System, class_sizes: np.ndarray) -> list[int]:
    """Return, by group, the most bins that its raw counts support, or 0 if that is too few to try."""
    limits = [
        int(class_sizes[classes].min()) // _ROWS_PER_COUNTED_BIN for classes in classes_by_group(system)
    ]
    return [limit if limit >= _MIN_COUNTED_BINS else 0 for limit in limits]


def counted_bins(rows: Histogram, cuts: np.ndarray) -> GroupBins:
    """Estimate a group's confusion matrix from its raw counts, with additive smoothing.

    Each class gets one more row, spread by the bins' sizes, so that no class has probability 0 in a bin.
    """
    counts = rows.binned(cuts)
    bin_sizes = counts.sum(axis=0) + 1
    return GroupBins(cuts, class_shares(counts + bin_sizes / bin_sizes.sum()))


def join_groups(system: System, blocks: list[np.ndarray]) -> np.ndarray:
    """Join the groups' blocks, each by class and bin, into one matrix of true class by queue."""
    matrix = np.zeros((len(system), sum(block.shape[1] for block in blocks)))
    start = 0
    for classes, block in zip(classes_by_group(system), blocks, strict=True):
        matrix[classes, start : start + block.shape[1]] = block
        start += block.shape[1]
    return matrix
