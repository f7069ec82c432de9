"""Read CSV, TSV and other delimited text.

The separator and the header row are detected. A regular file then goes to Arrow's fast parser, and any
other to the `csv` module.

With tabs or `|`, quotes may enclose cells (RFC 4180) or be literal text, as in plain TSV.
`_has_literal_quotes` decides which. If literal quotes are read as enclosing, a comment that starts with a
quote swallows all rows up to the next quote.
"""

import csv
import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from evaluate.inputs.questions import Answer, Question
from evaluate.inputs.tables.grid import HEAD_ROWS, HeadRow, collect_rows, find_start, is_value, open_grid
from evaluate.inputs.tables.opened import IsKnown, Layout, OpenTable, check_no_table_is_named
from evaluate.inputs.tables.streams import Opener, as_text, open_text

_SEPARATORS = ",;\t|"
# Commas and semicolons are so common in text that a writer who separates by them must quote.
_SEPARATORS_WITHOUT_QUOTING = "\t|"
# The records from which a column's usual cells are learnt. A convention: enough to meet every common label.
_SAMPLE_RECORDS = 1_000
# With loose quotes, a cell that has not closed after this many lines is taken to be left open.
_MAX_LOOSE_LINES = 200
_NUMBER = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?")
_QUOTED_CELL = re.compile(r'"(?:[^"]|"")*+"')


def open_delimited(
    path: Path, data: bytes, encoding: str, reopen: Opener, layout: Layout, is_known: IsKnown
) -> OpenTable:
    """Open delimited text, whose cells are read as strings. `data` is not kept: `reopen` gives it again."""
    check_no_table_is_named(path, layout)
    head = list(itertools.islice(as_text(data, encoding), HEAD_ROWS))
    separator, start = find_layout(head, layout, is_known)
    quotes, has_quotes = layout.quotes, b'"' in data

    def read_quickly(content: bytes, positions: dict[str, int]) -> pd.DataFrame | None:
        if has_quotes and (quotes in ("loose", "literal") or not _has_simple_quotes(content, separator)):
            return None
        return _read_with_arrow(content, head, start, separator, positions) if encoding == "utf-8" else None

    def read(positions: dict[str, int], rows: int | None) -> pd.DataFrame:
        if rows is None and encoding == "utf-8":
            with reopen() as file:
                if (frame := read_quickly(file.read(), positions)) is not None:
                    return frame
        with open_text(reopen, encoding) as lines:
            return collect_rows(path, _split(path, lines, separator, quotes, start), start, positions, rows)

    may_be_literal = quotes is None and has_quotes and separator in _SEPARATORS_WITHOUT_QUOTING
    if may_be_literal and read_quickly(data, {}) is None:
        rows = _split_head(head, separator, "literal")
        literal_start = find_start(
            ([cell.strip('"') for cell in row] for row in rows), is_known, layout.header
        )
        cells = rows[literal_start.position]
        literal_start.cells = [*cells, *literal_start.cells[len(cells) :]]  # with their quotes again
        if _has_literal_quotes(path, as_text(data, encoding), separator, literal_start):
            quotes, start = "literal", literal_start
    table = open_grid(path, start, layout, read)
    table.separator = separator
    return table


def find_layout(head: list[str], layout: Layout, is_known: IsKnown) -> tuple[str, HeadRow]:
    """Return the separator and the table's first row, given a file's first lines."""
    csv.field_size_limit(2**31 - 1)  # process-wide; the default refuses cells of over 131,072 characters
    starts, ranks = {}, {}
    for separator in [mark for mark in _SEPARATORS if mark == "," or any(mark in line for line in head)]:
        rows = _split_head(head, separator, layout.quotes)
        starts[separator] = start = find_start(rows, is_known, layout.header)
        body = list(filter(None, rows[start.position :])) or [[""]]
        regular_share = sum(len(row) == len(body[0]) for row in body) / len(rows) if start.width > 1 else 0
        value_share = sum(map(is_value, body[-1])) / len(body[-1]) if start.is_data else 0
        # One known cell below the first line may be a chance piece of a sentence.
        is_chance = start.is_data or (start.known == 1 and start.position > 0 and not start.atop_values)
        ranks[separator] = 0 if is_chance else start.known, regular_share, value_share, start.width
    separator = max(ranks, key=ranks.__getitem__)
    return separator, starts[separator]


