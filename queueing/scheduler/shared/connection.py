"""A database's address, and the interface of a connection to either engine.

`sqlite.py` and `postgres.py` implement `Connection`. SQLAlchemy only compiles the SQL, and the driver sends
it. An address may hold a password, so no message repeats an address as it was given.
"""

import os
import re
from abc import ABC, abstractmethod
from collections import namedtuple
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import unquote

from sqlalchemy import URL, ClauseElement, Dialect, Select, make_url
from sqlalchemy.exc import ArgumentError

from queueing.errors import InputError
from queueing.files import is_url

Row: TypeAlias = Any  # a tuple; from `read`, a named tuple
Statement: TypeAlias = ClauseElement | str
Compiled: TypeAlias = tuple[str, dict[str, Any]]  # SQL text and its parameters

# Seconds to wait for a lock. By convention it far exceeds any transaction, so a timeout means one is stuck.
LOCK_TIMEOUT = 60

_ADDRESS_HINT = "Write it as sqlite:///queue.db, or as postgresql://USER:PASSWORD@HOST:5432/DATABASE."
# Matches a URL scheme (but not a drive letter), an unexpanded $VARIABLE, or a connection string.
_NOT_A_PATH = re.compile(r"^\s*[a-z][a-z0-9+]+:|^\$|[=@]", re.IGNORECASE)
_PREFIX_HOSTS_SUFFIX = re.compile(r"([^:/]+://(?:[^:/]*(?::[^@]*)?@)?)([^/?]*)(.*)", re.DOTALL)
_HOST_AND_PORT = re.compile(r"(?:\[([^\]]*)\]|([^:]*))(?::([0-9]*))?")
# In libpq's `options`, a backslash makes a space part of a value.
_SEARCH_PATH = re.compile(r"(?<!\S)(?:-c\s*|--)search[_-]path=((?:\\.|\S)*)", re.IGNORECASE)


