"""A column of instants, taken apart into dates, clock times and zones."""

import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from evaluate.reader.times.dates import ORDERS, readings
from evaluate.reader.times.zones import split_zone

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
