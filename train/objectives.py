"""Training objectives: empirical risk minimisation (ERM), reweighted ERM and GroupDRO (worst-group loss).

An objective is a sampler, which picks the rows of each epoch, and a reduction, which turns a batch's losses
into one number. `_OBJECTIVES` names the pairs. A row's loss is its cross-entropy. The user's own code may
replace that or the sampler. The gradients are computed in `fine_tuning/step.py`, so that this module needs no
torch.

A new hyperparameter must be in `Objective.identity` only for the objectives that use it. For the others, even
a value of None would change the fingerprints, and every stored model would be trained again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from queueing.errors import InputError, require_choice, require_positive
from queueing.names import name_key
from queueing.user_code import describe_failure, is_reference, load_reference, source_digest
from train.data.comments import Comments


class _Defaults(NamedTuple):
    sampler: str
    loss: str


# "shuffle" takes every row once. The others draw with replacement, evenly over the labels or training groups.
_SAMPLERS = ("shuffle", "labels", "groups")
_LOSSES = ("mean", "groupdro")
_OBJECTIVES = {
    "erm": _Defaults(sampler="shuffle", loss="mean"),
    "reweighted": _Defaults(sampler="labels", loss="mean"),
    "groupdro": _Defaults(sampler="groups", loss="groupdro"),
}


@dataclass(frozen=True)
class Objective:
    """The `objective.*` settings: a named objective, whose `sampler` or `loss` may be overridden.

    Rows are split into training groups by their label and by which identities in `groups` they mention.
    `["queue"]` uses the review queue's groups instead. The default is `["black"]`, as in WILDS, if the data
    has that identity, or else `["queue"]`. `step_size` is GroupDRO's step on the group weights, as in WILDS.
    """

    name: str = "erm"
    sampler: str | None = None
    loss: str | None = None
    groups: list[str] | None = None
    step_size: float = 0.01

    def __post_init__(self) -> None:
        require_choice("objective", self.name, _OBJECTIVES)
        for key, choices in (("sampler", _SAMPLERS), ("loss", _LOSSES)):
            if (value := getattr(self, key)) and not is_reference(value):
                require_choice(f"objective.{key}", value, [*choices, "FILE.py:NAME"])
        require_positive("objective.step_size", self.step_size, or_zero=True)

    @property
    def sampler_name(self) -> str:
        """The sampler in use: the override, or else the named objective's."""
        return self.sampler or _OBJECTIVES[self.name].sampler

    @property
    def loss_name(self) -> str:
        """How a batch's losses are reduced: by the override, or else as in the named objective."""
        return self.loss if self.loss in _LOSSES else _OBJECTIVES[self.name].loss

    def user_function(self, key: str) -> Callable[..., Any] | None:
        """Load the user's "loss" or "sampler", or return None if that setting names no code."""
        if not is_reference(reference := getattr(self, key) or ""):
            return None
        function = load_reference(reference, f"objective.{key}")
        if not callable(function) or isinstance(function, type):
            raise InputError(
                f"objective.{key}: {reference} must be a function, or an object that acts as one."
            )
        return function

    def identity(self) -> dict[str, Any]:
        """Return the settings that decide the trained weights, which go into the model's fingerprint."""
        is_groupdro = self.loss_name == "groupdro"
        # The user's code counts by its name and content, so that moving the file retrains nothing.
        user_code = {
            key: f"{reference.rpartition(':')[2]}@{source_digest(reference, f'objective.{key}')[:12]}"
            for key, reference in (("sampler", self.sampler), ("loss", self.loss))
            if reference and self.user_function(key)
        }
        return {
            "sampler": self.sampler_name,
            "loss": self.loss_name,
            "groups": self.groups if is_groupdro or self.sampler_name == "groups" or user_code else None,
            "step_size": self.step_size if is_groupdro else None,
        } | user_code

    def training_groups(self, comments: Comments, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Return each row's training group as an index, and the groups' names, such as "black=1,label=0"."""
        identities = {name_key(name): name for name in comments.mentions}  # by normalised spelling
        attributes = self.groups
        if attributes is None:
            attributes = ["black" if "black" in identities else "queue"]
        columns = {}
        for attribute in attributes:
            require_choice("objective.groups", name_key(attribute), [*identities, "queue"])
            if attribute == "queue":
                columns[attribute] = comments.rows.group
            else:
                columns[attribute] = comments.mentions[identities[name_key(attribute)]].astype(int)
        frame = pd.DataFrame(columns | {"label": comments.rows.label}).iloc[rows]
        groups, combinations = pd.MultiIndex.from_frame(frame).factorize(sort=True)
        names = [
            ",".join(f"{column}={value}" for column, value in zip(frame.columns, values, strict=True))
            for values in combinations
        ]
        return groups, names

    def sample_epoch(self, labels: np.ndarray, groups: np.ndarray, seed: int, epoch: int) -> np.ndarray:
        """Return the indices of an epoch's rows, in training order. They do not depend on the world size."""
        rng = np.random.default_rng([seed, epoch])
        if sampler := self.user_function("sampler"):
            try:
                rows = np.asarray(sampler(labels.astype(int), groups.astype(int), epoch, rng))
            except Exception as error:
                raise InputError(f"objective.sampler failed. {describe_failure(error)}") from error
            is_index_list = rows.ndim == 1 and rows.size > 0 and rows.dtype.kind in "iu"
            if not (is_index_list and rows.min() >= 0 and rows.max() < len(labels)):
                raise InputError(
                    f"objective.sampler must return the epoch's rows, as a list of whole numbers from 0 to "
                    f"{len(labels) - 1:,}. It returned {' '.join(repr(rows).split())[:80]}."
                )
            return rows
        if self.sampler_name == "shuffle":
            return rng.permutation(len(labels))
        strata = labels if self.sampler_name == "labels" else groups
        inverse_frequency = 1 / np.bincount(strata)[strata]
        return rng.choice(len(labels), len(labels), p=inverse_frequency / inverse_frequency.sum())


def groupdro_step(
    group_weights: np.ndarray, loss_sums: np.ndarray, counts: np.ndarray, step_size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the updated group weights, and the resulting loss weight of one row of each group.

    This is the exponentiated-gradient step of Sagawa et al., "Distributionally Robust Neural Networks for
    Group Shifts" (ICLR 2020). As in WILDS, a group that is absent from the batch has a loss of 0.
    """
    counts = np.maximum(counts, 1)
    exponents = step_size * loss_sums / counts
    group_weights = group_weights * np.exp(exponents - exponents.max())
    group_weights = group_weights / group_weights.sum()
    return group_weights, group_weights / counts
