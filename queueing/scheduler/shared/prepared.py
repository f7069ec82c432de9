"""The statements that every job needs, compiled once and handed straight to the driver.

SQLAlchemy's own execution takes longer than the database does over one of these. Their values are text and
whole numbers, which need none of its conversions.
"""

from typing import Any
from weakref import WeakKeyDictionary

from sqlalchemy import ClauseElement, Connection, Dialect
from sqlalchemy.sql.compiler import SQLCompiler


class Prepared:
    def __init__(self, statement: ClauseElement) -> None:
        self._statement = statement
        self._compiled: WeakKeyDictionary[Dialect, tuple[str, dict[str, Any]]] = WeakKeyDictionary()

    def rows(self, connection: Connection, **values: Any) -> list[tuple[Any, ...]]:
        """`values` are those of its named parameters. It must return rows."""
        dialect = connection.dialect
        if dialect not in self._compiled:
            compiled = self._statement.compile(dialect=dialect)
            assert isinstance(compiled, SQLCompiler)
            self._compiled[dialect] = compiled.string, compiled.params
        text, constants = self._compiled[dialect]
        return driver_of(connection).execute(text, constants | values).fetchall()


def driver_of(connection: Connection) -> Any:
    """The connection of sqlite3 or of psycopg."""
    return connection.connection.dbapi_connection
