"""Connections that are safe between threads and across a fork, and whose errors are ours.

A database's errors, in words that say what to do.
"""

import os
import sqlite3
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from queueing.errors import InputError, LeaseLost, StorageError
from queueing.scheduler.shared import postgres, sqlite
from queueing.scheduler.shared.connection import PATIENCE, Address, Connection

_FULL = "{address} has no room left on its disk. Free some space, and call again. No earlier call is lost."
_UNWRITTEN = (
    "{address} could not be written or read, so its disk may be full or failing. Mend that, and call again."
)
_BUSY = f"{{address}} stayed locked for {PATIENCE} s. Look for a process that is stuck, and call again."
_DAMAGED = "{address} is damaged. Restore it from a backup."
_NO_ACCESS = "{address} cannot be opened for writing. Check the permissions of the file and of its folder."
_LOST = (
    "The connection to {address} was lost, and this call may or may not have taken effect. It is safe to "
    "call again."
)
# By the start of SQLite's name for an error, or of PostgreSQL's code.
_KNOWN = {
    "SQLITE_FULL": _FULL,
    "53100": _FULL,
    "SQLITE_IOERR": _UNWRITTEN,
    "58030": _UNWRITTEN,
    "SQLITE_BUSY": _BUSY,
    "55P03": _BUSY,
    "SQLITE_CORRUPT": _DAMAGED,
    "XX001": _DAMAGED,
    "SQLITE_CANTOPEN": _NO_ACCESS,
    "SQLITE_READONLY": _NO_ACCESS,
}


def explained(error: Exception, address: Address, connection: Connection | None) -> InputError | StorageError:
    """The error to raise in its place. The driver's own could show a password, or a job's payload.

    `connection` is None if there never was one.
    """
    code = getattr(error, "sqlite_errorname" if isinstance(error, sqlite3.Error) else "sqlstate", None) or ""
    if code == "SQLITE_NOTADB":
        return InputError(f"{address} is not a SQLite database. Check the path.")
    known = next((message for start, message in _KNOWN.items() if code.startswith(start)), None)
    if known is None and connection is not None and connection.was_closed():
        known = _LOST
    if known:
        return StorageError(known.format(address=address))
    said = address.without_password(str(error).strip().partition("\n")[0])
    if connection is not None:
        return StorageError(f"{address} refused the call: {said}")
    return StorageError(f"There is no connection to {address}. Check the server and the address: {said}")


# To a server, from one scheduler. Further threads wait their turn.
_MOST_CONNECTIONS = 10


class Database:
    """A pool of connections. On PostgreSQL the first one settles `schema` and `passed_over`."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self.is_sqlite = address.file is not None
        self.schema: str | None = None
        self.passed_over: list[str] = []
        self._driver_error = sqlite3.Error if self.is_sqlite else postgres.driver_error()
        self._idle: list[Connection] = []
        self._inode: int | None = None
        self._turn: Any = threading.Semaphore(_MOST_CONNECTIONS)
        weakref.finalize(self, _close_all, self._idle)
        with _FORKING:
            if address.file:
                # SQLite has one writer at a time, and threads wait better on a lock than by its polling.
                # With one lock to a file, they cannot meet its WAL-reset race either.
                self._turn, self._on_same_file = threading.RLock(), weakref.WeakSet[Database]()
                for other in _OPEN:
                    if other.address.file == address.file:
                        self._turn, self._on_same_file = other._turn, other._on_same_file
            _OPEN.add(self)
        if address.file:
            with self._turn:
                self._on_same_file.add(self)

    @contextmanager
    def connected(self) -> Iterator[Connection]:
        with self._turn:
            connection, is_sound = None, False
            try:
                self._require_same_file()
                connection = self._idle_connection() or self._connect()
                yield connection
                is_sound = True
            except (InputError, LeaseLost):
                is_sound = True
                raise
            except self._driver_error as error:
                raise explained(error, self.address, connection) from None
            finally:
                if connection and is_sound:
                    self._idle.append(connection)
                elif connection:
                    connection.driver.close()

    def close(self) -> None:
        with self._turn:
            _close_all(self._idle)

    def _connect(self) -> Connection:
        if file := self.address.file:
            if not any(database._idle for database in self._on_same_file):
                sqlite.warn_if_shared(file)
            return sqlite.SqliteConnection(file)
        connection = postgres.PostgresConnection(self.address, self.schema)
        if self.schema is None:
            self.schema, self.passed_over = connection.schema, connection.passed_over
        return connection

    def _require_same_file(self) -> None:
        """SQLite would go on writing to a deleted file, where nobody else sees it."""
        if not self.address.file:
            return
        try:
            inode = self.address.file.stat().st_ino
        except OSError:
            inode = None
        if self._inode not in (None, inode):
            raise StorageError(f"{self.address} was deleted or replaced while it was open. Open it again.")
        self._inode = inode

    def _idle_connection(self) -> Connection | None:
        while connection := _take(self._idle):
            if not connection.was_closed():
                return connection
            connection.driver.close()
        return None

    def before_fork(self) -> None:
        """A child must not inherit an open SQLite file.

        It would believe that it holds its parent's locks, and the parent could then delete the log of the
        child's writes.
        """
        if self.is_sqlite:
            self._turn.acquire()
            _close_all(self._idle)

    def after_fork(self, is_child: bool) -> None:
        if self.is_sqlite:
            self._turn.release()
        elif is_child:
            self._turn = threading.Semaphore(_MOST_CONNECTIONS)
            # Closing a connection says goodbye to the server, which must not reach the parent's session.
            with Path(os.devnull).open("wb") as nowhere:
                for connection in self._idle:
                    os.dup2(nowhere.fileno(), connection.driver.fileno())
            _close_all(self._idle)


def _take(idle: list[Connection]) -> Connection | None:
    """Another thread may take the last one at any moment."""
    try:
        return idle.pop()
    except IndexError:
        return None


def _close_all(idle: list[Connection]) -> None:
    while connection := _take(idle):
        connection.driver.close()


_OPEN: weakref.WeakSet[Database] = weakref.WeakSet()
_FORKING = threading.RLock()
_FORKED: list[Database] = []


def _before_fork() -> None:
    _FORKING.acquire()
    for database in list(_OPEN):
        database.before_fork()
        _FORKED.append(database)


def _after_fork(is_child: bool) -> None:
    while _FORKED:
        _FORKED.pop().after_fork(is_child)
    _FORKING.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=lambda: _after_fork(is_child=False),
        after_in_child=lambda: _after_fork(is_child=True),
    )
