"""A scikit-learn scorer, so that GridSearchCV and cross_val_score can select by regret."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from evaluate.scores import read_scores
from evaluate.selection.candidates import threshold_candidates
from queueing.errors import InputError
from queueing.names import NON_TOXIC, TOXIC, label_key
from queueing.system import System
from queueing.theory import regret


@dataclass(frozen=True)
class RegretScorer:
    """Minus the regret, since scikit-learn takes greater as better.

    Without `threshold` it uses `predict`. `group` is a column of X, or a function from X to group names.
    """

    system: System
    threshold: float | None = None
    group: str | int | Callable[[Any], Any] | None = None

    def __call__(self, estimator: Any, features: Any, labels: Any) -> float:
        columns = {"label": labels}
        if self.threshold is None:
            columns["prediction"] = estimator.predict(features)
        else:
            keys = [label_key(name) for name in estimator.classes_]
            if sorted(keys) != [NON_TOXIC, TOXIC]:
                raise InputError("A threshold needs the labels 1 and 0. Leave it out for named classes.")
            columns["score"] = estimator.predict_proba(features)[:, keys.index(TOXIC)]
        if callable(self.group):
            columns["group"] = self.group(features)
        elif self.group is not None:
            columns["group"] = (
                features[self.group]
                if hasattr(features, "columns")
                else np.asarray(features)[:, int(self.group)]
            )
        (candidate,) = threshold_candidates(read_scores(columns, self.system), [self.threshold or 0.0])
        return -float(regret(self.system, candidate.val))
