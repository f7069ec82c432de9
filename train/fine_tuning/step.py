"""One optimiser step on a global batch, split over processes and micro-batches."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, field

import numpy as np
import torch
from accelerate import Accelerator
from torch import Tensor, nn

from queueing.errors import InputError
from train.cluster.processes import sum_over_processes
from train.device.transfers import fetch, send
from train.fine_tuning.loss_scale import LossScale
from train.fine_tuning.objectives import Objective, groupdro_step
from train.fine_tuning.recipe import TORCH_EPSILON, Recipe
from train.model.classifier import Classifier

# Elsewhere, as on MPS, the fused optimiser is missing or ignores its grad_scale.
_FUSED_DEVICES = ("cpu", "cuda")


@dataclass(frozen=True)
class Batch:
    sequences: list[np.ndarray]
    labels: np.ndarray
    groups: np.ndarray


def make_optimizer(model: nn.Module, recipe: Recipe) -> torch.optim.AdamW:
    """As in WILDS, biases and parameters named LayerNorm.weight are not decayed."""
    decayed: list[Tensor] = []
    exempt: list[Tensor] = []
    for name, parameter in model.named_parameters():
        (exempt if "bias" in name or "LayerNorm.weight" in name else decayed).append(parameter)
    groups = [{"params": decayed, "weight_decay": recipe.weight_decay}, {"params": exempt, "weight_decay": 0}]
    fused = next(model.parameters()).device.type in _FUSED_DEVICES
    return torch.optim.AdamW(groups, lr=recipe.lr, eps=recipe.epsilon or TORCH_EPSILON, fused=fused)


@dataclass(frozen=True)
class _Share:
    """One process's rows of a batch, in micro-batches.

    A process without rows must still join the gradient exchange, so it runs one at a `weight` of 0.
    """

    batch: Batch
    parts: list[np.ndarray]
    weight: float

    def totals(self, outcomes: list[np.ndarray], groups: int) -> np.ndarray:
        """Each group's loss sum, correct count and row count, over all processes."""
        losses, correct = np.hstack([outcome.reshape(2, -1) for outcome in outcomes])
        members = self.batch.groups[np.concatenate(self.parts)]
        mine = np.array([np.bincount(members, column, groups) for column in (losses, correct, None)])
        return sum_over_processes(self.weight * mine)


@dataclass(frozen=True)
class Stepper:
    """A step waits for the device once, for the losses and the gradient's norm.

    GroupDRO waits twice, because its weights need the losses before there is a gradient.
    """

    model: nn.Module
    optimizer: torch.optim.Optimizer
    accelerator: Accelerator
    objective: Objective
    recipe: Recipe
    loss_scale: LossScale = field(default_factory=LossScale)

    def step(self, batch: Batch, weights: np.ndarray, seed: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the new group weights, and each group's loss sum, correct count and row count."""
        classifier: Classifier = getattr(self.model, "module", self.model)
        is_scaled = classifier.precision_in_use == "fp16"
        share = self._share(batch)
        self.model.train()
        while True:
            factor = self.loss_scale.factor if is_scaled else 1.0
            try:
                new_weights, totals, norm = self._find_gradient(share, weights, seed, factor)
            except torch.OutOfMemoryError as error:
                raise InputError(
                    f"The GPU's memory does not hold {len(share.parts[0])} rows at once. Set "
                    "train.micro_batch_size to fewer, which leaves the recipe as it is."
                ) from error
            if math.isfinite(norm):
                break
            self._clear_gradient()
            if not (is_scaled and self.loss_scale.shrink()):
                raise InputError(
                    f"The loss or its gradient is NaN or infinite at step {seed[1] + 1}; any checkpoint is "
                    "intact. Lower train.lr or set train.precision=fp32, and add train.restart=true."
                )
        clipping = max((norm / factor + 1e-6) / self.recipe.clip, 1)
        self._descend(factor * clipping)
        self._clear_gradient()
        if is_scaled:
            self.loss_scale.count_step()
        return new_weights, totals

    def _share(self, batch: Batch) -> _Share:
        by_length = np.argsort([-len(sequence) for sequence in batch.sequences], kind="stable")
        mine = by_length[self.accelerator.process_index :: self.accelerator.num_processes]
        if not len(mine):
            return _Share(batch, [by_length[-1:]], weight=0.0)
        size = self.recipe.micro_batch_size or len(mine)
        return _Share(batch, [mine[start : start + size] for start in range(0, len(mine), size)], weight=1.0)

    def _forward(self, share: _Share, number: int, seed: tuple[int, int]) -> tuple[Tensor, Tensor]:
        """A micro-batch's losses, and its outcome: the losses above whether each row is right."""
        # Seeding by position makes dropout repeat in a second pass and after a resume.
        entropy = np.random.SeedSequence([*seed, self.accelerator.process_index, number])
        torch.manual_seed(int(entropy.generate_state(1)[0]))
        rows = share.parts[number]
        logits, _ = self.model([share.batch.sequences[row] for row in rows])
        labels = send(share.batch.labels[rows], logits.device, torch.long)
        losses = nn.functional.cross_entropy(logits, labels, reduction="none")
        correct = (logits.argmax(1) == labels).to(losses.dtype)
        return losses, torch.stack([losses.detach(), correct])

    def _find_gradient(
        self, share: _Share, weights: np.ndarray, seed: tuple[int, int], factor: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The new group weights, the totals, and the norm of the gradient of `factor` times the loss."""
        groups, count = len(weights), len(share.parts)
        robust = self.objective.weighting == "groupdro"
        row_weight = np.full(groups, 1 / len(share.batch.labels))
        outcomes = []
        if robust:
            # The first part is left out here, as it can keep its graph until the weights are known.
            with torch.no_grad():
                outcomes = [self._forward(share, number, seed)[1] for number in range(1, count)]
        for number, rows in enumerate(share.parts):
            with nullcontext() if number == count - 1 else self.accelerator.no_sync(self.model):
                losses, outcome = self._forward(share, number, seed)
                if not robust:
                    outcomes.append(outcome)
                elif number == 0:
                    totals = share.totals(fetch(outcome, *outcomes), groups)
                    step_size = self.objective.step_size
                    weights, row_weight = groupdro_step(weights, totals[0], totals[2], step_size)
                # The processes' gradients are averaged, and the loss wants their sum.
                scale = factor * share.weight * self.accelerator.num_processes
                coefficients = scale * row_weight[share.batch.groups[rows]]
                (losses @ send(coefficients, losses.device, losses.dtype)).backward()
        norm = nn.utils.get_total_norm(self._gradients())
        if robust:
            return weights, totals, fetch(norm)[0].item()
        fetched_norm, *fetched = fetch(norm, *outcomes)
        return weights, share.totals(fetched, groups), fetched_norm.item()

    def _gradients(self) -> list[Tensor]:
        return [parameter.grad for parameter in self.model.parameters() if parameter.grad is not None]

    def _descend(self, divisor: float) -> None:
        gradients = self._gradients()
        if self.optimizer.defaults.get("fused"):
            # The fused optimiser divides as it goes, which saves clipping a pass of its own.
            self.optimizer.grad_scale = gradients[0].new_full((), divisor, dtype=torch.float32)
        else:
            for gradient in gradients:
                gradient.div_(divisor)
        self.optimizer.step()

    def _clear_gradient(self) -> None:
        for module in self.model.modules():
            for parameter in module.parameters(recurse=False):
                # Clearing the embeddings' gradient is cheaper than allocating it again.
                keep = isinstance(module, nn.Embedding) and parameter.grad is not None
                parameter.grad = parameter.grad.zero_() if keep else None
