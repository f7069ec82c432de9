"""Fit a plan on a log's earlier days, as `select` would, but trying each order on those days' own jobs."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from evaluate.replay.days import ratio
from evaluate.replay.sorting import Sorting
from evaluate.replay.tally import ByClass
from evaluate.replay.workload import Workload
from evaluate.review_log.classes import UNLABELLED, bands_of, share_out
from evaluate.review_log.jobs import Log
from evaluate.scores import Sample, ScoreTable
from evaluate.selection.candidates import Candidate, threshold_candidates
from evaluate.selection.decision import cross_validate
from evaluate.selection.derived_costs import derive_costs, with_costs
from evaluate.selection.options import SelectOptions
from evaluate.selection.search import make_short_list, search_among
from evaluate.selection.trials import Trial, Trials
from evaluate.selection.ways import Way
from queueing.system import System

_FEWEST_JOBS, _MOST_JOBS = 30, 300_000
# The earlier jobs are cut into this many stretches, whose spread tells a gain from noise.
_STRETCHES = 8


@dataclass(frozen=True, eq=False)
class Candidates:
    """`short_list` is in order of regret. `bins` has those that score_first goes by, for each model."""

    short_list: list[Candidate]
    bins: dict[str, Candidate]


def earlier_jobs(log: Log) -> slice | None:
    """Up to the midnight nearest to half of the jobs, or to half of them in a log of one day."""
    midnights, half = np.flatnonzero(np.diff(log.day)) + 1, len(log) // 2
    end = int(midnights[np.abs(midnights - half).argmin()]) if len(midnights) else half
    end = end if len(log) / 5 <= end <= 4 * len(log) / 5 else half
    first = max(end - _MOST_JOBS, 0)
    has_length = log.arrival[first] < log.arrival[max(end - 1, 0)] and log.arrival[end] < log.arrival[-1]
    return slice(first, end) if end >= _FEWEST_JOBS and has_length else None


def table_of_log(early: Log, sorting: Sorting, jobs: slice, system: System) -> ScoreTable | None:
    """The earlier jobs as rows to choose on. None unless each class has labels among them."""
    if np.bincount(early.true_class[early.is_labelled], minlength=len(system)).min() == 0:
        return None
    values = {model: own[jobs] for model, own in sorting.rows.values.items()}
    # The classes that unlabelled jobs were given came from the later days' labels too.
    labels, band = (
        np.where(early.is_labelled, early.true_class, UNLABELLED),
        bands_of(next(iter(values.values())), len(early)),
    )
    return ScoreTable(
        system, Sample(share_out(labels, early.group, band, system), early.group, values), None, []
    )


def candidates_from(
    table: ScoreTable, thresholds: Collection[float], options: SelectOptions, seed: int
) -> Candidates:
    validated = cross_validate(threshold_candidates(table, thresholds), table, options, seed).values()
    bins = {found.candidate.model: found.candidate for found in validated if found.candidate.kind == "bins"}
    return Candidates([found.candidate for found in make_short_list(table.system, validated)], bins)


def fit_plan(
    system: System, candidates: Candidates, workload: Workload, sorting: Sorting, early: Log, jobs: slice
) -> tuple[Way, System]:
    """The way to serve, and the system with the costs that it goes by. `early` has the `jobs`."""
    own_sorting = replace(sorting, row_of_job=sorting.row_of_job[jobs])
    trials = _ReplayTrials(system, workload.between(jobs.start, jobs.stop), own_sorting, early.true_class)
    choice = search_among(trials, candidates.short_list)
    if system.has_costs:
        return choice.way, system
    way = choice.way._replace(settings=choice.way.settings[:1])  # the factors go into the costs
    return way, with_costs(system, derive_costs(system, choice.cost_factors))


class _ReplayTrials(Trials):
    def __init__(self, system: System, workload: Workload, sorting: Sorting, true_class: np.ndarray) -> None:
        super().__init__(system, system.has_costs)
        self._workload, self._sorting, self._classes = workload, sorting, ByClass(system, true_class)
        self._stretch = np.arange(len(true_class)) * _STRETCHES // len(true_class)
        self._queues: dict[Candidate, np.ndarray] = {}

    def try_out(self, ways: list[Way]) -> list[Trial]:
        return [self._replay(way) for way in ways]

    def _replay(self, way: Way) -> Trial:
        if way.candidate not in self._queues:
            self._queues[way.candidate] = self._sorting.queues(way.candidate)
        outcomes = self._workload.serve(self.system, way, self._queues[way.candidate])
        classes, count = self._classes, len(self.system)
        cell = self._stretch * count + classes.true_class
        met, judged = (
            np.bincount(cell, own, _STRETCHES * count).reshape(-1, count) for own in classes.on_time(outcomes)
        )
        costs = np.bincount(self._stretch, classes.costs(outcomes))
        return Trial(way, costs, classes.misses(ratio(met, judged)), is_settled=True, alike=False)
