"""Whether quote marks enclose cells, or are part of the text, as in plain TSV.

Read as enclosing, a comment that starts with a quote mark swallows the rows up to the next such mark.
"""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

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
