"""`ColumnMapping`: the role of each column of a table, with the evidence for it and the alternatives."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from evaluate.inputs.evidence import Profile
from evaluate.inputs.options import EVERY, ReadOptions
from evaluate.inputs.questions import Answer, Question, answers
from evaluate.inputs.tables import OpenTable, Table
from evaluate.inputs.tables.grid import is_value
from queueing.errors import InputError, quoted_list, suggest
from queueing.names import label_key

# The rows and the columns whose values are looked at. Conventions, which bound the time.
PROFILE_ROWS, _PROFILED_COLUMNS = 1_000, 500
MOST_LISTED, _OFFERED_TABLES = 40, 3

Options = TypeVar("Options", bound=ReadOptions)


@dataclass(eq=False)
class ColumnMapping(Generic[Options]):
    """What a reader has proposed for a table so far. Columns go by their keys in `source.headers`.

    Attributes:
        rows: How many rows to read, if not all, as when advice is tried.
        is_drafting: Whether to offer even columns that have no evidence.
        columns: The columns of each role, such as arrival_time or score_new.
        decisions: For each setting that the reading depends on, its value and then any alternatives.
        notes: Warnings for the user.
        offers: By role, the unused columns that could fill it. Unlike a note, an offer is shown only if one
            of its answers works.
        units: The unit of each column of bare numbers.
    """

    source: OpenTable
    options: Options
    rows: int | None = None
    is_drafting: bool = False
    columns: dict[str, tuple[str, ...]] = field(default_factory=dict)
    decisions: dict[str, list[Answer]] = field(default_factory=dict)
    notes: list[str | Question] = field(default_factory=list)
    offers: dict[str, Question] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        source = self.source
        is_headerless = source.layout.header is False
        if is_headerless:
            self.decide("header", False, "the first row is like the others")
        if self.options.header is None and is_headerless:
            self.notes.append(
                f"{source.name} has no header row, as its first row is like the others. If that row is "
                f"the header, set {self.options.spell({'header': True})}."
            )
        if self.options.header is None and (is_headerless or all(map(is_value, source.headers))):
            problem = f"The first row of {source.name} may be {'the header' if is_headerless else 'data'}."
            self.offers["header"] = Question(problem, answers("header", [is_headerless]))
        if source.layout.table:
            self.decide(
                "table",
                source.layout.table,
                "it has the columns; to change it, run init with table=NAME",
                source.other_tables,
            )
        if source.other_tables and not self.options.table:
            others = answers("table", source.other_tables[:_OFFERED_TABLES])
            self.offers["table"] = Question(f"Another table of {source.name} may be meant.", others)

    def get(self, role: str) -> str | None:
        """Return the first column of a role, or None."""
        return self.columns[role][0] if role in self.columns else None

    def headers(self, keys: Iterable[str]) -> tuple[str, ...]:
        """Return the columns' headers as the file has them."""
        return tuple(self.source.headers.get(key, key) for key in keys)

    def resolve(self, setting: str, header: str) -> str:
        """Return the column that a setting names, or raise `InputError` with a suggestion."""
        key, source = self.source.find(header), self.source
        if key is None:
            raise InputError(
                f"{source.name} has no column {header!r}, which {self.options.prefix}{setting} names. "
                f"{suggest(header, source.headers.values())}"
            )
        return key

    def by_column(self, setting: str) -> dict[str, Any]:
        """Return the entries of a setting such as `missing` by column. Users may name a header or a role."""
        entries: dict[str, Any] = {}
        for name, value in getattr(self.options, setting).items():
            keys = None if self.source.find(name) else self.columns.get(name)
            entries |= dict.fromkeys(
                [name] if name == EVERY else keys or [self.resolve(setting, name)], value
            )
        return entries

    def assign(self, role: str, guess: str | None, stated: Sequence[str] | None = None) -> None:
        """Give a role the columns that the settings state, or else the one that its header suggests."""
        if (stated := self.options.columns.get(role) if stated is None else stated) is not None:
            self.use(role, [self.resolve(f"columns.{role}", header) for header in stated], "as set")
        elif guess and (copy := f"{guess}#2") in self.source.headers:
            problem = f"{self.source.name} has two columns named {guess!r}."
            raise Question(problem, [self.answer(role, [guess], "the first"), self.answer(role, [copy])])
        elif guess:
            self.use(role, [guess], "by its header")

    def use(self, role: str, keys: Sequence[str], evidence: str) -> None:
        """Give a role these columns, or with no keys take its columns away."""
        self.decide(f"columns.{role}", self.headers(keys), evidence)
        self.columns[role] = tuple(keys)
        if not keys:
            del self.columns[role]

    def give_up(self, role: str, error: InputError) -> None:
        """Go on without an optional column that cannot be read, and warn."""
        problem = f"{self.headers(self.columns[role])[0]} is not used. {error}"
        self.notes.append(Question(problem, getattr(error, "answers", ())))
        del self.columns[role], self.decisions[f"columns.{role}"]

    def decide(self, key: str, value: Any, evidence: str, alternatives: Iterable[Any] = ()) -> None:
        """Record the value that a setting has in effect."""
        others = [Answer({key: other}) for other in alternatives if other != value]
        self.decisions[key] = [Answer({key: value}, evidence), *others]

    def answer(
        self, role: str, keys: Sequence[str], evidence: str = "", support: int = 0, order: float = 0
    ) -> Answer:
        """Return the answer that gives a role these columns."""
        return Answer({f"columns.{role}": self.headers(keys)}, evidence, support, order)

    def offer(self, role: str, candidates: Sequence[Answer]) -> None:
        """Offer unused columns for a role, unless the settings have turned it off."""
        if candidates and self.options.columns.get(role) != ():
            self.offers[role] = Question(f"An unused column may be the {role}.", candidates)

    def lacks(self, role: str, candidates: Sequence[Answer], remark: str = "") -> Question:
        """Return the question for a role that must have a column."""
        hint = suggest(role, self.source.headers.values())
        otherwise = f"Name yours with {self.options.prefix}columns.{role}. {hint}"
        return Question(f"{self.source.name} has no {role!r} column{remark}.", candidates, otherwise)

    def load(self, keys: Iterable[str], rows: int | None = None) -> Table:
        """Read these columns, with a blank for each value that `missing` lists."""
        table = self.source.load(list(dict.fromkeys(keys)), rows or self.rows)
        for key in table.frame if self.options.missing else ():
            if values := self.missing_values(key):
                names, wanted = table.names(key, label_key), set(map(_value_key, values))
                is_missing = np.array([_value_key(name) in wanted for name in names.categories])[names.codes]
                if is_missing.any():
                    cells = table.frame[key]  # long categories would take gigabytes if written out
                    is_categorical = isinstance(cells.dtype, pd.CategoricalDtype)
                    table.frame[key] = (
                        cells.mask(is_missing) if is_categorical else table.text(key).mask(is_missing, "")
                    )
        return table

    def missing_values(self, key: str) -> tuple[str, ...]:
        """Return the values that mean missing in a column. A bare list spares text and ids."""
        entries = self.by_column("missing")
        is_verbatim = key in (self.get("text"), self.get("id"))
        return (*entries.get(key, ()), *(() if is_verbatim else entries.get(EVERY, ())))

    @property
    def unused(self) -> list[str]:
        """The columns that have no role."""
        in_use = {key for keys in self.columns.values() for key in keys}
        return [key for key in self.source.headers if key not in in_use]

    @property
    def free(self) -> list[str]:
        """The unused columns whose headers may give them roles: not overruled, nor a header's later copy."""
        headers, stated = self.source.headers, self.options.columns
        return [key for key in self.unused if key not in stated and key.rpartition("#")[0] not in headers]

    @property
    def profiles(self) -> dict[str, Profile]:
        """The first values of each unused column that has any, and is not turned off."""
        profiles = {
            key: self._profiles.get(key) for key in self.unused if self.options.columns.get(key) != ()
        }
        return {key: profile for key, profile in profiles.items() if profile and profile.counts}

    @cached_property
    def _profiles(self) -> dict[str, Profile]:
        keys = self.unused[:_PROFILED_COLUMNS]
        table = self.load(keys, PROFILE_ROWS) if keys else None
        return {key: Profile(table, key) for key in keys if table}

    def unused_in_words(self) -> str:
        """Return a sentence that lists the columns, and any other tables, that are not read."""
        names = [quoted_list(self.headers(self.unused), MOST_LISTED)] if self.unused else []
        if self.source.other_tables:
            names.append(f"the other tables, {quoted_list(self.source.other_tables)}")
        return f"Not used: {'; '.join(names)}." if names else ""


def only_rows(table: Table, rows: np.ndarray | pd.Index) -> Table:
    """Return the table with the rows that a mask, positions or another table's index picks."""
    rows = table.frame.index.isin(rows) if isinstance(rows, pd.Index) else rows
    return table if rows.dtype == bool and rows.all() else replace(table, frame=table.frame.iloc[rows])


def _value_key(value: str) -> float | str:
    """Return the form in which missing values are matched, so that -1 is -1.0."""
    with suppress(ValueError):
        if np.isfinite(number := float(value.replace(",", "."))):
            return number
    return label_key(value)
