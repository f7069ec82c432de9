"""Read JSON Lines, concatenated JSON objects, or one JSON document that holds the rows.

In a document the rows may lie under a wrapper, as in {"data": {"items": [...]}}, or be in one of the layouts
(`orient`) of pandas' `to_json`.
"""

import io
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from evaluate.inputs.tables.nested import (
    MAX_DEPTH,
    MAX_PARTS,
    NESTED_TYPES,
    NestedSample,
    Row,
    find_parts,
    flatten,
)
from evaluate.inputs.tables.table import HEADER_SEARCH_ROWS, ColumnFilter, RawTable, header_key
from queueing.errors import InputError

# What the "split" layout may call its list of headers, and its list of rows.
_HEADER_KEYS = ("columns", "headers", "header")
_ROW_KEYS = ("data", "rows", "values")
# An object of objects with more entries is not searched as a wrapper. A convention that bounds the search.
_MAX_WRAPPER_ENTRIES = 20
_JSON_CONTAINERS = frozenset((dict, list))
_NOT_SPACE = re.compile(r"\S")

# Returns (row number, record) pairs, starting over at every call.
_RecordReader = Callable[[], Iterable[tuple[int, Any]]]


def read_json(path: Path, text: io.TextIOWrapper, is_needed: ColumnFilter) -> RawTable:
    """Read the needed fields of each record, and the needed parts of its nested values."""
    read_records = _find_records(path, text, is_needed)
    rows: dict[int, Row] = {}
    column_of: dict[str, str | None] = {}  # by header; None for one that is not needed
    sample = NestedSample()
    for number, record in read_records():
        if not isinstance(record, dict):
            raise _not_an_object(path, number)
        for header in record.keys() - column_of.keys():
            column_of[header] = header_key(header) if is_needed(header) else None
        rows[number] = {column: value for header, value in record.items() if (column := column_of[header])}
        if not _JSON_CONTAINERS.isdisjoint(map(type, record.values())):
            sample.add(record)
    frame = pd.DataFrame(list(rows.values()), index=list(rows), dtype=object)

    def read_rows(_fields: list[str]) -> Iterator[Row]:
        return (record for _, record in read_records())

    return flatten(path, frame, sorted(column_of), sample, read_rows, is_needed)


def _find_records(path: Path, text: io.TextIOWrapper, is_needed: ColumnFilter) -> _RecordReader:
    """Return a reader of the records. JSON Lines are streamed and numbered by line, others by position."""
    filled_lines = ((number, line) for number, line in enumerate(text, 1) if line.strip())
    first_number, first_line = next(filled_lines)
    if next(filled_lines, None) and _is_object(first_line):  # JSON Lines
        return lambda: _parse_lines(path, text)
    text.seek(0)
    values = _parse_concatenated(path, text.read())
    if len(values) == 1 and isinstance(values[0], dict):
        rows = _find_rows(path, values[0], is_needed)
        if rows and rows[0] is values[0]:  # JSON Lines with a single line
            return lambda: enumerate(rows, first_number)
    else:
        rows = []
        for value in values:
            rows += value if isinstance(value, list) else [value]
        if len(rows) == 1 and isinstance(rows[0], dict):  # a document in a list of one
            rows = _find_rows(path, rows[0], is_needed)
    return lambda: enumerate(rows, 1)


def _is_object(line: str) -> bool:
    try:
        return isinstance(json.loads(line), dict)
    except (ValueError, RecursionError):
        return False


def _parse_lines(path: Path, text: io.TextIOWrapper) -> Iterator[tuple[int, Any]]:
    text.seek(0)
    number = 0
    try:
        for number, line in enumerate(text, 1):
            if line.strip():
                yield number, json.loads(line)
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
    needed_columns: int
    problem: str = ""


def _find_rows(path: Path, document: Row, is_needed: ColumnFilter) -> list[Any]:
    """Return the rows of the table with most needed columns, then the longest, or the document as one row."""
    candidates = list(_find_candidates(document, (), is_needed))
    if not candidates:
        return [document]
    most_columns = max(candidate.needed_columns for candidate in candidates)
    top_level_columns = sum(
        is_needed(key) for key, value in document.items() if not isinstance(value, NESTED_TYPES)
    )
    if top_level_columns > most_columns or top_level_columns == most_columns > 1:  # it is itself a record
        return [document]
    tied = [candidate for candidate in candidates if candidate.needed_columns == most_columns]
    if most_columns and len(tied) > 1:
        raise InputError(
            f"{path}: {tied[0].location} and {tied[1].location} both hold such a table. Keep one."
        )
    longest = max(tied, key=lambda candidate: len(candidate.rows))
    if longest.problem:
        raise InputError(f"{path}: {longest.problem}. Export it again.")
    return longest.rows


