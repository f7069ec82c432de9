"""Tell a table's format, and read the wanted columns under our names.

A pandas DataFrame, whose cells may hold dicts, lists or arrays.
"""

import csv
import functools
import io
import itertools
import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from evaluate.reader.archives import ZIP_MARKS, Member, archive_kind, open_members, scan
from evaluate.reader.delimited import find_layout, read_delimited
from evaluate.reader.json_records import read_json_records
from evaluate.reader.nested import NESTED, PARTS, Row, Sample, add_parts, check_single_values
from evaluate.reader.parquet import parquet_headers, read_parquet
from evaluate.reader.streams import (
    CHUNK_BYTES,
    JSON_START,
    MAX_BYTES,
    as_text,
    check_filled,
    find_encoding,
    open_path,
    open_unpacked,
    reported_as_damage,
    unpack,
)
from evaluate.reader.table import HEADER_SEARCH_ROWS, Table, Wanted, check_rows, header_key
from evaluate.reader.workbook import IN_DAYS, read_workbook
from queueing.errors import InputError, LimitError, suggest


def read_data_frame(name: str, source: pd.DataFrame, needed: Wanted) -> tuple[pd.DataFrame, list[str]]:
    headers = [str(header) for header in source.columns]
    frame = source.set_axis(headers, axis=1).set_axis(np.arange(1, len(source) + 1))
    nested = {header: column for header, column in frame.items() if _holds_nested_cells(column)}

    def rows_of(fields: list[str]) -> Iterator[Row]:
        for cells in zip(*(nested[field] for field in fields), strict=True):
            yield dict(zip(fields, cells, strict=True))

    sample = Sample()
    for row in rows_of(list(nested)):
        sample.add(row)
    return add_parts(name, frame, headers, sample, rows_of, needed)


def _holds_nested_cells(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.ArrowDtype):
        return pa.types.is_nested(column.dtype.pyarrow_dtype)
    return column.dtype == object and any(
        issubclass(kind, NESTED) for kind in set(map(type, column.to_numpy()))
    )


_PARQUET_MARK = b"PAR1"
_OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"
# Any table may have these, so they do not show which member of an archive is meant.
_OPTIONAL = ("id", "group", "split")
_SHOWN_MEMBERS = 5
# Any cell of the first rows may be asked about, and matching a whole document as a header takes minutes.
_LONGEST_HEADER = 1_000
# Room for 2,001 headers of 128 characters.
_PEEKED_BYTES = 2**18


@dataclass(frozen=True)
class _Found:
    """The needed columns of a source, all its headers, and any separator."""

    name: str
    frame: pd.DataFrame
    headers: list[str]
    separator: str = ""


def read_table(
    source: str | Path | pd.DataFrame, wanted: Wanted, columns: Mapping[str, str] | None = None
) -> Table:
    """Read the columns whose tidied header is `wanted`. `columns` maps our names to the file's."""
    renames = {header_key(theirs): header_key(ours) for ours, theirs in (columns or {}).items()}

    @functools.lru_cache(_PEEKED_BYTES)
    def needed(header: str) -> bool:
        key = header_key(header)
        return key in renames or (len(key) <= _LONGEST_HEADER and wanted(key) and key not in renames.values())

    if isinstance(source, pd.DataFrame):
        found = _Found("the data frame", *read_data_frame("the data frame", source, needed))
    else:
        found = _read_file(source, needed)
    name, frame, headers = found.name, found.frame, found.headers
    for theirs, ours in renames.items():
        if not wanted(ours):
            raise InputError(f"columns.{ours} is not a column that is read from {name}. Check its spelling.")
        if theirs not in map(header_key, headers):
            raise InputError(f"{name} has no column {theirs!r} for {ours}. {suggest(theirs, headers)}")
    check_single_values(name, frame, renames)
    in_days = frozenset(map(header_key, frame.attrs.get(IN_DAYS, ())))
    parts = frozenset(map(header_key, frame.attrs.pop(PARTS, ())))
    frame = frame.loc[:, [needed(header) for header in frame.columns]]
    keys = [renames.get(header_key(header), header_key(header)) for header in frame.columns]
    if repeated := [key for key, count in Counter(keys).items() if count > 1]:
        raise InputError(f"{name} has two columns named {repeated[0]!r}. Rename or remove one.")
    if len(frame) == 0:
        raise InputError(f"{name} has no rows below its header. Export it again.")
    check_rows(name, len(frame))
    shown = tuple(header if needed(header) else header[: _LONGEST_HEADER + 1] for header in headers)
    return Table(name, frame.set_axis(keys, axis=1), shown, found.separator, in_days, parts=parts)


