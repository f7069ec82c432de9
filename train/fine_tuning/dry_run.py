"""The dry run of `stage=preflight`: check the ranks and devices, and time a few steps of a throwaway model.

Each line is printed as its check passes, so that a log shows where a job hangs.
"""

import socket
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from accelerate import Accelerator

from queueing.errors import InputError
from train.cluster.processes import (
    broadcast,
    from_main,
    gather,
    gradient_group,
    is_distributed,
    is_main_process,
    require_shared,
    world_size,
)
from train.data.tokens import Tokens
from train.device import detect_hardware, make_accelerator, report_hardware
from train.fine_tuning.checkpoint import Checkpoint
from train.fine_tuning.step import Batch, Stepper, data_parallel, make_optimizer
from train.fine_tuning.trackers import require_trackers
from train.model.classifier import Classifier, score_rows
from train.model.loading import load_starting_model
from train.objectives import Objective
from train.recipes import CHECKPOINT, Recipe
from train.records import Hardware, Progress

# Limits on the timings and the CPU comparison. Conventions, which keep a preflight to about a minute.
_TRAINING_SECONDS, _SCORING_SECONDS = 10.0, 5.0
_MAX_TIMED_STEPS = 40
_COMPARED_ROWS = 8
# The first steps allocate the gradients and the optimiser's state, so they are not timed.
_WARM_UP_STEPS = 2
# Relative errors allowed against a CPU. Rounding stays several times below, and a wrong kernel far above.
_TOLERANCES = {"fp32": 1e-3, "fp16": 0.02, "bf16": 0.1}


@dataclass(frozen=True)
class DryRun:
    """A dry run's sizes, and its times with all ranks at work. `width` counts the last layer's inputs."""

    model_bytes: int
    width: int
    tokens_per_row: float
    load_seconds: float
    tokenising_seconds_per_row: float
    step_seconds: float
    scoring_seconds_per_row: float
    checkpoint_seconds: float


def check_processes(recipe: Recipe, folder: Path) -> Hardware:
    """Report and return the hardware, and check that all ranks see `folder` and can all-reduce."""
    device = make_accelerator(recipe.device).device
    hardware = detect_hardware(device, recipe.precision)
    report_hardware(f"Preflight with torch {torch.__version__}", hardware, recipe.batch_size)
    nodes = Counter(gather(socket.gethostname()))
    _print_on_main("Processes by node: " + ", ".join(f"{count} on {node}" for node, count in nodes.items()))
    if is_distributed():
        require_shared(folder)
        _print_on_main("All processes see the run folder.")
        rank_sum = torch.full((1024,), float(torch.distributed.get_rank()), device=device)
        torch.distributed.all_reduce(rank_sum, group=gradient_group(device.type))
        is_correct = bool((rank_sum == sum(range(world_size()))).all())
        if not all(gather(is_correct)):
            raise InputError("A sum over the processes came out wrong. Check the links between the GPUs.")
        _print_on_main("All processes can reduce.")
    return hardware


def dry_run(
    sample: pd.DataFrame,
    label_names: Sequence[str],
    objective: Objective,
    recipe: Recipe,
    hardware: Hardware,
    scratch: Path,
) -> DryRun:
    """Time loading, tokenising, training, scoring and checkpointing, and check the logits against a CPU's.

    `sample` has the text and label of random training rows. Its last row is the longest comment.
    """
    require_trackers(recipe.trackers)
    accelerator = make_accelerator(recipe.device)
    torch.manual_seed(0)
    start = time.perf_counter()
    classifier = load_starting_model(recipe, label_names, hardware.precision).to(accelerator.device)
    load_seconds = time.perf_counter() - start
    parameter_count = sum(parameter.numel() for parameter in classifier.parameters())
    _print_on_main(f"Model: {recipe.model}, with {parameter_count:,} parameters")

    tokens = classifier.tokenize(sample.text, recipe.max_tokens, scratch)
    start = time.perf_counter()
    classifier.tokenizer(sample.text.tolist(), truncation=True, max_length=recipe.max_tokens)
    tokenising_seconds = time.perf_counter() - start

    step_seconds = checkpoint_seconds = 0.0
    if recipe.epochs:
        optimizer = make_optimizer(classifier, recipe)
        stepper = Stepper(data_parallel(classifier), optimizer, accelerator, objective, recipe)
        step_seconds = _seconds_per_step(stepper, tokens, sample.label.to_numpy(), len(label_names))
        start = time.perf_counter()
        from_main(Checkpoint(scratch / CHECKPOINT, {}, classifier, optimizer, Progress([])).save)
        checkpoint_seconds = time.perf_counter() - start

    rows = np.arange(len(sample) - 1)  # without the longest comment
    scoring_seconds = _time_scoring(classifier, tokens, rows, accelerator)
    _compare_with_cpu(classifier, tokens.take(rows[:_COMPARED_ROWS]))
    return DryRun(
        model_bytes=sum(parameter.nbytes for parameter in classifier.parameters()),
        width=classifier.last_layer.in_features,
        tokens_per_row=float(tokens.lengths(rows).mean()),
        load_seconds=load_seconds,
        tokenising_seconds_per_row=tokenising_seconds / len(sample),
        step_seconds=step_seconds,
        scoring_seconds_per_row=scoring_seconds,
        checkpoint_seconds=checkpoint_seconds,
    )


