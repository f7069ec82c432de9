"""A table whose columns are listed but not yet read, and the choice among the tables of one file."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from evaluate.inputs.questions import Answer, Question
from evaluate.inputs.tables.table import Table, header_key, split_named
from queueing.errors import InputError, suggest
from queueing.names import clean_name, name_key

# A limit in docs/formats.md. Matching a huge header against patterns takes minutes.
MAX_HEADER_LENGTH = 1_000
# Loads of up to this many rows are kept, as callers repeat them to try their advice.
_CACHED_ROWS = 5_000
# A table of fewer rows may be a cover sheet or a legend. Only so many tables are opened to see. Conventions.
_FEWEST_ROWS, _MANY_ROWS, _MOST_OPENED = 5, 50, 20

# Says whether the caller knows a header, which is a hint of where the table is.
IsKnown = Callable[[str], bool]


@dataclass(frozen=True)
class Layout:
    """The user's settings for how a file is laid out. None means that it is detected."""

    header: bool | None = None  # False if there is no header row
    table: str | None = None  # a sheet, a JSON key as a dotted path, or an archive's member
    quotes: str | None = None  # "strict", "loose" or "literal"
    decimal: str | None = None  # "point" or "comma"


@dataclass(eq=False)
class OpenTable:
    """A source whose columns are all listed, and can be loaded any number of times."""

    name: str  # its name in messages
    headers: dict[str, str]  # every column's header by its key, in the source's order
    read: Callable[[list[str], int | None], pd.DataFrame]  # the format's reader, with the arguments of `load`
    layout: Layout
    other_tables: tuple[str, ...] = ()  # the sheets, keys or members that were passed over
    parts: frozenset[str] = frozenset()  # this and the next two are as in `Table`
    separator: str = ""
    in_days: frozenset[str] = frozenset()
    wholes: dict[str, str] = field(default_factory=dict)  # the nested fields that are listed as their parts
    aliases: dict[str, str] = field(default_factory=dict)  # keys by their other spellings
    _small_loads: dict[int | None, pd.DataFrame] = field(default_factory=dict, init=False, repr=False)

    def find(self, name: str) -> str | None:
        """Return the key of the column that a user calls `name`, or None."""
        key = column_key(name)
        return key if key in self.headers or key in self.wholes else self.aliases.get(key)

    def load(self, keys: Iterable[str], rows: int | None = None) -> Table:
        """Read these columns. With `rows`, preview the first rows, in which huge cells may be abridged."""
        headers = {key: self.wholes.get(key) or self.headers[key] for key in keys}
        frame = self._small_loads.get(rows)
        if frame is None:
            frame = self.read(list(headers), rows)
        elif unread := [key for key in headers if key not in frame]:
            frame = pd.concat([frame, self.read(unread, rows)], axis=1)
        if len(frame) <= _CACHED_ROWS:
            self._small_loads[rows] = frame
        in_days, parts = self.in_days.intersection(headers), self.parts.intersection(headers)
        frame = frame.reindex(columns=list(headers))
        return Table(self.name, frame, self.separator, in_days, headers, parts, self.layout.decimal)


def column_key(header: object) -> str:
    """Return the `header_key`. An overlong one is cut, but stays over the limit, so that nothing knows it."""
    return header_key(header)[: MAX_HEADER_LENGTH + 1]


def key_headers(headers: Iterable[object]) -> dict[str, str]:
    """Return each header by a key of its own. A blank one becomes `column_N`, and a repeat `NAME#2`."""
    keyed: dict[str, str] = {}
    copies: Counter[str] = Counter()
    for number, written in enumerate(headers, 1):
        header = clean_name(written)[: MAX_HEADER_LENGTH + 1] or f"column_{number}"
        key, suffix = column_key(header), ""
        while key + suffix in keyed:
            copies[key] += 1
            suffix = f"#{copies[key] + 1}"
        keyed[key + suffix] = header + suffix
    return keyed


@dataclass(frozen=True)
class Candidate:
    """A sheet, a value in a JSON document or an archive's member, which may be the table that is meant."""

    name: str
    known_columns: int
    size: int  # decides where no column is known; 0 if it should not
    open: Callable[[], OpenTable]


