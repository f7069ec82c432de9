"""Read a log's columns of timestamps together, so that they share one order of day, month and year.

`InstantReader.parse` reads each column, and `InstantReader.resolve` settles the order and the zones for all.
Timestamps in text are parsed in `dates.py`. Those that are numbers are parsed here: Unix times, packed digits
such as 20260305083000, a spreadsheet's serial dates, or a count of some unit.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from evaluate.inputs.questions import Answer, Question, answers
from evaluate.inputs.tables.table import Table, release_memory
from evaluate.inputs.times.dates import (
    DATE_ORDERS,
    ParsedTimes,
    parse_date,
    parse_datetimes,
    parse_text,
    plausible_orders,
    resolve_zone,
    utc_offsets,
)
from queueing.errors import InputError
from queueing.system.times import UNITS, time_in_words, unit_seconds

DAY = 86_400
# How exports write a missing value, in lower case.
BLANKS = ("", "-", "--", "–", "—", "na", "n/a", "#n/a", "nan", "nat", "none", "null", "(null)", "nil", "\\n")
# The numbers that tools write for a time that is not known.
_PLACEHOLDERS = (0, -1)
# The units that an error may suggest for bare numbers.
SUGGESTED_UNITS = ("milliseconds", "seconds", "minutes", "hours", "days")
_LONG_UNITS = "milliseconds|millis|seconds|secs|sec|minutes|mins|min|hours|hrs|days"
_SHORT_UNITS = "ms|s|m|h|hr|d"
_UTC = ("+0",)
# The cells that are looked at to tell numbers from text. A convention: enough for a majority.
_SAMPLE_CELLS = 50

# What a number means is told by its range. These are conventions, wide enough for the dates of any real log.
_REAL_SECONDS = (365 * DAY, 47_117 * DAY)  # 1971 to 2098. Any other time is a placeholder
_PACKED_DAYS = (365, 47_482)  # 1971 to 2099, in days since 1970
_UNIX_SECONDS = (5e8, 5e9)  # 1985 to 2128
_LATEST_LIKELY_UNIX = 2.2e9  # 2039
_SERIAL_DAYS = (26_000, 80_000)  # 1971 to 2119, as a spreadsheet's serial dates
_LIKELY_SERIAL_DAYS = (26_000, 51_136)  # 1971 to 2040
_MAX_SERIAL_SPAN_DAYS = 600  # numbers that are spread wider may as well be a count of seconds
_SERIAL_EPOCH = 25_569  # 1 January 1970
_MIN_LOG_SECONDS, _MAX_LOG_SECONDS = 600, 20 * 365 * DAY
# With this many distinct values, Unix times would not all be valid packed dates by chance.
_CONCLUSIVE_COUNT = 30
# For a packed timestamp of each length, how many of its digits may be the clock time's.
_CLOCK_DIGITS = {
    **dict.fromkeys((5, 6, 7, 8), (0,)),
    9: (4,),
    10: (2, 4),
    11: (6,),
    12: (4, 6),
    14: (6,),
    17: (9,),
}


def clean_text(table: Table, column: str) -> tuple[pd.Series, np.ndarray]:
    """Return the cells stripped and with ASCII spaces and minus signs, and a mask of the `BLANKS`."""
    text = table.text(column).str.strip()
    is_blank = (text.str.len() <= max(map(len, BLANKS))).to_numpy(
        bool, copy=True
    )  # spares lowering most cells
    is_blank[is_blank] = text[is_blank].str.lower().isin(BLANKS).to_numpy(bool)
    if not pc.all(pc.string_is_ascii(pa.array(text))).as_py():
        text = text.str.replace("[\u00a0\u202f]", " ", regex=True).str.replace("\u2212", "-")
    return text, is_blank


def split_unit(header: str) -> tuple[str, str | None]:
    """Split a header key into its letters and digits, and any unit: "talk_time_(s)" is ("talktime", "s")."""
    match = re.fullmatch(rf"(.+?)(?:(?:[\W_]+in)?[\W_]*({_LONG_UNITS})|[\W_]+({_SHORT_UNITS}))\W*", header)
    if match and not header.endswith("admin"):  # which only looks as if it ended in "min"
        stem, unit = match[1], match[2] or match[3]
    else:
        stem, unit = re.sub(r"[\W_]*(utc|gmt|local|\(.*\)|\[.*\])$", "", header), None
    return re.sub(r"[\W_]+", "", stem), "ms" if unit == "millis" else unit


@dataclass(frozen=True, eq=False)
class Instants:
    """A column of timestamps, as wall-clock times and their offsets from UTC."""

    wall: np.ndarray  # seconds since 1970 as the clock showed them; NaN for a blank cell or a placeholder
    offset: np.ndarray  # in seconds; NaN where no zone is given
    lacks_date: np.ndarray  # in these rows `wall` is only the time of day
    is_dated: bool  # False if the times count from an arbitrary zero


@dataclass(frozen=True)
class InstantReader:
    """A reader of timestamps, with `log.arrival_unit`, `date_order`, `time_zone` and, by column, `units`."""

    table: Table
    unit: str | None = None
    date_order: str | None = None
    zone: ZoneInfo | None = None
    units: Mapping[str, str] = field(default_factory=dict)

    def parse(self, columns: Sequence[str]) -> ParsedTimes:
        """Parse one column of timestamps, or one of dates and one of clock times, in either order."""
        dates = self._parse_column(columns[0])
        if len(columns) == 1:
            return dates
        clock = self.parse_clock(columns[1])
        if np.any(dates.lacks_date) and not np.any(clock.lacks_date):
            return self.parse(columns[::-1])
        # A spreadsheet may add a dummy date to a time of day, or a time to a date. Drop both.
        seconds = dates.seconds // DAY * DAY + clock.seconds % DAY
        is_blank = dates.is_blank | clock.is_blank
        return replace(
            dates, seconds=seconds, is_blank=is_blank, zones=clock.zones, zone_codes=clock.zone_codes
        )

    def parse_clock(self, column: str) -> ParsedTimes:
        """Parse a column in which any numbers are times of day."""
        return self._parse_column(column, is_clock=True)

    def resolve(self, columns: Mapping[str, ParsedTimes]) -> dict[str, Instants]:
        """Settle the date order and the zones of all parsed columns, which are given and returned by name."""
        order = self.date_order or self.infer_date_order(columns)
        log_zones = {zone for times in columns.values() for zone in times.zones if zone}
        instants = {}
        for column, times in columns.items():
            wall = times.days[times.date_codes, DATE_ORDERS.index(order)] * DAY + times.seconds
            self.table.refuse(
                np.isnan(wall) & ~times.is_blank,
                column,
                f"is not in {order} order.",
                answers("date_order", DATE_ORDERS),
            )
            lacks_date = np.broadcast_to(times.lacks_date, wall.shape)
            if times.is_dated:
                earliest, latest = _REAL_SECONDS
                wall[~lacks_date & ((wall < earliest) | (wall > latest))] = np.nan
            offset = self._resolve_offsets(column, times, wall, log_zones)
            instants[column] = Instants(wall, offset, lacks_date, times.is_dated)
        return instants

    def _parse_column(self, column: str, *, is_clock: bool = False) -> ParsedTimes:
        table = self.table
        if pd.api.types.is_datetime64_any_dtype(table.frame[column]):
            return parse_datetimes(table.frame[column])
        text, is_blank = clean_text(table, column)
        subject = f"{table.source}: {table.header(column)}"
        if _is_mostly_numeric(text, is_blank):
            is_rounded = text.str.fullmatch(r"\d[.,]\d{1,5}E\+(09|1\d)").to_numpy(bool)  # as in 2.02603E+13
            if is_rounded.any() and text.nunique() < len(text) / 2:
                table.refuse(
                    is_rounded, column, "was rounded by a spreadsheet. Export the times as text.", ()
                )
            numbers, _ = table.try_numbers(column)
            if is_clock:
                times = _parse_clock_numbers(numbers, is_blank, subject)
            else:
                unit = self.units.get(column) or self.unit or split_unit(column)[1]
                times = _parse_numbers(numbers, is_blank, unit, self.date_order, subject)
        else:
            is_placeholder = text.isin([str(number) for number in _PLACEHOLDERS]).to_numpy(bool)
            times = parse_text(text, is_blank | is_placeholder)
        release_memory()

        if times.is_partly_swapped:
            raise InputError(
                f"{table.source}: a spreadsheet has read only the days up to 12 in {column} as dates, and "
                "swapped them with their months. Use the file as it was first exported."
            )
        if times.zones == ("",) and times.is_dated and re.search(r"(?<![a-z])(utc|gmt)\W*$", column):
            times = replace(times, zones=_UTC)
        is_unparsed = np.isnan(times.seconds) | np.isnan(times.days).all(axis=1)[times.date_codes]
        problem = "is not a time with its date and year. Write it as 2026-03-01 14:05:00."
        table.refuse(is_unparsed & ~times.is_blank, column, problem)
        return times

    def infer_date_order(self, columns: Mapping[str, ParsedTimes]) -> str:
        """Return the one order of day, month and year that fits all columns, or else ask."""
        days = np.unique(np.concatenate([times.days for times in columns.values()]), axis=0)
        orders = plausible_orders(days)
        positions = [DATE_ORDERS.index(order) for order in orders]
        log_days = days[:, positions[0]]
        if len(np.unique(log_days[log_days > 0])) > 1:  # a log of one day is as long in any order
            problem, choices = "can be read in more than one order.", answers("date_order", orders)
            for column, times in columns.items():
                is_ambiguous = (np.ptp(times.days[:, positions], axis=1) > 0)[times.date_codes]
                self.table.refuse(
                    np.broadcast_to(is_ambiguous, times.is_blank.shape), column, problem, choices
                )
        return orders[0]

    def _resolve_offsets(
        self, column: str, times: ParsedTimes, wall: np.ndarray, log_zones: set[str]
    ) -> np.ndarray:
        offsets = np.full(len(wall), np.nan)
        for code, zone in enumerate(times.zones):
            if not zone:
                continue
            rows = np.broadcast_to(times.zone_codes == code, wall.shape)
            meaning = resolve_zone(zone, log_zones, self.zone)
            if isinstance(meaning, ZoneInfo):
                offsets[rows] = utc_offsets(meaning, wall[rows], is_utc=False)
            elif meaning is not None:
                offsets[rows] = meaning
            elif len(log_zones) > 1 or self.zone:  # a log's only zone is taken as the team's own
                problem = "has a zone that is unclear. Set log.time_zone to it, as in Asia/Kolkata."
                self.table.refuse(rows, column, problem, ())
        return offsets


def is_at_midnight(times: ParsedTimes) -> bool:
    """Return whether a column has dates alone."""
    return times.is_dated and not np.any(times.lacks_date) and not np.nan_to_num(times.seconds % DAY).any()


def _is_mostly_numeric(text: pd.Series, is_blank: np.ndarray) -> bool:
    sample = text[~is_blank].iloc[:: max(len(text) // _SAMPLE_CELLS, 1)]
    return len(sample) > 0 and sample.str.fullmatch(r"[-+]?[\d,]*\d[.,]?\d*([eE][-+]?\d+)?").mean() > 0.5


def _parse_numbers(
    numbers: np.ndarray, is_blank: np.ndarray, unit: str | None, date_order: str | None, subject: str
) -> ParsedTimes:
    """Parse numeric timestamps, telling their kind by their range. `subject` names the column in errors."""
    is_placeholder = np.isin(numbers, _PLACEHOLDERS)
    is_valid = np.isfinite(numbers) & ~is_placeholder
    valid = numbers[is_valid]
    # As dates, 0 and -1 are missing. As a count of some unit they are ordinary numbers.
    dates, is_missing = np.where(is_valid, numbers, np.nan), is_blank | is_placeholder
    if not len(valid):
        return ParsedTimes(numbers, is_blank, is_dated=False) if unit else ParsedTimes(dates, is_missing)
    low, high = np.quantile(valid, (0.02, 0.98), method="nearest")  # leaves out any other placeholders
    packed = _parse_packed(dates, is_missing, date_order)

    if unit is not None:
        scale = unit_seconds("log.arrival_unit", unit)
        if packed and np.ptp(valid) * scale < _MIN_LOG_SECONDS:
            raise InputError(
                f"{subject} holds dates such as {low:.0f}, and not {unit}. Remove log.arrival_unit."
            )
        if _is_within(low * scale, high * scale, _UNIX_SECONDS) and scale <= 1:
            return ParsedTimes(dates * scale, is_missing, zones=_UTC)
        if _is_within(low, high, _SERIAL_DAYS) and scale == DAY:
            return _from_serial_dates(dates, is_missing)
        return ParsedTimes(numbers * scale, is_blank, is_dated=False)

    ticks_per_second = next(
        (ticks for ticks in (1, 1e3, 1e6, 1e9) if _is_within(low / ticks, high / ticks, _UNIX_SECONDS)), None
    )
    if packed:
        may_be_unix = ticks_per_second and not date_order and low <= _LATEST_LIKELY_UNIX
        if may_be_unix and len(pd.unique(valid)) < _CONCLUSIVE_COUNT:
            raise Question(
                f"{subject} may hold Unix times or packed dates, as {low:.0f} is both.",
                [
                    Answer({"arrival_unit": "seconds"}, "Unix times"),
                    Answer({"date_order": "ymd"}, "packed dates"),
                ],
            )
        return packed
    if ticks_per_second:
        return ParsedTimes(dates / ticks_per_second, is_missing, zones=_UTC)
    is_serial = _is_within(low, high, _LIKELY_SERIAL_DAYS)
    # Whole days recur from job to job, as a count of seconds would not.
    if (
        is_serial
        and high - low < _MAX_SERIAL_SPAN_DAYS
        and ((valid % 1).any() or high - low < len(valid) / 2)
    ):
        return _from_serial_dates(dates, is_missing)
    units = [
        Answer({"arrival_unit": unit}, f"the log then spans {time_in_words(span, 'second')}")
        for unit in SUGGESTED_UNITS[:: -1 if is_serial else 1]
        if _MIN_LOG_SECONDS <= (span := np.ptp(valid) * UNITS[unit]) <= _MAX_LOG_SECONDS
    ]
    raise Question(
        f"{subject} holds numbers that are not Unix times or dates.", units, "Set log.arrival_unit."
    )


def _is_within(low: float, high: float, limits: tuple[float, float]) -> bool:
    return limits[0] < low and high < limits[1]


def _from_serial_dates(days: np.ndarray, is_blank: np.ndarray) -> ParsedTimes:
    return ParsedTimes(((days - _SERIAL_EPOCH) * DAY).round(3), is_blank)


def _parse_packed(numbers: np.ndarray, is_blank: np.ndarray, date_order: str | None) -> ParsedTimes | None:
    """Parse digits such as 260305 or 20260305083000, or return None unless every number is such a date."""
    is_valid = ~np.isnan(numbers)
    valid = numbers[is_valid]
    if (valid % 1).any() or valid.min() < 0:
        return None
    digits = len(f"{valid.max():.0f}")
    if digits == 5 and not date_order:  # a date that lost its leading zero looks like any other number
        return None
    earliest, latest = _PACKED_DAYS
    for clock_digits in _CLOCK_DIGITS.get(digits, ()):
        date_digits = 6 if digits - clock_digits <= 6 else 8
        dates, clocks = np.divmod(np.nan_to_num(numbers, nan=valid[0]), 10.0**clock_digits)
        seconds = _packed_clock_seconds(clocks, clock_digits)
        date_codes, distinct_dates = pd.factorize(dates)
        if np.isnan(seconds).any() or len(distinct_dates) > latest:  # more dates than there are valid days
            continue
        days = np.array([parse_date(f"{date:0{date_digits}.0f}") for date in distinct_dates])
        if date_digits == 6 and date_order is None:  # the year is then taken to come first
            days = days[:, [DATE_ORDERS.index("ymd")] * len(DATE_ORDERS)]
        fits_order = ((days >= earliest) & (days < latest)).all(axis=0)
        if fits_order.any():
            return ParsedTimes(np.where(is_valid, seconds, np.nan), is_blank, days, date_codes)
    return None


def _parse_clock_numbers(numbers: np.ndarray, is_blank: np.ndarray, subject: str) -> ParsedTimes:
    """Parse times of day: fractions of a day, HH.MM, decimal hours, or digits such as 830 and 83000."""
    largest = np.nanmax(numbers, initial=0)
    if largest < 1:
        seconds = (numbers * DAY).round(3)
    elif largest <= 24 and _are_hours_and_minutes(numbers[~np.isnan(numbers)]):
        seconds = _packed_clock_seconds((numbers * 100).round(), 4)
    elif largest <= 24:
        seconds = numbers * UNITS["hour"]
    else:
        seconds = _packed_clock_seconds(numbers, 4 if largest <= 2400 else 6)
        if (np.isnan(seconds) != np.isnan(numbers)).any():
            raise InputError(f"{subject} does not hold times of day. Write them as 14:05:00.")
    return ParsedTimes(seconds, is_blank, lacks_date=True)


def _are_hours_and_minutes(numbers: np.ndarray) -> bool:
    """Return whether numbers are HH.MM. Varied decimal hours would show a third decimal, or .60 and over."""
    hundredths = (numbers % 1 * 100).round(6)
    return len(pd.unique(hundredths)) > 3 and bool(((hundredths < 60) & (hundredths % 1 == 0)).all())


def _packed_clock_seconds(numbers: np.ndarray, digits: int) -> np.ndarray:
    """Return the seconds since midnight of HH, HHMM, HHMMSS and so on, with NaN for an invalid time."""
    hours, minutes_and_seconds = np.divmod(numbers * 10.0 ** (6 - digits), 10_000)
    minutes, seconds = np.divmod(minutes_and_seconds, 100)
    is_valid = (hours < 24) & (minutes < 60) & (seconds < 60)
    return np.where(is_valid, hours * 3600 + minutes * 60 + seconds, np.nan)
