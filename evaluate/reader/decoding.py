"""From a path to bytes and their encoding."""

import codecs
import contextlib
import functools
import io
import re
from collections.abc import Iterator
from pathlib import Path

from evaluate.reader.compression import MAX_BYTES, Opener, check_size, unpack
from queueing.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UTF8_LETTER = re.compile(rb"[\xc3-\xc5\xd0\xd1][\x80-\xbf]|\xe2\x80[\x90-\xa6]")


def read_bytes(path: Path, limit: int = MAX_BYTES) -> bytes:
    """The file's content, unpacked if it is compressed."""
    with open_path(path, limit) as open_file:
        data = unpack(path, open_file, limit)
    check_filled(path, data)
    return data


@contextlib.contextmanager
def open_path(path: Path, limit: int) -> Iterator[Opener]:
    """A way to read the file as often as needed, even if it is a pipe."""
    try:
        check_size(path, path.stat().st_size, limit)
        if path.is_file():
            yield lambda: path.open("rb")
        else:
            with path.open("rb") as pipe:
                content = io.BytesIO()
                while chunk := pipe.read(2**20):
                    check_size(path, content.tell() + content.write(chunk), limit)
            yield functools.partial(io.BytesIO, content.getvalue())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from error


def check_file_size(path: str | Path) -> None:
    """Refuse a table's file by its size alone, for a caller that would otherwise hash all of it first."""
    if (path := Path(path).expanduser()).is_file():
        check_size(path, path.stat().st_size, MAX_BYTES)


def check_filled(path: Path, data: bytes) -> None:
    if not data or data.isspace():
        raise InputError(f"{path} is empty. Export it again.")


def find_encoding(data: bytes, path: Path) -> str:
    """The encoding that a byte-order mark declares; else UTF-16, UTF-8 or Windows-1252 by the bytes."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:256]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        if encoding != "utf-8" or not data.isascii():
            data.decode(encoding)
        return encoding
    except UnicodeDecodeError as error:
        # Good UTF-8 beside bad bytes is a mixture, which no code page reads correctly.
        mixed = _UTF8_LETTER.search(data)
        if encoding == "utf-8" and not mixed and not re.search(rb"[\x00\x81\x8d\x8f\x90\x9d]", data):
            return "cp1252"
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not text in one known encoding. Save it as UTF-8.") from error


def as_text(data: bytes, encoding: str) -> io.TextIOWrapper:
    """A stream of lines, with their ends as they are."""
    return io.TextIOWrapper(io.BytesIO(data), encoding, newline="")
