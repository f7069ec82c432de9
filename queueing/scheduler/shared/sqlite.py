"""Connections to a SQLite file, on which what a call has written lasts."""

import sqlite3
import time
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy.dialects import sqlite

from queueing.errors import InputError
from queueing.scheduler.shared import connection
from queueing.scheduler.shared.connection import Compiled, Connection, Row

# The first release with RETURNING.
_OLDEST = (3, 35)
# The fix of the WAL-reset race, and the older branches that were given it: sqlite.org/wal.html#walresetbug
_FIXED, _BACKPORTED = (3, 51, 3), ((3, 44, 6), (3, 50, 7))
_POLL = 0.001


class SqliteConnection(Connection):
    dialect = sqlite.dialect(paramstyle="named")

    def __init__(self, file: Path) -> None:
        if sqlite3.sqlite_version_info < _OLDEST:
            raise InputError(
                f"This Python has SQLite {sqlite3.sqlite_version}, and 3.35 is needed. Use another Python, "
                "or PostgreSQL."
            )
        super().__init__()
        self.driver = sqlite3.connect(
            file, timeout=connection.PATIENCE, isolation_level=None, check_same_thread=False
        )
        self.driver.execute("PRAGMA synchronous = FULL")
        self.driver.execute("PRAGMA temp_store = MEMORY")  # RETURNING makes a table each time

    def use_write_ahead_log(self) -> None:
        """Let others read during a write. The file keeps this setting."""
        self._insist("PRAGMA journal_mode = WAL")

    def as_only_writer(self) -> AbstractContextManager[object]:
        return self._transaction("BEGIN IMMEDIATE")

    def _run(self, text: str, values: dict[str, Any], is_add: bool) -> list[Row]:
        return self.driver.execute(text, values).fetchall()

    def _read(self, queries: list[Compiled]) -> list[list[Row]]:
        with self._transaction("BEGIN"):
            return [self.driver.execute(*query).fetchall() for query in queries]

    def _write(self, statements: list[Compiled], alone: bool) -> list[int]:
        with self._transaction("BEGIN IMMEDIATE", insist=True):
            return [self.driver.execute(*statement).rowcount for statement in statements]

    @contextmanager
    def _transaction(self, begin: str, insist: bool = False) -> Iterator[None]:
        if self.driver.in_transaction:
            yield
            return
        (self._insist if insist else self.driver.execute)(begin)
        with self.driver:  # commits, or rolls back
            yield

    def _insist(self, statement: str) -> None:
        """Ask for a lock often. SQLite's own pauses grow to 0.1 s, and busy workers leave short gaps."""
        give_up_at = time.monotonic() + connection.PATIENCE
        self.driver.execute("PRAGMA busy_timeout = 0")
        try:
            while True:
                try:
                    self.driver.execute(statement).fetchall()
                    return
                except sqlite3.OperationalError as error:
                    if not error.sqlite_errorname.startswith("SQLITE_BUSY") or time.monotonic() > give_up_at:
                        raise
                    time.sleep(_POLL)
        finally:
            self.driver.execute(f"PRAGMA busy_timeout = {round(connection.PATIENCE * 1000)}")


def has_wal_reset_race(version: tuple[int, ...]) -> bool:
    return version < _FIXED and not any(version[:2] == fix[:2] and version >= fix for fix in _BACKPORTED)


def warn_if_shared(file: Path) -> None:
    """Warn of the WAL-reset race, before this process connects. The last to close removes the log."""
    if has_wal_reset_race(sqlite3.sqlite_version_info) and Path(f"{file}-wal").exists():
        warnings.warn(
            f"Another process has {file} open, or died with it open. Where processes share a file, a rare "
            f"race in SQLite {sqlite3.sqlite_version} can lose commits. Use a Python with SQLite 3.51.3 or "
            "later (or 3.50.7 or 3.44.6), threads of one process, or PostgreSQL.",
            RuntimeWarning,
            stacklevel=1,
        )
