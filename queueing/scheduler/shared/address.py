"""Where a database is. An address may hold a password, so no message repeats what was given."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from queueing.errors import InputError
from queueing.files import is_address

_FORMS = "Write it as sqlite:///queue.db, or as postgresql://USER:PASSWORD@HOST:5432/DATABASE."
# A path has no scheme, though it may have a drive letter, and is no variable or connection string.
_NOT_A_PATH = re.compile(r"^\s*[a-z][a-z0-9+]+:|^\$|[=@]", re.IGNORECASE)


@dataclass(frozen=True)
class Address:
    """`file` is a SQLite database's, and None for PostgreSQL. As text, an address is safe to show."""

    url: URL = field(repr=False)
    file: Path | None = None

    def __str__(self) -> str:
        if self.file:
            return str(self.file)
        port = f":{self.url.port}" if self.url.port else ""
        return f"postgresql://{self.url.host or ''}{port}/{self.url.database or ''}"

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
    return Address(url.set(drivername="postgresql+psycopg"))


def _parsed(given: object) -> URL | None:
    """The parser's own error could quote a password, so it is dropped."""
    if not isinstance(given, str):
        return None
    # The parser would take the part of a password that follows an @ for the host, which messages show.
    if re.search(r"(@|password=).*@", given, re.DOTALL | re.IGNORECASE) and not given.startswith("sqlite"):
        raise InputError("The database's address has a stray @. In a name or a password, write it as %40.")
    try:
        return make_url(given.strip())
    except (ArgumentError, ValueError):
        return None


def _of_file(name: str) -> Address:
    if name in ("", ":memory:"):
        raise InputError(
            "A database in memory is not shared, and does not last. Name a file, as in sqlite:///queue.db."
        )
    # The process may change its folder, and connect again.
    file = Path(name).expanduser().resolve()
    return Address(URL.create("sqlite", database=str(file)), file)
