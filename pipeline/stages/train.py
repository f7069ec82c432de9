"""Fine-tune each objective into train/MODEL/."""

import re
import time
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from pipeline.console import show_table, warn
from pipeline.models import load_comments, planned_models, trained_models
from pipeline.run import Result, Run, file_digest, files_under, identity
from train.allocator import keep_freed_memory
from train.objectives import Objective
from train.recipe import CHECKPOINT, TORCH_EPSILON, VAL_SCORES, Recipe, run_identity, unfinished_identity
from train.requeues import is_requeued
from train.workers import on_every_process


def execute(run: Run) -> Result:
    settings, planned = run.settings, planned_models(run)
    comments = run.once(load_comments)
    for name, objective in planned.items():
        recipe = _recipe(run, name, objective)
        work = partial(_train, run, objective, recipe)
        before = run.result(f"train/{name}")
        # A requeued job may find its own last attempt still holding the lock.
        after = run.step(f"train/{name}", *_depends_on(run, objective, recipe), work, wait=is_requeued())
        # The checkpoint goes once the result is safe. If nothing was trained, it is another run's.
        if after != before:
            (run.folder / "train" / name / CHECKPOINT).unlink(missing_ok=True)
    models = trained_models(run)
    keys = ("family", "best_epoch", "epochs", "seconds")
    summary = [{"name": name} | {key: model[key] for key in keys} for name, model in models.items()]
    inputs = {name: identity(model) for name, model in models.items()}
    used = {"data": settings.data, "train": settings.train.identity()}
    return run.step("train", used, inputs, lambda _: {"models": summary, "data": comments.description})


def _depends_on(run: Run, objective: Objective, recipe: Recipe) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings and the inputs of one model."""
    wanted = run_identity(run.once(load_comments), objective, recipe, run.settings.seed)
    inputs = {"data": wanted.pop("data"), "model": _local_model(recipe.model)}
    return wanted, inputs


def _recipe(run: Run, name: str, objective: Objective) -> Recipe:
    """Stored work that records no epsilon goes on without one, unless another is asked for."""
    recipe = run.settings.train
    is_default = recipe.epsilon == Recipe.epsilon and "train.epsilon" not in run.given
    if not is_default and recipe.epsilon != TORCH_EPSILON:
        return recipe
    earlier = replace(recipe, epsilon=None)
    wanted, inputs = _depends_on(run, objective, earlier)
    if run.finished(f"train/{name}", wanted, inputs):
        return earlier
    is_begun = unfinished_identity(run.folder / "train" / name) == wanted | {"data": inputs["data"]}
    if is_begun and not recipe.restart:
        warn(f"{name} was begun with train.epsilon={TORCH_EPSILON}, and keeps it.")
        return earlier
    return recipe


def _local_model(name: str) -> dict[str, str]:
    """A starting model in a folder is an input file like any other."""
    return {path.name: file_digest(path) for path in sorted(Path(name).glob("*")) if path.is_file()}


def _train(run: Run, objective: Objective, recipe: Recipe, folder: Path) -> Result:
    from train.loop import fine_tune

    on_every_process(keep_freed_memory)
    settings, start = run.settings, time.time()
    comments, data = run.once(load_comments), settings.data
    history = on_every_process(
        fine_tune, comments, objective, recipe, folder, settings.seed, run.folder / "cache"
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
