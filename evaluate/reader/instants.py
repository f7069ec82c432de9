"""A log's columns of instants, read together so that they share one order of dates and one clock.

What the cells and the header of a column of times say before any of them is parsed.

Instants that are numbers: Unix times, packed digits, spreadsheet dates, or a count of some unit.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evaluate.reader.dates import (
    ORDERS,
    Written,
    from_datetimes,
    from_text,
    offset_of,
    offsets_in,
    possible_orders,
    readings,
)
from evaluate.reader.table import Table, release_memory
from queueing.errors import InputError
from queueing.system.times import UNITS, time_in_words, unit_seconds

DAY = 86_400
BLANKS = ("", "-", "--", "–", "—", "na", "n/a", "#n/a", "nan", "nat", "none", "null", "(null)", "nil", "\\n")
_LONG_UNITS = "milliseconds|millis|seconds|secs|sec|minutes|mins|min|hours|hrs|days"
_SHORT_UNITS = "ms|s|m|h|hr|d"


def filled_text(table: Table, column: str) -> tuple[pd.Series, np.ndarray]:
    """The cells with plain spaces, and which of them are blank."""
    text = table.text(column).str.strip()
    blank = text.str.lower().isin(BLANKS).to_numpy(bool)
    if text.str.contains("[\u00a0\u202f\u2212]").any():
        text = text.str.replace("[\u00a0\u202f]", " ", regex=True).str.replace("\u2212", "-")
    return text, blank


def split_unit(header: str) -> tuple[str, str | None]:
    """A tidied header's letters and digits without its unit, and that unit: talk_time_(s) gives talktime."""
    found = re.fullmatch(rf"(.+?)(?:(?:[\W_]+in)?[\W_]*({_LONG_UNITS})|[\W_]+({_SHORT_UNITS}))\W*", header)
    if found and not header.endswith("admin"):
        stem, unit = found[1], found[2] or found[3]
    else:
        stem, unit = re.sub(r"[\W_]*(utc|gmt|local|\(.*\)|\[.*\])$", "", header), None
    return re.sub(r"[\W_]+", "", stem), "ms" if unit == "millis" else unit


_UTC = ("+0",)
_UNIX = (5e8, 5e9)  # 1985 to 2128
_LIKELY_UNIX = 2.2e9  # 2039
# A spreadsheet's days, for 2000 to 2040 and for any likely year. Its day 25,569 is 1 January 1970.
_LIKELY_SHEET_DAYS, _SHEET_DAYS, _SHEET_EPOCH = (36_526, 51_136), (26_000, 80_000), 25_569
# By the number of digits, how many of them may be the clock time's.
_CLOCK_DIGITS = {
    5: (0,),
    6: (0,),
    7: (0,),
    8: (0,),
    9: (4,),
    10: (2, 4),
    11: (6,),
    12: (4, 6),
    14: (6,),
    17: (9,),
}
_LIKELY_DAYS = (365, 47_482)  # 1971 to 2099
# So many distinct Unix times are never all packed dates by chance.
_NO_CHANCE = 30
_LIKELY_SPAN = (600, 20 * 365 * DAY)
# Tools write these for a time that is not known.
_UNKNOWN = (0, -1)


def from_numbers(
    numbers: np.ndarray, blank: np.ndarray, unit: str | None, date_order: str | None, subject: str
) -> Written:
    """`subject` names the file and the column in a question."""
    is_known = np.isfinite(numbers) & ~np.isin(numbers, _UNKNOWN)
    known, dated = numbers[is_known], np.where(is_known, numbers, np.nan)
    unknown = blank | np.isin(numbers, _UNKNOWN)
    if not len(known):
        return Written(numbers, blank, is_dated=False) if unit else Written(dated, unknown)
    low, high = np.quantile(known, (0.02, 0.98), method="nearest")  # without any placeholders
    packed = _packed(dated, unknown, date_order)
    if unit is not None:
        scale = unit_seconds("log.arrival_unit", unit)
        if packed and np.ptp(known) * scale < _LIKELY_SPAN[0]:
            raise InputError(
                f"{subject} holds dates such as {low:.0f}, and not {unit}. Remove log.arrival_unit."
            )
        if _within(low * scale, high * scale, _UNIX) and scale <= 1:
            return Written(dated * scale, unknown, marks=_UTC)
        if _within(low, high, _SHEET_DAYS) and scale == DAY:
            return _sheet_dates(dated, unknown)
        return Written(numbers * scale, blank, is_dated=False)

    per_second = next((n for n in (1, 1e3, 1e6, 1e9) if _within(low / n, high / n, _UNIX)), None)
    if packed and (not per_second or date_order or low > _LIKELY_UNIX or len(pd.unique(known)) >= _NO_CHANCE):
        return packed
    if packed:
        raise InputError(
            f"{subject} may hold Unix times or packed dates, as {low:.0f} is both. Set log.arrival_unit: "
            "seconds for the first, or log.date_order: ymd for the second."
        )
    if per_second:
        return Written(dated / per_second, unknown, marks=_UTC)
    if _within(low, high, _LIKELY_SHEET_DAYS) and (known % 1).any() and high - low < _LIKELY_SPAN[0]:
        return _sheet_dates(dated, unknown)
    raise InputError(f"{subject} holds numbers that are not Unix times or dates. {_advice(np.ptp(known))}")


