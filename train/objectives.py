"""ERM, reweighted ERM and GroupDRO: which rows an epoch draws, and how a batch's losses are weighted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from queueing.errors import require_choice, require_positive
from queueing.names import name_key
from train.data.comments import Comments

# name: (sampler, loss)
_RECIPES = {"erm": ("shuffle", "mean"), "reweighted": ("labels", "mean"), "groupdro": ("groups", "groupdro")}


@dataclass(frozen=True)
class Objective:
    """`sampler` and `loss` default to the named recipe's.

    The training groups are every combination of the identities in `groups` with the label. `["queue"]`
    means the queue's groups. The default is `["black"]`, as in WILDS, or `["queue"]` on data without it.
    """

    name: str = "erm"
    sampler: str | None = None
    loss: str | None = None
    groups: list[str] | None = None
    step_size: float = 0.01

    def __post_init__(self) -> None:
        require_choice("objective", self.name, _RECIPES)
        require_choice("objective.sampler", self.sampling, ("shuffle", "labels", "groups"))
        require_choice("objective.loss", self.weighting, ("mean", "groupdro"))
        require_positive("objective.step_size", self.step_size, or_zero=True)

    @property
    def sampling(self) -> str:
        return self.sampler or _RECIPES[self.name][0]

    @property
    def weighting(self) -> str:
        return self.loss or _RECIPES[self.name][1]

    def identity(self) -> dict[str, Any]:
        """The settings that decide the trained weights."""
        robust = self.weighting == "groupdro"
        return {
            "sampler": self.sampling,
            "loss": self.weighting,
            "groups": self.groups if robust or self.sampling == "groups" else None,
            "step_size": self.step_size if robust else None,
        }

    def training_groups(self, comments: Comments, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Each row's training group, and the names of the groups that occur."""
        identities = {name_key(name): name for name in comments.mentions}
        parts = {}
        for name in (
            self.groups if self.groups is not None else ["black" if "black" in identities else "queue"]
        ):
            require_choice("objective.groups", name_key(name), [*identities, "queue"])
            column = comments.mentions[identities[name_key(name)]].astype(int) if name != "queue" else None
            parts[name] = comments.rows.group if column is None else column
        frame = pd.DataFrame(parts | {"label": comments.rows.label}).iloc[rows]
        codes, combinations = pd.MultiIndex.from_frame(frame).factorize(sort=True)
        return codes, [",".join(f"{k}={v}" for k, v in zip(frame, c, strict=True)) for c in combinations]

    def draw_epoch(self, labels: np.ndarray, groups: np.ndarray, seed: int, epoch: int) -> np.ndarray:
        """One draw for all processes, so that the batches do not depend on their number."""
        random = np.random.default_rng([seed, epoch])
        if self.sampling == "shuffle":
            return random.permutation(len(labels))
        strata = labels if self.sampling == "labels" else groups
        chance = 1 / np.bincount(strata)[strata]
        return random.choice(len(labels), len(labels), p=chance / chance.sum())


def groupdro_step(
    weights: np.ndarray, loss_sums: np.ndarray, counts: np.ndarray, step_size: float
) -> tuple[np.ndarray, np.ndarray]:
    """The updated group weights, and the weight they give to one row of each group."""
    counts = np.maximum(counts, 1)
    growth = step_size * loss_sums / counts
    weights = weights * np.exp(growth - growth.max())
    weights = weights / weights.sum()
    return weights, weights / counts