def _read_with_arrow(
    data: bytes, head: list[str], start: HeadRow, separator: str, positions: dict[str, int]
) -> pd.DataFrame | None:
    """Read UTF-8 with simple quotes quickly, or return None if it has short, long or blank rows."""
    import pyarrow.compute as pc
    import pyarrow.csv as arrow_csv

    # A row is blank only if all its cells are, so read one column that is likely to be filled, and short.
    last_cells = next(csv.reader(head[-1:], delimiter=separator), [])[: len(start.cells)]
    filled = min(((len(cell), position) for position, cell in enumerate(last_cells) if cell), default=(0, 0))
    names = list(map(str, {*positions.values(), filled[1]}))
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(data)[len("".join(head[: start.first_data_row]).encode()) :],
            arrow_csv.ReadOptions(column_names=list(map(str, range(len(start.cells))))),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                include_columns=names, column_types=dict.fromkeys(names, pa.large_string())
            ),
        )
    except (pa.ArrowInvalid, pa.ArrowKeyError):
        return None
    blank_rows = table
    for name in names:
        blank_rows = blank_rows.filter(pc.equal(pc.utf8_trim_whitespace(blank_rows[name]), ""))
    if len(blank_rows):
        return None
    columns = {
        key: pd.arrays.ArrowStringArray(pc.utf8_ltrim(table[str(position)], " "))
        for key, position in positions.items()
    }
    return pd.DataFrame(columns, index=start.first_data_row + 1 + np.arange(len(table)), copy=False)


def _has_simple_quotes(data: bytes, separator: str) -> bool:
    """Return whether quotes only enclose whole, one-line cells with no leading space."""
    # On such text, Arrow and the `csv` module agree.
    import pyarrow.compute as pc

    escaped = f"\\x{ord(separator):02x}"
    cell = rf'(?:"(?:(?:[^" \r\n]|"")(?:[^"\r\n]|"")*)?"|[^"{escaped}\r\n]*)'
    # The file as one Arrow value, not copied, for Arrow's linear-time regular expressions.
    offsets = pa.py_buffer(np.array([0, len(data)], np.int64))
    content = pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, pa.py_buffer(data)])
    return pc.match_substring_regex(content, rf"\A(?:{cell}(?:{escaped}|\r?\n))*{cell}\z")[0].as_py()


def _split_head(head: list[str], separator: str, quotes: str | None) -> list[list[str]]:
    """Split the first lines into cells, whatever is wrong with their quotes."""
    if quotes == "loose":
        return [_loose_cells(line, separator) or line.split(separator) for line in head]
    return list(_csv_reader(head, separator, quotes, strict=False))


def _csv_reader(lines: Iterable[str], separator: str, quotes: str | None, *, strict: bool = True) -> Any:
    quoting: Any = csv.QUOTE_NONE if quotes == "literal" else csv.QUOTE_MINIMAL
    return csv.reader(lines, delimiter=separator, quoting=quoting, strict=strict, skipinitialspace=True)


def _split(
    path: Path, lines: Iterable[str], separator: str, quotes: str | None, start: HeadRow
) -> Iterator[list[str]]:
    """Split lines into records, or ask about the first whose quotes are malformed."""
    if quotes == "loose":
        yield from _split_loose(path, lines, separator, start)
        return
    records, last_line = _csv_reader(lines, separator, quotes), 0
    try:
        for record in records:
            last_line = records.line_num
            yield record
    except csv.Error as error:
        problem = f"a quoted cell is not closed properly ({error})."
        raise _ask_about_quotes(path, last_line + 1, problem, "loose", "literal") from error


