"""A few real steps on a model that is then thrown away, to check the device and to time it."""

import socket
import time
from collections import Counter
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
    is_distributed,
    is_main_process,
    process_count,
    require_shared,
)
from train.data.tokens import Tokens, tokenize
from train.device import announce, make_accelerator, survey
from train.fine_tuning.checkpoint import Checkpoint
from train.fine_tuning.step import Batch, Stepper, data_parallel, gradient_group, make_optimizer
from train.fine_tuning.trackers import require_trackers
from train.model.classifier import Classifier, score_rows
from train.objectives import Objective
from train.recipes import CHECKPOINT, Recipe
from train.records import Hardware, Progress

_TRAINING_SECONDS, _SCORING_SECONDS = 10.0, 5.0
_MOST_STEPS = 40
_COMPARED_ROWS = 8
# Rounding stays several times below these, and a wrong kernel far above.
_TOLERANCES = {"fp32": 1e-3, "fp16": 0.02, "bf16": 0.1}


@dataclass(frozen=True)
class Rehearsal:
    """Times are in seconds, with all processes at work. `width` counts the last layer's inputs."""

    model_bytes: int
    width: int
    tokens_per_row: float
    load_seconds: float
    tokenising_seconds_per_row: float
    step_seconds: float
    scoring_seconds_per_row: float
    checkpoint_seconds: float


def check_processes(recipe: Recipe, folder: Path) -> Hardware:
    """Name the hardware, and show that every process sees `folder` and can add up with the others."""
    device = make_accelerator(recipe.device).device
    hardware = survey(device, recipe.precision)
    announce(f"Preflight with torch {torch.__version__}", hardware, recipe.batch_size)
    nodes = Counter(gather(socket.gethostname()))
    _say("Processes by node: " + ", ".join(f"{count} on {node}" for node, count in nodes.items()))
    if is_distributed():
        require_shared(folder)
        _say("All processes see the run folder.")
        ranks, count = (
            torch.full((1024,), float(torch.distributed.get_rank()), device=device),
            process_count(),
        )
        torch.distributed.all_reduce(ranks, group=gradient_group(device.type))
        if not all(gather(bool((ranks == sum(range(count))).all()))):
            raise InputError("A sum over the processes came out wrong. Check the links between the GPUs.")
        _say("All processes can reduce.")
    return hardware


def rehearse(
    sample: pd.DataFrame, objective: Objective, recipe: Recipe, hardware: Hardware, scratch: Path
) -> Rehearsal:
    """`sample` has a text and a label for random training rows, and the longest comment last."""
    require_trackers(recipe.trackers)
    accelerator = make_accelerator(recipe.device)
    torch.manual_seed(0)
    start = time.perf_counter()
    classifier = Classifier(recipe.model, hardware.precision, recipe.fast_path).to(accelerator.device)
    load_seconds = time.perf_counter() - start
    parameters = sum(parameter.numel() for parameter in classifier.parameters())
    _say(f"Model: {recipe.model}, with {parameters:,} parameters")

    tokens = tokenize(sample.text, classifier.tokenizer, recipe.max_tokens, scratch)
    start = time.perf_counter()
    classifier.tokenizer(sample.text.tolist(), truncation=True, max_length=recipe.max_tokens)
    tokenising = (time.perf_counter() - start) / len(sample)
    rows = np.arange(len(sample) - 1)

    optimizer = make_optimizer(classifier, recipe)
    stepper = Stepper(data_parallel(classifier), optimizer, accelerator, objective, recipe)
    step_seconds = _time_steps(stepper, tokens, sample.label.to_numpy())
    scoring = _time_scoring(classifier, tokens, rows, accelerator, step_seconds / recipe.batch_size)
    start = time.perf_counter()
    from_main(Checkpoint(scratch / CHECKPOINT, {}, classifier, optimizer, Progress([])).save)
    checkpoint_seconds = time.perf_counter() - start
    _compare_with_cpu(classifier, tokens.take(rows[:_COMPARED_ROWS]))
    return Rehearsal(
        model_bytes=sum(parameter.nbytes for parameter in classifier.parameters()),
        width=classifier.last_layer.in_features,
        tokens_per_row=float(tokens.lengths(rows).mean()),
        load_seconds=load_seconds,
        tokenising_seconds_per_row=tokenising,
        step_seconds=step_seconds,
        scoring_seconds_per_row=scoring,
        checkpoint_seconds=checkpoint_seconds,
    )


