"""The one reader for every table: delimited text, JSON Lines, Parquet and .xlsx, plain or gzipped."""

import csv
import functools
import io
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from evaluate.decoding import find_encoding, read_bytes
from evaluate.table import Table, header_key
from queueing.errors import InputError, suggest

MAX_ROWS = 50_000_000
_HEADER_SEARCH_ROWS = 50
_CHUNK_ROWS = 2_000

Wanted = Callable[[str], bool]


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
    frame = frame.loc[:, [needed(header) for header in frame.columns]]
    keys = [renames.get(header_key(header), header_key(header)) for header in frame.columns]
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise InputError(f"{name} has two columns named {repeated[0]!r}. Rename or remove one.")
    if len(frame) == 0:
        raise InputError(f"{name} has no rows below its header. Export it again.")
    _check_rows(name, len(frame))
    return Table(name, frame.set_axis(keys, axis=1), tuple(headers), separator)


def _check_rows(name: object, count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"{name} is over the limit of {MAX_ROWS:,} rows. Use a sample of it.")


def _read_file(path: Path, needed: Wanted) -> tuple[pd.DataFrame, list[str], str]:
    data = read_bytes(path)
    if data.startswith(b"PAR1"):
        return *_read_parquet(path, data, needed), ""
    if data.startswith(b"PK\x03\x04"):
        return *_read_workbook(path, data, needed), ""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or locked Excel workbook. Save it as .xlsx or CSV.")
    encoding = find_encoding(data, path)

    def lines() -> io.TextIOWrapper:
        return io.TextIOWrapper(io.BytesIO(data), encoding, newline="")

    if re.match(r"\s*(\[\s*)?\{", lines().read(1024)):
        return *_read_json(path, lines(), needed), ""
    csv.field_size_limit(2**31 - 1)
    head = list(itertools.islice(lines(), _HEADER_SEARCH_ROWS))
    # On a tie the header with most cells wins, so a file without our columns still shows its own.
    separator = max(",;\t|", key=lambda mark: _find_header(csv.reader(head, delimiter=mark), needed)[0])
    start = _find_header(csv.reader(head, delimiter=separator), needed)[1]
    records = _split_records(path, lines(), separator, start)
    regular = encoding == "utf-8" and _read_regular(data, head[: start + 1], separator, needed)
    return *(regular or _collect(path, records, start, needed)), separator


def _read_regular(
    data: bytes, head: list[str], separator: str, needed: Wanted
) -> tuple[pd.DataFrame, list[str]] | None:
    """Arrow's reader, which is far quicker. Quotes and short, long or blank rows are left to `_collect`."""
    import pyarrow.compute as pc
    import pyarrow.csv as arrow_csv

    headers = next(csv.reader(head[-1:], delimiter=separator, skipinitialspace=True), [])
    keep = [str(position) for position, header in enumerate(headers) if needed(header)]
    if not keep or b'"' in data:
        return None
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(data)[len("".join(head).encode()) :],
            arrow_csv.ReadOptions(column_names=list(map(str, range(len(headers))))),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                include_columns=keep, column_types=dict.fromkeys(keep, pa.large_string())
            ),
        )
    except pa.ArrowInvalid:
        return None
    if pc.any(functools.reduce(pc.and_, (pc.equal(pc.utf8_trim_whitespace(c), "") for c in table))).as_py():
        return None
    cells = {key: pd.arrays.ArrowStringArray(pc.utf8_ltrim(table[key], " ")) for key in keep}
    frame = pd.DataFrame(cells, index=len(head) + 1 + np.arange(len(table)))
    return frame.set_axis([headers[int(key)] for key in keep], axis=1), headers


def _find_header(rows: Iterable[Sequence[str]], needed: Wanted) -> tuple[tuple[int, int], int]:
    """The best match among the rows, and its position."""
    matches = [
        (sum(map(needed, row)), sum(bool(cell.strip()) for cell in row))
        for row in itertools.islice(rows, _HEADER_SEARCH_ROWS)
    ]
    best = max(matches, default=(0, 0))
    return best, matches.index(best) if matches else 0


