"""Loading the columns of a score table that may hold labels or outputs, from a file, frame or arrays.

`renames` and the `columns` setting map pcmu's column names (`ours`) to the user's headers (`theirs`).
"""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from evaluate.inputs.tables import Table, header_key, read_table
from evaluate.scores.arrays import frame_of
from evaluate.scores.headers import IGNORED, LIKELY_TRUTHS, PLAIN_TRUTHS, is_output, may_be_output
from evaluate.scores.lists import with_plain_columns
from queueing.errors import InputError, LimitError, suppress_unless_limit
from queueing.names import clean_name, name_key

Source: TypeAlias = str | Path | pd.DataFrame | Mapping[str, ArrayLike]

# The column that `columns.label` names is read under this key, so that one called label is kept too.
NAMED_TRUTH = "the_label"


@dataclass(frozen=True, eq=False)
class Opened:
    """A source and the columns read from it. `stated` has the columns that the `columns` setting gave."""

    source: str | Path | pd.DataFrame
    table: Table
    stated: frozenset[str]

    def other_columns(self, only: set[str] | None = None) -> Table | None:
        """Read the source again for the columns that were left out, or for `only` some of them."""
        keys = [header_key(header) for header in self.table.headers]
        in_use = {*map(header_key, self.table.source_headers.values()), ""}
        counts = Counter(keys)
        others = {key for key in only or keys if counts[key] == 1} - in_use - set(self.table.frame)
        if not others:
            return None
        # Class names also appear in data rows, so ask for one known header too, to locate the header row.
        known = [key for key in keys if key and key in in_use][:1]
        with suppress(InputError):
            table = read_table(self.source, {*others, *known}.__contains__)
            if table.frame.index.equals(self.table.frame.index):
                return with_source_headers(
                    replace(table, frame=table.frame.drop(columns=known, errors="ignore")), {}
                )
        return None


def open_scores(source: Source, columns: Mapping[str, str] | None) -> Opened:
    """Read the columns that may hold labels or outputs, renamed or left out as `columns` says."""
    settings = {header_key(ours): str(theirs) for ours, theirs in (columns or {}).items() if ours != "id"}
    ignored = {ours for ours, theirs in settings.items() if name_key(theirs) == IGNORED}
    renames = {ours: theirs for ours, theirs in settings.items() if ours not in ignored}
    if isinstance(source, Mapping):
        source, renames = frame_of(source, renames)
    elif not isinstance(source, str | Path | pd.DataFrame):
        raise InputError(
            f"Scores must be a path, a pandas DataFrame or a dict of arrays, not {type(source).__name__}."
        )
    try:
        table = _read(source, renames)
    except LimitError:
        raise
    except InputError:
        if (with_entries := _with_entries_named(source, renames)) is None:
            raise
        table = with_entries
    unwanted = [column for column in table.frame if {column, header_key(table.header(column))} & ignored]
    table = replace(table, frame=table.frame.drop(columns=list(set(unwanted) - set(renames))))
    return Opened(source, with_plain_columns(table), frozenset(settings) - ignored)


def _read(source: str | Path | pd.DataFrame, renames: dict[str, str]) -> Table:
    """Read all columns that may matter. On an error, retry with only those that have pcmu's names."""
    if all(map(_is_standard, renames)):
        read_as = {NAMED_TRUTH if ours == "label" else ours: theirs for ours, theirs in renames.items()}
        with suppress_unless_limit():
            return with_source_headers(read_table(source, _may_matter, read_as), read_as)
    return with_source_headers(read_table(source, _is_standard, renames), renames)


def _with_entries_named(source: str | Path | pd.DataFrame, renames: dict[str, str]) -> Table | None:
    """Read the table when `renames` names a list entry such as probs[1], or return None if that fails."""
    entries = {header_key(theirs): ours for ours, theirs in renames.items() if theirs.endswith("]")}
    if not entries:
        return None
    others = {ours: theirs for ours, theirs in renames.items() if ours not in entries.values()}
    table = with_plain_columns(_read(source, others))
    if not set(entries) <= set(table.frame):
        return None
    frame = table.frame.drop(columns=list(entries.values()), errors="ignore").rename(columns=entries)
    headers = {ours: table.header(entry) for entry, ours in entries.items()}
    return replace(table, frame=frame, source_headers=table.source_headers | headers)


def _is_standard(key: str) -> bool:
    return key in ("label", "group", "split", "confidence") or is_output(key)


def _may_matter(key: str) -> bool:
    return _is_standard(key) or key in (NAMED_TRUTH, *PLAIN_TRUTHS, *LIKELY_TRUTHS) or may_be_output(key)


def with_source_headers(table: Table, renames: dict[str, str]) -> Table:
    """Return the table with the user's spelling of each header, for messages."""
    spellings = {header_key(header): clean_name(header) for header in table.headers}
    theirs = {column: renames.get(column, column) for column in table.frame}
    return replace(
        table, source_headers={ours: spellings.get(header_key(h), h) for ours, h in theirs.items()}
    )
