"""`Combination`: a model of the class from several scores, as the plain data that a plan stores.

`evaluate/combining.py` fits one.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from queueing.errors import InputError, quoted_list
from queueing.names import NON_TOXIC, TOXIC, name_key

# In an exported log this comes before the name of each column to combine, which could be any other header.
EXPORT_PREFIX = "combine_"
# The value of each word for a flag, by `label_key`, which covers true, false, yes and no.
FLAGS = {TOXIC: 1.0, "y": 1.0, "t": 1.0, NON_TOXIC: 0.0, "n": 0.0, "f": 0.0}


@dataclass(frozen=True)
class Term:
    """One column's part of each label's logit: `effects`, by knot and label, joined by straight lines.

    Beyond the `knots` the effect stays level. `if_missing` is the effect of a blank, by label.
    """

    column: str
    knots: tuple[float, ...]
    effects: tuple[tuple[float, ...], ...]
    if_missing: tuple[float, ...]

    def __post_init__(self) -> None:
        effects = np.array([*self.effects, self.if_missing], float)
        is_rising = len(self.knots) and (np.diff(self.knots) > 0).all()
        if not (is_rising and effects.shape[:-1] == (len(self.knots) + 1,) and np.isfinite(effects).all()):
            raise InputError(f"The term of {self.column!r} needs rising knots, and the effects at each.")


@dataclass(frozen=True)
class Combination:
    """An additive multinomial logistic model. A label's logit is the sum of its effects over the `terms`."""

    terms: tuple[Term, ...]

    @property
    def columns(self) -> list[str]:
        """The names of the scores that it takes."""
        return [term.column for term in self.terms]

    def probabilities(self, scores: np.ndarray) -> np.ndarray:
        """Return the probability of each of `System.labels`, from scores whose last axis is the column."""
        logits = np.zeros((*scores.shape[:-1], len(self.terms[0].if_missing)))
        for term, values in zip(self.terms, np.moveaxis(scores, -1, 0), strict=True):
            for label, effects in enumerate(zip(*term.effects, strict=True)):
                effect = np.interp(values, term.knots, effects)
                logits[..., label] += np.where(np.isnan(values), term.if_missing[label], effect)
        odds = np.exp(logits - logits.max(axis=-1, keepdims=True))
        return (odds / odds.sum(axis=-1, keepdims=True)).round(12)  # the same alone as in a batch

    def in_order(self, scores: Mapping[str, float | None]) -> np.ndarray:
        """Return one job's scores by column, with NaN for None. Other keys are ignored."""
        by_key = {name_key(name): value for name, value in scores.items()}
        if absent := [column for column in self.columns if name_key(column) not in by_key]:
            raise InputError(
                f"score lacks {quoted_list(absent)}, and has {quoted_list(scores)}. Give None for one that "
                "is not known."
            )
        return np.array([by_key[name_key(column)] for column in self.columns], float)

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Combination":
        """Build a combination from its entry in scheduler.json."""
        terms = [
            Term(t["column"], tuple(t["knots"]), tuple(map(tuple, t["effects"])), tuple(t["if_missing"]))
            for t in document["terms"]
        ]
        return cls(tuple(terms))
