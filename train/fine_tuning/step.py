"""One optimiser step on a global batch: data parallelism, gradient accumulation, loss scaling and clipping.

Each rank takes a shard of the batch and runs it in micro-batches. Gradients accumulate over them, and
DistributedDataParallel (DDP) all-reduces them after the last. Every row's loss is weighted for the global
batch, so apart from dropout the step depends on neither the world size nor the micro-batch size.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from accelerate import Accelerator
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from queueing.errors import InputError
from queueing.user_code import describe_failure
from train.cluster.processes import all_reduce_sum, gradient_group, is_distributed
from train.device import to_device, to_host
from train.model.classifier import Classifier
from train.objectives import Objective, groupdro_step
from train.recipes import TORCH_EPSILON, Recipe

# The defaults of torch's GradScaler.
_INITIAL_LOSS_SCALE = 2.0**16
_GROWTH_INTERVAL = 2_000
# On other devices, such as Apple's MPS, the fused optimiser is missing or ignores its grad_scale.
_FUSED_DEVICES = ("cpu", "cuda")
# As in torch's clip_grad_norm_.
_NORM_EPSILON = 1e-6


@dataclass(frozen=True)
class Batch:
    """A global batch: each row's token ids, label, training group and any weight in the loss."""

    sequences: list[np.ndarray]
    labels: np.ndarray
    groups: np.ndarray
    sample_weights: np.ndarray | None = None


@dataclass
class LossScale:
    """Dynamic loss scaling, which keeps small gradients from underflowing in fp16. Checkpoints store it.

    The factor changes as in torch's GradScaler, but `Stepper` retries an overflowed step and never skips it.
    """

    factor: float = _INITIAL_LOSS_SCALE
    steps_since_change: int = 0

    def back_off(self) -> bool:
        """Halve the factor after an overflow. Return False if it is already 1, so scaling is not at fault."""
        if self.factor <= 1:
            return False
        self.factor, self.steps_since_change = self.factor / 2, 0
        return True

    def count_step(self) -> None:
        """Count a step without overflow, and double the factor after enough of them in a row."""
        self.steps_since_change += 1
        if self.steps_since_change >= _GROWTH_INTERVAL:
            self.factor, self.steps_since_change = self.factor * 2, 0


@dataclass(frozen=True)
class _Shard:
    """One rank's part of a global batch. Each of the `micro_batches` holds indices into `batch`.

    A rank without rows must still join the all-reduce, so it runs a dummy row at a `weight` of 0.
    """

    batch: Batch
    micro_batches: list[np.ndarray]
    weight: float

    def group_totals(self, row_metrics: list[np.ndarray], group_count: int) -> np.ndarray:
        """Return each group's summed loss, correct predictions and size over all ranks, as three rows."""
        losses, correct = np.hstack([metrics.reshape(2, -1) for metrics in row_metrics])
        groups = self.batch.groups[np.concatenate(self.micro_batches)]
        totals = np.array([np.bincount(groups, values, group_count) for values in (losses, correct, None)])
        return all_reduce_sum(self.weight * totals)


@dataclass(frozen=True)
class _Gradient:
    """Statistics of a gradient, whose tensors are in `.grad`. `norm` still includes the loss scale."""

    group_weights: np.ndarray
    group_totals: np.ndarray
    norm: float


