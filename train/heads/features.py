"""The frozen inputs of the last layer, on disk: inputs.npy, rows.parquet and the layer itself as head.npy."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from train.data.comments import Comments


class FeatureWriter:
    """Writes rows in any order, without holding them in memory."""

    def __init__(self, folder: Path, comments: Comments, rows: np.ndarray, head: np.ndarray) -> None:
        folder.mkdir(parents=True)
        np.save(folder / "head.npy", head)
        comments.rows.drop(columns="text").iloc[rows].to_parquet(folder / "rows.parquet", index=False)
        self._stream = (folder / "inputs.npy").open("wb")
        header = {"descr": "<f4", "fortran_order": False, "shape": (len(rows), len(head) - 1)}
        np.lib.format.write_array_header_1_0(self._stream, header)
        self._start = self._stream.tell()

    def write(self, positions: np.ndarray, inputs: np.ndarray) -> None:
        for position, row in zip(positions.tolist(), inputs.astype("<f4"), strict=True):
            self._stream.seek(self._start + position * row.nbytes)
            self._stream.write(row.tobytes())

    def __enter__(self) -> "FeatureWriter":
        return self

    def __exit__(self, *_: object) -> None:
        self._stream.close()


@dataclass(frozen=True)
class Features:
    """`head` gives the logit of toxic: weights, then bias."""

    inputs: np.ndarray
    rows: pd.DataFrame
    head: np.ndarray

    @classmethod
    def load(cls, folder: Path) -> "Features":
        rows = pd.read_parquet(folder / "rows.parquet", columns=["id", "label", "split", "group"])
        return cls(np.load(folder / "inputs.npy", mmap_mode="r"), rows, np.load(folder / "head.npy"))
