"""A column of instants, taken apart into dates, clock times and zones.

Time zones: as cells write them, and the team's own.

Written dates, and the one order of day, month and year that a whole log has.
"""

import re
import unicodedata
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from queueing.errors import InputError, suggest
from queueing.system.shifts import DAYS

_HOURS = {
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
_OFFSETS = {name: hours * 3600 for hours, names in _HOURS.items() for name in names.split()}
# These name several zones. A second name in the log tells which is meant.
_BESIDE = {
    "CST": dict.fromkeys(("CDT", "EST", "EDT", "MST", "MDT", "PST", "PDT"), -6),
    "AST": {"ADT": -4},
    "IST": {"GMT": 1, "IDT": 2},
}
_OFFSET = r"(?:UTC|GMT|Z)? ?([+-])(\d{1,2})(?::?([0-5]\d))?"
_REGION = r"[A-Z][A-Za-z]+/[A-Z][\w/+-]+"
_MARK = re.compile(
    rf"\s*(?:{_OFFSET}(?: [A-Z]{{2,5}})?|\[?({_REGION})\]?|\(?([A-Z]{{2,5}}|Z|z|utc|gmt)\)?)(?!\w)"
)


def split_zone(text: str) -> tuple[str, str]:
    """What follows a clock time, as its zone and the rest. An offset is given in seconds."""
    if not (found := _MARK.match(text)):
        return "", text
    sign, hours, minutes, region, name = found.groups()
    rest = re.sub(r"\(.*\)|\[.*\]", "", text[found.end() :])
    if sign:
        return f"{sign}{int(hours) * 3600 + int(minutes or 0) * 60}", rest
    return region or name.upper(), rest


@cache
def _zone_names() -> set[str]:
    """Finding them opens every zone's file."""
    return available_timezones()


def find_zone(name: str, key: str = "log.time_zone") -> ZoneInfo:
    known = {zone.casefold(): zone for zone in _zone_names()}
    if name.casefold() not in known:
        hint = suggest(name, sorted(known.values()))
        raise InputError(f"{key}: {name!r} is not a zone such as Europe/Paris. {hint}")
    return ZoneInfo(known[name.casefold()])


def offset_of(mark: str, all_marks: set[str], team: ZoneInfo | None) -> float | ZoneInfo | None:
    """A fixed offset in seconds, or a zone with summer time. None if the mark does not tell."""
    if mark[0] in "+-":
        return float(mark)
    if "/" in mark:
        return ZoneInfo(mark) if mark in _zone_names() else None
    for month in (1, 7) if team else ():
        moment = datetime(2025, month, 15, tzinfo=team)
        if moment.tzname() == mark:
            return (moment.utcoffset() or pd.Timedelta(0)).total_seconds()
    beside = [hours * 3600 for other, hours in _BESIDE.get(mark, {}).items() if other in all_marks]
    return beside[0] if beside else _OFFSETS.get(mark)


def offsets_in(zone: ZoneInfo, seconds: np.ndarray, *, is_utc: bool) -> np.ndarray:
    """The zone's offset at these times, which are in UTC or on its own clocks."""
    # Clocks change on the quarter hour, so each quarter is looked up once.
    codes, quarters = pd.factorize(np.nan_to_num(seconds).clip(0, 5e9) // 900)
    moments = [
        datetime.fromtimestamp(quarter * 900, zone if is_utc else ZoneInfo("UTC")) for quarter in quarters
    ]
    offsets = [moment.replace(tzinfo=zone).utcoffset() or pd.Timedelta(0) for moment in moments]
    return np.array([offset.total_seconds() for offset in offsets])[codes]


ORDERS = ("dmy", "mdy", "ymd")
# What a date such as 0000-00-00 reads as. Like any day before 1971, it stands for "not known".
PLACEHOLDER = -1e6
_EPOCH = date(1970, 1, 1).toordinal()
_LAST_SHORT_YEAR = 68
# In English, German, French, Spanish, Italian, Portuguese and Dutch. A word may stop after three letters.
_MONTHS = (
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
_OTHER_WEEKDAYS = (
    "montag dienstag mittwoch donnerstag freitag samstag sonntag lundi mardi mercredi jeudi vendredi samedi "
    "dimanche lunes martes miercoles jueves viernes sabado domingo lunedi martedi mercoledi giovedi venerdi "
    "sabato domenica maandag dinsdag woensdag donderdag vrijdag zaterdag zondag"
)
_FILLERS = ("t", "at", "of", "on", "de", "um", "a", "uhr", "st", "nd", "rd", "th", "er", "年", "月", "日")
# A reading is absurd if it spreads the log over so many days, and so many times as many as another does.
_ABSURD_DAYS, _ABSURD_FACTOR = 360, 10


def day_number(year: int, month: int, day: int) -> float:
    """Days from 1970, or NaN if there is no such date."""
    if year < 100:
        year += 2000 if year <= _LAST_SHORT_YEAR else 1900
    try:
        return date(year, month, day).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return np.nan


def readings(text: str) -> list[float]:
    """The day number under each of `ORDERS`. A date that shows its own order has the same in all."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text.lower()) if not unicodedata.combining(c))
    numbers, month, weekday = re.findall(r"[0-9]+", plain), None, None
    for word in re.findall(r"[^\W\d_]+", plain):
        if word in _FILLERS:
            continue
        months = [n for n, names in enumerate(_MONTHS, 1) if len(word) > 2 and _begins(word, names)]
        weekdays = [n for n, name in enumerate(DAYS) if len(word) > 1 and name.startswith(word)]
        if len(months) == 1:
            month = months[0]
        elif weekdays:
            weekday = weekdays[0]
        elif len(word) < 2 or not _begins(word, _OTHER_WEEKDAYS):
            return [np.nan] * len(ORDERS)
    days = _with_named_month(numbers, month) if month and len(numbers) < 3 else _in_figures(numbers)
    if re.search(r"\d\.\s?\d+\.", plain) and not np.isnan(days[0]):
        days[1] = days[0] if days[1] == days[0] else np.nan  # dates with points have the day first
    on_weekday = [day if (day + 3) % 7 == weekday else np.nan for day in days]
    return days if np.isnan(on_weekday).all() else on_weekday


def _begins(word: str, names: str) -> bool:
    return any(name.startswith(word) for name in names.split())


def _with_named_month(numbers: list[str], month: int) -> list[float]:
    if len(numbers) != 2:
        return [np.nan] * len(ORDERS)
    first, last = map(int, numbers)
    day_first, year_first = day_number(last, month, first), day_number(first, month, last)
    if len(numbers[0]) > 2 or len(numbers[1]) > 2:
        return [year_first if len(numbers[0]) > 2 else day_first] * len(ORDERS)
    return [day_first, day_first, year_first]


def _in_figures(numbers: list[str]) -> list[float]:
    if len(numbers) == 1 and len(digits := numbers[0]) in (6, 8):
        has_year_first = len(digits) == 8 and not np.isnan(
            _in_figures([digits[:4], digits[4:6], digits[6:]])[0]
        )
        cut = 4 if has_year_first and digits.startswith(("19", "20", "00", "99")) else 2
        numbers = [digits[:cut], digits[cut : cut + 2], digits[cut + 2 :]]
    if len(numbers) != 3:
        return [np.nan] * len(ORDERS)
    first, middle, last = map(int, numbers)
    if {numbers[0], numbers[2]} & {"0000", "0001", "1900"} or not (first or middle or last):
        return [PLACEHOLDER] * len(ORDERS)
    if len(numbers[0]) > 2:
        return [day_number(first, middle, last)] * len(ORDERS)
    year_first = day_number(first, middle, last) if len(numbers[2]) <= 2 else np.nan
    return [day_number(last, middle, first), day_number(last, first, middle), year_first]


def possible_orders(days: np.ndarray) -> list[str]:
    """The orders that fit all `days`, which has the readings of each date. Those that agree count once.

    If none fits them all, it is the one that fits most.
    """
    days = days[~np.isnan(days).all(axis=1)]
    misfits = np.isnan(days).sum(axis=0)
    if misfits.min() > 0 or not len(days):
        return [ORDERS[misfits.argmin()]]
    spans: dict[str, float] = {}
    for position in np.flatnonzero(misfits == 0):
        own = days[:, position]
        if not any(np.array_equal(own, days[:, ORDERS.index(order)]) for order in spans):
            known = own[own > 0]
            spans[ORDERS[position]] = (
                np.ptp(np.quantile(known, (0.05, 0.95), method="nearest")) if len(known) else 0
            )
    most = max(_ABSURD_DAYS, _ABSURD_FACTOR * min(spans.values()))
    return [order for order, span in spans.items() if span <= most]


_AROUND_CLOCK = (
    r"^(?P<before>|.*?[^\d:+]|.*?\d{4}:)(?P<clock>\d{1,2}:\d\d?(?::\d\d?)?)(?P<fraction>(?:[.,]\d+)?)"
    r"(?P<after>(?:[^\d:].*)?)$"
)
# Clock times without colons: 08.30.00, 8h30, T083000 and 8 pm.
_OTHER_CLOCKS = (
    (r"(\d[ ,T]+\d{1,2})[.-](\d\d)[.-](\d\d)", r"\1:\2:\3"),
    (r"(-\d\d-\d\d)-(\d\d)\.(\d\d)\.(\d\d)", r"\1 \2:\3:\4"),
    (r"(\d[ ,T]+\d{1,2})\.(\d\d)($|[^\d.])", r"\1:\2\3"),
    (r"(\d) ?h ?(\d\d?) ?m ?(\d\d?) ?s\b", r"\1:\2:\3"),
    (r"(\d) ?h ?(\d\d)(?:m\b)?", r"\1:\2"),
    (r"(\d) ?h\b", r"\1:00"),
    (r"(\d[T _-]\d\d)(\d\d)(\d\d)($|\D)", r"\1:\2:\3\4"),
    (r"((?:\d{6}|\d+[-/.]\d+[-/.]\d+)[T _-]\d\d)(\d\d)($|[^\d:])", r"\1:\2\3"),
    (r"((?:^|[ ,])\d{1,2}) ?([aApP]\.?[mM])", r"\1:00 \2"),
    (r"(\d{4}-\d\d-\d\d[T ]\d\d)($|[Z+])", r"\1:00\2"),
)
# Pieces share the cores, and bound the memory.
_PIECE_ROWS, _THREADS = 50_000, 4
_SAMPLE_ROWS = 100
_HALVES = ("", "a", "p")
_HALF_DAY = re.compile(r"\s*([ap])\.? ?m\b\.?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Written:
    """Row i is days[date[i]] days and seconds[i] seconds from 1970, in the zone marks[zone[i]].

    `days` has a column for each order of day, month and year. `seconds` is NaN where a cell is blank or no
    time at all. A row that `lacks_date` is a clock time alone. Without `is_dated`, times count from a zero of
    their own.
    """

    seconds: np.ndarray
    blank: np.ndarray
    days: np.ndarray = field(default_factory=lambda: np.zeros((1, len(ORDERS))))
    date: np.ndarray | int = 0
    marks: tuple[str, ...] = ("",)
    zone: np.ndarray | int = 0
    lacks_date: np.ndarray | bool = False
    is_dated: bool = True
    is_half_swapped: bool = False


def from_datetimes(cells: pd.Series) -> Written:
    """Parquet's and pandas' own times, which may carry a zone."""
    wall, blank = cells.dt.tz_localize(None), cells.isna().to_numpy()
    seconds = np.where(blank, np.nan, wall.to_numpy("datetime64[us]").astype(np.int64) / 1e6)
    if cells.dt.tz is None:
        return Written(seconds, blank)
    zone, offsets = pd.factorize((wall - cells.dt.tz_convert(None)).dt.total_seconds().fillna(0))
    return Written(seconds, blank, marks=tuple(f"{offset:+.0f}" for offset in offsets), zone=zone)


def from_text(text: pd.Series, blank: np.ndarray) -> Written:
    cells = pa.array(text.mask(blank) if blank.any() else text)
    try:  # plain ISO 8601 is by far the commonest, and Arrow reads it ten times as fast
        cells[:: len(cells) // _SAMPLE_ROWS + 1].cast(pa.timestamp("us"))  # it is slow to fail on them all
        microseconds = cells.cast(pa.timestamp("us")).cast(pa.int64()).fill_null(0).to_numpy()
    except pa.ArrowInvalid:
        return _from_any_spelling(cells, blank)
    return Written(np.where(blank, np.nan, microseconds / 1e6), blank)


def _from_any_spelling(cells: pa.Array, blank: np.ndarray) -> Written:
    """A log has few distinct dates, clock times and zones, and only those are parsed."""
    pieces = [cells[first : first + _PIECE_ROWS] for first in range(0, len(cells), _PIECE_ROWS)]
    with ThreadPoolExecutor(_THREADS) as pool:
        parts = pa.concat_tables(pool.map(_take_apart, pieces)).unify_dictionaries()
    around, clock = parts["around"].combine_chunks(), parts["clock"].combine_chunks()
    date = around.indices.to_numpy()
    dates, halves, marks = zip(*map(_split_around, around.dictionary.to_pylist()), strict=True)

    by_half = [[_clock_seconds(own, half) for half in _HALVES] for own in clock.dictionary.to_pylist()]
    half = np.array([_HALVES.index(half) for half in halves])[date]
    seconds = np.array(by_half, float)[clock.indices.to_numpy(), half] + parts["fraction"].to_numpy()

    is_empty = np.array([not text.strip(" ,T") for text in dates])
    days = np.array([readings(text) for text in dates])
    days[is_empty] = 0
    has_clock = parts["has_clock"].to_numpy()
    seconds[blank | (is_empty[date] & ~has_clock)] = np.nan
    zone, distinct_marks = pd.factorize(np.array(marks, object))
    written = Written(
        seconds, blank, days, date, tuple(distinct_marks), zone[date], is_empty[date] & has_clock
    )
    return replace(written, is_half_swapped=_is_half_swapped(dates))


def _is_half_swapped(dates: tuple[str, ...]) -> bool:
    """A spreadsheet with another order of dates swaps those that it can read, and leaves the rest."""
    swapped = [int(found[1]) for text in dates if (found := re.match(r"20\d\d-\d\d-(\d\d)", text))]
    left = [
        max(map(int, found.groups()))
        for text in dates
        if (found := re.match(r"(\d\d?)[/.-](\d\d?)[/.-]", text))
    ]
    return len(swapped) > 1 and len(left) > 1 and max(swapped) <= 12 < min(left)


def _take_apart(cells: pa.Array) -> pa.Table:
    """Each cell's clock time, the fraction of its second, and what stands around them."""
    cells = cells.fill_null("")
    parts = pc.extract_regex(cells, _AROUND_CLOCK)
    for pattern, colons in _OTHER_CLOCKS:
        if pc.all(pc.or_(parts.is_valid(), pc.equal(cells, ""))).as_py():
            break
        rewritten = pc.if_else(parts.is_valid(), cells, pc.replace_substring_regex(cells, pattern, colons))
        if not rewritten.equals(cells):
            cells, parts = rewritten, pc.extract_regex(rewritten, _AROUND_CLOCK)
    before = pc.if_else(parts.is_valid(), pc.struct_field(parts, "before"), cells)
    clock, fraction, after = (pc.struct_field(parts, n).fill_null("") for n in ("clock", "fraction", "after"))
    around = pc.binary_join_element_wise(before, after, pa.scalar("\0", before.type))
    fraction = pc.replace_substring(pc.if_else(pc.equal(fraction, ""), ".0", fraction), ",", ".")
    columns = [
        around.dictionary_encode(),
        clock.dictionary_encode(),
        fraction.cast(pa.float64()),
        parts.is_valid(),
    ]
    return pa.table(columns, ["around", "clock", "fraction", "has_clock"])


def _split_around(text: str) -> tuple[str, str, str]:
    """From what stands before and after a clock time: the date, "a" or "p" or neither, and the zone."""
    before, _, after = text.partition("\0")
    half = _HALF_DAY.match(after)
    mark, rest = split_zone(after[half.end() :] if half else after)
    return f"{before} {rest}", half[1].lower() if half else "", mark


def _clock_seconds(clock: str, half: str) -> float:
    hours, minutes, seconds = (*map(int, (clock or "0:0").split(":")), 0)[:3]
    if half and hours <= 12:
        hours = hours % 12 + 12 * (half == "p")
    is_valid = minutes < 60 and seconds <= 60 and (hours < 24 or (hours, minutes, seconds) == (24, 0, 0))
    return hours * 3600 + minutes * 60 + seconds if is_valid else np.nan
