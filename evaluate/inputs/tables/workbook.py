"""Read Excel's .xlsx workbooks, through openpyxl.

openpyxl parses some 100,000 cells a second, too slowly to find that a sheet is past a limit. So the limits
are checked first, by scanning the XML with regular expressions.
"""

import functools
import io
import itertools
import re
import threading
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from evaluate.inputs.tables.grid import HeadRow, collect_rows, find_start, open_grid
from evaluate.inputs.tables.opened import Candidate, IsKnown, Layout, OpenTable, choose_table
from evaluate.inputs.tables.streams import CHUNK_BYTES, MAX_BYTES, check_size, reported_as_damaged
from evaluate.inputs.tables.table import check_rows
from queueing.errors import InputError

# The rows whose number formats are looked at. A convention: enough for a majority, and cheap to parse again.
_SAMPLE_ROWS = 200
_ROW_NUMBER = re.compile(rb'<row [^>]*?\br="(\d+)"')
_SHARED_STRING_INDEX = re.compile(rb"""t=["']s["'][^>]*>\s*<(?:\w+:)?v>(\d+)<""")
_SHORTEST_CELL_BYTES = len('<c t="s"><v>0</v></c>')
_PATCH_LOCK = threading.RLock()


def open_workbook(path: Path, data: bytes, layout: Layout, is_known: IsKnown) -> OpenTable:
    """Open the sheet that is meant. Its cells are read as strings."""
    import openpyxl

    _check_size_and_rows(path, data)
    with _patched_openpyxl(path):
        sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
        starts = {sheet: find_start(_text_rows(sheet), is_known, layout.header) for sheet in sheets}
        candidates = [
            Candidate(
                sheet.title, row.known, row.width, functools.partial(_open_sheet, path, sheet, row, layout)
            )
            for sheet, row in starts.items()
            if row.cells
        ]
        if not candidates:
            raise InputError(f"{path} has no rows below its header. Export it again.")
        return choose_table(str(path), candidates, layout)


def _open_sheet(path: Path, sheet: Any, start: HeadRow, layout: Layout) -> OpenTable:
    @functools.cache  # parsing is slow, and no quicker for fewer columns
    def read_all(rows: int | None) -> pd.DataFrame:
        positions = {key: position for position, key in enumerate(table.headers)}
        with _patched_openpyxl(path):
            return collect_rows(path, _text_rows(sheet), start, positions, rows)

    _check_shared_string_size(path, sheet)
    table = open_grid(path, start, layout, lambda positions, rows: read_all(rows)[list(positions)])
    table.in_days = _find_columns_in_days(sheet, start.first_data_row, list(table.headers))
    return table


def _text_rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some exporters declare a smaller sheet than they write
    return (["" if cell is None else str(cell) for cell in row] for row in sheet.values)


@contextmanager
def _patched_openpyxl(path: Path) -> Iterator[None]:
    """Let openpyxl read the NaN and INF that some exporters write as numbers, and translate its errors.

    It swaps a private function of openpyxl for the whole process, so threads take turns.
    """
    from openpyxl.worksheet import _reader

    def cast_any_number(text: str) -> float:
        try:
            return original_cast(text)
        except ValueError:
            return float(text)

    with _PATCH_LOCK:
        original_cast, _reader._cast_number = _reader._cast_number, cast_any_number
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
            raise InputError(f"{path} is not a readable .xlsx workbook ({error}). Save it as CSV.") from error
        finally:
            _reader._cast_number = original_cast


def _check_size_and_rows(path: Path, data: bytes) -> None:
    with reported_as_damaged(path, ".xlsx"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(path, sum(info.file_size for info in archive.infolist()), MAX_BYTES)
        # A member that understates its size fails its checksum here, before openpyxl reads it whole.
        for info in archive.infolist():
            rows = 0
            for chunk in _chunks(archive.open(info)):
                last_numbered = _ROW_NUMBER.match(chunk, max(chunk.rfind(b"<row "), 0))
                rows = int(last_numbered[1]) if last_numbered else rows + chunk.count(b"</row>")
                check_rows(path, rows - 1)  # less the header


def _check_shared_string_size(path: Path, sheet: Any) -> None:
    """Refuse a sheet that is too large once each shared string is counted for every cell that holds it."""
    lengths = np.fromiter(map(len, sheet._shared_strings), np.int64)
    most_cells = sheet.parent._archive.getinfo(sheet._worksheet_path).file_size // _SHORTEST_CELL_BYTES
    if int(lengths.max(initial=0)) * most_cells <= MAX_BYTES:
        return
    size = 0
    for chunk in _chunks(sheet._get_source()):
        size += int(lengths[list(map(int, _SHARED_STRING_INDEX.findall(chunk)))].sum())
        check_size(path, size, MAX_BYTES)


def _chunks(stream: IO[bytes]) -> Iterator[bytes]:
    with stream:
        while chunk := stream.read(CHUNK_BYTES):
            yield chunk


def _find_columns_in_days(sheet: Any, first_row: int, keys: list[str]) -> frozenset[str]:
    """Return the keys of the columns in which pandas wrote durations, as days in the number format "0"."""
    # Under half a day then displays as 0, which nobody would choose for most of a column.
    displays_as_zero: dict[str, list[bool]] = {}
    for row in itertools.islice(sheet.rows, first_row, first_row + _SAMPLE_ROWS):
        for key, cell in zip(keys, row, strict=False):
            if isinstance(cell.value, int | float) and cell.value > 0:
                displays_as_zero.setdefault(key, []).append(cell.number_format == "0" and cell.value < 0.5)
    return frozenset(key for key, is_zero in displays_as_zero.items() if sum(is_zero) > len(is_zero) / 2)