def _split_records(path: Path, lines: Iterable[str], separator: str, start: int) -> Iterator[list[str]]:
    records = csv.reader(lines, delimiter=separator, strict=True, skipinitialspace=True)
    last_line = 0
    try:
        for record in itertools.islice(records, start, None):
            last_line = records.line_num
            yield record
    except csv.Error as error:
        raise InputError(
            f"{path}, line {last_line + 1}: a quoted cell is not closed properly ({error}). "
            "Put the whole cell in quotes and double the quotes inside it."
        ) from error


def _collect(
    path: Path, records: Iterator[list[str]], start: int, needed: Wanted
) -> tuple[pd.DataFrame, list[str]]:
    """Text cells by column, indexed by the row number that a spreadsheet shows."""
    headers = next(records, [])
    width = len(headers)
    keep = [position for position, header in enumerate(headers) if needed(header)]
    chunks: list[list[pa.Array]] = [[] for _ in keep]
    numbers = [np.empty(0, np.int64)]
    first = start + 2
    while rows := list(itertools.islice(records, _CHUNK_ROWS)):
        filled = [bool("".join(row).strip()) for row in rows]
        numbers.append(first + np.flatnonzero(filled))
        first += len(rows)
        _check_rows(path, first)
        rows = list(itertools.compress(rows, filled))
        for number, row in zip(numbers[-1].tolist(), rows, strict=True):
            if len(row) != width:
                if "".join(row[width:]).strip():
                    raise InputError(
                        f"{path}, row {number}: {len(row)} cells under a header of {width}. "
                        "Put quotes around cells that hold the separator."
                    )
                row[:] = (row + [""] * width)[:width]
        for chunk, position in zip(chunks, keep, strict=True):
            chunk.append(pa.array([row[position] for row in rows], pa.large_string()))
    cells = {
        position: pd.arrays.ArrowStringArray(pa.chunked_array(chunk, pa.large_string()))
        for position, chunk in zip(keep, chunks, strict=True)
    }
    frame = pd.DataFrame(cells, index=np.concatenate(numbers))
    return frame.set_axis([headers[position] for position in keep], axis=1), headers


def _read_parquet(path: Path, data: bytes, needed: Wanted) -> tuple[pd.DataFrame, list[str]]:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        _check_rows(path, file.metadata.num_rows)
        headers = file.schema_arrow.names
        frame = file.read(list(filter(needed, headers))).to_pandas(ignore_metadata=True)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}). Export it again.") from error
    return frame.set_axis(np.arange(1, len(frame) + 1)), headers


def _read_workbook(path: Path, data: bytes, needed: Wanted) -> tuple[pd.DataFrame, list[str]]:
    import openpyxl

    def records(sheet: Any) -> Iterator[list[str]]:
        sheet.reset_dimensions()  # some exporters declare a smaller sheet than they write
        return (["" if cell is None else str(cell) for cell in row] for row in sheet.values)

    try:
        sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
        found = [(*_find_header(records(sheet), needed), sheet) for sheet in sheets]
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"{path} is not a readable .xlsx workbook ({error}). Save it as CSV.") from error
    (most, _), start, sheet = max(found, key=lambda entry: entry[0])
    if most and len(rivals := [entry[2].title for entry in found if entry[0][0] == most]) > 1:
        raise InputError(f"{path}: sheets {rivals[0]!r} and {rivals[1]!r} both hold such a table. Keep one.")
    return _collect(path, itertools.islice(records(sheet), start, None), start, needed)


def _read_json(path: Path, text: io.TextIOWrapper, needed: Wanted) -> tuple[pd.DataFrame, list[str]]:
    whole_array = text.read(1024).lstrip().startswith("[")
    text.seek(0)
    rows: dict[int, dict[str, Any]] = {}
    keys: dict[str, str | None] = {}
    number = 0
    try:
        for number, line in enumerate(json.load(text) if whole_array else text, 1):
            if not whole_array and not line.strip():
                continue
            record: Any = line if whole_array else json.loads(line)
            for header in record.keys() - keys.keys():
                keys[header] = header_key(header) if needed(header) else None
            rows[number] = {key: value for header, value in record.items() if (key := keys[header])}
    except (ValueError, AttributeError, RecursionError) as error:
        line = number or getattr(error, "lineno", 1)
        raise InputError(f"{path}, line {line}: not a JSON object. Write one object on each line.") from error
    return pd.DataFrame(list(rows.values()), index=list(rows), dtype=object), sorted(keys)
