"""CSV, TSV and other delimited text.

Whether quote marks enclose cells, or are part of the text, as in plain TSV.

Read as enclosing, a comment that starts with a quote mark swallows the rows up to the next such mark.
"""

import csv
import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from evaluate.reader.streams import as_text
from evaluate.reader.table import (
    HEADER_SEARCH_ROWS,
    Wanted,
    collect,
    find_header,
)
from queueing.errors import InputError

# Commas and semicolons are so common in text that their writers must quote.
MAY_BE_UNQUOTED = "\t|"
_SAMPLE_ROWS = 1_000
_NUMBER = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?")
_ENCLOSED = re.compile(r'"(?:[^"]|"")*+"')


@dataclass(frozen=True)
class _Layout:
    """The header, and what it says about a line that is split at every separator."""

    separator: str
    headers: list[str]

    def cells(self, line: str) -> list[str]:
        return [cell.strip() for cell in line.split(self.separator)]

    def is_row(self, line: str) -> bool:
        cells = self.cells(line)
        has_every_cell = not any(self.headers[len(cells) :])
        return has_every_cell and not any(cells[len(self.headers) :])


@dataclass
class _Evidence:
    """What reading the marks as enclosing met. A span is one record whose lines could each be a row."""

    is_broken: bool = False
    needs_quotes: bool = False
    joins_cells: bool = False
    spans: dict[int, list[str]] = field(default_factory=dict)
    records: list[list[str]] = field(default_factory=list)


def has_literal_quotes(path: Path, lines: Iterable[str], separator: str, start: int) -> bool:
    """Whether the marks are text. `start` is the position of the header among the lines."""
    header, *body = itertools.islice(lines, start, None)
    layout = _Layout(separator, [cell.strip() for cell in header.split(separator)])
    if len(layout.headers) < 2 or any(cell.startswith('"') for cell in layout.headers):
        return False
    found = _read_as_quoted(body, layout)
    if found.needs_quotes or not (found.is_broken or found.joins_cells or found.spans):
        return False

    in_spans = {first + step for first, span in found.spans.items() for step in range(len(span))}
    doubled, bare = _count_marks((line for at, line in enumerate(body) if at not in in_spans), layout)
    if found.is_broken:
        # A quoted file with one fault is better refused than read with its quotes left on.
        return doubled <= bare and all(separator in line for line in body if '"' in line)
    if doubled > bare:
        return False
    if found.joins_cells:
        return True

    shapes = _column_shapes(found.records, len(layout.headers))
    verdicts = {first: _holds_rows(span, layout, shapes) for first, span in found.spans.items()}
    if False in verdicts.values() and not (bare and True in verdicts.values()):
        return False
    doubled_in_spans = any('""' in line for span in found.spans.values() for line in span)
    if bare or (True in verdicts.values() and not doubled_in_spans):
        return True
    first, span = next(iter(found.spans.items()))
    raise InputError(
        f"{path}, line {start + first + 2}: a quote mark opens here and closes {len(span) - 1:,} line(s) on, "
        "which may be one cell or several rows. Save the table as CSV, JSON Lines or Parquet."
    )


def _read_as_quoted(body: list[str], layout: _Layout) -> _Evidence:
    found, width = _Evidence(), len(layout.headers)
    try:
        for first, lines, record in _records(body, layout.separator):
            if len(found.records) < _SAMPLE_ROWS:
                found.records.append(record)
            if '"' not in lines[0]:
                continue
            rows = sum(map(layout.is_row, lines))
            if rows > 1:
                found.spans[first] = lines
            if len(record) != width and rows == len(lines) and len(record) != len(layout.cells(lines[0])):
                found.joins_cells = True
            elif len(record) >= width and rows < min(len(lines), 2) and _holds_a_break(record, layout):
                found.needs_quotes = True
                break
    except csv.Error:
        found.is_broken = True
    return found


def _records(body: list[str], separator: str) -> Iterator[tuple[int, list[str], list[str]]]:
    """Each record's position, lines and cells."""
    reader = csv.reader(body, delimiter=separator, strict=True, skipinitialspace=True)
    first = 0
    for record in reader:
        yield first, body[first : reader.line_num], record
        first = reader.line_num


def _holds_a_break(record: list[str], layout: _Layout) -> bool:
    text = "".join(record)
    return any(mark in text for mark in (layout.separator, "\n", "\r"))


def _count_marks(lines: Iterable[str], layout: _Layout) -> tuple[int, int]:
    """The cells with marks doubled as a quoting writer does, and those with marks that it never leaves."""
    doubled = bare = 0
    for line in lines:
        if '"' not in line:
            continue
        for cell in layout.cells(line):
            if _ENCLOSED.fullmatch(cell):
                doubled += '""' in cell[1:-1]
            else:
                bare += '"' in cell
    return doubled, bare


def _shape(cell: str) -> str:
    """The same for all numbers, and for all dates or ids that are spelled alike."""
    return _NUMBER.sub("0", cell.strip().casefold())


def _column_shapes(records: list[list[str]], width: int) -> list[list[str]]:
    shapes: list[list[str]] = [[] for _ in range(width)]
    for record in records:
        for own, cell in zip(shapes, record, strict=False):
            if cell.strip():
                own.append(_shape(cell))
    return shapes


