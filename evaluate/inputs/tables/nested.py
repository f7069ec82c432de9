"""Flatten the nested values of JSON, Parquet and data frames into columns.

A *part* is one value inside a nested field, named by its path: `scores.abuse`, `probs.1`, `preds.toxic`.
A path is a tuple of *steps*, each into a field or a list item. `find_parts` infers the paths from a sample of
rows, and `flatten` extracts the needed ones from every row. docs/formats.md lists the supported shapes.
"""

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from evaluate.inputs.tables.table import ColumnFilter, RawTable, header_key
from queueing.errors import InputError
from queueing.names import clean_name, name_key

# Limits in docs/formats.md: on levels of nesting, parts of one value, and list items named by position.
MAX_DEPTH = 10
MAX_PARTS = 2_000
_MAX_POSITIONS = 100
# Each field's first rows are all sampled, up to this many, as docs/formats.md says.
SAMPLE_ROWS = 1_000
_PARTS_IN_MESSAGE = 12

_LIST_TYPES = (list, tuple, np.ndarray)
NESTED_TYPES = (dict, *_LIST_TYPES)
# What classification services call a class and its value, in order of preference.
_LABEL_KEYS = ("label", "name", "category", "class", "class_name", "classname", "tag", "tagname", "key")
_VALUE_KEYS = ("score", "probability", "prob", "confidence", "confidencescore", "severity", "value")
# The same for two parallel lists, which zero-shot classifiers sort by score anew in each row.
_LABEL_LIST_KEYS = ("labels", "classes", "displaynames", "names", "categories")
_VALUE_LIST_KEYS = ("scores", "probabilities", "probs", "confidences")
# Each key is a column that is read only if the column named by its value is missing.
_FALLBACK_COLUMNS = {"comment": "text", "comment_text": "text", "toxicity": "label"}

Row = dict[Any, Any]
# Reads every row again, with at least the fields that it is given.
_RowReader = Callable[[list[Any]], Iterable[Row]]
# The same few labels recur in every row.
_cached_name_key = functools.lru_cache(MAX_PARTS)(name_key)


class _AmbiguousPartError(Exception):
    """A part's name fits more than one item of a row."""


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
        if not isinstance(value, _LIST_TYPES):
            return value if self.is_only_item else None
        if len(value) <= self.position:
            return None
        if self.is_only_item and len(value) > 1:
            raise _AmbiguousPartError(f"is in a list of {len(value)}, where other rows have one item")
        return value[self.position]


@dataclass(frozen=True)
class _ItemLabelled:
    """A step to the list item whose `label_key` holds `name`, at any position and in any letter case."""

    name: str
    label_key: Any
    normalised_name: str

    def extract(self, value: Any) -> Any:
        if not isinstance(value, _LIST_TYPES):
            return None
        matches = [item for item in value if _label_of(item, self.label_key) == self.normalised_name]
        if len(matches) > 1:
            raise _AmbiguousPartError(f"is listed {len(matches)} times")
        return matches[0] if matches else None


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
        if not isinstance(labels, _LIST_TYPES) or not isinstance(values, _LIST_TYPES):
            return None
        by_label = dict(zip(map(str, labels), values, strict=False))
        if not len(by_label) == len(labels) == len(values):
            distinct_labels = len(set(map(str, labels)))
            raise _AmbiguousPartError(f"has {len(values)} values for {distinct_labels} {self.labels}")
        return by_label


_Step = _Field | _ItemAt | _ItemLabelled | _ItemValue | _ParallelLists
_Path = tuple[_Step, ...]


@dataclass(frozen=True)
class Part:
    """One value inside a nested field, given by the steps that lead to it from the row."""

    steps: _Path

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

    def extract(self, row: Row) -> Any:
        """Return the part's value in a row, or None."""
        value = row
        for step in self.steps:
            value = step.extract(value)
        return value

    def _name(self, only_item_format: str, item_format: str) -> str:
        name = ""
        for step in self.steps:
            if isinstance(step, _ItemAt):
                name += (only_item_format if step.is_only_item else item_format).format(step.position)
            elif not isinstance(step, _ItemValue):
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


def read_data_frame(name: str, source: pd.DataFrame, is_needed: ColumnFilter) -> RawTable:
    """Read a data frame, whose cells may hold dicts, lists or arrays. Its rows are numbered from 1."""
    headers = [str(header) for header in source.columns]
    frame = source.set_axis(headers, axis=1).set_axis(np.arange(1, len(source) + 1))
    nested_columns = {header: column for header, column in frame.items() if _has_nested_cells(column)}

    def read_rows(fields: list[str]) -> Iterator[Row]:
        for cells in zip(*(nested_columns[header] for header in fields), strict=True):
            yield dict(zip(fields, cells, strict=True))

    sample = NestedSample()
    for row in read_rows(list(nested_columns)):
        sample.add(row)
    return flatten(name, frame, headers, sample, read_rows, is_needed)


def _has_nested_cells(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.ArrowDtype):
        return pa.types.is_nested(column.dtype.pyarrow_dtype)
    if column.dtype != object:
        return False
    return any(issubclass(cell_type, NESTED_TYPES) for cell_type in set(map(type, column.to_numpy())))


