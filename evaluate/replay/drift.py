"""Test whether a log has drifted from a deployed plan's assumptions, and whether to replace the plan.

Arrival rates, service rates, the mix of queues and the confusion matrix are each compared with the plan's.
A late change would pass for noise over the whole log, so several trailing windows are also tested against the
days before them. The window with the strongest evidence gives the change point. `replay` calls `detect_drift`
before it fits a new plan, and `assess_deployed_plan` afterwards.

Statistics are arrays "by resample": entry [0] is the observed value, and bootstrap resamples of days follow.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from evaluate.comparison.bootstrap import DayBootstrap
from evaluate.comparison.inference import critical_value, divide_or_nan
from evaluate.replay.evaluator import Replayer, Summariser, Summary
from evaluate.replay.planning import Fit
from evaluate.replay.results import Change, Drift
from evaluate.replay.routing import is_scored, plan_candidate
from evaluate.replay.workload import ReplayInputs
from evaluate.review_log.hours import HOUR, arrival_profile
from evaluate.review_log.jobs import Log
from queueing.scheduler.plan import Plan
from queueing.scheduler.ranges import score_ranges
from queueing.simulator.jobs import ArrivalProfile
from queueing.simulator.outcomes import Record
from queueing.system import System, class_name

# The usual minimum for a normal approximation to a count.
_MIN_JOBS = 10
# The others are conventions that trade missed drift against false alarms.
# The family-wise error rate, which the Bonferroni correction divides among all metrics and windows.
_FALSE_ALARM_RATE = 0.02
# Smaller changes are ignored even if they are significant: relative for a rate, and absolute for a share.
_MIN_RATE_CHANGE, _MIN_SHARE_CHANGE = 0.1, 0.02
# The lengths of the trailing windows: in days, and as shares of the log.
_WINDOW_DAYS, _WINDOW_SHARES = (2, 4, 7, 10, 14), (0.25, 0.5, 0.75)
# The labelled rows of each class that a plan is assumed to rest on, if it does not record them.
_DEFAULT_PLAN_ROWS = 200
# A sort's steps are tested in this many parts, as a plan has that many bins by default.
_SORT_PARTS = 8
# The saving that justifies a new plan, by whether the log has drifted. Any refit on more rows gains a little.
MIN_SAVING_TO_REPLAN = {True: 0.01, False: 0.05}


class DriftTests(NamedTuple):
    """The tests of a log against a deployed plan."""

    changes: list[Change]  # empty with no plan, or too few days
    change_point: int | None  # the first job of the window in which the drift began, if there is one


def detect_drift(inputs: ReplayInputs, replayer: Replayer) -> DriftTests:
    """Test the log against the deployed plan, over all its days and over each trailing window."""
    log, plan, planned_system, routing = replayer.log, inputs.plan, inputs.planned_system, replayer.routing
    if not plan or not planned_system:
        return DriftTests([], None)
    queue_of_job = routing.queues(plan_candidate(plan)) if routing.source in ("log", "queues") else None
    interarrival = _seasonally_adjusted_gaps(log, planned_system)
    monitor = _Monitor(log, plan, planned_system, queue_of_job, interarrival, replayer.unit)

    all_days = DayBootstrap.of(log, slice(None), None, replayer.seed)
    if not all_days.has_intervals:
        return DriftTests([], None)
    metrics = monitor.metrics(all_days)
    log_days = np.ptp(log.day) + 1
    window_lengths = sorted({*_WINDOW_DAYS, *(round(share * log_days) for share in _WINDOW_SHARES)})
    alpha = _FALSE_ALARM_RATE / len(metrics) / (1 + len(window_lengths))  # the whole log and each window
    changes = {key: _test_metric(metric, metric, alpha)[0] for key, metric in metrics.items()}

    best_evidence, change_point, window_changes = 0.0, None, {}
    for length in window_lengths:
        first_job = int(np.searchsorted(log.day, log.day[-1] - length, "right"))
        if first_job == 0:
            continue
        days_before = DayBootstrap.of(log, slice(0, first_job), None, replayer.seed)
        if not days_before.has_intervals:
            continue
        references = monitor.metrics(days_before)
        window = DayBootstrap.of(log, slice(first_job, None), None, replayer.seed)
        shifted, evidence = {}, 0.0
        for key, metric in monitor.metrics(window).items():
            if key in references and key in metrics:
                change, shift = _test_metric(metric, references[key], alpha)
                if change.has_drifted and shift > 1:  # it differs from both the plan and the earlier days
                    shifted[key] = change
                    evidence += shift**2
        if evidence > best_evidence:
            best_evidence, change_point, window_changes = evidence, first_job, shifted
    return DriftTests(list((changes | window_changes).values()), change_point)


def assess_deployed_plan(
    plan: Plan,
    tests: DriftTests,
    replayer: Replayer,
    held_out: Summariser,
    deployed_record: Record,
    deployed: Summary,
    refitted: Summary | None,
) -> Drift:
    """Report the drift, and whether to deploy the refitted plan. Summaries are of the held-out days."""
    has_drifted = any(change.has_drifted for change in tests.changes) if tests.changes else None
    saving = interval = should_replan = None
    if refitted:
        saving, interval = held_out.days.saving(refitted.costs, deployed.costs)
        if interval:
            saves_enough = interval[0] > MIN_SAVING_TO_REPLAN[bool(has_drifted)]  # even at the lower limit
            should_replan = _should_replan(refitted, deployed, held_out.days, saves_enough)
    recent = held_out
    if tests.change_point:
        recent = replayer.summariser(slice(tests.change_point, None), held_out.fcfs_record)
    recent_result = recent.summarise(plan.policy, plan_candidate(plan).name, deployed_record).result
    return Drift(
        policy=plan.policy,
        has_drifted=has_drifted,
        changes=tests.changes,
        saving=saving,
        interval=interval,
        should_replan=should_replan,
        recent=recent.days.period,
        lately=recent_result,
    )


def _should_replan(refitted: Summary, deployed: Summary, days: DayBootstrap, saves_enough: bool) -> bool:
    """Return whether the new plan saves enough without hurting a target, or repairs a missed target."""
    # A miss ratio is the share of jobs that were late over the share allowed, so 1 or less meets the target.
    new_misses, old_misses = refitted.class_misses.max(axis=1), deployed.class_misses.max(axis=1)
    slack_gain = days.measure(old_misses - new_misses)
    hurts_no_target = new_misses[0] <= 1 or slack_gain.value >= -slack_gain.half_width()
    repairs_target = old_misses[0] > 1 >= new_misses[0] and slack_gain.value > slack_gain.half_width()
    return bool((saves_enough and hurts_no_target) or repairs_target)


def was_fitted_on_log(inputs: ReplayInputs, replayer: Replayer, fit: Fit | None) -> bool:
    """Return whether the deployed plan has exactly the service rates of this log, or of its training days."""
    if not inputs.planned_system or not (replayer.log.is_labelled & (replayer.log.handling > 0)).any():
        return False
    planned_rates = inputs.planned_system.service_rates
    systems = [replayer.team, fit.system] if fit else [replayer.team]
    return any(np.allclose(planned_rates, system.service_rates, rtol=1e-9, atol=0) for system in systems)


class _Metric(NamedTuple):
    """A rate or a share that the plan assumes, and its value over some of the log's days."""

    kind: str  # as in `Change`
    name: str
    days: DayBootstrap
    planned: float
    observed: np.ndarray  # by resample, so observed[0] is the log's own value
    sample_size: float  # in jobs
    unit_variance: float  # the variance of an estimate from one job
    plan_variance: float | None = None  # the sampling variance of `planned`, if it is known


