"""Draw the jobs of a block of sample paths from a log's days, by a bootstrap within each weekday."""

import numpy as np

from queueing.compiled import kernel
from queueing.simulator.jobs import Block, Jobs, JobSource, LoggedHeadCount, Workspace, deal_at_random, ranges
from queueing.system import System
from queueing.system.capacity import period, warm_up_time
from queueing.system.shifts import HOURS_A_DAY
from queueing.system.times import one_hour

# Rates are taken as steady for this many hours. A convention: the interval of most call centres' forecasts.
_STEADY_HOURS = 0.25


class RecordedSource(JobSource):
    """A generator of jobs from resampled whole days of a log, each on its own day of the week.

    The days are scaled to the system's rates by changing time within each quarter of an hour. Dropping or
    copying single jobs would break up their bursts. For a lower rate, a random part of the quarter is
    stretched over the whole. For a higher one, such parts of other days of that weekday are added, in
    proportion to the day's own volume. Poisson arrivals stay Poisson, and batches keep their sizes.
    """

    def __init__(self, system: System, duration: float, with_duty: bool) -> None:
        super().__init__(system, duration)
        assert system.days
        days = self._days = system.days
        self.duty = days.duty if with_duty else None
        self._hour = one_hour(system.time_unit)
        day = HOURS_A_DAY * self._hour
        self._midnights = np.arange(round(duration / day)) * day
        # Balance would cut short a backlog that takes about as long to clear as the log takes to repeat.
        warm_up = warm_up_time(system)
        is_balanced = system.balances_days and warm_up <= (period(system) or 0) / 2
        self._balanced_from = round(warm_up / day) if is_balanced else None
        self._volume = (system.arrival_rates / days.arrival_rates).round(9)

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
        days, volume = self._days, self._volume
        parts = [self._stretched(day, np.tile(volume, (len(day), 1)), rng, is_donor=False)]
        lacking = np.outer(days.jobs[day], volume - 1)  # in jobs of a whole day, by day and class
        first_of_weekday, weeks = day - days.week[day], days.weeks[days.weekday[day]]
        others, turn = np.maximum(weeks - 1, 1), 0
        first_other = rng.integers(others)
        while (lacking > 0).any():
            # The other days of the weekday take turns, and then the day itself.
            offset = np.where(turn % weeks < weeks - 1, 1 + (first_other + turn % weeks) % others, 0)
            donor = first_of_weekday + (days.week[day] + offset) % weeks
            parts.append(self._stretched(donor, lacking / days.jobs[donor, None].clip(1), rng, is_donor=True))
            lacking, turn = lacking - days.jobs[donor, None], turn + 1
        arrival, logged = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(arrival, kind="stable") if (volume != 1).any() else slice(None)
        return arrival[order], logged[order]

    def _stretched(
        self, day: np.ndarray, shares: np.ndarray, rng: np.random.Generator, is_donor: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return these shares of the days' jobs, by day and class, as `_draw_path` does but unsorted."""
        days, steady = self._days, _STEADY_HOURS * self._hour
        cuts = rng.random((len(day), round(HOURS_A_DAY / _STEADY_HOURS)))
        arrival, logged = np.empty(days.jobs[day].sum()), np.empty(days.jobs[day].sum(), np.int64)
        spans = np.column_stack([days.starts[day], days.starts[day + 1]])
        count = _stretch(
            spans,
            days.time_of_day,
            days.true_class,
            shares.clip(0, 1),
            cuts,
            steady,
            is_donor,
            arrival,
            logged,
        )
        return arrival[:count], logged[:count]


@kernel
def _stretch(
    spans: np.ndarray,
    time_of_day: np.ndarray,
    true_class: np.ndarray,
    shares: np.ndarray,
    cuts: np.ndarray,
    steady: float,
    rotates: bool,
    arrival: np.ndarray,
    logged: np.ndarray,
) -> int:
    """Keep the jobs in a share of each steady interval, from its cut on and round past its end. Count them.

    If it `rotates`, the kept part starts the interval, so that a day that is added twice does not coincide.
    """
    count, intervals = 0, cuts.shape[1]
    for slot in range(len(spans)):
        midnight = slot * intervals * steady
        for job in range(spans[slot, 0], spans[slot, 1]):
            share, time = shares[slot, true_class[job]], time_of_day[job]
            if share < 1 or rotates:
                interval = min(int(time / steady), intervals - 1)
                position, cut = time / steady - interval, cuts[slot, interval]
                past_cut = position - cut + (position < cut)
                if past_cut >= share:
                    continue
                kept_before = max(position - cut, 0.0) + min(position, max(cut + share - 1, 0.0))
                time = (interval + (past_cut if rotates else kept_before) / share) * steady
            arrival[count], logged[count] = midnight + time, job
            count += 1
    return count
