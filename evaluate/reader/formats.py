"""Tell a table's format, and read the wanted columns under our names."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from evaluate.reader.decoding import as_text, find_encoding, read_bytes
from evaluate.reader.delimited import read_delimited
from evaluate.reader.json_records import read_json_records
from evaluate.reader.parquet import read_parquet
from evaluate.reader.records import Wanted, check_rows
from evaluate.reader.table import Table, header_key
from evaluate.reader.workbook import IN_DAYS, read_workbook
from queueing.errors import InputError, suggest

_PARQUET_MARK = b"PAR1"
_ZIP_MARK = b"PK\x03\x04"
_OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"


def read_table(
    source: str | Path | pd.DataFrame, wanted: Wanted, columns: Mapping[str, str] | None = None
) -> Table:
    """Read the columns whose tidied header is `wanted`. `columns` maps our names to the file's."""
    renames = {header_key(theirs): header_key(ours) for ours, theirs in (columns or {}).items()}

    def needed(header: str) -> bool:
        key = header_key(header)
        return key in renames or (wanted(key) and key not in renames.values())

    if isinstance(source, pd.DataFrame):
        name, separator = "the data frame", ""
        headers = [str(header) for header in source.columns]
        frame = source.set_axis(headers, axis=1).set_axis(np.arange(1, len(source) + 1))
    else:
        name = str(source)
        frame, headers, separator = _read_file(Path(source).expanduser(), needed)
    for theirs, ours in renames.items():
        if not wanted(ours):
            raise InputError(f"columns.{ours} is not a column that is read from {name}. Check its spelling.")
        if theirs not in map(header_key, headers):
            raise InputError(f"{name} has no column {theirs!r} for {ours}. {suggest(theirs, headers)}")
    in_days = frozenset(map(header_key, frame.attrs.get(IN_DAYS, ())))
    frame = frame.loc[:, [needed(header) for header in frame.columns]]
    keys = [renames.get(header_key(header), header_key(header)) for header in frame.columns]
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise InputError(f"{name} has two columns named {repeated[0]!r}. Rename or remove one.")
    if len(frame) == 0:
        raise InputError(f"{name} has no rows below its header. Export it again.")
    check_rows(name, len(frame))
    return Table(name, frame.set_axis(keys, axis=1), tuple(headers), separator, in_days)


def _read_file(path: Path, needed: Wanted) -> tuple[pd.DataFrame, list[str], str]:
    """The needed columns, all headers and any separator. The content tells the format, and not the name."""
    data = read_bytes(path)
    if data.startswith(_PARQUET_MARK):
        return *read_parquet(path, data, needed), ""
    if data.startswith(_ZIP_MARK):
        return *read_workbook(path, data, needed), ""
    if data.startswith(_OLD_EXCEL_MARK):
        raise InputError(f"{path} is an old or locked Excel workbook. Save it as .xlsx or CSV.")
    encoding = find_encoding(data, path)
    if re.match(r"\s*(\[\s*)?\{", as_text(data, encoding).read(1024)):
        return *read_json_records(path, as_text(data, encoding), needed), ""
    return read_delimited(path, data, encoding, needed)
