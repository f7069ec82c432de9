"""The queues that a policy serves, made from a candidate's rows.

A *layout* is a `Candidate` that only simulations, replays and plans see. Every queue is first in, first out,
so a policy that needs more than the candidate's own queues gets more of them:

- an index policy, where jobs have weights, gets a copy of each queue for each weight band;
- a sort gets many narrow ranges of the score, or of score × weight.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from evaluate.candidates import (
    Candidate,
    assign_queues,
    band_size,
    bin_routes,
    classes_by_group,
    commonest_classes,
    contingency_table,
    normalise_counts,
    row_scores,
    urgencies,
)
from evaluate.score_table import Sample, ScoreTable, Splits
from evaluate.segmentation import best_splits
from queueing.scheduler.intake import Weighting
from queueing.simulator.jobs import Rows

# A group's most weight bands, and steps of a sort. docs/results.md compares both with exact orders.
_MAX_BANDS, _MAX_STEPS = 8, 128
# With many groups there are fewer, down to these, to keep time and memory in bounds.
_MIN_BANDS, _MIN_STEPS, _MAX_QUEUES = 2, 32, 2_048
_BINS_PER_GROUP = 8  # the default of select.max_bins
# Bands are made of cells, this many to a factor of ten. A weight of 0 counts as this share of the least.
_CELLS_PER_DECADE, _ZERO_WEIGHT = 20, 1e-3
# A band changes a queue's mix of classes as far as its rows outweigh a prior of this many. A convention.
_PRIOR_ROWS = 5.0
# A sort's steps are quantiles of at most this many rows, for speed.
_MAX_SORTED_ROWS = 100_000
# Reports call about this share of the jobs light.
_LIGHT_SHARE = 0.25


def layout(candidate: Candidate, queues: str) -> Candidate:
    """Return the queues that `ResolvedPolicy.queues` asks for. Without the rows for that, keep its own."""
    if not (rows := candidate.rows) or queues == "plain":
        return candidate
    has_scores = rows.table.val.has_scores(candidate.model) or rows.table.val.has_probabilities(
        candidate.model
    )
    if queues not in candidate.cache:
        if queues != "banded" and has_scores:
            candidate.cache[queues] = _sorted(candidate, rows, queues != "score" and candidate.has_weights)
        elif candidate.has_weights and queues != "score":
            candidate.cache[queues] = _banded(candidate, rows)
    return candidate.cache.get(queues, candidate)


def weight_bands(table: ScoreTable) -> Weighting:
    """Divide the validation weights into the bands of least variance in their logarithm (Fisher, 1958)."""
    weight = table.val.weight
    assert weight is not None
    floor = _ZERO_WEIGHT * weight[weight > 0].min(initial=weight.max() or 1)
    cell = np.floor(np.log10(np.maximum(weight, floor)) * _CELLS_PER_DECADE).astype(int)
    sizes = np.bincount(cell - cell.min())
    occupied = np.flatnonzero(sizes)
    most = np.clip(_MAX_QUEUES // 2 // _BINS_PER_GROUP // len(table.system.groups), _MIN_BANDS, _MAX_BANDS)
    # The sum of squares within bands is least where Σ total²/size is greatest.
    starts = best_splits(sizes[occupied] * (occupied + 1.0), sizes[occupied] * 1.0, int(most))[-1]
    middles = cell.min() + (occupied[starts - 1] + 1 + occupied[starts]) / 2
    cuts = np.unique([float(f"{10 ** (middle / _CELLS_PER_DECADE):.2g}") for middle in middles])
    band_sizes = np.bincount(np.searchsorted(cuts, weight, "right"), minlength=len(cuts) + 1)
    cuts = cuts[(band_sizes[1:] > 0) & (band_sizes.cumsum()[:-1] > 0)]  # rounding may have emptied a band
    band = np.searchsorted(cuts, weight, "right")
    means = np.maximum(np.bincount(band, weight) / np.bincount(band), floor)
    return Weighting(tuple(cuts.tolist()), tuple(means.tolist()), max(float(weight.mean()), floor))


def light_limit(table: ScoreTable) -> float:
    """Return the edge of a weight band below which jobs count as light, or 0 if all weigh alike."""
    cuts, weight = weight_bands(table).cuts, table.val.weight
    assert weight is not None
    return min(cuts, key=lambda cut: abs(np.mean(weight < cut) - _LIGHT_SHARE), default=0.0)


def _counted(candidate: Candidate, rows: Splits, queues: int) -> Candidate:
    """Return a layout with its rows counted by class and queue."""
    shape = len(rows.table.system), queues
    val, test = (
        contingency_table(
            shape, s.true_class, assign_queues(s, candidate.model, candidate.routes, candidate.weighting)
        )
        for s in rows.samples(candidate.model)
    )
    return replace(candidate, val_counts=val, test_counts=None if candidate.test_counts is None else test)


def _banded(candidate: Candidate, rows: Splits) -> Candidate:
    """Cross a candidate's queues with the weight bands, and let a job's band inform its class.

    Each queue starts from the candidate's own mix of classes in every band. That is corrected by the ratio of
    observed to expected rows, first by class and band and then by cell. The ratios are posterior means under
    a gamma prior (Clayton and Kaldor, 1987), so thin bands keep the candidate's mix.
    """
    weighting = weight_bands(rows.table)
    bands, (classes, size) = len(weighting.means), candidate.believed.shape
    banded = _counted(replace(candidate, weighting=weighting), rows, bands * size)
    observed = banded.val_counts.reshape(classes, bands, size)
    band_sizes = observed.sum(axis=(0, 2)) + 1
    cell_sizes = observed.sum(axis=0) + (band_sizes / band_sizes.sum())[:, None]  # so that none is empty

    def filling_cells(mix: np.ndarray) -> np.ndarray:
        return mix / mix.sum(axis=0).clip(1e-300) * cell_sizes

    expected = filling_cells((candidate.believed * observed.sum(axis=(1, 2)).clip(1)[:, None])[:, None])
    for axes in ((2,), ()):
        seen, foreseen = (
            counts.sum(axis=axes, keepdims=True) + _PRIOR_ROWS for counts in (observed, expected)
        )
        expected = filling_cells(expected * seen / foreseen)
    planned = normalise_counts(expected.reshape(classes, -1))
    return replace(banded, nominal=np.tile(candidate.nominal, bands), smoothed=planned)


def _sorted(candidate: Candidate, rows: Splits, by_weight: bool) -> Candidate:
    """Cut the score, or score × weight, into steps that all groups share. No label decides them."""
    table, model, system = rows.table, candidate.model, rows.table.system
    urgency_by_group, keys, weighting = urgencies(table, model), [], None
    for sample in filter(None, (table.val, table.test)):
        sample = sample.only(slice(None, None, len(sample) // _MAX_SORTED_ROWS + 1))
        scores = row_scores(sample, model, urgency_by_group)
        keys.append(scores * sample.weight if by_weight else scores)
        if by_weight and not weighting:
            typical = weight_bands(table).typical
            weighting = Weighting((), (typical,), typical, float(scores.mean()))
    steps = int(np.clip(_MAX_QUEUES // len(system.groups), _MIN_STEPS, _MAX_STEPS))
    routes = bin_routes([_step_cuts(np.concatenate(keys), steps)] * len(system.groups), urgency_by_group)
    steps_only = replace(candidate, kind="sort", routes=routes, weighting=weighting)
    counted = _counted(steps_only, rows, band_size(routes))
    planned = counted.val_counts.astype(float)
    for classes, route in zip(classes_by_group(system), routes, strict=True):
        planned[np.ix_(classes, route.queues)] += 1 / len(route.queues)  # one more row, so that none is empty
    planned = normalise_counts(planned)
    return replace(counted, nominal=commonest_classes(system, planned), smoothed=planned)


def _step_cuts(keys: np.ndarray, steps: int) -> np.ndarray:
    """Return cuts at quantiles that are closest at both ends, where a sort's waits are most extreme."""
    distinct, sizes = np.unique(keys, return_counts=True)
    positions = np.arange(1, len(distinct))
    if len(distinct) > steps:
        shares = np.sin(np.linspace(0, np.pi / 2, steps + 1)[1:-1]) ** 2
        holders, quantiles = np.unique(
            np.searchsorted(sizes.cumsum(), shares * len(keys)), return_counts=True
        )
        # A key that is tied across several quantiles is a step of its own.
        positions = np.intersect1d(positions, np.union1d(holders + 1, holders[quantiles > 1]))
    lower, upper = distinct[positions - 1], distinct[positions]
    return np.maximum((lower + upper) / 2, np.nextafter(lower, np.inf))


