"""Fine-tune each objective into train/MODEL/."""

import re
import time
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

from pipeline.console import show_table, warn
from pipeline.models.plan import PlannedModel, planned_models
from pipeline.models.trained import load_comments, trained_models
from pipeline.run import Run
from pipeline.run.fingerprints import file_digest, fingerprint, identity
from pipeline.run.folder import Result, files_under
from train.cluster.requeues import is_requeued
from train.cluster.workers import on_every_process
from train.device.allocator import keep_freed_memory
from train.fine_tuning.recipe import CHECKPOINT, TORCH_EPSILON, VAL_SCORES, first_difference


def execute(run: Run) -> Result:
    settings = run.settings
    for model in run.once(planned_models):
        before = run.result(model.place)
        work = partial(_train, run, model)
        # A requeued job may find its own last attempt still holding the lock.
        after = run.step(model.place, model.settings, model.inputs, work, wait=is_requeued())
        # The checkpoint goes once the result is safe. If nothing was trained, it is another run's.
        if after != before:
            (run.folder / model.place / CHECKPOINT).unlink(missing_ok=True)
    comments = run.once(load_comments)
    models = trained_models(run)
    keys = ("family", "best_epoch", "epochs", "seconds")
    summary = [{"name": name} | {key: model[key] for key in keys} for name, model in models.items()]
    inputs = {name: identity(model) for name, model in models.items()}
    used = {"data": settings.data, "train": settings.train.identity()}
    return run.step("train", used, inputs, lambda _: {"models": summary, "data": comments.description})


def _note_changes(run: Run, model: PlannedModel) -> None:
    if model.recipe.epsilon is None and run.settings.train.epsilon is not None:
        warn(f"{model.name} was begun with train.epsilon={TORCH_EPSILON}, and keeps it.")
    before = run.result(model.place)
    if before and before["fingerprint"] != fingerprint(model.settings, model.inputs):
        cause = first_difference(before["settings"], model.settings) or "other data or another starting model"
        warn(
            f"{model.name} was trained with {cause}, and will be replaced when this training ends. "
            "To keep it, stop now and set model_name or run_dir."
        )


def _train(run: Run, model: PlannedModel, folder: Path) -> Result:
    from train.fine_tuning.loop import fine_tune

    _note_changes(run, model)
    on_every_process(keep_freed_memory)
    settings, start = run.settings, time.time()
    comments, data = run.once(load_comments), settings.data
    history = on_every_process(
        fine_tune, comments, model.objective, model.recipe, folder, settings.seed, run.folder / "cache"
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