def peek_headers(source: str | Path, wanted: Wanted) -> list[str]:
    """Read the tidied headers without the rows. It gives fewer, or none, where that is not quick."""
    path = Path(source).expanduser()
    try:
        return list(map(header_key, _first_headers(path, wanted))) if path.is_file() else []
    except LimitError:
        raise
    except (
        ValueError,
        OSError,
        RecursionError,
        csv.Error,
        pa.ArrowException,
    ):  # `read_table` words any fault
        return []


def _first_headers(path: Path, wanted: Wanted) -> list[str]:
    with ExitStack() as stack:
        open_file = stack.enter_context(open_path(path, MAX_BYTES))
        if kind := archive_kind(path, open_file):
            (member,) = stack.enter_context(open_members(path, open_file, kind, MAX_BYTES))
            open_file = member.open
            stack.enter_context(reported_as_damage(path, kind))
        stream = stack.enter_context(open_unpacked(path, open_file, MAX_BYTES))
        head = b"".join(stream.read(CHUNK_BYTES) for _ in range(_PEEKED_BYTES // CHUNK_BYTES))
    if head.startswith(_PARQUET_MARK):
        return parquet_headers(path)
    text = head.decode(find_encoding(head[:4], path), "ignore")
    if not text or "\0" in text:
        return []
    if re.match(JSON_START, text):
        return list(json.JSONDecoder().raw_decode(text, text.index("{"))[0])
    lines = list(itertools.islice(io.StringIO(text, newline=""), HEADER_SEARCH_ROWS))
    needed = functools.cache(lambda cell: len(cell) <= _LONGEST_HEADER and wanted(header_key(cell)))
    separator, start = find_layout(lines, needed)
    return list(csv.reader(lines, delimiter=separator))[start]


def _read_file(source: str | Path, needed: Wanted) -> _Found:
    """The content tells the format, and not the name."""
    path = Path(source).expanduser()
    with open_path(path, MAX_BYTES) as open_file:
        # An archive or Parquet file that is not compressed as a whole is read in place, to spare memory.
        if not (kind := archive_kind(path, open_file)):
            with open_file() as file:
                is_parquet = file.read(len(_PARQUET_MARK)) == _PARQUET_MARK
            if is_parquet and path.is_file():
                with pa.OSFile(str(path)) as file:
                    return _Found(str(source), *read_parquet(path, file, needed, MAX_BYTES))
            data = unpack(path, open_file, MAX_BYTES, scan)
            open_file = functools.partial(io.BytesIO, data)
            if not (kind := archive_kind(path, open_file)):
                return _Found(str(source), *_read_content(path, data, needed))
        with open_members(path, open_file, kind, MAX_BYTES) as members:
            return _read_members(path, members, needed)


def _read_members(path: Path, members: list[Member], needed: Wanted) -> _Found:
    """The one member that holds such a table."""
    most, best = -1, None
    rivals: list[Member] = []
    faults: list[tuple[Member, InputError]] = []
    for member in members:
        data = member.read()
        try:
            if archive_kind(member.path, functools.partial(io.BytesIO, data)):
                raise InputError(f"{member.path} is an archive in an archive. Unpack it, and give the table.")
            found = _Found(str(member.path), *_read_content(member.path, data, needed))
        except InputError as error:
            faults.append((member, error))
            continue
        # Two columns make a table. One with more is no likelier to be the one that is meant.
        matches = min(2, sum(header_key(header) not in _OPTIONAL for header in found.frame.columns))
        if matches > most:
            most, best, rivals = matches, found, []
        if matches == most:
            rivals.append(member)
    for member, fault in faults:
        # A member that cannot be read may be the one that is meant, unless it is of another kind.
        if most < 1 or member.suffix in (".csv", ".tsv", ".jsonl", ".parquet", rivals[0].suffix):
            raise fault
    if best is None or len(rivals) > 1:
        names = [member.name for member in rivals]
        shown = ", ".join(names[:_SHOWN_MEMBERS]) + (", ..." if len(names) > _SHOWN_MEMBERS else "")
        raise InputError(f"{path} holds several tables that may be meant: {shown}. Unpack it, and give one.")
    return best


def _read_content(path: Path, data: bytes, needed: Wanted) -> tuple[pd.DataFrame, list[str], str]:
    check_filled(path, data)
    if data.startswith(_PARQUET_MARK):
        return *read_parquet(path, pa.BufferReader(data), needed, MAX_BYTES), ""
    if data.startswith(ZIP_MARKS):
        return *read_workbook(path, data, needed, MAX_BYTES), ""
    if data.startswith(_OLD_EXCEL_MARK):
        raise InputError(f"{path} is an old or locked Excel workbook. Save it as .xlsx or CSV.")
    encoding = find_encoding(data, path)
    if re.match(JSON_START, as_text(data, encoding).read(1024)):
        return *read_json_records(path, as_text(data, encoding), needed), ""
    return read_delimited(path, data, encoding, needed)
