"""Run a whole replay: fit a plan, compare the policies, and validate the replay against the log's record.

The replay stage calls `replay`. The *record* is what really happened. `_Validator` rates the replay's *trust*
by how well FCFS, or the nearest other policy, reproduces the record.
"""

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from evaluate.comparison.baselines import BASELINES, baseline_names, baselines
from evaluate.comparison.inference import divide_or_nan
from evaluate.comparison.strategy import Strategy
from evaluate.replay.drift import assess_deployed_plan, detect_drift, was_fitted_on_log
from evaluate.replay.evaluator import Deployment, Replayer, ReplayOptions, Summariser, Summary, Totals
from evaluate.replay.planning import (
    Candidates,
    Fit,
    compare_with_baselines,
    fit_on_earlier_days,
    with_combined_scores,
)
from evaluate.replay.results import Agreement, Replay, ReplayValidation, ServiceSummary
from evaluate.replay.routing import Routing, adopt_model_name
from evaluate.replay.workload import ReplayInputs, record_of_log
from evaluate.review_log.diagnostics import left_open
from evaluate.review_log.hours import HOUR
from evaluate.review_log.jobs import ABANDONED, NOBODY, Log
from evaluate.score_table import ScoreTable, borrow_weights
from queueing.policies import FCFS
from queueing.policies.registry import deployable_policies
from queueing.progress import progress
from queueing.scheduler.intake import ScoreForm
from queueing.scheduler.plan import Plan
from queueing.simulator import simulate
from queueing.simulator.outcomes import Record
from queueing.simulator.service import JOBS_PER_PATH
from queueing.system import System
from queueing.system.capacity import is_queue_stable, period, warm_up_time
from queueing.system.description import describe
from queueing.system.shifts import HOURS_A_WEEK


class _Tolerance(NamedTuple):
    mean_queue_time: float  # relative
    unserved_share: float  # absolute
    min_correlation: float  # of hourly mean queue times


# These limits are conventions that trade false confidence against needless warnings. docs/teams.md states
# the main ones, and docs/results.md has the errors of real and generated logs.
_TRUST_LEVELS = ("good", "rough", "poor")
_TOLERANCES = {"good": _Tolerance(0.12, 0.025, 0.9), "rough": _Tolerance(0.3, 0.05, 0.7)}
# With fewer reviews, trust is at most rough.
_MIN_REVIEWS = 200
_NEGLIGIBLE_GAP = 0.01  # mean queue times count as equal within this share of a mean review time
_TIE_SECONDS = 0.001  # one job's times count as equal within this
# A replay is exact if more than this share of its waits are the recorded ones.
_EXACT_SHARE = 0.99
# The correlation of hourly means needs this many hours. It prefers hours with this many served jobs.
_MIN_HOURS, _MIN_JOBS_PER_HOUR = 10, 5
# A team with a larger share of its reviews out of arrival order did not follow FCFS.
MAX_OUT_OF_ORDER = 0.1
# A team had separate queues if a larger share of its reviews were out of order and found their reviewer idle.
_MAX_KEPT_APART = 0.1
# A job found its reviewer idle if these bound its wait and the reviewer's idle time, in mean review times.
_PROMPT_START, _MIN_IDLE_TIME = 0.05, 0.1
# The jobs and replications of the FCFS simulation, and the most jobs that its warm-up may call for.
_MODEL_JOBS, _MODEL_RUNS, _MAX_MODEL_JOBS = 400_000, 4, 20_000_000
# The record's cost is reported only if at most this share of its jobs lack their times.
_MAX_UNTIMED_SHARE = 0.02
# Costs are said to rest on a few jobs if this many hold over this share of the weight.
_FEW_JOBS, _HEAVY_SHARE = 10, 0.1
# A mean weight is too noisy to test, so only a change by over this factor is noted. A convention.
_WEIGHT_FACTOR = 2
# A day counts as unlabelled if its share of labelled jobs is under this fraction of the best day's.
_MIN_LABELLED_FRACTION = 0.2


