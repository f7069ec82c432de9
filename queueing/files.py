"""Atomic writes, JSON documents that carry a format version, and CSV cells that stay text."""

import json
import os
import re
import shutil
import stat
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from queueing.errors import InputError

# A spreadsheet runs text that starts like a formula. Text that looks guarded is guarded too, so that the
# guard can be taken off again.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
GUARDED = f"^'({_FORMULA.pattern})"


def inert(cell: Any) -> Any:
    """A cell for a CSV file."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def unfinished_path(folder: Path, ending: str = "") -> Path:
    """Make up a hidden name in the folder, of the kind that `remove_unfinished` clears."""
    return folder / f".unfinished-{uuid.uuid4().hex[:8]}{ending}"


def remove_unfinished(folder: Path) -> None:
    """Clear what killed writers left in a folder. The caller holds the folder's lock."""
    for path in folder.glob(".unfinished-*"):
        remove(path)


def without_drafts(path: object) -> str:
    """Name a file that was being written by the place where it was to go."""
    return re.sub(r"\.unfinished-\w{8}(-|[\\/][^\\/]+[\\/])", "", str(path))


@contextmanager
def atomic(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path for a file or folder, which replaces `path` only if the block succeeds."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = unfinished_path(path.parent, f"-{path.name}")
    displaced = scratch.with_name(scratch.name + "-old")
    try:
        yield scratch
        for file in list(scratch.rglob("*")) if scratch.is_dir() else [scratch]:
            if file.is_file():
                with file.open("rb+") as stream:
                    os.fsync(stream.fileno())
                _give_usual_permissions(file)
        if scratch.is_dir() and path.is_dir():
            path.rename(displaced)
        scratch.replace(path)
        remove(displaced)
    except OSError as error:
        if error.errno and not error.filename:  # a failed write names no file
            error.filename = str(path)
        raise
    finally:
        remove(scratch)


def _give_usual_permissions(file: Path) -> None:
    """safetensors makes files for their owner alone. A new file shows what the umask and the folder allow."""
    if stat.S_IMODE(file.stat().st_mode) != 0o600:
        return
    sample = unfinished_path(file.parent)
    sample.touch()
    with suppress(OSError):  # some file systems have no permissions to set
        shutil.copymode(sample, file)
    sample.unlink()


def stamp(path: Path) -> str | None:
    """The size, and a checksum of both ends: quick on gigabytes, and it survives a copy."""
    if not path.is_file():
        return None
    size = path.stat().st_size
    with path.open("rb") as stream:
        start = stream.read(2**20)
        stream.seek(max(size - 2**20, 0))
        return f"{size}:{zlib.crc32(start + stream.read()):08x}"


def write_text(path: str | Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def write_json(path: str | Path, document: dict[str, Any]) -> None:
    text = json.dumps(document, indent=1, ensure_ascii=False, allow_nan=False, default=lambda x: x.tolist())
    write_text(path, text + "\n")


def damaged(path: str | Path, error: Exception) -> InputError:
    return InputError(f"{path} is damaged ({error}). Restore it, or delete it and run again.")


def is_address(path: str | Path) -> bool:
    """Whether a database's address, which may hold a password, was given for a file."""
    return bool(re.match(r"\s*[a-z][a-z0-9+]+:/", str(path), re.IGNORECASE))


def read_json(path: str | Path, newest_version: int) -> dict[str, Any]:
    """Read a document of ours, and refuse one from a later release."""
    try:
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        if is_address(path):
            raise InputError("An address was given where the path of a JSON file is needed.") from None
        raise InputError(f"{path}: {error.strerror}. Check the path.") from error
    except ValueError as error:
        if Path(path).suffix != ".json":
            raise InputError(f"{path} is not a JSON file that pcmu wrote. Check the path.") from error
        raise damaged(path, error) from error
    if not isinstance(document, dict) or not isinstance(document.get("format_version"), int):
        raise InputError(f"{path} has no format_version, so pcmu did not write it. Check the path.")
    if document["format_version"] > newest_version:
        raise InputError(f"{path} has format version {document['format_version']}. Upgrade pcmu to open it.")
    return document
