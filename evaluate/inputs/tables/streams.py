"""From a path to bytes and their text encoding, within the limits on a file's size and rows.

gzip, bzip2, xz and zstd are decompressed in memory, never to disk. Bytes and rows are counted as they stream
by, so a file past a limit (a decompression bomb, say) is refused before it is held whole or parsed.
"""

import codecs
import contextlib
import functools
import gzip
import io
import itertools
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from evaluate.inputs.tables.table import check_rows
from queueing.errors import InputError, LimitError

# Limits in docs/formats.md. The first line has space for 100,000 headers of 160 characters.
MAX_BYTES = 4 * 2**30
_MAX_FIRST_LINE_BYTES = 2**24
# Small, as zipfile decompresses this many bytes of LZMA in one call, to thousands of times their size.
CHUNK_BYTES = 2**15
# Larger, so that numpy's cost per call is slight when rows are counted.
_COUNT_CHUNK_BYTES = 2**18
# Content up to this share of the limit is kept while it is counted, and anything larger is read twice.
# Of 4 GiB it is 256 MiB, so a refusal stays within the 500 MB that docs/formats.md promises.
_SINGLE_PASS_SHARE = 1 / 16
# Lists nested deeper than this are not counted: tables are looked for only down to `nested.MAX_DEPTH`.
_COUNTED_DEPTHS = 32

PARQUET_MAGIC = b"PAR1"
JSON_START = r"\s*(\{|\[\s*[\[{])"
_JSON_LINES_START = re.compile(rb"\s*\{.*\}\s*\n\s*\{")
_COMPRESSION_MAGIC = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",  # with the start of a block, as text may begin with "BZh"
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",  # a frame, or a skippable frame (RFC 8878)
}
_LONGEST_MAGIC = 10
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Accented Latin letters, Cyrillic letters and typeset punctuation.
_COMMON_UTF8 = re.compile(rb"[\xc3-\xc5\xd0\xd1][\x80-\xbf]|\xe2\x80[\x90-\xa6]")
# NUL, and the five bytes that Windows-1252 leaves undefined.
_NOT_CP1252 = re.compile(rb"[\x00\x81\x8d\x8f\x90\x9d]")

# Opens the same bytes afresh each time that it is called.
Opener = Callable[[], contextlib.AbstractContextManager[IO[bytes]]]


def read_bytes(path: Path, limit: int) -> bytes:
    """Return a file's content, decompressed, unless it is empty or over `limit` bytes."""
    with open_path(path, limit) as open_file:
        data = decompress(path, open_file, limit)
    check_not_empty(path, data)
    return data


@contextlib.contextmanager
def open_path(path: Path, limit: int) -> Iterator[Opener]:
    """Yield an `Opener` of the file. A pipe can be read only once, so its content is held in memory."""
    try:
        check_size(path, path.stat().st_size, limit)
        if path.is_file():
            location = path.absolute()
            yield lambda: location.open("rb")
        else:
            content = io.BytesIO()
            with path.open("rb") as pipe:
                while chunk := pipe.read(2**20):
                    content.write(chunk)
                    check_size(path, content.tell(), limit)
            yield functools.partial(io.BytesIO, content.getvalue())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from error


def check_size(path: Path, size: int, limit: int) -> None:
    """Raise `LimitError` if `size` is over `limit`, both in bytes."""
    if size > limit:
        raise LimitError(f"{path} is over the limit of {limit // 2**20:,} MiB. Use a sample of it.")


def check_file_size(path: str | Path) -> None:
    """Refuse a table's file by its size on disk, for a caller that would otherwise hash all of it first."""
    path = Path(path).expanduser()
    if path.is_file():
        check_size(path, path.stat().st_size, MAX_BYTES)


def check_not_empty(path: Path, data: bytes) -> None:
    """Refuse content that is empty or only white space."""
    if not data or data.isspace():
        raise InputError(f"{path} is empty. Export it again.")


