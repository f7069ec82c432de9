"""Flatten the nested values of JSON, Parquet and data frames into columns.

A *part* is one value inside a nested field, named by its path: `scores.abuse`, `probs.1`, `preds.toxic`.
A path is a tuple of *steps*, each into a field or a list item. `find_parts` infers the paths from a sample of
rows, and `extract_parts` takes them from every row. docs/formats.md lists the shapes.
"""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from evaluate.inputs.tables.opened import Layout, OpenTable, column_key, key_headers
from evaluate.inputs.tables.table import LIST_TYPES, NESTED_TYPES, check_rows, has_nested_cells, item_count
from queueing.errors import InputError
from queueing.names import clean_name, name_key

# Limits in docs/formats.md: on levels of nesting, parts of one value, and list items named by position.
MAX_DEPTH = 10
MAX_PARTS = 2_000
_MAX_POSITIONS = 100
# Each field's first rows are all sampled, up to this many, as docs/formats.md says.
SAMPLE_ROWS = 1_000
# Parts are extracted from this many rows at a time, so that few whole rows are ever in memory.
_BATCH_ROWS = 100

# What classification services call a class and its value, in order of preference.
_LABEL_KEYS = ("label", "name", "category", "class", "class_name", "classname", "tag", "tagname", "key")
_VALUE_KEYS = ("score", "probability", "prob", "confidence", "confidencescore", "severity", "value")
# The same for two parallel lists, which zero-shot classifiers sort by score anew in each row.
_LABEL_LIST_KEYS = ("labels", "classes", "displaynames", "names", "categories")
_VALUE_LIST_KEYS = ("scores", "probabilities", "probs", "confidences")

Row = dict[Any, Any]
# The same few labels recur in every row.
_cached_name_key = functools.lru_cache(MAX_PARTS)(name_key)


class _Ambiguity(str):
    """What a step extracts if a part's name fits more than one item of a row. Its text says why."""


@dataclass(frozen=True)
class _Field:
    """A step to a field of an object. Like every step, it extracts None where there is no such value."""

    name: Any

    def extract(self, value: Any) -> Any:
        return value.get(self.name) if isinstance(value, dict) else None


@dataclass(frozen=True)
class _ItemAt:
    """A step to a list's item by position. Where every list has one item, a name may leave the step out."""

    position: int
    is_only_item: bool

    def extract(self, value: Any) -> Any:
        if not isinstance(value, LIST_TYPES):
            return value if self.is_only_item else None
        if len(value) <= self.position:
            return None
        if self.is_only_item and len(value) > 1:
            return _Ambiguity(f"is in a list of {len(value)}, where other rows have one item")
        return value[self.position]


@dataclass(frozen=True)
class _ByLabel:
    """A step that groups a list's items by the label under `key`. It adds nothing to the name."""

    key: Any

    def extract(self, value: Any) -> Any:
        items_by_label: dict[str, list[Any]] = {}
        for item in value if isinstance(value, LIST_TYPES) else ():
            if (label := _label_of(item, self.key)) is not None:
                items_by_label.setdefault(label, []).append(item)
        return items_by_label


@dataclass(frozen=True)
class _ItemLabelled:
    """A step, after `_ByLabel`, to the item with the label `name`, at any position and in any letter case."""

    name: str

    def extract(self, value: Any) -> Any:
        matches = value.get(_cached_name_key(self.name), [None])
        return matches[0] if len(matches) == 1 else _Ambiguity(f"is listed {len(matches)} times")


@dataclass(frozen=True)
class _ItemValue:
    """A step to the main value of a labelled item. It adds nothing to the name: the label is enough."""

    key: Any

    def extract(self, value: Any) -> Any:
        return _get(value, self.key)


@dataclass(frozen=True)
class _ParallelLists:
    """A step that zips an object's lists `labels` and `name` into a dict, as in {"abuse": 0.9}."""

    name: Any
    labels: Any

    def extract(self, value: Any) -> Any:
        labels, values = _Field(self.labels).extract(value), _Field(self.name).extract(value)
        if not isinstance(labels, LIST_TYPES) or not isinstance(values, LIST_TYPES):
            return None
        by_label = dict(zip(map(str, labels), values, strict=False))
        if not len(by_label) == len(labels) == len(values):
            distinct_labels = len(set(map(str, labels)))
            return _Ambiguity(f"has {len(values)} values for {distinct_labels} {self.labels}")
        return by_label


_Step = _Field | _ItemAt | _ByLabel | _ItemLabelled | _ItemValue | _ParallelLists
_Path = tuple[_Step, ...]


