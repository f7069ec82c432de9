"""The files in a zip or tar archive that may be tables."""

import contextlib
import copy
import functools
import io
import itertools
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa

from evaluate.reader.streams import MAX_BYTES, Opener, check_size, count_rows, reported_as_damage, unpack
from queueing.errors import InputError, LimitError

ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")
MAX_MEMBERS = 100
_TAR_MARKS = (b"ustar\x00", b"ustar  \x00")
_TAR_MARK_AT = 257
_OTHER_MARKS = (b"7z\xbc\xaf\x27\x1c", b"Rar!\x1a\x07")
_TABLE_NAME = re.compile(
    r"\.(csv|tsv|psv|tab|txt|json|jsonl|ndjson|parquet|pq|xlsx)(\.(gz|bz2|xz|zstd?))?$", re.IGNORECASE
)
# Folders and files that archivers and editors add, and notes for people.
_ASIDE = re.compile(
    r"(^|/)(__MACOSX/|\.[^./]|~\$|(readme|licen[cs]e|notice|changelog)(\.\w+)?$)", re.IGNORECASE
)


@dataclass(frozen=True)
class Member:
    """`path` is the archive's path followed by `name`. It is for messages, and is never opened."""

    name: str
    path: Path
    open: Opener
    read: Callable[[], bytes]

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix.lower()


@dataclass(frozen=True)
class _Entry:
    name: str
    size: int
    open: Callable[[], Any]


def archive_kind(path: Path, open_file: Opener) -> str | None:
    """Either "zip" or "tar". A workbook is a zip too, but is one table and no archive."""
    with open_file() as file:
        head = file.read(512)
        if head.startswith(_OTHER_MARKS):
            raise InputError(f"{path} is a 7z or RAR archive. Unpack it, and give the table.")
        if head.startswith(_TAR_MARKS, _TAR_MARK_AT):
            return "tar"
        if not head.startswith(ZIP_MARKS):
            return None
        with reported_as_damage(path, "zip or .xlsx"):
            names = zipfile.ZipFile(file).namelist()
    return None if {"[Content_Types].xml", "mimetype"}.intersection(names) else "zip"


@contextlib.contextmanager
def open_members(path: Path, open_file: Opener, kind: str, limit: int) -> Iterator[list[Member]]:
    """The files named like tables, or else all that are not notes."""
    with open_file() as file:
        with reported_as_damage(path, kind):
            listed = (
                _zip_entries(path, file) if kind == "zip" else _tar_entries(tarfile.TarFile(fileobj=file))
            )
            listed, every_entry = itertools.tee(listed)
            entries = list(_named_like_tables(path, listed)) or list(every_entry)
        if not entries:
            raise InputError(f"{path} holds no table. Export it again.")
        _check_members(path, len(entries))
        places = [Path(f"{path}/{entry.name}") for entry in entries]
        check_size(places[0] if len(places) == 1 else path, sum(entry.size for entry in entries), limit)
        yield [
            Member(entry.name, place, entry.open, functools.partial(_read, place, entry, kind, limit))
            for entry, place in zip(entries, places, strict=True)
        ]


def scan(path: Path, stream: io.BufferedReader) -> None:
    """Refuse too many rows as the content streams by. A tar's headers may also show that it is too large."""
    if not stream.peek().startswith(_TAR_MARKS, _TAR_MARK_AT):
        return count_rows(path, stream)
    with reported_as_damage(path, "tar"), tarfile.open(fileobj=stream, mode="r|") as archive:
        for entry in _named_like_tables(path, _tar_entries(archive)):
            place = Path(f"{path}/{entry.name}")
            check_size(place, entry.size, MAX_BYTES)
            count_rows(place, entry.open())


def _named_like_tables(path: Path, entries: Iterable[_Entry]) -> Iterator[_Entry]:
    for count, entry in enumerate(filter(lambda entry: _TABLE_NAME.search(entry.name), entries), 1):
        _check_members(path, count)
        yield entry


def _check_members(path: Path, count: int) -> None:
    if count > MAX_MEMBERS:
        raise LimitError(f"{path} holds {count:,} files or more. Unpack it, and give the table.")


def _read(path: Path, entry: _Entry, kind: str, limit: int) -> bytes:
    with reported_as_damage(path, kind):
        return unpack(path, entry.open, limit, count_rows)


def _zip_entries(path: Path, file: Any) -> Iterator[_Entry]:
    archive = zipfile.ZipFile(file)

    def open_member(info: zipfile.ZipInfo) -> Any:
        place = f"{path}/{info.filename}"
        if info.flag_bits & 1:
            raise InputError(f"{place} is encrypted. Unpack it with its password, and give the table.")
        try:
            return (
                _open_bzip2(archive, info) if info.compress_type == zipfile.ZIP_BZIP2 else archive.open(info)
            )
        except NotImplementedError as error:
            raise InputError(
                f"{place} is packed in an unusual way. Unpack it, and give the table."
            ) from error

    return (
        _Entry(info.filename, info.file_size, functools.partial(open_member, info))
        for info in archive.infolist()
        if not info.is_dir() and _may_be_table(info.filename, info.file_size)
    )


def _open_bzip2(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Any:
    """zipfile unpacks bzip2 without bound, so take the packed bytes. They carry their own checksums."""
    packed = copy.copy(info)
    packed.compress_type, packed.file_size = zipfile.ZIP_STORED, info.compress_size
    del packed.CRC
    return pa.CompressedInputStream(archive.open(packed), "bz2")


def _tar_entries(archive: tarfile.TarFile) -> Iterator[_Entry]:
    for info in archive:
        if info.isfile() and _may_be_table(info.name, info.size):
            yield _Entry(info.name, info.size, functools.partial(archive.extractfile, info))


def _may_be_table(name: str, size: int) -> bool:
    return size > 0 and not _ASIDE.search(name)
