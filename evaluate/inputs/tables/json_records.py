"""Read JSON Lines, concatenated JSON objects, or one JSON document that holds the rows.

In a document the rows may lie under a wrapper, as in {"data": {"items": [...]}}, or be in one of the layouts
(`orient`) of pandas' `to_json`.
"""

import functools
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from evaluate.inputs.tables.grid import HEAD_ROWS, collect_rows, find_start, open_grid
from evaluate.inputs.tables.nested import (
    MAX_DEPTH,
    MAX_PARTS,
    NestedSample,
    Part,
    Row,
    extract_parts,
    find_parts,
    open_fields,
)
from evaluate.inputs.tables.opened import (
    Candidate,
    IsKnown,
    Layout,
    OpenTable,
    check_no_table_is_named,
    choose_table,
    key_headers,
)
from evaluate.inputs.tables.streams import Opener, open_text
from evaluate.inputs.tables.table import NESTED_TYPES, cell_text, header_key
from queueing.errors import InputError

# What the "split" layout may call its list of headers, and its list of rows.
_HEADER_KEYS = ("columns", "headers", "header")
_ROW_KEYS = ("data", "rows", "values")
# An object of objects with more entries is not searched as a wrapper. A convention that bounds the search.
_MAX_WRAPPER_ENTRIES = 20
_JSON_CONTAINERS = frozenset((dict, list))
_NOT_SPACE = re.compile(r"\S")
# A string, or anything else up to the next comma that is no list or object.
_SCALAR = r'\s*+(?:"[^"\\]*+(?:\\.[^"\\]*+)*+"|[^,"\[{]++)'


def open_json(path: Path, reopen: Opener, encoding: str, layout: Layout, is_known: IsKnown) -> OpenTable:
    """Open JSON. JSON Lines are streamed and numbered by line. Other rows are held, and numbered from 1."""
    with open_text(reopen, encoding) as text:
        filled_lines = ((number, line) for number, line in enumerate(text, 1) if line.strip())
        first_number, first_line = next(filled_lines)
        is_lines = next(filled_lines, None) and _is_object(first_line)
    if is_lines:
        check_no_table_is_named(path, layout)
        records = functools.partial(_parse_lines, path, reopen, encoding)
        return _open_records(path, records, records(unlike=json.loads(first_line)), layout)
    with open_text(reopen, encoding) as text:
        values = _parse_concatenated(path, text.read())
    rows = [row for value in values for row in (value if isinstance(value, list) else [value])]
    is_document = len(rows) == 1 and isinstance(rows[0], dict)  # perhaps in a list of one
    if is_document and (candidates := _find_tables(path, rows[0], layout, is_known)):
        return choose_table(str(path), candidates, layout)
    check_no_table_is_named(path, layout)
    return _open_rows(
        path, rows, layout, is_known, first_number if is_document and rows[0] is values[0] else 1
    )


def _open_rows(
    path: Path, rows: list[Any], layout: Layout, is_known: IsKnown, first_number: int = 1
) -> OpenTable:
    if not _is_grid(rows):
        return _open_records(
            path, lambda: enumerate(rows, first_number), enumerate(rows, first_number), layout
        )
    start = find_start(_as_texts(rows), is_known, layout.header)
    return open_grid(path, start, layout, lambda *wanted: collect_rows(path, _as_texts(rows), start, *wanted))


def _is_grid(rows: list[Any]) -> bool:
    return bool(rows) and all(isinstance(row, list) for row in rows)


def _as_texts(grid: list[list[Any]]) -> Iterator[list[str]]:
    return (list(map(cell_text, row)) for row in grid)


def _open_records(
    path: Path,
    records: Callable[[], Iterable[tuple[int, Any]]],
    survey: Iterable[tuple[int, Any]],
    layout: Layout,
) -> OpenTable:
    """List the fields of the numbered records in `survey`. `records` gives them anew for every load."""
    field_of: dict[str, str] = {}  # rows may spell one field differently
    first_spellings: dict[str, str] = {}
    sample, row_count = NestedSample(), 0
    for number, record in survey:
        row_count += 1
        if not isinstance(record, dict):
            raise _not_an_object(path, number)
        if not record:
            continue
        if not record.keys() <= field_of.keys():
            for header in record:
                first = first_spellings.setdefault(header_key(header), header)
                field_of.setdefault(header, header if first in record else first)
        if not _JSON_CONTAINERS.isdisjoint(map(type, record.values())):
            sample.add({field_of[header]: value for header, value in record.items()})
    fields = list(dict.fromkeys(field_of.values()))

    def read(columns: dict[str, Part], rows: int | None) -> pd.DataFrame:
        numbered = records()
        if len(fields) < len(field_of):
            numbered = ((n, {field_of[header]: cell for header, cell in row.items()}) for n, row in numbered)
        return extract_parts(path, columns, numbered, rows)

    return open_fields(str(path), fields, sample, row_count, layout, read)


