"""Classification metrics that training and selection report: AUC, log loss, and accuracy by group.

`scores` are P(label 1), of shape (rows,), or else over two labels' probabilities, of shape (rows, labels).
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from queueing.names import names_of_1_and_0
from queueing.system.classes import in_group

_DEFAULT_LABEL_NAMES = names_of_1_and_0(())[::-1]  # with no positive label named, ("non-toxic", "toxic")


@dataclass(frozen=True)
class GroupAccuracy:
    """The accuracy on one group's `count` rows of one label. It is None if there are none."""

    name: str
    accuracy: float | None
    count: int


@dataclass(frozen=True)
class AccuracySummary:
    """Accuracy: overall, in the overlapping WILDS identity groups, and in the queue's classes.

    WILDS scores an empty group as 0. Here it is left out of `worst_group` and listed in `empty_groups`.
    """

    count: int
    accuracy: float
    auc: float | None
    worst_group: GroupAccuracy
    identity_groups: list[GroupAccuracy]
    empty_groups: list[str]
    queue_classes: list[GroupAccuracy]


def predicted_labels(scores: np.ndarray) -> np.ndarray:
    """Return each row's likeliest label. A score of exactly 0.5 counts as label 1."""
    return scores.argmax(axis=1) if scores.ndim == 2 else (scores >= 0.5).astype(int)


def auc(scores: np.ndarray, labels: np.ndarray) -> float | None:
    """Return the area under the ROC curve, with ties as halves, or None if a label has no rows.

    With over two labels, it is the unweighted mean over the labels, each against the rest.
    """
    if scores.ndim == 2:
        areas = [auc(column, labels == label) for label, column in enumerate(scores.T)]
        return None if None in areas else float(np.array(areas).mean())
    positives, negatives = scores[labels == 1], np.sort(scores[labels == 0])
    if not len(positives) or not len(negatives):
        return None
    below = np.searchsorted(negatives, positives, "left")
    below_or_tied = np.searchsorted(negatives, positives, "right")
    return float((below + below_or_tied).mean() / 2 / len(negatives))


def cross_entropy(scores: np.ndarray, labels: np.ndarray) -> float:
    """Return the mean log loss. Probabilities are clipped at machine epsilon, as in scikit-learn."""
    probabilities = scores if scores.ndim == 2 else np.column_stack([1 - scores, scores])
    likelihoods = probabilities[np.arange(len(labels)), labels.astype(int)]
    return float(-np.log(np.maximum(likelihoods, np.finfo(float).eps)).mean())


def accuracy_summary(
    scores: np.ndarray,
    rows: pd.DataFrame,
    mentions: pd.DataFrame,
    names: tuple[str, ...] = _DEFAULT_LABEL_NAMES,
) -> AccuracySummary:
    """Measure the accuracy of the likeliest labels.

    `rows` has the columns `label` and `group`. `mentions` flags, for each identity, the rows that mention it.
    `names` are the labels' names, from label 0 up.
    """
    labels = rows.label.to_numpy()
    correct = predicted_labels(scores) == labels
    everyone = {"": np.ones(len(rows), bool)}  # one unnamed group, for data that has none
    identities = {name: mentions[name].to_numpy(bool) for name in mentions}
    queue_groups = {name: (rows.group == name).to_numpy(bool) for name in sorted(set(rows.group)) if name}

    by_identity = _group_accuracies(identities or everyone, labels, correct, names)
    has_members = any(group.count for group in by_identity)
    compared = by_identity if has_members else _group_accuracies(everyone, labels, correct, names)
    return AccuracySummary(
        count=len(rows),
        accuracy=float(correct.mean()),
        auc=auc(scores, labels),
        worst_group=min(compared, key=lambda group: np.inf if group.accuracy is None else group.accuracy),
        identity_groups=by_identity,
        empty_groups=[group.name for group in by_identity if not group.count],
        queue_classes=_group_accuracies(queue_groups or everyone, labels, correct, names),
    )


def _group_accuracies(
    members: dict[str, np.ndarray], labels: np.ndarray, correct: np.ndarray, names: tuple[str, ...]
) -> list[GroupAccuracy]:
    accuracies = []
    for label in (1, 0) if len(names) == 2 else range(len(names)):  # the positive label goes first
        for group, is_member in members.items():
            is_correct = correct[is_member & (labels == label)]
            accuracy = float(is_correct.mean()) if len(is_correct) else None
            accuracies.append(GroupAccuracy(in_group(group, names[label]), accuracy, len(is_correct)))
    return accuracies
