"""A thread-safe and fork-safe connection pool, which translates the driver's errors into pcmu's."""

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
from queueing.scheduler.shared.connection import LOCK_TIMEOUT, Address, Connection

# The pool's size on PostgreSQL, beyond which threads wait. By convention, a tenth of the server's default
# max_connections.
_MAX_CONNECTIONS = 10

_DISK_FULL = (
    "{address} has no room left on its disk. Free some space, and call again. No earlier call is lost."
)
_IO_ERROR = (
    "{address} could not be written or read, so its disk may be full or failing. Fix that, and call again."
)
_LOCKED = f"{{address}} stayed locked for {LOCK_TIMEOUT} s. Look for a process that is stuck, and call again."
_CORRUPT = "{address} is damaged. Restore it from a backup."
_NO_ACCESS = "{address} cannot be opened for writing. Check the permissions of the file and of its folder."
_CONNECTION_LOST = (
    "The connection to {address} was lost, and this call may or may not have taken effect. It is safe to "
    "call again."
)
# By the prefix of SQLite's name for an error, or by PostgreSQL's SQLSTATE.
_MESSAGES = {
    "SQLITE_FULL": _DISK_FULL,
    "53100": _DISK_FULL,
    "SQLITE_IOERR": _IO_ERROR,
    "58030": _IO_ERROR,
    "SQLITE_BUSY": _LOCKED,
    "55P03": _LOCKED,
    "SQLITE_CORRUPT": _CORRUPT,
    "XX001": _CORRUPT,
    "SQLITE_CANTOPEN": _NO_ACCESS,
    "SQLITE_READONLY": _NO_ACCESS,
}

# This process's pools, and those that the fork in progress has prepared. `_REGISTRY_LOCK` guards both.
_DATABASES: "weakref.WeakSet[Database]" = weakref.WeakSet()
_PREPARED_FOR_FORK: "list[Database]" = []
_REGISTRY_LOCK = threading.RLock()


class Database:
    """A pool of connections to one database.

    On PostgreSQL, `shadowed_schemas` are those after `schema` on the search path that also hold a scheduler.
    """

    def __init__(self, address: Address) -> None:
        self.address = address
        self.is_sqlite = address.file is not None
        self.schema: str | None = None
        self.shadowed_schemas: list[str] = []
        self._driver_error = sqlite3.Error if self.is_sqlite else postgres.driver_error()
        self._idle: list[Connection] = []
        self._inode: int | None = None
        self._lock: Any = threading.Semaphore(_MAX_CONNECTIONS)
        weakref.finalize(self, _close_all, self._idle)
        with _REGISTRY_LOCK:
            if address.file:
                # SQLite has one writer at a time, and a lock wakes threads sooner than its polling does.
                # Pools on one file share the lock, which also avoids the data race described in sqlite.py.
                self._lock, self._on_same_file = threading.RLock(), weakref.WeakSet[Database]()
                for other in _DATABASES:
                    if other.address.file == address.file:
                        self._lock, self._on_same_file = other._lock, other._on_same_file
            _DATABASES.add(self)
        if address.file:
            with self._lock:
                self._on_same_file.add(self)

    @contextmanager
    def connection(self) -> Iterator[Connection]:
        """Lend a connection for a `with` block. After an unexpected error, it is closed and not reused."""
        with self._lock:
            connection, is_reusable = None, False
            try:
                self._require_same_file()
                connection = self._idle_connection() or self._connect()
                yield connection
                is_reusable = True
            except (InputError, LeaseLost):
                is_reusable = True
                raise
            except self._driver_error as error:
                raise _translate_error(error, self.address, connection) from None
            finally:
                if connection and is_reusable:
                    self._idle.append(connection)
                elif connection:
                    connection.driver.close()

    def close(self) -> None:
        """Close the idle connections. The pool opens new ones if it is used again."""
        with self._lock:
            _close_all(self._idle)

    def before_fork(self) -> None:
        """Lock a SQLite pool and close its connections, as a child must not inherit an open file.

        The child would believe that it holds its parent's locks, and the parent could then delete the
        write-ahead log with the child's writes in it.
        """
        if self.is_sqlite:
            self._lock.acquire()
            _close_all(self._idle)

    def after_fork(self, is_child: bool) -> None:
        """Unlock a SQLite pool. In a child, drop the connections to PostgreSQL that belong to the parent."""
        if self.is_sqlite:
            self._lock.release()
        elif is_child:
            self._lock = threading.Semaphore(_MAX_CONNECTIONS)
            # Closing a connection sends Terminate, which must not reach the parent's session.
            with Path(os.devnull).open("wb") as devnull:
                for connection in self._idle:
                    os.dup2(devnull.fileno(), connection.driver.fileno())
            _close_all(self._idle)

    def _connect(self) -> Connection:
        if file := self.address.file:
            if not any(database._idle for database in self._on_same_file):  # none is open in this process
                sqlite.warn_if_shared(file)
            return sqlite.SqliteConnection(file)
        connection = postgres.PostgresConnection(self.address, self.schema)
        if self.schema is None:
            self.schema, self.shadowed_schemas = connection.schema, connection.shadowed_schemas
        return connection

    def _require_same_file(self) -> None:
        """Raise if the file was deleted or replaced. SQLite would go on writing where nobody else reads."""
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
        while connection := _pop_or_none(self._idle):
            if not connection.was_closed():
                return connection
            connection.driver.close()
        return None


def _translate_error(
    error: Exception, address: Address, connection: Connection | None
) -> InputError | StorageError:
    """Return the error to raise in place of the driver's, which could show a password or a job's payload."""
    code = getattr(error, "sqlite_errorname" if isinstance(error, sqlite3.Error) else "sqlstate", None) or ""
    if code == "SQLITE_NOTADB":
        return InputError(f"{address} is not a SQLite database. Check the path.")
    for prefix, message in _MESSAGES.items():
        if code.startswith(prefix):
            return StorageError(message.format(address=address))
    if connection is not None and connection.was_closed():
        return StorageError(_CONNECTION_LOST.format(address=address))
    first_line = address.redact_passwords(str(error).strip().partition("\n")[0])
    if connection is not None:  # otherwise connecting itself failed
        return StorageError(f"{address} refused the call: {first_line}")
    return StorageError(
        f"There is no connection to {address}. Check the server and the address: {first_line}"
    )


def _pop_or_none(idle: list[Connection]) -> Connection | None:
    """Pop without checking the length first, as another thread may take the last one in between."""
    try:
        return idle.pop()
    except IndexError:
        return None


def _close_all(idle: list[Connection]) -> None:
    while connection := _pop_or_none(idle):
        connection.driver.close()


def _before_fork() -> None:
    _REGISTRY_LOCK.acquire()
    for database in list(_DATABASES):
        database.before_fork()
        _PREPARED_FOR_FORK.append(database)


def _after_fork(is_child: bool) -> None:
    while _PREPARED_FOR_FORK:
        _PREPARED_FOR_FORK.pop().after_fork(is_child)
    _REGISTRY_LOCK.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=lambda: _after_fork(is_child=False),
        after_in_child=lambda: _after_fork(is_child=True),
    )
