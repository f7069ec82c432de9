"""The result of reading a score table: a `ScoreTable`, with a `Sample` of arrays for each split."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from queueing.scheduler.intake import ScoreForm
from queueing.system import System

# The name of the model in a column called plain `score` or `prediction`.
ONLY_MODEL = "model"


@dataclass(frozen=True, eq=False)
class Sample:
    """One split. A model's values are one of three things:

    - scores, P(label 1), as floats of shape (rows,);
    - the positions of predicted classes, as integers of shape (rows,);
    - class probabilities of shape (rows, labels), in the order of `System.labels`.
    """

    true_class: np.ndarray
    group: np.ndarray
    values: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.true_class)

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


def base_model(names: Iterable[str]) -> str:
    """Return the model that baselines run on: erm, or else one such as erm_seed1, or else the first."""
    return min(names, key=lambda name: (name != "erm", not re.match("erm(?![a-z])", name)))