def _seconds_per_step(stepper: Stepper, tokens: Tokens, labels: np.ndarray, label_count: int) -> float:
    batch_size, device = stepper.recipe.batch_size, stepper.accelerator.device
    longest_row = len(labels) - 1

    def step(rows: np.ndarray, number: int) -> None:
        batch = Batch(tokens.take(rows), labels[rows], groups=labels[rows])
        stepper.step(
            batch, np.ones(label_count) / label_count, (0, number)
        )  # the labels serve as groups; the seed is 0

    # On a GPU, the warm-up also shows that the largest possible batch fits in memory.
    warm_up_rows = np.full(batch_size, longest_row) if device.type == "cuda" else np.zeros(1, int)
    for number in range(_WARM_UP_STEPS):
        step(warm_up_rows, number)

    # A slow device gets through only a few batches, so those of the most typical size go first.
    batches = np.random.default_rng(0).integers(longest_row, size=(_MAX_TIMED_STEPS, batch_size))
    token_counts = tokens.lengths(batches).sum(axis=1)
    start, steps, seconds = time.perf_counter(), 0, 0.0
    for rows in batches[np.argsort(np.abs(token_counts - token_counts.mean()))]:
        step(rows, _WARM_UP_STEPS + steps)
        steps += 1
        seconds = broadcast(time.perf_counter() - start)  # so that all ranks stop at the same step
        if seconds > _TRAINING_SECONDS:
            break
    _print_on_main(f"Training: {steps * batch_size / seconds:,.1f} comments a second, over {steps} steps")
    if device.type == "cuda":
        used_gb = torch.cuda.max_memory_reserved(device) / 1e9
        total_gb = torch.cuda.mem_get_info(device)[1] / 1e9
        _print_on_main(f"GPU memory: {used_gb:.1f} of {total_gb:.1f} GB for a batch of the longest comment")
    return seconds / steps


def _time_scoring(
    classifier: Classifier, tokens: Tokens, rows: np.ndarray, accelerator: Accelerator
) -> float:
    """Return the seconds that scoring a row takes, from rows at evenly spaced quantiles of length."""
    by_length = rows[np.argsort(tokens.lengths(rows))]

    def seconds_for(count: int) -> float:
        start = time.perf_counter()
        timed_rows = by_length[((np.arange(count) + 0.5) * len(rows) / count).astype(int)]
        score_rows(classifier, tokens, timed_rows, accelerator)
        return broadcast(time.perf_counter() - start)  # so that all ranks choose the same count

    count, seconds = _COMPARED_ROWS, seconds_for(_COMPARED_ROWS)  # a warm-up
    # Small batches are slower by the row, so the count grows until it fills at least half of the time.
    while True:
        count = int(np.clip(count * _SCORING_SECONDS / seconds, _COMPARED_ROWS, len(rows)))
        seconds = seconds_for(count)
        if count == len(rows) or seconds > _SCORING_SECONDS / 2:
            break
    _print_on_main(f"Scoring: {count / seconds:,.1f} comments a second, over {count:,} comments")
    return seconds / count


def _compare_with_cpu(classifier: Classifier, sequences: list[np.ndarray]) -> None:
    """Raise unless all ranks' outputs match plain transformers' in fp32. This moves the model to the CPU.

    An untrained head's logits hardly depend on the text, so the last layer's inputs are compared as well.
    """
    precision = classifier.precision_in_use
    if classifier.model.device.type == "cpu" and precision == "fp32" and not classifier.skips_padding:
        return _print_on_main("Logits: not compared, as this is the stock model on a CPU in fp32")
    with classifier.frozen():
        logits, features = (values.float().cpu() for values in classifier(sequences))
    classifier.zero_grad()
    classifier.precision, classifier.fast_path = "fp32", False
    with classifier.cpu().frozen():
        cpu_logits, cpu_features = classifier(sequences)

    reports = gather(
        (
            socket.gethostname(),
            float((logits - cpu_logits).abs().max() / cpu_logits.abs().max().clamp(min=1)),
            float((features - cpu_features).norm() / cpu_features.norm()),
        )
    )
    tolerance = _TOLERANCES[precision]
    for rank, (host, logit_error, feature_error) in enumerate(reports):
        if not (logit_error <= tolerance and feature_error <= tolerance):  # NaN must fail too
            raise InputError(
                f"Process {rank} on {host} does not compute what a CPU does: its logits are off by "
                f"{logit_error:.2g} and their inputs by {feature_error:.2g}, where {precision} allows "
                f"{tolerance}. Try train.precision=fp32, another torch build or another node."
            )
    worst = max(logit_error for _, logit_error, _ in reports)
    _print_on_main(
        f"Logits: within {worst:.1g} of the stock model's on a CPU in fp32 ({precision} allows {tolerance})"
    )


def _print_on_main(line: str) -> None:
    if is_main_process():
        print(line, flush=True)
