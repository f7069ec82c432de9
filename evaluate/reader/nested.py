"""Turn the parts of nested fields into columns."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from evaluate.reader.parts import (
    MAX_DEPTH,
    MAX_ITEMS,
    MAX_PARTS,
    NESTED,
    AmbiguousError,
    Part,
    find_parts,
)
from evaluate.reader.records import Wanted
from evaluate.reader.table import header_key
from queueing.errors import InputError

Row = dict[Any, Any]
# Gives every row once more, with at least these fields.
RowsOf = Callable[[list[Any]], Iterable[Row]]
SAMPLE_ROWS = 1_000
_SHOWN_PARTS = 12
# The key, in the frame's attrs, of the needed columns that stayed whole, each with its parts' names.
_STILL_NESTED = "still_nested"
# Likewise, of the headers that are parts of a nested value.
PARTS = "parts"
_OUTPUTS = ("score", "prediction")
# These are read only where the other is missing.
_STAND_INS = {"comment": "text", "comment_text": "text", "toxicity": "label"}


@dataclass
class Sample:
    """The rows in which parts are looked for: each nested field's first ones, and ever fewer of the rest."""

    rows: list[Row] = field(default_factory=list)
    counts: Counter[Any] = field(default_factory=Counter)

    def add(self, row: Row) -> None:
        nested = {key: value for key, value in row.items() if isinstance(value, NESTED)}
        is_kept = False
        for key in nested:
            self.counts[key] += 1
            stride = 1 + self.counts[key] // SAMPLE_ROWS
            is_kept |= self.counts[key] % stride == 0
        if is_kept:
            self.rows.append(nested)


def add_parts(
    source: object, frame: pd.DataFrame, headers: list[str], sample: Sample, rows_of: RowsOf, needed: Wanted
) -> tuple[pd.DataFrame, list[str]]:
    """The needed columns and all headers, with each nested field's parts in its place.

    `frame` holds the needed fields whole. Those that are nested in only a few rows stay so, for the error
    that names the row.
    """
    if not sample.counts:
        return frame, headers
    names, taken = _name_parts(find_parts(sample.rows), headers, sample, needed)
    split = {str(part.fields[0]) for part in taken.values()}
    mostly_nested = {str(key) for key, count in sample.counts.items() if count > len(frame) / 2}

    replaced = {header for header in split if header in mostly_nested or header in taken}
    all_headers, still_nested = [], {}
    for header in headers:
        is_whole = header not in replaced and needed(header)
        if is_whole and header in mostly_nested:
            still_nested[header] = names.get(header, [])[: _SHOWN_PARTS + 1]
        if is_whole or header not in mostly_nested or header not in names:
            all_headers.append(header)
        all_headers += names.get(header, [])

    gone = set(map(header_key, replaced))
    frame = frame.loc[:, [header_key(header) not in gone for header in frame.columns]]
    if taken:
        frame = pd.concat([frame, _take(source, taken, rows_of, frame.index)], axis=1)
    frame.attrs[_STILL_NESTED], frame.attrs[PARTS] = still_nested, list(taken)
    return frame, list(dict.fromkeys(all_headers))


def check_single_values(source: object, frame: pd.DataFrame, renames: Mapping[str, str]) -> None:
    """Refuse a nested column that is of no use whole. An id or a reviewer may well be an object."""
    keys = [renames.get(key, key) for key in map(header_key, frame.columns)]
    for header, names in frame.attrs.pop(_STILL_NESTED, {}).items():
        key = header_key(header)
        stands_in = key in _STAND_INS and _STAND_INS[key] not in keys
        if key in renames or stands_in or key in ("text", "label") or key.partition("_")[0] in _OUTPUTS:
            raise _too_many_values(source, header, names)


def _name_parts(
    parts: list[Part], headers: list[str], sample: Sample, needed: Wanted
) -> tuple[dict[str, list[str]], dict[str, Part]]:
    """The names of each field's parts, and the needed parts under the spelling that was asked for."""
    flat = set(map(header_key, headers)) - set(map(header_key, sample.counts))
    names: dict[str, list[str]] = {}
    taken: dict[str, Part] = {}
    for part in parts:
        spellings = part.names()
        name = next(filter(needed, spellings), spellings[0])
        if header_key(name) in flat:
            continue
        names.setdefault(str(part.fields[0]), []).append(name)
        if needed(name):
            taken.setdefault(name, part)
    return names, taken


def _take(source: object, parts: dict[str, Part], rows_of: RowsOf, numbers: pd.Index) -> pd.DataFrame:
    fields = list(dict.fromkeys(own for part in parts.values() for own in part.fields))
    columns: dict[str, list[Any]] = {name: [] for name in parts}
    for number, row in zip(numbers, rows_of(fields), strict=True):
        for name, part in parts.items():
            try:
                columns[name].append(part.take(row))
            except AmbiguousError as error:
                raise InputError(f"{source}, row {number}: {name} {error}. Fix or remove the row.") from error
    return pd.DataFrame({name: pd.Series(cells, numbers, object) for name, cells in columns.items()})


def _too_many_values(source: object, header: str, names: list[str]) -> InputError:
    if not names:
        return InputError(
            f"{source}: {header} holds nested values that are empty, or past the limit of {MAX_ITEMS} items "
            f"a list, {MAX_PARTS:,} parts and {MAX_DEPTH} levels. Export the one you need as a column."
        )
    shown = ", ".join(names[:_SHOWN_PARTS]) + (", ..." if len(names) > _SHOWN_PARTS else "")
    return InputError(
        f"{source}: {header} holds nested values. Name one of its parts as the column: {shown}."
    )
