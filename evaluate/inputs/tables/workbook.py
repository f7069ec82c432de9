"""Read Excel's .xlsx workbooks, through openpyxl.

openpyxl parses some 100,000 cells a second, too slowly to find that a sheet is past a limit. So the limits
are checked first, by scanning the XML with regular expressions. Reading is not thread-safe: see
`_patched_openpyxl`.
"""

import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, NoReturn

import numpy as np

from evaluate.inputs.tables.streams import CHUNK_BYTES, MAX_BYTES, check_size, reported_as_damaged
from evaluate.inputs.tables.table import ColumnFilter, RawTable, check_rows, collect_rows, find_header
from queueing.errors import InputError

# The OLE2 container of .xls files, and of .xlsx files with a password.
OLD_EXCEL_MAGIC = b"\xd0\xcf\x11\xe0"
# The rows whose number formats are looked at. A convention: enough for a majority, and cheap to parse again.
_SAMPLE_ROWS = 200
_ROW_NUMBER = re.compile(rb'<row [^>]*?\br="(\d+)"')
_SHARED_STRING_INDEX = re.compile(rb"""t=["']s["'][^>]*>\s*<(?:\w+:)?v>(\d+)<""")
_SHORTEST_CELL_BYTES = len('<c t="s"><v>0</v></c>')


def read_workbook(path: Path, data: bytes, is_needed: ColumnFilter) -> RawTable:
    """Read the needed columns, as strings, from the one sheet that has most of them."""
    import openpyxl

    _check_size_and_rows(path, data)
    with _patched_openpyxl(path):
        sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
        headers = {sheet: find_header(_text_rows(sheet), is_needed) for sheet in sheets}
        sheet, header = max(headers.items(), key=lambda item: item[1])
        tied = [other.title for other in sheets if headers[other].needed_columns == header.needed_columns]
        if header.needed_columns and len(tied) > 1:
            raise InputError(f"{path}: sheets {tied[0]!r} and {tied[1]!r} both hold such a table. Keep one.")
        _check_shared_string_size(path, sheet)
        records = itertools.islice(_text_rows(sheet), header.row, None)
        table = collect_rows(path, records, header.row, is_needed)
        return replace(table, in_days=_find_columns_in_days(sheet, header.row, table.headers))


def refuse_old_workbook(path: Path, data: bytes, is_needed: ColumnFilter) -> NoReturn:
    """Raise `InputError`, in place of a reader for the workbooks that openpyxl cannot open."""
    raise InputError(f"{path} is an old or locked Excel workbook. Save it as .xlsx or CSV.")


def _text_rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some exporters declare a smaller sheet than they write
    return (["" if cell is None else str(cell) for cell in row] for row in sheet.values)


@contextmanager
def _patched_openpyxl(path: Path) -> Iterator[None]:
    """Let openpyxl read the NaN and INF that some exporters write as numbers, and translate its errors.

    This is not thread-safe. It swaps a private function of openpyxl for the whole process, so other threads
    see the patch, and two overlapping reads can remove it early or leave it in place.
    """
    from openpyxl.worksheet import _reader

    original_cast = _reader._cast_number

    def cast_any_number(text: str) -> float:
        try:
            return original_cast(text)
        except ValueError:
            return float(text)

    _reader._cast_number = cast_any_number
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


def _find_columns_in_days(sheet: Any, header_row: int, headers: list[str]) -> list[str]:
    """Return the headers of the columns in which pandas wrote durations, as days in the number format "0"."""
    # Under half a day then displays as 0, which nobody would choose for most of a column.
    displays_as_zero: dict[str, list[bool]] = {}
    for row in itertools.islice(sheet.rows, header_row + 1, header_row + 1 + _SAMPLE_ROWS):
        for header, cell in zip(headers, row, strict=False):
            if isinstance(cell.value, int | float) and cell.value > 0:
                displays_as_zero.setdefault(header, []).append(cell.number_format == "0" and cell.value < 0.5)
    return [header for header, is_zero in displays_as_zero.items() if sum(is_zero) > len(is_zero) / 2]