class ReplayOutput(NamedTuple):
    """A replay's result, and the objects from which the stage writes its other files."""

    replay: Replay
    system: System
    log: Log
    plan: Plan | None  # the one that was fitted
    waits: dict[str, Record]  # the log's own as "recorded", and with `keeps_waits` each policy's


def replay(inputs: ReplayInputs, table: ScoreTable | None, options: ReplayOptions) -> ReplayOutput:
    """Replay a log under each policy, fit a plan to it, and test any deployed plan for drift.

    If the log has no scores, they are drawn from `table`.
    """
    inputs = replace(inputs, log=with_combined_scores(inputs, table))
    borrowed_weights = _borrowed_weights(inputs, table, options.seed)
    if borrowed_weights is not None:
        inputs = replace(inputs, log=replace(inputs.log, weight=borrowed_weights))
    if inputs.plan:
        inputs = replace(inputs, plan=adopt_model_name(inputs.plan, inputs.log, table))
    replayer = Replayer.from_inputs(inputs, table, options.seed)
    log, routing, deployed_plan = replayer.log, replayer.routing, inputs.plan
    unfitted = Candidates.unfitted(routing, replayer.team, deployed_plan)
    fcfs_record = replayer.serve(Deployment(Strategy(unfitted.base, FCFS), replayer.system))
    log_record = record_of_log(log, replayer.unit)

    # Jobs from before a change point are out of date, so the new plan is not fitted on them.
    drift_tests, notes = detect_drift(inputs, replayer), list[str]()
    fit = fit_on_earlier_days(
        inputs, replayer, table, options, fcfs_record, drift_tests.change_point or 0, notes
    )

    # Cuts that were fitted to the training days' own scores would flatter every policy on those days.
    reports_held_out = fit is not None and deployed_plan is None and routing.source == "log"
    all_days = replayer.summariser(slice(None), fcfs_record)
    held_out = replayer.summariser(slice(fit.training_days.jobs.stop, None), fcfs_record) if fit else all_days
    reported = held_out if reports_held_out else all_days
    recorded = {days: days.summarise("recorded", None, log_record) for days in {all_days, held_out}}
    validator = _Validator(log, log_record, recorded[all_days].result.overall, fcfs_record, replayer.unit)

    deployed = Deployment.from_plan(deployed_plan) if deployed_plan else None
    candidates = fit.candidates if fit else unfitted
    deployments = _deployments_to_compare(replayer, candidates, fit, deployed, reports_held_out, options)
    compared = [deployment for _, deployment in deployments]
    row_factors = replayer.row_factors([*compared, fit.deployment] if fit else compared)

    results, held_out_baselines, records = [], {}, {"recorded": log_record}
    deployed_record = fcfs_record
    with progress("Replaying", len(deployments)) as report:
        for done, (name, deployment) in enumerate(deployments, 1):
            strategy = deployment.strategy
            record = fcfs_record if strategy.policy.is_arrival_order else replayer.serve(deployment)
            summary_over = cache(partial(_summarise, name, strategy, record, row_factors))
            results.append(summary_over(reported).result)
            if log.has_starts:
                validator.add(name, record, summary_over(all_days).result.overall)
            if name in baseline_names() and name not in held_out_baselines:
                held_out_baselines[name] = summary_over(held_out)
            if deployment is deployed:
                held_out_baselines["deployed"], deployed_record = summary_over(held_out), record
            if options.keeps_waits:
                records[name] = record
            report(done)
    has_recorded_cost = log.has_starts and np.isnan(log_record.in_service).mean() <= _MAX_UNTIMED_SHARE
    if has_recorded_cost:
        held_out_baselines["recorded"] = recorded[held_out]

    refitted = fitted_plan = drift = None
    if fit:
        strategy = fit.deployment.strategy
        refitted = _summarise(
            strategy.policy.name, strategy, replayer.serve(fit.deployment), row_factors, held_out
        )
        fitted_plan = compare_with_baselines(fit, held_out.days, refitted, held_out_baselines)
    if deployed_plan:
        deployed_summary = held_out_baselines["deployed"]
        drift = assess_deployed_plan(
            deployed_plan, drift_tests, replayer, held_out, deployed_record, deployed_summary, refitted
        )
        notes += _notes_on_planned_weights(deployed_plan, routing.weight)
    if was_fitted_on_log(inputs, replayer, fit):
        notes.append("The plan's rates are this very log's, so it is judged on days that it was fitted on.")

    team, is_dealt = replayer.team, replayer.team.sharing == "dealt"
    result = Replay(
        log=inputs.file.summary(log, replayer.system),
        queue=describe(team),
        classes=team.names,
        reviewers="log" if inputs.uses_log_reviewers else "queue_file",
        is_dealt=is_dealt,
        scores=routing.source,
        days=reported.days.period,
        recorded=recorded[reported].result.overall,
        record=recorded[reported].result if has_recorded_cost else None,
        results=results,
        check=validator.result(team if inputs.is_long_run_team else None, is_dealt)
        if log.has_starts
        else None,
        plan=fitted_plan,
        drift=drift,
        unlabelled_from=_unlabelled_from(log) if routing.source == "log" else None,
        notes=notes + _notes_on_assumptions(replayer, table) + (fitted_plan.warnings if fitted_plan else []),
        borrows_weights=borrowed_weights is not None and team.has_costs,
        plans_on_days=inputs.file.resamples_days(log, team),
    )
    return ReplayOutput(result, team, log, _export(fit, routing, deployed_plan) if fit else None, records)


