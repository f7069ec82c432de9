"""Find the header in rows of cells, as in delimited text or a sheet, and gather the columns below it.

The values decide: a word atop numbers or dates speaks for a header, and a cell that is like the rest of its
column speaks for data. The caller's known names only choose among the rows that may be headers.
"""

import itertools
import re
import statistics
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from evaluate.inputs.tables.opened import IsKnown, Layout, OpenTable, column_key, key_headers
from evaluate.inputs.tables.table import check_rows
from queueing.errors import InputError

# The header is looked for in this many rows. A convention: more than an export's titles, and quick to try.
HEAD_ROWS = 60
# Values are compared in this many columns, and by this many characters.
_COMPARED = 100
# Rows are turned into Arrow arrays this many at a time, so that few cells are ever Python strings at once.
_CHUNK_ROWS = 2_000
_MISSING = frozenset(("", "-", "?", "na", "n/a", "nan", "nat", "none", "null", "\\n"))
_DIGITS = re.compile(r"[-+]?\d+")
# The shape of a number, date or time, in which each run of digits is one 0.
_VALUE_SHAPE = re.compile(
    r"[$€£.]?0[0 .,:/ezt%]*(?:[ap]m|utc|gmt)?|(?:[a-z]{3,9},? ){0,2}[0 ,]*0:0.{0,12}|0[- ][a-z]{3,9} ?0[0: ]*"
)


@dataclass
class HeadRow:
    """One of a table's first rows, with the number of its columns that speak for and against a header."""

    position: int  # from 0
    cells: Sequence[str]
    width: int
    known: int
    atop_values: int = 0  # words atop numbers or dates
    atop_text: int = 0  # known words atop other text
    like_data: int = 0
    has_values: bool = False  # a decimal or a date like the others, or a number that recurs
    is_data: bool = False

    @property
    def first_data_row(self) -> int:
        """The position at which the data start, if this row is the table's first."""
        return self.position + (not self.is_data)


def find_start(rows: Iterable[Sequence[str]], is_known: IsKnown, has_header: bool | None = None) -> HeadRow:
    """Return the header or, if there is none, the first row of data, padded to the table's width."""
    first_rows = list(itertools.islice(rows, HEAD_ROWS))
    positions: dict[tuple[str, ...], int] = {}  # without repeats, as joined exports repeat their header
    for position, cells in enumerate(first_rows):
        if "".join(cells).strip():
            positions.setdefault(tuple(cells), position)
    head = [
        HeadRow(position, cells, _width_as_header(cells), sum(map(is_known, set(cells))))
        for cells, position in positions.items()
    ]
    if not head:
        return HeadRow(0, [], 0, 0)
    for column in range(min(max(len(row.cells) for row in head), _COMPARED)):
        _weigh_column(head, column, is_known)
    _mark_data(head, first_rows)

    usual_width = statistics.median_high(row.width for row in head)
    head = [
        row
        for row in head
        if row.width > 1 or usual_width == 1 or row.known or row.atop_values or row.like_data  # or a title
    ]
    headers = [row for row in head if not row.is_data]
    if has_header is None:
        has_header = not head[0].is_data or any(row.atop_values or row.known > 1 for row in headers)
    if not has_header:
        padding = [""] * (max(len(row.cells) for row in head) - len(head[0].cells))
        return replace(head[0], cells=[*head[0].cells, *padding], is_data=True)

    def rank(row: HeadRow) -> tuple[int, bool, int, int]:
        may_be_title = row.known == 1 and row.width <= usual_width / 2 and not row.atop_values
        return 0 if may_be_title else row.known, row.atop_values > 0, row.known, row.width

    return replace(max(headers, key=rank, default=head[0]), is_data=False)


def is_value(cell: str) -> bool:
    """Return whether a cell is a number, a date or a time."""
    return bool(_VALUE_SHAPE.fullmatch(_DIGITS.sub("0", cell[:_COMPARED].strip().casefold())))


def _width_as_header(cells: Sequence[str]) -> int:
    """Count the filled cells, plus leading empty ones, which pandas writes above index columns."""
    filled = [position for position, cell in enumerate(cells) if cell.strip()]
    is_title = len(filled) == 1 and filled[0] > 1  # one indented cell
    return 1 if is_title else filled[0] + len(filled)


