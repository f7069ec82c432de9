"""Connections to PostgreSQL, direct or through a pooler such as PgBouncer.

Each transaction is sent as one message, which the server receives whole before it takes a lock, and its locks
are released before a long reply begins. So a stalled client holds no lock. Through a pooler, each transaction
carries its own settings and leaves no state in the session. Statements are then not prepared, and run slower.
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

# A dead server is noticed within half a minute: 15 s idle, then 3 probes 5 s apart. The address may override.
_LIBPQ_DEFAULTS = {
    "connect_timeout": 10,
    "keepalives_idle": 15,
    "keepalives_interval": 5,
    "keepalives_count": 3,
    "tcp_user_timeout": 30_000,
    "application_name": "pcmu",
}
# JIT compilation takes far longer than these queries run. And a sequential scan, planned while a table was
# small, would stay in use after a backlog or a long transaction elsewhere has made the table large.
_PLANNER_SETTINGS = {"jit": "off", "enable_seqscan": "off"}
# Any number will do that other programs are unlikely to lock. This one spells pcmu.
_ADVISORY_LOCK = 0x70636D75
# The search path, the schemas on it that the role may use, and the schemas that hold a scheduler.
_SELECT_SCHEMAS = (
    "SELECT current_setting('search_path'), current_schemas(false), array(SELECT nspname FROM pg_namespace n "
    "JOIN pg_class c ON c.relnamespace = n.oid WHERE relname = 'pcmu_settings')"
)
_PATH_ENTRY = re.compile(r'"((?:[^"]|"")*)"|([^,\s]+)')
SCHEMA_HINT = "by ending the address with ?options=-csearch_path%3DSCHEMA"


def driver_error() -> type[Exception]:
    """Return the base class of psycopg's errors, or raise `InputError` if it is not installed."""
    if not find_spec("psycopg"):
        raise InputError(
            "PostgreSQL needs a driver. In a light install, add 'psycopg[binary]' with pip. Otherwise run:\n"
            f"{install_command('postgres')}"
        )
    import psycopg

    return psycopg.Error


