"""Whether a log still looks as a deployed plan expects."""

from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from evaluate.replay.days import Days, ratio
from evaluate.replay.results import Change, Drift, Rival
from evaluate.replay.sorting import candidate_of
from evaluate.replay.tally import Tally
from evaluate.review_log.hours import HOUR, arrival_profile
from evaluate.review_log.jobs import Log
from queueing.scheduler.plan import Plan
from queueing.system import System

# The chance that noise alone marks any figure as drifted.
_FALSE_ALARM = 0.02
# Smaller changes of a rate and of a share do not count, however sure.
_LEAST_RATE_CHANGE, _LEAST_SHARE_CHANGE = 0.1, 0.02
# The sure saving that is worth a new plan, with drift and without. Any refit on more rows gains a little.
_LEAST_SAVING = {True: 0.01, False: 0.05}
# The rows of each class that a plan is taken to rest on, if it does not say.
_USUAL_ROWS = 200
_FEWEST_JOBS = 10


class _Figure(NamedTuple):
    """`observed` is by resample. `plan_variance` is the noise that the plan's own figure has."""

    kind: str
    name: str
    planned: float
    observed: np.ndarray
    plan_variance: float


def find_changes(
    log: Log, plan: Plan, planned: System, queue: np.ndarray | None, days: Days, unit: float
) -> list[Change]:
    """`planned` has the whole team's rates. `queue` is each job's, where the log itself tells that."""
    figures = list(_rates(log, planned, days, unit))
    if queue is not None:
        rows = np.array(plan.rows or [_USUAL_ROWS] * len(planned))
        figures += _mix(plan, rows, queue, days)
        figures += _confusion(log, plan, rows, queue, days)
    return [_judged(figure, days, len(figures)) for figure in figures if np.isfinite(figure.observed[0])]


def _rates(log: Log, planned: System, days: Days, unit: float) -> Iterator[_Figure]:
    """A planned rate is taken to be as noisy as one from this log."""
    classes, has_labels = len(planned), log.is_labelled.any()
    time = days.sums(_time_since_last(log, planned))[:, 0] / unit
    jobs, is_timed = days.sums(None, log.true_class, classes), ~np.isnan(log.handling) & log.is_labelled
    reviews = days.sums(is_timed, log.true_class, classes)
    work = days.sums(np.where(is_timed, log.handling, 0), log.true_class, classes) / unit
    rates = [("arrival_rate", "all jobs", planned.arrival_rates.sum(), ratio(jobs.sum(axis=1), time))]
    for k, name in enumerate(planned.names) if has_labels and classes > 1 else ():
        rates.append(("arrival_rate", name, planned.arrival_rates[k], ratio(jobs[:, k], time)))
    for k in np.flatnonzero(reviews[0] >= _FEWEST_JOBS).tolist():
        rates.append(
            ("service_rate", planned.names[k], planned.service_rates[k], ratio(reviews[:, k], work[:, k]))
        )
    if not has_labels and (is_timed := ~np.isnan(log.handling)).any():
        mean_work = days.sums(np.nan_to_num(log.handling))[:, 0] / unit
        rate = planned.arrival_rates.sum() / planned.work_rate
        rates.append(("service_rate", "all jobs", rate, ratio(days.sums(is_timed)[:, 0], mean_work)))
    for kind, name, rate, observed in rates:
        variance = days.stderr(observed) ** 2 if days.has_intervals else np.nan
        if kind == "arrival_rate":  # a class that has all but gone shows no spread of its own
            variance = max(variance, rate / time[0])
        yield _Figure(kind, name, float(rate), observed, variance)


def _time_since_last(log: Log, planned: System) -> np.ndarray:
    """Before each job, in seconds at the mean rate, so that a part of a week does not look like drift."""
    profile = np.array(arrival_profile(log) or [1.0])
    if len(planned.arrival_profile) > len(profile):
        profile = np.array(planned.arrival_profile)
    weeks, hours = np.divmod(np.maximum.accumulate(log.clock) / HOUR, len(profile))
    passed = np.append(0, profile.cumsum()) / profile.mean()
    steady = (weeks * len(profile) + np.interp(hours, np.arange(len(passed)), passed)) * HOUR
    return np.diff(steady, prepend=steady[0])