def _find_candidates(value: Any, keys: tuple[str, ...], is_needed: ColumnFilter) -> Iterator[_TableCandidate]:
    """Yield every table in `value`, which lies under `keys` in the document."""
    if len(keys) > MAX_DEPTH:
        return
    location = repr(".".join(keys)) if keys else "the document"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        records = _TableCandidate(location, value, _count_needed(value, is_needed))
        yield records
        if len(value) == 1 and not records.needed_columns:  # may be a wrapper in a list of one
            yield from _find_candidates(value[0], keys, is_needed)
    if not isinstance(value, dict):
        return

    if table := _from_split(value, location, is_needed) or _from_column_lists(value, location, is_needed):
        yield table
        # Do not search this table's columns for tables: a `label` nested in one may well be a prediction.
        length = len(table.rows)
        if length > 1:
            value = {key: entry for key, entry in value.items() if not _lists_of_length({key: entry}, length)}

    by_row, by_column = _from_row_objects(value), _from_column_objects(value)
    tables = [
        _TableCandidate(location, rows, _count_needed(rows, is_needed))
        for rows in (by_row, by_column)
        if rows
    ]
    if tables:  # each layout is the other's transpose, so only the needed names tell them apart
        best = max(tables, key=lambda candidate: (candidate.needed_columns, len(candidate.rows)))
        yield best
        if by_column or best.needed_columns > 1 or len(value) > _MAX_WRAPPER_ENTRIES:
            return

    for key, entry in value.items():
        if key != "schema":  # in pandas' "table" layout, this lists the columns as if they were rows
            yield from _find_candidates(entry, (*keys, key), is_needed)


def _count_needed(rows: list[Any], is_needed: ColumnFilter) -> int:
    """Count the fields of the first rows that are needed, or that have a needed part."""
    head = [
        dict(itertools.islice(row.items(), MAX_PARTS))
        for row in rows[:HEADER_SEARCH_ROWS]
        if isinstance(row, dict)
    ]
    fields = set(filter(is_needed, set().union(*head)))
    fields.update(part.fields[0] for part in find_parts(head) if any(map(is_needed, part.names())))
    return len(fields)


def _from_split(value: Row, location: str, is_needed: ColumnFilter) -> _TableCandidate | None:
    """Read {"columns": ["label", …], "data": [[1, …], …]}."""
    headers = next((value[key] for key in _HEADER_KEYS if isinstance(value.get(key), list)), None)
    cell_rows = next((value[key] for key in _ROW_KEYS if isinstance(value.get(key), list)), None)
    if not headers or cell_rows is None or not all(isinstance(cells, list) for cells in cell_rows):
        return None
    headers = [str(header.get("name") if isinstance(header, dict) else header) for header in headers]
    repeated = [header for header in filter(is_needed, headers) if headers.count(header) > 1]
    problems = [f"two columns are named {header!r}" for header in repeated]
    for number, cells in enumerate(cell_rows, 1):
        if len(cells) != len(headers):
            problems.append(f"row {number} has {len(cells)} cells under a header of {len(headers)}")
            break
    rows = [dict(zip(headers, cells, strict=False)) for cells in cell_rows]
    return _TableCandidate(location, rows, _count_needed(rows, is_needed), problems[0] if problems else "")


def _from_column_lists(value: Row, location: str, is_needed: ColumnFilter) -> _TableCandidate | None:
    """Read {"label": [1, …], "score": [0.9, …]}. Lists of another length are not columns."""
    lengths = {
        key: len(entry)
        for key, entry in value.items()
        if isinstance(entry, list) and entry and not isinstance(entry[0], dict)
    }
    if not lengths:
        return None
    main_key = max(lengths, key=lambda key: (is_needed(key), lengths[key]))
    columns = _lists_of_length(value, lengths[main_key])
    if len(columns) == 1 and not is_needed(main_key):
        return None
    rows = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
    problem = ""
    if uneven := [key for key in lengths if key not in columns and is_needed(key)]:
        problem = f"{main_key} has {lengths[main_key]:,} values, and {uneven[0]} has {lengths[uneven[0]]:,}"
    return _TableCandidate(location, rows, _count_needed(rows, is_needed), problem)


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
