"""Count the rows of text as it streams by, so that too many are refused before any is parsed."""

import codecs
import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from evaluate.reader.records import check_rows
from queueing.errors import LimitError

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
