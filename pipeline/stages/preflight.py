"""The preflight stage: check the machine and the settings, and project the run's time and disk space.

Each costly stage is timed on a small sample and scaled up. Nothing is stored.
"""

import math
import os
import shutil
import socket
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from evaluate.comparison.evaluators import budgeted_paths
from evaluate.inputs.scores.trained import label_classes
from pipeline.checks import check_before_work
from pipeline.console import say, show_table
from pipeline.inputs import load_candidates, load_system, other_systems, scores_description, simulated_paths
from pipeline.models import load_comments, planned_objectives, usable_models
from pipeline.run import Run
from pipeline.settings import Settings
from queueing.errors import InputError
from queueing.policies import PCMU, POLICIES
from queueing.policies.network import network_policy
from queueing.progress import format_duration
from queueing.simulator import simulate
from queueing.system import System
from train.cluster.processes import is_distributed
from train.cluster.workers import on_every_process
from train.data.comments import Comments
from train.recipes import DQN_GRID, Recipe

if TYPE_CHECKING:
    from train.fine_tuning.dry_run import DryRun

# Sample sizes. They are conventions, which trade a projection's accuracy against a preflight of about a
# minute. docs/cluster.md compares a projection with a measured run.
_SAMPLE_COMMENTS = 2_000
_SAMPLE_SWEEP_ROWS = 8_192
_SAMPLE_NETWORKS, _SAMPLE_DQN_STEPS, _SAMPLE_DQN_PATHS = 4, 10_000, 200
_SAMPLE_SIMULATION_PATHS = 2_000
# These stages take seconds to a minute whatever the model, so they get a rough allowance and are not timed.
_ALLOWANCE_SECONDS = {"confusion": 5, "select": 20, "triage": 5, "report": 40}
_ALLOWANCE_BYTES = 10e6

_VALUE_BYTES = 4  # a float32 feature, or an int32 token
_SCORE_ROW_BYTES = 20  # a rough size for a row of scores.parquet
# Two checkpoints exist while one replaces the other. Each holds four model-sized arrays: the weights, the
# best epoch's weights and Adam's two moments.
_CHECKPOINT_MODEL_COPIES = 2 * 4
_DEFAULT_CANDIDATES = 3  # `simulate` runs the base, the selected and the recommended candidate


@dataclass(frozen=True)
class Projection:
    """The projected cost of a stage. `workload` says in words how much it has to do."""

    stage: str
    workload: str
    seconds: float
    stored_bytes: float = 0.0
    temporary_bytes: float = 0.0


def execute(run: Run) -> list[Projection]:
    """Run the checks, and return a projection for the stages that `stage=all` would run."""
    settings, stages = run.settings, run.settings.listed_stages
    check_before_work(run, stages)
    run.folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".preflight-", dir=run.folder) as scratch:
        benchmark = _benchmark_machine(run, run.folder / Path(scratch).name)
    projections = _project_model_stages(run, benchmark) if benchmark else []
    if "dqn" in stages:
        projections.append(_project_dqn(settings, run.once(load_system)))
    if "simulate" in stages:
        system, paths = run.once(load_system), simulated_paths(run)
        projections.append(_project_simulation(settings, system, paths, 1 + len(other_systems(run))))
    if cheap_stages := [stage for stage in stages if stage in _ALLOWANCE_SECONDS]:
        seconds = sum(_ALLOWANCE_SECONDS[stage] for stage in cheap_stages)
        stored_bytes = _ALLOWANCE_BYTES
        if benchmark and "select" in cheap_stages:  # it exports up to two models
            stored_bytes += 2 * benchmark.model_bytes
        projections.append(
            Projection(", ".join(cheap_stages), "an allowance, not tried", seconds, stored_bytes)
        )
    return projections


def show(run: Run, projections: list[Projection]) -> None:
    """Print the projections, and raise if the disk is too small for them."""
    total_seconds = sum(projection.seconds for projection in projections)
    total_bytes = sum(projection.stored_bytes for projection in projections)
    rows = [
        (row.stage, row.workload, format_duration(row.seconds), _format_bytes(row.stored_bytes))
        for row in [*projections, Projection("all", "", total_seconds, total_bytes)]
    ]
    title = "Projected for this hardware, one stage after another, with no work done yet"
    show_table(title, ("stage", "work", "time", "disk"), rows)

    # Disk use peaks at the end or during training, which comes first and is the only user of temporary files.
    during_training = sum(
        row.stored_bytes + row.temporary_bytes for row in projections if row.temporary_bytes
    )
    peak, free = max(total_bytes, during_training), shutil.disk_usage(run.folder).free
    say(f"\nThe run needs up to {_format_bytes(peak)} in {run.folder}, where {_format_bytes(free)} are free.")
    if peak > free:
        already_used = sum(path.stat().st_size for path in run.folder.rglob("*") if path.is_file())
        shortfall = peak - free - already_used
        if shortfall > 0:
            raise InputError(
                f"{run.folder} lacks {_format_bytes(shortfall)}. Free some space, or set another run_dir."
            )
    say("Preflight passed.")


