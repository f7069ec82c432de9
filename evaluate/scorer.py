"""A scikit-learn scorer, so that GridSearchCV and cross_val_score can select by regret.

Regret is a classifier's heavy-traffic cost of waiting, divided by that of a perfect classifier.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from evaluate.candidates import threshold_candidates
from evaluate.inputs.labels import vocabulary_of
from evaluate.inputs.scores import read_scores
from queueing.errors import InputError, quoted_list
from queueing.names import Labels, label_key
from queueing.system import System
from queueing.theory import regret

Features: TypeAlias = pd.DataFrame | ArrayLike


class Predictor(Protocol):
    """An estimator that predicts labels."""

    def predict(self, features: Features, /) -> ArrayLike:
        """Return a label for each row."""


class ProbabilityModel(Protocol):
    """An estimator that predicts a probability for each of its classes."""

    @property
    def classes_(self) -> NDArray[np.generic]:
        """The labels, in the order of the probabilities' columns."""

    def predict_proba(self, features: Features, /) -> NDArray[np.floating]:
        """Return probabilities by row and class."""


@dataclass(frozen=True)
class RegretScorer:
    """A scikit-learn scorer that returns minus the regret, since scikit-learn maximises. The best is -1.

    With `threshold`, a probability of label 1, it uses `predict_proba`, and without it `predict`. A system
    with groups needs `group`: a column of X by name or position, or a function from X to group names.
    `positive` is the label or labels that count as 1. Without groups, it also serves as the `scoring` of
    `TunedThresholdClassifierCV`.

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
    positive: Labels | None = None

    def __post_init__(self) -> None:
        if self.positive is not None:
            object.__setattr__(self, "system", replace(self.system, positive=self.positive))

    def __repr__(self) -> str:
        # The whole system would fill the screen in the repr of a GridSearchCV.
        arguments = [f"<System of {len(self.system)} classes at load {self.system.load:.3g}>"]
        for name in ("threshold", "group", "positive"):
            if getattr(self, name) is not None:
                arguments.append(f"{name}={getattr(self, name)!r}")
        return f"RegretScorer({', '.join(arguments)})"

    def __call__(
        self, estimator: Predictor | ProbabilityModel, features: Features, labels: ArrayLike
    ) -> float:
        """Score a fitted estimator. `features` has a row for each of `labels`, which has shape (rows,)."""
        columns = {"label": labels}
        if self.threshold is None:
            columns["prediction"] = cast(Predictor, estimator).predict(features)
        else:
            columns["score"] = _positive_probabilities(
                cast(ProbabilityModel, estimator), features, self.system
            )
        if self.group is not None:
            columns["group"] = _group_column(self.group, features)
        elif self.system.groups != [""]:  # a system without groups has one unnamed group
            raise InputError(
                "The system has groups. Give RegretScorer group=, a column of X or a function of X."
            )
        return -self._regret(columns)

    def _regret(self, columns: dict[str, ArrayLike]) -> float:
        # An explicit mapping stops `read_scores` from taking a poor estimator's output for a wrong column.
        table = read_scores(columns, self.system, {name: name for name in columns})
        (candidate,) = threshold_candidates(table, [0.5 if self.threshold is None else self.threshold])
        return float(regret(self.system, candidate.val))

    # TunedThresholdClassifierCV thresholds the scores itself, and needs the next four members for that.
    _sign: ClassVar[int] = -1

    def _score_func(self, labels: ArrayLike, predictions: ArrayLike, pos_label: object = None) -> float:
        if self.system.groups != [""]:
            raise InputError(
                "scikit-learn's threshold tuner gives a scorer no X, so it cannot know groups. Use a system "
                "without groups, or select() with thresholds."
            )
        return self._regret({"label": labels, "prediction": predictions})

    @property
    def _kwargs(self) -> dict[str, object]:
        """Tell the tuner which label's probability to threshold. Its default is the last of `classes_`."""
        if len(self.system.positive_labels) != 1:
            return {}
        if self.positive is not None:
            return {"pos_label": np.ravel(self.positive).tolist()[0]}
        (label,) = self.system.positive_labels
        return {"pos_label": int(label) if label.removeprefix("-").isdecimal() else label}

    def get_metadata_routing(self) -> object:
        """Tell scikit-learn that the scorer needs no metadata, such as sample weights."""
        from sklearn.utils.metadata_routing import MetadataRequest

        return MetadataRequest(owner=type(self).__name__)


def _positive_probabilities(estimator: ProbabilityModel, features: Features, system: System) -> ArrayLike:
    """Return each row's total probability of the classes that count as label 1."""
    if not hasattr(estimator, "predict_proba"):
        raise InputError(
            f"{type(estimator).__name__} has no predict_proba, which a threshold needs. Leave threshold out, "
            "to use predict."
        )
    if not system.is_binary:
        raise InputError(
            f"A threshold needs one label that counts as 1, and the labels are "
            f"{quoted_list(system.label_names.values())}. With two, give positive=. Or leave threshold out."
        )
    classes = list(map(str, estimator.classes_))
    vocabulary = vocabulary_of(system, classes, may_be_encoded=False)
    positive_position = vocabulary.pair[0]
    is_positive = [vocabulary.true_positions.get(label_key(name)) == positive_position for name in classes]
    if not any(is_positive):
        raise InputError(
            f"The estimator's classes are {quoted_list(classes)}. Give RegretScorer positive=, the one of "
            "them that counts as 1."
        )
    probabilities = np.asarray(estimator.predict_proba(features))
    return np.minimum(probabilities[:, is_positive].sum(axis=1), 1)  # rounding may take a sum past 1


def _group_column(group: str | int | Callable[..., ArrayLike], features: Features) -> ArrayLike:
    if callable(group):
        return group(features)
    if hasattr(features, "columns"):  # any library's data frame
        return cast(pd.DataFrame, features)[group]
    return np.asarray(features)[:, int(group)]
