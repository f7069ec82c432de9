"""Fit a plan on a log's earlier days, by trying each order on their own jobs, and judge it on the rest."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from evaluate.candidates import Candidate, threshold_candidates
from evaluate.comparison.bootstrap import FEWEST_BLOCKS, DayBootstrap
from evaluate.comparison.diagnostics import excluded_baselines, uninformative_scores
from evaluate.comparison.evaluators import LogEvaluator
from evaluate.comparison.search import search
from evaluate.comparison.strategy import Strategy
from evaluate.comparison.targets import with_costs
from evaluate.replay.evaluator import Bench, Deployment, ReplayOptions, Tallier, Tally
from evaluate.replay.results import FittedPlan, Rival
from evaluate.replay.sorting import Sorting, candidate_of, drawn_from
from evaluate.replay.workload import Setting
from evaluate.review_log.classes import UNLABELLED
from evaluate.review_log.hours import cycle_of
from evaluate.review_log.jobs import Log
from evaluate.review_log.unlabelled import bands_of, share_out
from evaluate.scores import Sample, ScoreTable
from evaluate.selection.short_list import make_short_list
from evaluate.staffing import StaffedPlan
from queueing.policies.policy import Rule
from queueing.policies.registry import deployable_policies
from queueing.scheduler.plan import Plan
from queueing.simulator.outcomes import Record
from queueing.system import System
from queueing.system.description import describe

_FEWEST_JOBS, _MOST_JOBS = 30, 300_000
# With fewer blocks of days than this, the earlier jobs are cut into so many equal stretches instead.
_FEWEST_REPLICATIONS = 8


class Candidates(NamedTuple):
    """`short_list` is in order of regret. The baselines serve `base` and `base_bins`."""

    short_list: list[Candidate]
    base: Candidate
    base_bins: Candidate

    @classmethod
    def unfitted(cls, sorting: Sorting, system: System, plan: Plan | None) -> "Candidates":
        """Make do with a deployed plan's queues, and with the base model taken at its word."""
        trusted = sorting.trusted(system)
        first = candidate_of(plan) if plan else trusted
        return cls([first], trusted if sorting.source in ("log", "drawn") else first, first)


class Fit(NamedTuple):
    """`days` are the earlier ones, and `system` has their rates. The plan was chosen among `policies`."""

    days: DayBootstrap
    candidates: Candidates
    system: System
    deployment: Deployment
    policies: list[Rule]
    warnings: list[str]


def fit_on_earlier_days(
    setting: Setting,
    bench: Bench,
    table: ScoreTable | None,
    options: ReplayOptions,
    fcfs: Record,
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
        plain = threshold_candidates(table, options.thresholds)
        listed = make_short_list(system, plain, table, options.select, options.seed)
        candidates = Candidates(listed.candidates, listed.base, listed.base_bins.candidate)
    elif setting.plan or sorting.source == "known":
        candidates = Candidates.unfitted(sorting, system, setting.plan)
    else:
        lacking = system.names[
            np.bincount(early.true_class[early.is_labelled], minlength=len(system)).argmin()
        ]
        notes.append(
            f"No job of the earlier days is labelled {lacking}, so no plan could be fitted. Use a longer "
            "log, or pool that class with log.other_classes."
        )
        return None
    days = DayBootstrap.of(bench.log, jobs, fcfs.queue_time, bench.seed)
    workload = bench.workload.between(jobs.start, jobs.stop)
    queues = cache(replace(sorting, row_of_job=sorting.row_of_job[jobs]).queues)

    def serve(strategy: Strategy) -> Record:
        return workload.server(strategy, system)(queues(strategy.candidate))

    stretches = np.linspace(0, len(early), _FEWEST_REPLICATIONS + 1).astype(int)
    evaluator = LogEvaluator(system, serve, max(stretches, days.starts, key=len))
    policies = deployable_policies(system, options.select.policies)
    choice = search(evaluator, candidates.short_list, policies)
    strategy, derived_costs = choice.costed(system)
    deployment = Deployment(strategy, with_costs(system, derived_costs))
    return Fit(
        days, candidates, system, deployment, policies, uninformative_scores(table, strategy.candidate.model)
    )


def judge(fit: Fit, later: Tallier, fresh: Tally, tallies: dict[str, Tally]) -> FittedPlan:
    """Set the plan against its rivals, all on the later days."""
    rivals = {name: Rival(t.result, *later.days.saving(fresh.costs, t.costs)) for name, t in tallies.items()}
    savings = {name: (rival.result, rival.interval) for name, rival in rivals.items()}
    return FittedPlan(
        plan=StaffedPlan.of(fit.deployment.strategy, fit.system),
        fitted_on=fit.days.period,
        judged_on=later.days.period,
        result=fresh.result,
        rivals=rivals,
        warnings=[*excluded_baselines(fit.system, fresh.result, savings, fit.policies), *fit.warnings],
    )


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
    labels = np.where(early.is_labelled, early.true_class, UNLABELLED)
    band = bands_of(next(iter(values.values())), len(early))
    return ScoreTable(
        system, Sample(share_out(labels, early.group, band, system), early.group, values), None, []
    )
