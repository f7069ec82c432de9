"""One optimiser step on a global batch, split over processes and micro-batches.

fp16 rounds small gradients to zero, so the loss is multiplied by as much as they can bear.

Average the gradients over the processes of a distributed launch.
"""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import torch
from accelerate import Accelerator
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from queueing.errors import InputError
from train.cluster.processes import is_distributed, sum_over_processes
from train.device import fetch, send
from train.model.classifier import Classifier
from train.objectives import Objective, groupdro_step
from train.recipes import TORCH_EPSILON, Recipe

# As in torch's GradScaler. That class skips a step that overflows, where we run the step again.
_FIRST_FACTOR = 2.0**16
_STEPS_TO_GROW = 2_000


@dataclass
class LossScale:
    factor: float = _FIRST_FACTOR
    steps_since_change: int = 0

    def shrink(self) -> bool:
        """Halve the factor after an overflow. False if it is already 1, and so not the cause."""
        if self.factor <= 1:
            return False
        self.factor, self.steps_since_change = self.factor / 2, 0
        return True

    def count_step(self) -> None:
        self.steps_since_change += 1
        if self.steps_since_change >= _STEPS_TO_GROW:
            self.factor, self.steps_since_change = self.factor * 2, 0


@cache
def gradient_group(device_type: str) -> Any:
    return torch.distributed.new_group(backend="nccl" if device_type == "cuda" else "gloo")


def data_parallel(classifier: Classifier) -> nn.Module:
    if not is_distributed():
        return classifier
    return DistributedDataParallel(
        classifier,
        process_group=gradient_group(classifier.model.device.type),
        find_unused_parameters=may_leave_parameters_unused(classifier),
    )


def may_leave_parameters_unused(classifier: Classifier) -> bool:
    """Looking for them costs a search and a wait for the GPU at every step, so one short pass decides."""
    config = classifier.model.config.to_dict()
    if any(value for key, value in config.items() if key.endswith("layerdrop") or "experts" in key):
        return True  # what these models use changes from step to step
    classifier.eval()
    logits, _ = classifier([np.array(classifier.tokenizer("a b")["input_ids"] or [0])])
    logits.sum().backward()
    unused = any(p.requires_grad and p.grad is None for p in classifier.parameters())
    classifier.zero_grad()
    return unused


# Elsewhere, as on MPS, the fused optimiser is missing or ignores its grad_scale.
_FUSED_DEVICES = ("cpu", "cuda")
# As in torch's clip_grad_norm_.
_NORM_EPSILON = 1e-6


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
class _Gradient:
    """What is known once the parameters hold their gradient. `norm` includes any loss scale."""

    weights: np.ndarray
    totals: np.ndarray
    norm: float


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
        """Return the new group weights, and each group's loss sum, correct count and row count.

        `weights` are GroupDRO's, one for each group. `seed` is the run's seed and the number of the step.
        """
        self.model.train()
        gradient = self._find_finite_gradient(self._share(batch), weights, seed)
        # Clipping divides the gradient by how far its norm exceeds the limit.
        excess = max((gradient.norm / self._loss_factor + _NORM_EPSILON) / self.recipe.clip, 1)
        self._descend(divisor=self._loss_factor * excess)
        self._clear_gradient()
        if self._is_scaled:
            self.loss_scale.count_step()
        return gradient.weights, gradient.totals

    @property
    def _classifier(self) -> Classifier:
        return getattr(self.model, "module", self.model)

    @property
    def _is_scaled(self) -> bool:
        return self._classifier.precision_in_use == "fp16"

    @property
    def _loss_factor(self) -> float:
        return self.loss_scale.factor if self._is_scaled else 1.0

    def _find_finite_gradient(self, share: _Share, weights: np.ndarray, seed: tuple[int, int]) -> _Gradient:
        """In fp16, a gradient that overflows is found again at a smaller loss scale."""
        find = self._groupdro_gradient if self.objective.weighting == "groupdro" else self._mean_gradient
        while True:
            try:
                gradient = find(share, weights, seed)
            except torch.OutOfMemoryError as error:
                raise InputError(
                    f"The GPU's memory does not hold {len(share.parts[0])} rows at once. Set "
                    "train.micro_batch_size to fewer, which leaves the recipe as it is."
                ) from error
            if math.isfinite(gradient.norm):
                return gradient
            self._clear_gradient()
            if not (self._is_scaled and self.loss_scale.shrink()):
                raise InputError(
                    f"The loss or its gradient is NaN or infinite at step {seed[1] + 1}; any checkpoint is "
                    "intact. Lower train.lr or set train.precision=fp32, and add train.restart=true."
                )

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
        # DDP's forward talks to the other processes even without gradients, and they may have fewer parts.
        model = self.model if torch.is_grad_enabled() else self._classifier
        logits, _ = model([share.batch.sequences[row] for row in rows])
        labels = send(share.batch.labels[rows], logits.device, torch.long)
        losses = nn.functional.cross_entropy(logits, labels, reduction="none")
        correct = (logits.argmax(1) == labels).to(losses.dtype)
        return losses, torch.stack([losses.detach(), correct])

    def _mean_gradient(self, share: _Share, weights: np.ndarray, seed: tuple[int, int]) -> _Gradient:
        row_weight = np.full(len(weights), 1 / len(share.batch.labels))
        outcomes = []
        for number in range(len(share.parts)):
            with self._exchanging_if_last(share, number):
                losses, outcome = self._forward(share, number, seed)
                outcomes.append(outcome)
                self._backward(share, number, losses, row_weight)
        norm, *fetched = fetch(nn.utils.get_total_norm(self._gradients()), *outcomes)
        return _Gradient(weights, share.totals(fetched, len(weights)), norm.item())

    def _groupdro_gradient(self, share: _Share, weights: np.ndarray, seed: tuple[int, int]) -> _Gradient:
        """The new weights need every loss, so later parts run twice. The first keeps its graph meanwhile."""
        later = range(1, len(share.parts))
        with torch.no_grad():
            later_outcomes = [self._forward(share, number, seed)[1] for number in later]
        with self._exchanging_if_last(share, 0):
            losses, outcome = self._forward(share, 0, seed)
            totals = share.totals(fetch(outcome, *later_outcomes), len(weights))
            loss_sums, _, counts = totals
            weights, row_weight = groupdro_step(weights, loss_sums, counts, self.objective.step_size)
            self._backward(share, 0, losses, row_weight)
        for number in later:
            with self._exchanging_if_last(share, number):
                losses, _ = self._forward(share, number, seed)
                self._backward(share, number, losses, row_weight)
        (norm,) = fetch(nn.utils.get_total_norm(self._gradients()))
        return _Gradient(weights, totals, norm.item())

    def _exchanging_if_last(self, share: _Share, number: int) -> AbstractContextManager:
        """The processes exchange gradients once a step, after the last micro-batch."""
        return nullcontext() if number == len(share.parts) - 1 else self.accelerator.no_sync(self.model)

    def _backward(self, share: _Share, number: int, losses: Tensor, row_weight: np.ndarray) -> None:
        """`row_weight` is the weight of one row of each group."""
        # The processes' gradients are averaged, and the loss wants their sum.
        scale = self._loss_factor * share.weight * self.accelerator.num_processes
        coefficients = scale * row_weight[share.batch.groups[share.parts[number]]]
        (losses @ send(coefficients, losses.device, losses.dtype)).backward()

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