def _borrowed_weights(inputs: ReplayInputs, table: ScoreTable | None, seed: int) -> np.ndarray | None:
    """Return weights like the table's for a log that has scores and no weights, unless a plan is checked."""
    log = inputs.log
    if not table or table.val.weight is None or not log.outputs or log.weight is not None or inputs.plan:
        return None
    rng = np.random.default_rng([seed, 3])
    return borrow_weights(log.true_class, table.val.true_class, table.val.weight, rng)


def _summarise(
    name: str, strategy: Strategy, record: Record, row_factors: dict[Strategy, Totals], days: Summariser
) -> Summary:
    return days.summarise(name, strategy.candidate.name, record, row_factors.get(strategy))


def _export(fit: Fit, routing: Routing, deployed_plan: Plan | None) -> Plan:
    strategy, system = fit.deployment
    default_form = deployed_plan.form if deployed_plan else ScoreForm()
    return strategy.plan(system, routing.forms.get(strategy.candidate.model, default_form))


def _deployments_to_compare(
    replayer: Replayer,
    candidates: Candidates,
    fit: Fit | None,
    deployed: Deployment | None,
    reports_held_out: bool,
    options: ReplayOptions,
) -> list[tuple[str, Deployment]]:
    """List by name the baselines, and then each other policy at its default settings.

    The deployed plan takes its policy's place, as does the fitted plan if only held-out days are reported.
    If the plan has a baseline's policy but other queues or settings, both are listed.
    """
    system, plan = replayer.system, deployed
    if fit and reports_held_out:
        system, plan = fit.system, fit.deployment
    strategies = baselines(system, candidates.base, candidates.base_bins, fit.tuned if fit else {})
    # All other policies need bins, a confusion matrix or tuning.
    if not (fit or deployed or replayer.routing.source == "known"):
        unfitted = [
            name
            for name, s in strategies.items()
            if BASELINES.get(name, "base") == "base" or (s.policy.is_sort and not s.settings)
        ]
        return [(name, Deployment(strategies[name], system)) for name in unfitted]

    candidate = deployed.strategy.candidate if deployed else candidates.short_list[0]
    for policy in deployable_policies(system, options.select.policies, candidates.base.has_weights):
        strategies.setdefault(policy.name, Strategy(candidate, policy, policy.default_settings(system)))
    deployments = {name: Deployment(strategy, system) for name, strategy in strategies.items()}
    if plan:
        policy = plan.strategy.policy
        baseline = strategies.get(policy.name)
        # A sort that was fitted here is the same on all of a model's candidates.
        if (
            baseline
            and policy.is_sort
            and not deployed
            and baseline.candidate.model == plan.strategy.candidate.model
        ):
            baseline = baseline._replace(candidate=plan.strategy.candidate)
        if policy.name in BASELINES and policy.uses_scores and plan.strategy != baseline:
            return [*deployments.items(), (policy.name, plan)]
        deployments[policy.name] = plan
    return list(deployments.items())