@dataclass(frozen=True)
class Part:
    """One value inside a nested field, given by the steps that lead to it from the row."""

    steps: _Path

    @property
    def is_whole(self) -> bool:
        """Whether the part is all of a top-level field."""
        return len(self.steps) == 1 and isinstance(self.steps[0], _Field)

    @property
    def fields(self) -> list[Any]:
        """The top-level fields that the part reads. It is named after the first."""
        first = self.steps[0]
        assert isinstance(first, _Field | _ParallelLists)
        return [first.name, first.labels] if isinstance(first, _ParallelLists) else [first.name]

    def names(self) -> list[str]:
        """Return the part's usual name, and then its other spellings, such as `probs[1]` for `probs.1`."""
        spellings = (
            self._name(only_item_format="", item_format=".{}"),
            self._name(only_item_format=".{}", item_format=".{}"),
            self._name(only_item_format="[{}]", item_format="[{}]"),
            self._name(only_item_format="", item_format="[{}]"),
        )
        return list(dict.fromkeys(spellings))

    def _name(self, only_item_format: str, item_format: str) -> str:
        name = ""
        for step in self.steps:
            if isinstance(step, _ItemAt):
                name += (only_item_format if step.is_only_item else item_format).format(step.position)
            elif not isinstance(step, _ByLabel | _ItemValue):
                name += f".{step.name}"
        return name[1:]


@dataclass
class NestedSample:
    """The rows from which parts are inferred, and the number of rows in which each field is nested."""

    rows: list[Row] = field(default_factory=list)
    counts: Counter[Any] = field(default_factory=Counter)

    def add(self, row: Row) -> None:
        """Count a row's nested fields, and sample it: all of a field's first rows, and ever fewer later."""
        nested = {key: value for key, value in row.items() if isinstance(value, NESTED_TYPES)}
        is_sampled = False
        for key in nested:
            self.counts[key] += 1
            stride = 1 + self.counts[key] // SAMPLE_ROWS
            is_sampled |= self.counts[key] % stride == 0
        if is_sampled:
            self.rows.append(nested)


def open_data_frame(source: pd.DataFrame, layout: Layout) -> OpenTable:
    """Open a data frame, whose cells may hold dicts, lists or arrays. Its rows are numbered from 1."""
    name, fields = "the data frame", list(key_headers(map(str, source.columns)).values())
    check_rows(name, len(source))
    frame = source.set_axis(fields, axis=1).set_axis(np.arange(1, len(source) + 1))
    nested = [header for header, column in frame.items() if has_nested_cells(column)]

    def records() -> Iterator[tuple[int, Row]]:
        for number, cells in enumerate(zip(*(frame[header] for header in nested), strict=True), 1):
            yield number, dict(zip(nested, cells, strict=True))

    def read(columns: dict[str, Part], rows: int | None) -> pd.DataFrame:
        wholes = {key: part.fields[0] for key, part in columns.items() if part.is_whole}
        flat = frame.iloc[:rows][list(wholes.values())].set_axis(list(wholes), axis=1)
        parts = {key: part for key, part in columns.items() if key not in wholes}
        return flat.join(extract_parts(name, parts, records(), rows)) if parts else flat

    sample = NestedSample()
    for _, row in records():
        sample.add(row)
    return open_fields(name, fields, sample, len(frame), layout, read)


def open_fields(
    name: str,
    fields: list[str],
    sample: NestedSample,
    row_count: int,
    layout: Layout,
    read: Callable[[dict[str, Part], int | None], pd.DataFrame],
) -> OpenTable:
    """Return a table that lists nested fields as their parts. `read` gets each column's `Part` by its key.

    A field that is nested in only a few rows is listed too, so that converting it names such a row.
    """
    flat_keys = {column_key(header) for header in fields if header not in sample.counts}
    parts_of: dict[str, dict[str, Part]] = {}
    for part in find_parts(sample.rows):
        if column_key(part.names()[0]) not in flat_keys:  # a real column of that name comes first
            parts_of.setdefault(part.fields[0], {}).setdefault(part.names()[0], part)
    named: list[tuple[str, Part]] = []
    for header in fields:
        # A field whose lists hold one item has the same name as that part, which takes its place.
        named += ({header: Part((_Field(header),))} | parts_of.get(header, {})).items()
    headers = key_headers(header for header, _ in named)
    columns = {key: part for key, (_, part) in zip(headers, named, strict=True)}
    parts = {key: part for key, part in columns.items() if not part.is_whole}
    split_up = {header for header in parts_of if sample.counts[header] > row_count / 2}
    wholes = {
        k: headers.pop(k) for k, part in columns.items() if k not in parts and part.fields[0] in split_up
    }

    def read_keys(keys: list[str], rows: int | None) -> pd.DataFrame:
        frame = read({key: columns[key] for key in keys}, rows)
        for key in keys if rows is not None and sample.counts else ():
            if has_nested_cells(frame[key]):
                frame[key] = pd.Series(list(map(_abridged, frame[key])), frame.index, object)
        return frame

    aliases = {column_key(alias): key for key, part in reversed(parts.items()) for alias in part.names()}
    return OpenTable(name, headers, read_keys, layout, parts=frozenset(parts), wholes=wholes, aliases=aliases)


