"""Recognise a table's format by its content, never by its file name, and hand it to that format's reader.

A file is decompressed (`streams.py`), taken out of any archive (`archives.py`), and parsed by `_parse`.

To add a file format:

1. Write a module like `parquet.py`, with a function `(path, data, is_needed) -> RawTable`.
2. List it in `_BINARY_FORMATS` under its magic number or, if it is text, give it a branch in `_parse`.
3. Add its suffix to `_TABLE_NAME` in `archives.py`, so that it is found among the files of an archive.
   If the format is itself a zip file, add a member that marks it to `_DOCUMENT_MEMBERS` there.
4. If it is binary but may start with no NUL byte, exempt it like Parquet from the row count in `streams.py`.
5. List it in docs/formats.md.
"""

import csv
import functools
import io
import itertools
import json
import re
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import pyarrow as pa

from evaluate.inputs.tables.archives import ZIP_MAGIC, Member, archive_kind, check_stream_limits, open_members
from evaluate.inputs.tables.delimited import find_layout, read_delimited
from evaluate.inputs.tables.json_records import read_json
from evaluate.inputs.tables.nested import check_single_values, read_data_frame
from evaluate.inputs.tables.parquet import read_parquet, read_parquet_headers
from evaluate.inputs.tables.streams import (
    CHUNK_BYTES,
    JSON_START,
    MAX_BYTES,
    PARQUET_MAGIC,
    as_text,
    check_not_empty,
    decompress,
    find_encoding,
    open_decompressed,
    open_path,
    reported_as_damaged,
)
from evaluate.inputs.tables.table import (
    HEADER_SEARCH_ROWS,
    ColumnFilter,
    RawTable,
    Table,
    check_rows,
    header_key,
)
from evaluate.inputs.tables.workbook import OLD_EXCEL_MAGIC, read_workbook, refuse_old_workbook
from queueing.errors import InputError, LimitError, suggest

# Each format's reader, by the bytes that its files start with. Any other file is taken for text.
_BINARY_FORMATS: dict[bytes | tuple[bytes, ...], Callable[[Path, bytes, ColumnFilter], RawTable]] = {
    PARQUET_MAGIC: read_parquet,
    ZIP_MAGIC: read_workbook,  # a zip file that `archive_kind` did not take for an archive
    OLD_EXCEL_MAGIC: refuse_old_workbook,
}

# A limit in docs/formats.md. Any cell of the first rows is tried as a header, and a huge one takes minutes.
_MAX_HEADER_LENGTH = 1_000
# What `peek_headers` reads. It holds 2,001 headers of 128 characters: one more than the limit on models.
_PEEK_BYTES = 2**18
# Any table may have these columns, so they do not show which member of an archive is meant.
_GENERIC_COLUMNS = ("id", "group", "split")
# Files with these suffixes hold nothing but tables, whereas .json and .txt may be settings or notes.
_TABLE_ONLY_SUFFIXES = (".csv", ".tsv", ".jsonl", ".parquet")
_MEMBERS_IN_MESSAGE = 5


def read_table(
    source: str | Path | pd.DataFrame, wanted: ColumnFilter, columns: Mapping[str, str] | None = None
) -> Table:
    """Read the columns whose `header_key` is `wanted`. `columns` maps our names to the source's headers."""
    renames = {header_key(theirs): header_key(ours) for ours, theirs in (columns or {}).items()}

    @functools.lru_cache(_PEEK_BYTES)
    def is_needed(header: str) -> bool:
        key = header_key(header)
        if key in renames:
            return True
        return len(key) <= _MAX_HEADER_LENGTH and wanted(key) and key not in renames.values()

    if isinstance(source, pd.DataFrame):
        name = "the data frame"
        raw = read_data_frame(name, source, is_needed)
    else:
        name, raw = _read_file(source, is_needed)

    for theirs, ours in renames.items():
        if not wanted(ours):
            raise InputError(f"columns.{ours} is not a column that is read from {name}. Check its spelling.")
        if theirs not in map(header_key, raw.headers):
            raise InputError(f"{name} has no column {theirs!r} for {ours}. {suggest(theirs, raw.headers)}")
    check_single_values(name, raw, renames)

    frame = raw.frame.loc[:, [is_needed(header) for header in raw.frame.columns]]
    keys = [renames.get(key, key) for key in map(header_key, frame.columns)]
    if repeated := [key for key, count in Counter(keys).items() if count > 1]:
        raise InputError(f"{name} has two columns named {repeated[0]!r}. Rename or remove one.")
    if len(frame) == 0:
        raise InputError(f"{name} has no rows below its header. Export it again.")
    check_rows(name, len(frame))

    # An overlong header is cut, but stays over the limit, so that later code does not match it either.
    headers = tuple(
        header if is_needed(header) else header[: _MAX_HEADER_LENGTH + 1] for header in raw.headers
    )
    return Table(
        name,
        frame.set_axis(keys, axis=1),
        headers,
        raw.separator,
        in_days=frozenset(map(header_key, raw.in_days)),
        parts=frozenset(map(header_key, raw.parts)),
    )


