"""Atomic writes, JSON documents that carry a format version, and escaping against CSV injection."""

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

# A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first. Text that already
# looks escaped is escaped again, so that the escaping can be undone.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
# Matches an escaped cell. Its group is what remains once the apostrophe is removed.
ESCAPED_FORMULA = f"^'({_FORMULA.pattern})"
# How much of each end of a file is checksummed. Changing it invalidates stored checksums.
_CHECKSUM_BYTES = 2**20


def escape_formula(cell: Any) -> Any:
    """Escape a CSV cell that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def as_yaml(value: Any) -> str:
    """Return a value as YAML on one line, in which any text stays text."""
    if isinstance(value, dict):
        return f"{{{', '.join(f'{as_yaml(key)}: {as_yaml(item)}' for key, item in value.items())}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(as_yaml, value))}]"
    if not isinstance(value, str):
        return json.dumps(value)
    if re.fullmatch(r"(-?\w|\.)[\w ./()+-]*(?<! )", value):
        return value
    escaped = (
        letter if letter.isprintable() else f"\\U{ord(letter):08x}"
        for letter in re.sub(r'["\\]', r"\\\g<0>", value)
    )
    return f'"{"".join(escaped)}"'


def remove(path: Path) -> None:
    """Delete a file or a whole folder, if it exists."""
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def unfinished_path(folder: Path, ending: str = "") -> Path:
    """Return a new hidden scratch path in the folder, of the kind that `remove_unfinished` deletes."""
    return folder / f".unfinished-{uuid.uuid4().hex[:8]}{ending}"


def remove_unfinished(folder: Path) -> None:
    """Delete the scratch files that killed writers left. The caller must hold the folder's lock."""
    for path in folder.glob(".unfinished-*"):
        remove(path)


def final_path(path: object) -> str:
    """Strip the scratch parts from a path, so that a message names the file that was being written."""
    return re.sub(r"\.unfinished-\w{8}(-|[\\/][^\\/]+[\\/])", "", str(path))


@contextmanager
def atomic(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path for a file or folder, which replaces `path` only if the block succeeds."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = unfinished_path(path.parent, f"-{path.name}")
    old_folder = scratch.with_name(scratch.name + "-old")
    try:
        yield scratch
        for file in list(scratch.rglob("*")) if scratch.is_dir() else [scratch]:
            if file.is_file():
                with file.open("rb+") as stream:
                    os.fsync(stream.fileno())
                _apply_default_permissions(file)
        if scratch.is_dir() and path.is_dir():
            path.rename(old_folder)  # a rename cannot replace a folder that holds files
        scratch.replace(path)
        remove(old_folder)
    except OSError as error:
        if error.errno and not error.filename:  # a failed write names no file
            error.filename = str(path)
        raise
    finally:
        remove(scratch)


def _apply_default_permissions(file: Path) -> None:
    """Give an owner-only file, as safetensors writes them, the permissions of any new file."""
    if stat.S_IMODE(file.stat().st_mode) != 0o600:
        return
    new_file = unfinished_path(file.parent)
    new_file.touch()
    with suppress(OSError):  # some file systems have no permissions to set
        shutil.copymode(new_file, file)
    new_file.unlink()


def quick_checksum(path: Path) -> str | None:
    """Return a file's size and the CRC of its two ends, or None if it is missing. Quick on gigabytes."""
    if not path.is_file():
        return None
    size = path.stat().st_size
    with path.open("rb") as stream:
        start = stream.read(_CHECKSUM_BYTES)
        stream.seek(max(size - _CHECKSUM_BYTES, 0))
        return f"{size}:{zlib.crc32(start + stream.read()):08x}"


def write_text(path: str | Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def write_json(path: str | Path, document: dict[str, Any]) -> None:
    """Write a JSON document atomically. It may hold numpy arrays, but no NaN."""
    text = json.dumps(document, indent=1, ensure_ascii=False, allow_nan=False, default=lambda x: x.tolist())
    write_text(path, text + "\n")


def damaged_file_error(path: str | Path, error: Exception) -> InputError:
    """Return the error to raise for a file of pcmu's that cannot be parsed."""
    return InputError(f"{path} is damaged ({error}). Restore it, or delete it and run again.")


def is_url(path: str | Path) -> bool:
    """Return whether a path is really a URL, which may hold a password and must not be quoted."""
    return bool(re.match(r"\s*[a-z][a-z0-9+]+:/", str(path), re.IGNORECASE))


def read_json(path: str | Path, newest_version: int) -> dict[str, Any]:
    """Read a JSON document that pcmu wrote, and refuse a format version above `newest_version`."""
    try:
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        if is_url(path):
            raise InputError("An address was given where the path of a JSON file is needed.") from None
        raise InputError(f"{path}: {error.strerror}. Check the path.") from error
    except ValueError as error:
        if Path(path).suffix != ".json":
            raise InputError(f"{path} is not a JSON file that pcmu wrote. Check the path.") from error
        raise damaged_file_error(path, error) from error
    if not isinstance(document, dict) or not isinstance(document.get("format_version"), int):
        raise InputError(f"{path} has no format_version, so pcmu did not write it. Check the path.")
    if document["format_version"] > newest_version:
        raise InputError(f"{path} has format version {document['format_version']}. Upgrade pcmu to open it.")
    return document
