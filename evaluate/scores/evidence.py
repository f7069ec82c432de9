"""What a bounded sample of rows says of a column."""

import math
from typing import NamedTuple

import numpy as np

_MOST_SCANNED = 200_000
# Over all labels; with many columns, fewer.
_MOST_ROWS, _FEWEST_ROWS, _MOST_CELLS = 10_000, 1_000, 400_000


class Ranking(NamedTuple):
    """`z` is how many standard errors the area under the ROC curve lies above that of chance."""

    auc: float
    z: float


def sample_rows(label: np.ndarray, used: np.ndarray, columns: int) -> np.ndarray:
    """The same rows every time, with as many of each label as there is room for."""
    random = np.random.default_rng(0)
    if len(used) > _MOST_SCANNED:
        rows = np.sort(random.integers(len(used), size=_MOST_SCANNED))
        rows = rows[np.diff(rows, prepend=-1) > 0]
        rows = rows[used[rows]]
    else:
        rows = np.flatnonzero(used)
    own_labels = label[rows]
    kinds = np.unique(own_labels)
    room = min(_MOST_ROWS, max(_FEWEST_ROWS, _MOST_CELLS // max(columns, 1))) // max(len(kinds), 1)
    picks = [random.permutation(rows[own_labels == kind])[:room] for kind in kinds]
    return np.sort(np.concatenate([rows[:0], *picks]))


def ranking(values: np.ndarray, is_member: np.ndarray) -> Ranking:
    """How well high values pick out the members, by the rank-sum test. Blank values are passed over."""
    is_filled = ~np.isnan(values)
    values, is_member = values[is_filled], is_member[is_filled]
    members, others = int(is_member.sum()), int((~is_member).sum())
    _, position, counts = np.unique(values, return_inverse=True, return_counts=True)
    if not members or not others or len(counts) < 2:
        return Ranking(0.5, 0.0)
    ranks = (counts.cumsum() - counts / 2)[position]
    excess = float(ranks[is_member].sum() - members * ranks.mean())
    error = math.sqrt(members * others / (len(ranks) - 1) * ranks.var())
    return Ranking(0.5 + excess / (members * others), excess / error)


def is_cut_from(values: np.ndarray, is_member: np.ndarray) -> bool:
    """Whether some threshold on the values gives exactly these members, and there are others too."""
    is_filled = ~np.isnan(values)
    above, below = values[is_member & is_filled], values[~is_member & is_filled]
    return bool(len(above) and len(below) and below.max() <= above.min() and below.min() < above.max())
