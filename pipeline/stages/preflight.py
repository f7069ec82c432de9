"""Try this machine and these settings briefly, and say how long the run will take. It stores nothing.

The time and disk of a whole run, scaled up from brief trials of its parts.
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

from evaluate.comparison.evaluators import affordable_paths
from pipeline.checks import check_before_work
from pipeline.console import say, show_table
from pipeline.inputs import load_candidates, load_system, other_systems, simulated_paths, source_description
from pipeline.models import load_comments, planned_objectives, usable_models
from pipeline.run import Run
from pipeline.settings import Settings
from queueing.errors import InputError
from queueing.policies import PCMU, POLICIES
from queueing.policies.network import network_policy
from queueing.progress import duration
from queueing.simulator import simulate
from queueing.system import System
from train.cluster.processes import is_distributed
from train.cluster.workers import on_every_process
from train.data.comments import Comments
from train.device import keep_freed_memory
from train.recipes import GRID, Recipe

if TYPE_CHECKING:
    from train.fine_tuning.rehearsal import Rehearsal

_FLOAT_BYTES = 4
# The weights, the best epoch's and two moments. The old checkpoint stays until the new one is whole.
_CHECKPOINT_COPIES = 2 * 4
_SCORE_ROW_BYTES = 20
_TRIED_NETWORKS, _TRIED_STEPS, _TRIED_PATHS, _TRIED_ROWS = 4, 2_000, 200, 8_192


@dataclass(frozen=True)
class Part:
    """`kept` stays on disk, and `passing` is needed only while the part runs. Both are in bytes."""

    name: str
    work: str
    seconds: float
    kept: float = 0.0
    passing: float = 0.0


def training(recipe: Recipe, comments: Comments, models: int, tried: "Rehearsal") -> Part:
    rows = len(comments.rows)
    steps = recipe.epochs * math.ceil(len(comments.positions("train")) / recipe.batch_size)
    stepping = steps * tried.step_seconds
    validating = recipe.epochs * len(comments.positions("val")) * tried.scoring_seconds_per_row
    on_timer = stepping // (60 * recipe.checkpoint_minutes) if recipe.checkpoint_minutes else steps
    saving = min(recipe.epochs + on_timer, steps) * tried.checkpoint_seconds
    each = tried.load_seconds + stepping + validating + saving
    return Part(
        "train",
        f"{models} × {steps:,} steps, {duration(each)} a model",
        seconds=models * each + rows * tried.tokenising_seconds_per_row,
        kept=models * tried.model_bytes + rows * tried.tokens_per_row * _FLOAT_BYTES,
        passing=_CHECKPOINT_COPIES * tried.model_bytes,
    )


def scoring(comments: Comments, models: int, tried: "Rehearsal") -> Part:
    """One model's features take a pass over the queue's rows. The others have their val scores."""
    held_out = len(comments.positions("val", "test"))
    with_features = held_out + _sweep_rows(comments)
    rows = with_features + (models - 1) * len(comments.positions("test"))
    return Part(
        "score",
        f"{rows:,} comments",
        seconds=models * tried.load_seconds + rows * tried.scoring_seconds_per_row,
        kept=with_features * tried.width * _FLOAT_BYTES + 2 * models * held_out * _SCORE_ROW_BYTES,
    )


def sweep(settings: Settings, comments: Comments, system: System, width: int) -> Part:
    from train.heads import TrainingRows, fit_heads, fit_regret_head

    recipe, random = replace(settings.sweep, epochs=1), np.random.default_rng(0)
    classes = np.arange(_TRIED_ROWS) % len(system)
    rows = TrainingRows(random.random((_TRIED_ROWS, width), np.float32), classes % 2, classes)
    start, weights = np.zeros(width + 1, np.float32), np.ones((len(recipe.names), len(system)))

    def fit() -> None:
        fit_heads(rows, start, weights, recipe, 0)
        fit_regret_head(rows, start, system, recipe, 0)

    # Counting a held-out row costs about as much as training on one.
    passes = settings.sweep.epochs * _sweep_rows(comments) + len(comments.positions("val", "test"))
    seconds = _time_when_warm(fit) * passes / _TRIED_ROWS
    return Part("sweep", f"{len(recipe.names):,} heads", seconds, kept=weights.shape[0] * start.nbytes)


def networks(settings: Settings, system: System) -> Part:
    from train.dqn import train_dqn, warm_up_steps

    dqn, confusion = settings.dqn, np.eye(len(system))
    steps, paths = min(dqn.steps, _TRIED_STEPS), min(dqn.paths, affordable_paths(system, _TRIED_PATHS))
    tried = [GRID[number] for number in dqn.numbers[:_TRIED_NETWORKS]]
    setting_up = _time_when_warm(lambda: train_dqn(system, confusion, tried[0], 1, 0))
    start = time.perf_counter()
    trained = [train_dqn(system, confusion, setting, steps, 0) for setting in tried]
    learning = max((time.perf_counter() - start) / len(tried) - setting_up, 0)
    learning *= (dqn.steps - warm_up_steps(dqn.steps)) / (steps - warm_up_steps(steps))
    policies = [network_policy(layers) for layers in trained]
    judging = _time_when_warm(lambda: [simulate(system, [p], confusion, paths=paths) for p in policies])
    each = setting_up + learning + judging / len(policies) * dqn.paths / paths
    size = np.mean([sum(part.nbytes for layer in layers for part in layer) for layers in trained])
    count = len(dqn.numbers)
    return Part("dqn", f"{count} settings, {duration(each)} each", count * each, kept=count * float(size))


def simulation(settings: Settings, system: System, paths: int, queues: int) -> Part:
    policies = [name for name in settings.simulate.policies if name in POLICIES] or [PCMU.name]
    tried = min(paths, affordable_paths(system, 10 * _TRIED_PATHS))
    seconds = _time_when_warm(
        lambda: simulate(
            system, policies, np.eye(len(system)), paths=tried, threads=settings.simulate.threads
        )
    )
    # Without a list, the base, the selected and the recommended candidate run.
    candidates = len(settings.simulate.candidates or range(3))
    work = f"{paths:,} paths on {queues} queue{'s' * (queues > 1)}"
    return Part("simulate", work, seconds * paths / tried * candidates * queues)


def _sweep_rows(comments: Comments) -> int:
    return int(comments.in_queue[comments.positions("train")].sum())


def _time_when_warm(work: Callable[[], object]) -> float:
    """The first call may import, compile or allocate."""
    work()
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{math.ceil(count / 1e6)} MB"


if TYPE_CHECKING:
    from train.fine_tuning.rehearsal import Rehearsal

_SAMPLE_ROWS = 2_000
# These stages take seconds to a minute whatever the model, so they get an allowance and no trial.
_ALLOWED_SECONDS = {"confusion": 5, "select": 20, "triage": 5, "report": 40}
_ALLOWED_BYTES = 10e6


def execute(run: Run) -> list[Part]:
    settings, stages = run.settings, run.settings.listed_stages
    check_before_work(run, stages)
    run.folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".preflight-", dir=run.folder) as name:
        tried = _try_the_machine(run, run.folder / Path(name).name)
    parts = _model_parts(run, tried) if tried else []
    if "dqn" in stages:
        parts.append(networks(settings, run.once(load_system)))
    if "simulate" in stages:
        system, paths = run.once(load_system), simulated_paths(run)
        parts.append(simulation(settings, system, paths, 1 + len(other_systems(run))))
    if rest := [stage for stage in stages if stage in _ALLOWED_SECONDS]:
        # Selection exports up to two models.
        exported = 2 * tried.model_bytes if tried and "select" in rest else 0
        seconds = sum(_ALLOWED_SECONDS[stage] for stage in rest)
        parts.append(Part(", ".join(rest), "an allowance, not tried", seconds, exported + _ALLOWED_BYTES))
    return parts


def _try_the_machine(run: Run, scratch: Path) -> "Rehearsal | None":
    settings = run.settings
    uses_model = bool({"train", "score"}.intersection(settings.listed_stages))
    if uses_model or is_distributed():
        from train.fine_tuning.rehearsal import check_processes

        hardware = on_every_process(check_processes, settings.train, run.folder)
    else:
        say(f"Preflight on {socket.gethostname()}, with {os.cpu_count()} cores. This run needs no GPU.")
    if not uses_model:
        if not settings.has_models:
            if set(settings.listed_stages) - {"triage"}:  # triage reads the scores for a queue of its own
                run.once(load_candidates)
            say(f"Data: {source_description(run)}")
        return None
    from train.fine_tuning.rehearsal import rehearse

    comments = run.once(load_comments)
    say(f"Data: {comments.description}")
    train = comments.rows.iloc[comments.positions("train")][["text", "label"]]
    longest = train.iloc[[train.text.str.len().argmax()]]
    sample = pd.concat([train.sample(_SAMPLE_ROWS, replace=True, random_state=0), longest])
    # GroupDRO's step is the one that asks most of the device.
    objectives = run.once(planned_objectives).values()
    objective = max(objectives, key=lambda objective: objective.weighting == "groupdro")
    on_every_process(keep_freed_memory)
    return on_every_process(rehearse, sample, objective, settings.train, hardware, scratch)


def _model_parts(run: Run, tried: "Rehearsal") -> list[Part]:
    settings, stages, comments = run.settings, run.settings.listed_stages, run.once(load_comments)
    models = len(run.once(planned_objectives) if "train" in stages else run.once(usable_models))
    parts = []
    if "train" in stages:
        parts.append(training(settings.train, comments, models, tried))
    if set(stages) - {"fetch", "preflight", "train"}:
        parts.append(scoring(comments, models, tried))
    if "sweep" in stages:
        parts.append(sweep(settings, comments, run.once(load_system), tried.width))
    return parts


def show(run: Run, parts: list[Part]) -> None:
    kept = sum(part.kept for part in parts)
    trained = sum(part.kept + part.passing for part in parts if part.passing)
    peak, free = max(kept, trained), shutil.disk_usage(run.folder).free
    rows = [(part.name, part.work, duration(part.seconds), size(part.kept)) for part in parts]
    rows.append(("all", "", duration(sum(part.seconds for part in parts)), size(kept)))
    title = "Projected for this hardware, one stage after another, with no work done yet"
    show_table(title, ("stage", "work", "time", "disk"), rows)
    say(f"\nThe run needs up to {size(peak)} in {run.folder}, where {size(free)} are free.")
    if peak > free:
        used = sum(path.stat().st_size for path in run.folder.rglob("*") if path.is_file())
        if (lacking := peak - free - used) > 0:
            raise InputError(f"{run.folder} lacks {size(lacking)}. Free some space, or set another run_dir.")
    say("Preflight passed.")
