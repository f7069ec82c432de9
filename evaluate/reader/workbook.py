"""Excel's .xlsx workbooks."""

import io
import itertools
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from evaluate.reader.compression import check_size, reported_as_damage
from evaluate.reader.records import Wanted, collect, find_header
from queueing.errors import InputError

# The key, in the frame's attrs, of the headers under which durations are fractions of a day.
IN_DAYS = "in_days"
_SAMPLE_ROWS = 200


def read_workbook(path: Path, data: bytes, needed: Wanted, limit: int) -> tuple[pd.DataFrame, list[str]]:
    import openpyxl

    _check_unpacked_size(path, data, limit)

    def records(sheet: Any) -> Iterator[list[str]]:
        sheet.reset_dimensions()  # some exporters declare a smaller sheet than they write
        return (["" if cell is None else str(cell) for cell in row] for row in sheet.values)

    try:
        sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
        found = [(*find_header(records(sheet), needed), sheet) for sheet in sheets]
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"{path} is not a readable .xlsx workbook ({error}). Save it as CSV.") from error
    (most, _), start, sheet = max(found, key=lambda entry: entry[0])
    if most and len(rivals := [entry[2].title for entry in found if entry[0][0] == most]) > 1:
        raise InputError(f"{path}: sheets {rivals[0]!r} and {rivals[1]!r} both hold such a table. Keep one.")
    frame, headers = collect(path, itertools.islice(records(sheet), start, None), start, needed)
    frame.attrs[IN_DAYS] = _columns_in_days(sheet, start, headers)
    return frame, headers


def _check_unpacked_size(path: Path, data: bytes, limit: int) -> None:
    with reported_as_damage(path, ".xlsx"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(path, sum(info.file_size for info in archive.infolist()), limit)
        # A part that is larger than it declares fails its checksum here, before openpyxl reads it whole.
        if damaged := archive.testzip():
            raise zipfile.BadZipFile(f"{damaged} fails its checksum")


def _columns_in_days(sheet: Any, start: int, headers: list[str]) -> list[str]:
    """pandas writes a duration in days with the format "0". Nobody else would show most of a column as 0."""
    shows_as_zero: dict[str, list[bool]] = {}
    for row in itertools.islice(sheet.rows, start + 1, start + 1 + _SAMPLE_ROWS):
        for header, cell in zip(headers, row, strict=False):
            if isinstance(cell.value, int | float) and cell.value > 0:
                shows_as_zero.setdefault(header, []).append(cell.number_format == "0" and cell.value < 0.5)
    return [header for header, own in shows_as_zero.items() if sum(own) > len(own) / 2]
