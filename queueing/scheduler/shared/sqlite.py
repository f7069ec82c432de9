"""Durable connections to a SQLite file: write-ahead logging, with every commit synced to disk."""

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

_MIN_VERSION = (3, 35)  # the first release with RETURNING
# The fix of the WAL-reset race, and the older branches that were given it: sqlite.org/wal.html#walresetbug
_RACE_FIXED_IN, _RACE_BACKPORTS = (3, 51, 3), ((3, 44, 6), (3, 50, 7))
# How often to retry the write lock: about the time of one claim and complete, in docs/results.md.
_POLL_SECONDS = 0.001


class SqliteConnection(Connection):
    """A connection to a SQLite file. It takes no advisory locks, as SQLite has one writer at a time."""

    dialect = sqlite.dialect(paramstyle="named")

    def __init__(self, file: Path) -> None:
        if sqlite3.sqlite_version_info < _MIN_VERSION:
            raise InputError(
                f"This Python has SQLite {sqlite3.sqlite_version}, and 3.35 is needed. Use another Python, "
                "or PostgreSQL."
            )
        super().__init__()
        self.driver = sqlite3.connect(
            file, timeout=connection.LOCK_TIMEOUT, isolation_level=None, check_same_thread=False
        )
        self.driver.execute("PRAGMA synchronous = FULL")
        self.driver.execute("PRAGMA temp_store = MEMORY")  # RETURNING makes a temporary table each time

    def enable_write_ahead_log(self) -> None:
        """Switch the file to WAL mode, which lets others read during a write. The setting persists."""
        self._execute_polling("PRAGMA journal_mode = WAL")

    def single_writer_transaction(self) -> AbstractContextManager[object]:
        """Hold the write lock for a `with` block, whose calls become one transaction."""
        return self._transaction("BEGIN IMMEDIATE")

    def _run(self, text: str, values: dict[str, Any], shared_lock: bool) -> list[Row]:
        return self.driver.execute(text, values).fetchall()

    def _read(self, queries: list[Compiled]) -> list[list[Row]]:
        with self._transaction("BEGIN"):
            return [self.driver.execute(*query).fetchall() for query in queries]

    def _write(self, statements: list[Compiled], exclusive_lock: bool) -> list[int]:
        with self._transaction("BEGIN IMMEDIATE", poll=True):
            return [self.driver.execute(*statement).rowcount for statement in statements]

    @contextmanager
    def _transaction(self, begin: str, poll: bool = False) -> Iterator[None]:
        if self.driver.in_transaction:  # join the enclosing transaction
            yield
            return
        if poll:
            self._execute_polling(begin)
        else:
            self.driver.execute(begin)
        with self.driver:  # commits, or rolls back
            yield

    def _execute_polling(self, statement: str) -> None:
        """Poll for the lock. SQLite's own backoff grows to 0.1 s, too long to catch a briefly free lock."""
        deadline = time.monotonic() + connection.LOCK_TIMEOUT
        self.driver.execute("PRAGMA busy_timeout = 0")
        try:
            while True:
                try:
                    self.driver.execute(statement).fetchall()
                    return
                except sqlite3.OperationalError as error:
                    if not error.sqlite_errorname.startswith("SQLITE_BUSY") or time.monotonic() > deadline:
                        raise
                    time.sleep(_POLL_SECONDS)
        finally:
            self.driver.execute(f"PRAGMA busy_timeout = {round(connection.LOCK_TIMEOUT * 1000)}")


def has_wal_reset_race(version: tuple[int, ...]) -> bool:
    """Return whether this version of SQLite can lose commits when processes share a file."""
    has_backport = any(version[:2] == fix[:2] and version >= fix for fix in _RACE_BACKPORTS)
    return version < _RACE_FIXED_IN and not has_backport


def warn_if_shared(file: Path) -> None:
    """Warn if this SQLite has the WAL-reset race, and another process seems to have the file open.

    Call it before this process connects. The last connection to close removes the -wal file.
    """
    if has_wal_reset_race(sqlite3.sqlite_version_info) and Path(f"{file}-wal").exists():
        warnings.warn(
            f"Another process has {file} open, or died with it open. Where processes share a file, a rare "
            f"race in SQLite {sqlite3.sqlite_version} can lose commits. Use a Python with SQLite 3.51.3 or "
            "later (or 3.50.7 or 3.44.6), threads of one process, or PostgreSQL.",
            RuntimeWarning,
            stacklevel=1,
        )
