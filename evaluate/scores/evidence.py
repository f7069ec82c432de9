"""Rank statistics on a sample of rows, which show what a column holds when its header does not."""

import math
from typing import NamedTuple

import numpy as np

# Sample sizes, which are conventions that bound the time. A longer table is first subsampled at random.
_MOST_SCANNED = 200_000
# The sample has `_MOST_CELLS` cells, but its rows are kept within these limits.
_MOST_ROWS, _FEWEST_ROWS, _MOST_CELLS = 10_000, 1_000, 400_000


class Ranking(NamedTuple):
    """An area under the ROC curve (AUC), and `z`, the number of standard errors by which it beats 0.5."""

    auc: float
    z: float


def sample_rows(label: np.ndarray, used: np.ndarray, columns: int) -> np.ndarray:
    """Return the positions of a reproducible sample of the `used` rows, stratified by label."""
    rng = np.random.default_rng(0)
    if len(used) > _MOST_SCANNED:
        rows = np.sort(rng.integers(len(used), size=_MOST_SCANNED))
        rows = rows[np.diff(rows, prepend=-1) > 0]  # drop repeats
        rows = rows[used[rows]]
    else:
        rows = np.flatnonzero(used)
    row_labels = label[rows]
    labels = np.unique(row_labels)
    quota = min(_MOST_ROWS, max(_FEWEST_ROWS, _MOST_CELLS // max(columns, 1))) // max(len(labels), 1)
    picks = [rng.permutation(rows[row_labels == row_label])[:quota] for row_label in labels]
    return np.sort(np.concatenate([rows[:0], *picks]))


def ranking(values: np.ndarray, is_member: np.ndarray) -> Ranking:
    """Return how well high values pick out the members, by the Mann-Whitney U test. NaN is skipped."""
    is_filled = ~np.isnan(values)
    values, is_member = values[is_filled], is_member[is_filled]
    members, others = int(is_member.sum()), int((~is_member).sum())
    _, position, counts = np.unique(values, return_inverse=True, return_counts=True)
    if not members or not others or len(counts) < 2:
        return Ranking(0.5, 0.0)
    ranks = (counts.cumsum() - counts / 2)[position]  # midranks, for ties
    excess = float(ranks[is_member].sum() - members * ranks.mean())
    error = math.sqrt(members * others / (len(ranks) - 1) * ranks.var())
    return Ranking(0.5 + excess / (members * others), excess / error)


def fits_another_order(columns: np.ndarray, label: np.ndarray) -> bool:
    """Return whether another assignment of columns to labels ranks the labels significantly better."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed
    from scipy.stats import rankdata

    is_filled = ~np.isnan(columns).any(axis=1) & (label >= 0)
    ranks, count = rankdata(columns[is_filled], axis=0), columns.shape[1]
    ranks = (ranks - ranks.mean(axis=0)) / np.maximum(ranks.std(axis=0), 1e-9)
    is_member = label[is_filled] == np.arange(count)[:, None]
    z = is_member @ ranks / np.sqrt(np.maximum(is_member.sum(axis=1, keepdims=True), 1))  # label by column
    labels, best = linear_sum_assignment(z, maximize=True)
    moved = int(np.count_nonzero(best != labels))
    gain = (z[labels, best].sum() - z.trace()) / math.sqrt(2 * max(moved, 1))
    # Three standard errors, with a Bonferroni correction for at most count**moved permutations.
    return bool(gain > math.sqrt(3**2 + 2 * moved * math.log(count)))


def is_cut_from(values: np.ndarray, is_member: np.ndarray) -> bool:
    """Return whether a threshold on the values separates the members, above it, from the other rows."""
    is_filled = ~np.isnan(values)
    above, below = values[is_member & is_filled], values[~is_member & is_filled]
    return bool(len(above) and len(below) and below.max() <= above.min() and below.min() < above.max())
