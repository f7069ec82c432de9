"""The sweep of the paper's Section 6: retrain a model's last layer, or head, on frozen features.

`sweep_heads` is the entry point. It trains hundreds of heads at once, each with its own class weights in the
loss, and one more on a differentiable form of the regret (waiting cost relative to a perfect classifier's).

A head has a row for each label, with the bias last. With two labels it is one vector, the label-1 row minus
the label-0 row. Those two get opposite gradients, so Adam moves their difference twice as far as either, and
such a head is trained at twice the recipe's learning rate.

A folder of features holds inputs.npy (the last layer's inputs), rows.parquet and the model's own head.npy.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import softmax
from torch import Tensor

from evaluate.candidates import normalise_counts
from evaluate.inputs.scores.rows import require_every_class
from evaluate.inputs.scores.trained import TrainedRows, label_classes, score_columns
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
# A bias of exactly 0 means that the layer has none, unless this file says that it is only untrained.
_ZERO_BIAS = "zero_bias"


class FeatureWriter:
    """A context that writes a folder of features, taking the rows in any order and holding none in memory."""

    def __init__(
        self, folder: Path, comments: Comments, rows: np.ndarray, head: np.ndarray, has_bias: bool
    ) -> None:
        folder.mkdir(parents=True)
        np.save(folder / "head.npy", head)
        if has_bias and not head[..., -1].any():
            (folder / _ZERO_BIAS).touch()
        table, weights = comments.without_text(), comments.sample_weights()
        table = table if weights is None else table.assign(sample_weight=weights)
        table.iloc[rows].to_parquet(folder / "rows.parquet", index=False)
        self._stream = (folder / "inputs.npy").open("wb")
        header = {"descr": "<f4", "fortran_order": False, "shape": (len(rows), head.shape[-1] - 1)}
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
    """A model's last-layer `inputs` for each of the `rows`, and its own `head`."""

    inputs: np.ndarray
    rows: pd.DataFrame
    head: np.ndarray
    has_bias: bool = True

    @classmethod
    def load(cls, folder: Path) -> "Features":
        """Open a folder of features, with the inputs memory-mapped."""
        rows, head = pd.read_parquet(folder / "rows.parquet"), np.load(folder / "head.npy")
        has_bias = head[..., -1].any() or (folder / _ZERO_BIAS).exists()
        return cls(np.load(folder / "inputs.npy", mmap_mode="r"), rows, head, bool(has_bias))


class HeadBatch(NamedTuple):
    """Some of the `TrainingRows`. `inputs` end in a column for the bias."""

    inputs: Tensor
    labels: Tensor
    true_class: Tensor
    sample_weights: Tensor


@dataclass(frozen=True)
class TrainingRows:
    """The heads' training set. `true_class` is each row's class in the queue: its group and label.

    Without `has_bias`, as in GPT-2's last layer, the bias's input column is 0, so the bias is not trained.
    """

    inputs: np.ndarray
    labels: np.ndarray
    true_class: np.ndarray
    has_bias: bool = True
    sample_weights: np.ndarray | None = None

    def take(self, rows: slice = slice(None)) -> HeadBatch:
        """Return these rows as tensors."""
        inputs = torch.from_numpy(np.pad(self.inputs[rows], ((0, 0), (0, 1)), constant_values=self.has_bias))
        weights = np.ones(len(self.labels)) if self.sample_weights is None else self.sample_weights
        labels, true_class = (torch.tensor(column[rows]).long() for column in (self.labels, self.true_class))
        return HeadBatch(inputs, labels, true_class, torch.tensor(weights[rows], dtype=inputs.dtype))

    def batches(self, recipe: SweepRecipe, seed: int) -> Iterator[HeadBatch]:
        """Yield all epochs' shuffled batches."""
        rng, all_rows = np.random.default_rng(seed), self.take()
        with progress("Training heads", recipe.epochs) as report:
            for epoch in range(recipe.epochs):
                for rows in torch.from_numpy(rng.permutation(len(self.labels))).split(recipe.batch_size):
                    yield HeadBatch(*(column.index_select(0, rows) for column in all_rows))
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
    rows_read = TrainedRows.read(features.rows, system)
    true_class, in_queue = rows_read.true_class, rows_read.group >= 0
    splits = {
        split: np.flatnonzero((features.rows.split == split) & in_queue)
        for split in ("train", "val", "test")
        if split == "train" or (features.rows.split == split).any()
    }
    for split, rows in splits.items():
        require_every_class(true_class[rows], system, f"The data has no {split} rows")

    train = splits.pop("train")
    weights = features.rows.sample_weight.to_numpy()[train] if "sample_weight" in features.rows else None
    training = TrainingRows(
        features.inputs[train], rows_read.label[train], true_class[train], features.has_bias, weights
    )
    costs = quadratic_surrogate(system)  # c of each true class, with its cost approximated by c·t²/2
    frequencies = np.bincount(training.true_class) / len(train)
    random_weights = np.random.default_rng(seed).uniform(0, recipe.max_weight, (recipe.heads, len(system)))
    loss_weights = np.vstack([random_weights, costs, costs / frequencies])
    fitted = fit_heads(training, features.head, loss_weights, recipe, seed)
    queues = label_classes(system, rows_read.many_labels)
    regret_head = fit_regret_head(training, features.head, system, queues, recipe, seed)
    heads = np.concatenate([fitted.heads, regret_head[None]])

    counts = {
        split: _confusion_counts(features, rows, true_class, heads, queues) for split, rows in splits.items()
    }
    random_regrets = regret(system, normalise_counts(counts["val"][: recipe.heads]))
    best_random = np.argsort(random_regrets, kind="stable")[:_TOP_HEADS]
    scored = [*best_random, *range(recipe.heads, len(heads))]
    names = recipe.names
    scores = _score_table(features, heads[scored], [names[index] for index in scored], rows_read.many_labels)
    return Sweep(names, heads, loss_weights, counts, scores, fitted.steps, int((~fitted.is_converged).sum()))