def _weigh_column(head: list[HeadRow], column: int, is_known: IsKnown) -> None:
    """Add to each row what its cell in this column speaks for, given the cells below it."""
    cells = {
        n: row.cells[column][:_COMPARED].strip() for n, row in enumerate(head) if column < len(row.cells)
    }
    filled = [n for n, cell in cells.items() if cell.casefold() not in _MISSING]
    texts = [cells[n] for n in filled]
    shapes = [_DIGITS.sub("0", cell.casefold()) for cell in texts]
    are_values = [bool(_VALUE_SHAPE.fullmatch(shape)) for shape in shapes]
    for index, n in enumerate(filled):
        row, cell, shape, below = head[n], texts[index], shapes[index], texts[index + 1 :]
        is_atop_values = sum(are_values[index + 1 :]) > len(below) / 2
        is_name = is_known(row.cells[column])
        if are_values[index]:
            if shape in shapes[index - 1 : index] or (is_atop_values and shape in shapes[index + 1 :]):
                row.like_data += min(shape.count("0"), 2)  # a year may be a header, but hardly a timestamp
                row.has_values |= shape.count("0") > 1 or cell in below
        elif is_atop_values and are_values[index + 1] and (is_name or cell not in below):
            # A title may stand above a header's blank cell.
            row.atop_values += filled[index + 1] == n + 1 or head[n + 1].width <= row.width
        elif cell in below:
            # Free text repeats too, but seldom.
            row.like_data += len(set(below)) <= len(below) / 4 or below.count(cell) > len(below) / 5
        else:
            row.atop_text += is_name and " " not in cell and shape not in shapes[index + 1 :]


def _mark_data(head: list[HeadRow], first_rows: list[Sequence[str]]) -> None:
    """Mark the rows that cannot be the header. Right below one as wide, a row must prove that it can."""
    widest, most_known, is_after_data = 0, 1, False
    for row in head:
        if row.position and not "".join(first_rows[row.position - 1]).strip():
            widest = 0
        has_names = row.atop_text or not any(" " in cell.strip() for cell in row.cells)
        # A column may be named for one of its labels, so known names outweigh a likeness to the data.
        if row.known > most_known and has_names and not row.has_values:
            most_known = row.known
        elif is_after_data or row.width <= widest:
            row.is_data = row.like_data >= row.atop_values and (row.like_data > 0 or row.known < 2)
        elif not _numbers_columns(row.cells):
            has_stray_word = row.has_values and row.like_data > 1 and not row.known  # such as unknown
            row.is_data = (has_stray_word or not row.atop_values) and row.like_data > row.atop_text
        widest, is_after_data = max(widest, row.width), row.is_data


def _numbers_columns(cells: Sequence[str]) -> bool:
    """Return whether the filled cells are 0, 1, 2 and so on, which pandas writes for unnamed columns."""
    return all(cell == str(number) for number, cell in enumerate(filter(None, cells)))


def open_grid(
    path: Path, start: HeadRow, layout: Layout, read: Callable[[dict[str, int], int | None], pd.DataFrame]
) -> OpenTable:
    """Return the table that begins at `start`. `read` gets each column's position by its key."""
    headers = key_headers([""] * len(start.cells) if start.is_data else start.cells)
    positions = {key: position for position, key in enumerate(headers)}
    table = OpenTable(
        str(path), headers, lambda keys, rows: read({k: positions[k] for k in keys}, rows), layout
    )
    if start.is_data:
        table.layout = replace(layout, header=False)
        by_cell = {column_key(cell): key for cell, key in reversed([*zip(start.cells, headers, strict=True)])}
        table.aliases = by_cell | {str(position + 1): key for key, position in positions.items()}
        table.aliases.pop("", None)
    return table


def collect_rows(
    path: Path, records: Iterable[list[str]], start: HeadRow, positions: dict[str, int], rows: int | None
) -> pd.DataFrame:
    """Gather columns as text, skipping blank rows and padding short ones. Rows are numbered as in a sheet."""
    width = len(start.cells)
    body = itertools.islice(enumerate(records, 1), start.first_data_row, None)
    filled = itertools.islice(((number, row) for number, row in body if "".join(row).strip()), rows)
    chunks: dict[str, list[pa.Array]] = {key: [] for key in positions}
    numbers = [np.empty(0, np.int64)]
    while batch := dict(itertools.islice(filled, _CHUNK_ROWS)):
        numbers.append(np.fromiter(batch, np.int64))
        check_rows(path, numbers[-1][-1] - start.first_data_row)
        for number, row in batch.items():
            if len(row) != width:
                if "".join(row[width:]).strip():
                    raise InputError(
                        f"{path}, row {number}: {len(row)} cells under a header of {width}. "
                        "Put quotes around cells that hold the separator."
                    )
                row += [""] * (width - len(row))
        for key, position in positions.items():
            chunks[key].append(pa.array([row[position] for row in batch.values()], pa.large_string()))
    columns = {
        key: pd.arrays.ArrowStringArray(pa.chunked_array(arrays, pa.large_string()))
        for key, arrays in chunks.items()
    }
    return pd.DataFrame(columns, index=np.concatenate(numbers), copy=False)