def _holds_rows(span: list[str], layout: _Layout, shapes: list[list[str]]) -> bool | None:
    """Whether some column, such as the label, goes on through the span. None if no column can tell."""
    lines = [line for line in span if line.strip()]
    rows = [layout.cells(line) for line in lines if layout.is_row(line)]
    can_tell = len(rows) < len(lines)
    for position, own in enumerate(shapes):
        known = set(own)
        alike = sum(position < len(row) and _shape(row[position]) in known for row in rows)
        # One line agrees under either reading: that on which the record's own cell stands.
        if alike > len(lines) / 2 or (alike > 1 and len(rows) == len(lines)):
            return True
        can_tell |= known == {"0"} or (len(own) > 2 and len(known) <= len(own) / 2)
    return False if can_tell else None


def read_delimited(
    path: Path, data: bytes, encoding: str, needed: Wanted
) -> tuple[pd.DataFrame, list[str], str]:
    """The needed columns, all headers, and the separator."""
    head = list(itertools.islice(as_text(data, encoding), HEADER_SEARCH_ROWS))
    separator, start = find_layout(head, needed)
    if encoding == "utf-8" and (regular := _read_regular(data, head[: start + 1], separator, needed)):
        return *regular, separator
    records = _split_records(path, as_text(data, encoding), separator, start)
    if separator in MAY_BE_UNQUOTED and b'"' in data:
        line = find_header(_split_lines(head, separator), lambda cell: needed(cell.strip('"')))[1]
        if has_literal_quotes(path, as_text(data, encoding), separator, line):
            start = line
            records = itertools.islice(_split_lines(as_text(data, encoding), separator), start, None)
    return *collect(path, records, start, needed), separator


def find_layout(head: list[str], needed: Wanted) -> tuple[str, int]:
    """Find the separator, and the header's position among the first rows."""
    csv.field_size_limit(2**31 - 1)
    separator = max(",;\t|", key=lambda mark: _fit(head, mark, needed))
    return separator, find_header(csv.reader(head, delimiter=separator), needed)[1]


def _fit(head: list[str], separator: str, needed: Wanted) -> tuple[int, float, int]:
    """How well a separator fits. Without our columns even rows tell, so that the file shows its own."""
    rows = list(csv.reader(head, delimiter=separator))
    (known, width), start = find_header(rows, needed)
    if known or width < 2:
        return known, 0, width
    return 0, sum(len(row) == len(rows[start]) for row in rows[start:]) / len(rows), width


def _read_regular(
    data: bytes, head: list[str], separator: str, needed: Wanted
) -> tuple[pd.DataFrame, list[str]] | None:
    """Arrow's reader, which is far quicker. `collect` takes odd quotes and short, long or blank rows."""
    import pyarrow.compute as pc
    import pyarrow.csv as arrow_csv

    headers = next(csv.reader(head[-1:], delimiter=separator, skipinitialspace=True), [])
    keep = [str(position) for position, header in enumerate(headers) if needed(header)]
    if not keep or (b'"' in data and not _has_plain_quotes(data, separator)):
        return None
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(data)[len("".join(head).encode()) :],
            arrow_csv.ReadOptions(column_names=list(map(str, range(len(headers))))),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                include_columns=keep, column_types=dict.fromkeys(keep, pa.large_string())
            ),
        )
    except pa.ArrowInvalid:
        return None
    if pc.any(functools.reduce(pc.and_, (pc.equal(pc.utf8_trim_whitespace(c), "") for c in table))).as_py():
        return None
    cells = {key: pd.arrays.ArrowStringArray(pc.utf8_ltrim(table[key], " ")) for key in keep}
    frame = pd.DataFrame(cells, index=len(head) + 1 + np.arange(len(table)))
    return frame.set_axis([headers[int(key)] for key in keep], axis=1), headers


def _has_plain_quotes(data: bytes, separator: str) -> bool:
    """Whether each is around a whole cell of one line that starts with no space. There the readers agree."""
    import pyarrow.compute as pc

    mark = f"\\x{ord(separator):02x}"
    cell = rf'(?:"(?:(?:[^" \r\n]|"")(?:[^"\r\n]|"")*)?"|[^"{mark}\r\n]*)'
    ends = pa.py_buffer(np.array([0, len(data)], np.int64))
    whole = pa.Array.from_buffers(pa.large_binary(), 1, [None, ends, pa.py_buffer(data)])
    return pc.match_substring_regex(whole, rf"\A(?:{cell}(?:{mark}|\r?\n))*{cell}\z")[0].as_py()


def _split_lines(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, quoting=csv.QUOTE_NONE, skipinitialspace=True)


def _split_records(path: Path, lines: Iterable[str], separator: str, start: int) -> Iterator[list[str]]:
    records = csv.reader(lines, delimiter=separator, strict=True, skipinitialspace=True)
    last_line = 0
    try:
        for record in itertools.islice(records, start, None):
            last_line = records.line_num
            yield record
    except csv.Error as error:
        raise InputError(
            f"{path}, line {last_line + 1}: a quoted cell is not closed properly ({error}). "
            "Put the whole cell in quotes and double the quotes inside it."
        ) from error