def clock_from_numbers(numbers: np.ndarray, blank: np.ndarray) -> Written | None:
    """Times of day, as fractions of it or as digits such as 830 and 83000. None if they are neither."""
    most = np.nanmax(numbers, initial=0)
    if most < 1:
        return Written((numbers * DAY).round(3), blank, lacks_date=True)
    if most <= 24 and _are_hours_and_minutes(numbers[~np.isnan(numbers)]):
        return Written(_packed_clock((numbers * 100).round(), 4), blank, lacks_date=True)
    if most <= 24:
        return Written(numbers * UNITS["hour"], blank, lacks_date=True)
    seconds = _packed_clock(numbers, 4 if most <= 2400 else 6)
    return (
        Written(seconds, blank, lacks_date=True) if (np.isnan(seconds) == np.isnan(numbers)).all() else None
    )


def _are_hours_and_minutes(numbers: np.ndarray) -> bool:
    """As in 16.59. Among a few decimal hours, some would have more digits or end in over 59."""
    hundredths = (numbers % 1 * 100).round(6)
    return len(pd.unique(hundredths)) > 3 and bool(((hundredths < 60) & (hundredths % 1 == 0)).all())


def _within(low: float, high: float, limits: tuple[float, float]) -> bool:
    return limits[0] < low and high < limits[1]


def _sheet_dates(days: np.ndarray, blank: np.ndarray) -> Written:
    return Written(((days - _SHEET_EPOCH) * DAY).round(3), blank)


def _advice(span: float) -> str:
    units = [
        f"{name} (the log then spans {time_in_words(span * UNITS[name], 'second')})"
        for name in ("milliseconds", "seconds", "minutes", "hours", "days")
        if _LIKELY_SPAN[0] <= span * UNITS[name] <= _LIKELY_SPAN[1]
    ]
    return f"Set log.arrival_unit{' to ' if units else ''}{' or '.join(units)}."


def _packed(numbers: np.ndarray, blank: np.ndarray, date_order: str | None) -> Written | None:
    """Such as 260305 or 20260305083000, if every number is one. Six digits of date have the year first."""
    known = ~np.isnan(numbers)
    if (numbers[known] % 1).any() or numbers[known].min() < 0:
        return None
    digits = len(f"{numbers[known].max():.0f}")
    for clock_digits in _CLOCK_DIGITS.get(digits, ()):
        width = 6 if digits - clock_digits <= 6 else 8
        dates, clock = np.divmod(np.nan_to_num(numbers, nan=numbers[known][0]), 10.0**clock_digits)
        seconds = _packed_clock(clock, clock_digits)
        codes, distinct = pd.factorize(dates)
        if np.isnan(seconds).any() or len(distinct) > _LIKELY_DAYS[1]:
            continue
        days = np.array([readings(f"{date:0{width}.0f}") for date in distinct])
        if width == 6 and date_order is None:
            days = days[:, [ORDERS.index("ymd")] * len(ORDERS)]
        is_likely = (days >= _LIKELY_DAYS[0]) & (days < _LIKELY_DAYS[1])
        if is_likely.all(axis=0).any() and (digits != 5 or date_order):
            return Written(np.where(known, seconds, np.nan), blank, days, codes)
    return None


def _packed_clock(numbers: np.ndarray, digits: int) -> np.ndarray:
    hours, rest = np.divmod(numbers * 10.0 ** (6 - digits), 10_000)
    minutes, seconds = np.divmod(rest, 100)
    return np.where(
        (hours < 24) & (minutes < 60) & (seconds < 60), hours * 3600 + minutes * 60 + seconds, np.nan
    )


# Earlier and later times than 1971 to 2098 stand for "not known".
_KNOWN = (365 * DAY, 47_117 * DAY)
_EXAMPLE = "Write it as 2026-03-01 14:05:00."


@dataclass(frozen=True, eq=False)
class Instants:
    """Seconds from 1970 as the clock showed them, and that clock's offset from UTC, or NaN if not given.

    `wall` is NaN for a blank cell or a placeholder. Where a row `lacks_date`, it is the time of day.
    """

    wall: np.ndarray
    offset: np.ndarray
    lacks_date: np.ndarray
    is_dated: bool


