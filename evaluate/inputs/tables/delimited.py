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
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from evaluate.inputs.tables.streams import as_text
from evaluate.inputs.tables.table import HEADER_SEARCH_ROWS, ColumnFilter, RawTable, collect_rows, find_header
from queueing.errors import InputError

_SEPARATORS = ",;\t|"
# Commas and semicolons are so common in text that a writer who separates by them must quote.
_SEPARATORS_WITHOUT_QUOTING = "\t|"
# The records from which a column's usual cells are learnt. A convention: enough to meet every common label.
_SAMPLE_RECORDS = 1_000
_NUMBER = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?")
_QUOTED_CELL = re.compile(r'"(?:[^"]|"")*+"')


def read_delimited(path: Path, data: bytes, encoding: str, is_needed: ColumnFilter) -> RawTable:
    """Read the needed columns of delimited text, as strings."""
    head = list(itertools.islice(as_text(data, encoding), HEADER_SEARCH_ROWS))
    separator, header_row = find_layout(head, is_needed)
    if encoding == "utf-8" and (
        table := _read_with_arrow(data, head[: header_row + 1], separator, is_needed)
    ):
        return table

    records = _split_quoted(path, as_text(data, encoding), separator, header_row)
    if separator in _SEPARATORS_WITHOUT_QUOTING and b'"' in data:
        header_line = find_header(
            _split_literal(head, separator), lambda cell: is_needed(cell.strip('"'))
        ).row
        if _has_literal_quotes(path, as_text(data, encoding), separator, header_line):
            header_row = header_line
            records = itertools.islice(_split_literal(as_text(data, encoding), separator), header_row, None)
    return replace(collect_rows(path, records, header_row, is_needed), separator=separator)


def find_layout(head: list[str], is_needed: ColumnFilter) -> tuple[str, int]:
    """Return the separator and the header's row, counted from 0, given a file's first lines."""
    csv.field_size_limit(2**31 - 1)  # process-wide; the default refuses cells of over 131,072 characters
    separator = max(_SEPARATORS, key=lambda candidate: _rank_separator(head, candidate, is_needed))
    return separator, find_header(csv.reader(head, delimiter=separator), is_needed).row


def _rank_separator(head: list[str], separator: str, is_needed: ColumnFilter) -> tuple[int, float, int]:
    """Return a sort key: the needed columns, the share of rows as wide as the header, and that width.

    The share counts only where no needed column is seen, so that the error can list the file's real headers.
    """
    rows = list(csv.reader(head, delimiter=separator))
    header = find_header(rows, is_needed)
    if header.needed_columns or header.width < 2:
        return header.needed_columns, 0, header.width
    regular_rows = sum(len(row) == len(rows[header.row]) for row in rows[header.row :])
    return 0, regular_rows / len(rows), header.width


def _read_with_arrow(
    data: bytes, head: list[str], separator: str, is_needed: ColumnFilter
) -> RawTable | None:
    """Read UTF-8 quickly, or return None if it has odd quotes or short, long or blank rows.

    `head` is the lines up to and including the header.
    """
    import pyarrow.compute as pc
    import pyarrow.csv as arrow_csv

    headers = next(csv.reader(head[-1:], delimiter=separator, skipinitialspace=True), [])
    # Headers may repeat, so Arrow knows the columns by their positions.
    needed = {str(position): header for position, header in enumerate(headers) if is_needed(header)}
    if not needed or (b'"' in data and not _has_simple_quotes(data, separator)):
        return None
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(data)[len("".join(head).encode()) :],
            arrow_csv.ReadOptions(column_names=list(map(str, range(len(headers))))),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                include_columns=list(needed), column_types=dict.fromkeys(needed, pa.large_string())
            ),
        )
    except pa.ArrowInvalid:
        return None
    blank_cells = (pc.equal(pc.utf8_trim_whitespace(column), "") for column in table)
    if pc.any(functools.reduce(pc.and_, blank_cells)).as_py():
        return None
    columns = {name: pd.arrays.ArrowStringArray(pc.utf8_ltrim(table[name], " ")) for name in needed}
    frame = pd.DataFrame(columns, index=len(head) + 1 + np.arange(len(table)))
    return RawTable(frame.set_axis(list(needed.values()), axis=1), headers, separator)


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


def _split_literal(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """Split lines into cells, taking quotes as text."""
    return csv.reader(lines, delimiter=separator, quoting=csv.QUOTE_NONE, skipinitialspace=True)


def _split_quoted(path: Path, lines: Iterable[str], separator: str, header_row: int) -> Iterator[list[str]]:
    """Split lines into records from the header on, taking quotes as enclosing cells."""
    records = csv.reader(lines, delimiter=separator, strict=True, skipinitialspace=True)
    last_line = 0
    try:
        for record in itertools.islice(records, header_row, None):
            last_line = records.line_num
            yield record
    except csv.Error as error:
        raise InputError(
            f"{path}, line {last_line + 1}: a quoted cell is not closed properly ({error}). "
            "Put the whole cell in quotes and double the quotes inside it."
        ) from error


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


def _has_literal_quotes(path: Path, lines: Iterable[str], separator: str, header_line: int) -> bool:
    """Return whether quotes are text, and do not enclose cells. Refuse a file that fits both readings."""
    header, *body = itertools.islice(lines, header_line, None)
    layout = _LiteralLayout(separator, [cell.strip() for cell in header.split(separator)])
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
    first, span = next(iter(trial.spans.items()))  # below, + 2 skips the header and counts from 1
    raise InputError(
        f"{path}, line {header_line + first + 2}: a quote mark opens here and closes {len(span) - 1:,} "
        "line(s) on, which may be one cell or several rows. Save the table as CSV, JSON Lines or Parquet."
    )


def _try_as_quoted(body: list[str], layout: _LiteralLayout) -> _QuotedTrial:
    trial, width = _QuotedTrial(), len(layout.headers)
    reader = csv.reader(body, delimiter=layout.separator, strict=True, skipinitialspace=True)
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
