"""From rows of cells to columns: find the header, and keep the rows below it."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from queueing.errors import InputError, LimitError

MAX_ROWS = 50_000_000
HEADER_SEARCH_ROWS = 50
_CHUNK_ROWS = 2_000
# Whether a column is to be read, by its header.
Wanted = Callable[[str], bool]


def check_rows(name: object, count: int) -> None:
    if count > MAX_ROWS:
        raise LimitError(f"{name} is over the limit of {MAX_ROWS:,} rows. Use a sample of it.")


def find_header(rows: Iterable[Sequence[str]], needed: Wanted) -> tuple[tuple[int, int], int]:
    """The best match among the rows, and its position."""
    head = list(itertools.islice(rows, HEADER_SEARCH_ROWS))
    matches = [(sum(map(needed, set(row))), sum(bool(cell.strip()) for cell in row)) for row in head]
    if not any(known for known, _ in matches):
        matches = [(0, _width_as_header(row)) for row in head]
    best = max(matches, default=(0, 0))
    return best, matches.index(best) if matches else 0


def _width_as_header(row: Sequence[str]) -> int:
    """The filled cells, and the empty ones before them, which head index columns."""
    filled = [position for position, cell in enumerate(row) if cell.strip()]
    is_title = len(filled) == 1 and filled[0] > 1
    return len(filled) if is_title or not filled else filled[0] + len(filled)


def collect(
    path: Path, records: Iterator[list[str]], start: int, needed: Wanted
) -> tuple[pd.DataFrame, list[str]]:
    """Text cells by column, indexed by the row number that a spreadsheet shows."""
    headers = next(records, [])
    width = len(headers)
    keep = [position for position, header in enumerate(headers) if needed(header)]
    chunks: list[list[pa.Array]] = [[] for _ in keep]
    numbers = [np.empty(0, np.int64)]
    first = start + 2
    while rows := list(itertools.islice(records, _CHUNK_ROWS)):
        filled = [bool("".join(row).strip()) for row in rows]
        numbers.append(first + np.flatnonzero(filled))
        first += len(rows)
        check_rows(path, first - start - 2)
        rows = list(itertools.compress(rows, filled))
        for number, row in zip(numbers[-1].tolist(), rows, strict=True):
            if len(row) != width:
                if "".join(row[width:]).strip():
                    raise InputError(
                        f"{path}, row {number}: {len(row)} cells under a header of {width}. "
                        "Put quotes around cells that hold the separator."
                    )
                row[:] = (row + [""] * width)[:width]
        for chunk, position in zip(chunks, keep, strict=True):
            chunk.append(pa.array([row[position] for row in rows], pa.large_string()))
    cells = {
        position: pd.arrays.ArrowStringArray(pa.chunked_array(chunk, pa.large_string()))
        for position, chunk in zip(keep, chunks, strict=True)
    }
    frame = pd.DataFrame(cells, index=np.concatenate(numbers))
    return frame.set_axis([headers[position] for position in keep], axis=1), headers