def _mix(plan: Plan, rows: np.ndarray, queue: np.ndarray, days: Days) -> Iterator[_Figure]:
    shares, confusion = plan.system.arrival_rates / plan.system.arrival_rates.sum(), plan.confusion
    counts = days.sums(None, queue, confusion.shape[1])
    observed = counts / counts.sum(axis=1, keepdims=True)
    variances = (shares**2 / rows) @ (confusion * (1 - confusion))
    for at, name in enumerate(candidate_of(plan).queue_names(plan.system)):
        planned = float(shares @ confusion[:, at])
        yield _Figure(
            "mix", name, planned, observed[:, at], variances[at] + planned * (1 - planned) / len(queue)
        )


def _confusion(log: Log, plan: Plan, rows: np.ndarray, queue: np.ndarray, days: Days) -> Iterator[_Figure]:
    """Some queues may get more labels, so a labelled job also stands for its queue's unlabelled ones."""
    queues, names = plan.confusion.shape[1], candidate_of(plan).queue_names(plan.system)
    stands_for = np.nan_to_num(
        ratio(days.sums(None, queue, queues), days.sums(log.is_labelled, queue, queues))
    )
    is_blind = (np.bincount(queue, minlength=queues) >= _FEWEST_JOBS) & (stands_for[0] == 0)
    for k, name in enumerate(plan.system.names):
        own = log.is_labelled & (log.true_class == k)
        if own.sum() < _FEWEST_JOBS or plan.confusion[k, is_blind].any():
            continue
        flow = days.sums(own, queue, queues) * stands_for
        observed = ratio(flow, flow.sum(axis=1, keepdims=True))
        for at in np.flatnonzero(plan.confusion[k] + observed[0]):
            planned = float(plan.confusion[k, at])
            spread = max(share * (1 - share) for share in (planned, observed[0, at]))
            yield _Figure("confusion", f"{name} in {names[at]}", planned, observed[:, at], spread / rows[k])


def _judged(figure: _Figure, days: Days, figures: int) -> Change:
    is_rate, observed = figure.kind.endswith("rate"), float(figure.observed[0])
    gap, has_drifted = abs(observed - figure.planned), False
    if days.has_intervals:
        # The days' own noise is estimated from few of them, and the plan's is known.
        errors = np.hypot(
            days.errors_for(_FALSE_ALARM / figures) * days.stderr(figure.observed),
            _normal_errors(_FALSE_ALARM / figures) * np.sqrt(figure.plan_variance),
        )
        least = _LEAST_RATE_CHANGE * figure.planned if is_rate else _LEAST_SHARE_CHANGE
        has_drifted = bool(gap > max(errors, least))
    interval = days.interval(figure.observed, np.inf if is_rate else 1)
    return Change(figure.kind, figure.name, figure.planned, observed, interval, has_drifted)


def _normal_errors(chance: float) -> float:
    return NormalDist().inv_cdf(1 - chance / 2)


def judge_drift(
    plan: Plan, changes: list[Change], days: Days, rival: Rival | None, should_replan: bool | None
) -> Drift:
    """`rival` is the deployed plan, as the rival of a fresh one."""
    return Drift(
        policy=plan.policy,
        has_drifted=any(change.has_drifted for change in changes) if days.has_intervals else None,
        changes=changes,
        saving=rival.saving if rival else None,
        interval=rival.interval if rival else None,
        should_replan=should_replan,
    )


def is_worth_replanning(fresh: Tally, deployed: Tally, days: Days, changes: list[Change]) -> bool | None:
    """If the fresh plan surely costs less and misses no target by more, or surely mends a missed target."""
    interval = days.saving(fresh.costs, deployed.costs)[1]
    if interval is None:
        return None
    fresh_misses, old_misses = fresh.misses.max(axis=1), deployed.misses.max(axis=1)
    gain, margin = (
        (old_misses - fresh_misses)[0],
        days.errors_for(0.05) * days.stderr(old_misses - fresh_misses),
    )
    least = _LEAST_SAVING[any(change.has_drifted for change in changes)]
    is_cheaper = interval[0] > least and (fresh_misses[0] <= 1 or gain >= -margin)
    return bool(is_cheaper or (old_misses[0] > 1 >= fresh_misses[0] and gain > margin))
