"""Connections to PostgreSQL, direct or through a pooler.

Each transaction is one message, which the server has whole before it takes a lock, and its locks end before
a long reply begins. So a client that stalls holds none. Through a pooler the settings travel in the message
and end with it, so it does not matter which session the pooler picks, and nothing is left there.
"""

import hashlib
import re
import secrets
import select
import warnings
import zlib
from importlib.util import find_spec
from typing import Any

from sqlalchemy.dialects.postgresql import psycopg as psycopg_dialect

from queueing.errors import InputError, install_command
from queueing.scheduler.shared import connection
from queueing.scheduler.shared.connection import Address, Compiled, Connection, Row

# A server that has gone is noticed within half a minute. The address may say otherwise.
_DEFAULTS = {
    "connect_timeout": 10,
    "keepalives_idle": 15,
    "keepalives_interval": 5,
    "keepalives_count": 3,
    "tcp_user_timeout": 30_000,
    "application_name": "pcmu",
}
# Compiling a query takes far longer than any of ours runs. And a plan that scans a table, made while it was
# small, would stay in use after a backlog or a long transaction elsewhere has made it large.
_PLANNER = {"jit": "off", "enable_seqscan": "off"}
# Any number will do that other programs are unlikely to lock. This one spells pcmu.
_ADVISORY_LOCK = 0x70636D75
_SCHEMAS = (
    "SELECT current_setting('search_path'), current_schemas(false), array(SELECT nspname FROM pg_namespace n "
    "JOIN pg_class c ON c.relnamespace = n.oid WHERE relname = 'pcmu_settings')"
)
_PATH_ENTRY = re.compile(r'"((?:[^"]|"")*)"|([^,\s]+)')
NAME_A_SCHEMA = "by ending the address with ?options=-csearch_path%3DSCHEMA"


def driver_error() -> type[Exception]:
    """Return the base class of psycopg's errors, or say how to install it."""
    if not find_spec("psycopg"):
        raise InputError(
            "PostgreSQL needs a driver. In a light install, add 'psycopg[binary]' with pip. Otherwise run:\n"
            f"{install_command('postgres')}"
        )
    import psycopg

    return psycopg.Error