def decompress(
    path: Path, open_file: Opener, limit: int, check: Callable[[Path, io.BufferedReader], None] | None = None
) -> bytes:
    """Return the content, decompressed if it is compressed, or refuse it once `limit` bytes have gone by.

    `check` gets the decompressed stream first. It may read any amount, and raise to refuse the file.
    """
    with open_decompressed(path, open_file) as stream:
        if check and type(stream) is io.BufferedReader:  # a plain file, which `open_path` has measured
            check(path, stream)
            stream.seek(0)
            return stream.read()
        limited = _LimitedStream(path, stream, limit)
        buffered: io.BufferedReader = io.BufferedReader(limited, CHUNK_BYTES)
        if check:
            check(path, buffered)
        while buffered.read(CHUNK_BYTES):
            pass
    content = limited.content
    if content is None:  # too large to keep on the first pass, but now known to be within the limit
        content = io.BytesIO()
        with open_decompressed(path, open_file) as stream:
            shutil.copyfileobj(stream, content, CHUNK_BYTES)
    return content.getvalue()


@contextlib.contextmanager
def open_decompressed(path: Path, open_file: Opener) -> Iterator[IO[bytes]]:
    """Open the content as a stream, through a decompressor if it needs one. `path` is for messages."""
    with open_file() as file:
        head = file.read(_LONGEST_MAGIC)
    codec = next((codec for codec, magic in _COMPRESSION_MAGIC.items() if re.match(magic, head)), None)
    with open_file() as file:
        if codec is None:
            yield file
        else:
            with reported_as_damaged(path, codec), _open_decompressor(codec, file) as stream:
                yield stream


@contextlib.contextmanager
def reported_as_damaged(path: Path, kind: str) -> Iterator[None]:
    """Turn a library's exception into an `InputError` that calls `path` a damaged file of this kind."""
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:  # every codec and archive library raises different types
        raise InputError(f"{path} is a damaged {kind} file ({error}). Export it again.") from error


def _open_decompressor(codec: str, file: IO[bytes]) -> Any:
    if codec == "gzip":
        return gzip.open(file)
    if codec == "xz":
        import lzma  # some builds of Python lack it

        return lzma.open(file)
    return pa.CompressedInputStream(file, "zstd" if codec == "zstd" else "bz2")


class _LimitedStream(io.RawIOBase):
    """A stream that raises past `limit` bytes. `content` keeps the bytes read, or is None if too many."""

    def __init__(self, path: Path, stream: IO[bytes], limit: int) -> None:
        self._path, self._stream, self._limit = path, stream, limit
        self._bytes_read = 0
        self.content: io.BytesIO | None = io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        chunk = self._stream.read(min(len(buffer), CHUNK_BYTES))
        self._bytes_read += len(chunk)
        check_size(self._path, self._bytes_read, self._limit)
        if self._bytes_read > self._limit * _SINGLE_PASS_SHARE:
            self.content = None
        if self.content is not None:
            self.content.write(chunk)
        buffer[: len(chunk)] = chunk
        return len(chunk)


