"""CSV, TSV and other delimited text."""

import csv
import functools
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from evaluate.reader.decoding import as_text
from evaluate.reader.quoting import MAY_BE_UNQUOTED, has_literal_quotes
from evaluate.reader.records import (
    HEADER_SEARCH_ROWS,
    Wanted,
    collect,
    find_header,
)
from queueing.errors import InputError


def read_delimited(
    path: Path, data: bytes, encoding: str, needed: Wanted
) -> tuple[pd.DataFrame, list[str], str]:
    """The needed columns, all headers, and the separator."""
    head = list(itertools.islice(as_text(data, encoding), HEADER_SEARCH_ROWS))
    separator, start = find_layout(head, needed)
    if encoding == "utf-8" and (regular := _read_regular(data, head[: start + 1], separator, needed)):
        return *regular, separator
    records = _split_records(path, as_text(data, encoding), separator, start)
    if separator in MAY_BE_UNQUOTED and b'"' in data:
        line = find_header(_split_lines(head, separator), lambda cell: needed(cell.strip('"')))[1]
        if has_literal_quotes(path, as_text(data, encoding), separator, line):
            start = line
            records = itertools.islice(_split_lines(as_text(data, encoding), separator), start, None)
    return *collect(path, records, start, needed), separator


def find_layout(head: list[str], needed: Wanted) -> tuple[str, int]:
    """Find the separator, and the header's position among the first rows."""
    csv.field_size_limit(2**31 - 1)
    separator = max(",;\t|", key=lambda mark: _fit(head, mark, needed))
    return separator, find_header(csv.reader(head, delimiter=separator), needed)[1]


def _fit(head: list[str], separator: str, needed: Wanted) -> tuple[int, float, int]:
    """How well a separator fits. Without our columns even rows tell, so that the file shows its own."""
    rows = list(csv.reader(head, delimiter=separator))
    (known, width), start = find_header(rows, needed)
    if known or width < 2:
        return known, 0, width
    return 0, sum(len(row) == len(rows[start]) for row in rows[start:]) / len(rows), width


def _read_regular(
    data: bytes, head: list[str], separator: str, needed: Wanted
) -> tuple[pd.DataFrame, list[str]] | None:
    """Arrow's reader, which is far quicker. `collect` takes odd quotes and short, long or blank rows."""
    import pyarrow.compute as pc
    import pyarrow.csv as arrow_csv

    headers = next(csv.reader(head[-1:], delimiter=separator, skipinitialspace=True), [])
    keep = [str(position) for position, header in enumerate(headers) if needed(header)]
    if not keep or (b'"' in data and not _has_plain_quotes(data, separator)):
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


def _has_plain_quotes(data: bytes, separator: str) -> bool:
    """Whether each is around a whole cell of one line that starts with no space. There the readers agree."""
    import pyarrow.compute as pc

    mark = f"\\x{ord(separator):02x}"
    cell = rf'(?:"(?:(?:[^" \r\n]|"")(?:[^"\r\n]|"")*)?"|[^"{mark}\r\n]*)'
    ends = pa.py_buffer(np.array([0, len(data)], np.int64))
    whole = pa.Array.from_buffers(pa.large_binary(), 1, [None, ends, pa.py_buffer(data)])
    return pc.match_substring_regex(whole, rf"\A(?:{cell}(?:{mark}|\r?\n))*{cell}\z")[0].as_py()


def _split_lines(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, quoting=csv.QUOTE_NONE, skipinitialspace=True)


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
