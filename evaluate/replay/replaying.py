"""Replay a log: check the replay against the record, compare the orders, and judge a plan."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from evaluate.replay.bench import Bench, Order, ReplayOptions, deployed, set_up
from evaluate.replay.check import Checker
from evaluate.replay.drift import find_changes, has_seen, judge_drift
from evaluate.replay.planning import Candidates, Fit, fit_on_earlier_days, judge
from evaluate.replay.results import Replay
from evaluate.replay.setting import Setting
from evaluate.replay.sorting import candidate_of, for_scored_model
from evaluate.replay.workload import Outcomes, recorded_outcomes
from evaluate.review_log.jobs import GAVE_UP, Log
from evaluate.scores import ScoreTable
from evaluate.selection.ways import Way
from queueing.progress import progress
from queueing.scheduler.intake import ScoreForm
from queueing.scheduler.plan import Plan
from queueing.system import System
from queueing.system.description import describe

POLICIES = ("fcfs", "flagged_first", "score_first", "pcmu", "pcmu_age", "posterior", "lookahead")
# A record's cost is given if it lacks the times of at most this share of its jobs.
_MOST_UNTIMED = 0.02
_FEW_LABELS = 0.2


class Findings(NamedTuple):
    """`plan` is the one that was fitted. `waits` has the outcomes by policy, if they were asked for."""

    replay: Replay
    system: System
    log: Log
    plan: Plan | None
    waits: dict[str, Outcomes]


def replay(setting: Setting, table: ScoreTable | None, options: ReplayOptions) -> Findings:
    """`table` has scores to draw from, if the log has none."""
    if setting.plan:
        setting = replace(setting, plan=for_scored_model(setting.plan, setting.log, table))
    bench, notes = set_up(setting, table, options), list[str]()
    log, plan = bench.log, setting.plan
    changes = find_changes(setting, bench)
    fit = fit_on_earlier_days(setting, bench, table, options, changes.recent, notes)
    # Cut points that were fitted to the earlier days' own scores would flatter every order on those days.
    is_split = fit is not None and plan is None and bench.sorting.source == "log"
    orders = _orders(bench, fit, plan, is_split)

    fcfs, record = bench.serve(orders["fcfs"]), recorded_outcomes(log, bench.unit)
    whole = bench.tallier(slice(None), fcfs)
    later = bench.tallier(slice(fit.jobs.stop, None), fcfs) if fit else whole
    shown = later if is_split else whole
    plain = shown.tally("fcfs", None, fcfs)
    recorded = shown.tally("recorded", None, record, plain).result
    whole_record = whole.tally("recorded", None, record).result if is_split else recorded
    checker = Checker(log, record, whole_record.overall, bench.unit)
    has_record = log.has_starts and np.isnan(record.waited).mean() <= _MOST_UNTIMED
    rivals = {"fcfs": fcfs} | ({"recorded": record} if has_record else {})

    results, waits = [], {"recorded": record}
    with progress("Replaying", len(orders)) as report:
        for done, (policy, order) in enumerate(orders.items(), 1):
            outcomes = fcfs if policy == "fcfs" else bench.serve(order)
            found = plain
            if policy != "fcfs":
                found = shown.tally(policy, order.way.candidate.name, outcomes, plain, bench.luck(order))
            results.append(found.result)
            if log.has_starts:
                overall = (
                    whole.tally(policy, None, outcomes).result.overall if is_split else found.result.overall
                )
                checker.compare(policy, outcomes, overall)
            if plan and policy == plan.policy:
                rivals["deployed"] = outcomes
            if options.keeps_waits:
                waits[policy] = outcomes
            report(done)

    fitted, tallies = judge(bench, fit, later, rivals, plan) if fit else (None, {})
    system, is_dealt = bench.team, bench.team.sharing == "dealt"
    if has_seen(setting, bench, fit):
        notes.append("The plan's rates are this very log's, so it is judged on days that it was fitted on.")
    found_replay = Replay(
        log=setting.file.summary(log, bench.system),
        queue=describe(system),
        classes=system.names,
        reviewers="log" if setting.uses_ids else "queue_file",
        is_dealt=is_dealt,
        scores=bench.sorting.source,
        days=shown.days.period,
        recorded=recorded.overall,
        record=recorded if has_record else None,
        results=results,
        check=checker.finish(system if setting.is_teams else None, is_dealt) if log.has_starts else None,
        plan=fitted,
        drift=judge_drift(plan, changes, bench, later, rivals, tallies) if plan else None,
        unlabelled_from=_unlabelled_from(log) if bench.sorting.source == "log" else None,
        notes=notes + _notes(setting, bench, table),
    )
    exported = None
    if fit:
        form = bench.sorting.forms.get(fit.order.way.candidate.model, plan.form if plan else ScoreForm())
        exported = fit.order.way.plan(fit.order.system, form)
    return Findings(found_replay, system, log, exported, waits)


def _orders(bench: Bench, fit: Fit | None, plan: Plan | None, is_split: bool) -> dict[str, Order]:
    """Each policy at its usual settings. A plan takes its own policy's place, unless it saw these days."""
    sorting, system = bench.sorting, fit.system if fit and is_split else bench.system
    if plan:
        candidates = Candidates([candidate_of(plan)], {})
    else:
        candidates = fit.candidates if fit else Candidates([sorting.trusted(system)], {})
    first = candidates.short_list[0]
    needs_fit = not (fit or plan or sorting.source == "known")
    ways = {policy: Way(first, policy) for policy in (POLICIES[:2] if needs_fit else POLICIES)}
    has_numbers = sorting.rows.has_scores(first.model) or sorting.rows.has_probabilities(first.model)
    if has_numbers and not needs_fit:
        ways["flagged_first"] = Way(sorting.trusted(system, first.model), "flagged_first")
        ways["score_first"] = Way(candidates.bins.get(first.model, first), "score_first")
    orders = {policy: Order(way, system) for policy, way in ways.items()}
    own = deployed(plan) if plan else fit.order if fit and is_split else None
    return orders | ({own.way.policy: own} if own else {})


def _unlabelled_from(log: Log) -> str | None:
    """The first day from which the share of jobs with labels stays far under the best day's."""
    jobs, labelled = np.bincount(log.day), np.bincount(log.day, log.is_labelled)
    is_full_day = jobs >= np.median(jobs[jobs > 0]) / 2
    shares = labelled / np.maximum(jobs, 1)
    last_labelled = np.flatnonzero(is_full_day & (shares >= _FEW_LABELS * shares[is_full_day].max()))[-1]
    first = int(np.searchsorted(log.day, last_labelled, "right"))
    if not log.is_labelled.any():
        first = 0
    elif not is_full_day[last_labelled + 1 :].any():
        return None
    return log.when(first, with_time=False)


def _notes(setting: Setting, bench: Bench, table: ScoreTable | None) -> list[str]:
    log, system, notes = bench.log, bench.system, []
    if table and bench.sorting.source == "drawn":
        notes += table.notes
    elif table:
        notes.append("The log has its own scores, so the replay uses those and not the score table.")
    if not log.is_labelled.any() and bench.sorting.source != "log":
        notes.append(
            "The log has no labels, so classes are shared out by their rates, whatever the handling time."
        )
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
