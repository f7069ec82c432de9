"""Recognise a table's format by its content, never by its file name, and hand it to that format's reader.

A file is decompressed (`streams.py`), taken out of any archive (`archives.py`), and parsed by `_parse`.

To add a file format:

1. Write a module like `parquet.py`, with a function that returns an `OpenTable`.
2. Give it a branch in `_parse`.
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
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow as pa

from evaluate.inputs.tables.archives import ZIP_MAGIC, Member, archive_kind, check_stream_limits, open_members
from evaluate.inputs.tables.delimited import find_layout, open_delimited
from evaluate.inputs.tables.grid import HEAD_ROWS
from evaluate.inputs.tables.json_records import open_json
from evaluate.inputs.tables.nested import open_data_frame
from evaluate.inputs.tables.opened import (
    MAX_HEADER_LENGTH,
    Candidate,
    IsKnown,
    Layout,
    OpenTable,
    choose_table,
)
from evaluate.inputs.tables.parquet import open_parquet, read_parquet_headers
from evaluate.inputs.tables.streams import (
    CHUNK_BYTES,
    JSON_START,
    MAX_BYTES,
    PARQUET_MAGIC,
    Opener,
    as_text,
    check_not_empty,
    decompress,
    find_encoding,
    open_decompressed,
    open_path,
    reported_as_damaged,
)
from evaluate.inputs.tables.table import header_key
from evaluate.inputs.tables.workbook import open_workbook
from queueing.errors import InputError, LimitError, suggest
from queueing.names import name_key

# The OLE2 container of .xls files, and of .xlsx files with a password.
_OLD_EXCEL_MAGIC = b"\xd0\xcf\x11\xe0"
# A declaration or two tags in a row, since a header may be as in "<DATE>,<TIME>".
_MARKUP_START = re.compile(r"\s*<(\?xml|!doctype|!--|html|[\w:]+(\s[^<>]*)?>([ \r\n]\s*)?<)", re.IGNORECASE)
_HTML_TAG = re.compile(r"<(!doctype )?html|<table|<meta", re.IGNORECASE)
# Text up to this size is kept in memory, and larger text is read again for every load.
_KEPT_BYTES = 2**22
# What `peek_headers` reads. It holds 2,001 headers of 128 characters: one more than the limit on models.
_PEEK_BYTES = 2**18
# Any table may have these columns, so they do not show which member of an archive is meant.
_GENERIC_COLUMNS = ("id", "group", "split")
# Files with these suffixes hold nothing but tables, whereas .json and .txt may be settings or notes.
_TABLE_ONLY_SUFFIXES = (".csv", ".tsv", ".jsonl", ".parquet")


def open_table(
    source: str | Path | pd.DataFrame,
    layout: Layout = Layout(),  # noqa: B008 (it is frozen)
    is_known: IsKnown = lambda key: False,
) -> OpenTable:
    """List a table's columns. `is_known` gets a `header_key`, and helps to find the header and the table."""
    if isinstance(source, pd.DataFrame):
        table = open_data_frame(source, layout)
    else:
        path = Path(source).expanduser()
        table = _open_file(path, layout, _for_any_cell(is_known))
        if table.name == str(path):
            table.name = str(source)
    if len(table.load([], rows=1)) == 0:
        raise InputError(f"{table.name} has no rows below its header. Export it again.")
    return table


def peek_headers(source: str | Path, is_known: IsKnown) -> list[str]:
    """Return the header keys that the start of a file shows. The list may be incomplete, or empty."""
    path = Path(source).expanduser()
    try:
        return list(map(header_key, _read_first_headers(path, is_known))) if path.is_file() else []
    except LimitError:
        raise
    except (ValueError, OSError, RecursionError, csv.Error, pa.ArrowException):
        return []  # `open_table` will report the fault


def _for_any_cell(is_known: IsKnown) -> IsKnown:
    """Return a test of cells as they are written, given a test of keys."""
    return functools.lru_cache(_PEEK_BYTES)(
        lambda cell: 0 < len(key := header_key(cell)) <= MAX_HEADER_LENGTH and bool(is_known(key))
    )