class PostgresConnection(Connection):
    """A connection that works in `schema`, which it takes from the search path if none is given.

    `shadowed_schemas` then lists the later schemas on the path that also hold a scheduler.
    """

    dialect = psycopg_dialect.dialect(paramstyle="pyformat")

    def __init__(self, address: Address, schema: str | None) -> None:
        import psycopg

        super().__init__()
        parameters, search_path = address.for_libpq()
        parameters = {**_LIBPQ_DEFAULTS, **parameters, "client_encoding": "utf8", "prepare_threshold": None}
        self.driver = psycopg.connect(autocommit=True, **parameters)
        self._cursor, self._escaping = self.driver.cursor(), psycopg.pq.Escaping(self.driver.pgconn)
        self.shadowed_schemas: list[str] = []
        try:
            self.schema = schema or self._find_schema(address, search_path)
            ((backend_pid, synchronous_commit),) = self._send(
                "SELECT pg_backend_pid(), current_setting('synchronous_commit')"
            )
        except BaseException:
            self.driver.close()
            raise
        # A pooler reports a made-up process id to its clients, as they have no fixed session.
        self._is_direct = backend_pid == self.driver.info.backend_pid
        self._prepared: dict[str, str] = {}
        self._settings = _PLANNER_SETTINGS | {
            "search_path": self._literal(self.schema),
            "synchronous_commit": "on" if synchronous_commit == "off" else synchronous_commit,
            "lock_timeout": f"'{connection.LOCK_TIMEOUT}s'",
        }
        self._begin = f"SET TRANSACTION ISOLATION LEVEL READ COMMITTED; {self._set_statements('LOCAL')}"
        self._lock_key = f"({_ADVISORY_LOCK}, {zlib.crc32(self.schema.encode()) >> 1})"  # fits a signed int32
        self._cursor_name = f"pcmu_{secrets.token_hex(8)}"

    def was_closed(self) -> bool:
        """Return whether the server has hung up. An idle socket is readable only after a hang-up."""
        if self.driver.closed:
            return True
        if not hasattr(select, "poll"):  # Windows has no poll. Elsewhere select() fails with many open files
            return bool(select.select([self.driver], [], [], 0)[0])
        poll = select.poll()
        poll.register(self.driver, select.POLLIN)
        return bool(poll.poll(0))

    def _run(self, text: str, values: dict[str, Any], shared_lock: bool) -> list[Row]:
        """Run a statement. A direct connection prepares it once, and a pooled one sends it in full."""
        steps = [f"SELECT pg_advisory_xact_lock_shared{self._lock_key}"] if shared_lock else []
        if not self._is_direct:
            return self._send(self._begin, *steps, self._inline_values(text, values))
        if not self._prepared:  # set once, as settings in every message would cut throughput by a tenth
            settings = self._set_statements("SESSION")
            self._cursor.execute(f"SET default_transaction_isolation = 'read committed'; {settings}")
        if text not in self._prepared:
            # Named by a hash of its text, so that no name can ever stand for another statement.
            name = self._prepared[text] = f"pcmu_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
            placeholders = {key: f"${i}" for i, key in enumerate(values, 1)}
            steps.append(f"PREPARE {name} AS {text % placeholders}")
        arguments = f"({', '.join(map(self._literal, values.values()))})" if values else ""
        return self._send(*steps, f"EXECUTE {self._prepared[text]}{arguments}")

    def _read(self, queries: list[Compiled]) -> list[list[Row]]:
        """Read through WITH HOLD cursors, so that the commit releases the locks before any row is sent."""
        cursors = {f"{self._cursor_name}_{i}": query for i, query in enumerate(queries)}
        steps = [
            "BEGIN ISOLATION LEVEL REPEATABLE READ; SET LOCAL cursor_tuple_fraction = 1",
            self._set_statements("LOCAL"),
            *(
                f"DECLARE {name} NO SCROLL CURSOR WITH HOLD FOR {self._inline_values(*query)}"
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

    def _write(self, statements: list[Compiled], exclusive_lock: bool) -> list[int]:
        mode = "" if exclusive_lock else "_shared"
        steps = [self._begin, f"SELECT pg_advisory_xact_lock{mode}{self._lock_key}"]
        steps += [self._inline_values(*statement) for statement in statements]
        cursor, counts = self._cursor.execute("; ".join(steps)), []
        while cursor.nextset():
            counts.append(cursor.rowcount)
        return counts[-len(statements) :]  # without the counts of the settings and the lock

    def _send(self, *steps: str) -> list[Row]:
        """Run the steps as one transaction, and return the rows of the last."""
        cursor = self._cursor.execute("; ".join(steps))
        while cursor.nextset():
            pass
        return cursor.fetchall()

    def _set_statements(self, scope: str) -> str:
        return "; ".join(f"SET {scope} {name} = {value}" for name, value in self._settings.items())

    def _inline_values(self, text: str, values: dict[str, Any]) -> str:
        return text % {key: self._literal(value) for key, value in values.items()} if values else text

    def _literal(self, value: str | int | None) -> str:
        if isinstance(value, str):
            return self._escaping.escape_literal(value.encode()).decode()
        return "NULL" if value is None else f"({value:d})"

    def _find_schema(self, address: Address, search_path: str | None) -> str:
        """Return the first schema of the search path, and record the schedulers that it shadows.

        Left to itself, PostgreSQL would fall through to a later schema, and so to another team's tables.
        """
        if search_path is None:  # to detect a pooled session whose path another client changed
            ((_, usable_in_session, _),) = self._send(_SELECT_SCHEMAS)
        path_literal = "NULL" if search_path is None else self._literal(search_path)  # NULL resets it
        ((path, usable, with_scheduler),) = self._send(
            f"SELECT set_config('search_path', {path_literal}, true)", _SELECT_SCHEMAS
        )
        if search_path is None and usable_in_session[:1] != usable[:1]:
            raise InputError(
                f"A session of {address} was left with another search path than its role's, {path}. Say "
                f"which schema is meant, {SCHEMA_HINT}."
            )
        # "$user" stands for the schema named after the role, and a pg_ schema is PostgreSQL's own.
        entries = [quoted.replace('""', '"') or bare.lower() for quoted, bare in _PATH_ENTRY.findall(path)]
        explicit = [name for name in entries if name != "$user" and not name.startswith("pg_")]
        usable = [name for name in usable if not name.startswith("pg_")]
        role_schema_is_first = bool(usable) and entries[0] == "$user" and usable[0] not in explicit
        skips_first_schema = bool(explicit) and usable[:1] != explicit[:1] and not role_schema_is_first
        if not usable or skips_first_schema:
            raise InputError(
                f"{address} has no schema {(explicit or [path])[0]!r} that this role may use, though the "
                f"search path starts with it. Create it, or name another, {SCHEMA_HINT}."
            )
        role_schema_is_empty = role_schema_is_first and usable[0] not in with_scheduler
        if role_schema_is_empty and explicit and explicit[0] in with_scheduler:
            warnings.warn(
                f"This role's schema {usable[0]!r} holds no scheduler, so the one in {explicit[0]!r} is "
                f"opened. Say which is meant, {SCHEMA_HINT}.",
                RuntimeWarning,
                stacklevel=1,
            )
            return explicit[0]
        self.shadowed_schemas = [name for name in usable[1:] if name in with_scheduler]
        return usable[0]
