"""The sweep of Section 6: heads under random, cost and cost/frequency weights, and one fitted to regret.

The frozen inputs of the last layer, on disk: inputs.npy, rows.parquet and the layer itself as head.npy.

Train last layers on frozen inputs: many at once under class weights, or one on regret itself.

A head is one logit: the toxic row of Linear(width, 2) less the other, bias last. The two rows get opposite
gradients, so Adam moves their difference as it would move one row at twice the learning rate.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from evaluate.candidates import shares
from evaluate.reader import read_table
from evaluate.scores.rows import classes_of_flags, match_groups, require_every_class
from evaluate.selection.cuts import class_weights
from queueing.progress import progress
from queueing.scheduler.intake import probability
from queueing.system import System
from queueing.theory import quadratic_stand_in, regret
from train.data.comments import Comments
from train.recipes import SweepRecipe


class FeatureWriter:
    """Writes rows in any order, without holding them in memory."""

    def __init__(self, folder: Path, comments: Comments, rows: np.ndarray, head: np.ndarray) -> None:
        folder.mkdir(parents=True)
        np.save(folder / "head.npy", head)
        comments.rows.drop(columns="text").iloc[rows].to_parquet(folder / "rows.parquet", index=False)
        self._stream = (folder / "inputs.npy").open("wb")
        header = {"descr": "<f4", "fortran_order": False, "shape": (len(rows), len(head) - 1)}
        np.lib.format.write_array_header_1_0(self._stream, header)
        self._start = self._stream.tell()

    def write(self, positions: np.ndarray, inputs: np.ndarray) -> None:
        for position, row in zip(positions.tolist(), inputs.astype("<f4"), strict=True):
            self._stream.seek(self._start + position * row.nbytes)
            self._stream.write(row.tobytes())

    def __enter__(self) -> "FeatureWriter":
        return self

    def __exit__(self, *_: object) -> None:
        self._stream.close()


@dataclass(frozen=True)
class Features:
    """`head` gives the logit of toxic: weights, then bias."""

    inputs: np.ndarray
    rows: pd.DataFrame
    head: np.ndarray

    @classmethod
    def load(cls, folder: Path) -> "Features":
        rows = pd.read_parquet(folder / "rows.parquet", columns=["id", "label", "split", "group"])
        return cls(np.load(folder / "inputs.npy", mmap_mode="r"), rows, np.load(folder / "head.npy"))


# A loss that falls steadily makes half of its fall in the second half of the steps, and a settled one none.
_LATE_SHARE = 0.25
_LOSS_ROWS = 8_192


@dataclass(frozen=True)
class TrainingRows:
    """Without `has_bias`, as in GPT-2's last layer, the bias stays where it starts."""

    inputs: np.ndarray
    toxic: np.ndarray
    true_class: np.ndarray
    has_bias: bool = True

    def batches(self, recipe: SweepRecipe, seed: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Inputs with a column for the bias, labels and true classes."""
        random, size = np.random.default_rng(seed), len(self.toxic)
        inputs = torch.from_numpy(np.pad(self.inputs, ((0, 0), (0, 1)), constant_values=self.has_bias))
        toxic, true_class = torch.tensor(self.toxic, dtype=inputs.dtype), torch.tensor(self.true_class).long()
        with progress("Training heads", recipe.epochs) as report:
            for epoch in range(recipe.epochs):
                for rows in torch.from_numpy(random.permutation(size)).split(recipe.batch_size):
                    yield inputs.index_select(0, rows), toxic[rows], true_class[rows]
                report(epoch + 1)


class Fitted(NamedTuple):
    """`is_converged` says, by head, that its loss fell, and mostly in the first half of the `steps`."""

    heads: np.ndarray
    steps: int
    is_converged: np.ndarray


def fit_heads(
    rows: TrainingRows, start: np.ndarray, weights: np.ndarray, recipe: SweepRecipe, seed: int
) -> Fitted:
    """Fit one head for each row of `weights`, which holds a loss weight per true class."""
    heads = torch.tensor(np.tile(start[:, None], len(weights)))
    by_class = torch.tensor(weights.T.copy(), dtype=heads.dtype)
    optimizer = torch.optim.Adam([heads], 2 * recipe.lr, fused=True)
    steps = recipe.epochs * math.ceil(len(rows.toxic) / recipe.batch_size)
    first = halfway = _losses(rows, heads, by_class)
    for step, (inputs, toxic, true_class) in enumerate(rows.batches(recipe, seed)):
        if step == steps // 2:
            halfway = _losses(rows, heads, by_class)
        errors = (inputs @ heads).sigmoid_().sub_(toxic[:, None]).mul_(by_class.index_select(0, true_class))
        heads.grad = (inputs.T @ errors).div_(len(inputs))
        optimizer.step()
    last = _losses(rows, heads, by_class)
    return Fitted(heads.numpy().T, steps, (last < first) & (halfway - last <= _LATE_SHARE * (first - last)))


def _losses(rows: TrainingRows, heads: Tensor, by_class: Tensor) -> np.ndarray:
    """Return each head's weighted loss, on rows spread evenly over the training set."""
    sample = slice(None, None, math.ceil(len(rows.toxic) / _LOSS_ROWS))
    logits = torch.tensor(rows.inputs[sample]) @ heads[:-1] + heads[-1] * rows.has_bias
    signs = torch.tensor(1 - 2.0 * rows.toxic[sample], dtype=heads.dtype)[:, None]
    losses = torch.nn.functional.softplus(signs * logits) * by_class[rows.true_class[sample].tolist()]
    return losses.mean(dim=0).numpy()


def soft_regret(toxic_chance: Tensor, true_class: Tensor, system: System, weights: Tensor) -> Tensor:
    """Proposition 2's regret with each row split between its group's two queues."""
    sizes = torch.bincount(true_class, minlength=len(system))
    flagged = torch.zeros(len(system), dtype=toxic_chance.dtype).index_add(0, true_class, toxic_chance)
    shares = torch.stack([flagged, sizes - flagged]) / sizes.clamp(min=1)
    loads, costs = (weights[:, None] * shares)[..., torch.tensor(system.binary_pairs())].sum(dim=-1)
    return (weights[0] ** 2 / weights[1]).sum() / (loads**2 / costs.clamp(min=1e-12 * weights[1].sum())).sum()


def fit_regret_head(
    rows: TrainingRows, start: np.ndarray, system: System, recipe: SweepRecipe, seed: int
) -> np.ndarray:
    head = torch.tensor(start, requires_grad=True)
    optimizer = torch.optim.Adam([head], 2 * recipe.lr)
    weights = torch.tensor(class_weights(system))
    for inputs, _, true_class in rows.batches(recipe, seed):
        optimizer.zero_grad()
        soft_regret((inputs @ head).double().sigmoid(), true_class, system, weights).backward()
        optimizer.step()
    return head.detach().numpy()


# Scores are kept for this many random heads, which is enough to compare the leaders row by row.
_KEPT = 10
_CHUNK_ROWS = 8_192


@dataclass(frozen=True)
class Sweep:
    """`counts` holds each split's confusion counts by head. `scores` is the leading heads' score table."""

    names: list[str]
    heads: np.ndarray
    loss_weights: np.ndarray
    counts: dict[str, np.ndarray]
    scores: pd.DataFrame
    steps: int
    unconverged: int


def sweep_heads(features: Features, system: System, recipe: SweepRecipe, seed: int) -> Sweep:
    table = read_table(features.rows, ("label", "group").__contains__)
    group = match_groups(table, system, np.ones(len(table), bool), [])
    true_class = classes_of_flags(system, group, table.flags("label"))
    splits = {
        split: np.flatnonzero((features.rows.split == split) & (group >= 0))
        for split in ("train", "val", "test")
        if (features.rows.split == split).any()
    }
    for split, rows in splits.items():
        require_every_class(true_class[rows], system, f"The data has no {split} rows")
    train = splits.pop("train")
    labels, has_bias = features.rows.label.to_numpy(), bool(features.head[-1])  # no trained bias is exactly 0
    training = TrainingRows(features.inputs[train], labels[train], true_class[train], has_bias)
    costs, frequencies = quadratic_stand_in(system), np.bincount(training.true_class) / len(train)
    random = np.random.default_rng(seed).uniform(0, recipe.max_weight, (recipe.heads, len(system)))
    weights = np.vstack([random, costs, costs / frequencies])
    fitted = fit_heads(training, features.head, weights, recipe, seed)
    heads = np.vstack([fitted.heads, fit_regret_head(training, features.head, system, recipe, seed)])
    names = recipe.names
    counts = {split: _count(features, rows, true_class, heads, system) for split, rows in splits.items()}
    leaders = np.argsort(regret(system, shares(counts["val"][: recipe.heads])), kind="stable")[:_KEPT]
    kept = [*leaders, *range(recipe.heads, len(heads))]
    held_out = np.flatnonzero(features.rows.split != "train")
    scores = np.vstack([probability(_logits(features, rows, heads[kept])) for rows in _chunks(held_out)])
    columns = {f"score_{names[head]}": column for head, column in zip(kept, scores.T, strict=True)}
    leading = features.rows.iloc[held_out].assign(**columns)
    return Sweep(names, heads, weights, counts, leading, fitted.steps, int((~fitted.is_converged).sum()))


def _chunks(rows: np.ndarray) -> list[np.ndarray]:
    return np.array_split(rows, len(rows) // _CHUNK_ROWS + 1)


def _logits(features: Features, rows: np.ndarray, heads: np.ndarray) -> np.ndarray:
    return features.inputs[rows] @ heads[:, :-1].T + heads[:, -1]


def _count(
    features: Features, rows: np.ndarray, true_class: np.ndarray, heads: np.ndarray, system: System
) -> np.ndarray:
    counts = np.zeros((len(heads), len(system), len(system)), int)
    for toxic, safe in system.binary_pairs():
        for k in (toxic, safe):
            own = rows[true_class[rows] == k]
            counts[:, k, toxic] = sum(
                (_logits(features, part, heads) >= 0).sum(axis=0) for part in _chunks(own)
            )
            counts[:, k, safe] = len(own) - counts[:, k, toxic]
    return counts
