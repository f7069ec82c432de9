"""What a column's values show when its header does not: their kind, and how well they predict a label."""

import math
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from evaluate.inputs.tables import Table
from evaluate.inputs.times.instants import BLANKS
from queueing.errors import InputError

# Strong and weak evidence, as z-scores. At 2, one unrelated column in twenty would pass.
STRONG_Z, WEAK_Z = 3, 2
# The share of rows that shows a pattern, and the most values of a column of labels or outcomes. Conventions.
NEARLY_ALL, FEW_VALUES = 0.9, 20
# Sample sizes, which are conventions that bound the time. A longer table is first subsampled at random.
_MOST_SCANNED = 200_000
# The sample has `_MOST_CELLS` cells, but its rows are kept within these limits.
_MOST_ROWS, _FEWEST_ROWS, _MOST_CELLS = 10_000, 1_000, 400_000
_MATCHED_VALUES = 20  # a pattern is tried on this many of a column's values


@dataclass(frozen=True, eq=False)
class Profile:
    """The first cells of a column that has no role yet. Plain lists keep it quick for a wide table."""

    table: Table
    key: str

    @cached_property
    def cells(self) -> list[str]:
        """The cells without stray spaces, and "" for a blank."""
        is_categorical = isinstance(
            self.table.frame[self.key].dtype, pd.CategoricalDtype
        )  # maybe of huge texts
        cells = [
            cell.strip()
            for cell in (self.table.names if is_categorical else self.table.text)(self.key).tolist()
        ]
        return ["" if len(cell) < 7 and cell.lower() in BLANKS else cell for cell in cells]

    @cached_property
    def counts(self) -> Counter[str]:
        """How often each value occurs, in order of appearance."""
        return Counter(filter(None, self.cells))

    @cached_property
    def numbers(self) -> np.ndarray | None:
        """The cells as floats, or None unless they are numbers."""
        if self.matches(r"^[-+−]?[\d.,' ]*\d([eE][-+]?\d+)? ?%?$"):
            with suppress(InputError):
                numbers = self.table.try_numbers(self.key)[0]
                numbers[~(np.abs(numbers) < 1e30)] = np.nan
                return None if np.isnan(numbers).all() else numbers
        return None

    @property
    def has_few_values(self) -> bool:
        """Whether a few values recur, as labels and outcomes do."""
        return 1 < len(self.counts) <= min(FEW_VALUES, max(len(self.cells) / 2, 2))

    @property
    def is_identifier(self) -> bool:
        """Whether the header says that the values identify or count things, or they count the rows."""
        if re.search(
            r"(?i:(?<![a-z])(id|key|number|no|nr|index|count))$|\w(Id|ID)$", self.table.header(self.key)
        ):
            return True
        steps = () if self.numbers is None else np.abs(np.diff(self.numbers))
        return len(steps) > 1 and bool(np.mean(steps == 1) > NEARLY_ALL)

    @property
    def row_correlation(self) -> float:
        """The correlation of the numbers with the order of the rows, or 0 if they have none."""
        if self.numbers is None or len(self.counts) < 3 or not np.nanstd(self.numbers):
            return 0.0
        return float(pd.Series(self.numbers).corr(pd.Series(range(len(self.numbers)))))

    def matches(self, pattern: str) -> bool:
        """Return whether most values, of some that are spread over the column, contain a pattern."""
        values = list(self.counts)[:: len(self.counts) // _MATCHED_VALUES + 1]
        return sum(bool(re.search(pattern, value[:200])) for value in values) > len(values) / 2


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


def best_ranking(values: np.ndarray, labels: np.ndarray) -> Ranking:
    """Return the best `ranking` of any one label against the rest. Blank labels are skipped."""
    values = np.where(labels == "", np.nan, values) if labels.dtype.kind == "U" else values
    rankings = [ranking(values, labels == label) for label in np.unique(labels)[:FEW_VALUES]]
    return max(rankings, key=lambda label_ranking: label_ranking.z, default=Ranking(0.5, 0.0))


def better_order(columns: np.ndarray, label: np.ndarray) -> list[int]:
    """Return each label's column in an order that ranks the labels significantly better, or [] if none."""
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
    return best.tolist() if gain > math.sqrt(STRONG_Z**2 + 2 * moved * math.log(count)) else []


def is_cut_from(values: np.ndarray, is_member: np.ndarray) -> bool:
    """Return whether a threshold on the values separates the members, above it, from the other rows."""
    is_filled = ~np.isnan(values)
    above, below = values[is_member & is_filled], values[~is_member & is_filled]
    return bool(len(above) and len(below) and below.max() <= above.min() and below.min() < above.max())