def fit_heads(
    rows: TrainingRows, initial_head: np.ndarray, loss_weights: np.ndarray, recipe: SweepRecipe, seed: int
) -> FittedHeads:
    """Fit a weighted logistic regression for each row of `loss_weights`, which has a weight per true class.

    The heads are the columns of one matrix, so a step for all of them is two matrix products. With over two
    labels, the matrix has a block of columns for each label.
    """
    head_count, label_rows = len(loss_weights), np.atleast_2d(initial_head)
    heads = torch.tensor(np.repeat(label_rows.T, head_count, axis=1))
    weights_by_class = torch.tensor(loss_weights.T.copy(), dtype=heads.dtype)
    optimizer = torch.optim.Adam([heads], _learning_rate(recipe, initial_head), fused=True)
    steps = recipe.epochs * math.ceil(len(rows.labels) / recipe.batch_size)
    loss_sample = rows.take(slice(None, None, math.ceil(len(rows.labels) / _LOSS_SAMPLE_ROWS)))
    initial_loss = halfway_loss = _weighted_losses(loss_sample, heads, weights_by_class)
    for step, batch in enumerate(rows.batches(recipe, seed)):
        if step == steps // 2:
            halfway_loss = _weighted_losses(loss_sample, heads, weights_by_class)
        # The gradient of the cross-entropy with respect to a label's logit is its probability less its truth.
        logits = (batch.inputs @ heads).unflatten(1, (-1, head_count))
        if initial_head.ndim == 1:
            residuals = logits.sigmoid_().sub_(batch.labels.to(heads.dtype)[:, None, None])
        else:
            residuals = logits.softmax(dim=1)
            residuals[torch.arange(len(logits)), batch.labels] -= 1
        residuals.mul_(_row_weights(batch, weights_by_class)[:, None])
        heads.grad = (batch.inputs.T @ residuals.flatten(1)).div_(len(logits))
        optimizer.step()
    final_loss = _weighted_losses(loss_sample, heads, weights_by_class)
    decrease, late_decrease = initial_loss - final_loss, halfway_loss - final_loss
    is_converged = (decrease > 0) & (late_decrease <= _MAX_LATE_DECREASE * decrease)
    by_head = heads.unflatten(1, (-1, head_count)).permute(2, 1, 0).numpy()
    return FittedHeads(by_head.reshape(head_count, *initial_head.shape), steps, is_converged)


def fit_regret_head(
    rows: TrainingRows,
    initial_head: np.ndarray,
    system: System,
    queues: np.ndarray,
    recipe: SweepRecipe,
    seed: int,
) -> np.ndarray:
    """Fit one head by gradient descent on `soft_regret`. `queues` is as `label_classes` returns it."""
    head = torch.tensor(initial_head, requires_grad=True)
    optimizer = torch.optim.Adam([head], _learning_rate(recipe, initial_head))
    class_flows, queue_of = torch.tensor(loads_and_cost_flows(system)), torch.tensor(queues).long()
    for batch in rows.batches(recipe, seed):
        optimizer.zero_grad()
        logits = (batch.inputs @ (head if head.ndim == 1 else head.T)).double()
        soft_regret(_with_label_0(logits.reshape(len(logits), -1)), batch, queue_of, class_flows).backward()
        optimizer.step()
    return head.detach().numpy()


