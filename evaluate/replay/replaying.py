"""Replay a log: check the replay against the record, compare the orders, and judge a plan."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from evaluate.replay import drift, planning
from evaluate.replay.check import Checker
from evaluate.replay.days import days_of
from evaluate.replay.planning import Candidates
from evaluate.replay.results import Drift, FittedPlan, Replay, Rival
from evaluate.replay.setting import Setting
from evaluate.replay.sorting import Sorting, candidate_of, drawn_from, sort_jobs, with_classes_of_plan
from evaluate.replay.tally import Tallier, Tally
from evaluate.replay.workload import Outcomes, Workload, prepare, recorded_outcomes
from evaluate.review_log.jobs import GAVE_UP, Log
from evaluate.scores import ScoreTable
from evaluate.selection.derived_costs import derive_costs, with_costs
from evaluate.selection.options import SelectOptions
from evaluate.selection.ways import Way
from evaluate.staffing.results import StaffedPlan
from queueing.progress import progress
from queueing.scheduler.plan import Plan
from queueing.system import System
from queueing.system.description import describe
from queueing.system.times import UNITS

POLICIES = ("fcfs", "flagged_first", "score_first", "pcmu", "pcmu_age", "posterior", "lookahead")
# A record's cost is given if it lacks the times of at most this share of its jobs.
_MOST_UNTIMED = 0.02


@dataclass(frozen=True)
class ReplayOptions:
    thresholds: Collection[float] = (0.5,)
    select: SelectOptions = SelectOptions()  # noqa: RUF009  # it is frozen
    logits: bool = False
    keeps_waits: bool = False
    seed: int = 0


class Order(NamedTuple):
    """A way to serve, with the system that it believes in."""

    way: Way
    system: System


class Findings(NamedTuple):
    """`plan` is the one that was fitted. `waits` has the outcomes by policy, if they were asked for."""

    replay: Replay
    system: System
    log: Log
    plan: Plan | None
    waits: dict[str, Outcomes]


class _Fit(NamedTuple):
    jobs: slice
    candidates: Candidates
    system: System
    order: Order


@dataclass(frozen=True, eq=False)
class _Bench:
    """The jobs that every order gets. `system` is the `team`, with costs even if that has targets alone."""

    log: Log
    team: System
    system: System
    workload: Workload
    sorting: Sorting
    unit: float
    seed: int

    def serve(self, order: Order) -> Outcomes:
        return self.workload.serve(order.system, order.way, self.sorting.queues(order.way.candidate))

    def tallier(self, jobs: slice, fcfs: Outcomes) -> Tallier:
        days = days_of(self.log, jobs, fcfs.waited, self.seed)
        return Tallier(self.system, self.log.true_class, days, np.ptp(self.log.arrival[jobs]) / self.unit)


def replay(setting: Setting, table: ScoreTable | None, options: ReplayOptions) -> Findings:
    """`table` has scores to draw from, if the log has none."""
    bench, notes = _set_up(setting, table, options), list[str]()
    log, plan = bench.log, setting.plan
    fit = _fit(setting, bench, table, options, notes)
    # Cut points that were fitted to the earlier days' own scores would flatter every order on those days.
    is_split = fit is not None and plan is None and bench.sorting.source == "log"
    orders = _orders(bench, fit, plan, is_split)

    fcfs, record = bench.serve(orders["fcfs"]), recorded_outcomes(log, bench.unit)
    whole = bench.tallier(slice(None), fcfs)
    later = bench.tallier(slice(fit.jobs.stop, None), fcfs) if fit else whole
    shown = later if is_split else whole
    plain = shown.tally("fcfs", None, fcfs)
    recorded = shown.tally("recorded", None, record, plain).result
    checker = Checker(log, record, whole.tally("recorded", None, record).result.overall, bench.unit)

    results, waits = [], {"recorded": record}
    with progress("Replaying", len(orders)) as report:
        for done, (policy, order) in enumerate(orders.items(), 1):
            outcomes = fcfs if policy == "fcfs" else bench.serve(order)
            found = (
                plain if policy == "fcfs" else shown.tally(policy, order.way.candidate.name, outcomes, plain)
            )
            results.append(found.result)
            if log.has_starts:
                overall = (
                    whole.tally(policy, None, outcomes).result.overall if is_split else found.result.overall
                )
                checker.compare(policy, outcomes, overall)
            if options.keeps_waits:
                waits[policy] = outcomes
            report(done)

    has_record = log.has_starts and np.isnan(record.waited).mean() <= _MOST_UNTIMED
    rivals = {"fcfs": fcfs} | ({"recorded": record} if has_record else {})
    rivals |= {"deployed": bench.serve(_deployed(plan))} if plan else {}
    fitted, tallies = _judge(bench, fit, later, rivals) if fit else (None, {})
    system = bench.team
    found_replay = Replay(
        log=setting.file.summary(log, bench.system),
        queue=describe(system),
        classes=system.names,
        reviewers="log" if setting.uses_ids else "queue_file",
        is_dealt=bench.system.sharing == "dealt",
        scores=bench.sorting.source,
        days=shown.days.period,
        recorded=recorded.overall,
        record=recorded if has_record else None,
        results=results,
        check=checker.finish(system if setting.is_teams else None) if log.has_starts else None,
        plan=fitted,
        drift=_drift(setting, bench, whole, later, fitted, tallies, notes) if plan else None,
        notes=notes + _notes(setting, bench, table),
    )
    logits = options.logits or bool(plan and plan.logits)
    exported = fit.order.way.plan(fit.order.system, logits) if fit else None
    return Findings(found_replay, system, log, exported, waits)


def _set_up(setting: Setting, table: ScoreTable | None, options: ReplayOptions) -> _Bench:
    log, plan, file = setting.log, setting.plan, setting.file
    sorting = sort_jobs(log, file.outline, table, plan, options.logits, options.seed)
    if plan and sorting.source == "log" and not log.is_labelled.any():
        log = with_classes_of_plan(log, plan, sorting.queues(candidate_of(plan)))
    team = setting.system(log)
    system = team if team.has_costs else with_costs(team, derive_costs(team, ()))
    typed_patience = ["patience" in entry for entry in file.typed["classes"]]
    workload = prepare(log, system, typed_patience, setting.uses_ids, options.seed)
    return _Bench(log, team, system, workload, sorting, UNITS[file.log_options.time_unit], options.seed)


def _fit(
    setting: Setting, bench: _Bench, table: ScoreTable | None, options: ReplayOptions, notes: list[str]
) -> _Fit | None:
    sorting, jobs = bench.sorting, planning.earlier_jobs(bench.log)
    if jobs is None:
        notes.append("The log has too few jobs to fit a plan on one part and judge it on the rest.")
        return None
    early = bench.log.only(jobs)
    system = setting.system(early, otherwise=bench.system)
    if sorting.source == "log":
        table = planning.table_of_log(early, sorting, jobs, system)
    elif table and sorting.source == "drawn":
        names = dict(zip(table.val.values, sorting.rows.values, strict=True))  # a lone model has the plan's
        val = replace(table.val, values={names[model]: own for model, own in table.val.values.items()})
        table = replace(table, system=system, val=val, test=None)
        sorting = drawn_from(val, bench.log, np.random.default_rng([options.seed, 2]))  # never the test rows
    else:
        table = None
    if table:
        candidates = planning.candidates_from(table, options.thresholds, options.select, options.seed)
    elif setting.plan or sorting.source == "known":
        candidates = Candidates([candidate_of(setting.plan) if setting.plan else sorting.trusted(system)], {})
    else:
        notes.append("Some class has no label on the earlier days, so no plan could be fitted to the scores.")
        return None
    order = Order(*planning.fit_plan(system, candidates, bench.workload, sorting, early, jobs))
    return _Fit(jobs, candidates, system, order)


def _deployed(plan: Plan) -> Order:
    return Order(Way(candidate_of(plan), plan.policy, plan.parameters), plan.system)


def _orders(bench: _Bench, fit: _Fit | None, plan: Plan | None, is_split: bool) -> dict[str, Order]:
    """Each policy at its usual settings. A plan takes its own policy's place, unless it saw these days."""
    sorting, system = bench.sorting, fit.system if fit and is_split else bench.system
    if plan:
        candidates = Candidates([candidate_of(plan)], {})
    else:
        candidates = fit.candidates if fit else Candidates([sorting.trusted(system)], {})
    first = candidates.short_list[0]
    needs_fit = not (fit or plan or sorting.source == "known")
    ways = {policy: Way(first, policy) for policy in (POLICIES[:2] if needs_fit else POLICIES)}
    if sorting.rows.has_scores(first.model) and not needs_fit:
        ways["flagged_first"] = Way(sorting.trusted(system, first.model), "flagged_first")
        ways["score_first"] = Way(candidates.bins.get(first.model, first), "score_first")
    orders = {policy: Order(way, system) for policy, way in ways.items()}
    own = _deployed(plan) if plan else fit.order if fit and is_split else None
    return orders | ({own.way.policy: own} if own else {})


