"""Connections that are safe between threads and across a fork, and whose errors are ours."""

import os
import sqlite3
import threading
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError, TimeoutError

from queueing.scheduler.shared.address import Address
from queueing.scheduler.shared.engines import make_engine
from queueing.scheduler.shared.failures import explained

# Any number will do that other programs are unlikely to lock. This one spells pcmu.
_ADVISORY_LOCK = 0x70636D75


class Database:
    def __init__(self, address: Address) -> None:
        self.address = address
        self.is_sqlite = address.file is not None
        self.engine = make_engine(address)
        # SQLite has one writer at a time, and threads wait better on a lock than by its polling.
        self.turn: AbstractContextManager[object] = threading.RLock() if self.is_sqlite else nullcontext()
        with _FORKING:
            _OPEN.add(self)

    @contextmanager
    def connected(self) -> Iterator[Connection]:
        """Each statement commits by itself. A transaction that is left open is rolled back."""
        was_connected = False
        try:
            with self.turn, self.engine.connect() as connection:
                was_connected = True
                yield connection
        except (DBAPIError, TimeoutError, sqlite3.Error) as error:
            raise explained(error, self.address, was_connected=was_connected) from None

    @contextmanager
    def alone(self) -> Iterator[Connection]:
        """One transaction, of which the database runs one at a time. On SQLite nobody else writes."""
        with self.connected() as connection:
            connection.exec_driver_sql("BEGIN IMMEDIATE" if self.is_sqlite else "BEGIN")
            if not self.is_sqlite:
                connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_ADVISORY_LOCK})")
            yield connection
            connection.commit()

    @contextmanager
    def snapshot(self) -> Iterator[Connection]:
        """For reading. Every statement sees the same instant, and writers in other processes go on."""
        with self.connected() as connection:
            connection.exec_driver_sql("BEGIN" if self.is_sqlite else "BEGIN ISOLATION LEVEL REPEATABLE READ")
            yield connection
            connection.commit()

    def close(self) -> None:
        with self.turn:
            self.engine.dispose()


# A child must not use its parent's sockets. And it must not inherit an open SQLite file at all: it would
# believe that it holds the parent's locks, and the parent could then delete the log of the child's writes.
_OPEN: weakref.WeakSet[Database] = weakref.WeakSet()
_FORKING = threading.RLock()
_PAUSED: list[Database] = []


def _before_fork() -> None:
    _FORKING.acquire()
    for database in list(_OPEN):
        if database.is_sqlite:
            database.turn.__enter__()
            _PAUSED.append(database)
            database.engine.dispose()


def _after_fork() -> None:
    while _PAUSED:
        _PAUSED.pop().turn.__exit__(None, None, None)
    _FORKING.release()


def _after_fork_in_child() -> None:
    for database in _OPEN:
        database.engine.dispose(close=False)
    _after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork_in_child)