def _time_steps(stepper: Stepper, tokens: Tokens, labels: np.ndarray) -> float:
    size, device, longest = stepper.recipe.batch_size, stepper.accelerator.device, len(labels) - 1

    def step(rows: np.ndarray, number: int) -> None:
        stepper.step(Batch(tokens.take(rows), labels[rows], labels[rows]), np.ones(2) / 2, (0, number))

    # The first steps allocate, so they are not timed. On a GPU they also show that the worst batch fits.
    for number in range(2):
        step(np.full(size, longest) if device.type == "cuda" else np.zeros(1, int), number)
    # A slow device gets through only a few batches, so those of the most usual length go first.
    batches = np.random.default_rng(0).integers(longest, size=(_MOST_STEPS, size))
    sizes = tokens.lengths(batches).sum(axis=1)
    start, steps, seconds = time.perf_counter(), 0, 0.0
    for rows in batches[np.argsort(np.abs(sizes - sizes.mean()))]:
        step(rows, 2 + steps)
        steps, seconds = steps + 1, broadcast(time.perf_counter() - start)
        if seconds > _TRAINING_SECONDS:
            break
    _say(f"Training: {steps * size / seconds:,.1f} comments a second, over {steps} steps")
    if device.type == "cuda":
        used, total = torch.cuda.max_memory_reserved(device), torch.cuda.mem_get_info(device)[1]
        _say(f"GPU memory: {used / 1e9:.1f} of {total / 1e9:.1f} GB for a batch of the longest comment")
    return seconds / steps


def _time_scoring(
    classifier: Classifier, tokens: Tokens, rows: np.ndarray, accelerator: Accelerator, training: float
) -> float:
    """Seconds a row. `training` is the same for training, which is about three times as slow."""
    wanted = int(np.clip(_SCORING_SECONDS * 3 / training, _COMPARED_ROWS, len(rows)))
    by_length = rows[np.argsort(tokens.lengths(rows))]
    picked = by_length[((np.arange(wanted) + 0.5) * len(rows) / wanted).astype(int)]
    score_rows(classifier, tokens, by_length[:1], accelerator)
    start = time.perf_counter()
    score_rows(classifier, tokens, picked, accelerator)
    seconds = time.perf_counter() - start
    _say(f"Scoring: {wanted / seconds:,.1f} comments a second, over {wanted:,} comments")
    return seconds / wanted


def _compare_with_cpu(classifier: Classifier, sequences: list[np.ndarray]) -> None:
    """Every process sets its own device against the stock model on a CPU, in fp32.

    A new head's logits hardly depend on the text, so the last layer's inputs are compared as well.
    """
    precision = classifier.precision_in_use
    if classifier.model.device.type == "cpu" and precision == "fp32" and not classifier.skips_padding:
        return _say("Logits: not compared, as this is the stock model on a CPU in fp32")
    with classifier.frozen():
        logits, inputs = (values.float().cpu() for values in classifier(sequences))
    classifier.zero_grad()
    classifier.precision, classifier.fast_path = "fp32", False
    with classifier.cpu().frozen():
        exact_logits, exact_inputs = classifier(sequences)
    logit_gap = float((logits - exact_logits).abs().max() / exact_logits.abs().max().clamp(min=1))
    input_gap = float((inputs - exact_inputs).norm() / exact_inputs.norm())
    reports = gather((socket.gethostname(), logit_gap, input_gap))
    tolerance = _TOLERANCES[precision]
    for rank, (host, *gaps) in enumerate(reports):
        if not all(gap <= tolerance for gap in gaps):
            raise InputError(
                f"Process {rank} on {host} does not compute what a CPU does: its logits are off by "
                f"{gaps[0]:.2g} and their inputs by {gaps[1]:.2g}, where {precision} allows {tolerance}. "
                "Try train.precision=fp32, another torch build or another node."
            )
    worst = max(gap for _, gap, _ in reports)
    _say(f"Logits: within {worst:.1g} of the stock model's on a CPU in fp32 ({precision} allows {tolerance})")


def _say(line: str) -> None:
    """Each line comes as its check passes, so a log shows where a job hangs."""
    if is_main_process():
        print(line, flush=True)
