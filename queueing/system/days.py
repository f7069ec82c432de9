"""`RecordedDays`: a log's whole days, which a simulation resamples in place of random jobs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from queueing.system.shifts import DAYS, HOURS_A_DAY, Shift


class RecordedDuty(NamedTuple):
    """Who was really on duty, for a team whose `staffing` (its reviewers and shifts) is the log's average.

    Day number n has the steps starts[n]:starts[n + 1], from midnight on, each a time and a head count.
    """

    staffing: tuple[int, tuple[Shift, ...]]
    starts: np.ndarray
    time_of_day: np.ndarray
    reviewers: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class RecordedDays:
    """The jobs of whole days, sorted by weekday and then by date. Every weekday has a day, if an empty one.

    Attributes:
        weekday: Each day's, with Monday as 0. `number` counts the days in the order of their dates.
        starts: Day d has the jobs starts[d]:starts[d + 1], in order of arrival.
        time_of_day: Each job's arrival after midnight, in the system's time unit, of which `hour` is an hour.
        relative_work: Its review time over its class's mean. NaN means that it is drawn at random.
        patience: How long it waits before it abandons, or NaN for that to be drawn.
        arrival_rates: The classes' rates at which a system gets these days as they were.
        duty: Each day's own reviewers, if the team was learned from the log too.
    """

    weekday: np.ndarray
    number: np.ndarray
    starts: np.ndarray
    time_of_day: np.ndarray
    true_class: np.ndarray
    relative_work: np.ndarray
    patience: np.ndarray
    arrival_rates: np.ndarray
    hour: float
    duty: RecordedDuty | None = None

    def __len__(self) -> int:
        return len(self.weekday)

    def __repr__(self) -> str:
        return f"<RecordedDays: {len(self):,} days, {len(self.true_class):,} jobs>"

    @cached_property
    def jobs(self) -> np.ndarray:
        """The number of jobs on each day."""
        return np.diff(self.starts)

    @cached_property
    def day_of_job(self) -> np.ndarray:
        """The position of each job's day."""
        return np.arange(len(self)).repeat(self.jobs)

    @cached_property
    def weeks(self) -> np.ndarray:
        """How many days there are of each weekday."""
        return np.bincount(self.weekday, minlength=len(DAYS))

    @cached_property
    def week(self) -> np.ndarray:
        """For each day, how many of its weekday came before it."""
        return np.arange(len(self)) - self.weekday.searchsorted(self.weekday)

    @cached_property
    def residuals(self) -> np.ndarray:
        """Each day's jobs less its weekday's mean, as a share of a mean day's."""
        means = np.bincount(self.weekday, self.jobs) / self.weeks
        return (self.jobs - means[self.weekday]) / max(means.mean(), 1e-300)

    @property
    def variation(self) -> float:
        """The coefficient of variation of a day's jobs, apart from the differences between weekdays."""
        return float(self.residuals.std())

    def weekly_mean(self, by_day: np.ndarray) -> np.ndarray:
        """Average over days on the first axis, so that each weekday counts alike."""
        return np.average(by_day, axis=0, weights=1 / self.weeks[self.weekday])

    def hourly_work(self, arrival_rates: np.ndarray, service_rates: np.ndarray) -> np.ndarray:
        """Return the work that arrives at these rates, in busy reviewers, by day and hour."""
        mean_work = arrival_rates / self.arrival_rates / service_rates / self.hour
        hours = self.day_of_job * HOURS_A_DAY + (self.time_of_day // self.hour).astype(int)
        work = np.nan_to_num(self.relative_work, nan=1) * mean_work[self.true_class]
        return np.bincount(hours, work, len(self) * HOURS_A_DAY).reshape(-1, HOURS_A_DAY)

    def shares_within(self, limits: np.ndarray, if_drawn: np.ndarray) -> np.ndarray:
        """Return each class's share of `relative_work` within its limit, given that share for drawn work."""
        is_within = self.relative_work <= limits[self.true_class]
        shares = np.where(np.isnan(self.relative_work), if_drawn[self.true_class], is_within)
        weights = 1 / self.weeks[self.weekday][self.day_of_job]
        total, within = (np.bincount(self.true_class, w, len(limits)) for w in (weights, weights * shares))
        return np.divide(within, total, out=np.array(if_drawn, float), where=total > 0)

    def only(self, is_kept: np.ndarray) -> RecordedDays:
        """Return some of the days. A weekday that would have none keeps all of its own."""
        is_kept = is_kept | ~np.isin(self.weekday, self.weekday[is_kept])
        jobs = is_kept[self.day_of_job]
        return replace(
            self,
            weekday=self.weekday[is_kept],
            number=self.number[is_kept],
            starts=np.append(0, self.jobs[is_kept].cumsum()),
            time_of_day=self.time_of_day[jobs],
            true_class=self.true_class[jobs],
            relative_work=self.relative_work[jobs],
            patience=self.patience[jobs],
        )

    @cached_property
    def halves(self) -> tuple[RecordedDays, RecordedDays]:
        """The earlier and the later days of each weekday."""
        is_earlier = self.week < self.weeks[self.weekday] / 2
        return self.only(is_earlier), self.only(~is_earlier)

    def resample(self, count: int, balanced_from: int | None, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` days from a Monday. From any `balanced_from` on, none repeats before it must."""
        weekday = np.arange(count) % len(DAYS)
        week = rng.integers(self.weeks[weekday])
        for first in () if balanced_from is None else range(balanced_from, balanced_from + len(DAYS)):
            slots, weeks = week[first :: len(DAYS)], self.weeks[first % len(DAYS)]
            slots[:] = rng.random((len(slots) // weeks + 1, weeks)).argsort().ravel()[: len(slots)]
        return self.weekday.searchsorted(weekday) + week