def soft_regret(logits: Tensor, batch: HeadBatch, queues: Tensor, class_flows: Tensor) -> Tensor:
    """Return the regret (the paper's Proposition 2), if each row joins a label's queue with its probability.

    `class_flows` has two rows: each true class's load λ/μ, and its cost flow λ·c. The limiting cost is
    inversely proportional to Σ load² / cost flow over the queues, and the regret is its ratio to that of a
    perfect classifier, whose queues are the true classes.
    """
    row_queues, weights = queues[batch.true_class], batch.sample_weights.to(logits.dtype)
    probabilities = logits.masked_fill(row_queues < 0, -math.inf).softmax(dim=1)
    counts = logits.new_zeros(len(queues), len(queues)).index_put(
        (batch.true_class[:, None], row_queues), probabilities * weights[:, None], accumulate=True
    )
    class_sizes = torch.bincount(batch.true_class, weights, minlength=len(queues))
    queue_loads, queue_costs = class_flows @ (counts / class_sizes.where(class_sizes > 0, 1)[:, None])
    class_loads, class_costs = class_flows
    queue_costs = queue_costs.clamp(min=1e-12 * class_costs.sum())  # an empty queue would give 0 / 0
    return (class_loads**2 / class_costs).sum() / (queue_loads**2 / queue_costs).sum()


def _learning_rate(recipe: SweepRecipe, head: np.ndarray) -> float:
    return 2 * recipe.lr if head.ndim == 1 else recipe.lr


def _with_label_0(logits: Tensor) -> Tensor:
    """Return a logit for every label along the second axis, where two labels have only their difference."""
    return torch.cat([torch.zeros_like(logits), logits], dim=1) if logits.shape[1] == 1 else logits


def _row_weights(batch: HeadBatch, weights_by_class: Tensor) -> Tensor:
    """Return the weight of each row in each head's loss."""
    return weights_by_class.index_select(0, batch.true_class).mul_(batch.sample_weights[:, None])


def _weighted_losses(batch: HeadBatch, heads: Tensor, weights_by_class: Tensor) -> np.ndarray:
    """Return each head's weighted cross-entropy."""
    logits = _with_label_0((batch.inputs @ heads).unflatten(1, (-1, weights_by_class.shape[1])))
    losses = -logits.log_softmax(dim=1)[torch.arange(len(logits)), batch.labels]
    return (losses * _row_weights(batch, weights_by_class)).mean(dim=0).numpy()


def _confusion_counts(
    features: Features, rows: np.ndarray, true_class: np.ndarray, heads: np.ndarray, queues: np.ndarray
) -> np.ndarray:
    """Count the rows by head, true class and queue, which is the likeliest class of the row's group."""
    counts = np.zeros((len(heads), len(queues), len(queues)), int)
    for k, queue_by_label in enumerate(queues):
        labels = np.flatnonzero(queue_by_label >= 0)
        for logits in _logit_chunks(features, rows[true_class[rows] == k], heads):
            predicted = logits >= 0 if heads.ndim == 2 else labels[logits[..., labels].argmax(axis=-1)]
            for label in labels:
                counts[:, k, queue_by_label[label]] += (predicted == label).sum(axis=0)
    return counts


def _score_table(
    features: Features, heads: np.ndarray, names: list[str], many_labels: tuple[str, ...]
) -> pd.DataFrame:
    held_out = np.flatnonzero(features.rows.split != "train")
    logits = np.concatenate(list(_logit_chunks(features, held_out, heads)))
    scores = softmax(logits.astype(float), axis=-1) if many_labels else sigmoid(logits)
    columns: dict[str, np.ndarray] = {}
    for position, name in enumerate(names):
        columns |= score_columns(f"score_{name}", scores[:, position], many_labels)
    rows = features.rows.iloc[held_out][["id", "label", "split", "group"]]
    return pd.concat([rows, pd.DataFrame(columns, rows.index)], axis=1)


def _logit_chunks(features: Features, rows: np.ndarray, heads: np.ndarray) -> Iterator[np.ndarray]:
    """Yield logits by row and head, and with over two labels by label too."""
    flat = heads.reshape(-1, heads.shape[-1])
    for chunk in np.array_split(rows, len(rows) // _CHUNK_ROWS + 1):
        yield (features.inputs[chunk] @ flat[:, :-1].T + flat[:, -1]).reshape(len(chunk), *heads.shape[:-1])
