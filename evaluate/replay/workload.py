"""A log's jobs and reviewers, ready to be served in any order."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from evaluate.comparison.strategy import Strategy
from evaluate.review_log.closing import closed_spells
from evaluate.review_log.duty import attendance, by_owner, desks_of, on_grid, with_open_jobs
from evaluate.review_log.jobs import GAVE_UP, OPEN, Log
from queueing.policies import belief_for
from queueing.simulator.duty_loop import Duty
from queueing.simulator.outcomes import Record
from queueing.simulator.replay import GivenJobs, record_of, start_times
from queueing.simulator.rota import Rota
from queueing.system import System
from queueing.system.times import UNITS

# Times are held to this many bits of the log's length, which leaves room for sums of them to be exact.
_BITS = 48


@dataclass(frozen=True, eq=False)
class Workload:
    """Times are in the system's unit. `review` is a job's time from start to decision, and its `work` the
    reviewer's. `desks` are the jobs that share a queue, with who serves them. Nothing starts after `until`.
    """

    jobs: GivenJobs
    true_class: np.ndarray
    review: np.ndarray
    desks: list[tuple[np.ndarray | slice, Duty | Rota]]
    until: float

    def server(self, strategy: Strategy, system: System) -> Callable[[np.ndarray], Record]:
        """Return the function that serves the jobs, given their queues. The policy believes in `system`."""
        candidate, policy, _ = strategy
        belief = belief_for(policy, system, candidate.believed, candidate.nominal, strategy.parameters)

        def serve(queue: np.ndarray) -> Record:
            if policy.is_arrival_order:  # in one queue, jobs of the same second keep the log's order
                queue = np.zeros_like(queue)
            start = np.empty(len(queue))
            for jobs, staff in self.desks:
                start[jobs] = start_times(system, policy, belief, self.jobs.only(jobs), queue[jobs], staff)
            stopped = np.where(np.isnan(start), self.jobs.gives_up, start)
            start[stopped > self.until] = np.inf
            finish = np.where(np.isfinite(start), start + self.review, np.minimum(stopped, self.until))
            finish = np.maximum(finish, self.jobs.arrival)
            return record_of(self.jobs.arrival, self.true_class, queue, start, finish)

        return serve

    def between(self, first: int, end: int) -> "Workload":
        """These jobs alone, up to when the next arrives."""
        desks = [
            (jobs if isinstance(jobs, slice) else jobs[(jobs >= first) & (jobs < end)] - first, staff)
            for jobs, staff in self.desks
        ]
        chosen, until = slice(first, end), float(self.jobs.arrival[end])
        return Workload(self.jobs.only(chosen), self.true_class[chosen], self.review[chosen], desks, until)


def recorded(log: Log, unit: float) -> Record:
    """Return the log's own record, in this unit of time."""
    is_unfinished, is_untimed = (log.fate == OPEN) & log.has_starts, np.isnan(log.waited)
    stopped = log.arrival + np.nan_to_num(log.waited)
    start = np.select([is_unfinished, log.fate == GAVE_UP], [np.inf, np.nan], stopped)
    finish = np.where(is_unfinished, log.last_moment, np.fmax(log.end, stopped))
    record = record_of(log.arrival / unit, log.true_class, np.zeros(len(log)), start / unit, finish / unit)
    record.in_service[is_untimed & ~is_unfinished] = np.nan
    return record


def prepare(log: Log, system: System, typed_patience: list[bool], uses_ids: bool, seed: int) -> Workload:
    """With `uses_ids` the reviewers are the log's, and else the system's."""
    assert system.time_unit
    unit, random = UNITS[system.time_unit], np.random.default_rng(seed)
    tick = 2.0 ** (np.ceil(np.log2(max(log.last_moment, log.clock.max()) / unit)) - _BITS)
    # Shifts follow the clock, through summer time too.
    arrival = np.maximum.accumulate(log.clock) if system.shifts and not uses_ids else log.arrival
    start = np.nan_to_num(log.start)
    handling = np.maximum(on_grid((start + log.handling) / unit, tick) - on_grid(start / unit, tick), tick)
    review = np.fmax((log.end - log.start) / unit, handling)

    desks, wrap_up = _log_desks(log, system, unit, tick) if uses_ids else (_own_desks(log, system, random), 0)
    work = handling + wrap_up
    _draw_unknown_work(work, review, log, system, random)
    patience = draw_patience(log, system, typed_patience, unit, random)
    # At a tie, a job that gave up has gone, and one that was served has not.
    gives_up = on_grid((arrival + patience) / unit, tick) + np.where(log.fate == GAVE_UP, -tick, tick)
    ends_open = log.has_starts and (log.fate == OPEN).any()
    until = log.last_moment / unit + tick if ends_open else np.inf
    jobs = GivenJobs(on_grid(arrival / unit, tick), work, gives_up)
    return Workload(jobs, log.true_class.astype(np.uint16), review, desks, until)


