"""One optimiser step on a global batch, split over processes and micro-batches."""

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
import torch
from accelerate import Accelerator
from torch import Tensor, nn

from queueing.errors import InputError
from train.objectives import Objective, groupdro_step
from train.processes import sum_over_processes
from train.recipe import Recipe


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
    return torch.optim.AdamW(groups, lr=recipe.lr, fused=True)


@dataclass(frozen=True)
class Stepper:
    model: nn.Module
    optimizer: torch.optim.Optimizer
    accelerator: Accelerator
    objective: Objective
    recipe: Recipe

    def step(self, batch: Batch, weights: np.ndarray, seed: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the new group weights, and each group's loss sum, correct count and row count."""
        accelerator, groups = self.accelerator, len(weights)
        by_length = np.argsort([-len(sequence) for sequence in batch.sequences], kind="stable")
        mine = by_length[accelerator.process_index :: accelerator.num_processes]
        # A process without rows must still join the gradient exchange, so it runs one at no weight.
        presence = float(len(mine) > 0)
        mine = mine if len(mine) else by_length[-1:]
        size = self.recipe.micro_batch_size or len(mine)
        parts = [mine[start : start + size] for start in range(0, len(mine), size)]

        def forward(number: int) -> tuple[Tensor, np.ndarray]:
            # Seeding by position makes dropout repeat in a second pass and after a resume.
            entropy = np.random.SeedSequence([*seed, accelerator.process_index, number])
            torch.manual_seed(int(entropy.generate_state(1)[0]))
            rows = parts[number]
            logits, _ = self.model([batch.sequences[row] for row in rows])
            labels = torch.as_tensor(batch.labels[rows], dtype=torch.long, device=logits.device)
            losses = nn.functional.cross_entropy(logits, labels, reduction="none")
            columns = (losses.detach().cpu(), (logits.argmax(1) == labels).cpu(), None)
            return losses, presence * np.array([np.bincount(batch.groups[rows], c, groups) for c in columns])

        self.model.train()
        robust = self.objective.weighting == "groupdro"
        row_weight = np.full(groups, 1 / len(batch.labels))
        # GroupDRO needs every loss before any gradient. The first part keeps its graph until then.
        totals = np.zeros((3, groups))
        if robust:
            with torch.no_grad():
                totals += sum(forward(number)[1] for number in range(1, len(parts)))
        for number, rows in enumerate(parts):
            with nullcontext() if number == len(parts) - 1 else accelerator.no_sync(self.model):
                losses, tally = forward(number)
                if not robust:
                    totals += tally
                elif number == 0:
                    totals = sum_over_processes(totals + tally)
                    weights, row_weight = groupdro_step(
                        weights, totals[0], totals[2], self.objective.step_size
                    )
                # The processes' gradients are averaged, and the loss wants their sum.
                scale = presence * accelerator.num_processes * row_weight[batch.groups[rows]]
                (losses @ torch.as_tensor(scale, dtype=losses.dtype, device=losses.device)).backward()
        self._descend(seed[1])
        return weights, totals if robust else sum_over_processes(totals)

    def _descend(self, step: int) -> None:
        norm = nn.utils.get_total_norm([p.grad for p in self.model.parameters() if p.grad is not None])
        if not torch.isfinite(norm):
            raise InputError(
                f"The loss or its gradient is NaN or infinite at step {step + 1}; any checkpoint is intact. "
                "Lower train.lr or set train.precision=fp32, and add train.restart=true."
            )
        # The fused optimiser divides by grad_scale as it goes, which saves clipping a pass of its own.
        self.optimizer.grad_scale = ((norm + 1e-6) / self.recipe.clip).clamp(min=1).float()
        self.optimizer.step()
        for module in self.model.modules():
            for parameter in module.parameters(recurse=False):
                # Clearing the embeddings' gradient is cheaper than allocating it again.
                keep = isinstance(module, nn.Embedding) and parameter.grad is not None
                parameter.grad = parameter.grad.zero_() if keep else None