def _abridged(cell: Any) -> Any:
    """Return a note in place of a long list, such as an embedding, which is slow to write as text."""
    is_long = isinstance(cell, NESTED_TYPES) and item_count(cell) > _MAX_POSITIONS
    return f"({len(cell):,} items)" if is_long else cell


def extract_parts(
    source: object, parts: dict[str, Part], records: Iterable[tuple[int, Row]], rows: int | None
) -> pd.DataFrame:
    """Return the parts of numbered records. An ambiguous one is an error, or blank in a preview."""
    records = itertools.islice(records, rows)
    numbers: list[int] = []
    columns: dict[str, list[Any]] = {key: [] for key in parts}
    while batch := dict(itertools.islice(records, _BATCH_ROWS)):
        numbers += batch
        reached: dict[_Path, list[Any]] = {(): list(batch.values())}  # parts share their first steps
        for key, part in parts.items():
            columns[key] += _follow(part.steps, reached)
    for key, cells in columns.items():
        if _Ambiguity in map(type, cells):
            if rows is None:
                number, why = next(p for p in zip(numbers, cells, strict=True) if type(p[1]) is _Ambiguity)
                raise InputError(
                    f"{source}, row {number}: {parts[key].names()[0]} {why}. Fix or remove the row."
                )
            cells[:] = [None if type(cell) is _Ambiguity else cell for cell in cells]
    index = pd.Index(numbers, np.int64)
    return pd.DataFrame({key: pd.Series(cells, index, object) for key, cells in columns.items()}, index)


def _follow(path: _Path, reached: dict[_Path, list[Any]]) -> list[Any]:
    if path not in reached:
        extract, values = path[-1].extract, _follow(path[:-1], reached)
        reached[path] = [value if type(value) is _Ambiguity else extract(value) for value in values]
    return reached[path]


def find_parts(rows: list[Row]) -> list[Part]:
    """Infer the parts of the nested fields in these rows. A value past the limits stays whole."""
    return [
        Part((step, *path))
        for step, values in _steps_into_objects(rows)
        for path in _paths(values, 1)
        if path
    ]


def _paths(values: list[Any], depth: int) -> list[_Path]:
    """Return the paths from these values, one from each row, to their parts. `()` means the value itself."""
    if depth > MAX_DEPTH:
        return [()]
    objects = [value for value in values if isinstance(value, dict)]
    lists = [value for value in values if isinstance(value, LIST_TYPES) and item_count(value)]
    paths: list[_Path] = []
    for step, field_values in _steps_into_objects(objects):
        paths += [(step, *path) for path in _paths(field_values, depth + 1)]
    if lists:
        paths += _paths_into_lists(lists, depth)
    return paths if 0 < len(paths) <= MAX_PARTS else [()]


def _steps_into_objects(objects: list[Row]) -> Iterator[tuple[_Step, list[Any]]]:
    """Yield a step for each field of these objects, with the values that it leads to."""
    values_by_key: dict[Any, list[Any]] = {}
    for mapping in objects:
        for key, value in mapping.items():
            values_by_key.setdefault(key, []).append(value)
    labels_key = _find_key(list(values_by_key), _LABEL_LIST_KEYS)
    for key, values in values_by_key.items():
        if labels_key is not None and str(key).casefold() in _VALUE_LIST_KEYS:
            step = _ParallelLists(key, labels_key)
            if dicts := _zip_parallel_lists(step, objects):
                yield step, dicts
                continue
        yield _Field(key), values


def _zip_parallel_lists(step: _ParallelLists, objects: list[Row]) -> list[Row]:
    """Return the step's dicts, if in most objects the labels are strings or integers, one for each value."""
    dicts = []
    for mapping in objects:
        by_label = step.extract(mapping)
        if not by_label or isinstance(by_label, _Ambiguity):
            continue
        if all(isinstance(label, str | int | np.integer) for label in mapping[step.labels]):
            dicts.append(by_label)
    has_top_label_only = all(len(by_label) == 1 for by_label in dicts)
    return [] if has_top_label_only or len(dicts) <= len(objects) / 2 else dicts