def _judge(
    bench: _Bench, fit: _Fit, later: Tallier, rivals: dict[str, Outcomes]
) -> tuple[FittedPlan, dict[str, Tally]]:
    way, plain = fit.order.way, later.tally("fcfs", None, rivals["fcfs"])
    tallies = {name: later.tally(name, None, outcomes, plain) for name, outcomes in rivals.items()}
    own = later.tally(way.policy, way.candidate.name, bench.serve(fit.order), plain)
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


def _drift(
    setting: Setting,
    bench: _Bench,
    whole: Tallier,
    later: Tallier,
    fitted: FittedPlan | None,
    tallies: dict[str, Tally],
    notes: list[str],
) -> Drift:
    plan, planned = setting.plan, setting.planned
    assert plan and planned
    queue = bench.sorting.queues(candidate_of(plan)) if bench.sorting.source in ("log", "queues") else None
    changes = drift.find_changes(bench.log, plan, planned, queue, whole.days, bench.unit)
    if np.allclose(planned.service_rates, bench.system.service_rates, 1e-9, 0) and bench.log.handling.any():
        notes.append("The plan's rates are this very log's, so it is judged on days that it was fitted on.")
    should_replan = (
        drift.is_worth_replanning(tallies["fresh"], tallies["deployed"], later.days, changes)
        if fitted
        else None
    )
    return drift.judge_drift(
        plan, changes, whole.days, fitted.rivals["deployed"] if fitted else None, should_replan
    )


def _notes(setting: Setting, bench: _Bench, table: ScoreTable | None) -> list[str]:
    log, system, notes = bench.log, bench.system, []
    if table and bench.sorting.source == "drawn":
        notes += table.notes
    elif table:
        notes.append("The log has its own scores, so the score table is not used.")
    if np.isnan(log.handling).all():
        notes.append("The log has no handling times, so they are drawn from each class's service rate.")
    if untimed := np.count_nonzero((log.fate == GAVE_UP) & np.isnan(log.waited)):
        notes.append(
            f"{untimed:,} jobs gave up at no known time. Unless their patience is typed in, they leave at "
            "once under every order."
        )
    if (log.fate == GAVE_UP).any() and not system.abandonment_costs.any():
        notes.append(
            "A job that gives up costs only its wait, which favours an order that loses jobs. To price "
            "that, set abandonment_cost."
        )
    return notes
