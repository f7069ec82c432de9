"""Whether a log still looks as a deployed plan expects, and whether a fresh plan is worth deploying."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evaluate.comparison.bootstrap import DayBootstrap
from evaluate.comparison.inference import critical_value, ratio
from evaluate.replay.evaluator import Bench, Tallier, Tally
from evaluate.replay.planning import Fit
from evaluate.replay.results import Change, Drift
from evaluate.replay.sorting import candidate_of, is_scored
from evaluate.replay.workload import Setting
from evaluate.review_log.hours import HOUR, arrival_profile
from evaluate.review_log.jobs import Log
from queueing.scheduler.plan import Plan
from queueing.simulator.jobs import Profile
from queueing.simulator.outcomes import Record
from queueing.system import System

# The rows of each class that a plan is taken to rest on, if it does not say.
_USUAL_ROWS = 200
_FEWEST_JOBS = 10
# The chance that noise alone marks any figure as drifted.
_FALSE_ALARM = 0.02
# Smaller changes of a rate and of a share do not count, however sure.
_LEAST_RATE_CHANGE, _LEAST_SHARE_CHANGE = 0.1, 0.02
# The sure saving that is worth a new plan, with drift and without. Any refit on more rows gains a little.
LEAST_SAVING = {True: 0.01, False: 0.05}
# A late change would count as noise over the whole log, so its last days, and its last shares, are also
# tested apart.
_LAST_DAYS, _LAST_SHARES = (2, 4, 7, 10, 14), (0.25, 0.5, 0.75)


class Figure(NamedTuple):
    """`observed` is by resample, and rests on `jobs`. `spread` is the variance that one job alone would give.

    `plan_variance` is the noise of the planned figure, where that is known.
    """

    kind: str
    name: str
    planned: float
    observed: np.ndarray
    jobs: float
    spread: float
    plan_variance: float | None = None


@dataclass(frozen=True, eq=False)
class Expectation:
    """`planned` has the whole team's rates. Each job has a `time` since the last, and perhaps a `queue`."""

    log: Log
    plan: Plan
    planned: System
    queue: np.ndarray | None
    time: np.ndarray
    unit: float

    def figures(self, days: DayBootstrap) -> dict[tuple[str, str], Figure]:
        log = self.log.only(days.jobs)
        figures = list(self._rates(log, days))
        if self.queue is not None:
            rows = np.array(self.plan.rows or [_USUAL_ROWS] * len(self.planned))
            queue, scored = self.queue[days.jobs], is_scored(log, self.plan.model)
            unscored = ratio(days.sums(~scored), days.sums(None))[:, 0]
            figures.append(Figure("unscored", "all jobs", 0.0, unscored, len(log), _spread(unscored[0]), 0.0))
            figures += self._mix(queue, scored, rows, days)
            figures += self._confusion(log, queue, scored, rows, days)
        return {(figure.kind, figure.name): figure for figure in figures if np.isfinite(figure.observed[0])}

    def _rates(self, log: Log, days: DayBootstrap) -> Iterator[Figure]:
        planned, has_labels = self.planned, self.log.is_labelled.any()
        time, total = days.sums(self.time[days.jobs])[:, 0] / self.unit, float(planned.arrival_rates.sum())
        jobs = days.sums(None, log.true_class, len(planned))
        arrivals = [("all jobs", total, jobs.sum(axis=1))]
        if has_labels and len(planned) > 1:
            arrivals += zip(planned.names, planned.arrival_rates.tolist(), jobs.T, strict=True)
        for name, rate, counts in arrivals:
            yield Figure("arrival_rate", name, rate, ratio(counts, time), rate * time[0], rate**2)

        kinds = [("all jobs", total / planned.work_rate, np.ones(len(log), bool))]
        if has_labels:
            rates = enumerate(zip(planned.names, planned.service_rates.tolist(), strict=True))
            kinds = [(name, rate, log.is_labelled & (log.true_class == k)) for k, (name, rate) in rates]
        for name, rate, is_of_kind in kinds:
            if (count := (is_timed := is_of_kind & (log.handling > 0)).sum()) >= _FEWEST_JOBS:
                work = days.sums(np.where(is_timed, log.handling, 0))[:, 0] / self.unit
                spread = rate**2 * (log.handling[is_timed].std() / log.handling[is_timed].mean()) ** 2
                yield Figure(
                    "service_rate", name, rate, ratio(days.sums(is_timed)[:, 0], work), count, spread
                )

    def _mix(
        self, queue: np.ndarray, scored: np.ndarray, rows: np.ndarray, days: DayBootstrap
    ) -> Iterator[Figure]:
        system, confusion = self.plan.system, self.plan.confusion
        shares = system.arrival_rates / system.arrival_rates.sum()
        counts = days.sums(scored, queue, confusion.shape[1])
        observed = ratio(counts, counts.sum(axis=1, keepdims=True))
        variances = (shares**2 / rows) @ (confusion * (1 - confusion))
        for at, name in enumerate(candidate_of(self.plan).queue_names(system)):
            planned = float(shares @ confusion[:, at])
            spread = _spread(planned, observed[0, at])
            yield Figure("mix", name, planned, observed[:, at], scored.sum(), spread, variances[at])

    def _confusion(
        self, log: Log, queue: np.ndarray, scored: np.ndarray, rows: np.ndarray, days: DayBootstrap
    ) -> Iterator[Figure]:
        """Some queues may get more labels, so a labelled job also stands for its queue's unlabelled ones."""
        confusion, names = self.plan.confusion, candidate_of(self.plan).queue_names(self.plan.system)
        jobs, labelled = (
            days.sums(chosen, queue, len(names)) for chosen in (scored, scored & log.is_labelled)
        )
        stands_for = np.nan_to_num(ratio(jobs, labelled))
        is_blind = (jobs[0] >= _FEWEST_JOBS) & (labelled[0] == 0)
        for k, name in enumerate(self.plan.system.names):
            chosen = scored & log.is_labelled & (log.true_class == k)
            if chosen.sum() < _FEWEST_JOBS or confusion[k, is_blind].any():
                continue
            flow = days.sums(chosen, queue, len(names)) * stands_for
            observed = ratio(flow, flow.sum(axis=1, keepdims=True))
            worth = flow[0].sum() ** 2 / (flow[0] @ stands_for[0])  # in rows of equal weight
            for at in np.flatnonzero(confusion[k] + observed[0]):
                planned, spread = float(confusion[k, at]), _spread(confusion[k, at], observed[0, at])
                yield Figure(
                    "confusion",
                    f"{name} in {names[at]}",
                    planned,
                    observed[:, at],
                    worth,
                    spread,
                    spread / rows[k],
                )