class PostgresConnection(Connection):
    """A connection that works in `schema`, which it takes from the search path if none is given.

    `passed_over` then has the path's other schemas that hold a scheduler.
    """

    dialect = psycopg_dialect.dialect(paramstyle="pyformat")

    def __init__(self, address: Address, schema: str | None) -> None:
        import psycopg

        super().__init__()
        parameters, search_path = address.for_libpq()
        parameters = {**_DEFAULTS, **parameters, "client_encoding": "utf8", "prepare_threshold": None}
        self.driver = psycopg.connect(autocommit=True, **parameters)
        self._cursor, self._escaping = self.driver.cursor(), psycopg.pq.Escaping(self.driver.pgconn)
        self.passed_over: list[str] = []
        try:
            self.schema = schema or self._find_schema(address, search_path)
            ((process, durability),) = self._send(
                "SELECT pg_backend_pid(), current_setting('synchronous_commit')"
            )
        except BaseException:
            self.driver.close()
            raise
        # A pooler makes up the process id that it tells a client, as it has no one session to name.
        self._has_session = process == self.driver.info.backend_pid
        self._prepared: dict[str, str] = {}
        self._settings = _PLANNER | {
            "search_path": self._literal(self.schema),
            "synchronous_commit": "on" if durability == "off" else durability,
            "lock_timeout": f"'{connection.PATIENCE}s'",
        }
        self._begin = f"SET TRANSACTION ISOLATION LEVEL READ COMMITTED; {self._settings_for('LOCAL')}"
        self._lock = f"({_ADVISORY_LOCK}, {zlib.crc32(self.schema.encode()) >> 1})"
        self._cursor_name = f"pcmu_{secrets.token_hex(8)}"

    def was_closed(self) -> bool:
        """Tell whether the server has hung up, without a ping. Only then is an idle socket readable."""
        if self.driver.closed:
            return True
        if not hasattr(select, "poll"):  # Windows. Elsewhere select() fails in a process with many open files
            return bool(select.select([self.driver], [], [], 0)[0])
        poll = select.poll()
        poll.register(self.driver, select.POLLIN)
        return bool(poll.poll(0))

    def _run(self, text: str, values: dict[str, Any], is_add: bool) -> list[Row]:
        steps = [f"SELECT pg_advisory_xact_lock_shared{self._lock}"] * is_add
        if not self._has_session:
            return self._send(self._begin, *steps, self._filled(text, values))
        if not self._prepared:  # once for the session, as in each message they cost a tenth of the rate
            for_session = self._settings_for("SESSION")
            self._cursor.execute(f"SET default_transaction_isolation = 'read committed'; {for_session}")
        if text not in self._prepared:
            # Named by its text, so that no name can ever stand for another statement.
            name = self._prepared[text] = f"pcmu_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
            places = {key: f"${place}" for place, key in enumerate(values, 1)}
            steps.append(f"PREPARE {name} AS {text % places}")
        arguments = f"({', '.join(map(self._literal, values.values()))})" if values else ""
        return self._send(*steps, f"EXECUTE {self._prepared[text]}{arguments}")

    def _read(self, queries: list[Compiled]) -> list[list[Row]]:
        """Read through held cursors, whose rows the server keeps past the commit that frees the tables."""
        cursors = {f"{self._cursor_name}_{place}": query for place, query in enumerate(queries)}
        steps = [
            "BEGIN ISOLATION LEVEL REPEATABLE READ; SET LOCAL cursor_tuple_fraction = 1",
            self._settings_for("LOCAL"),
            *(
                f"DECLARE {name} NO SCROLL CURSOR WITH HOLD FOR {self._filled(*query)}"
                for name, query in cursors.items()
            ),
            "COMMIT",
            *(f"FETCH ALL FROM {name}; CLOSE {name}" for name in cursors),
        ]
        cursor, results = self._cursor.execute("; ".join(steps)), []
        while cursor.nextset():
            if cursor.description:
                results.append(cursor.fetchall())
        return results

    def _write(self, statements: list[Compiled], alone: bool) -> list[int]:
        steps = [self._begin, *[f"SELECT pg_advisory_xact_lock{self._lock}"] * alone]
        steps += [self._filled(*statement) for statement in statements]
        cursor, counts = self._cursor.execute("; ".join(steps)), []
        while cursor.nextset():
            counts.append(cursor.rowcount)
        return counts[-len(statements) :]

    def _send(self, *steps: str) -> list[Row]:
        """Run the steps as one transaction, and return the rows of the last."""
        cursor = self._cursor.execute("; ".join(steps))
        while cursor.nextset():
            pass
        return cursor.fetchall()

    def _settings_for(self, scope: str) -> str:
        return "; ".join(f"SET {scope} {name} = {value}" for name, value in self._settings.items())

    def _filled(self, text: str, values: dict[str, Any]) -> str:
        return text % {key: self._literal(value) for key, value in values.items()} if values else text

    def _literal(self, value: str | int | None) -> str:
        if isinstance(value, str):
            return self._escaping.escape_literal(value.encode()).decode()
        return "NULL" if value is None else f"({value:d})"

    def _find_schema(self, address: Address, search_path: str | None) -> str:
        """Return the first schema of the search path. PostgreSQL would go on to another team's tables."""
        if search_path is None:
            ((_, in_session, _),) = self._send(_SCHEMAS)
        chosen_path = "NULL" if search_path is None else self._literal(search_path)  # NULL is the default
        ((path, usable, with_scheduler),) = self._send(
            f"SELECT set_config('search_path', {chosen_path}, true)", _SCHEMAS
        )
        if search_path is None and in_session[:1] != usable[:1]:
            raise InputError(
                f"A session of {address} was left with another search path than its role's, {path}. Say "
                f"which schema is meant, {NAME_A_SCHEMA}."
            )
        entries = [quoted.replace('""', '"') or bare.lower() for quoted, bare in _PATH_ENTRY.findall(path)]
        named = [name for name in entries if name != "$user" and not name.startswith("pg_")]
        usable = [name for name in usable if not name.startswith("pg_")]
        role_schema_is_first = bool(usable) and entries[0] == "$user" and usable[0] not in named
        if not usable or not (role_schema_is_first or usable[:1] == named[:1] or not named):
            raise InputError(
                f"{address} has no schema {(named or [path])[0]!r} that this role may use, though the search "
                f"path starts with it. Create it, or name another, {NAME_A_SCHEMA}."
            )
        if role_schema_is_first and usable[0] not in with_scheduler and named and named[0] in with_scheduler:
            warnings.warn(
                f"This role's schema {usable[0]!r} holds no scheduler, so the one in {named[0]!r} is opened. "
                f"Say which is meant, {NAME_A_SCHEMA}.",
                RuntimeWarning,
                stacklevel=1,
            )
            return named[0]
        self.passed_over = [name for name in usable[1:] if name in with_scheduler]
        return usable[0]
