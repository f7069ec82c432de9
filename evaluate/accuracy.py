"""Prediction metrics, each with its count."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from queueing.names import names_of_1_and_0
from queueing.system.classes import in_group

_PAPERS_NAMES = names_of_1_and_0(())


@dataclass(frozen=True)
class GroupAccuracy:
    """One group's rows of one label. `accuracy` is None if there are none."""

    name: str
    accuracy: float | None
    count: int


@dataclass(frozen=True)
class AccuracySummary:
    """Accuracy at 0.5: overall, in the overlapping WILDS identity groups, and in the queue's classes.

    WILDS scores an empty group as 0. Here it is left out of `worst_group` and listed in `empty_groups`.
    """

    count: int
    accuracy: float
    auc: float | None
    worst_group: GroupAccuracy
    identity_groups: list[GroupAccuracy]
    empty_groups: list[str]
    queue_classes: list[GroupAccuracy]


def auc(scores: np.ndarray, labels: np.ndarray) -> float | None:
    """The chance that a toxic row outranks a non-toxic one, with ties as halves."""
    toxic, safe = scores[labels == 1], np.sort(scores[labels == 0])
    if not len(toxic) or not len(safe):
        return None
    return float(
        (np.searchsorted(safe, toxic) + np.searchsorted(safe, toxic, "right")).mean() / 2 / len(safe)
    )


def cross_entropy(scores: np.ndarray, labels: np.ndarray) -> float:
    """Return the mean log loss. A score of 0 or 1 is moved one step inside, as in scikit-learn."""
    chances = np.where(labels == 1, scores, 1 - scores)
    return float(-np.log(np.maximum(chances, np.finfo(float).eps)).mean())


def accuracy_summary(
    scores: np.ndarray, rows: pd.DataFrame, mentions: pd.DataFrame, names: tuple[str, str] = _PAPERS_NAMES
) -> AccuracySummary:
    """`names` are those of labels 1 and 0."""
    labels = rows.label.to_numpy()
    correct = (scores >= 0.5) == labels
    everyone = {"": np.ones(len(rows), bool)}
    identities = {name: mentions[name].to_numpy(bool) for name in mentions}
    queue_groups = {name: (rows.group == name).to_numpy(bool) for name in sorted(set(rows.group)) if name}

    by_identity = _by_label(identities or everyone, labels, correct, names)
    has_members = any(group.count for group in by_identity)
    compared = by_identity if has_members else _by_label(everyone, labels, correct, names)
    return AccuracySummary(
        count=len(rows),
        accuracy=float(correct.mean()),
        auc=auc(scores, labels),
        worst_group=min(compared, key=lambda group: np.inf if group.accuracy is None else group.accuracy),
        identity_groups=by_identity,
        empty_groups=[group.name for group in by_identity if not group.count],
        queue_classes=_by_label(queue_groups or everyone, labels, correct, names),
    )


def _by_label(
    members: dict[str, np.ndarray], labels: np.ndarray, correct: np.ndarray, names: tuple[str, str]
) -> list[GroupAccuracy]:
    found = []
    for label, word in zip((1, 0), names, strict=True):
        for name, is_member in members.items():
            own = correct[is_member & (labels == label)]
            accuracy = float(own.mean()) if len(own) else None
            found.append(GroupAccuracy(in_group(name, word), accuracy, len(own)))
    return found