@dataclass(frozen=True)
class InstantReader:
    table: Table
    unit: str | None = None
    date_order: str | None = None
    zone: ZoneInfo | None = None

    def split(self, columns: Sequence[str]) -> Written:
        """One column, or a date's and a clock time's."""
        written = self._split_one(columns[0])
        if len(columns) == 1:
            return written
        clock = self.split_clock(columns[1])
        if np.any(written.lacks_date) and not np.any(clock.lacks_date):
            return self.split(columns[::-1])
        # A spreadsheet may keep some date under a time of day, or midnight under a date.
        seconds = written.seconds // DAY * DAY + clock.seconds % DAY
        blank = written.blank | clock.blank
        return replace(written, seconds=seconds, blank=blank, marks=clock.marks, zone=clock.zone)

    def split_clock(self, column: str) -> Written:
        """A column in which numbers are times of day."""
        return self._split_one(column, is_clock=True)

    def _split_one(self, column: str, *, is_clock: bool = False) -> Written:
        table = self.table
        if pd.api.types.is_datetime64_any_dtype(table.frame[column]):
            return from_datetimes(table.frame[column])
        text, blank = filled_text(table, column)
        some = text[~blank].iloc[:: max(len(text) // 50, 1)]
        written: Written | None
        if len(some) and some.str.fullmatch(r"[-+]?[\d,]*\d[.,]?\d*([eE][-+]?\d+)?").mean() > 0.5:
            is_rounded = text.str.fullmatch(r"\d[.,]\d{1,5}E\+(09|1\d)").to_numpy(bool)
            if is_rounded.any() and text.nunique() < len(text) / 2:
                table.refuse(is_rounded, column, "was rounded by a spreadsheet. Export the times as text.")
            numbers, unit = table.try_numbers(column)[0], self.unit or split_unit(column)[1]
            if is_clock:
                written = clock_from_numbers(numbers, blank)
            else:
                written = from_numbers(numbers, blank, unit, self.date_order, f"{table.source}: {column}")
        else:
            written = from_text(text, blank | text.isin(("0", "-1")).to_numpy(bool))
        release_memory()
        if written is None:
            raise InputError(f"{table.source}: {column} does not hold times of day. Write them as 14:05:00.")
        if written.is_half_swapped:
            raise InputError(
                f"{table.source}: a spreadsheet has read only the days up to 12 in {column} as dates, and "
                "swapped them with their months. Use the file as it was first exported."
            )
        if written.marks == ("",) and written.is_dated and re.search(r"(?<![a-z])(utc|gmt)\W*$", column):
            written = replace(written, marks=("+0",))
        is_unread = np.isnan(written.seconds) | np.isnan(written.days).all(axis=1)[written.date]
        table.refuse(is_unread & ~written.blank, column, f"is not a time with its date and year. {_EXAMPLE}")
        return written

    def resolve(self, columns: Mapping[str, Written]) -> dict[str, Instants]:
        """`columns` are by header."""
        order = self.date_order or self._find_order(columns)
        marks = {mark for written in columns.values() for mark in written.marks if mark}
        resolved = {}
        for column, written in columns.items():
            wall = written.days[written.date, ORDERS.index(order)] * DAY + written.seconds
            self.table.refuse(np.isnan(wall) & ~written.blank, column, f"is not in {order} order.")
            lacks_date = np.broadcast_to(written.lacks_date, wall.shape)
            if written.is_dated:
                wall[~lacks_date & ((wall < _KNOWN[0]) | (wall > _KNOWN[1]))] = np.nan
            offset = self._offsets(column, written, wall, marks)
            resolved[column] = Instants(wall, offset, lacks_date, written.is_dated)
        return resolved

    def _find_order(self, columns: Mapping[str, Written]) -> str:
        days = np.unique(np.concatenate([written.days for written in columns.values()]), axis=0)
        orders = possible_orders(days)
        readings = days[:, [ORDERS.index(order) for order in orders]]
        if len(np.unique(readings[readings[:, 0] > 0, 0])) > 1:  # one day's log is as long either way
            for column, written in columns.items():
                own = written.days[:, [ORDERS.index(order) for order in orders]]
                differs = np.broadcast_to((np.ptp(own, axis=1) > 0)[written.date], written.blank.shape)
                problem = f"can be read in more than one order. Set log.date_order to {' or '.join(orders)}."
                self.table.refuse(differs, column, problem)
        return orders[0]

    def _offsets(self, column: str, written: Written, wall: np.ndarray, all_marks: set[str]) -> np.ndarray:
        offsets = np.full(len(wall), np.nan)
        for position, mark in enumerate(written.marks):
            if not mark:
                continue
            rows = np.broadcast_to(written.zone == position, wall.shape)
            found = offset_of(mark, all_marks, self.zone)
            if isinstance(found, ZoneInfo):
                offsets[rows] = offsets_in(found, wall[rows], is_utc=False)
            elif found is not None:
                offsets[rows] = found
            elif len(all_marks) > 1 or self.zone:  # alone, it is simply the team's clock
                problem = "has a zone that is unclear. Set log.time_zone to it, as in Asia/Kolkata."
                self.table.refuse(rows, column, problem)
        return offsets