@dataclass(frozen=True)
class Stepper:
    """Takes optimiser steps. `model` is a `Classifier`, or DDP around one.

    A step synchronises the host with the device once, to read the losses and the gradient's norm, and twice
    with GroupDRO (counted on torch's meta device for DistilBERT, BERT and RoBERTa; other models may differ).
    """

    model: nn.Module
    optimizer: torch.optim.Optimizer
    accelerator: Accelerator
    objective: Objective
    recipe: Recipe
    loss_scale: LossScale = field(default_factory=LossScale)

    def step(
        self, batch: Batch, group_weights: np.ndarray, seed: tuple[int, int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Update the model on one global batch, and return the new group weights and the groups' totals.

        Only GroupDRO changes `group_weights`. The totals have a column for each group, and three rows: the
        summed loss, the correct predictions and the group's size. `seed` is (the run's seed, the step).
        """
        self.model.train()
        gradient = self._finite_gradient(self._shard(batch), group_weights, seed)
        # Clipping divides the gradient by how far its unscaled norm exceeds the limit.
        clip_divisor = max((gradient.norm / self._loss_factor + _NORM_EPSILON) / self.recipe.clip, 1)
        self._apply_gradient(divisor=self._loss_factor * clip_divisor)
        self._zero_gradient()
        if self._uses_loss_scaling:
            self.loss_scale.count_step()
        return gradient.group_weights, gradient.group_totals

    @property
    def _classifier(self) -> Classifier:
        return getattr(self.model, "module", self.model)  # unwrap DDP

    @property
    def _uses_loss_scaling(self) -> bool:
        return self._classifier.precision_in_use == "fp16"

    @property
    def _loss_factor(self) -> float:
        return self.loss_scale.factor if self._uses_loss_scaling else 1.0

    def _shard(self, batch: Batch) -> _Shard:
        """Deal the rows to the ranks, longest first, so that all get about as many tokens."""
        by_length = np.argsort([-len(sequence) for sequence in batch.sequences], kind="stable")
        rows = by_length[self.accelerator.process_index :: self.accelerator.num_processes]
        if not len(rows):
            return _Shard(batch, [by_length[-1:]], weight=0.0)
        size = self.recipe.micro_batch_size or len(rows)
        return _Shard(batch, [rows[start : start + size] for start in range(0, len(rows), size)], weight=1.0)

    def _finite_gradient(self, shard: _Shard, group_weights: np.ndarray, seed: tuple[int, int]) -> _Gradient:
        """Compute the objective's gradient. If it overflows in fp16, retry at a smaller loss scale."""
        compute = self._groupdro_gradient if self.objective.loss_name == "groupdro" else self._mean_gradient
        while True:
            try:
                gradient = compute(shard, group_weights, seed)
            except torch.OutOfMemoryError as error:
                raise InputError(
                    f"The GPU's memory does not hold {len(shard.micro_batches[0])} rows at once. Set "
                    "train.micro_batch_size to fewer, which leaves the recipe as it is."
                ) from error
            if math.isfinite(gradient.norm):
                return gradient
            self._zero_gradient()
            if not (self._uses_loss_scaling and self.loss_scale.back_off()):
                first_fix = "Check objective.loss, lower" if self._user_loss else "Lower"
                raise InputError(
                    f"The loss or its gradient is NaN or infinite at step {seed[1] + 1}; any checkpoint is "
                    f"intact. {first_fix} train.lr or set train.precision=fp32, and add train.restart=true."
                )

    def _mean_gradient(self, shard: _Shard, group_weights: np.ndarray, seed: tuple[int, int]) -> _Gradient:
        row_weights = np.full(len(group_weights), 1 / len(shard.batch.labels))
        row_metrics = []
        for index in range(len(shard.micro_batches)):
            with self._all_reduce_if_last(shard, index):
                losses, metrics = self._forward(shard, index, seed)
                row_metrics.append(metrics)
                self._backward(shard, index, losses, row_weights)
        norm, *host_metrics = to_host(nn.utils.get_total_norm(self._gradients()), *row_metrics)
        return _Gradient(group_weights, shard.group_totals(host_metrics, len(group_weights)), norm.item())

    def _groupdro_gradient(
        self, shard: _Shard, group_weights: np.ndarray, seed: tuple[int, int]
    ) -> _Gradient:
        """Update the group weights, and accumulate the gradient of the groups' weighted mean loss.

        The update needs every row's loss before any backward pass. So all micro-batches but the first run
        forward twice, once without a graph, and the first keeps its graph during the update.
        """
        later = range(1, len(shard.micro_batches))
        with torch.no_grad():
            later_metrics = [self._forward(shard, index, seed)[1] for index in later]
        with self._all_reduce_if_last(shard, 0):
            losses, first_metrics = self._forward(shard, 0, seed)
            totals = shard.group_totals(to_host(first_metrics, *later_metrics), len(group_weights))
            loss_sums, _, counts = totals
            new_weights, row_weights = groupdro_step(
                group_weights, loss_sums, counts, self.objective.step_size
            )
            self._backward(shard, 0, losses, row_weights)
        for index in later:
            with self._all_reduce_if_last(shard, index):
                losses, _ = self._forward(shard, index, seed)
                self._backward(shard, index, losses, row_weights)
        (norm,) = to_host(nn.utils.get_total_norm(self._gradients()))
        return _Gradient(new_weights, totals, norm.item())

    def _all_reduce_if_last(self, shard: _Shard, index: int) -> AbstractContextManager:
        """Return a context in which DDP all-reduces the gradients only if this micro-batch is the last."""
        is_last = index == len(shard.micro_batches) - 1
        return nullcontext() if is_last else self.accelerator.no_sync(self.model)

    def _forward(self, shard: _Shard, index: int, seed: tuple[int, int]) -> tuple[Tensor, Tensor]:
        """Return a micro-batch's per-row losses, and its detached metrics: [losses, is_correct]."""
        # Seeding by step, rank and micro-batch makes dropout repeat in a second pass and after a resume.
        entropy = np.random.SeedSequence([*seed, self.accelerator.process_index, index])
        torch.manual_seed(int(entropy.generate_state(1)[0]))
        rows = shard.micro_batches[index]
        # DDP's forward communicates even without gradients, and other ranks may have fewer micro-batches.
        model = self.model if torch.is_grad_enabled() else self._classifier
        logits, _ = model([shard.batch.sequences[row] for row in rows])
        labels = to_device(shard.batch.labels[rows], logits.device, torch.long)
        losses = self._row_losses(logits, labels, shard.batch.groups[rows])
        if shard.batch.sample_weights is not None:
            losses = losses * to_device(shard.batch.sample_weights[rows], losses.device, losses.dtype)
        is_correct = (logits.argmax(1) == labels).to(losses.dtype)
        return losses, torch.stack([losses.detach(), is_correct])

    @cached_property
    def _user_loss(self) -> Callable[..., Any] | None:
        return self.objective.user_function("loss")

    def _row_losses(self, logits: Tensor, labels: Tensor, groups: np.ndarray) -> Tensor:
        """Return each row's cross-entropy, or the user's loss."""
        if not self._user_loss:
            return nn.functional.cross_entropy(logits, labels, reduction="none")
        try:
            losses = self._user_loss(logits, labels, to_device(groups, logits.device, torch.long))
        except Exception as error:
            raise InputError(f"objective.loss failed. {describe_failure(error)}") from error
        if not isinstance(losses, Tensor) or losses.shape != labels.shape:
            found = (
                f"the shape {tuple(losses.shape)}" if isinstance(losses, Tensor) else type(losses).__name__
            )
            raise InputError(
                f"objective.loss must return a tensor with one loss for each of {len(labels)} rows, and gave "
                f'{found}. Give torch\'s losses reduction="none".'
            )
        if logits.requires_grad and not losses.requires_grad:
            raise InputError("objective.loss has no gradient. Compute it from the logits, with torch alone.")
        return losses

    def _backward(self, shard: _Shard, index: int, losses: Tensor, row_weights: np.ndarray) -> None:
        """Backpropagate a micro-batch's weighted losses. `row_weights[g]` weights each row of group g."""
        # DDP averages the ranks' gradients, so multiplying by the world size gives their sum.
        scale = self._loss_factor * shard.weight * self.accelerator.num_processes
        coefficients = scale * row_weights[shard.batch.groups[shard.micro_batches[index]]]
        (losses @ to_device(coefficients, losses.device, losses.dtype)).backward()

    def _gradients(self) -> list[Tensor]:
        return [parameter.grad for parameter in self.model.parameters() if parameter.grad is not None]

    def _apply_gradient(self, divisor: float) -> None:
        gradients = self._gradients()
        if self.optimizer.defaults.get("fused"):
            # The fused optimiser divides as it goes, which saves a pass over the gradients.
            self.optimizer.grad_scale = gradients[0].new_full((), divisor, dtype=torch.float32)
        else:
            for gradient in gradients:
                gradient.div_(divisor)
        self.optimizer.step()

    def _zero_gradient(self) -> None:
        for module in self.model.modules():
            for parameter in module.parameters(recurse=False):
                # Zeroing the embeddings' gradient is cheaper than allocating it again.
                reuse = isinstance(module, nn.Embedding) and parameter.grad is not None
                parameter.grad = parameter.grad.zero_() if reuse else None


def make_optimizer(model: nn.Module, recipe: Recipe) -> torch.optim.AdamW:
    """Return AdamW with, as in WILDS, no weight decay on biases or on parameters named LayerNorm.weight."""
    decayed: list[Tensor] = []
    exempt: list[Tensor] = []
    for name, parameter in model.named_parameters():
        if "bias" in name or "LayerNorm.weight" in name:
            exempt.append(parameter)
        else:
            decayed.append(parameter)
    groups = [{"params": decayed, "weight_decay": recipe.weight_decay}, {"params": exempt, "weight_decay": 0}]
    fused = next(model.parameters()).device.type in _FUSED_DEVICES
    return torch.optim.AdamW(groups, lr=recipe.lr, eps=recipe.epsilon or TORCH_EPSILON, fused=fused)


def data_parallel(classifier: Classifier) -> nn.Module:
    """Wrap the classifier in DDP if there are several ranks."""
    if not is_distributed():
        return classifier
    return DistributedDataParallel(
        classifier,
        process_group=gradient_group(classifier.model.device.type),
        find_unused_parameters=may_leave_parameters_unused(classifier),
    )


def may_leave_parameters_unused(classifier: Classifier) -> bool:
    """Return whether DDP needs `find_unused_parameters`, which costs a search and a GPU sync every step."""
    config = classifier.model.config.to_dict()
    if any(value for key, value in config.items() if key.endswith("layerdrop") or "experts" in key):
        return True  # LayerDrop and mixtures of experts use different parameters at each step
    # Any other model uses the same ones every time, so one short pass decides.
    classifier.eval()
    logits, _ = classifier([np.array(classifier.tokenizer("a b")["input_ids"] or [0])])  # any non-empty input
    logits.sum().backward()
    has_unused = any(p.requires_grad and p.grad is None for p in classifier.parameters())
    classifier.zero_grad()
    return has_unused
