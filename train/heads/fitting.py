"""Train last layers on frozen inputs: many at once under class weights, or one on regret itself.

A head is one logit: the toxic row of Linear(width, 2) less the other, bias last. The two rows get opposite
gradients, so Adam moves their difference as it would move one row at twice the learning rate.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from evaluate.selection.cuts import class_weights
from queueing.progress import progress
from queueing.system import System
from train.heads.recipe import SweepRecipe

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
