"""Shifts: who is on duty at each hour of the week."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from queueing.errors import InputError, require_count

MAX_REVIEWERS = 100_000
HOURS_A_DAY, HOURS_A_WEEK = 24, 168
DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_SETS = {"daily": "mon-sun", "all": "mon-sun", "weekdays": "mon-fri", "weekends": "sat-sun"}


@dataclass(frozen=True)
class Shift:
    """`reviewers` people who work from `start` to `end`, which are clock times.

    `days` are those on which it starts, such as "mon-fri" or "sat, sun", and every day by default. An end
    at or before the start is on the next day. A reviewer finishes the job in hand when the shift ends.

    >>> from queueing import Shift
    >>> Shift("22:00", "06:00", reviewers=3, days="fri-sat").spells
    [(118.0, 126.0), (142.0, 150.0)]
    """

    start: str
    end: str
    reviewers: int
    days: str | None = None

    def __post_init__(self) -> None:
        require_count("reviewers", self.reviewers, least=0, most=MAX_REVIEWERS)
        if _hour("from", self.start) == HOURS_A_DAY:
            raise InputError("from is 24:00. Write 00:00, with the day on which the shift starts.")
        start, end = _hour("from", self.start), _hour("to", self.end)
        if re.fullmatch(r"[1-9]:\d\d", str(self.end).strip()) and end <= start < end + 12:
            raise InputError(
                f"to is {self.end!r}, which may be in the afternoon or on the next morning. Write "
                f"{int(end) + 12}:{self.end.strip()[-2:]} or 0{self.end.strip()}."
            )
        _days(self.days)

    @property
    def spells(self) -> list[tuple[float, float]]:
        """Each start and end in a week, in hours from Monday 00:00. Days that run together are one spell."""
        start = _hour("from", self.start)
        length = (_hour("to", self.end) - start) % HOURS_A_DAY or HOURS_A_DAY
        spells: list[tuple[float, float]] = []
        for day in _days(self.days):
            begins = day * HOURS_A_DAY + start
            runs_on = spells and spells[-1][1] == begins
            spells.append((spells.pop()[0] if runs_on else begins, begins + length))
        return spells


def mean_on_duty(shifts: Sequence[Shift]) -> float:
    hours = sum(shift.reviewers * (end - start) for shift in shifts for start, end in shift.spells)
    return hours / HOURS_A_WEEK


def shifts_for(reviewers: Sequence[int]) -> list[Shift]:
    """Shifts that put so many on duty in each hour of a day or a week. The last to come is first to go."""
    hours, quietest = len(reviewers), reviewers.index(min(reviewers))
    on_duty = reviewers[quietest]
    shifts = [Shift("00:00", "00:00", on_duty)] if on_duty else []
    present: list[tuple[int, int]] = []  # when they came, and how many
    for hour in range(quietest + 1, quietest + hours + 1):
        wanted = reviewers[hour % hours]
        if wanted > on_duty:
            present.append((hour, wanted - on_duty))
        while wanted < on_duty:
            came, count = present.pop()
            leaving = min(count, on_duty - wanted)
            shifts += _shifts_between(came, hour, leaving, hours)
            present += [(came, count - leaving)] if count > leaving else []
            on_duty -= leaving
        on_duty = wanted
    return shifts


def _shifts_between(start: int, end: int, reviewers: int, hours: int) -> list[Shift]:
    """A shift lasts a day at most."""
    shifts = []
    for begins in range(start, end, HOURS_A_DAY):
        ends = min(begins + HOURS_A_DAY, end)
        day = DAYS[begins % hours // HOURS_A_DAY][:3] if hours > HOURS_A_DAY else None
        shifts.append(Shift(f"{begins % HOURS_A_DAY:02}:00", f"{ends % HOURS_A_DAY:02}:00", reviewers, day))
    return shifts


def _hour(key: str, clock: object) -> float:
    found = re.fullmatch(r"(\d{1,2})(?::([0-5]\d)(?::00)?)?\s*([ap]m)?", str(clock).strip().lower())
    if found:
        hour, minute, half = int(found[1]), int(found[2] or 0), found[3]
        if half and 1 <= hour <= 12:
            return hour % 12 + 12 * (half == "pm") + minute / 60
        # A bare 5 may be in the morning or the afternoon.
        if not half and found[2] and hour + minute / 60 <= HOURS_A_DAY:
            return hour + minute / 60
    raise InputError(f'{key} must be a clock time such as "09:00" or "17:30", not {clock!r}.')


def _days(text: str | None) -> list[int]:
    """Days from Monday as 0, in order. A range may pass Sunday, as fri-mon does."""
    days: set[int] = set()
    for part in str(text or "daily").lower().split(","):
        ends = re.split(r"\s*[-\u2013]\s*|\s+to\s+", _DAY_SETS.get(part.strip(), part.strip()), maxsplit=1)
        first, last = _day(ends[0]), _day(ends[-1])
        days.update((first + step) % len(DAYS) for step in range((last - first) % len(DAYS) + 1))
    return sorted(days)


def _day(name: str) -> int:
    for number, day in enumerate(DAYS):
        if len(name) >= 2 and day.startswith(name):
            return number
    raise InputError(f"days: {name!r} is not a day. Write them as in mon-fri, or sat, sun.")
