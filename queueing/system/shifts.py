"""`Shift`, the parsing of its clock times and days, and the conversion of hourly head counts to shifts."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from queueing.errors import InputError, require_count

# A limit by convention, far above any real team. The simulator keeps an entry for each reviewer.
MAX_REVIEWERS = 100_000
HOURS_A_DAY, HOURS_A_WEEK = 24, 168
DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_SETS = {"daily": "mon-sun", "all": "mon-sun", "weekdays": "mon-fri", "weekends": "sat-sun"}


@dataclass(frozen=True)
class Shift:
    """A shift of `reviewers` people, who work from `start` to `end`, which are clock times.

    `days` are those on which it starts, such as "mon-fri" or "sat, sun", and every day by default. An end
    at or before the start is on the next day. A reviewer finishes the job in hand when the shift ends.

    >>> from queueing import JobClass, Shift, System
    >>> nights = Shift("22:00", "06:00", reviewers=3)
    >>> System([JobClass("call", 1, 2, cost=1)], time_unit="hour", shifts=[nights]).on_duty
    1.0
    """

    start: str
    end: str
    reviewers: int
    days: str | None = None

    def __post_init__(self) -> None:
        require_count("reviewers", self.reviewers, least=0, most=MAX_REVIEWERS)
        if _parse_clock("from", self.start) == HOURS_A_DAY:
            raise InputError("from is 24:00. Write 00:00, with the day on which the shift starts.")
        start, end = _parse_clock("from", self.start), _parse_clock("to", self.end)
        # "9:00" to "5:00" probably means 17:00, so refuse to read it as a shift of 20 hours.
        if re.fullmatch(r"[1-9]:\d\d", str(self.end).strip()) and end <= start < end + 12:
            raise InputError(
                f"to is {self.end!r}, which may be in the afternoon or on the next morning. Write "
                f"{int(end) + 12}:{self.end.strip()[-2:]} or 0{self.end.strip()}."
            )
        _parse_days(self.days)  # raises if they cannot be parsed

    @property
    def hours(self) -> float:
        """The length of the shift."""
        return (_parse_clock("to", self.end) - _parse_clock("from", self.start)) % HOURS_A_DAY or HOURS_A_DAY

    @property
    def intervals(self) -> list[tuple[float, float]]:
        """The week's on-duty intervals, in hours from Monday 00:00. Intervals that touch are merged."""
        start_hour = _parse_clock("from", self.start)
        intervals: list[tuple[float, float]] = []
        for day in _parse_days(self.days):
            start = day * HOURS_A_DAY + start_hour
            end = start + self.hours
            if intervals and intervals[-1][1] == start:
                start, _ = intervals.pop()
            intervals.append((start, end))
        return intervals


def mean_on_duty(shifts: Sequence[Shift]) -> float:
    """Return the mean number of reviewers on duty over a week."""
    hours = sum(shift.reviewers * (end - start) for shift in shifts for start, end in shift.intervals)
    return hours / HOURS_A_WEEK


def shifts_for_head_counts(reviewers: Sequence[int]) -> list[Shift]:
    """Return shifts that put reviewers[h] on duty in each hour h of a day or a week."""
    hours, quietest = len(reviewers), reviewers.index(min(reviewers))
    on_duty = reviewers[quietest]
    shifts = [Shift("00:00", "00:00", on_duty)] if on_duty else []
    open_shifts: list[tuple[int, int]] = []  # (starting hour, reviewers). The last to start ends first
    for hour in range(quietest + 1, quietest + hours + 1):
        needed = reviewers[hour % hours]
        if needed > on_duty:
            open_shifts.append((hour, needed - on_duty))
        while needed < on_duty:
            start, count = open_shifts.pop()
            ending = min(count, on_duty - needed)
            shifts += _shifts_between(start, hour, ending, hours)
            if count > ending:
                open_shifts.append((start, count - ending))
            on_duty -= ending
        on_duty = needed
    return shifts


def _shifts_between(start: int, end: int, reviewers: int, cycle_hours: int) -> list[Shift]:
    """Cover the hours from `start` to `end`, in a daily or weekly cycle, with shifts of at most a day."""
    return [
        shift_from(begins, min(HOURS_A_DAY, end - begins), reviewers, cycle_hours)
        for begins in range(start, end, HOURS_A_DAY)
    ]


def shift_from(start: float, length: float, reviewers: int, cycle_hours: int) -> Shift:
    """Return the shift of `length` hours that starts `start` hours into a daily or weekly cycle."""
    day = DAYS[int(start % cycle_hours // HOURS_A_DAY)][:3] if cycle_hours > HOURS_A_DAY else None
    begins, ends = (
        "{:02}:{:02}".format(*divmod(round(hour % HOURS_A_DAY * 60), 60)) for hour in (start, start + length)
    )
    return Shift(begins, ends, reviewers, day)


def _parse_clock(key: str, clock: object) -> float:
    """Parse a clock time as hours after midnight."""
    match = re.fullmatch(r"(\d{1,2})(?::([0-5]\d)(?::00)?)?\s*([ap]m)?", str(clock).strip().lower())
    if match:
        hour, minute, am_pm = int(match[1]), int(match[2] or 0), match[3]
        if am_pm and 1 <= hour <= 12:
            return hour % 12 + 12 * (am_pm == "pm") + minute / 60
        # A bare 5 may be in the morning or the afternoon.
        if not am_pm and match[2] and hour + minute / 60 <= HOURS_A_DAY:
            return hour + minute / 60
    raise InputError(f'{key} must be a clock time such as "09:00" or "17:30", not {clock!r}.')


def _parse_days(text: str | None) -> list[int]:
    """Parse days as sorted numbers, with Monday as 0. A range may pass Sunday, as fri-mon does."""
    days: set[int] = set()
    for part in str(text or "daily").lower().split(","):
        ends = re.split(r"\s*[-\u2013]\s*|\s+to\s+", _DAY_SETS.get(part.strip(), part.strip()), maxsplit=1)
        first, last = _parse_day(ends[0]), _parse_day(ends[-1])
        days.update((first + step) % len(DAYS) for step in range((last - first) % len(DAYS) + 1))
    return sorted(days)


def _parse_day(name: str) -> int:
    for number, day in enumerate(DAYS):
        if len(name) >= 2 and day.startswith(name):  # one letter is ambiguous
            return number
    raise InputError(f"days: {name!r} is not a day. Write them as in mon-fri, or sat, sun.")
