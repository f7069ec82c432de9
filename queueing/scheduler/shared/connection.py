"""A connection to either engine. SQLAlchemy writes the SQL, and the bare driver sends it."""

from abc import ABC, abstractmethod
from collections import namedtuple
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeAlias

from sqlalchemy import ClauseElement, Dialect, Select

# How long a call waits for a lock, in seconds.
PATIENCE = 60

Row: TypeAlias = Any  # a tuple; from `read`, a named one
Statement: TypeAlias = ClauseElement | str
Compiled: TypeAlias = tuple[str, dict[str, Any]]


class Connection(ABC):
    """Each call is a whole transaction. Values are text, whole numbers or None."""

    dialect: Dialect
    driver: Any

    def __init__(self) -> None:
        self._compiled: dict[ClauseElement, Compiled] = {}

    def run(self, statement: ClauseElement, *, is_add: bool = False, **values: Any) -> list[Row]:
        """Run one of the statements that every job needs. Each is a constant, and is compiled once.

        It must return rows, of a few kilobytes at most. An add never overlaps a `write` that is `alone`.
        """
        if statement not in self._compiled:
            self._compiled[statement] = self._compile(statement)
        text, constants = self._compiled[statement]
        return self._run(text, constants | values, is_add)

    def read(self, query: Select) -> list[Row]:
        """Return a query's rows, which may be of any size."""
        return self.read_together(query)[0]

    def read_together(self, *queries: Select) -> list[list[Row]]:
        """Return the rows of each query, all as of one instant."""
        results = self._read([self._compile(query) for query in queries])
        return [
            list(map(_row_type(*query.selected_columns.keys())._make, rows))
            for query, rows in zip(queries, results, strict=True)
        ]

    def write(self, *statements: Statement, alone: bool = False) -> list[int]:
        """Run the statements as one transaction, and return how many rows each changed."""
        return self._write([self._compile(statement) for statement in statements], alone)

    def as_only_writer(self) -> AbstractContextManager[object]:
        """Join several calls into one transaction, on an engine that has one writer at a time anyway."""
        return nullcontext()

    def was_closed(self) -> bool:
        """Tell whether the server has ended this connection."""
        return False

    def _compile(self, statement: Statement) -> Compiled:
        if isinstance(statement, str):
            return statement, {}
        compiled = statement.compile(dialect=self.dialect)
        return compiled.string, dict(compiled.params or {})

    @abstractmethod
    def _run(self, text: str, values: dict[str, Any], is_add: bool) -> list[Row]: ...

    @abstractmethod
    def _read(self, queries: list[Compiled]) -> list[list[Row]]: ...

    @abstractmethod
    def _write(self, statements: list[Compiled], alone: bool) -> list[int]: ...


@cache
def _row_type(*names: str) -> Any:
    return namedtuple("Row", names, rename=True)