def _is_object(line: str) -> bool:
    try:
        return isinstance(json.loads(line), dict)
    except (ValueError, RecursionError):
        return False


def _parse_lines(
    path: Path, reopen: Opener, encoding: str, unlike: Row | None = None
) -> Iterator[tuple[int, Any]]:
    """Yield each line's record. A later line with just the fields of `unlike`, all flat, comes as `{}`."""
    number, is_alike = 0, None
    with open_text(reopen, encoding) as text:
        try:
            for number, line in enumerate(text, 1):
                if is_alike and is_alike(line):  # several times quicker than parsing it
                    yield number, {}
                elif not line.isspace():
                    yield number, json.loads(line)
                    if unlike and not is_alike and len(unlike) <= MAX_PARTS:
                        pairs = (f"{re.escape(json.dumps(header))}:{_SCALAR}" for header in unlike)
                        is_alike = re.compile(r"\{" + ", ?".join(pairs) + r"(?:\}\s*)?").fullmatch
        except (ValueError, RecursionError) as error:
            raise _not_an_object(path, number) from error


def _parse_concatenated(path: Path, content: str) -> list[Any]:
    decoder, values, end = json.JSONDecoder(), [], 0
    while next_value := _NOT_SPACE.search(content, end):
        try:
            value, end = decoder.raw_decode(content, next_value.start())
        except (ValueError, RecursionError) as error:
            line = content.count("\n", 0, next_value.start()) + 1
            cause = "nested too deeply" if isinstance(error, RecursionError) else error
            raise InputError(f"{path}, line {line}: not a JSON object ({cause}). Export it again.") from error
        values.append(value)
    return values


def _not_an_object(path: Path, line: int) -> InputError:
    return InputError(f"{path}, line {line}: not a JSON object. Write one object on each line.")


@dataclass(frozen=True)
class _TableCandidate:
    """A value in a document that could be the table. `problem` says why its rows cannot be read, if so."""

    location: str
    rows: list[Any]
    known_columns: int
    problem: str = ""


def _find_tables(path: Path, document: Row, layout: Layout, is_known: IsKnown) -> list[Candidate]:
    """Return the tables in a document, or none if it is itself a record."""

    def open_rows(table: _TableCandidate) -> OpenTable:
        if table.problem:
            raise InputError(f"{path}: {table.problem}. Export it again.")
        return _open_rows(path, table.rows, layout, is_known)

    tables = list(_find_candidates(document, (), is_known))
    most = max((table.known_columns for table in tables), default=0)
    known_fields = sum(
        is_known(key) for key, value in document.items() if not isinstance(value, NESTED_TYPES)
    )
    if layout.table is None and (known_fields > most or known_fields == most > 1):
        return []
    return [
        Candidate(t.location, t.known_columns, len(t.rows), functools.partial(open_rows, t)) for t in tables
    ]


def _find_candidates(value: Any, keys: tuple[str, ...], is_known: IsKnown) -> Iterator[_TableCandidate]:
    """Yield every table in `value`, which lies under `keys` in the document."""
    if len(keys) > MAX_DEPTH:
        return
    location = ".".join(keys) or "the document"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        records = _TableCandidate(location, value, _count_known(value, is_known))
        yield records
        if len(value) == 1 and not records.known_columns:  # may be a wrapper in a list of one
            yield from _find_candidates(value[0], keys, is_known)
    elif isinstance(value, list) and _is_grid(value) and any(value):
        start = find_start(_as_texts(value), is_known)
        yield _TableCandidate(location, value, 0 if start.is_data else start.known)
    if not isinstance(value, dict):
        return

    if table := _from_split(value, location, is_known) or _from_column_lists(value, location, is_known):
        yield table
        # Do not search this table's columns for tables: a `label` nested in one may well be a prediction.
        length = len(table.rows)
        if length > 1:
            value = {key: entry for key, entry in value.items() if not _lists_of_length({key: entry}, length)}

    by_row, by_column = _from_row_objects(value), _from_column_objects(value)
    tables = [
        _TableCandidate(location, rows, _count_known(rows, is_known)) for rows in (by_row, by_column) if rows
    ]
    if tables:  # each layout is the other's transpose, so only the known names tell them apart
        best = max(tables, key=lambda candidate: (candidate.known_columns, len(candidate.rows)))
        yield best
        if by_column or best.known_columns > 1 or len(value) > _MAX_WRAPPER_ENTRIES:
            return

    for key, entry in value.items():
        if key != "schema":  # in pandas' "table" layout, this lists the columns as if they were rows
            yield from _find_candidates(entry, (*keys, key), is_known)