class _Pooling(NamedTuple):
    """A plan's queues in pools: each queue's `pool`, the pools' `names`, and Q by class and pool."""

    pool: np.ndarray
    names: list[str]
    confusion: np.ndarray

    @classmethod
    def of(cls, plan: Plan, pool: np.ndarray, names: list[str]) -> "_Pooling":
        return cls(pool, names, np.array([np.bincount(pool, row, len(names)) for row in plan.confusion]))


@dataclass(frozen=True, eq=False)
class _Monitor:
    """Computes the metrics that are tested for drift. `days.sums(x)[:, 0]` is the total of x by resample."""

    log: Log
    plan: Plan
    planned_system: System
    queue_of_job: np.ndarray | None  # None unless the log has the jobs' scores or queues
    interarrival: np.ndarray  # in seconds, seasonally adjusted
    unit: float  # the seconds in the system's time unit

    def metrics(self, days: DayBootstrap) -> dict[tuple[str, str], _Metric]:
        log = self.log.only(days.jobs)
        metrics = [*self._arrival_rates(log, days), *self._service_rates(log, days)]
        if self.queue_of_job is not None:
            queue, has_score = self.queue_of_job[days.jobs], is_scored(log, self.plan.model)
            unscored = divide_or_nan(days.sums(~has_score), days.sums(None))[:, 0]
            variance = _bernoulli_variance(unscored[0])
            metrics.append(_Metric("unscored", "all jobs", days, 0.0, unscored, len(log), variance, 0.0))
            by_score, *by_weight = self._poolings
            metrics += self._queue_mix(by_score, by_score.pool[queue], has_score, days)
            metrics += self._confusion(by_score, log, by_score.pool[queue], has_score, days)
            for pooling in by_weight if log.weight is not None else ():
                metrics += self._queue_mix(pooling, pooling.pool[queue], np.ones(len(log), bool), days)
        return {(metric.kind, metric.name): metric for metric in metrics if np.isfinite(metric.observed[0])}

    @cached_property
    def _poolings(self) -> list[_Pooling]:
        """The plan's queues pooled by score, and by any weight bands. Alone, many are too thin to test."""
        plan, names = self.plan, list[str]()
        band, queue = np.divmod(np.arange(len(plan.nominal)), plan.band_size)
        if plan.resolved_policy.is_sort and not plan.routes[0].predictions:
            pool = np.zeros(len(plan.nominal), int)
            for group, route in zip(plan.system.groups, plan.routes, strict=True):
                parts = np.array_split(route.queues, min(_SORT_PARTS, len(route.queues)))
                for place, steps in enumerate(parts, 1):
                    pool[steps] = len(names)
                    names.append(class_name(group, f"part {place} of the sort"))
            return [_Pooling.of(plan, pool, names)]
        plain = replace(plan_candidate(plan), nominal=plan.nominal[band == 0])
        poolings = [_Pooling.of(plan, queue, plain.queue_names(plan.system))]
        bands = list(dict.fromkeys(span.weights_in_words for span in score_ranges(plan)))
        return [*poolings, _Pooling.of(plan, band, bands)] if plan.band_count > 1 else poolings

    @property
    def _plan_rows(self) -> np.ndarray:  # by class: the labelled rows behind the plan's confusion matrix
        return np.array(self.plan.rows or [_DEFAULT_PLAN_ROWS] * len(self.planned_system))

    def _arrival_rates(self, log: Log, days: DayBootstrap) -> Iterator[_Metric]:
        system = self.planned_system
        duration = days.sums(self.interarrival[days.jobs])[:, 0] / self.unit
        class_counts = days.sums(None, log.true_class, len(system))
        streams = [("all jobs", float(system.arrival_rates.sum()), class_counts.sum(axis=1))]
        if self.log.is_labelled.any() and len(system) > 1:
            streams += zip(system.names, system.arrival_rates.tolist(), class_counts.T, strict=True)
        for name, rate, counts in streams:
            # For Poisson arrivals, a rate from n expected jobs has the variance rate² / n.
            observed = divide_or_nan(counts, duration)
            yield _Metric("arrival_rate", name, days, rate, observed, rate * duration[0], rate**2)

    def _service_rates(self, log: Log, days: DayBootstrap) -> Iterator[_Metric]:
        system = self.planned_system
        if self.log.is_labelled.any():
            members = [log.is_labelled & (log.true_class == k) for k in range(len(system))]
            streams = list(zip(system.names, system.service_rates.tolist(), members, strict=True))
        else:
            mean_rate = float(system.arrival_rates.sum()) / system.work_rate
            streams = [("all jobs", mean_rate, np.ones(len(log), bool))]
        for name, rate, in_stream in streams:
            is_timed = in_stream & (log.handling > 0)
            handling = log.handling[is_timed]
            if len(handling) >= _MIN_JOBS:
                work = days.sums(np.where(is_timed, log.handling, 0))[:, 0] / self.unit
                observed = divide_or_nan(days.sums(is_timed)[:, 0], work)
                variance = rate**2 * (handling.std() / handling.mean()) ** 2  # by the delta method
                yield _Metric("service_rate", name, days, rate, observed, len(handling), variance)

    def _queue_mix(
        self, pooling: _Pooling, queue: np.ndarray, has_score: np.ndarray, days: DayBootstrap
    ) -> Iterator[_Metric]:
        system, confusion = self.plan.system, pooling.confusion
        class_mix = system.arrival_rates / system.arrival_rates.sum()
        counts = days.sums(has_score, queue, confusion.shape[1])
        observed = divide_or_nan(counts, counts.sum(axis=1, keepdims=True))
        plan_variances = (class_mix**2 / self._plan_rows) @ (confusion * (1 - confusion))
        for q, name in enumerate(pooling.names):
            planned = float(class_mix @ confusion[:, q])
            variance = _bernoulli_variance(planned, observed[0, q])
            yield _Metric(
                "mix", name, days, planned, observed[:, q], has_score.sum(), variance, plan_variances[q]
            )

    def _confusion(
        self, pooling: _Pooling, log: Log, queue: np.ndarray, has_score: np.ndarray, days: DayBootstrap
    ) -> Iterator[_Metric]:
        """Estimate the confusion matrix by inverse probability weighting, as some queues get more labels."""
        confusion, queue_names = pooling.confusion, pooling.names
        scored_jobs = days.sums(has_score, queue, len(queue_names))
        labelled_jobs = days.sums(has_score & log.is_labelled, queue, len(queue_names))
        weights = np.nan_to_num(divide_or_nan(scored_jobs, labelled_jobs))
        is_never_labelled = (scored_jobs[0] >= _MIN_JOBS) & (labelled_jobs[0] == 0)
        for k, true_class in enumerate(self.plan.system.names):
            in_class = has_score & log.is_labelled & (log.true_class == k)
            if in_class.sum() < _MIN_JOBS or confusion[k, is_never_labelled].any():
                continue
            weighted_jobs = days.sums(in_class, queue, len(queue_names)) * weights
            observed = divide_or_nan(weighted_jobs, weighted_jobs.sum(axis=1, keepdims=True))
            # Kish's effective sample size.
            sample_size = weighted_jobs[0].sum() ** 2 / (weighted_jobs[0] @ weights[0])
            for q in np.flatnonzero(confusion[k] + observed[0]):
                name, planned = f"{true_class} in {queue_names[q]}", float(confusion[k, q])
                variance = _bernoulli_variance(planned, observed[0, q])
                plan_variance = variance / self._plan_rows[k]
                yield _Metric(
                    "confusion", name, days, planned, observed[:, q], sample_size, variance, plan_variance
                )


