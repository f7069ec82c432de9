"""How to connect to SQLite and to PostgreSQL, so that what a call has written lasts.

Both run in autocommit. Each change to a job is one statement, so a client that freezes or dies holds no lock
on a PostgreSQL server.
"""

import select
import sqlite3
import time
from importlib.util import find_spec
from typing import Any

from sqlalchemy import Engine, NullPool, create_engine, event

from queueing.errors import InputError
from queueing.extras import install_command
from queueing.scheduler.shared.address import Address

# How long a call waits for a lock, in seconds.
PATIENCE = 60
# The first release with RETURNING.
_OLDEST_SQLITE = (3, 35)
# `Database` keeps the idle connections.
_OF_BOTH: dict[str, Any] = {"isolation_level": "AUTOCOMMIT", "poolclass": NullPool}
# A server that has gone is noticed within half a minute. The address may say otherwise.
_CONNECTION = {
    "connect_timeout": 10,
    "keepalives_idle": 15,
    "keepalives_interval": 5,
    "keepalives_count": 3,
    "tcp_user_timeout": 30_000,
    "client_encoding": "utf8",
    "application_name": "pcmu",
}
# Compiling a query takes far longer than any of ours runs. And a plan that scans a table, made while it was
# small, would stay in use after a backlog or a long transaction elsewhere has made it large.
_SESSION = """
SELECT set_config('default_transaction_isolation', 'read committed', false),
       set_config('lock_timeout', '{patience}s', false),
       set_config('idle_in_transaction_session_timeout', '{patience}s', false),
       set_config('jit', 'off', false),
       set_config('enable_seqscan', 'off', false),
       set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), false)
"""


def make_engine(address: Address) -> Engine:
    return _sqlite(address) if address.file else _postgres(address)


def _sqlite(address: Address) -> Engine:
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        raise InputError(
            f"This Python has SQLite {sqlite3.sqlite_version}, and 3.35 is needed. Use another Python, or "
            "PostgreSQL."
        )
    options = {"timeout": PATIENCE, "check_same_thread": False}
    engine = create_engine(address.url, paramstyle="named", connect_args=options, **_OF_BOTH)
    event.listen(engine, "connect", _prepare_sqlite)
    return engine


def _prepare_sqlite(connection: sqlite3.Connection, record: object) -> None:
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA temp_store = MEMORY")  # RETURNING makes a table each time


def use_write_ahead_log(connection: sqlite3.Connection) -> None:
    """It lets others read during a write, and the file keeps it. SQLite does not wait for this lock."""
    give_up_at = time.monotonic() + PATIENCE
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL").fetchall()
            return
        except sqlite3.OperationalError as error:
            if not error.sqlite_errorname.startswith("SQLITE_BUSY") or time.monotonic() > give_up_at:
                raise
            time.sleep(0.01)


def _postgres(address: Address) -> Engine:
    if not find_spec("psycopg"):
        raise InputError(
            "PostgreSQL needs a driver. In a light install, add 'psycopg[binary]' with pip. Otherwise run:\n"
            f"{install_command('postgres')}"
        )
    options = {key: value for key, value in _CONNECTION.items() if key not in address.url.query}
    engine = create_engine(address.url, connect_args=options, **_OF_BOTH)
    event.listen(engine, "connect", _prepare_postgres)
    return engine


def _prepare_postgres(connection: Any, record: object) -> None:
    connection.execute(_SESSION.format(patience=PATIENCE))
    connection.commit()


def was_closed_by_server(connection: Any) -> bool:
    """Only then has an idle PostgreSQL connection something to read. A ping would cost a round trip."""
    if not hasattr(select, "poll"):  # Windows. Elsewhere select() fails in a process with many open files
        return bool(select.select([connection], [], [], 0)[0])
    poll = select.poll()
    poll.register(connection, select.POLLIN)
    return bool(poll.poll(0))