def peek_headers(source: str | Path, wanted: ColumnFilter) -> list[str]:
    """Return the header keys that the start of a file shows. The list may be incomplete, or empty."""
    path = Path(source).expanduser()
    try:
        return list(map(header_key, _read_first_headers(path, wanted))) if path.is_file() else []
    except LimitError:
        raise
    except (ValueError, OSError, RecursionError, csv.Error, pa.ArrowException):
        return []  # `read_table` will report the fault


def _parse(path: Path, data: bytes, is_needed: ColumnFilter) -> RawTable:
    """Parse uncompressed content with the reader of its format."""
    check_not_empty(path, data)
    for magic, read in _BINARY_FORMATS.items():
        if data.startswith(magic):
            return read(path, data, is_needed)
    encoding = find_encoding(data, path)
    if re.match(JSON_START, as_text(data, encoding).read(1024)):
        return read_json(path, as_text(data, encoding), is_needed)
    return read_delimited(path, data, encoding, is_needed)


def _read_file(source: str | Path, is_needed: ColumnFilter) -> tuple[str, RawTable]:
    """Return the table's name for messages, and the table."""
    path = Path(source).expanduser()
    with open_path(path, MAX_BYTES) as open_file:
        # An archive or Parquet file that is not compressed as a whole is read from disk, to spare memory.
        kind = archive_kind(path, open_file)
        if kind is None:
            with open_file() as file:
                is_parquet = file.read(len(PARQUET_MAGIC)) == PARQUET_MAGIC
            if is_parquet and path.is_file():
                return str(source), read_parquet(path, None, is_needed)
            data = decompress(path, open_file, MAX_BYTES, check_stream_limits)
            open_file = functools.partial(io.BytesIO, data)
            kind = archive_kind(path, open_file)
            if kind is None:
                return str(source), _parse(path, data, is_needed)
        with open_members(path, open_file, kind) as members:
            return _read_best_member(path, members, is_needed)


def _read_best_member(path: Path, members: list[Member], is_needed: ColumnFilter) -> tuple[str, RawTable]:
    """Return the name and the table of the one member of an archive that has the needed columns."""
    best_score, best_table = -1, None
    best_members: list[Member] = []
    failures: list[tuple[Member, InputError]] = []
    for member in members:
        data = member.read()
        try:
            if archive_kind(member.path, functools.partial(io.BytesIO, data)):
                raise InputError(f"{member.path} is an archive in an archive. Unpack it, and give the table.")
            table = _parse(member.path, data, is_needed)
        except InputError as error:
            failures.append((member, error))
            continue
        # Count needed columns only up to two: a member with more is no likelier to be the intended one.
        score = min(2, sum(header_key(header) not in _GENERIC_COLUMNS for header in table.frame.columns))
        if score > best_score:
            best_score, best_table, best_members = score, table, [member]
        elif score == best_score:
            best_members.append(member)

    for member, failure in failures:
        # An unreadable member may be the intended table, unless its suffix suggests notes or settings.
        if best_score < 1 or member.suffix in (*_TABLE_ONLY_SUFFIXES, best_members[0].suffix):
            raise failure
    if best_table is None or len(best_members) > 1:
        names = ", ".join(member.name for member in best_members[:_MEMBERS_IN_MESSAGE])
        if len(best_members) > _MEMBERS_IN_MESSAGE:
            names += ", ..."
        raise InputError(f"{path} holds several tables that may be meant: {names}. Unpack it, and give one.")
    return str(best_members[0].path), best_table


def _read_first_headers(path: Path, wanted: ColumnFilter) -> list[str]:
    with ExitStack() as stack:
        open_file = stack.enter_context(open_path(path, MAX_BYTES))
        if kind := archive_kind(path, open_file):
            (member,) = stack.enter_context(open_members(path, open_file, kind))  # ValueError if several
            open_file = member.open
            stack.enter_context(reported_as_damaged(path, kind))
        stream = stack.enter_context(open_decompressed(path, open_file))
        head = b"".join(stream.read(CHUNK_BYTES) for _ in range(_PEEK_BYTES // CHUNK_BYTES))
    if head.startswith(PARQUET_MAGIC):
        return read_parquet_headers(path)
    text = head.decode(find_encoding(head[:4], path), "ignore")  # 4 bytes hold any byte-order mark
    if not text or "\0" in text:
        return []
    if re.match(JSON_START, text):
        first_object, _ = json.JSONDecoder().raw_decode(text, text.index("{"))
        return list(first_object)
    lines = list(itertools.islice(io.StringIO(text, newline=""), HEADER_SEARCH_ROWS))
    is_needed = functools.cache(lambda cell: len(cell) <= _MAX_HEADER_LENGTH and wanted(header_key(cell)))
    separator, header_row = find_layout(lines, is_needed)
    return list(csv.reader(lines, delimiter=separator))[header_row]
