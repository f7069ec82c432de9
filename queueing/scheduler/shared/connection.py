"""A connection to either engine. SQLAlchemy writes the SQL, and the bare driver sends it.

Where a database is. An address may hold a password, so no message repeats what was given.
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
from queueing.files import is_address

_FORMS = "Write it as sqlite:///queue.db, or as postgresql://USER:PASSWORD@HOST:5432/DATABASE."
# A path has no scheme, though it may have a drive letter, and is no variable or connection string.
_NOT_A_PATH = re.compile(r"^\s*[a-z][a-z0-9+]+:|^\$|[=@]", re.IGNORECASE)
_AROUND_HOSTS = re.compile(r"([^:/]+://(?:[^:/]*(?::[^@]*)?@)?)([^/?]*)(.*)", re.DOTALL)
_HOST_AND_PORT = re.compile(r"(?:\[([^\]]*)\]|([^:]*))(?::([0-9]*))?")
# In libpq's `options`, a backslash makes a space part of a value.
_SEARCH_PATH = re.compile(r"(?<!\S)(?:-c\s*|--)search[_-]path=((?:\\.|\S)*)", re.IGNORECASE)


@dataclass(frozen=True)
class Address:
    """`file` is a SQLite database's, and None for PostgreSQL. As text, an address is safe to show."""

    url: URL = field(repr=False)
    file: Path | None = None

    def __str__(self) -> str:
        if self.file:
            return str(self.file)
        hosts = ",".join(f"{host}:{port}" if port else host for host, port in self._hosts())
        return f"postgresql://{hosts}/{self.url.database or ''}"

    def for_libpq(self) -> tuple[dict[str, Any], str | None]:
        """Return libpq's parameters, and the search path. A pooler would refuse or ignore that among them."""
        url, (hosts, ports) = self.url, zip(*self._hosts(), strict=True)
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

    def without_password(self, message: str) -> str:
        given = [value for key, value in self.url.query.items() if "password" in key.lower()]
        for password in filter(None, [self.url.password, *given, os.environ.get("PGPASSWORD")]):
            message = re.sub(rf"(?<!\w){re.escape(str(password))}(?!\w)", "***", message)
        return message


def read_address(given: str | Path | URL) -> Address:
    is_path = isinstance(given, Path) and not is_address(given)
    if is_path or (isinstance(given, str) and not _NOT_A_PATH.search(given)):
        return _of_file(str(given))
    url = given if isinstance(given, URL) else _parsed(given)
    if url is None:
        raise InputError(f"The database's address cannot be read. {_FORMS}")
    engine = url.drivername.partition("+")[0].lower()
    if engine == "sqlite":
        if url.host or url.query:
            raise InputError(f"A SQLite address has three slashes before its path, and no options. {_FORMS}")
        return _of_file(url.database or "")
    if engine not in ("postgresql", "postgres"):
        raise InputError(f"The database must be SQLite or PostgreSQL. {_FORMS}")
    if any("password=" in str(part).lower() for part in (url.host, url.database, *url.query.values())):
        raise InputError("In the database's address, write ? before the first option and & between options.")
    if "%00" in url.render_as_string(hide_password=False) or "\0" in f"{url.host}{url.database}":
        # libpq would drop all that follows it, and go to its default server.
        raise InputError("The database's address holds a NUL. In a password, write a % as %25.")
    return Address(url.set(drivername="postgresql+psycopg"))


def _parsed(given: object) -> URL | None:
    """The parser's own error could quote a password, so it is dropped."""
    if not isinstance(given, str):
        return None
    # The parser would take the part of a password that follows an @ for the host, which messages show.
    if re.search(r"(@|password=).*@", given, re.DOTALL | re.IGNORECASE) and not given.startswith("sqlite"):
        raise InputError("The database's address has a stray @. In a name or a password, write it as %40.")
    given, listed = given.strip(), {}
    parts = _AROUND_HOSTS.fullmatch(given)
    # SQLAlchemy reads neither a list of hosts nor a socket's folder there, so they move to the options.
    if parts and re.search("[,%]", parts[2]):
        pairs = [_split_host(host) for host in parts[2].split(",")]
        if None in pairs:
            return None
        hosts, ports = zip(*filter(None, pairs), strict=True)
        listed = {"host": unquote(",".join(hosts))} | ({"port": ",".join(ports)} if any(ports) else {})
        given = parts[1] + parts[3]
    try:
        url = make_url(given)
    except (ArgumentError, ValueError):
        return None
    return url.set(query=listed | dict(url.query))


def _split_host(text: str, usual_port: str = "") -> tuple[str, str] | None:
    parts = _HOST_AND_PORT.fullmatch(text)
    return (parts[1] or parts[2] or "", parts[3] or usual_port) if parts else None


def _of_file(name: str) -> Address:
    if name in ("", ":memory:"):
        raise InputError(
            "A database in memory is not shared, and does not last. Name a file, as in sqlite:///queue.db."
        )
    if "\0" in name:
        raise InputError("The database's path holds a NUL. In an address, write a % as %25.")
    # The process may change its folder, and connect again.
    file = Path(name).expanduser().resolve()
    return Address(URL.create("sqlite", database=str(file)), file)


# How long a call waits for a lock, in seconds.
PATIENCE = 60

Row: TypeAlias = Any  # a tuple; from `read`, a named one
Statement: TypeAlias = ClauseElement | str
Compiled: TypeAlias = tuple[str, dict[str, Any]]


class Connection(ABC):
    """Each call is a whole transaction. Values are text, whole numbers or None."""

    dialect: Dialect
    driver: Any

    def __init__(self) -> None:
        self._compiled: dict[ClauseElement, Compiled] = {}

    def run(self, statement: ClauseElement, *, is_add: bool = False, **values: Any) -> list[Row]:
        """Run one of the statements that every job needs. Each is a constant, and is compiled once.

        It must return rows, of a few kilobytes at most. An add never overlaps a `write` that is `alone`.
        """
        if statement not in self._compiled:
            self._compiled[statement] = self._compile(statement)
        text, constants = self._compiled[statement]
        return self._run(text, constants | values, is_add)

    def read(self, query: Select) -> list[Row]:
        """Return a query's rows, which may be of any size."""
        return self.read_together(query)[0]

    def read_together(self, *queries: Select) -> list[list[Row]]:
        """Return the rows of each query, all as of one instant."""
        results = self._read([self._compile(query) for query in queries])
        return [
            list(map(_row_type(*query.selected_columns.keys())._make, rows))
            for query, rows in zip(queries, results, strict=True)
        ]

    def write(self, *statements: Statement, alone: bool = False) -> list[int]:
        """Run the statements as one transaction, and return how many rows each changed."""
        return self._write([self._compile(statement) for statement in statements], alone)

    def as_only_writer(self) -> AbstractContextManager[object]:
        """Join several calls into one transaction, on an engine that has one writer at a time anyway."""
        return nullcontext()

    def was_closed(self) -> bool:
        """Tell whether the server has ended this connection."""
        return False

    def _compile(self, statement: Statement) -> Compiled:
        if isinstance(statement, str):
            return statement, {}
        compiled = statement.compile(dialect=self.dialect)
        return compiled.string, dict(compiled.params or {})

    @abstractmethod
    def _run(self, text: str, values: dict[str, Any], is_add: bool) -> list[Row]: ...

    @abstractmethod
    def _read(self, queries: list[Compiled]) -> list[list[Row]]: ...

    @abstractmethod
    def _write(self, statements: list[Compiled], alone: bool) -> list[int]: ...


@cache
def _row_type(*names: str) -> Any:
    return namedtuple("Row", names, rename=True)
