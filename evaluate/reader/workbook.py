"""Excel's .xlsx workbooks."""

import io
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from evaluate.reader.records import Wanted, collect, find_header
from queueing.errors import InputError


def read_workbook(path: Path, data: bytes, needed: Wanted) -> tuple[pd.DataFrame, list[str]]:
    import openpyxl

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
    return collect(path, itertools.islice(records(sheet), start, None), start, needed)