def flatten(
    source: object,
    frame: pd.DataFrame,
    headers: list[str],
    sample: NestedSample,
    read_rows: _RowReader,
    is_needed: ColumnFilter,
) -> RawTable:
    """Return the table with the needed parts as columns, and every part listed among the headers.

    `frame` holds the needed fields unflattened. A field that is nested in only a few rows is left as it is,
    so that converting it later gives an error that names such a row.
    """
    if not sample.counts:
        return RawTable(frame, headers)
    part_names, needed_parts = _name_parts(find_parts(sample.rows), headers, sample, is_needed)
    mostly_nested = {str(key) for key, count in sample.counts.items() if count > len(frame) / 2}
    split_fields = {str(part.fields[0]) for part in needed_parts.values()}
    # A field whose lists hold one item has the same name as that part.
    replaced = {header for header in split_fields if header in mostly_nested or header in needed_parts}

    all_headers, unsplit = [], {}
    for header in headers:
        is_read_whole = header not in replaced and is_needed(header)
        if is_read_whole and header in mostly_nested:
            unsplit[header] = part_names.get(header, [])[: _PARTS_IN_MESSAGE + 1]
        if is_read_whole or header not in mostly_nested or header not in part_names:
            all_headers.append(header)
        all_headers += part_names.get(header, [])

    replaced_keys = set(map(header_key, replaced))
    frame = frame.loc[:, [header_key(header) not in replaced_keys for header in frame.columns]]
    if needed_parts:
        frame = pd.concat([frame, _extract_columns(source, needed_parts, read_rows, frame.index)], axis=1)
    return RawTable(frame, list(dict.fromkeys(all_headers)), parts=list(needed_parts), unsplit=unsplit)


def check_single_values(source: object, table: RawTable, renames: Mapping[str, str]) -> None:
    """Refuse a label, text, model output or renamed column that is still nested. An id may stay nested."""
    columns = [renames.get(key, key) for key in map(header_key, table.frame.columns)]
    for header, part_names in table.unsplit.items():
        key = header_key(header)
        is_used_fallback = key in _FALLBACK_COLUMNS and _FALLBACK_COLUMNS[key] not in columns
        is_model_output = key.partition("_")[0] in ("score", "prediction")
        if not (key in renames or key in ("text", "label") or is_used_fallback or is_model_output):
            continue
        if not part_names:
            raise InputError(
                f"{source}: {header} holds nested values that are empty, or past the limit of "
                f"{_MAX_POSITIONS} items a list, {MAX_PARTS:,} parts and {MAX_DEPTH} levels. "
                "Export the one you need as a column."
            )
        names = ", ".join(part_names[:_PARTS_IN_MESSAGE])
        if len(part_names) > _PARTS_IN_MESSAGE:
            names += ", ..."
        raise InputError(
            f"{source}: {header} holds nested values. Name one of its parts as the column: {names}."
        )


def _name_parts(
    parts: list[Part], headers: list[str], sample: NestedSample, is_needed: ColumnFilter
) -> tuple[dict[str, list[str]], dict[str, Part]]:
    """Return the names of each field's parts, and the needed parts by the spelling that was asked for."""
    flat_keys = set(map(header_key, headers)) - set(map(header_key, sample.counts))
    part_names: dict[str, list[str]] = {}
    needed_parts: dict[str, Part] = {}
    for part in parts:
        spellings = part.names()
        name = next(filter(is_needed, spellings), spellings[0])
        if header_key(name) in flat_keys:  # a real column of that name comes first
            continue
        part_names.setdefault(str(part.fields[0]), []).append(name)
        if is_needed(name):
            needed_parts.setdefault(name, part)
    return part_names, needed_parts


def _extract_columns(
    source: object, parts: dict[str, Part], read_rows: _RowReader, row_numbers: pd.Index
) -> pd.DataFrame:
    fields = list(dict.fromkeys(key for part in parts.values() for key in part.fields))
    columns: dict[str, list[Any]] = {name: [] for name in parts}
    for number, row in zip(row_numbers, read_rows(fields), strict=True):
        for name, part in parts.items():
            try:
                columns[name].append(part.extract(row))
            except _AmbiguousPartError as error:
                raise InputError(f"{source}, row {number}: {name} {error}. Fix or remove the row.") from error
    return pd.DataFrame({name: pd.Series(cells, row_numbers, object) for name, cells in columns.items()})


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
    lists = [value for value in values if isinstance(value, _LIST_TYPES) and _has_items(value)]
    paths: list[_Path] = []
    for step, field_values in _steps_into_objects(objects):
        paths += [(step, *path) for path in _paths(field_values, depth + 1)]
    if lists:
        paths += _paths_into_lists(lists, depth)
    return paths if 0 < len(paths) <= MAX_PARTS else [()]


def _has_items(value: Any) -> bool:
    return getattr(value, "ndim", 1) > 0 and len(value) > 0  # an array of no dimensions has no length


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
        try:
            by_label = step.extract(mapping)
        except _AmbiguousPartError:
            continue
        if by_label and all(isinstance(label, str | int | np.integer) for label in mapping[step.labels]):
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
        items_by_label: dict[str, list[Any]] = {}
        for items in lists:
            for item in items:
                if (label := _label_of(item, label_key)) is not None:
                    items_by_label.setdefault(label, []).append(item)
        # With only the top label in each row, a column for each label would be mostly empty.
        is_map = not isinstance(lists[0][0], dict)  # (label, value) pairs
        if longest > 1 or len(items_by_label) == 1 or is_map:
            for label, items in items_by_label.items():
                step = _ItemLabelled(clean_name(_get(items[0], label_key)), label_key, label)
                paths += [(step, *path) for path in _paths_into_labelled_items(items, label_key, depth)]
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