def choose_table(source: str, candidates: list[Candidate], layout: Layout) -> OpenTable:
    """Open the table that `layout` names, or else the one with most known columns. Join tied splits."""
    tied = candidates
    if layout.table is not None:
        tied = [candidate for candidate in candidates if name_key(candidate.name) == name_key(layout.table)]
        if not tied:
            hint = suggest(layout.table, [candidate.name for candidate in candidates])
            raise InputError(f"{source} has no table {layout.table!r}. {hint}")
    tied = _without_cover_sheets(tied)
    most_known = max(candidate.known_columns for candidate in tied)
    tied = [candidate for candidate in tied if candidate.known_columns == most_known]
    table = _join_splits(source, tied, layout)
    if table is None:
        if not most_known and tied[0].size:
            tied = [max(tied, key=lambda candidate: candidate.size)]
        if len(tied) > 1:
            answers = [Answer({"table": candidate.name}, _first_headers(candidate)) for candidate in tied]
            raise Question(f"{source} holds several tables that may be meant.", answers)
        table = tied[0].open()
        if len(candidates) > 1:
            table.layout = replace(table.layout, table=tied[0].name)
    chosen = {candidate.name for candidate in tied}
    table.other_tables += tuple(candidate.name for candidate in candidates if candidate.name not in chosen)
    return table


def check_no_table_is_named(source: object, layout: Layout) -> None:
    """Refuse the name of a table for a source that has no named tables."""
    if layout.table is not None:
        raise InputError(f"{source} has no table {layout.table!r}, as it holds just one. Leave that out.")


def _without_cover_sheets(candidates: list[Candidate]) -> list[Candidate]:
    """Drop the tables of only a few rows, if another has many."""
    if not 1 < len(candidates) <= _MOST_OPENED:
        return candidates
    counts = list(map(_count_first_rows, candidates))
    if max(counts) < _MANY_ROWS:
        return candidates
    return [candidate for candidate, count in zip(candidates, counts, strict=True) if count >= _FEWEST_ROWS]


def _count_first_rows(candidate: Candidate) -> int:
    try:
        table = candidate.open()
        return len(table.load(list(table.headers)[:1], _MANY_ROWS))
    except InputError:  # reported if this table is chosen
        return _FEWEST_ROWS


def _first_headers(candidate: Candidate) -> str:
    try:
        headers = [header[:30] for header in candidate.open().headers.values()]
    except InputError:  # reported if this table is chosen
        return ""
    return ", ".join(headers[:4] + ["..."] * (len(headers) > 4))


def _join_splits(source: str, candidates: list[Candidate], layout: Layout) -> OpenTable | None:
    """Stack tables that are each named for another split, if one has all the columns. Else return None."""
    words = [set(re.split(r"[./_ -]", candidate.name)) for candidate in candidates]
    splits = []
    for candidate, name_words in zip(candidates, words, strict=True):
        # A split's name is a folder's or a file's, or else all that tells the names apart.
        distinct_words = " ".join(name_words - set.intersection(*words))
        pieces = [*reversed(re.split(r"[./]", candidate.name)), distinct_words]
        splits.append(next(filter(None, map(split_named, pieces)), None))
    if len(splits) < 2 or None in splits or len(set(splits)) < len(splits):
        return None
    tables = [candidate.open() for candidate in candidates]
    headers = {key: header for table in tables for key, header in table.headers.items()}
    if any(table.find("split") for table in tables) or all(len(t.headers) < len(headers) for t in tables):
        return None

    def read(keys: list[str], rows: int | None) -> pd.DataFrame:
        frames = [
            table.read([key for key in keys if table.find(key) == key], rows).assign(split=split)
            for table, split in zip(tables, splits, strict=True)
        ]
        # As objects, integers are not turned into floats where another split lacks the column.
        shared = set.intersection(*map(set, frames))
        frames = [frame.astype(dict.fromkeys(set(frame) - shared, object)) for frame in frames]
        joined = pd.concat(frames)[keys].iloc[:rows]
        return joined.set_axis(np.arange(1, len(joined) + 1))

    return replace(
        tables[0],
        name=source,
        headers=headers | {"split": "split"},
        read=read,
        layout=replace(tables[0].layout, table=layout.table),
        parts=frozenset(key for table in tables for key in table.parts),
        in_days=frozenset(key for table in tables for key in table.in_days),
        wholes={key: header for table in tables for key, header in table.wholes.items()},
        aliases={alias: key for table in tables for alias, key in table.aliases.items()},
    )