def _paths_into_lists(lists: list[Any], depth: int) -> list[_Path]:
    """Return paths by label where the items have labels, and otherwise by position."""
    longest = max(map(len, lists))
    paths: list[_Path] = []
    if longest > MAX_PARTS:
        return paths
    label_key = _find_label_key(lists)
    if label_key is not None:
        grouping = _ByLabel(label_key)
        items_by_label = grouping.extract([item for items in lists for item in items])
        # With only the top label in each row, a column for each label would be mostly empty.
        is_map = not isinstance(lists[0][0], dict)  # (label, value) pairs
        if longest > 1 or len(items_by_label) == 1 or is_map:
            for items in items_by_label.values():
                steps = grouping, _ItemLabelled(clean_name(_get(items[0], label_key)))
                paths += [(*steps, *path) for path in _paths_into_labelled_items(items, label_key, depth)]
        if longest > 1:  # such lists are often sorted by score, so a position means nothing
            return paths
    if longest <= _MAX_POSITIONS:
        for position in range(longest):
            values = [items[position] for items in lists if len(items) > position]
            paths += [(_ItemAt(position, longest == 1), *path) for path in _paths(values, depth + 1)]
    return paths


def _paths_into_labelled_items(items: list[Any], label_key: Any, depth: int) -> list[_Path]:
    """Return the paths from the items of one label to their main value, and to any other fields."""
    keys: list[Any] = [1]  # the value's position in a (label, value) pair
    if isinstance(items[0], dict):
        keys = list(dict.fromkeys(key for item in items for key in item if key != label_key))
    value_key = keys[0] if len(keys) == 1 else _find_key(keys, _VALUE_KEYS)
    paths: list[_Path] = []
    for key in keys:
        step = _ItemValue(key) if key == value_key else _Field(key)
        paths += [(step, *path) for path in _paths([_get(item, key) for item in items], depth + 1)]
    return paths


def _find_label_key(lists: list[Any]) -> Any:
    """Return the key of the field that labels each item, 0 for (label, value) pairs, or None."""
    if all(_is_pair(item) for items in lists for item in items):
        return 0
    if not all(isinstance(item, dict) or item is None for items in lists for item in items):
        return None
    all_items = [item for items in lists for item in items if item]
    string_keys = _keys_of_type(str, all_items)
    for keys in (string_keys, _keys_of_type(int | np.integer, all_items)):
        if (known_key := _find_key(keys, _LABEL_KEYS)) is not None:
            return known_key
    longest = max(map(len, lists))
    if longest == 1:
        return None
    # Any other field is the label if its values recur across rows, but never within one row's list.
    for key in string_keys:
        recurs = len({_label_of(item, key) for item in all_items}) <= max(longest, len(all_items) / 2)
        if recurs and all(len({_label_of(item, key) for item in items}) == len(items) for items in lists):
            return key
    return None


def _keys_of_type(value_type: Any, items: list[Row]) -> list[Any]:
    """Return the keys that hold this type in most items: one item with no label must not spoil the list."""
    counts = Counter(key for item in items for key, value in item.items() if isinstance(value, value_type))
    return [key for key, count in counts.items() if count > len(items) / 2]


def _find_key(keys: list[Any], spellings: tuple[str, ...]) -> Any:
    """Return the key that matches the earliest of `spellings` in any letter case, or None."""
    by_spelling = {str(key).casefold(): key for key in keys}
    return next((by_spelling[spelling] for spelling in spellings if spelling in by_spelling), None)


def _is_pair(item: Any) -> bool:
    """Return whether an item is (label, value). Arrow's maps are tuples; a list of two strings is no pair."""
    if not isinstance(item, list | tuple) or len(item) != 2:
        return False
    if isinstance(item[0], int):
        return isinstance(item, tuple)
    return isinstance(item[0], str) and (isinstance(item, tuple) or not isinstance(item[1], str))


def _get(item: Any, key: Any) -> Any:
    """Return a field of an object or a half of a pair, or None."""
    if isinstance(item, dict):
        return item.get(key)
    return item[key] if isinstance(key, int) and _is_pair(item) else None


def _label_of(item: Any, label_key: Any) -> str | None:
    label = _get(item, label_key)
    return None if label is None else _cached_name_key(str(label))
