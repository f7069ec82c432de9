"""Prediction metrics, each with its count."""

from typing import Any

import numpy as np
import pandas as pd

from queueing.system import class_name


def auc(scores: np.ndarray, labels: np.ndarray) -> float | None:
    """The chance that a toxic row outranks a non-toxic one, with ties as halves."""
    toxic, safe = scores[labels == 1], np.sort(scores[labels == 0])
    if not len(toxic) or not len(safe):
        return None
    return float(
        (np.searchsorted(safe, toxic) + np.searchsorted(safe, toxic, "right")).mean() / 2 / len(safe)
    )


def accuracy_summary(scores: np.ndarray, rows: pd.DataFrame, mentions: pd.DataFrame) -> dict[str, Any]:
    """Accuracy at 0.5: overall, in the overlapping WILDS identity groups, and in the queue's classes.

    WILDS scores an empty group as 0. Here it is left out of the minimum and listed under `empty_groups`.
    """
    labels = rows.label.to_numpy()
    correct = (scores >= 0.5) == labels

    def cells(members: dict[str, np.ndarray]) -> list[dict[str, Any]]:
        masks = {class_name(n, y): mask & (labels == y) for y in (1, 0) for n, mask in members.items()}
        return [
            {
                "name": name,
                "accuracy": float(correct[mask].mean()) if mask.any() else None,
                "count": int(mask.sum()),
            }
            for name, mask in masks.items()
        ]

    everyone = {"": np.ones(len(rows), bool)}
    identities = cells({name: mentions[name].to_numpy(bool) for name in mentions} or everyone)
    queue = {name: (rows.group == name).to_numpy(bool) for name in sorted(set(rows.group)) if name}
    occupied = [cell for cell in identities if cell["count"]] or [c for c in cells(everyone) if c["count"]]
    return {
        "count": len(rows),
        "accuracy": float(correct.mean()),
        "auc": auc(scores, labels),
        "worst_group": min(occupied, key=lambda cell: cell["accuracy"]),
        "identity_groups": identities,
        "empty_groups": [cell["name"] for cell in identities if not cell["count"]],
        "queue_classes": cells(queue or everyone),
    }
