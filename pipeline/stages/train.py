"""Fine-tune each objective into train/MODEL/."""

import re
import time
from dataclasses import asdict, replace
from functools import partial
from operator import attrgetter
from pathlib import Path

from pipeline.console import show_table
from pipeline.models import load_comments, trained_models
from pipeline.run import Result, Run, file_digest, files_under, identity
from queueing.errors import InputError
from train.allocator import keep_freed_memory
from train.objectives import Objective
from train.recipe import CHECKPOINT, VAL_SCORES, run_identity
from train.workers import on_every_process


def execute(run: Run) -> Result:
    settings = run.settings
    names = settings.objectives if settings.objectives and "objective" not in run.given else None
    objectives = [replace(settings.objective, name=name) for name in names or [settings.objective.name]]
    if settings.model_name and len(objectives) > 1:
        raise InputError("model_name names one model. Add objective=erm, or leave it out.")
    comments = run.once(load_comments)
    for objective in objectives:
        name = _model_name(run, objective)
        wanted = run_identity(comments, objective, settings.train, settings.seed)
        inputs = {"data": wanted.pop("data"), "model": _local_model(settings.train.model)}
        before = run.result(f"train/{name}")
        after = run.step(f"train/{name}", wanted, inputs, partial(_train, run, objective), wait=False)
        # The checkpoint goes once the result is safe. If nothing was trained, it is another run's.
        if after != before:
            (run.folder / "train" / name / CHECKPOINT).unlink(missing_ok=True)
    models = trained_models(run)
    keys = ("family", "best_epoch", "epochs", "seconds")
    summary = [{"name": name} | {key: model[key] for key in keys} for name, model in models.items()]
    inputs = {name: identity(model) for name, model in models.items()}
    used = {"data": settings.data, "train": settings.train.identity()}
    return run.step("train", used, inputs, lambda _: {"models": summary, "data": comments.description})


def _model_name(run: Run, objective: Objective) -> str:
    """In a multirun, each varied setting joins the name: erm_lr0.0001_seed2."""
    parts = [run.settings.model_name or objective.name]
    for key in sorted(run.settings.swept, key=lambda key: key == "seed"):
        if key.startswith(("seed", "train.", "objective.")):
            parts.append(f"{key.rpartition('.')[2]}{attrgetter(key)(run.settings)}")
    return re.sub(r"[^a-z0-9_.-]+", "-", "_".join(parts).lower())


def _local_model(name: str) -> dict[str, str]:
    """A starting model in a folder is an input file like any other."""
    return {path.name: file_digest(path) for path in sorted(Path(name).glob("*")) if path.is_file()}


def _train(run: Run, objective: Objective, folder: Path) -> Result:
    from train.loop import fine_tune

    on_every_process(keep_freed_memory)
    settings, start = run.settings, time.time()
    comments, data = run.once(load_comments), settings.data
    history = on_every_process(
        fine_tune, comments, objective, settings.train, folder, settings.seed, run.folder / "cache"
    )
    # Later stages find the data again from any working folder.
    located = replace(data, root=_absolute(data.root), path=data.path and _absolute(data.path))
    return history | {
        "family": re.sub(r"_seed\d+$", "", folder.name),
        "source": asdict(located),
        "source_digest": file_digest(data.file) if data.file else None,
        "finished": time.time(),
        "seconds": time.time() - start,
        "files": files_under(folder, "model") + [path.name for path in folder.glob(VAL_SCORES)],
    }


def _absolute(path: str) -> str:
    return str(Path(path).expanduser().resolve())


def show(run: Run, result: Result) -> None:
    rows = []
    for model in result["models"]:
        best = model["epochs"][model["best_epoch"] - 1]
        rows.append(
            (model["name"], best["epoch"], best["accuracy"], best["worst_group_accuracy"], best["rows"])
        )
    headers = ("model", "best epoch", "val accuracy", "val worst identity group", "val rows")
    show_table(f"Trained on {result['data']}", headers, rows)
