"""Turn the parts of nested fields into columns.

The parts of nested values, and their names: `scores.abuse`, `probs.1`, `preds.toxic`.
"""

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from evaluate.reader.table import Wanted, header_key
from queueing.errors import InputError
from queueing.names import name_key, tidy

MAX_DEPTH = 10
MAX_ITEMS = 100
MAX_PARTS = 2_000
LISTS = (list, tuple, np.ndarray)
NESTED = (dict, *LISTS)
# What services call a class and its value, in order of preference.
_LABEL_KEYS = ("label", "name", "category", "class", "class_name", "classname", "tag", "tagname", "key")
_VALUE_KEYS = ("score", "probability", "prob", "confidence", "confidencescore", "severity", "value")
# Two lists side by side, which zero-shot classifiers sort by score anew in each row.
_NAME_LISTS = ("labels", "classes", "displaynames", "names", "categories")
_VALUE_LISTS = ("scores", "probabilities", "probs", "confidences")
# The same few labels come back in every row.
_fold = functools.lru_cache(MAX_PARTS)(name_key)


class AmbiguousError(Exception):
    """A value in which a part's name fits more than one item."""


@dataclass(frozen=True)
class Field:
    name: Any

    def take(self, value: Any) -> Any:
        return value.get(self.name) if isinstance(value, dict) else None


@dataclass(frozen=True)
class Item:
    """A list's item by position. `is_only` says that the lists hold one, so the name may leave it out."""

    name: int
    is_only: bool = False

    def take(self, value: Any) -> Any:
        if not isinstance(value, LISTS):
            return value if self.is_only else None
        if len(value) <= self.name:
            return None
        if self.is_only and len(value) > 1:
            raise AmbiguousError(f"is in a list of {len(value)}, where other rows have one item")
        return value[self.name]


@dataclass(frozen=True)
class Labelled:
    """The item of a list whose `key` holds this name, wherever it stands and whatever its letter case."""

    name: str
    key: Any
    folded: str

    def take(self, value: Any) -> Any:
        if not isinstance(value, LISTS):
            return None
        found = [item for item in value if _label_of(item, self.key) == self.folded]
        if len(found) > 1:
            raise AmbiguousError(f"is listed {len(found)} times")
        return found[0] if found else None


@dataclass(frozen=True)
class Value:
    """The one value of a labelled item, which the label alone names."""

    key: Any

    def take(self, value: Any) -> Any:
        return _entry(value, self.key)


@dataclass(frozen=True)
class Paired:
    """The list `name` of an object, keyed by the list `labels` beside it."""

    name: Any
    labels: Any

    def take(self, value: Any) -> Any:
        labels, values = Field(self.labels).take(value), Field(self.name).take(value)
        if not isinstance(labels, LISTS) or not isinstance(values, LISTS):
            return None
        keyed = dict(zip(map(str, labels), values, strict=False))
        if not len(keyed) == len(labels) == len(values):
            raise AmbiguousError(f"has {len(values)} values for {len(set(map(str, labels)))} {self.labels}")
        return keyed


Step = Field | Item | Labelled | Value | Paired


@dataclass(frozen=True)
class Part:
    """The way from a row to one of its values."""

    steps: tuple[Step, ...]

    @property
    def fields(self) -> list[Any]:
        """The row's own fields that it reads. It is named after the first."""
        first = self.steps[0]
        assert isinstance(first, Field | Paired)
        return [first.name, first.labels] if isinstance(first, Paired) else [first.name]

    def names(self) -> list[str]:
        """Its usual name, and then any other spellings."""
        styles = (("", ".{}"), (".{}", ".{}"), ("[{}]", "[{}]"), ("", "[{}]"))
        return list(dict.fromkeys(self._name(only, position) for only, position in styles))

    def _name(self, only: str, position: str) -> str:
        name = ""
        for step in self.steps:
            if isinstance(step, Item):
                name += (only if step.is_only else position).format(step.name)
            elif not isinstance(step, Value):
                name += f".{step.name}"
        return name[1:]

    def take(self, row: Any) -> Any:
        for step in self.steps:
            row = step.take(row)
        return row


def find_parts(rows: list[dict[Any, Any]]) -> list[Part]:
    """The parts of the nested fields in these rows. A value past the limits stays whole."""
    parts = []
    for step, values in _fields(rows):
        parts += [Part((step, *way)) for way in _ways(values, 1) if way]
    return parts


def _ways(values: list[Any], depth: int) -> list[tuple[Step, ...]]:
    """The steps from these values, one a row, to each of their parts."""
    if depth > MAX_DEPTH:
        return [()]
    objects = [value for value in values if isinstance(value, dict)]
    lists = [value for value in values if isinstance(value, LISTS) and _has_items(value)]
    ways: list[tuple[Step, ...]] = []
    for step, inner in _fields(objects):
        ways += [(step, *way) for way in _ways(inner, depth + 1)]
    ways += _ways_into_lists(lists, depth) if lists else []
    return ways if 0 < len(ways) <= MAX_PARTS else [()]


