"""What a bounded sample of rows says of a column."""

import math
from typing import NamedTuple

import numpy as np

_MOST_SCANNED = 200_000
# Over all labels; with many columns, fewer.
_MOST_ROWS, _FEWEST_ROWS, _MOST_CELLS = 10_000, 1_000, 400_000


class Ranking(NamedTuple):
    """An area under the ROC curve, and `z`, how many standard errors it lies above that of chance."""

    auc: float
    z: float


def sample_rows(label: np.ndarray, used: np.ndarray, columns: int) -> np.ndarray:
    """Return a sample of rows, stratified by label, which is the same every time."""
    rng = np.random.default_rng(0)
    if len(used) > _MOST_SCANNED:
        rows = np.sort(rng.integers(len(used), size=_MOST_SCANNED))
        rows = rows[np.diff(rows, prepend=-1) > 0]
        rows = rows[used[rows]]
    else:
        rows = np.flatnonzero(used)
    row_labels = label[rows]
    distinct_labels = np.unique(row_labels)
    rows_per_label = min(_MOST_ROWS, max(_FEWEST_ROWS, _MOST_CELLS // max(columns, 1))) // max(
        len(distinct_labels), 1
    )
    picks = [rng.permutation(rows[row_labels == row_label])[:rows_per_label] for row_label in distinct_labels]
    return np.sort(np.concatenate([rows[:0], *picks]))


def ranking(values: np.ndarray, is_member: np.ndarray) -> Ranking:
    """Return how well high values pick out the members, by the Mann-Whitney U test. NaN is skipped."""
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


def fits_another_order(columns: np.ndarray, label: np.ndarray) -> bool:
    """Return whether the columns, one a label, rank the labels significantly better in another order."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed
    from scipy.stats import rankdata

    is_filled = ~np.isnan(columns).any(axis=1) & (label >= 0)
    ranks, count = rankdata(columns[is_filled], axis=0), columns.shape[1]
    ranks = (ranks - ranks.mean(axis=0)) / np.maximum(ranks.std(axis=0), 1e-9)
    is_member = label[is_filled] == np.arange(count)[:, None]
    z = is_member @ ranks / np.sqrt(np.maximum(is_member.sum(axis=1, keepdims=True), 1))
    labels, best = linear_sum_assignment(z, maximize=True)
    moved = int(np.count_nonzero(best != labels))
    gain = (z[labels, best].sum() - z.trace()) / math.sqrt(2 * max(moved, 1))
    # Three standard errors, allowing for the number of orders.
    return bool(gain > math.sqrt(3**2 + 2 * moved * math.log(count)))


def is_cut_from(values: np.ndarray, is_member: np.ndarray) -> bool:
    """Return whether some threshold on the values gives exactly these members, and not every row."""
    is_filled = ~np.isnan(values)
    above, below = values[is_member & is_filled], values[~is_member & is_filled]
    return bool(len(above) and len(below) and below.max() <= above.min() and below.min() < above.max())
