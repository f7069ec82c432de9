"""The sweep of the paper's Section 6: retrain a model's last layer, or head, on frozen features.

`sweep_heads` is the entry point. It trains hundreds of heads at once, each with its own class weights in the
loss, and one more on a differentiable form of the regret (waiting cost relative to a perfect classifier's).

A head is a vector that gives one logit: the label-1 row of Linear(width, 2) minus the label-0 row, with the
bias last. The two rows get opposite gradients, so Adam moves their difference twice as far as either.
A head is therefore trained at twice the recipe's learning rate.

A folder of features holds inputs.npy (the last layer's inputs), rows.parquet and the fine-tuned head.npy.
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

from evaluate.candidates import normalise_counts
from evaluate.reader import read_table
from evaluate.scores.rows import classes_of_flags, match_groups, require_every_class
from evaluate.selection.cuts import loads_and_cost_flows
from queueing.progress import progress
from queueing.scheduler.intake import sigmoid
from queueing.system import System
from queueing.theory import quadratic_surrogate, regret
from train.data.comments import Comments
from train.recipes import SweepRecipe

# A head has converged if at most this share of its loss's decrease came in the second half of the steps.
# It is midway between a settled loss (0) and a linear fall (0.5). A slow fall after a fast one still passes.
_MAX_LATE_DECREASE = 0.25
# Rows sampled to measure the loss for this test. A convention, which trades precision against time.
_LOSS_SAMPLE_ROWS = 8_192
# Per-row scores are stored for this many of the best random heads. A convention, which limits the file.
_TOP_HEADS = 10
# Features are read from disk in chunks, to bound memory: 25 MB at DistilBERT's width of 768.
_CHUNK_ROWS = 8_192


class FeatureWriter:
    """A context that writes a folder of features, taking the rows in any order and holding none in memory."""

    def __init__(self, folder: Path, comments: Comments, rows: np.ndarray, head: np.ndarray) -> None:
        folder.mkdir(parents=True)
        np.save(folder / "head.npy", head)
        comments.rows.drop(columns="text").iloc[rows].to_parquet(folder / "rows.parquet", index=False)
        self._stream = (folder / "inputs.npy").open("wb")
        header = {"descr": "<f4", "fortran_order": False, "shape": (len(rows), len(head) - 1)}
        np.lib.format.write_array_header_1_0(self._stream, header)
        self._data_offset = self._stream.tell()

    def write(self, positions: np.ndarray, inputs: np.ndarray) -> None:
        """Store the last-layer inputs of the rows at these positions in the constructor's `rows`."""
        for position, row in zip(positions.tolist(), inputs.astype("<f4"), strict=True):
            self._stream.seek(self._data_offset + position * row.nbytes)
            self._stream.write(row.tobytes())

    def __enter__(self) -> "FeatureWriter":
        return self

    def __exit__(self, *_: object) -> None:
        self._stream.close()


@dataclass(frozen=True)
class Features:
    """A model's last-layer `inputs` for each of the `rows`, and the `head` that it was fine-tuned with."""

    inputs: np.ndarray
    rows: pd.DataFrame
    head: np.ndarray

    @classmethod
    def load(cls, folder: Path) -> "Features":
        """Open a folder of features, with the inputs memory-mapped."""
        rows = pd.read_parquet(folder / "rows.parquet", columns=["id", "label", "split", "group"])
        return cls(np.load(folder / "inputs.npy", mmap_mode="r"), rows, np.load(folder / "head.npy"))


