"""`Log`, the result of reading a review log: parallel arrays with one entry for each job."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd

from queueing.names import name_key
from queueing.scheduler.intake import ScoreForm
from queueing.system import System

DAY = 86_400
# The values of `Log.outcome`. An open job has no review on record.
SERVED, ABANDONED, OPEN = range(3)
NOBODY = -1  # in `Log.reviewer`, for a job with no named reviewer
UNLABELLED = -1  # in place of a class, until one is imputed


@dataclass(frozen=True, eq=False, kw_only=True)
class Log:
    """Jobs in order of arrival. Times are seconds from a Monday at 00:00, and NaN where they are not known.

    `monday` is that day, in days since 1970, or None if the log has no dates. `clock` is the arrival in the
    team's local time, which jumps with daylight saving while `arrival` does not. `end` is when the review
    ended or the job abandoned. `true_class` is imputed where a job is not `is_labelled`. `row` is the job's
    row number in the file, and `columns` maps each role, such as arrival_time, to its headers.

    `outputs` has each model's values as in a `Sample`, with NaN or class -1 for a blank. `weight` and
    `signals` are as there too, and `forms` and `reading` as in a `ScoreTable`.
    `accounting` says how each column and outcome was read, and `offers`
    has the notes that offer an unused column, by role. `labels` are those of the classes. `queue` is set only
    if the log is the simulator's jobs.csv.
    """

    source: str
    monday: int | None
    zone: str | None
    columns: dict[str, tuple[str, ...]]
    notes: list[str]
    row: np.ndarray
    arrival: np.ndarray
    clock: np.ndarray
    start: np.ndarray
    end: np.ndarray
    handling: np.ndarray
    outcome: np.ndarray
    reviewer: np.ndarray
    group: np.ndarray
    true_class: np.ndarray
    is_labelled: np.ndarray
    outputs: dict[str, np.ndarray] = field(default_factory=dict)
    forms: dict[str, ScoreForm] = field(default_factory=dict)
    reading: list[str] = field(default_factory=list)
    accounting: str = ""
    offers: dict[str, str] = field(default_factory=dict)
    labels: tuple[str, ...] = ()
    queue: np.ndarray | None = None
    weight: np.ndarray | None = None
    signals: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.arrival)

    def only(self, chosen: np.ndarray | slice) -> "Log":
        """Return the log of the chosen jobs."""
        values = {log_field.name: getattr(self, log_field.name) for log_field in fields(self)}
        arrays = {name: value[chosen] for name, value in values.items() if isinstance(value, np.ndarray)}
        outputs = {model: output[chosen] for model, output in self.outputs.items()}
        return replace(self, outputs=outputs, **arrays)  # type: ignore[arg-type]

    @property
    def span(self) -> float:
        """The seconds from the first arrival to the last."""
        return float(self.arrival[-1] - self.arrival[0])

    @cached_property
    def last_moment(self) -> float:
        """The latest arrival, start or end in the log."""
        return float(max(np.nanmax(times, initial=0) for times in (self.arrival, self.start, self.end)))

    @cached_property
    def waited(self) -> np.ndarray:
        """Each job's wait, from its arrival until its review began or it abandoned."""
        return np.where(self.outcome == ABANDONED, self.end, self.start) - self.arrival

    @cached_property
    def is_timed(self) -> np.ndarray:
        """Whether each job was reviewed, from a known start and for a known time."""
        return (self.outcome == SERVED) & ~np.isnan(self.start + self.handling)

    @cached_property
    def day(self) -> np.ndarray:
        """Each job's day, counted from `monday`."""
        return np.maximum.accumulate(self.clock // DAY).astype(np.int64)

    @property
    def has_times_of_day(self) -> bool:
        """Whether arrivals have clock times, and are not dates alone."""
        return self.monday is None or bool((self.clock % DAY).any())

    @property
    def has_starts(self) -> bool:
        """Whether most served jobs have a start time."""
        return bool(2 * (~np.isnan(self.start)).sum() > (self.outcome == SERVED).sum())

    @property
    def has_reviewers(self) -> bool:
        """Whether most served jobs have a reviewer, a start time and a handling time."""
        is_complete = (self.reviewer != NOBODY) & ~np.isnan(self.start + self.handling)
        return bool(2 * is_complete.sum() > (self.outcome == SERVED).sum())

    def handling_of(self, k: int) -> np.ndarray:
        """Return the known handling times of class `k`, leaving out jobs whose class was imputed."""
        return self.handling[(self.true_class == k) & self.is_labelled & ~np.isnan(self.handling)]

    def when(self, job: int, *, with_time: bool = True) -> str:
        """Return a job's arrival in words."""
        moment = pd.Timestamp(0) + pd.Timedelta(round(self.clock[job]) + (self.monday or 0) * DAY, "s")
        day = f"day {self.day[job] + 1}" if self.monday is None else moment.strftime("%a %Y-%m-%d")
        return f"{day} {moment:%H:%M}" if with_time else day


def group_of_class(system: System) -> np.ndarray:
    """Return each class's position in `system.groups`."""
    groups = [name_key(name) for name in system.groups]
    return np.array([groups.index(job_class.key[0]) for job_class in system.classes])
