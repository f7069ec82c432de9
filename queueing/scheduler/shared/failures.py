"""A database's errors, in words that say what to do."""

import sqlite3

from queueing.errors import InputError, StorageError
from queueing.scheduler.shared.address import Address
from queueing.scheduler.shared.connection import PATIENCE, Connection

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