def _unlabelled_from(log: Log) -> str | None:
    """Return the date, if any, from which the share of labelled jobs stays far below the best day's."""
    if not log.is_labelled.any():
        return log.when(0, with_time=False)
    jobs = np.bincount(log.day)
    labelled_shares = np.bincount(log.day, log.is_labelled) / np.maximum(jobs, 1)
    is_full_day = jobs >= np.median(jobs[jobs > 0]) / 2  # a quiet or partial day's share is too noisy
    is_labelled_day = labelled_shares >= _MIN_LABELLED_FRACTION * labelled_shares[is_full_day].max()
    last_labelled_day = np.flatnonzero(is_full_day & is_labelled_day)[-1]
    if not is_full_day[last_labelled_day + 1 :].any():
        return None
    return log.when(int(np.searchsorted(log.day, last_labelled_day, "right")), with_time=False)


def _notes_on_assumptions(replayer: Replayer, table: ScoreTable | None) -> list[str]:
    log, source, notes = replayer.log, replayer.routing.source, []
    if table and source == "drawn":
        notes += table.notes
    elif table:
        notes.append("The log has its own scores, so the replay uses those and not the score table.")
    notes += _notes_on_weights(replayer)
    if not log.is_labelled.any() and source != "log":
        notes.append(
            "The log has no labels, so classes are shared out by their rates, whatever the handling time."
        )
    if np.isnan(log.handling).all():
        notes.append("The log has no handling times, so they are drawn from each class's service rate.")
    if untimed := np.count_nonzero((log.outcome == ABANDONED) & np.isnan(log.waited)):
        notes.append(
            f"{untimed:,} jobs were abandoned at an unknown time. Unless the queue file gives their "
            "patience, they leave at once under every policy."
        )
    if (log.outcome == ABANDONED).any() and not replayer.system.abandonment_costs.any():
        notes.append(
            "An abandoned job costs only its wait, which favours a policy that loses jobs. To price that, "
            "set abandonment_cost."
        )
    return notes


def _notes_on_weights(replayer: Replayer) -> list[str]:
    if (weights := replayer.cost_weights(replayer.routing)) is None:
        return []
    source = "the log's" if "weight" in replayer.log.columns else "drawn from the score table"
    note = f"Each job's cost is multiplied by its weight, which is {source}."
    if (heaviest_share := np.sort(weights)[-_FEW_JOBS:].sum() / weights.sum()) > _HEAVY_SHARE:
        note += (
            f" The {_FEW_JOBS} heaviest hold {heaviest_share:.0%} of all weight, so another month's costs "
            "may lie outside these intervals."
        )
    return [note]


def _notes_on_planned_weights(plan: Plan, weights: np.ndarray | None) -> list[str]:
    if not plan.weighting:
        return []
    if weights is None:
        return ["The plan goes by weights and the log has none, so all jobs count as equally heavy."]
    mean, planned = weights.mean(), plan.weighting.typical
    if planned / _WEIGHT_FACTOR <= mean <= planned * _WEIGHT_FACTOR:
        return []
    return [
        f"The mean weight is {mean:,.4g}, against {planned:,.4g} when the plan was made, so costs are not "
        "comparable with its own. The drift test sees only the share of jobs in each weight band."
    ]