def _count_known(rows: list[Any], is_known: IsKnown) -> int:
    """Count the fields of the first rows that are known, or that have a known part."""
    head = [
        dict(itertools.islice(row.items(), MAX_PARTS)) for row in rows[:HEAD_ROWS] if isinstance(row, dict)
    ]
    fields = set(filter(is_known, set().union(*head)))
    fields.update(part.fields[0] for part in find_parts(head) if any(map(is_known, part.names())))
    return len(fields)


def _from_split(value: Row, location: str, is_known: IsKnown) -> _TableCandidate | None:
    """Read {"columns": ["label", …], "data": [[1, …], …]}."""
    headers = next((value[key] for key in _HEADER_KEYS if isinstance(value.get(key), list)), None)
    cell_rows = next((value[key] for key in _ROW_KEYS if isinstance(value.get(key), list)), None)
    if not headers or cell_rows is None or not all(isinstance(cells, list) for cells in cell_rows):
        return None
    names = (str(header.get("name") if isinstance(header, dict) else header) for header in headers)
    headers, problem = list(key_headers(names).values()), ""
    for number, cells in enumerate(cell_rows, 1):
        if len(cells) != len(headers):
            problem = f"row {number} has {len(cells)} cells under a header of {len(headers)}"
            break
    rows = [dict(zip(headers, cells, strict=False)) for cells in cell_rows]
    return _TableCandidate(location, rows, _count_known(rows, is_known), problem)


def _from_column_lists(value: Row, location: str, is_known: IsKnown) -> _TableCandidate | None:
    """Read {"label": [1, …], "score": [0.9, …]}. Lists of another length are not columns."""
    lengths = {
        key: len(entry)
        for key, entry in value.items()
        if isinstance(entry, list) and entry and not isinstance(entry[0], dict)
    }
    if not lengths:
        return None
    main_key = max(lengths, key=lambda key: (is_known(key), lengths[key]))
    columns = _lists_of_length(value, lengths[main_key])
    if len(columns) == 1 and not is_known(main_key):
        return None
    rows = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
    problem = ""
    if uneven := [key for key in lengths if key not in columns and is_known(key)]:
        problem = f"{main_key} has {lengths[main_key]:,} values, and {uneven[0]} has {lengths[uneven[0]]:,}"
    return _TableCandidate(location, rows, _count_known(rows, is_known), problem)


def _lists_of_length(value: Row, length: int, depth: int = 0) -> dict[str, list[Any]]:
    """Return the lists of this length in an object and in the objects within it, by their dotted paths."""
    columns = {}
    for key, entry in value.items():
        if isinstance(entry, list) and len(entry) == length:
            columns[key] = entry
        elif isinstance(entry, dict) and depth < MAX_DEPTH:
            for inner_key, cells in _lists_of_length(entry, length, depth + 1).items():
                columns[f"{key}.{inner_key}"] = cells
    return columns


def _from_row_objects(value: Row) -> list[Row]:
    """Read {"0": {"label": 1, …}, "1": …}, if some field is a scalar in every row."""
    rows = list(value.values())
    if len(rows) < 2 or not all(isinstance(row, dict) for row in rows):
        return []
    for key in rows[0]:
        if all(key in row and not isinstance(row[key], NESTED_TYPES) for row in rows):
            return rows
    return []


def _from_column_objects(value: Row) -> list[Row]:
    """Read {"label": {"0": 1, "1": 0}, …}, if the columns share an index and one of them is all scalars."""
    columns = list(value.values())
    if len(columns) < 2:
        return []
    if not all(isinstance(column, dict) and column.keys() == columns[0].keys() for column in columns):
        return []
    if all(any(isinstance(cell, NESTED_TYPES) for cell in column.values()) for column in columns):
        return []
    return [{header: cells[index] for header, cells in value.items()} for index in columns[0]]
