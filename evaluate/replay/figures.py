"""The figures that a plan rests on, as some of a log's days show them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evaluate.comparison.bootstrap import DayBootstrap
from evaluate.comparison.inference import ratio
from evaluate.replay.sorting import candidate_of, is_scored
from evaluate.review_log.hours import HOUR, arrival_profile
from evaluate.review_log.jobs import Log
from queueing.scheduler.plan import Plan
from queueing.simulator.profile import Profile
from queueing.system import System

# The rows of each class that a plan is taken to rest on, if it does not say.
_USUAL_ROWS = 200
_FEWEST_JOBS = 10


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
        found = list(self._rates(log, days))
        if self.queue is not None:
            rows = np.array(self.plan.rows or [_USUAL_ROWS] * len(self.planned))
            queue, scored = self.queue[days.jobs], is_scored(log, self.plan.model)
            unscored = ratio(days.sums(~scored), days.sums(None))[:, 0]
            found.append(Figure("unscored", "all jobs", 0.0, unscored, len(log), _spread(unscored[0]), 0.0))
            found += self._mix(queue, scored, rows, days)
            found += self._confusion(log, queue, scored, rows, days)
        return {(own.kind, own.name): own for own in found if np.isfinite(own.observed[0])}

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
        for name, rate, own in kinds:
            if (count := (is_timed := own & (log.handling > 0)).sum()) >= _FEWEST_JOBS:
                work = days.sums(np.where(is_timed, log.handling, 0))[:, 0] / self.unit
                spread = rate**2 * (log.handling[is_timed].std() / log.handling[is_timed].mean()) ** 2
                yield Figure(
                    "service_rate", name, rate, ratio(days.sums(is_timed)[:, 0], work), count, spread
                )

    def _mix(
        self, queue: np.ndarray, scored: np.ndarray, rows: np.ndarray, days: DayBootstrap
    ) -> Iterator[Figure]:
        system, confusion = self.plan.system, self.plan.confusion
        shares, counts = (
            system.arrival_rates / system.arrival_rates.sum(),
            days.sums(scored, queue, confusion.shape[1]),
        )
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
        jobs, labelled = (days.sums(own, queue, len(names)) for own in (scored, scored & log.is_labelled))
        stands_for, is_blind = (
            np.nan_to_num(ratio(jobs, labelled)),
            (jobs[0] >= _FEWEST_JOBS) & (labelled[0] == 0),
        )
        for k, name in enumerate(self.plan.system.names):
            own = scored & log.is_labelled & (log.true_class == k)
            if own.sum() < _FEWEST_JOBS or confusion[k, is_blind].any():
                continue
            flow = days.sums(own, queue, len(names)) * stands_for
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