def _draw_unknown_work(
    work: np.ndarray, review: np.ndarray, log: Log, system: System, random: np.random.Generator
) -> None:
    """A job with no handling time copies one of its class, or follows the class's own rate and spread."""
    is_known = ~np.isnan(work)
    for k in np.unique(log.true_class[~is_known]):
        own = log.true_class == k
        jobs, models = np.flatnonzero(own & ~is_known), np.flatnonzero(own & is_known)
        if len(models):
            copied = random.choice(models, len(jobs))
            work[jobs], review[jobs] = work[copied], review[copied]
        else:
            drawn = system.classes[k].service.draw(random, np.empty(len(jobs)))
            work[jobs] = review[jobs] = drawn / system.service_rates[k]


def _own_desks(
    log: Log, system: System, random: np.random.Generator
) -> list[tuple[np.ndarray | slice, Duty | Rota]]:
    if system.sharing != "dealt":
        return [(slice(None), Rota.of_shifts(system) if system.shifts else Rota.steady(system.reviewers))]
    return [(jobs, Rota.steady(1)) for jobs in by_owner(random.integers(system.reviewers, size=len(log)))]


def _log_desks(
    log: Log, system: System, unit: float, tick: float
) -> tuple[list[tuple[np.ndarray | slice, Duty | Rota]], np.ndarray]:
    """And each job's wrap-up."""
    desks: list[tuple[np.ndarray | slice, Duty | Rota]] = []
    wrap_up = np.zeros(len(log))
    closed = closed_spells(log)
    for jobs in desks_of(log, system.sharing == "dealt"):
        own = log.only(jobs)
        present = attendance(own, closed, unit, tick)
        wrap_up[jobs] = present.wrap_up
        # A team that had cleared its queue would have stayed for a job that another order leaves over.
        desks.append((jobs, present.duty(always_one_unless=with_open_jobs(own, present.queued, unit))))
    return desks, wrap_up


def draw_patience(
    log: Log, system: System, is_typed: list[bool], unit: float, random: np.random.Generator
) -> np.ndarray:
    """In seconds. A job that gave up showed its patience, and any other has more than it was seen to wait."""
    seen = np.nan_to_num(log.waited)
    if log.has_starts:
        seen = np.where(log.fate == OPEN, log.last_moment - log.arrival, seen)
    patience = np.full(len(log), np.inf)
    for k, job_class in enumerate(system.classes):
        if job_class.patience is None:
            continue
        in_class = log.true_class == k
        draws, mean = random.standard_exponential(np.count_nonzero(in_class)), job_class.patience * unit
        if is_typed[k]:
            patience[in_class] = seen[in_class] + mean * draws
        else:
            timed = in_class & ~np.isnan(log.waited)
            patience[in_class] = beyond(
                seen[in_class], draws, log.waited[timed], log.fate[timed] == GAVE_UP, mean
            )
    # One that gave up at no known time never waits, unless its class's patience is typed in.
    is_shown = (log.fate == GAVE_UP) & ~(np.isnan(log.waited) & np.array(is_typed)[log.true_class])
    return np.where(is_shown, seen, patience)


def beyond(
    seen: np.ndarray, draws: np.ndarray, waits: np.ndarray, gave_up: np.ndarray, mean: float
) -> np.ndarray:
    """Draws from the Kaplan–Meier curve of `waits`, each given that it is over `seen`.

    `draws` are standard exponentials. Past the longest wait the curve goes on as an exponential of `mean`.
    """
    times, leavers = np.unique(waits[gave_up], return_counts=True)
    at_risk = len(waits) - np.searchsorted(np.sort(waits), times)
    hazard = np.append(0, -np.log1p(-np.minimum(leavers / at_risk, 1 - 1e-12)).cumsum())
    reached = hazard[np.searchsorted(times, seen, "right")] + draws
    in_tail = np.maximum(seen, waits.max()) + mean * (reached - hazard[-1])
    position = np.searchsorted(hazard[1:], reached)
    return np.where(position < len(times), np.append(times, 0)[position], in_tail)
