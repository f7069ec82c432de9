"""Parse timestamps that are written as text into dates, clock times and time zones.

A date such as 03/05/26 fits several orders of day, month and year. So each is parsed under all of
`DATE_ORDERS`. instants.py then uses `plausible_orders` and `resolve_zone` to settle a whole log.
"""

import re
import unicodedata
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from datetime import date, datetime
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from queueing.errors import InputError, suggest
from queueing.system.shifts import DAYS

DATE_ORDERS = ("dmy", "mdy", "ymd")
_EPOCH_ORDINAL = date(1970, 1, 1).toordinal()
_EPOCH_WEEKDAY = 3  # Thursday
# The day number of a date such as 0000-00-00. Like any day before 1971, it stands for "not known".
_PLACEHOLDER_DAY = -1e6
# Two-digit years up to this are in the 2000s, as in POSIX's strptime.
_CENTURY_PIVOT = 68
# An order is implausible if it spreads the log over more than 360 days, and 10 times as far as another order
# does. Reading days as months spreads 12 days over a year, and as years over many. A convention.
_IMPLAUSIBLE_DAYS, _IMPLAUSIBLE_RATIO = 360, 10
# In English, German, French, Spanish, Italian, Portuguese and Dutch. A name may stop after three letters.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
# These are skipped, whereas an English weekday helps to choose the date order.
_OTHER_WEEKDAY_NAMES = (
    "montag dienstag mittwoch donnerstag freitag samstag sonntag lundi mardi mercredi jeudi vendredi samedi "
    "dimanche lunes martes miercoles jueves viernes sabado domingo lunedi martedi mercoledi giovedi venerdi "
    "sabato domenica maandag dinsdag woensdag donderdag vrijdag zaterdag zondag"
)
_FILLERS = ("t", "at", "of", "on", "de", "um", "a", "uhr", "st", "nd", "rd", "th", "er", "年", "月", "日")

_AROUND_CLOCK = (  # splits a cell at its first clock time, such as 8:30 or 08:30:00.5
    r"^(?P<before>|.*?[^\d:+]|.*?\d{4}:)(?P<clock>\d{1,2}:\d\d?(?::\d\d?)?)(?P<fraction>(?:[.,]\d+)?)"
    r"(?P<after>(?:[^\d:].*)?)$"
)
# Each rewrites a clock time without colons into one with them.
_CLOCK_REWRITES = (
    (r"(\d[ ,T]+\d{1,2})[.-](\d\d)[.-](\d\d)", r"\1:\2:\3"),  # 08.30.00
    (r"(-\d\d-\d\d)-(\d\d)\.(\d\d)\.(\d\d)", r"\1 \2:\3:\4"),  # 2026-03-05-08.30.00
    (r"(\d[ ,T]+\d{1,2})\.(\d\d)($|[^\d.])", r"\1:\2\3"),  # 08.30
    (r"(\d) ?h ?(\d\d?) ?m ?(\d\d?) ?s\b", r"\1:\2:\3"),  # 8h30m00s
    (r"(\d) ?h ?(\d\d)(?:m\b)?", r"\1:\2"),  # 8h30
    (r"(\d) ?h\b", r"\1:00"),  # 8h
    (r"(\d[T _-]\d\d)(\d\d)(\d\d)($|\D)", r"\1:\2:\3\4"),  # T083000
    (r"((?:\d{6}|\d+[-/.]\d+[-/.]\d+)[T _-]\d\d)(\d\d)($|[^\d:])", r"\1:\2\3"),  # T0830
    (r"((?:^|[ ,])\d{1,2}) ?([aApP]\.?[mM])", r"\1:00 \2"),  # 8 pm
    (r"(\d{4}-\d\d-\d\d[T ]\d\d)($|[Z+])", r"\1:00\2"),  # T08Z
)
_AM_PM = re.compile(r"\s*([ap])\.? ?m\b\.?", re.IGNORECASE)
_MERIDIEMS = ("", "a", "p")
# Cells are split in batches, which share the cores and bound the memory. The sizes are conventions.
_BATCH_ROWS, _THREADS = 50_000, 4
_ISO_TRIAL_ROWS = 100  # the sample that is tried as ISO 8601 before the whole column

