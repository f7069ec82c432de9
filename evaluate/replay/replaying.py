"""Replay a log: check the replay against the record, compare the orders, and judge a plan.

Set a replay beside what the log recorded.
"""

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from evaluate.comparison.baselines import BASELINES, baselines
from evaluate.comparison.inference import ratio
from evaluate.comparison.strategy import Strategy
from evaluate.replay.drift import find_changes, has_seen, judge_drift
from evaluate.replay.evaluator import Bench, Deployment, ReplayOptions, Tallier, Tally, set_up
from evaluate.replay.planning import Candidates, Fit, fit_on_earlier_days, judge
from evaluate.replay.results import Agreement, Check, Replay, Served
from evaluate.replay.sorting import for_scored_model
from evaluate.replay.workload import Setting, recorded
from evaluate.review_log.doubts import left_open
from evaluate.review_log.hours import HOUR
from evaluate.review_log.jobs import GAVE_UP, NOBODY, Log
from evaluate.scores import ScoreTable
from queueing.policies import FCFS
from queueing.policies.registry import deployable_policies
from queueing.progress import progress
from queueing.scheduler.intake import ScoreForm
from queueing.scheduler.plan import Plan
from queueing.simulator import simulate
from queueing.simulator.outcomes import Record
from queueing.simulator.service import JOBS_PER_PATH
from queueing.system import System
from queueing.system.capacity import keeps_up, period, settling_time
from queueing.system.description import describe
from queueing.system.shifts import HOURS_A_WEEK

TRUST = ("good", "rough", "poor")
# For good and for rough trust: the most error in the mean queue time, the most in the share that left, and
# the least correlation.
_LIMITS = ((0.12, 0.025, 0.9), (0.3, 0.05, 0.7))
# Queue times that differ by this share of a review are as good as equal.
_NEGLIGIBLE = 0.01
# An hour's mean is of at least so many jobs, if the log has enough such hours.
_JOBS_IN_HOUR, _FEWEST_HOURS = 5, 10
# With more reviews than this out of order, the team had another order than FCFS.
OTHER_ORDER = 0.1
# With more than this kept apart, reviewers had queues of their own. The other two are shares of a review.
_KEPT_APART, _PROMPT, _A_WHILE = 0.1, 0.05, 0.1
_FEWEST_JOBS = 200
_SAME_SECONDS = 0.001
_MODEL_JOBS, _MODEL_RUNS, _MOST_MODEL_JOBS = 400_000, 4, 20_000_000


