"""JSON Lines, objects one after another, or one JSON document that holds the rows."""

import io
import json
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from evaluate.reader.json_layouts import find_rows
from evaluate.reader.nested import Row, Sample, add_parts
from evaluate.reader.records import Wanted
from evaluate.reader.table import header_key
from queueing.errors import InputError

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