@dataclass(frozen=True)
class TrainingRows:
    """The heads' training set. `true_class` is each row's class in the queue: its group and label.

    Without `has_bias`, as in GPT-2's last layer, the bias's input column is 0, so the bias is not trained.
    """

    inputs: np.ndarray
    labels: np.ndarray
    true_class: np.ndarray
    has_bias: bool = True

    def batches(self, recipe: SweepRecipe, seed: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield all epochs' shuffled batches: inputs with a column for the bias, labels and true classes."""
        rng = np.random.default_rng(seed)
        inputs = torch.from_numpy(np.pad(self.inputs, ((0, 0), (0, 1)), constant_values=self.has_bias))
        labels = torch.tensor(self.labels, dtype=inputs.dtype)
        true_class = torch.tensor(self.true_class).long()
        with progress("Training heads", recipe.epochs) as report:
            for epoch in range(recipe.epochs):
                for rows in torch.from_numpy(rng.permutation(len(labels))).split(recipe.batch_size):
                    yield inputs.index_select(0, rows), labels[rows], true_class[rows]
                report(epoch + 1)


class FittedHeads(NamedTuple):
    """Trained heads, one per row, with the number of optimiser steps and whether each head converged."""

    heads: np.ndarray
    steps: int
    is_converged: np.ndarray


@dataclass(frozen=True)
class Sweep:
    """The result of a sweep: the random heads, and then `NAMED_HEADS`, of which the regret head is the last.

    `loss_weights` and the `unconverged` count omit the regret head. `counts` has each held-out split's
    confusion counts, of shape (heads, true classes, queues). `scores` is the score table of the named heads
    and of the best random ones.
    """

    names: list[str]
    heads: np.ndarray
    loss_weights: np.ndarray
    counts: dict[str, np.ndarray]
    scores: pd.DataFrame
    steps: int
    unconverged: int


def sweep_heads(features: Features, system: System, recipe: SweepRecipe, seed: int) -> Sweep:
    """Train every head on the training split, and evaluate it on the held-out splits."""
    table = read_table(features.rows, ("label", "group").__contains__)
    # The mask checks every row for an unknown group. The list collects notes for the user, which are dropped.
    # The result indexes `system.groups`, and is -1 for a row that stays out of the queue.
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
    labels = features.rows.label.to_numpy()
    has_bias = bool(features.head[-1])  # a trained bias is never exactly 0
    training = TrainingRows(features.inputs[train], labels[train], true_class[train], has_bias)
    costs = quadratic_surrogate(system)  # c of each true class, with its cost approximated by c·t²/2
    frequencies = np.bincount(training.true_class) / len(train)
    random_weights = np.random.default_rng(seed).uniform(0, recipe.max_weight, (recipe.heads, len(system)))
    loss_weights = np.vstack([random_weights, costs, costs / frequencies])
    fitted = fit_heads(training, features.head, loss_weights, recipe, seed)
    heads = np.vstack([fitted.heads, fit_regret_head(training, features.head, system, recipe, seed)])

    counts = {
        split: _confusion_counts(features, rows, true_class, heads, system) for split, rows in splits.items()
    }
    random_regrets = regret(system, normalise_counts(counts["val"][: recipe.heads]))
    best_random = np.argsort(random_regrets, kind="stable")[:_TOP_HEADS]
    scored = [*best_random, *range(recipe.heads, len(heads))]
    names = recipe.names
    scores = _score_table(features, heads[scored], [names[index] for index in scored])
    return Sweep(names, heads, loss_weights, counts, scores, fitted.steps, int((~fitted.is_converged).sum()))


def fit_heads(
    rows: TrainingRows, initial_head: np.ndarray, loss_weights: np.ndarray, recipe: SweepRecipe, seed: int
) -> FittedHeads:
    """Fit a weighted logistic regression for each row of `loss_weights`, which has a weight per true class.

    The heads are the columns of one matrix, so a step for all of them is two matrix products.
    """
    heads = torch.tensor(np.tile(initial_head[:, None], len(loss_weights)))
    weights_by_class = torch.tensor(loss_weights.T.copy(), dtype=heads.dtype)
    optimizer = torch.optim.Adam([heads], 2 * recipe.lr, fused=True)
    steps = recipe.epochs * math.ceil(len(rows.labels) / recipe.batch_size)
    initial_loss = halfway_loss = _weighted_losses(rows, heads, weights_by_class)
    for step, (inputs, labels, true_class) in enumerate(rows.batches(recipe, seed)):
        if step == steps // 2:
            halfway_loss = _weighted_losses(rows, heads, weights_by_class)
        # The gradient of the logistic loss with respect to a logit is sigmoid(logit) - label.
        residuals = (inputs @ heads).sigmoid_().sub_(labels[:, None])
        residuals.mul_(weights_by_class.index_select(0, true_class))
        heads.grad = (inputs.T @ residuals).div_(len(inputs))
        optimizer.step()
    final_loss = _weighted_losses(rows, heads, weights_by_class)
    decrease, late_decrease = initial_loss - final_loss, halfway_loss - final_loss
    is_converged = (decrease > 0) & (late_decrease <= _MAX_LATE_DECREASE * decrease)
    return FittedHeads(heads.numpy().T, steps, is_converged)


def fit_regret_head(
    rows: TrainingRows, initial_head: np.ndarray, system: System, recipe: SweepRecipe, seed: int
) -> np.ndarray:
    """Fit one head by gradient descent on `soft_regret`."""
    head = torch.tensor(initial_head, requires_grad=True)
    optimizer = torch.optim.Adam([head], 2 * recipe.lr)
    class_flows = torch.tensor(loads_and_cost_flows(system))
    for inputs, _, true_class in rows.batches(recipe, seed):
        optimizer.zero_grad()
        scores = (inputs @ head).double().sigmoid()
        soft_regret(scores, true_class, system, class_flows).backward()
        optimizer.step()
    return head.detach().numpy()


def soft_regret(scores: Tensor, true_class: Tensor, system: System, class_flows: Tensor) -> Tensor:
    """Return the regret (the paper's Proposition 2), using each score as a probability of being flagged.

    `class_flows` has two rows: each true class's load λ/μ, and its cost flow λ·c. The limiting cost is
    inversely proportional to Σ load² / cost flow over the queues, and the regret is its ratio to that of a
    perfect classifier, whose queues are the true classes.
    """
    class_sizes = torch.bincount(true_class, minlength=len(system))
    flagged = torch.zeros(len(system), dtype=scores.dtype).index_add(0, true_class, scores)
    routing = torch.stack([flagged, class_sizes - flagged]) / class_sizes.clamp(min=1)
    routed_flows = class_flows[:, None] * routing
    # Sum each group's positive and negative class. Both results have the shape (flagged or not, groups).
    queue_loads, queue_costs = routed_flows[..., torch.tensor(system.binary_pairs())].sum(dim=-1)
    class_loads, class_costs = class_flows
    queue_costs = queue_costs.clamp(min=1e-12 * class_costs.sum())  # an empty queue would give 0 / 0
    return (class_loads**2 / class_costs).sum() / (queue_loads**2 / queue_costs).sum()


def _weighted_losses(rows: TrainingRows, heads: Tensor, weights_by_class: Tensor) -> np.ndarray:
    """Return each head's weighted logistic loss, on rows spread evenly over the training set."""
    sample = slice(None, None, math.ceil(len(rows.labels) / _LOSS_SAMPLE_ROWS))
    logits = torch.tensor(rows.inputs[sample]) @ heads[:-1] + heads[-1] * rows.has_bias
    signs = torch.tensor(1 - 2.0 * rows.labels[sample], dtype=heads.dtype)[:, None]
    losses = torch.nn.functional.softplus(signs * logits) * weights_by_class[rows.true_class[sample].tolist()]
    return losses.mean(dim=0).numpy()


def _confusion_counts(
    features: Features, rows: np.ndarray, true_class: np.ndarray, heads: np.ndarray, system: System
) -> np.ndarray:
    """Count the rows by head, true class and queue (the predicted class), at a score threshold of 0.5."""
    counts = np.zeros((len(heads), len(system), len(system)), int)
    for positive, negative in system.binary_pairs():
        for k in (positive, negative):
            class_rows = rows[true_class[rows] == k]
            flagged = sum((logits >= 0).sum(axis=0) for logits in _logit_chunks(features, class_rows, heads))
            counts[:, k, positive] = flagged
            counts[:, k, negative] = len(class_rows) - flagged
    return counts


def _score_table(features: Features, heads: np.ndarray, names: list[str]) -> pd.DataFrame:
    held_out = np.flatnonzero(features.rows.split != "train")
    scores = np.vstack([sigmoid(logits) for logits in _logit_chunks(features, held_out, heads)])
    columns = {f"score_{name}": column for name, column in zip(names, scores.T, strict=True)}
    return features.rows.iloc[held_out].assign(**columns)


def _logit_chunks(features: Features, rows: np.ndarray, heads: np.ndarray) -> Iterator[np.ndarray]:
    for chunk in np.array_split(rows, len(rows) // _CHUNK_ROWS + 1):
        yield features.inputs[chunk] @ heads[:, :-1].T + heads[:, -1]
