"""Fit a plan on a log's earlier days, by trying each order on their own jobs, and judge it on the rest."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from evaluate.replay.bench import Bench, Order, ReplayOptions, deployed
from evaluate.replay.days import FEWEST_BLOCKS, days_of, ratio
from evaluate.replay.results import FittedPlan, Rival
from evaluate.replay.setting import Setting
from evaluate.replay.sorting import Sorting, candidate_of, drawn_from
from evaluate.replay.tally import ByClass, Tallier, Tally
from evaluate.replay.workload import Outcomes, Workload
from evaluate.review_log.classes import UNLABELLED
from evaluate.review_log.hours import cycle_of
from evaluate.review_log.jobs import Log
from evaluate.review_log.unlabelled import bands_of, share_out
from evaluate.scores import Sample, ScoreTable
from evaluate.selection.candidates import Candidate, threshold_candidates
from evaluate.selection.decision import cross_validate
from evaluate.selection.derived_costs import with_costs
from evaluate.selection.options import SelectOptions
from evaluate.selection.search import make_short_list, search_among
from evaluate.selection.trials import Trial, Trials, target_misses
from evaluate.selection.ways import Way
from evaluate.staffing.results import StaffedPlan
from queueing.scheduler.plan import Plan
from queueing.system import System
from queueing.system.description import describe

_FEWEST_JOBS, _MOST_JOBS = 30, 300_000
# The earlier jobs are cut into this many stretches, whose spread tells a gain from noise.
_STRETCHES = 8


@dataclass(frozen=True, eq=False)
class Candidates:
    """`short_list` is in order of regret. `bins` has those that score_first goes by, for each model."""

    short_list: list[Candidate]
    bins: dict[str, Candidate]


class Fit(NamedTuple):
    jobs: slice
    candidates: Candidates
    system: System
    order: Order


def fit_on_earlier_days(
    setting: Setting,
    bench: Bench,
    table: ScoreTable | None,
    options: ReplayOptions,
    recent: slice | None,
    notes: list[str],
) -> Fit | None:
    """Of the `recent` jobs, if the others are out of date."""
    sorting, jobs = bench.sorting, _earlier_jobs(bench.log, recent.start if recent else 0)
    if jobs is None:
        notes.append("The log has too few jobs to fit a plan on one part and judge it on the rest.")
        return None
    early = bench.log.only(jobs)
    system = _system_of(early, setting, bench)
    if sorting.source == "log":
        table = _table_of_log(early, sorting, jobs, system)
    elif table and sorting.source == "drawn":
        names = dict(zip(table.val.values, sorting.rows.values, strict=True))  # a lone model has the plan's
        val = replace(table.val, values={names[model]: own for model, own in table.val.values.items()})
        table = replace(table, system=system, val=val, test=None)
        sorting = drawn_from(val, bench.log, np.random.default_rng([options.seed, 2]))  # never the test rows
    else:
        table = None
    if table:
        candidates = _candidates_from(table, options.thresholds, options.select, options.seed)
    elif setting.plan or sorting.source == "known":
        candidates = Candidates([candidate_of(setting.plan) if setting.plan else sorting.trusted(system)], {})
    else:
        lacking = system.names[
            np.bincount(early.true_class[early.is_labelled], minlength=len(system)).argmin()
        ]
        notes.append(
            f"No job of the earlier days is labelled {lacking}, so no plan could be fitted. Use a longer "
            "log, or pool that class with log.other_classes."
        )
        return None
    order = Order(*_fit_plan(system, candidates, bench.workload, sorting, early, jobs))
    return Fit(jobs, candidates, system, order)


def judge(
    bench: Bench, fit: Fit, later: Tallier, rivals: dict[str, Outcomes], plan: Plan | None
) -> tuple[FittedPlan, dict[str, Tally]]:
    way, plain = fit.order.way, later.tally("fcfs", None, rivals["fcfs"])
    luck = {"deployed": bench.luck(deployed(plan))} if plan else {}
    tallies = {
        name: plain if name == "fcfs" else later.tally(name, None, outcomes, plain, luck.get(name))
        for name, outcomes in rivals.items()
    }
    own = later.tally(way.policy, way.candidate.name, bench.serve(fit.order), plain, bench.luck(fit.order))
    cuts = way.candidate.cuts_by_group(fit.system)
    fitted = FittedPlan(
        plan=StaffedPlan(way.candidate.name, way.candidate.model, way.policy, cuts, way.settings),
        fitted_on=days_of(bench.log, fit.jobs, rivals["fcfs"].waited, bench.seed).period,
        judged_on=later.days.period,
        result=own.result,
        rivals={
            name: Rival(other.result, *later.days.saving(own.costs, other.costs))
            for name, other in tallies.items()
        },
    )
    return fitted, tallies | {"fresh": own}


def _system_of(early: Log, setting: Setting, bench: Bench) -> System:
    """Days that do not fill a week cannot show its shape, which then comes from the whole log."""
    file = setting.file
    if cycle_of(early) < cycle_of(bench.log):
        whole = describe(bench.team)
        week = {key: whole[key] for key in ("arrival_profile", "shifts") if key in whole}
        file = replace(file, typed=week | file.typed)
    return file.system(early, otherwise=bench.system)


def _earlier_jobs(log: Log, first: int) -> slice | None:
    """Up to the midnight nearest to half of the jobs from `first` on, or to half of them within one day.

    If it can, that leaves enough later days for an interval.
    """
    count, midnights = len(log) - first, first + np.flatnonzero(np.diff(log.day[first:])) + 1
    end = half = first + count // 2
    if len(midnights) > FEWEST_BLOCKS:
        midnights = midnights[: 1 - FEWEST_BLOCKS]
    if len(midnights):
        nearest = int(midnights[np.abs(midnights - half).argmin()])
        end = nearest if abs(nearest - half) <= 0.3 * count else half
    first = max(end - _MOST_JOBS, first)
    has_length = log.arrival[first] < log.arrival[max(end - 1, 0)] and log.arrival[end] < log.arrival[-1]
    return slice(first, end) if end - first >= _FEWEST_JOBS and has_length else None


def _table_of_log(early: Log, sorting: Sorting, jobs: slice, system: System) -> ScoreTable | None:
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


def _candidates_from(
    table: ScoreTable, thresholds: Collection[float], options: SelectOptions, seed: int
) -> Candidates:
    validated = cross_validate(threshold_candidates(table, thresholds), table, options, seed).values()
    bins = {found.candidate.model: found.candidate for found in validated if found.candidate.kind == "bins"}
    return Candidates([found.candidate for found in make_short_list(table.system, validated)], bins)


def _fit_plan(
    system: System, candidates: Candidates, workload: Workload, sorting: Sorting, early: Log, jobs: slice
) -> tuple[Way, System]:
    """The way to serve, and the system with the costs that it goes by. `early` has the `jobs`."""
    own_sorting = replace(sorting, row_of_job=sorting.row_of_job[jobs])
    trials = _ReplayTrials(system, workload.between(jobs.start, jobs.stop), own_sorting, early.true_class)
    way, derived_costs = search_among(trials, candidates.short_list).costed(system)
    return way, with_costs(system, derived_costs)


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
        return Trial(way, costs, target_misses(self.system, ratio(met, judged)), is_settled=True, alike=False)