class _Validator:
    """Compares each policy's replay with what the log recorded, and rates how far to trust the replay."""

    def __init__(
        self, log: Log, log_record: Record, recorded: ServiceSummary, fcfs_record: Record, unit: float
    ) -> None:
        self._log, self._log_record, self._recorded, self._fcfs_run = log, log_record, recorded, fcfs_record
        self._tie_tolerance = _TIE_SECONDS / unit
        self._hour = (log.clock // HOUR).astype(np.int64)
        self._recorded_hourly = _hourly_queue_times(self._hour, log_record)
        self._agreements: dict[str, Agreement] = {}
        self._mean_absolute_errors: dict[str, float] = {}

    def add(self, policy: str, record: Record, replayed: ServiceSummary) -> None:
        """Compare one policy's replay of the whole log with the log's record."""
        log_record, recorded = self._log_record, self._recorded
        gap = replayed.mean_queue_time - recorded.mean_queue_time
        mean_review = recorded.mean_time_to_decision - recorded.mean_queue_time
        is_negligible = abs(gap) <= _NEGLIGIBLE_GAP * mean_review
        if recorded.mean_queue_time:
            error = gap / recorded.mean_queue_time
        else:
            error = 0.0 if is_negligible else np.inf
        unserved_gap = abs(replayed.abandoned - recorded.abandoned) + abs(
            replayed.unfinished - recorded.unfinished
        )
        correlation = self._hourly_correlation(record)
        trust = _trust_level(0.0 if is_negligible else error, unserved_gap, correlation)

        job_errors = np.abs(record.queue_time - log_record.queue_time)
        has_same_outcome = np.isnan(record.start) == np.isnan(log_record.start)
        is_exact = (job_errors <= self._tie_tolerance) & has_same_outcome
        exact_share = float(is_exact[~np.isnan(job_errors)].mean())
        self._agreements[policy] = Agreement(policy, replayed, float(error), correlation, exact_share, trust)
        self._mean_absolute_errors[policy] = float(np.nanmean(job_errors))

    def result(self, model: System | None, is_dealt: bool) -> ReplayValidation:
        """Return the validation. `model`, the team in a typical week, is simulated if given."""
        log = self._log
        reviews = np.count_nonzero(~np.isnan(log.start))
        overtook = log.start < np.fmax.accumulate(log.start) - _TIE_SECONDS
        out_of_order = float(overtook.sum() / reviews)
        kept_apart = 0.0 if is_dealt else float((overtook & _met_idle_reviewer(log)).sum() / reviews)
        conditions = {
            "few_jobs": reviews < _MIN_REVIEWS,
            "kept_apart": kept_apart > _MAX_KEPT_APART,
            "left_open": left_open(log) is not None,
        }
        warnings = [name for name, holds in conditions.items() if holds]

        fcfs = self._agreements[FCFS.name]
        better = self._better_match_than(fcfs) if out_of_order > 0 else None
        trust = (better or fcfs).trust
        hour_of_week = self._hour % HOURS_A_WEEK
        recorded_means, served_jobs = _hourly_queue_times(hour_of_week, self._log_record, HOURS_A_WEEK)
        replayed_means, _ = _hourly_queue_times(hour_of_week, self._fcfs_run, HOURS_A_WEEK)
        return ReplayValidation(
            recorded=self._recorded,
            fcfs=fcfs,
            nearest=better,
            out_of_order=out_of_order,
            kept_apart=kept_apart,
            trust="rough" if warnings and trust == "good" else trust,
            doubts=warnings,
            modelled=_simulate_fcfs(model) if model else None,
            served_by_hour=served_jobs.astype(int).tolist(),
            recorded_by_hour=recorded_means.tolist(),
            replayed_by_hour=replayed_means.tolist(),
        )

    def _better_match_than(self, fcfs: Agreement) -> Agreement | None:
        """Return the policy nearest to the record, if it earns more trust or is exact where FCFS is not."""
        errors = self._mean_absolute_errors
        nearest = self._agreements[min(errors, key=lambda policy: errors[policy])]
        earns_more_trust = _TRUST_LEVELS.index(nearest.trust) < _TRUST_LEVELS.index(fcfs.trust)
        return nearest if earns_more_trust or nearest.same_wait > _EXACT_SHARE > fcfs.same_wait else None

    def _hourly_correlation(self, record: Record) -> float:
        """Return the correlation of replayed and recorded hourly mean waits, or NaN if it is undefined."""
        recorded, recorded_jobs = self._recorded_hourly
        replayed, replayed_jobs = _hourly_queue_times(self._hour, record)
        jobs = np.minimum(recorded_jobs, replayed_jobs)
        is_used = jobs >= _MIN_JOBS_PER_HOUR
        if is_used.sum() < _MIN_HOURS:
            is_used = jobs >= 1
        recorded, replayed = recorded[is_used], replayed[is_used]
        if len(recorded) < _MIN_HOURS or min(np.ptp(recorded), np.ptp(replayed)) < self._tie_tolerance:
            return np.nan
        return float(np.corrcoef(recorded, replayed)[0, 1])


def _trust_level(error: float, unserved_gap: float, correlation: float) -> str:
    for level, tolerance in _TOLERANCES.items():
        is_close = abs(error) <= tolerance.mean_queue_time and unserved_gap <= tolerance.unserved_share
        if is_close and (np.isnan(correlation) or correlation >= tolerance.min_correlation):
            return level
    return "poor"


def _met_idle_reviewer(log: Log) -> np.ndarray:
    """Return whether each job was taken at once, by a reviewer who had been idle for a while."""
    met_idle = np.zeros(len(log), bool)
    jobs = np.flatnonzero((log.reviewer != NOBODY) & ~np.isnan(log.start + log.handling))
    if len(jobs):
        mean_review = log.handling[jobs].mean()
        by_reviewer = jobs[np.lexsort((log.start[jobs], log.reviewer[jobs]))]
        previous, current = by_reviewer[:-1], by_reviewer[1:]
        was_idle = log.arrival[current] - (log.start + log.handling)[previous] > _MIN_IDLE_TIME * mean_review
        is_prompt = log.waited[current] <= _PROMPT_START * mean_review
        met_idle[current] = (log.reviewer[previous] == log.reviewer[current]) & was_idle & is_prompt
    return met_idle


def _hourly_queue_times(
    hour: np.ndarray, record: Record, min_hours: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean queue time and the number of served jobs, by hour of arrival."""
    is_served = record.is_served
    counts = np.bincount(hour, is_served, min_hours)
    total_times = np.bincount(hour, np.where(is_served, record.queue_time, 0), min_hours)
    return divide_or_nan(total_times, counts), counts


def _simulate_fcfs(system: System) -> ServiceSummary | None:
    """Return the long-run service under FCFS, or None if the system is unstable or too slow to warm up."""
    if not is_queue_stable(system):
        return None
    min_run_time = 3 * warm_up_time(system) + (period(system) or 0)  # about the shortest replication
    if min_run_time * system.arrival_rates.sum() * _MODEL_RUNS > _MAX_MODEL_JOBS:
        return None
    service = simulate(system, [FCFS], paths=_MODEL_JOBS // JOBS_PER_PATH, runs=_MODEL_RUNS)[0].overall
    assert service is not None
    return ServiceSummary(
        mean_queue_time=service.mean_queue_time,
        queue_time_p95=service.queue_time_p95,
        mean_time_to_decision=service.mean_time_to_decision,
        within_target=service.within_target,
        abandoned=service.abandoned,
        unfinished=0.0,
    )