def _open_file(path: Path, layout: Layout, is_known: IsKnown) -> OpenTable:
    with open_path(path, MAX_BYTES) as open_file:
        # An archive or Parquet file that is not compressed as a whole is read from disk, to spare memory.
        kind = archive_kind(path, open_file)
        if kind is None:
            with open_file() as file:
                is_parquet = file.read(len(PARQUET_MAGIC)) == PARQUET_MAGIC
            if is_parquet and path.is_file():
                return open_parquet(path, None, layout)
            data = decompress(path, open_file, MAX_BYTES, check_stream_limits)
            reopen = functools.partial(open_decompressed, path, open_file)
            open_file = functools.partial(io.BytesIO, data)
            kind = archive_kind(path, open_file)
            if kind is None:
                return _parse(path, data, reopen if len(data) > _KEPT_BYTES else open_file, layout, is_known)
        with open_members(path, open_file, kind) as members:
            return _open_archive(path, members, layout, is_known)


def _parse(path: Path, data: bytes, reopen: Opener, layout: Layout, is_known: IsKnown) -> OpenTable:
    """Open uncompressed content with the reader of its format. `reopen` gives the content again."""
    check_not_empty(path, data)
    if data.startswith(PARQUET_MAGIC):
        return open_parquet(path, data, layout)
    if data.startswith(ZIP_MAGIC):  # a zip file that `archive_kind` did not take for an archive
        return open_workbook(path, data, layout, is_known)
    if data.startswith(_OLD_EXCEL_MAGIC):
        raise InputError(f"{path} is an old or locked Excel workbook. Save it as .xlsx or CSV.")
    encoding = find_encoding(data, path)
    start = as_text(data, encoding).read(1024)
    if _MARKUP_START.match(start):
        kind = "a web page (HTML)" if _HTML_TAG.search(start) else "an XML file"
        if "urn:schemas-microsoft-com:office:spreadsheet" in start:
            kind = "an XML spreadsheet (Excel 2003)"
        raise InputError(f"{path} is {kind}. Open it in a spreadsheet program, and save it as .xlsx or CSV.")
    if re.match(JSON_START, start):
        return open_json(path, reopen, encoding, layout, is_known)
    return open_delimited(path, data, encoding, reopen, layout, is_known)


def _open_archive(path: Path, members: list[Member], layout: Layout, is_known: IsKnown) -> OpenTable:
    """Open the member that is meant. `layout.table` may name a member, or a sheet or key within one."""
    named = [member for member in members if name_key(member.name) == name_key(layout.table)]
    names_inner_table = layout.table is not None and not named
    candidates: dict[Member, Candidate] = {}
    failures: dict[Member, InputError] = {}
    for member in named or members:
        data = member.read()
        reopen = functools.partial(io.BytesIO, data)
        try:
            if archive_kind(member.path, reopen):
                raise InputError(f"{member.path} is an archive in an archive. Unpack it, and give the table.")
            table = _parse(
                member.path, data, reopen, replace(layout, table=None) if named else layout, is_known
            )
        except InputError as error:
            failures[member] = error
            continue
        keys = {*table.headers, *table.wholes, *table.aliases}.difference(_GENERIC_COLUMNS)
        known = {table.find(key) for key in keys if is_known(key)}
        # Count known columns only up to two: a member with more is no likelier to be the intended one.
        candidates[member] = Candidate(member.name, min(2, len(known)), 0, functools.partial(replace, table))

    if names_inner_table and not candidates and len(members) > 1:
        hint = suggest(layout.table, [member.name for member in members])
        raise InputError(f"{path} has no table {layout.table!r}. {hint}")
    best = max(candidates, key=lambda member: candidates[member].known_columns, default=None)
    for member, failure in failures.items():
        # An unreadable member may be the intended table, unless its suffix suggests notes or settings.
        is_likely = not best or not candidates[best].known_columns or member.suffix == best.suffix
        if not best or (not names_inner_table and (is_likely or member.suffix in _TABLE_ONLY_SUFFIXES)):
            raise failure
    table = choose_table(str(path), list(candidates.values()), replace(layout, table=None))
    if named:
        table.layout = replace(table.layout, table=layout.table)
        table.other_tables += tuple(member.name for member in members if member not in named)
    return table


def _read_first_headers(path: Path, is_known: IsKnown) -> list[str]:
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
    lines = list(itertools.islice(io.StringIO(text, newline=""), HEAD_ROWS))
    _, start = find_layout(lines, Layout(), _for_any_cell(is_known))
    return [] if start.is_data else list(start.cells)