_ABBREVIATIONS_BY_HOURS = {
    0: "Z UT UTC GMT WET",
    1: "BST CET MEZ WEST WAT",
    2: "CEST MESZ EET SAST CAT",
    3: "EEST MSK EAT IDT",
    8: "SGT HKT AWST PHT",
    9: "JST KST",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
    -3: "ADT BRT ART",
    -4: "EDT",
    -5: "EST CDT",
    -6: "MDT",
    -7: "MST PDT",
    -8: "PST AKDT",
    -9: "AKST",
    -10: "HST",
}
_ABBREVIATION_OFFSETS = {
    name: hours * 3600 for hours, names in _ABBREVIATIONS_BY_HOURS.items() for name in names.split()
}
# These name several zones, so another abbreviation in the log decides: beside GMT, IST is UTC+1.
_AMBIGUOUS_ABBREVIATIONS = {
    "CST": dict.fromkeys(("CDT", "EST", "EDT", "MST", "MDT", "PST", "PDT"), -6),
    "AST": {"ADT": -4},
    "IST": {"GMT": 1, "IDT": 2},
}
_NUMERIC_OFFSET = r"(?:UTC|GMT|Z)? ?([+-])(\d{1,2})(?::?([0-5]\d))?"
_IANA_NAME = r"[A-Z][A-Za-z]+/[A-Z][\w/+-]+"
_ZONE = re.compile(
    rf"\s*(?:{_NUMERIC_OFFSET}(?: [A-Z]{{2,5}})?|\[?({_IANA_NAME})\]?|\(?([A-Z]{{2,5}}|Z|z|utc|gmt)\)?)(?!\w)"
)


@dataclass(frozen=True, eq=False)
class ParsedTimes:
    """A column of timestamps whose date order and zones are not yet settled.

    Under the k-th of `DATE_ORDERS`, row i is `days[date_codes[i], k]` days and `seconds[i]` seconds after
    the start of 1970, in the zone `zones[zone_codes[i]]`. A scalar in place of an array holds for every row.
    """

    seconds: np.ndarray  # NaN where a cell is blank, or is no time
    is_blank: np.ndarray
    days: np.ndarray = field(default_factory=lambda: np.zeros((1, len(DATE_ORDERS))))
    date_codes: np.ndarray | int = 0
    zones: tuple[str, ...] = ("",)  # "" for none, an offset in seconds as in "+3600", or a name
    zone_codes: np.ndarray | int = 0
    lacks_date: np.ndarray | bool = False  # the row is a clock time alone
    is_dated: bool = True  # False if the times count from an arbitrary zero, and not from 1970
    is_partly_swapped: bool = False  # a spreadsheet has swapped day and month in some rows


def parse_datetimes(cells: pd.Series) -> ParsedTimes:
    """Convert a column of pandas' datetime type, which may carry a zone."""
    wall, is_blank = cells.dt.tz_localize(None), cells.isna().to_numpy()
    seconds = np.where(is_blank, np.nan, wall.to_numpy("datetime64[us]").astype(np.int64) / 1e6)
    if cells.dt.tz is None:
        return ParsedTimes(seconds, is_blank)
    zone_codes, offsets = pd.factorize((wall - cells.dt.tz_convert(None)).dt.total_seconds().fillna(0))
    zones = tuple(f"{offset:+.0f}" for offset in offsets)
    return ParsedTimes(seconds, is_blank, zones=zones, zone_codes=zone_codes)


