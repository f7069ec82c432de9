"""Try this machine and these settings briefly, and say how long the run will take. It stores nothing."""

import os
import shutil
import socket
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from pipeline import projection
from pipeline.checks import check_before_work
from pipeline.console import say, show_table
from pipeline.inputs import load_candidates, load_system, other_systems, simulated_paths, source_description
from pipeline.models.plan import planned_objectives
from pipeline.models.trained import load_comments, usable_models
from pipeline.projection import Part, size
from pipeline.run import Run
from queueing.errors import InputError
from queueing.progress import duration
from train.cluster.processes import is_distributed
from train.cluster.workers import on_every_process
from train.device.allocator import keep_freed_memory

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
        parts.append(projection.networks(settings, run.once(load_system)))
    if "simulate" in stages:
        system, paths = run.once(load_system), simulated_paths(run)
        parts.append(projection.simulation(settings, system, paths, 1 + len(other_systems(run))))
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
        parts.append(projection.training(settings.train, comments, models, tried))
    if set(stages) - {"fetch", "preflight", "train"}:
        parts.append(projection.scoring(comments, models, tried))
    if "sweep" in stages:
        parts.append(projection.sweep(settings, comments, run.once(load_system), tried.width))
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
