"""A scikit-learn scorer, so that GridSearchCV and cross_val_score can select by regret."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from evaluate.scores import read_scores
from evaluate.selection.candidates import threshold_candidates
from queueing.errors import InputError
from queueing.names import NON_TOXIC, TOXIC, label_key
from queueing.system import System
from queueing.theory import regret

Features: TypeAlias = pd.DataFrame | ArrayLike


class Predictor(Protocol):
    def predict(self, features: Features, /) -> ArrayLike: ...


class ProbabilityModel(Protocol):
    @property
    def classes_(self) -> NDArray[np.generic]: ...

    def predict_proba(self, features: Features, /) -> NDArray[np.floating]: ...


@dataclass(frozen=True)
class RegretScorer:
    """A scikit-learn scorer. It returns minus the regret, since greater is better there, so -1 is the best.

    With `threshold`, a probability of label 1, it uses `predict_proba`, and without it `predict`. A system
    with groups needs `group`: a column of X by name or position, or a function from X to group names.

    >>> from sklearn.linear_model import LogisticRegression
    >>> from evaluate.scorer import RegretScorer
    >>> from queueing import preset
    >>> X, y = [[0], [1], [2], [3]], [0, 0, 1, 1]
    >>> RegretScorer(preset("two_class"), threshold=0.5)(LogisticRegression().fit(X, y), X, y)
    -1.0
    """

    system: System
    threshold: float | None = None
    group: str | int | Callable[..., ArrayLike] | None = None

    def __call__(
        self, estimator: Predictor | ProbabilityModel, features: Features, labels: ArrayLike
    ) -> float:
        """Score a fitted estimator. `features` has a row for each of `labels`, which has shape (rows,)."""
        columns = {"label": labels}
        if self.threshold is None:
            columns["prediction"] = cast(Predictor, estimator).predict(features)
        else:
            columns["score"] = _scores(cast(ProbabilityModel, estimator), features)
        if self.group is not None:
            columns["group"] = _groups(self.group, features)
        elif self.system.groups != [""]:
            raise InputError(
                "The system has groups. Give RegretScorer group=, a column of X or a function of X."
            )
        (candidate,) = threshold_candidates(read_scores(columns, self.system), [self.threshold or 0.0])
        return -float(regret(self.system, candidate.val))


def _scores(estimator: ProbabilityModel, features: Features) -> ArrayLike:
    keys = [label_key(name) for name in estimator.classes_]
    if sorted(keys) != [NON_TOXIC, TOXIC]:
        raise InputError("A threshold needs the labels 1 and 0. Leave it out for named classes.")
    return estimator.predict_proba(features)[:, keys.index(TOXIC)]


def _groups(group: str | int | Callable[..., ArrayLike], features: Features) -> ArrayLike:
    if callable(group):
        return group(features)
    if hasattr(features, "columns"):  # any library's data frame
        return cast(pd.DataFrame, features)[group]
    return np.asarray(features)[:, int(group)]