def _split_loose(path: Path, lines: Iterable[str], separator: str, start: HeadRow) -> Iterator[list[str]]:
    """Split lines into records with `_loose_cells`, and refuse one that may have swallowed cells or rows."""
    width, numbered = len(start.cells), enumerate(lines, 1)
    for number, line in numbered:
        if number <= start.position:  # a title
            yield []
            continue
        span, cells = [line], _loose_cells(line, separator)
        while cells is None and len(span) < _MAX_LOOSE_LINES and (following := next(numbered, None)):
            span.append(following[1])
            cells = _loose_cells("".join(span), separator) if '"' in span[-1] else None
        whole_rows = sum(text.count(separator) >= width - 1 for text in span)
        if cells is None or whole_rows > 1 or (len(cells) < width and (whole_rows or len(span) > 1)):
            raise _ask_about_quotes(path, number, "it is unclear where a quoted cell ends.", "literal")
        yield cells


def _loose_cells(record: str, separator: str) -> list[str] | None:
    """Split a record in which a quote closes a cell only before a separator or the end. None if left open."""
    record, cells, position = record.rstrip("\r\n"), [], 0
    while position <= len(record):
        if not (match := _loose_cell_pattern(separator).match(record, position)):
            return None
        cell, position = match[match.lastgroup or 0], match.end() + 1
        if match.lastgroup == "escaped" and '\\"' in cell:
            cell = re.sub(r'\\(["\\])', r"\1", cell)
        cells.append(cell.replace('""', '"') if match.lastgroup == "doubled" else cell)
    return cells


@functools.cache
def _loose_cell_pattern(separator: str) -> re.Pattern[str]:
    mark = re.escape(separator)
    quoted = r'(?P<escaped>(?:[^"\\]|\\.)*+)|(?P<doubled>(?:[^"]|"")*+)|(?P<bare>.*?)'
    return re.compile(rf' *+(?:"(?:{quoted})" *|(?!")(?P<plain>[^{mark}\r\n]*))(?={mark}|\Z)', re.DOTALL)


def _ask_about_quotes(path: Path, line: int, problem: str, *readings: str) -> Question:
    return Question(f"{path}, line {line}: {problem}", [Answer({"quotes": reading}) for reading in readings])


@dataclass(frozen=True)
class _LiteralLayout:
    """How a line splits if quotes are text."""

    separator: str
    headers: list[str]

    def split(self, line: str) -> list[str]:
        return [cell.strip() for cell in line.split(self.separator)]

    def is_row(self, line: str) -> bool:
        """Return whether the line has a cell under every named header, and no text past the last."""
        cells = self.split(line)
        return not any(self.headers[len(cells) :]) and not any(cells[len(self.headers) :])


@dataclass
class _QuotedTrial:
    """What came of a trial reading in which quotes enclose cells."""

    is_malformed: bool = False
    # Some record makes a row only because quotes enclose a separator or a line break.
    needs_quotes: bool = False
    # Some record has the wrong width because quotes joined its cells.
    joins_cells: bool = False
    # A span is a multi-line record whose lines could also be separate rows. It is keyed by its first line.
    spans: dict[int, list[str]] = field(default_factory=dict)
    sample: list[list[str]] = field(default_factory=list)  # the first records


