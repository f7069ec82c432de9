"""Replay a log: check the replay against the record, compare the orders, and judge a plan."""

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from evaluate.comparison.baselines import BASELINES, baselines
from evaluate.comparison.strategy import Strategy
from evaluate.replay.bench import Bench, Deployment, ReplayOptions, Tallier, Tally, set_up
from evaluate.replay.check import Checker
from evaluate.replay.drift import find_changes, has_seen, judge_drift
from evaluate.replay.planning import Candidates, Fit, fit_on_earlier_days, judge
from evaluate.replay.results import Replay
from evaluate.replay.setting import Setting
from evaluate.replay.sorting import for_scored_model
from evaluate.replay.workload import recorded
from evaluate.review_log.jobs import GAVE_UP, Log
from evaluate.scores import ScoreTable
from queueing.policies import FCFS
from queueing.policies.registry import deployable_policies
from queueing.progress import progress
from queueing.scheduler.intake import ScoreForm
from queueing.scheduler.plan import Plan
from queueing.simulator.outcomes import Record
from queueing.system import System
from queueing.system.description import describe

# A record's cost is given if it lacks the times of at most this share of its jobs.
_MOST_UNTIMED = 0.02
_FEW_LABELS = 0.2


class Findings(NamedTuple):
    """`plan` is the one that was fitted. `waits` has the records by policy, if they were asked for."""

    replay: Replay
    system: System
    log: Log
    plan: Plan | None
    waits: dict[str, Record]


def replay(setting: Setting, table: ScoreTable | None, options: ReplayOptions) -> Findings:
    """`table` has scores to draw from, if the log has none."""
    if setting.plan:
        setting = replace(setting, plan=for_scored_model(setting.plan, setting.log, table))
    bench, notes = set_up(setting, table, options), list[str]()
    log, plan = bench.log, setting.plan
    unfitted = Candidates.unfitted(bench.sorting, bench.system, plan)
    fcfs = bench.serve(Deployment(Strategy(unfitted.base, FCFS), bench.system))
    record = recorded(log, bench.unit)
    changes = find_changes(setting, bench)
    fit = fit_on_earlier_days(setting, bench, table, options, fcfs, changes.recent, notes)
    # Cut points that were fitted to the earlier days' own scores would flatter every order on those days.
    is_split = fit is not None and plan is None and bench.sorting.source == "log"
    deployed = Deployment.of(plan) if plan else None
    compared = _compared(bench, fit.candidates if fit else unfitted, fit, deployed, is_split, options)
    factors = bench.row_factors([*compared, *([fit.deployment] if fit else [])])

    def tally(tallier: Tallier, strategy: Strategy, served: Record) -> Tally:
        return tallier.tally(strategy.policy.name, strategy.candidate.name, served, factors.get(strategy))

    whole = bench.tallier(slice(None), fcfs)
    later = bench.tallier(slice(fit.days.jobs.stop, None), fcfs) if fit else whole
    shown = later if is_split else whole
    as_recorded = {tallier: tallier.tally("recorded", None, record) for tallier in {whole, later}}
    checker = Checker(log, record, as_recorded[whole].result.overall, fcfs, bench.unit)
    has_record = log.has_starts and np.isnan(record.in_service).mean() <= _MOST_UNTIMED

    results, rivals, waits, deployed_record = [], {}, {"recorded": record}, fcfs
    with progress("Replaying", len(compared)) as report:
        for done, deployment in enumerate(compared, 1):
            strategy, name = deployment.strategy, deployment.strategy.policy.name
            served = fcfs if strategy.policy.is_arrival_order else bench.serve(deployment)
            tally_on = cache(partial(tally, strategy=strategy, served=served))
            results.append(tally_on(shown).result)
            if log.has_starts:
                checker.compare(name, served, tally_on(whole).result.overall)
            if name in BASELINES and name not in rivals:
                rivals[name] = tally_on(later)
            if deployment is deployed:
                rivals["deployed"], deployed_record = tally_on(later), served
            if options.keeps_waits:
                waits[name] = served
            report(done)
    rivals |= {"recorded": as_recorded[later]} if has_record else {}

    fresh = tally(later, fit.deployment.strategy, bench.serve(fit.deployment)) if fit else None
    fitted = judge(fit, later, fresh, rivals) if fit and fresh else None
    drift = None
    if plan:
        drift = judge_drift(plan, changes, bench, later, deployed_record, fresh, rivals["deployed"])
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
        recorded=as_recorded[shown].result.overall,
        record=as_recorded[shown].result if has_record else None,
        results=results,
        check=checker.finish(system if setting.is_teams else None, is_dealt) if log.has_starts else None,
        plan=fitted,
        drift=drift,
        unlabelled_from=_unlabelled_from(log) if bench.sorting.source == "log" else None,
        notes=notes + _notes(setting, bench, table) + (fitted.warnings if fitted else []),
    )
    exported = None
    if fit:
        strategy, costed = fit.deployment
        form = bench.sorting.forms.get(strategy.candidate.model, plan.form if plan else ScoreForm())
        exported = strategy.plan(costed, form)
    return Findings(found_replay, system, log, exported, waits)


def _compared(
    bench: Bench,
    candidates: Candidates,
    fit: Fit | None,
    deployed: Deployment | None,
    is_split: bool,
    options: ReplayOptions,
) -> list[Deployment]:
    """List the baselines, and then each other policy at its usual settings.

    A plan takes the place of its policy, unless it saw these days, or that would hide a baseline.
    """
    system = fit.system if fit and is_split else bench.system
    strategies = baselines(candidates.base, candidates.base_bins)
    if not (fit or deployed or bench.sorting.source == "known"):  # the rest need bins or a Q
        return [Deployment(strategies[name], system) for name, role in BASELINES.items() if role == "base"]
    first = deployed.strategy.candidate if deployed else candidates.short_list[0]
    for policy in deployable_policies(system, options.select.policies):
        strategies.setdefault(policy.name, Strategy(first, policy, policy.usual_settings(system)))
    compared = {name: Deployment(strategy, system) for name, strategy in strategies.items()}
    if planned := deployed or (fit.deployment if fit and is_split else None):
        name = planned.strategy.policy.name
        is_scored_baseline = name in BASELINES and planned.strategy.policy.uses_scores
        if is_scored_baseline and planned.strategy != strategies[name]:
            return [*compared.values(), planned]
        compared[name] = planned
    return list(compared.values())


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