def _spread(*shares: float) -> float:
    return max(share * (1 - share) for share in shares)


def time_since_last(log: Log, planned: System) -> np.ndarray:
    """Before each job, in seconds at the mean rate, so that a part of a week does not look like drift."""
    rates = max(arrival_profile(log) or [1.0], list(planned.arrival_profile), key=len)
    steady = Profile(rates, HOUR).steady_time(np.maximum.accumulate(log.clock))
    return np.diff(steady, prepend=steady[0])


class Changes(NamedTuple):
    """`changes` is empty with too few days. `recent` are the last jobs, if the drift began with them."""

    changes: list[Change]
    recent: slice | None


def find_changes(setting: Setting, bench: Bench) -> Changes:
    log, plan, planned = bench.log, setting.plan, setting.planned
    if not plan or not planned:
        return Changes([], None)
    queue = bench.sorting.queues(candidate_of(plan)) if bench.sorting.source in ("log", "queues") else None
    expected = Expectation(log, plan, planned, queue, time_since_last(log, planned), bench.unit)
    return _find_changes(expected, bench.seed)


def judge_drift(
    plan: Plan,
    changes: Changes,
    bench: Bench,
    later: Tallier,
    deployed_record: Record,
    fresh: Tally | None,
    deployed: Tally,
) -> Drift:
    """Judge a deployed plan. The tallies are of the later days."""
    has_drifted = any(change.has_drifted for change in changes.changes) if changes.changes else None
    saving = interval = should_replan = None
    if fresh:
        saving, interval = later.days.saving(fresh.costs, deployed.costs)
        if interval:
            should_replan = _is_worth_replanning(fresh, deployed, later.days, interval[0], bool(has_drifted))
    recent = bench.tallier(changes.recent, later.fcfs_record) if changes.recent else later
    lately = recent.tally(plan.policy, candidate_of(plan).name, deployed_record).result
    return Drift(
        plan.policy, has_drifted, changes.changes, saving, interval, should_replan, recent.days.period, lately
    )