class WeightedCells(NamedTuple):
    """A layout's rows, pooled by class, weight band and queue in that order.

    A job's wait does not depend on its weight within a cell. So costing it at the cell's mean is unbiased,
    and spares the simulation most of a heavy tail's noise. The order gives a simulated job the same band
    under every layout.
    """

    true_class: np.ndarray
    queue: np.ndarray
    cell_of_row: np.ndarray
    row_weight: np.ndarray

    @classmethod
    def of(cls, layout: Candidate, sample: Sample) -> "WeightedCells":
        """Pool these rows, which have weights."""
        assert layout.rows and sample.weight is not None
        bands = weight_bands(layout.rows.table)
        queue = assign_queues(sample, layout.model, layout.routes, layout.weighting)
        shape = len(layout.believed), len(bands.means), len(layout.nominal)
        positions = np.ravel_multi_index((sample.true_class, bands.bands(sample.weight), queue), shape)
        cells, cell_of_row = np.unique(positions, return_inverse=True)
        true_class, _, cell_queue = np.unravel_index(cells, shape)
        return cls(true_class, cell_queue, cell_of_row, sample.weight)

    def rows(self, frequency: np.ndarray | None = None) -> Rows:
        """Return the cells as the simulator's rows. `frequency` counts each labelled row that many times."""
        sizes = np.bincount(self.cell_of_row, frequency)
        totals = np.bincount(self.cell_of_row, self.row_weight * (1 if frequency is None else frequency))
        return Rows(self.true_class, self.queue, totals / sizes.clip(1e-300), sizes)


def actual_jobs(layout: Candidate, on_val: bool = False) -> np.ndarray | Rows:
    """Return what a layout's simulated jobs follow: the test rows if there are any, unless `on_val`."""
    if not (layout.rows and layout.weighs_costs):
        return layout.val if on_val else layout.actual
    if (key := f"jobs, {on_val}") not in layout.cache:
        fitted, held_out = layout.rows.samples(layout.model)
        layout.cache[key] = WeightedCells.of(layout, fitted if on_val else held_out).rows()
    return layout.cache[key]