def _benchmark_machine(run: Run, scratch: Path) -> "DryRun | None":
    """Check the processes and the data. If the run trains or scores, time a few steps of its model."""
    settings = run.settings
    uses_model = bool({"train", "score"}.intersection(settings.listed_stages))
    if uses_model or is_distributed():
        from train.fine_tuning.dry_run import check_processes

        hardware = on_every_process(check_processes, settings.train, run.folder)
    else:
        say(f"Preflight on {socket.gethostname()}, with {os.cpu_count()} cores. This run needs no GPU.")
    if not uses_model:
        if not settings.has_models:
            if set(settings.listed_stages) - {"triage"}:  # triage reads the scores for a queue of its own
                run.once(load_candidates)
            say(f"Data: {scores_description(run)}")
        return None
    from train.device import keep_freed_memory
    from train.fine_tuning.dry_run import dry_run

    comments = run.once(load_comments)
    say(f"Data: {comments.description}")
    split = "train" if settings.train.epochs else "val"
    rows = comments.rows.iloc[comments.positions(split)][["text", "label"]]
    # Try the most demanding case: the longest comment, and GroupDRO if it is planned.
    longest = rows.iloc[[rows.text.str.len().argmax()]]
    sample = pd.concat([rows.sample(_SAMPLE_COMMENTS, replace=True, random_state=0), longest])
    objectives = run.once(planned_objectives).values()
    objective = max(objectives, key=lambda objective: objective.loss_name == "groupdro")
    on_every_process(keep_freed_memory)
    return on_every_process(
        dry_run, sample, comments.label_names, objective, settings.train, hardware, scratch
    )


def _project_model_stages(run: Run, benchmark: "DryRun") -> list[Projection]:
    settings, stages, comments = run.settings, run.settings.listed_stages, run.once(load_comments)
    n_models = len(run.once(planned_objectives) if "train" in stages else run.once(usable_models))
    projections = []
    if "train" in stages:
        projections.append(_project_training(settings.train, comments, n_models, benchmark))
    if set(stages) - {"fetch", "preflight", "train"}:  # any later stage scores the models first
        projections.append(_project_scoring(comments, n_models, benchmark))
    if "sweep" in stages:
        projections.append(_project_sweep(settings, comments, run.once(load_system), benchmark.width))
    return projections


def _project_training(recipe: Recipe, comments: Comments, n_models: int, benchmark: "DryRun") -> Projection:
    n_rows = len(comments.rows)
    steps = recipe.epochs * math.ceil(len(comments.positions("train")) / recipe.batch_size)
    training_seconds = steps * benchmark.step_seconds
    validation_seconds = (
        max(recipe.epochs, 1) * len(comments.positions("val")) * benchmark.scoring_seconds_per_row
    )
    # A checkpoint is written after each epoch and on a timer, but at most once a step.
    interval_seconds = 60 * recipe.checkpoint_minutes
    timed_checkpoints = training_seconds // interval_seconds if interval_seconds else steps
    checkpoint_seconds = min(recipe.epochs + timed_checkpoints, steps) * benchmark.checkpoint_seconds
    model_seconds = benchmark.load_seconds + training_seconds + validation_seconds + checkpoint_seconds
    tunes_all_weights = recipe.epochs > 0 and not recipe.lora.rank  # adapters are small
    return Projection(
        "train",
        f"{n_models} × {steps:,} steps, {format_duration(model_seconds)} a model",
        seconds=n_models * model_seconds + n_rows * benchmark.tokenising_seconds_per_row,
        stored_bytes=n_models * benchmark.model_bytes + n_rows * benchmark.tokens_per_row * _VALUE_BYTES,
        temporary_bytes=_CHECKPOINT_MODEL_COPIES * benchmark.model_bytes * tunes_all_weights,
    )


def _project_scoring(comments: Comments, n_models: int, benchmark: "DryRun") -> Projection:
    # The base model computes features for the held-out rows and the sweep's rows. The others score only
    # the test rows, as training has saved their validation scores.
    held_out_rows = len(comments.positions("val", "test"))
    feature_rows = held_out_rows + _count_sweep_rows(comments)
    n_rows = feature_rows + (n_models - 1) * len(comments.positions("test"))
    feature_bytes = feature_rows * benchmark.width * _VALUE_BYTES
    score_bytes = 2 * n_models * held_out_rows * _SCORE_ROW_BYTES  # each model's table, and the joined one
    return Projection(
        "score",
        f"{n_rows:,} comments",
        seconds=n_models * benchmark.load_seconds + n_rows * benchmark.scoring_seconds_per_row,
        stored_bytes=feature_bytes + score_bytes,
    )