def _bernoulli_variance(*shares: float) -> float:
    """Return the largest of the shares' variances, which is the conservative one."""
    return max(share * (1 - share) for share in shares)


def _seasonally_adjusted_gaps(log: Log, planned_system: System) -> np.ndarray:
    """Return the seconds between arrivals with the weekly profile removed, so a part-week is not drift."""
    profile = max(arrival_profile(log) or [1.0], list(planned_system.arrival_profile), key=len)
    adjusted = ArrivalProfile(profile, HOUR).steady_time(np.maximum.accumulate(log.clock))
    return np.diff(adjusted, prepend=adjusted[0])


def _test_metric(metric: _Metric, reference: _Metric, alpha: float) -> tuple[Change, float]:
    """Test a metric against the plan, at the level `alpha`, with the day-to-day variation of `reference`.

    `reference` is the same metric on the days before a window, or is `metric` itself for the whole log.
    Also return the shift from the reference's value, scaled so that a shift over 1 is significant.
    """
    is_rate, observed = metric.kind.endswith("rate"), float(metric.observed[0])
    z, t = critical_value(np.inf, alpha), critical_value(reference.days.period.blocks - 1, alpha)
    ref_stderr = reference.days.measure(reference.observed).stderr
    # Each half-width is the bootstrap's, but never less than independent jobs would give.
    ref_half_width = max(t * ref_stderr, z * np.sqrt(reference.unit_variance / reference.sample_size))
    half_width = max(
        ref_half_width * np.sqrt(reference.sample_size / metric.sample_size),
        z * np.sqrt(metric.unit_variance / metric.sample_size),
    )
    # A planned rate is assumed to be as uncertain as one estimated from this log.
    plan_half_width = z * (ref_stderr if metric.plan_variance is None else np.sqrt(metric.plan_variance))
    min_change = _MIN_RATE_CHANGE * metric.planned if is_rate else _MIN_SHARE_CHANGE

    has_drifted = abs(observed - metric.planned) > max(np.hypot(half_width, plan_half_width), min_change)
    shift = abs(observed - reference.observed[0]) / max(np.hypot(half_width, ref_half_width), min_change)
    interval = metric.days.interval(metric.observed, upper=np.inf if is_rate else 1)
    since = None if metric is reference else metric.days.period.first
    change = Change(metric.kind, metric.name, metric.planned, observed, interval, bool(has_drifted), since)
    return change, float(shift)
