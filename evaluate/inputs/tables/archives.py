"""List and read the members of a zip or tar archive that may be tables, without extracting them to disk."""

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
from typing import IO, Any

import pyarrow as pa

from evaluate.inputs.tables.streams import (
    MAX_BYTES,
    Opener,
    check_size,
    check_stream_rows,
    decompress,
    reported_as_damaged,
)
from queueing.errors import InputError, LimitError

# A limit in docs/formats.md. formats.py parses every member that may be a table, to choose among them.
_MAX_MEMBERS = 100
ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")  # the second is an empty archive
_ZIP_ENCRYPTED_FLAG = 1
_TAR_MAGIC = (b"ustar\x00", b"ustar  \x00")  # POSIX and GNU
_TAR_MAGIC_OFFSET = 257
_7Z_AND_RAR_MAGIC = (b"7z\xbc\xaf\x27\x1c", b"Rar!\x1a\x07")
# A zip file with one of these members is an Office or OpenDocument file.
_DOCUMENT_MEMBERS = frozenset({"[Content_Types].xml", "mimetype"})
_TABLE_NAME = re.compile(
    r"\.(csv|tsv|psv|tab|txt|json|jsonl|ndjson|parquet|pq|xlsx)(\.(gz|bz2|xz|zstd?))?$", re.IGNORECASE
)
# Folders and files that archivers and editors add, and notes for people.
_IGNORED_NAME = re.compile(
    r"(^|/)(__MACOSX/|\.[^./]|~\$|(readme|licen[cs]e|notice|changelog)(\.\w+)?$)", re.IGNORECASE
)


@dataclass(frozen=True)
class Member:
    """A file in an archive. `size` is the uncompressed size that the archive declares for it."""

    archive: Path
    archive_kind: str
    name: str
    size: int
    open: Callable[[], Any]

    @property
    def path(self) -> Path:
        """The archive's path followed by the member's name. It is for messages, and is never opened."""
        return Path(f"{self.archive}/{self.name}")

    @property
    def suffix(self) -> str:
        """The name's last suffix, in lower case."""
        return PurePosixPath(self.name).suffix.lower()

    def read(self) -> bytes:
        """Return the content, within the limits on size and rows."""
        with reported_as_damaged(self.path, self.archive_kind):
            return decompress(self.path, self.open, MAX_BYTES, check_stream_rows)


def archive_kind(path: Path, open_file: Opener) -> str | None:
    """Return "zip", "tar", or None for anything else. A workbook, although a zip file, gives None."""
    with open_file() as file:
        head = file.read(tarfile.BLOCKSIZE)
        if head.startswith(_7Z_AND_RAR_MAGIC):
            raise InputError(f"{path} is a 7z or RAR archive. Unpack it, and give the table.")
        if head.startswith(_TAR_MAGIC, _TAR_MAGIC_OFFSET):
            return "tar"
        if not head.startswith(ZIP_MAGIC):
            return None
        with reported_as_damaged(path, "zip or .xlsx"):
            names = zipfile.ZipFile(file).namelist()
    return "zip" if _DOCUMENT_MEMBERS.isdisjoint(names) else None


@contextlib.contextmanager
def open_members(path: Path, open_file: Opener, kind: str) -> Iterator[list[Member]]:
    """Yield the members that are named like tables or, if there are none, all that are not ignored."""
    with open_file() as file:
        with reported_as_damaged(path, kind):
            if kind == "zip":
                listing = _zip_members(path, file)
            else:
                listing = _tar_members(path, tarfile.TarFile(fileobj=file))
            listing, fallback = itertools.tee(listing)  # lazy, so that too many members are refused early
            members = list(_named_like_tables(path, listing)) or list(fallback)
        if not members:
            raise InputError(f"{path} holds no table. Export it again.")
        _check_member_count(path, len(members))
        total_size = sum(member.size for member in members)
        check_size(members[0].path if len(members) == 1 else path, total_size, MAX_BYTES)
        yield members


def check_stream_limits(path: Path, stream: io.BufferedReader) -> None:
    """Refuse a stream with too many rows, or a tar archive whose tables are too many, large or long."""
    if not stream.peek().startswith(_TAR_MAGIC, _TAR_MAGIC_OFFSET):
        check_stream_rows(path, stream)
        return
    with reported_as_damaged(path, "tar"), tarfile.open(fileobj=stream, mode="r|") as archive:
        for member in _named_like_tables(path, _tar_members(path, archive)):
            check_size(member.path, member.size, MAX_BYTES)
            check_stream_rows(member.path, member.open())


def _named_like_tables(path: Path, members: Iterable[Member]) -> Iterator[Member]:
    tables = (member for member in members if _TABLE_NAME.search(member.name))
    for count, member in enumerate(tables, 1):
        _check_member_count(path, count)
        yield member


def _check_member_count(path: Path, count: int) -> None:
    if count > _MAX_MEMBERS:
        raise LimitError(f"{path} holds {count:,} files or more. Unpack it, and give the table.")


def _may_be_table(name: str, size: int) -> bool:
    return size > 0 and not _IGNORED_NAME.search(name)


def _tar_members(path: Path, archive: tarfile.TarFile) -> Iterator[Member]:
    for info in archive:
        if info.isfile() and _may_be_table(info.name, info.size):
            yield Member(path, "tar", info.name, info.size, functools.partial(archive.extractfile, info))


def _zip_members(path: Path, file: IO[bytes]) -> Iterator[Member]:
    archive = zipfile.ZipFile(file)
    for info in archive.infolist():
        if not info.is_dir() and _may_be_table(info.filename, info.file_size):
            open_member = functools.partial(_open_zip_member, path, archive, info)
            yield Member(path, "zip", info.filename, info.file_size, open_member)


def _open_zip_member(path: Path, archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Any:
    name = f"{path}/{info.filename}"
    if info.flag_bits & _ZIP_ENCRYPTED_FLAG:
        raise InputError(f"{name} is encrypted. Unpack it with its password, and give the table.")
    try:
        if info.compress_type != zipfile.ZIP_BZIP2:
            return archive.open(info)
        # zipfile decompresses bzip2 with no bound on memory, so take the stored bytes and stream them.
        stored = copy.copy(info)
        stored.compress_type, stored.file_size = zipfile.ZIP_STORED, info.compress_size
        del stored.CRC  # it covers the decompressed bytes, so it would fail; bzip2 has its own checksums
        return pa.CompressedInputStream(archive.open(stored), "bz2")
    except NotImplementedError as error:
        raise InputError(f"{name} is packed in an unusual way. Unpack it, and give the table.") from error
