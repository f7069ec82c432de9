"""Unpack gzip, bzip2, xz and zstd within a size limit, and never to disk."""

import contextlib
import gzip
import io
import re
import shutil
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from queueing.errors import InputError, LimitError

MAX_BYTES = 4 * 2**30
# Opens the same bytes afresh each time that it is called.
Opener = Callable[[], IO[bytes]]
# Reads as much of the content as it likes, and may refuse it.
Scan = Callable[[Path, Any], None]
# Small, as zipfile may unpack this many bytes of LZMA at once, to thousands of times their size.
CHUNK_BYTES = 2**15
_XZ_TAIL_BYTES = 2**20
# Past this share of the limit, the content is counted before any of it is kept.
_KEPT_UNCOUNTED = 1 / 16
_MARKS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
}


def check_size(path: Path, size: int, limit: int) -> None:
    if size > limit:
        raise LimitError(f"{path} is over the limit of {limit // 2**20:,} MiB. Use a sample of it.")


def unpack(path: Path, open_file: Opener, limit: int, scan: Scan | None = None) -> bytes:
    """Read the content, less any compression. Past a limit, it is refused with little of it in memory."""
    with open_unpacked(path, open_file, limit) as stream:
        meter = _Meter(path, stream, limit)
        buffered = io.BufferedReader(meter, CHUNK_BYTES)
        if scan:
            scan(path, buffered)
        while buffered.read(CHUNK_BYTES):
            pass
    if meter.kept is not None:
        return meter.kept.getvalue()
    with open_unpacked(path, open_file, limit) as stream:
        shutil.copyfileobj(stream, content := io.BytesIO(), CHUNK_BYTES)
    return content.getvalue()


class _Meter(io.RawIOBase):
    """A stream that refuses to pass the limit. `kept` has what went by, until that is much."""

    def __init__(self, path: Path, stream: IO[bytes], limit: int) -> None:
        self._path, self._stream, self._limit, self._size = path, stream, limit, 0
        self.kept: io.BytesIO | None = io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        chunk = self._stream.read(min(len(buffer), CHUNK_BYTES))
        self._size += len(chunk)
        check_size(self._path, self._size, self._limit)
        if self._size > self._limit * _KEPT_UNCOUNTED:
            self.kept = None
        if self.kept is not None:
            self.kept.write(chunk)
        buffer[: len(chunk)] = chunk
        return len(chunk)


@contextlib.contextmanager
def open_unpacked(path: Path, open_file: Opener, limit: int) -> Iterator[IO[bytes]]:
    """Open the content as a stream, unless it declares a size over the limit. `path` is for messages."""
    with open_file() as file:
        head = file.read(18)
        kind = next((kind for kind, mark in _MARKS.items() if re.match(mark, head)), None)
        check_size(path, _declared_size(kind, head, file), limit)
    with open_file() as file:
        if kind is None:
            yield file
        else:
            with reported_as_damage(path, kind), _open_packed(kind, file) as stream:
                yield stream


@contextlib.contextmanager
def reported_as_damage(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:  # every codec and archive has errors of its own
        raise InputError(f"{path} is a damaged {kind} file ({error}). Export it again.") from error


def _open_packed(kind: str, file: IO[bytes]) -> Any:
    if kind == "gzip":
        return gzip.open(file)
    if kind == "xz":
        import lzma  # some builds of Python lack it

        return lzma.open(file)
    return pa.CompressedInputStream(file, "zstd" if kind == "zstd" else "bz2")


def _declared_size(kind: str | None, head: bytes, file: IO[bytes]) -> int:
    """The least that the file says it holds. bzip2 says nothing, and gzip's count wraps at 4 GiB."""
    if kind == "zstd" and head.startswith(b"\x28") and len(head) > 4:
        return _zstd_size(head)
    can_skip = isinstance(file, io.BufferedReader | io.BytesIO)  # a zip's member seeks by unpacking
    return _xz_size(file) if kind == "xz" and can_skip else 0


def _zstd_size(head: bytes) -> int:
    """The first frame's size, where it is large enough to take 4 or 8 bytes (RFC 8878, 3.1.1.1)."""
    flags = head[4]
    has_window = not flags & 0b100000
    start = 5 + has_window + (0, 1, 2, 4)[flags & 0b11]
    length = (0, 0, 4, 8)[flags >> 6]
    return int.from_bytes(head[start : start + length], "little")


def _xz_size(file: IO[bytes]) -> int:
    """The sum of the blocks in the last stream's index, which stands before a footer of 12 bytes."""
    end = file.seek(0, io.SEEK_END)
    file.seek(max(end - _XZ_TAIL_BYTES, 0))
    tail = file.read()
    index_length = 4 * (int.from_bytes(tail[-8:-4], "little") + 1)
    index = tail[-12 - index_length : -12]
    if not tail.endswith(b"YZ") or len(index) != index_length:
        return 0
    if zlib.crc32(index[:-4]) != int.from_bytes(index[-4:], "little"):
        return 0
    # Numbers of seven bits a byte: a mark, a count, and then each block's packed and unpacked size.
    numbers = re.findall(rb"[\x80-\xff]{0,8}[\x00-\x7f]", index[:-4])
    size = 0
    for number in numbers[3::2]:
        size += sum((byte & 0x7F) << (7 * place) for place, byte in enumerate(number))
    return size