def _project_sweep(settings: Settings, comments: Comments, system: System, n_features: int) -> Projection:
    """Time one epoch of all the heads on random features. A head has a weight per feature, and a bias."""
    from train.heads import TrainingRows, fit_heads, fit_regret_head

    recipe = replace(settings.sweep, epochs=1)
    n_heads = len(recipe.names)
    features = np.random.default_rng(0).random((_SAMPLE_SWEEP_ROWS, n_features), np.float32)
    classes = np.arange(_SAMPLE_SWEEP_ROWS) % len(system)
    rows = TrainingRows(features, classes % 2, classes)  # any labels will do for timing
    label_count = len(comments.many_labels)
    initial_head = np.zeros((label_count, n_features + 1) if label_count else n_features + 1, np.float32)
    loss_weights, queues = np.ones((n_heads, len(system))), label_classes(system, comments.many_labels)

    def fit() -> None:
        fit_heads(rows, initial_head, loss_weights, recipe, 0)
        fit_regret_head(rows, initial_head, system, queues, recipe, 0)

    # Evaluating a held-out row costs about as much as training on one.
    row_visits = settings.sweep.epochs * _count_sweep_rows(comments) + len(comments.positions("val", "test"))
    seconds = _time_after_warm_up(fit) * row_visits / _SAMPLE_SWEEP_ROWS
    return Projection("sweep", f"{n_heads:,} heads", seconds, stored_bytes=n_heads * initial_head.nbytes)


def _project_dqn(settings: Settings, system: System) -> Projection:
    """Time the set-up, the training and the evaluation of the first few Q-networks."""
    from train.dqn import parallel_networks, train_dqn, warm_up_steps

    dqn, confusion = settings.dqn, np.eye(len(system))
    steps = min(dqn.steps, _SAMPLE_DQN_STEPS)
    paths = min(dqn.paths, budgeted_paths(system, _SAMPLE_DQN_PATHS))
    sample = [DQN_GRID[number] for number in dqn.numbers[:_SAMPLE_NETWORKS]]
    setup_seconds = _time_after_warm_up(lambda: train_dqn(system, confusion, sample[0], 1, 0))

    start = time.perf_counter()
    networks = [train_dqn(system, confusion, setting, steps, 0, dqn.mask) for setting in sample]
    training_seconds = max((time.perf_counter() - start) / len(sample) - setup_seconds, 0)
    # Only the steps after the warm-up update the network.
    training_seconds *= (dqn.steps - warm_up_steps(dqn.steps)) / (steps - warm_up_steps(steps))

    policies = [network_policy(layers, mask=dqn.mask) for layers in networks]
    evaluation_seconds = _time_after_warm_up(
        lambda: [simulate(system, [policy], confusion, paths=paths, threads=1) for policy in policies]
    )
    network_seconds = setup_seconds + training_seconds + evaluation_seconds / len(sample) * dqn.paths / paths
    network_bytes = np.mean([sum(array.nbytes for layer in layers for array in layer) for layers in networks])
    count = len(dqn.numbers)
    workload = f"{count} settings, {format_duration(network_seconds)} each"
    seconds = count * network_seconds / parallel_networks(count)
    return Projection("dqn", workload, seconds, stored_bytes=count * float(network_bytes))


def _project_simulation(settings: Settings, system: System, paths: int, n_queues: int) -> Projection:
    options = settings.simulate
    policies = [name for name in options.policies if name in POLICIES] or [PCMU.name]
    sample_paths = min(paths, budgeted_paths(system, _SAMPLE_SIMULATION_PATHS))
    sample_seconds = _time_after_warm_up(
        lambda: simulate(system, policies, np.eye(len(system)), paths=sample_paths, threads=options.threads)
    )
    n_candidates = len(options.candidates) if options.candidates else _DEFAULT_CANDIDATES
    workload = f"{paths:,} paths on {n_queues} {'queues' if n_queues > 1 else 'queue'}"
    return Projection("simulate", workload, sample_seconds * paths / sample_paths * n_candidates * n_queues)


def _count_sweep_rows(comments: Comments) -> int:
    """Count the training rows that belong to a class of the queue."""
    return int(comments.in_queue[comments.positions("train")].sum())


def _time_after_warm_up(work: Callable[[], object]) -> float:
    """Time the second call of `work`, in seconds. The first may import, compile or allocate."""
    work()
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _format_bytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{math.ceil(size / 1e6)} MB"
