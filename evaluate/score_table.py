"""The result of reading a score table: a `ScoreTable`, with a `Sample` of arrays for each split."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from queueing.scheduler.intake import ScoreForm
from queueing.system import System

# The name of the model in a column called plain `score` or `prediction`.
ONLY_MODEL = "model"
# The name of the model that `combine` fits.
COMBINED = "combined"


@dataclass(frozen=True, eq=False)
class Sample:
    """One split. A model's values are one of three things:

    - scores, P(label 1), as floats of shape (rows,);
    - the positions of predicted classes, as integers of shape (rows,);
    - class probabilities of shape (rows, labels), in the order of `System.labels`.

    `weight` multiplies each row's cost. `signals` has the columns that `combine` names, with NaN for a blank.
    """

    true_class: np.ndarray
    group: np.ndarray
    values: dict[str, np.ndarray]
    weight: np.ndarray | None = None
    signals: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.true_class)

    def only(self, rows: np.ndarray | slice) -> "Sample":
        """Return the rows that a mask, positions or a slice select."""
        values = {model: outputs[rows] for model, outputs in self.values.items()}
        weight, signals = (None if array is None else array[rows] for array in (self.weight, self.signals))
        return Sample(self.true_class[rows], self.group[rows], values, weight, signals)

    def has_scores(self, model: str) -> bool:
        """Return whether the model's values are P(label 1)."""
        return self.values[model].ndim == 1 and self.values[model].dtype.kind == "f"

    def has_probabilities(self, model: str) -> bool:
        """Return whether the model's values are a probability for each label."""
        return self.values[model].ndim == 2


@dataclass(frozen=True, eq=False)
class ScoreTable:
    """Labelled rows with each model's output. `val` chooses a plan, and `test`, if any, measures it.

    `forms` records how each model's scores were written. `reading` tells the user how each column was read.
    """

    system: System
    val: Sample
    test: Sample | None
    notes: list[str]
    forms: dict[str, ScoreForm] = field(default_factory=dict)
    reading: list[str] = field(default_factory=list)

    def form_of(self, model: str) -> ScoreForm:
        """Return how a model's scores were written."""
        return self.forms.get(model, ScoreForm())

    def with_models_of(self, other: "ScoreTable") -> "ScoreTable":
        """Return this table with the models of `other` added, which must have the same rows in one order."""
        val = replace(self.val, values=self.val.values | other.val.values)
        test = self.test and other.test and replace(self.test, values=self.test.values | other.test.values)
        return replace(self, val=val, test=test, forms=self.forms | other.forms)


@dataclass(frozen=True, eq=False)
class Splits:
    """The rows of a `table` that a candidate is fitted to, and those that its simulated jobs follow.

    In cross-validation both are validation rows, and the latter are those whose `fold_of_row` is `fold`.
    """

    table: ScoreTable
    fold_of_row: np.ndarray | None = None
    fold: int = 0

    def samples(self, model: str) -> tuple[Sample, Sample]:
        """Return both sets of rows. A class that a fold lacks follows the other folds' rows."""
        table = self.table
        if self.fold_of_row is None:
            return table.val, table.test or table.val
        rows, is_held_out = (
            replace(table.val, values={model: table.val.values[model]}),
            self.fold_of_row == self.fold,
        )
        is_absent = np.bincount(rows.true_class[is_held_out], minlength=len(table.system)) == 0
        return rows.only(~is_held_out), rows.only(is_held_out | is_absent[rows.true_class])


def borrow_weights(
    classes: np.ndarray, donor_classes: np.ndarray, donor_weights: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Give jobs of these `classes` the distribution of weights that the donors of each have, at random."""
    drawn = np.empty(len(classes))
    for k in np.unique(classes):
        donors = np.sort(donor_weights[donor_classes == k] if k in donor_classes else donor_weights)
        rows = rng.permutation(np.flatnonzero(classes == k))
        # Each row takes the mean of an equal slice of the donors, so that no heavy one is lost by chance.
        edges = np.linspace(0, len(donors), len(rows) + 1)
        totals = np.interp(edges, np.arange(len(donors) + 1), np.append(0, donors.cumsum()))
        drawn[rows] = (np.diff(totals) / np.diff(edges)).clip(donors[0], donors[-1])
    return drawn


def with_weights_like(table: ScoreTable, true_class: np.ndarray, weight: np.ndarray) -> ScoreTable:
    """Give a table's rows weights like those of a log's jobs."""
    rng = np.random.default_rng(0)

    def weighted(sample: Sample) -> Sample:
        return replace(sample, weight=borrow_weights(sample.true_class, true_class, weight, rng))

    note = (
        "The scores have no weight column, so their rows take the log's weights by class, as if weight and "
        "score were otherwise unrelated. To go without, set columns.weight=none."
    )
    return replace(
        table, val=weighted(table.val), test=table.test and weighted(table.test), notes=[*table.notes, note]
    )


def label_of_class(system: System) -> np.ndarray:
    """Return the position in `system.labels` of each class's label."""
    return np.array([system.labels.index(job_class.key[1]) for job_class in system.classes])


def stratified_folds(true_class: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """Return each row's fold. Rows are assigned in turn within each class."""
    shuffled = np.random.default_rng(seed).permutation(len(true_class))
    by_true_class = shuffled[np.argsort(true_class[shuffled], kind="stable")]
    fold = np.empty(len(true_class), np.int8)
    fold[by_true_class] = np.arange(len(true_class)) % folds
    return fold


def base_model(names: Iterable[str]) -> str:
    """Return the model that baselines run on: erm, or else one such as erm_seed1, or else the first."""
    return min(names, key=lambda name: (name != "erm", not re.match("erm(?![a-z])", name)))