def find_encoding(data: bytes, path: Path) -> str:
    """Return the encoding that a byte-order mark declares, or else UTF-16, UTF-8 or Windows-1252."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    head = data[:256]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:  # in UTF-16, half of ASCII's bytes are zero
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        if encoding != "utf-8" or not data.isascii():
            data.decode(encoding)
        return encoding
    except UnicodeDecodeError as error:
        # Valid UTF-8 beside invalid bytes is a mixture, which no code page reads correctly.
        if encoding == "utf-8" and not _COMMON_UTF8.search(data) and not _NOT_CP1252.search(data):
            return "cp1252"
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not text in one known encoding. Save it as UTF-8.") from error


def as_text(data: bytes, encoding: str) -> io.TextIOWrapper:
    """Return a stream of decoded lines, with their line endings unchanged."""
    return io.TextIOWrapper(io.BytesIO(data), encoding, newline="")


@contextlib.contextmanager
def open_text(open_file: Opener, encoding: str) -> Iterator[io.TextIOWrapper]:
    """Open a stream of decoded lines, with their line endings unchanged."""
    with open_file() as file:
        yield io.TextIOWrapper(file, encoding, newline="")


def check_stream_rows(path: Path, stream: IO[bytes]) -> None:
    """Refuse text with too many rows, without parsing it. Titles and blank lines count as rows.

    Binary formats are left to their readers.
    """
    head = stream.read(_COUNT_CHUNK_BYTES)
    chunks: Iterator[bytes] = itertools.chain([head], iter(lambda: stream.read(_COUNT_CHUNK_BYTES), b""))
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        chunks = map(str.encode, codecs.iterdecode(chunks, "utf-16", "ignore"))
    head = next(chunks, b"").removeprefix(codecs.BOM_UTF8)
    chunks = itertools.chain([head], chunks)
    if head.startswith(PARQUET_MAGIC) or b"\0" in head[:512]:
        return
    if _JSON_LINES_START.match(head):
        _check_line_count(path, chunks, b"\n", header_lines=0)
    elif re.match(JSON_START.encode(), head):
        _check_json_item_counts(path, _outside_quotes(_without_escapes(chunks), b"[]{},"))
    else:
        line_end = b"\r" if b"\r" in head and b"\n" not in head else b"\n"
        chunks = _limit_first_line(path, chunks)
        _check_line_count(path, _outside_quotes(chunks, line_end), line_end, header_lines=1)


def _limit_first_line(path: Path, chunks: Iterator[bytes]) -> Iterator[bytes]:
    size = 0
    for chunk in chunks:
        yield chunk
        if b"\n" in chunk or b"\r" in chunk:
            break
        size += len(chunk)
        if size > _MAX_FIRST_LINE_BYTES:
            raise LimitError(
                f"The first line of {path} is over the limit of {_MAX_FIRST_LINE_BYTES // 2**20} MiB. "
                "Check that it is a table."
            )
    yield from chunks


def _check_line_count(path: Path, chunks: Iterable[bytes], line_end: bytes, header_lines: int) -> None:
    lines = 0
    for chunk in chunks:
        lines += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord(line_end)))
        check_rows(path, lines - header_lines)


def _check_json_item_counts(path: Path, chunks: Iterable[bytes]) -> None:
    """Refuse JSON in which a list or object has too many items. `chunks` has only its brackets and commas.

    A container that opens and closes within one chunk is far below the limit, and is not counted.
    """
    depth_change = np.zeros(256, np.int8)
    depth_change[list(b"[{")] = 1
    depth_change[list(b"]}")] = -1
    # The commas so far in the container that is open at each depth. Entry 0 counts top-level values.
    commas = np.zeros(_COUNTED_DEPTHS, np.int64)
    start_depth = 0
    for chunk in filter(None, chunks):
        change = depth_change.take(np.frombuffer(chunk, np.uint8))
        depth = start_depth + np.cumsum(change, dtype=np.int32)
        ends_item = ((change == 0) | (depth == 0)) & (depth >= 0) & (depth < _COUNTED_DEPTHS)

        # Add to the containers that were already open when the chunk began.
        lowest_so_far = np.minimum.accumulate(depth).clip(max=start_depth)
        commas += np.bincount(depth[ends_item & (depth <= lowest_so_far)], minlength=_COUNTED_DEPTHS)
        check_rows(path, int(max(commas[0], commas[1:].max() + 1)))  # n commas separate n + 1 items

        # Reset the containers that closed, and count those that opened in this chunk and are still open.
        lowest = max(min(start_depth, int(depth.min())), 0)
        commas[lowest + 1 :] = 0
        lowest_from_here = np.minimum.accumulate(depth[::-1])[::-1]
        outlasts_chunk = (depth > lowest) & (depth == lowest_from_here)
        commas += np.bincount(depth[ends_item & outlasts_chunk], minlength=_COUNTED_DEPTHS)
        start_depth = int(depth[-1])


def _without_escapes(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Drop JSON's escaped backslashes and quotes, so that every remaining quote opens or closes a string."""
    carried_backslash = b""
    for chunk in chunks:
        if carried_backslash or b"\\" in chunk:
            chunk = (carried_backslash + chunk).replace(b"\\\\", b"").replace(b'\\"', b"")
            carried_backslash = b"\\" if chunk.endswith(b"\\") else b""
        yield chunk


def _outside_quotes(chunks: Iterable[bytes], symbols: bytes) -> Iterator[bytes]:
    """Keep the `symbols` outside quotes. With one symbol, a chunk with no quotes is unfiltered, for speed."""
    other_bytes = bytes(set(range(256)).difference(symbols + b'"'))
    starts_in_quotes = False
    for chunk in chunks:
        if len(symbols) > 1 or starts_in_quotes or b'"' in chunk:
            symbols_and_quotes = np.frombuffer(chunk.translate(None, other_bytes), np.uint8)
            is_quote = symbols_and_quotes == ord('"')
            in_quotes = np.logical_xor.accumulate(is_quote) ^ starts_in_quotes
            starts_in_quotes ^= bool(np.count_nonzero(is_quote) % 2)
            chunk = symbols_and_quotes[~(in_quotes | is_quote)].tobytes()
        yield chunk
