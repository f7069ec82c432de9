"""Count the rows of text as it streams by, so that too many are refused before any is parsed.

Unpack gzip, bzip2, xz and zstd within a size limit, and never to disk.

From a path to bytes and their encoding.
"""

import codecs
import contextlib
import functools
import gzip
import io
import itertools
import re
import shutil
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from evaluate.reader.table import check_rows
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


_BYTE_ORDER_MARKS = (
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
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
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


_CHUNK_BYTES = 2**18
# Room for 100,000 headers of 160 characters.
MAX_FIRST_LINE = 2**24
JSON_START = r"\s*(\[\s*)?\{"
_JSON_LINES = re.compile(rb"\s*\{.*\}\s*\n\s*\{")
# Lists that lie deeper than this hold no table.
_DEPTHS = 32


def count_rows(path: Path, stream: IO[bytes]) -> None:
    """Refuse text with too many rows. Titles and blank lines count, and binary formats are left alone."""
    head = stream.read(_CHUNK_BYTES)
    chunks: Iterator[bytes] = itertools.chain([head], iter(functools.partial(stream.read, _CHUNK_BYTES), b""))
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        chunks = map(str.encode, codecs.iterdecode(chunks, "utf-16", "ignore"))
    head = next(chunks, b"").removeprefix(codecs.BOM_UTF8)
    chunks = itertools.chain([head], chunks)
    if head.startswith(b"PAR1") or b"\0" in head[:512]:
        return
    if _JSON_LINES.match(head):
        _count_lines(path, chunks, b"\n", headers=0)
    elif re.match(JSON_START.encode(), head):
        _count_items(path, _unquoted(_unescaped(chunks), b"[]{},"))
    else:
        line_end = b"\r" if b"\r" in head and b"\n" not in head else b"\n"
        _count_lines(path, _unquoted(_with_short_first_line(path, chunks), line_end), line_end, headers=1)


def _with_short_first_line(path: Path, chunks: Iterator[bytes]) -> Iterator[bytes]:
    size = 0
    for chunk in chunks:
        yield chunk
        if b"\n" in chunk or b"\r" in chunk:
            break
        if (size := size + len(chunk)) > MAX_FIRST_LINE:
            raise LimitError(
                f"The first line of {path} is over the limit of {MAX_FIRST_LINE // 2**20} MiB. "
                "Check that it is a table."
            )
    yield from chunks


def _count_lines(path: Path, chunks: Iterable[bytes], line_end: bytes, headers: int) -> None:
    lines = 0
    for chunk in chunks:
        lines += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord(line_end)))
        check_rows(path, lines - headers)


def _count_items(path: Path, chunks: Iterable[bytes]) -> None:
    """Check each list and object of a JSON document, from its brackets and commas."""
    steps = np.zeros(256, np.int8)
    steps[list(b"[{")], steps[list(b"]}")] = 1, -1
    # The commas so far of the list or object that is open at each depth. At 0 it is the whole values.
    commas, start = np.zeros(_DEPTHS, np.int64), 0
    for chunk in filter(None, chunks):
        step = steps.take(np.frombuffer(chunk, np.uint8))
        depth = start + np.cumsum(step, dtype=np.int32)
        lowest = max(min(start, int(depth.min())), 0)
        is_counted = ((step == 0) | (depth == 0)) & (depth >= 0) & (depth < _DEPTHS)
        was_open = is_counted & (depth <= np.minimum.accumulate(depth).clip(max=start))
        commas += np.bincount(depth[was_open], minlength=_DEPTHS)
        check_rows(path, int(max(commas[0], commas[1:].max() + 1)))
        commas[lowest + 1 :] = 0
        stays_open = is_counted & (depth > lowest) & (depth == np.minimum.accumulate(depth[::-1])[::-1])
        commas += np.bincount(depth[stays_open], minlength=_DEPTHS)
        start = int(depth[-1])


def _unescaped(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Drop the quote marks that JSON's backslashes escape."""
    pending = b""
    for chunk in chunks:
        if pending or b"\\" in chunk:
            chunk = (pending + chunk).replace(b"\\\\", b"").replace(b'\\"', b"")
            pending = b"\\" * chunk.endswith(b"\\")
        yield chunk


def _unquoted(chunks: Iterable[bytes], marks: bytes) -> Iterator[bytes]:
    """Keep the `marks` that stand outside quotes. Where the only mark is a line end, other bytes may stay."""
    others, is_inside = bytes(set(range(256)).difference(marks + b'"')), False
    for chunk in chunks:
        if len(marks) > 1 or is_inside or b'"' in chunk:
            kept = np.frombuffer(chunk.translate(None, others), np.uint8)
            is_quote = kept == ord('"')
            is_quoted = np.logical_xor.accumulate(is_quote) ^ is_inside
            is_inside ^= bool(np.count_nonzero(is_quote) % 2)
            chunk = kept[~(is_quoted | is_quote)].tobytes()
        yield chunk
