"""Draw the jobs of a block of sample paths from a log's days, by a bootstrap within each weekday."""

import numpy as np

from queueing.simulator.jobs import Block, Jobs, JobSource, LoggedHeadCount, Workspace, deal_at_random, ranges
from queueing.system import System
from queueing.system.capacity import warm_up_time
from queueing.system.shifts import HOURS_A_DAY
from queueing.system.times import one_hour


class RecordedSource(JobSource):
    """A generator of jobs from resampled whole days of a log, each on its own day of the week.

    The days are scaled to the system's rates. A class with a lower arrival rate than the log's loses jobs at
    random. For a higher one, each day gains copies of jobs of its weekday, in proportion to its own volume.
    A copy arrives at a random time within the original's hour.
    """

    def __init__(self, system: System, duration: float, with_duty: bool) -> None:
        super().__init__(system, duration)
        assert system.days
        days = self._days = system.days
        self.duty = days.duty if with_duty else None
        self._hour = one_hour(system.time_unit)
        day = HOURS_A_DAY * self._hour
        self._midnights = np.arange(round(duration / day)) * day
        self._balanced_from = round(warm_up_time(system) / day) if system.balances_days else None
        self._volume = (system.arrival_rates / days.arrival_rates).round(9)
        # Days are stored by weekday, so each weekday's jobs are a range of this running total.
        self._cumulative_gain = np.append(0, (self._volume - 1).clip(0)[days.true_class].cumsum())

    def draw_block(self, paths: int, dealt_to: int, rng: np.random.Generator, space: Workspace) -> Block:
        """Draw the jobs of `paths` paths, and deal them to this many servers unless that is 0."""
        days, system = self._days, self.system
        drawn_days = [days.resample(len(self._midnights), self._balanced_from, rng) for _ in range(paths)]
        by_path = [self._draw_path(day, rng) for day in drawn_days]
        starts = np.cumsum([0, *(len(arrival) for arrival, _ in by_path)])
        arrival, logged = map(np.concatenate, zip(*by_path, strict=True))
        true_class, work = days.true_class[logged], days.relative_work[logged]
        untimed = np.flatnonzero(np.isnan(work))
        for position, service in enumerate(self._service_distributions):
            chosen = untimed[self._distribution_of[true_class[untimed]] == position]
            work[chosen] = service.draw(rng, np.empty(len(chosen)))
        work /= system.service_rates[true_class]
        # The patience travels in the place of the routing draw, so that it stays with a job that is dealt.
        jobs = Jobs(starts, arrival, true_class, work, days.patience[logged])
        if dealt_to:
            jobs = deal_at_random(jobs, dealt_to, rng)
        abandon_time = self.draw_abandon_times(jobs, rng, space)
        if len(abandon_time):
            is_logged = ~np.isnan(jobs.routing_draw) & (abandon_time < np.inf)
            np.add(jobs.arrival, jobs.routing_draw, out=abandon_time, where=is_logged)
        rng.random(out=jobs.routing_draw)
        return Block(jobs, abandon_time, self._head_count(drawn_days[0]))

    def _head_count(self, day: np.ndarray) -> LoggedHeadCount | None:
        """Return the reviewers of these days. After the last, enough come to leave no job waiting."""
        if not (duty := self.duty):
            return None
        first, end = (duty.starts[self._days.number[day] + step] for step in (0, 1))
        steps = ranges(first, end - first)
        time = np.append(duty.time_of_day[steps] + self._midnights.repeat(end - first), self.duration)
        return LoggedHeadCount(time, np.append(duty.reviewers[steps], duty.reviewers.max()))

    def _draw_path(self, day: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return the arrival times on a sequence of days, and each job's position in the log."""
        days, gain = self._days, self._cumulative_gain
        first, end = days.starts[day], days.starts[day + 1]
        logged = ranges(first, end - first)
        arrival = days.time_of_day[logged] + self._midnights.repeat(end - first)
        if (self._volume < 1).any():
            is_kept = rng.random(len(logged)) < self._volume[days.true_class[logged]]
            arrival, logged = arrival[is_kept], logged[is_kept]
        if not gain[-1]:
            return arrival, logged
        slot = np.arange(len(day)).repeat(rng.poisson(gain[end] - gain[first]))
        weekday = days.weekday[day]
        low, high = (gain[days.starts[days.weekday.searchsorted(weekday + step)]][slot] for step in (0, 1))
        copied = gain.searchsorted(rng.uniform(low, high), "right") - 1
        hours = days.time_of_day[copied] // self._hour + rng.random(len(slot))
        arrival = np.append(arrival, np.sort(gained := self._midnights[slot] + hours * self._hour))
        order = np.argsort(arrival, kind="stable")  # which merges the two sorted runs
        return arrival[order], np.append(logged, copied[np.argsort(gained)])[order]
