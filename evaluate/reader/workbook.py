"""Excel's .xlsx workbooks."""

import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from evaluate.reader.streams import CHUNK_BYTES, check_size, reported_as_damage
from evaluate.reader.table import Wanted, check_rows, collect, find_header
from queueing.errors import InputError

# The key, in the frame's attrs, of the headers under which durations are fractions of a day.
IN_DAYS = "in_days"
_SAMPLE_ROWS = 200
# openpyxl parses some 100,000 cells a second, too few to find that a sheet is past a limit.
_ROW_NUMBER = re.compile(rb'<row [^>]*?\br="(\d+)"')
_SHARED_STRING = re.compile(rb"""t=["']s["'][^>]*>\s*<(?:\w+:)?v>(\d+)<""")
_SHORTEST_CELL = len('<c t="s"><v>0</v></c>')


def read_workbook(path: Path, data: bytes, needed: Wanted, limit: int) -> tuple[pd.DataFrame, list[str]]:
    import openpyxl

    def records(sheet: Any) -> Iterator[list[str]]:
        sheet.reset_dimensions()  # some exporters declare a smaller sheet than they write
        return (["" if cell is None else str(cell) for cell in row] for row in sheet.values)

    with reported_as_damage(path, ".xlsx"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_limits(path, archive, limit)
    with _reading_cells(path):
        sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
        header_matches = [(*find_header(records(sheet), needed), sheet) for sheet in sheets]
        (most, _), start, sheet = max(header_matches, key=lambda entry: entry[0])
        if most and len(rivals := [entry[2].title for entry in header_matches if entry[0][0] == most]) > 1:
            raise InputError(
                f"{path}: sheets {rivals[0]!r} and {rivals[1]!r} both hold such a table. Keep one."
            )
        _check_shared_strings(path, sheet, limit)
        frame, headers = collect(path, itertools.islice(records(sheet), start, None), start, needed)
        frame.attrs[IN_DAYS] = _columns_in_days(sheet, start, headers)
    return frame, headers


@contextmanager
def _reading_cells(path: Path) -> Iterator[None]:
    """Let openpyxl read the NaN and INF that some exporters write as numbers, and word its errors."""
    from openpyxl.worksheet import _reader

    cast = _reader._cast_number

    def cast_any_number(text: str) -> float:
        try:
            return cast(text)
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
        _reader._cast_number = cast


def _check_limits(path: Path, archive: zipfile.ZipFile, limit: int) -> None:
    """A part that is larger than it declares fails its checksum here, before openpyxl reads it whole."""
    check_size(path, sum(info.file_size for info in archive.infolist()), limit)
    for info in archive.infolist():
        rows = 0
        for chunk in _chunks(archive.open(info)):
            numbered = _ROW_NUMBER.match(chunk, max(chunk.rfind(b"<row "), 0))
            rows = int(numbered[1]) if numbered else rows + chunk.count(b"</row>")
            check_rows(path, rows - 1)


def _check_shared_strings(path: Path, sheet: Any, limit: int) -> None:
    """Count a shared string for each cell that holds it."""
    lengths = np.fromiter(map(len, sheet._shared_strings), np.int64)
    stored = sheet.parent._archive.getinfo(sheet._worksheet_path).file_size
    if int(lengths.max(initial=0)) * (stored // _SHORTEST_CELL) <= limit:
        return
    size = 0
    for chunk in _chunks(sheet._get_source()):
        size += int(lengths[list(map(int, _SHARED_STRING.findall(chunk)))].sum())
        check_size(path, size, limit)


def _chunks(part: IO[bytes]) -> Iterator[bytes]:
    with part:
        while chunk := part.read(CHUNK_BYTES):
            yield chunk


def _columns_in_days(sheet: Any, start: int, headers: list[str]) -> list[str]:
    """pandas writes a duration in days with the format "0". Nobody else would show most of a column as 0."""
    shows_as_zero: dict[str, list[bool]] = {}
    for row in itertools.islice(sheet.rows, start + 1, start + 1 + _SAMPLE_ROWS):
        for header, cell in zip(headers, row, strict=False):
            if isinstance(cell.value, int | float) and cell.value > 0:
                shows_as_zero.setdefault(header, []).append(cell.number_format == "0" and cell.value < 0.5)
    return [header for header, own in shows_as_zero.items() if sum(own) > len(own) / 2]