def parse_text(text: pd.Series, is_blank: np.ndarray) -> ParsedTimes:
    """Parse a column of strings, in ISO 8601 or any other spelling in docs/inputs.md."""
    cells = pa.array(text.mask(is_blank) if is_blank.any() else text)
    try:  # plain ISO 8601 is by far the commonest, and Arrow reads it ten times as fast
        cells[:: len(cells) // _ISO_TRIAL_ROWS + 1].cast(pa.timestamp("us"))  # a sample is quicker to fail
        microseconds = cells.cast(pa.timestamp("us")).cast(pa.int64()).fill_null(0).to_numpy()
    except pa.ArrowInvalid:
        return _parse_any_spelling(cells, is_blank)
    return ParsedTimes(np.where(is_blank, np.nan, microseconds / 1e6), is_blank)


def _parse_any_spelling(cells: pa.Array, is_blank: np.ndarray) -> ParsedTimes:
    """Split the cells with Arrow, and parse only the distinct dates and clock times in Python."""
    batches = [cells[first : first + _BATCH_ROWS] for first in range(0, len(cells), _BATCH_ROWS)]
    with ThreadPoolExecutor(_THREADS) as pool:
        split = pa.concat_tables(pool.map(_split_off_clock, batches)).unify_dictionaries()
    contexts, clocks = split["context"].combine_chunks(), split["clock"].combine_chunks()
    date_codes, has_clock = contexts.indices.to_numpy(), split["has_clock"].to_numpy()
    dates, meridiems, zones = zip(*map(_split_context, contexts.dictionary.to_pylist()), strict=True)

    seconds_by_meridiem = np.array(
        [
            [_clock_seconds(clock, meridiem) for meridiem in _MERIDIEMS]
            for clock in clocks.dictionary.to_pylist()
        ],
        float,
    )
    meridiem_codes = np.array([_MERIDIEMS.index(meridiem) for meridiem in meridiems])[date_codes]
    seconds = seconds_by_meridiem[clocks.indices.to_numpy(), meridiem_codes] + split["fraction"].to_numpy()

    is_empty_date = np.array([not text.strip(" ,T") for text in dates])
    days = np.array([parse_date(text) for text in dates])
    days[is_empty_date] = 0
    has_no_date = is_empty_date[date_codes]
    seconds[is_blank | (has_no_date & ~has_clock)] = np.nan
    zone_codes, distinct_zones = pd.factorize(np.array(zones, object))
    return ParsedTimes(
        seconds,
        is_blank,
        days,
        date_codes,
        zones=tuple(distinct_zones),
        zone_codes=zone_codes[date_codes],
        lacks_date=has_no_date & has_clock,
        is_partly_swapped=_is_partly_swapped(dates),
    )


def _split_off_clock(cells: pa.Array) -> pa.Table:
    """Split each cell into clock time, fraction of a second, and context: the text around, joined by NUL."""
    cells = cells.fill_null("")
    groups = pc.extract_regex(cells, _AROUND_CLOCK)
    for pattern, replacement in _CLOCK_REWRITES:
        if pc.all(pc.or_(groups.is_valid(), pc.equal(cells, ""))).as_py():
            break
        rewritten = pc.if_else(
            groups.is_valid(), cells, pc.replace_substring_regex(cells, pattern, replacement)
        )
        if not rewritten.equals(cells):
            cells, groups = rewritten, pc.extract_regex(rewritten, _AROUND_CLOCK)
    before = pc.if_else(groups.is_valid(), pc.struct_field(groups, "before"), cells)
    clock, fraction, after = (
        pc.struct_field(groups, name).fill_null("") for name in ("clock", "fraction", "after")
    )
    context = pc.binary_join_element_wise(before, after, pa.scalar("\0", before.type))
    fraction = pc.replace_substring(pc.if_else(pc.equal(fraction, ""), ".0", fraction), ",", ".")
    return pa.table(
        {
            "context": context.dictionary_encode(),
            "clock": clock.dictionary_encode(),
            "fraction": fraction.cast(pa.float64()),
            "has_clock": groups.is_valid(),
        }
    )


def _split_context(context: str) -> tuple[str, str, str]:
    """Split the text around a clock time into the date, one of `_MERIDIEMS`, and the zone."""
    before, _, after = context.partition("\0")
    meridiem = ""
    if am_pm := _AM_PM.match(after):
        meridiem, after = am_pm[1].lower(), after[am_pm.end() :]
    zone, after = _split_off_zone(after)
    return f"{before} {after}", meridiem, zone


def _clock_seconds(clock: str, meridiem: str) -> float:
    """Return the seconds since midnight, or NaN. A leap second and 24:00 are valid."""
    hours, minutes, seconds = (*map(int, (clock or "0:0").split(":")), 0)[:3]  # seconds default to 0
    if meridiem and hours <= 12:
        hours = hours % 12 + (12 if meridiem == "p" else 0)
    is_valid = minutes < 60 and seconds <= 60 and (hours < 24 or (hours, minutes, seconds) == (24, 0, 0))
    return hours * 3600 + minutes * 60 + seconds if is_valid else np.nan


def _is_partly_swapped(dates: tuple[str, ...]) -> bool:
    """Detect a file that was saved again by a spreadsheet with the other order of day and month.

    The spreadsheet converts the days up to 12 to ISO dates, wrongly, and leaves the later days as text.
    """
    converted_days, text_days = [], []
    for text in dates:
        if match := re.match(r"20\d\d-\d\d-(\d\d)", text):
            converted_days.append(int(match[1]))
        elif match := re.match(r"(\d\d?)[/.-](\d\d?)[/.-]", text):
            text_days.append(max(int(match[1]), int(match[2])))
    return len(converted_days) > 1 and len(text_days) > 1 and max(converted_days) <= 12 < min(text_days)


def parse_date(text: str) -> list[float]:
    """Return the days since 1970 under each of `DATE_ORDERS`, with NaN for an order that does not fit.

    A date that shows its order, as 2026-03-05 does, has the same number under all of them.
    """
    decomposed = unicodedata.normalize("NFKD", text.lower())
    unaccented = "".join(letter for letter in decomposed if not unicodedata.combining(letter))
    month = weekday = None
    for word in re.findall(r"[^\W\d_]+", unaccented):
        if word in _FILLERS:
            continue
        months = [i for i, names in enumerate(_MONTH_NAMES, 1) if len(word) > 2 and _abbreviates(word, names)]
        weekdays = [i for i, name in enumerate(DAYS) if len(word) > 1 and name.startswith(word)]
        if len(months) == 1:
            month = months[0]
        elif weekdays:
            weekday = weekdays[0]
        elif len(word) < 2 or not _abbreviates(word, _OTHER_WEEKDAY_NAMES):
            return _under_every_order(np.nan)

    numbers = re.findall(r"[0-9]+", unaccented)
    days = _parse_with_named_month(numbers, month) if month and len(numbers) < 3 else _parse_numeric(numbers)
    day_first, month_first, _ = days
    has_points = re.search(r"\d\.\s?\d+\.", unaccented)
    if has_points and not np.isnan(day_first) and month_first != day_first:
        days[DATE_ORDERS.index("mdy")] = np.nan  # a date such as 5.3.2026 has the day first
    on_weekday = [day if (day + _EPOCH_WEEKDAY) % 7 == weekday else np.nan for day in days]
    return days if np.isnan(on_weekday).all() else on_weekday  # a named weekday rules out the other orders


def _abbreviates(word: str, names: str) -> bool:
    return any(name.startswith(word) for name in names.split())


def _under_every_order(day: float) -> list[float]:
    return [day] * len(DATE_ORDERS)


def _day_number(year: int, month: int, day: int) -> float:
    """Return the days since 1970, or NaN if there is no such date."""
    if year < 100:
        year += 2000 if year <= _CENTURY_PIVOT else 1900
    try:
        return date(year, month, day).toordinal() - _EPOCH_ORDINAL
    except (ValueError, OverflowError):
        return np.nan


def _parse_with_named_month(numbers: list[str], month: int) -> list[float]:
    if len(numbers) != 2:
        return _under_every_order(np.nan)
    first, last = map(int, numbers)
    day_first, year_first = _day_number(last, month, first), _day_number(first, month, last)
    if len(numbers[0]) > 2:  # only a year has over two digits
        return _under_every_order(year_first)
    if len(numbers[1]) > 2:
        return _under_every_order(day_first)
    return [day_first, day_first, year_first]


def _parse_numeric(numbers: list[str]) -> list[float]:
    if len(numbers) == 1 and len(numbers[0]) in (6, 8):
        numbers = _split_packed_date(numbers[0])
    if len(numbers) != 3:
        return _under_every_order(np.nan)
    first, middle, last = map(int, numbers)
    if {numbers[0], numbers[2]} & {"0000", "0001", "1900"} or first == middle == last == 0:
        return _under_every_order(_PLACEHOLDER_DAY)
    if len(numbers[0]) > 2:
        return _under_every_order(_day_number(first, middle, last))
    year_first = _day_number(first, middle, last) if len(numbers[2]) <= 2 else np.nan
    return [_day_number(last, middle, first), _day_number(last, first, middle), year_first]


def _split_packed_date(digits: str) -> list[str]:
    """Split 20260305 after its year, and 260305 or 05032026 after two and four digits."""
    year_first = [digits[:4], digits[4:6], digits[6:]]
    starts_like_year = len(digits) == 8 and digits.startswith(("19", "20", "00", "99"))
    if starts_like_year and not np.isnan(_parse_numeric(year_first)[0]):
        return year_first
    return [digits[:2], digits[2:4], digits[4:]]


def plausible_orders(days: np.ndarray) -> list[str]:
    """Return the orders that fit every date, or else the one that fits most. Orders that agree count once.

    `days` has a row from `parse_date` for each distinct date of a log.
    """
    days = days[~np.isnan(days).all(axis=1)]
    misfits = np.isnan(days).sum(axis=0)
    if misfits.min() > 0 or not len(days):
        return [DATE_ORDERS[misfits.argmin()]]
    span_by_order: dict[str, float] = {}
    for position in np.flatnonzero(misfits == 0):
        order_days = days[:, position]
        if any(np.array_equal(order_days, days[:, DATE_ORDERS.index(order)]) for order in span_by_order):
            continue
        real_days = order_days[order_days > 0]
        # The span leaves out the extremes, which may be stray dates.
        span = np.ptp(np.quantile(real_days, (0.05, 0.95), method="nearest")) if len(real_days) else 0
        span_by_order[DATE_ORDERS[position]] = span
    longest_plausible = max(_IMPLAUSIBLE_DAYS, _IMPLAUSIBLE_RATIO * min(span_by_order.values()))
    return [order for order, span in span_by_order.items() if span <= longest_plausible]


def find_zone(name: str, key: str = "log.time_zone") -> ZoneInfo:
    """Return the IANA time zone of this name, in any letter case. An error names the setting `key`."""
    names = {zone.casefold(): zone for zone in _iana_names()}
    if name.casefold() not in names:
        hint = suggest(name, sorted(names.values()))
        raise InputError(f"{key}: {name!r} is not a zone such as Europe/Paris. {hint}")
    return ZoneInfo(names[name.casefold()])


def resolve_zone(zone: str, log_zones: set[str], team_zone: ZoneInfo | None) -> float | ZoneInfo | None:
    """Return what one of `ParsedTimes.zones` means: seconds from UTC, an IANA zone, or None if unclear.

    An abbreviation is tried against the team's zone, then the log's other zones, then a fixed table.
    """
    if zone[0] in "+-":
        return float(zone)
    if "/" in zone:
        return ZoneInfo(zone) if zone in _iana_names() else None
    if team_zone:
        for month in (1, 7):  # winter and summer time
            moment = datetime(2025, month, 15, tzinfo=team_zone)
            if moment.tzname() == zone:
                return _offset_seconds(moment)
    for other_zone, hours in _AMBIGUOUS_ABBREVIATIONS.get(zone, {}).items():
        if other_zone in log_zones:
            return hours * 3600
    return _ABBREVIATION_OFFSETS.get(zone)


def utc_offsets(zone: ZoneInfo, seconds: np.ndarray, *, is_utc: bool) -> np.ndarray:
    """Return the zone's offset in seconds at each of these times, which are in UTC or in its local time."""
    # Clocks change on the quarter hour, so each 900 s is looked up once. Clip placeholders to 1970–2128.
    codes, quarters = pd.factorize(np.nan_to_num(seconds).clip(0, 5e9) // 900)
    display_zone = zone if is_utc else ZoneInfo("UTC")
    local_times = [datetime.fromtimestamp(quarter * 900, display_zone) for quarter in quarters]
    return np.array([_offset_seconds(moment.replace(tzinfo=zone)) for moment in local_times])[codes]


def _offset_seconds(moment: datetime) -> float:
    offset = moment.utcoffset()
    return offset.total_seconds() if offset else 0.0


def _split_off_zone(text: str) -> tuple[str, str]:
    """Split what follows a clock time into its zone, as in `ParsedTimes.zones`, and the remaining text."""
    match = _ZONE.match(text)
    if not match:
        return "", text
    sign, hours, minutes, iana_name, abbreviation = match.groups()
    remainder = re.sub(r"\(.*\)|\[.*\]", "", text[match.end() :])
    if sign:
        return f"{sign}{int(hours) * 3600 + int(minutes or 0) * 60}", remainder
    return iana_name or abbreviation.upper(), remainder


@cache  # listing them opens every zone's file
def _iana_names() -> set[str]:
    return available_timezones()
