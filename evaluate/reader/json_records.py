"""JSON Lines, objects one after another, or one JSON document that holds the rows.

Find the rows in one JSON document: under a wrapper, or laid out by column as pandas can write them.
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

from evaluate.reader.nested import MAX_DEPTH, MAX_PARTS, NESTED, Row, Sample, add_parts, find_parts
from evaluate.reader.table import HEADER_SEARCH_ROWS, Wanted, header_key
from queueing.errors import InputError

_NAME_KEYS = ("columns", "headers", "header")
_ROW_KEYS = ("data", "rows", "values")
# An object with more entries than this is a table or nothing, and no wrapper.
_MAX_WRAPPER_ENTRIES = 20


@dataclass(frozen=True)
class _Candidate:
    """`matches` counts the needed columns. `fault` says why the rows cannot be read, if so."""

    place: str
    rows: list[Any]
    matches: int
    fault: str = ""


def find_rows(path: Path, document: Row, needed: Wanted) -> list[Any]:
    """The table with most of the needed columns, or else the longest. The document may be one row."""
    candidates = list(_candidates(document, (), needed))
    most = max((candidate.matches for candidate in candidates), default=0)
    plain = [key for key, value in document.items() if not isinstance(value, NESTED)]
    own = sum(map(needed, plain))
    if not candidates or own > most or (own == most and own > 1):
        return [document]
    best = [candidate for candidate in candidates if candidate.matches == most]
    if most and len(best) > 1:
        raise InputError(f"{path}: {best[0].place} and {best[1].place} both hold such a table. Keep one.")
    found = max(best, key=lambda candidate: len(candidate.rows))
    if found.fault:
        raise InputError(f"{path}: {found.fault}. Export it again.")
    return found.rows


def _candidates(value: Any, keys: tuple[str, ...], needed: Wanted) -> Iterator[_Candidate]:
    place = repr(".".join(keys)) if keys else "the document"
    if len(keys) > MAX_DEPTH:
        return
    if isinstance(value, list) and value and isinstance(value[0], dict):
        whole = _Candidate(place, value, _matches(value, needed))
        yield whole
        if len(value) == 1 and not whole.matches:
            yield from _candidates(value[0], keys, needed)
    if not isinstance(value, dict):
        return
    # A table's columns are not searched. On its own, one column's `label` may well be a prediction.
    if table := _from_split(value, place, needed) or _from_lists(value, place, needed):
        yield table
        if (length := len(table.rows)) > 1:
            value = {key: own for key, own in value.items() if not _lists_of_length({key: own}, length, 0)}
    by_row, by_column = _objects_as_rows(value), _objects_as_columns(value)
    if keyed := [_Candidate(place, rows, _matches(rows, needed)) for rows in (by_row, by_column) if rows]:
        best = max(keyed, key=lambda candidate: (candidate.matches, len(candidate.rows)))
        yield best
        if by_column or best.matches > 1 or len(value) > _MAX_WRAPPER_ENTRIES:
            return
    for key, inner in value.items():
        if key != "schema":  # which lists a table's columns as if they were rows
            yield from _candidates(inner, (*keys, key), needed)


def _matches(rows: list[Any], needed: Wanted) -> int:
    head = [
        dict(itertools.islice(row.items(), MAX_PARTS))
        for row in rows[:HEADER_SEARCH_ROWS]
        if isinstance(row, dict)
    ]
    fields = set(filter(needed, set().union(*head)))
    fields.update(part.fields[0] for part in find_parts(head) if any(map(needed, part.names())))
    return len(fields)


def _from_split(value: Row, place: str, needed: Wanted) -> _Candidate | None:
    """From {"columns": ["label", …], "data": [[1, …], …]}."""
    names = next((value[key] for key in _NAME_KEYS if isinstance(value.get(key), list)), None)
    cells = next((value[key] for key in _ROW_KEYS if isinstance(value.get(key), list)), None)
    if not names or cells is None or not all(isinstance(row, list) for row in cells):
        return None
    names = [str(name.get("name") if isinstance(name, dict) else name) for name in names]
    faults = [f"two columns are named {name!r}" for name in filter(needed, names) if names.count(name) > 1]
    for number, row in enumerate(cells, 1):
        if len(row) != len(names):
            faults.append(f"row {number} has {len(row)} cells under a header of {len(names)}")
            break
    rows = [dict(zip(names, row, strict=False)) for row in cells]
    return _Candidate(place, rows, _matches(rows, needed), faults[0] if faults else "")


def _from_lists(value: Row, place: str, needed: Wanted) -> _Candidate | None:
    """From {"label": [1, …], "score": [0.9, …]}. Lists of another length are not columns."""
    plain = {key: own for key, own in value.items() if isinstance(own, list) and own}
    plain = {key: own for key, own in plain.items() if not isinstance(own[0], dict)}
    if not plain:
        return None
    first = max(plain, key=lambda key: (needed(key), len(plain[key])))
    length = len(plain[first])
    columns = _lists_of_length(value, length, 0)
    rows = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
    uneven = [key for key in plain if key not in columns and needed(key)]
    fault = f"{first} has {length:,} values, and {uneven[0]} has {len(plain[uneven[0]]):,}" if uneven else ""
    return (
        _Candidate(place, rows, _matches(rows, needed), fault) if len(columns) > 1 or needed(first) else None
    )


def _lists_of_length(value: Row, length: int, depth: int) -> dict[str, list[Any]]:
    columns = {}
    for key, own in value.items():
        if isinstance(own, list) and len(own) == length:
            columns[key] = own
        elif isinstance(own, dict) and depth < MAX_DEPTH:
            for inner, cells in _lists_of_length(own, length, depth + 1).items():
                columns[f"{key}.{inner}"] = cells
    return columns


def _objects_as_rows(value: Row) -> list[Row]:
    """From {"0": {"label": 1, …}, "1": …}, if some field is plain in every row."""
    objects = list(value.values())
    if len(objects) < 2 or not all(isinstance(own, dict) for own in objects):
        return []
    for key in objects[0]:
        if all(key in own and not isinstance(own[key], NESTED) for own in objects):
            return objects
    return []


def _objects_as_columns(value: Row) -> list[Row]:
    """From {"label": {"0": 1, "1": 0}, …}, if some column is plain. Only the names tell it from rows."""
    objects = list(value.values())
    if len(objects) < 2 or not all(
        isinstance(own, dict) and own.keys() == objects[0].keys() for own in objects
    ):
        return []
    if all(any(isinstance(cell, NESTED) for cell in own.values()) for own in objects):
        return []
    return [{header: cells[index] for header, cells in value.items()} for index in objects[0]]


# Gives each record with its number, anew at every call.
_Records = Callable[[], Iterable[tuple[int, Any]]]
_NESTED_TYPES = frozenset((dict, list))
_NOT_SPACE = re.compile(r"\S")


def read_json_records(path: Path, text: io.TextIOWrapper, needed: Wanted) -> tuple[pd.DataFrame, list[str]]:
    records = _find_records(path, text, needed)
    rows: dict[int, Row] = {}
    keys: dict[str, str | None] = {}
    sample = Sample()
    for number, record in records():
        if not isinstance(record, dict):
            raise _not_an_object(path, number)
        for header in record.keys() - keys.keys():
            keys[header] = header_key(header) if needed(header) else None
        rows[number] = {key: value for header, value in record.items() if (key := keys[header])}
        if not _NESTED_TYPES.isdisjoint(map(type, record.values())):
            sample.add(record)
    frame = pd.DataFrame(list(rows.values()), index=list(rows), dtype=object)
    return add_parts(path, frame, sorted(keys), sample, lambda _: (row for _, row in records()), needed)


def _find_records(path: Path, text: io.TextIOWrapper, needed: Wanted) -> _Records:
    """JSON Lines are numbered by line and never all held, and other rows by their position."""
    filled = ((number, line) for number, line in enumerate(text, 1) if line.strip())
    first_line, first = next(filled)
    if next(filled, None) and _is_an_object(first):
        return lambda: _read_lines(path, text)
    text.seek(0)
    values = _read_values(path, text.read())
    if len(values) == 1 and isinstance(values[0], dict):
        rows = find_rows(path, values[0], needed)
        if rows and rows[0] is values[0]:
            return lambda: enumerate(rows, first_line)
    else:
        rows = []
        for value in values:
            rows += value if isinstance(value, list) else [value]
        if len(rows) == 1 and isinstance(rows[0], dict):
            rows = find_rows(path, rows[0], needed)
    return lambda: enumerate(rows, 1)


def _is_an_object(line: str) -> bool:
    try:
        return isinstance(json.loads(line), dict)
    except (ValueError, RecursionError):
        return False


def _read_lines(path: Path, text: io.TextIOWrapper) -> Iterator[tuple[int, Any]]:
    text.seek(0)
    number = 0
    try:
        for number, line in enumerate(text, 1):
            if line.strip():
                yield number, json.loads(line)
    except (ValueError, RecursionError) as error:
        raise _not_an_object(path, number) from error


def _read_values(path: Path, content: str) -> list[Any]:
    decoder, values, end = json.JSONDecoder(), [], 0
    while start := _NOT_SPACE.search(content, end):
        try:
            value, end = decoder.raw_decode(content, start.start())
        except (ValueError, RecursionError) as error:
            line = content.count("\n", 0, start.start()) + 1
            cause = "nested too deeply" if isinstance(error, RecursionError) else error
            raise InputError(f"{path}, line {line}: not a JSON object ({cause}). Export it again.") from error
        values.append(value)
    return values


def _not_an_object(path: Path, line: int) -> InputError:
    return InputError(f"{path}, line {line}: not a JSON object. Write one object on each line.")