def _has_items(value: Any) -> bool:
    return bool(getattr(value, "ndim", 1) and len(value))


def _fields(objects: list[dict[Any, Any]]) -> Iterator[tuple[Step, list[Any]]]:
    values: dict[Any, list[Any]] = {}
    for own in objects:
        for key, value in own.items():
            values.setdefault(key, []).append(value)
    labels = _known_key(list(values), _NAME_LISTS)
    for key, own_values in values.items():
        if labels is not None and str(key).casefold() in _VALUE_LISTS:
            step = Paired(key, labels)
            if keyed := _pair_up(step, objects):
                yield step, keyed
                continue
        yield Field(key), own_values


def _pair_up(step: Paired, objects: list[dict[Any, Any]]) -> list[Any]:
    """The keyed values, if the labels are names or whole numbers and go with them one to one."""
    keyed = []
    for own in objects:
        try:
            pairs = step.take(own)
        except AmbiguousError:
            continue
        if pairs and all(isinstance(label, str | int | np.integer) for label in own[step.labels]):
            keyed.append(pairs)
    is_top_label = all(len(pairs) == 1 for pairs in keyed)
    return [] if is_top_label or len(keyed) <= len(objects) / 2 else keyed


def _ways_into_lists(lists: list[Any], depth: int) -> list[tuple[Step, ...]]:
    longest = max(map(len, lists))
    ways: list[tuple[Step, ...]] = []
    if longest > MAX_PARTS:
        return ways
    key = _label_key(lists)
    if key is not None:
        by_label: dict[str, list[Any]] = {}
        for own in lists:
            for item in own:
                if (label := _label_of(item, key)) is not None:
                    by_label.setdefault(label, []).append(item)
        # With only the top label in each row, a column for each label would be full of holes.
        is_map = not isinstance(lists[0][0], dict)
        if longest > 1 or len(by_label) == 1 or is_map:
            for label, items in by_label.items():
                step = Labelled(tidy(_entry(items[0], key)), key, label)
                ways += [(step, *way) for way in _ways_into_items(items, key, depth)]
        if longest > 1:
            return ways
    if longest <= MAX_ITEMS:
        for position in range(longest):
            items = [own[position] for own in lists if len(own) > position]
            ways += [(Item(position, longest == 1), *way) for way in _ways(items, depth + 1)]
    return ways


def _ways_into_items(items: list[Any], key: Any, depth: int) -> list[tuple[Step, ...]]:
    """From items of one label: to their value, and to their other fields if they have any."""
    others: list[Any] = [1]
    if isinstance(items[0], dict):
        others = list(dict.fromkeys(own for item in items for own in item if own != key))
    value = others[0] if len(others) == 1 else _known_key(others, _VALUE_KEYS)
    ways: list[tuple[Step, ...]] = []
    for own in others:
        step = Value(own) if own == value else Field(own)
        ways += [(step, *way) for way in _ways([_entry(item, own) for item in items], depth + 1)]
    return ways


def _label_key(lists: list[Any]) -> Any:
    """The field that names each item, if the items have names. For (name, value) pairs it is 0."""
    if all(_is_pair(item) for own in lists for item in own):
        return 0
    if not all(isinstance(item, dict) or item is None for own in lists for item in own):
        return None
    items = [item for own in lists for item in own if item]
    named, numbered = _keys_that_hold(str, items), _keys_that_hold(int | np.integer, items)
    for candidates in (named, numbered):
        if (known := _known_key(candidates, _LABEL_KEYS)) is not None:
            return known
    # Any other field names the items if its values come back row after row, and once in each.
    longest = max(map(len, lists))
    for key in named if longest > 1 else ():
        recurs = len({_label_of(item, key) for item in items}) <= max(longest, len(items) / 2)
        if recurs and all(len({_label_of(item, key) for item in own}) == len(own) for own in lists):
            return key
    return None


def _keys_that_hold(kind: Any, items: list[dict[Any, Any]]) -> list[Any]:
    """In most items, so that one which lacks its label does not turn the list into positions."""
    counts = Counter(key for item in items for key, value in item.items() if isinstance(value, kind))
    return [key for key, count in counts.items() if count > len(items) / 2]


def _known_key(keys: list[Any], spellings: tuple[str, ...]) -> Any:
    folded = {str(key).casefold(): key for key in keys}
    return next((folded[spelling] for spelling in spellings if spelling in folded), None)


def _is_pair(item: Any) -> bool:
    """Arrow gives a map as tuples. In a list, two strings may as well be two words."""
    if not isinstance(item, list | tuple) or len(item) != 2:
        return False
    if isinstance(item[0], int):
        return isinstance(item, tuple)
    return isinstance(item[0], str) and (isinstance(item, tuple) or not isinstance(item[1], str))


def _entry(item: Any, key: Any) -> Any:
    if isinstance(item, dict):
        return item.get(key)
    return item[key] if isinstance(key, int) and _is_pair(item) else None


def _label_of(item: Any, key: Any) -> str | None:
    label = _entry(item, key)
    return None if label is None else _fold(str(label))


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