def _has_literal_quotes(path: Path, lines: Iterable[str], separator: str, start: HeadRow) -> bool:
    """Return whether quotes are text, and do not enclose cells. Ask if both readings fit."""
    body = list(itertools.islice(lines, start.first_data_row, None))
    layout = _LiteralLayout(separator, ["unnamed" if start.is_data else cell.strip() for cell in start.cells])
    if len(layout.headers) < 2 or any(cell.startswith('"') for cell in layout.headers):
        return False
    trial = _try_as_quoted(body, layout)
    if trial.needs_quotes or not (trial.is_malformed or trial.joins_cells or trial.spans):
        return False

    # The other lines show the writer's habit: a writer that quotes cells doubles every quote inside them.
    span_lines = {first + offset for first, span in trial.spans.items() for offset in range(len(span))}
    other_lines = (line for position, line in enumerate(body) if position not in span_lines)
    doubled_cells, bare_cells = _count_quote_styles(other_lines, layout)
    if doubled_cells > bare_cells:
        return False
    if trial.is_malformed:
        # A quoted file with one fault is better refused than read with its quotes left on.
        return all(separator in line for line in body if '"' in line)
    if trial.joins_cells:
        return True

    # Only the spans are left to tell: is each several rows, or one cell with line breaks?
    shapes = _column_shapes(trial.sample, len(layout.headers))
    verdicts = {_is_several_rows(span, layout, shapes) for span in trial.spans.values()}
    some_are_rows, some_are_cells = True in verdicts, False in verdicts
    if some_are_cells and not (bare_cells and some_are_rows):
        return False
    spans_double_quotes = any('""' in line for span in trial.spans.values() for line in span)
    if bare_cells or (some_are_rows and not spans_double_quotes):
        return True
    first, span = next(iter(trial.spans.items()))
    problem = (
        f"a quote mark opens here and closes {len(span) - 1:,} line(s) on, "
        "which may be one cell or several rows."
    )
    raise _ask_about_quotes(path, start.first_data_row + first + 1, problem, "strict", "literal")


def _try_as_quoted(body: list[str], layout: _LiteralLayout) -> _QuotedTrial:
    trial, width = _QuotedTrial(), len(layout.headers)
    reader = _csv_reader(body, layout.separator, "strict")
    end = 0
    try:
        for record in reader:
            first, end = end, reader.line_num
            lines = body[first:end]
            if len(trial.sample) < _SAMPLE_RECORDS:
                trial.sample.append(record)
            if '"' not in lines[0]:
                continue
            literal_rows = sum(map(layout.is_row, lines))
            if literal_rows > 1:
                trial.spans[first] = lines
            if literal_rows == len(lines) and len(record) not in (width, len(layout.split(lines[0]))):
                trial.joins_cells = True
            elif len(record) >= width and literal_rows < min(len(lines), 2):
                text = "".join(record)
                if layout.separator in text or "\n" in text or "\r" in text:
                    trial.needs_quotes = True
                    break
    except csv.Error:
        trial.is_malformed = True
    return trial


def _count_quote_styles(lines: Iterable[str], layout: _LiteralLayout) -> tuple[int, int]:
    """Count the quoted cells with doubled quotes inside, and the unquoted cells with a bare quote."""
    doubled_cells = bare_cells = 0
    for line in lines:
        if '"' not in line:
            continue
        for cell in layout.split(line):
            if _QUOTED_CELL.fullmatch(cell):
                doubled_cells += '""' in cell[1:-1]
            else:
                bare_cells += '"' in cell
    return doubled_cells, bare_cells


def _shape(cell: str) -> str:
    """Return the cell with each number as 0, so that all numbers match, as do dates or ids of one pattern."""
    return _NUMBER.sub("0", cell.strip().casefold())


def _column_shapes(records: list[list[str]], width: int) -> list[list[str]]:
    shapes: list[list[str]] = [[] for _ in range(width)]
    for record in records:
        for column_shapes, cell in zip(shapes, record, strict=False):
            if cell.strip():
                column_shapes.append(_shape(cell))
    return shapes


def _is_several_rows(span: list[str], layout: _LiteralLayout, shapes: list[list[str]]) -> bool | None:
    """Return whether the span's lines have some column's usual values, as rows would, or None if unclear."""
    lines = [line for line in span if line.strip()]
    rows = [layout.split(line) for line in lines if layout.is_row(line)]
    can_tell = len(rows) < len(lines)
    for position, column_shapes in enumerate(shapes):
        distinct = set(column_shapes)
        matches = sum(position < len(row) and _shape(row[position]) in distinct for row in rows)
        # One match proves nothing: even a single record has this column's cell on one of its lines.
        if matches > len(lines) / 2 or (matches > 1 and len(rows) == len(lines)):
            return True
        # A column of numbers, or of a few repeated values, would have matched if these were rows.
        is_repetitive = len(column_shapes) > 2 and len(distinct) <= len(column_shapes) / 2
        can_tell |= distinct == {"0"} or is_repetitive  # "0" is the `_shape` of any number
    return False if can_tell else None