class Checker:
    def __init__(self, log: Log, record: Record, recorded: Served, fcfs: Record, unit: float) -> None:
        self._log, self._record, self._recorded, self._unit = log, record, recorded, unit
        self._hour = (log.clock // HOUR).astype(np.int64)
        self._hourly = _means(self._hour, record)
        self._distances: dict[str, float] = {}
        self._agreements: dict[str, Agreement] = {}
        self._weekly = _means(self._hour % HOURS_A_WEEK, fcfs, HOURS_A_WEEK)[0]

    def compare(self, policy: str, outcomes: Record, replayed: Served) -> None:
        record, recorded = self._record, self._recorded
        gap = replayed.mean_queue_time - recorded.mean_queue_time
        is_negligible = abs(gap) <= _NEGLIGIBLE * (recorded.mean_time_to_decision - recorded.mean_queue_time)
        error = (
            gap / recorded.mean_queue_time if recorded.mean_queue_time else 0.0 if is_negligible else np.inf
        )
        correlation = self._correlation(outcomes)
        lost = abs(replayed.abandoned - recorded.abandoned) + abs(replayed.unfinished - recorded.unfinished)
        fits = [
            (abs(error) <= most_error or is_negligible) and lost <= most_lost and not correlation < least
            for most_error, most_lost, least in _LIMITS
        ]
        apart = np.abs(outcomes.queue_time - record.queue_time)
        is_same = (apart <= _SAME_SECONDS / self._unit) & (np.isnan(outcomes.start) == np.isnan(record.start))
        same_wait, trust = float(is_same[~np.isnan(apart)].mean()), TRUST[[*fits, True].index(True)]
        self._agreements[policy] = Agreement(policy, replayed, float(error), correlation, same_wait, trust)
        self._distances[policy] = float(np.nanmean(apart))

    def _correlation(self, outcomes: Record) -> float:
        (recorded, jobs), (replayed, others) = self._hourly, _means(self._hour, outcomes)
        jobs = np.minimum(jobs, others)
        hours = jobs >= (_JOBS_IN_HOUR if (jobs >= _JOBS_IN_HOUR).sum() >= _FEWEST_HOURS else 1)
        noise = _SAME_SECONDS / self._unit
        if hours.sum() < _FEWEST_HOURS or min(np.ptp(recorded[hours]), np.ptp(replayed[hours])) < noise:
            return np.nan
        return float(np.corrcoef(recorded[hours], replayed[hours])[0, 1])

    def finish(self, system: System | None, is_dealt: bool) -> Check:
        """`system` is the one that `select` would plan on, if it is a team's."""
        starts = self._log.start[~np.isnan(self._log.start)]
        is_ahead = self._log.start < np.fmax.accumulate(self._log.start) - _SAME_SECONDS
        out_of_order = float(is_ahead.sum() / len(starts))
        kept_apart = 0.0 if is_dealt else float((is_ahead & _found_idle(self._log)).sum() / len(starts))
        fcfs = self._agreements[FCFS.name]
        nearest = self._agreements[min(self._distances, key=self._distances.__getitem__)]
        is_better = (
            TRUST.index(nearest.trust) < TRUST.index(fcfs.trust) or nearest.same_wait > 0.99 > fcfs.same_wait
        )
        recorded, served = _means(self._hour % HOURS_A_WEEK, self._record, HOURS_A_WEEK)
        best = nearest if is_better and out_of_order > 0 else fcfs
        has_doubt = {
            "few_jobs": len(starts) < _FEWEST_JOBS,
            "kept_apart": kept_apart > _KEPT_APART,
            "left_open": left_open(self._log) is not None,
        }
        doubts = [name for name, is_so in has_doubt.items() if is_so]
        return Check(
            recorded=self._recorded,
            fcfs=fcfs,
            nearest=None if best is fcfs else best,
            out_of_order=out_of_order,
            kept_apart=kept_apart,
            trust="rough" if doubts and best.trust == "good" else best.trust,
            doubts=doubts,
            modelled=_modelled(system) if system else None,
            served_by_hour=served.astype(int).tolist(),
            recorded_by_hour=recorded.tolist(),
            replayed_by_hour=self._weekly.tolist(),
        )


def _found_idle(log: Log) -> np.ndarray:
    """The jobs that were taken at once, by a reviewer who had been free for a while."""
    jobs = np.flatnonzero((log.reviewer != NOBODY) & ~np.isnan(log.start + log.handling))
    found = np.zeros(len(log), bool)
    if len(jobs):
        jobs, usual = jobs[np.lexsort((log.start[jobs], log.reviewer[jobs]))], log.handling[jobs].mean()
        before, after = jobs[:-1], jobs[1:]
        idle = log.arrival[after] - (log.start + log.handling)[before]
        is_prompt = log.waited[after] <= _PROMPT * usual
        found[after] = (log.reviewer[before] == log.reviewer[after]) & (idle > _A_WHILE * usual) & is_prompt
    return found


def _means(hour: np.ndarray, outcomes: Record, hours: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The mean queue time and the number of served jobs, by the hour of their arrival."""
    served = outcomes.is_served
    counts = np.bincount(hour, served, hours)
    return ratio(np.bincount(hour, np.where(served, outcomes.queue_time, 0), hours), counts), counts


def _modelled(system: System) -> Served | None:
    """None if the long run is out of reach."""
    if not keeps_up(system):
        return None
    least_run = 3 * settling_time(system) + (period(system) or 0)
    if least_run * system.arrival_rates.sum() * _MODEL_RUNS > _MOST_MODEL_JOBS:
        return None
    service = simulate(system, [FCFS], paths=_MODEL_JOBS // JOBS_PER_PATH, runs=_MODEL_RUNS)[0].overall
    assert service is not None
    times = service.mean_queue_time, service.queue_time_p95, service.mean_time_to_decision
    return Served(*times, service.within_target, service.abandoned, 0.0)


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