@dataclass(frozen=True)
class Address:
    """Where a database is. `file` is None for PostgreSQL. `str(address)` has no password."""

    url: URL = field(repr=False)
    file: Path | None = None

    def __str__(self) -> str:
        if self.file:
            return str(self.file)
        hosts = ",".join(f"{host}:{port}" if port else host for host, port in self._hosts())
        return f"postgresql://{hosts}/{self.url.database or ''}"

    def for_libpq(self) -> tuple[dict[str, Any], str | None]:
        """Return libpq's parameters, and the search path separately, as a pooler refuses or ignores it."""
        url = self.url
        hosts, ports = zip(*self._hosts(), strict=True)
        parameters: dict[str, Any] = {
            "user": url.username,
            "password": url.password,
            "dbname": url.database or None,
        }
        if len(hosts) > 1 and "PGTARGETSESSIONATTRS" not in os.environ:
            parameters["target_session_attrs"] = "read-write"  # not a standby
        parameters |= {key: values[-1] for key, values in url.normalized_query.items()}
        parameters |= {"host": ",".join(hosts) or None, "port": ",".join(ports) if any(ports) else None}
        options = parameters.get("options", os.environ.get("PGOPTIONS", ""))
        if not (paths := _SEARCH_PATH.findall(options)):
            return parameters, None
        parameters["options"] = _SEARCH_PATH.sub("", options).strip()
        return parameters, re.sub(r"\\(.)", r"\1", paths[-1])

    def _hosts(self) -> list[tuple[str, str]]:
        """Pair each host with its port. The options may list them as libpq does, or as SQLAlchemy does."""
        query = self.url.normalized_query
        hosts = ",".join(query.get("host", [self.url.host or ""])).split(",")
        ports = ",".join(query.get("port", [str(self.url.port or "")])).split(",")
        if len(ports) not in (1, len(hosts)):
            raise InputError("The database's address needs one port, or one for each host.")
        pairs = zip(hosts, ports * (len(hosts) // len(ports)), strict=True)
        return [_split_host(host, port) or (host, port) for host, port in pairs]

    def redact_passwords(self, message: str) -> str:
        """Return the message with any password of this address, or PGPASSWORD, replaced by ***."""
        in_options = [value for key, value in self.url.query.items() if "password" in key.lower()]
        for password in filter(None, [self.url.password, *in_options, os.environ.get("PGPASSWORD")]):
            message = re.sub(rf"(?<!\w){re.escape(str(password))}(?!\w)", "***", message)
        return message


def parse_address(address: str | Path | URL) -> Address:
    """Parse and validate a SQLite path or URL, or a PostgreSQL URL."""
    is_path = isinstance(address, Path) and not is_url(address)
    if is_path or (isinstance(address, str) and not _NOT_A_PATH.search(address)):
        return _file_address(str(address))
    url = address if isinstance(address, URL) else _parse_url(address)
    if url is None:
        raise InputError(f"The database's address cannot be read. {_ADDRESS_HINT}")
    engine = url.drivername.partition("+")[0].lower()
    if engine == "sqlite":
        if url.host or url.query:
            raise InputError(
                f"A SQLite address has three slashes before its path, and no options. {_ADDRESS_HINT}"
            )
        return _file_address(url.database or "")
    if engine not in ("postgresql", "postgres"):
        raise InputError(f"The database must be SQLite or PostgreSQL. {_ADDRESS_HINT}")
    if any("password=" in str(part).lower() for part in (url.host, url.database, *url.query.values())):
        raise InputError("In the database's address, write ? before the first option and & between options.")
    if "%00" in url.render_as_string(hide_password=False) or "\0" in f"{url.host}{url.database}":
        # libpq would drop all that follows it, and go to its default server.
        raise InputError("The database's address holds a NUL. In a password, write a % as %25.")
    return Address(url.set(drivername="postgresql+psycopg"))


def _parse_url(text: object) -> URL | None:
    """Parse a URL, or return None. SQLAlchemy's error is dropped, as it could quote a password."""
    if not isinstance(text, str):
        return None
    # The parser would take the part of a password that follows an @ for the host, which messages show.
    if re.search(r"(@|password=).*@", text, re.DOTALL | re.IGNORECASE) and not text.startswith("sqlite"):
        raise InputError("The database's address has a stray @. In a name or a password, write it as %40.")
    text = text.strip()
    host_options = {}
    parts = _PREFIX_HOSTS_SUFFIX.fullmatch(text)
    # SQLAlchemy reads neither a list of hosts nor a socket's folder as the host, so they move to the options.
    if parts and re.search("[,%]", parts[2]):  # group 2 is the hosts
        prefix, host_list, suffix = parts.groups()
        pairs = [_split_host(host) for host in host_list.split(",")]
        if None in pairs:
            return None
        hosts, ports = zip(*filter(None, pairs), strict=True)
        host_options["host"] = unquote(",".join(hosts))
        if any(ports):
            host_options["port"] = ",".join(ports)
        text = prefix + suffix
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        return None
    return url.set(query=host_options | dict(url.query))


def _split_host(text: str, default_port: str = "") -> tuple[str, str] | None:
    parts = _HOST_AND_PORT.fullmatch(text)
    if not parts:
        return None
    ipv6_host, host, port = parts.groups()
    return ipv6_host or host or "", port or default_port


def _file_address(name: str) -> Address:
    if name in ("", ":memory:"):
        raise InputError(
            "A database in memory is not shared, and does not last. Name a file, as in sqlite:///queue.db."
        )
    if "\0" in name:
        raise InputError("The database's path holds a NUL. In an address, write a % as %25.")
    # Absolute, as the process may change its working directory and reconnect.
    file = Path(name).expanduser().resolve()
    return Address(URL.create("sqlite", database=str(file)), file)


class Connection(ABC):
    """A connection on which each call is one transaction. Values are text, integers or None.

    A transaction may take the scheduler's advisory lock. Adding a job takes it shared, as does any `write`.
    Switching the plan takes it exclusive, so as to overlap with no add. So do creating the tables, and
    writing jobs of several queues, which could otherwise deadlock on the queues' lengths.
    """

    dialect: Dialect
    driver: Any

    def __init__(self) -> None:
        self._compiled: dict[ClauseElement, Compiled] = {}

    def run(self, statement: ClauseElement, *, shared_lock: bool = False, **values: Any) -> list[Row]:
        """Run a frequently used statement, and return its rows.

        Pass a constant, as the compiled form is cached. It must return rows, of a few kilobytes at most.
        """
        if statement not in self._compiled:
            self._compiled[statement] = self._compile(statement)
        text, constants = self._compiled[statement]
        return self._run(text, constants | values, shared_lock)

    def read(self, query: Select) -> list[Row]:
        """Return a query's rows, which may be of any size."""
        return self.read_snapshot(query)[0]

    def read_snapshot(self, *queries: Select) -> list[list[Row]]:
        """Return the rows of each query, all from one snapshot."""
        results = self._read([self._compile(query) for query in queries])
        return [
            list(map(_row_type(*query.selected_columns.keys())._make, rows))
            for query, rows in zip(queries, results, strict=True)
        ]

    def write(self, *statements: Statement, exclusive_lock: bool = False) -> list[int]:
        """Run the statements as one transaction, and return how many rows each changed."""
        return self._write([self._compile(statement) for statement in statements], exclusive_lock)

    def single_writer_transaction(self) -> AbstractContextManager[object]:
        """Join a `with` block's calls into one transaction, if the engine has a single writer anyway."""
        return nullcontext()

    def was_closed(self) -> bool:
        """Return whether the server has ended this connection."""
        return False

    def _compile(self, statement: Statement) -> Compiled:
        if isinstance(statement, str):
            return statement, {}
        compiled = statement.compile(dialect=self.dialect)
        return compiled.string, dict(compiled.params or {})

    @abstractmethod
    def _run(self, text: str, values: dict[str, Any], shared_lock: bool) -> list[Row]: ...

    @abstractmethod
    def _read(self, queries: list[Compiled]) -> list[list[Row]]: ...

    @abstractmethod
    def _write(self, statements: list[Compiled], exclusive_lock: bool) -> list[int]: ...


@cache
def _row_type(*names: str) -> Any:
    return namedtuple("Row", names, rename=True)