def has_seen(setting: Setting, bench: Bench, fit: Fit | None) -> bool:
    """Whether the deployed plan was made from this log, or from its earlier days."""
    if not setting.planned or not (bench.log.is_labelled & (bench.log.handling > 0)).any():
        return False
    systems = [bench.team, *([fit.system] if fit else [])]
    return any(np.allclose(setting.planned.service_rates, own.service_rates, 1e-9, 0) for own in systems)


def _find_changes(expected: Expectation, seed: int) -> Changes:
    log = expected.log
    whole = DayBootstrap.of(log, slice(None), None, seed)
    if not whole.has_intervals:
        return Changes([], None)
    figures = expected.figures(whole)
    counts = sorted({*_LAST_DAYS, *(round(share * (np.ptp(log.day) + 1)) for share in _LAST_SHARES)})
    chance = _FALSE_ALARM / len(figures) / (1 + len(counts))
    changes = {key: _change(own, whole, own, whole, chance)[0] for key, own in figures.items()}

    strongest, recent, recent_changes = 1.0, None, {}
    for count in counts:
        first = int(np.searchsorted(log.day, log.day[-1] - count, "right"))
        if not first or not (before := DayBootstrap.of(log, slice(0, first), None, seed)).has_intervals:
            continue
        days, usual = DayBootstrap.of(log, slice(first, None), None, seed), expected.figures(before)
        found, strength = {}, 0.0
        for key, own in expected.figures(days).items():
            if key in usual and key in changes:
                change, step = _change(own, days, usual[key], before, chance)
                if change.has_drifted and step > 1:
                    found[key], strength = change, strength + step**2
        if strength > strongest:
            strongest, recent, recent_changes = strength, days.jobs, found
    return Changes(list((changes | recent_changes).values()), recent)


def _change(
    figure: Figure, days: DayBootstrap, usual: Figure, usual_days: DayBootstrap, chance: float
) -> tuple[Change, float]:
    """The noise of a day is that of `usual_days`. Also how far the figure is from theirs, in such margins."""
    is_rate, observed = figure.kind.endswith("rate"), float(figure.observed[0])
    usual_error, normal = usual_days.measure(usual.observed).stderr, critical_value(np.inf, chance)
    student = critical_value(usual_days.period.blocks - 1, chance)
    usual_margin = max(student * usual_error, normal * np.sqrt(usual.spread / usual.jobs))
    margin = max(
        usual_margin * np.sqrt(usual.jobs / figure.jobs), normal * np.sqrt(figure.spread / figure.jobs)
    )
    # A planned rate is taken to be as noisy as one from this log.
    plan_margin = normal * (usual_error if figure.plan_variance is None else np.sqrt(figure.plan_variance))
    least = _LEAST_RATE_CHANGE * figure.planned if is_rate else _LEAST_SHARE_CHANGE
    has_drifted = bool(abs(observed - figure.planned) > max(np.hypot(margin, plan_margin), least))
    step = abs(observed - usual.observed[0]) / max(np.hypot(margin, usual_margin), least)
    interval = days.interval(figure.observed, np.inf if is_rate else 1)
    since = None if days is usual_days else days.period.first
    return Change(figure.kind, figure.name, figure.planned, observed, interval, has_drifted, since), float(
        step
    )


def _is_worth_replanning(
    fresh: Tally, deployed: Tally, days: DayBootstrap, sure_saving: float, has_drifted: bool
) -> bool:
    """If the fresh plan surely costs less and misses no target by more, or surely mends a missed target."""
    fresh_misses, old_misses = fresh.misses.max(axis=1), deployed.misses.max(axis=1)
    gains = old_misses - fresh_misses
    margin = days.measure(gains).half_width()
    is_cheaper = sure_saving > LEAST_SAVING[has_drifted] and (fresh_misses[0] <= 1 or gains[0] >= -margin)
    return bool(is_cheaper or (old_misses[0] > 1 >= fresh_misses[0] and gains[0] > margin))
