"""Connections that are safe between threads and across a fork, and whose errors are ours."""

import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from queueing.errors import InputError, LeaseLost, StorageError
from queueing.scheduler.shared.address import Address
from queueing.scheduler.shared.engines import make_engine, was_closed_by_server
from queueing.scheduler.shared.failures import explained
from queueing.scheduler.shared.prepared import driver_of

# Any number will do that other programs are unlikely to lock. This one spells pcmu.
_ADVISORY_LOCK = 0x70636D75
# To a server, from one scheduler. Further threads wait their turn.
_MOST_CONNECTIONS = 10


class Database:
    """It keeps idle connections itself, as a trip through SQLAlchemy's pool is a sixth of a call's time."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self.is_sqlite = address.file is not None
        self._engine = make_engine(address)
        self._idle: list[Connection] = []
        self._inode: int | None = None
        # SQLite has one writer at a time, and threads wait better on a lock than by its polling.
        self._turn = threading.RLock() if self.is_sqlite else threading.Semaphore(_MOST_CONNECTIONS)
        weakref.finalize(self, _close_all, self._idle)
        with _FORKING:
            _OPEN.add(self)

    @contextmanager
    def connected(self, begin: str | None = None) -> Iterator[Connection]:
        """Each statement commits by itself, unless `begin` is SQL that starts a transaction."""
        with self._turn:
            connection, is_sound = None, False
            try:
                self._require_same_file()
                connection = self._idle_connection() or self._engine.connect()
                if begin:
                    driver_of(connection).execute(begin)
                yield connection
                if begin:
                    driver_of(connection).commit()
                is_sound = True
            except (InputError, LeaseLost):
                is_sound = not begin
                raise
            except (DBAPIError, self._engine.dialect.loaded_dbapi.Error) as error:
                raise explained(error, self.address, connection) from None
            finally:
                if connection and is_sound:
                    self._idle.append(connection)
                elif connection:
                    _discard(connection)

    def alone(self) -> AbstractContextManager[Connection]:
        """One transaction, of which the database runs one at a time. On SQLite nobody else writes."""
        if self.is_sqlite:
            return self.connected("BEGIN IMMEDIATE")
        return self.connected(f"BEGIN; SELECT pg_advisory_xact_lock({_ADVISORY_LOCK})")

    def snapshot(self) -> AbstractContextManager[Connection]:
        """For reading. Every statement sees the same instant, and writers in other processes go on."""
        return self.connected("BEGIN" if self.is_sqlite else "BEGIN ISOLATION LEVEL REPEATABLE READ")

    def close(self) -> None:
        with self._turn:
            _close_all(self._idle)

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
            if self.is_sqlite or not was_closed_by_server(driver_of(connection)):
                return connection
            _discard(connection)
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
                    os.dup2(nowhere.fileno(), driver_of(connection).fileno())
            _close_all(self._idle)


def _take(idle: list[Connection]) -> Connection | None:
    """Another thread may take the last one at any moment."""
    try:
        return idle.pop()
    except IndexError:
        return None


def _discard(connection: Connection) -> None:
    """Closing it undoes any transaction. Nothing else is sent, as it may be broken."""
    connection.invalidate()
    connection.close()


def _close_all(idle: list[Connection]) -> None:
    while connection := _take(idle):
        _discard(connection)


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
