"""Fine-tune each objective into train/MODEL/."""

import time
from dataclasses import replace
from functools import partial
from pathlib import Path

from evaluate.selection.ranking import family_of
from pipeline.checks import queue_for_training
from pipeline.console import say, show_table, warn
from pipeline.models import PlannedModel, load_comments, planned_models, trained_models
from pipeline.run import Run
from pipeline.run.folder import files_under
from pipeline.run.publishing import keep
from pipeline.run.results import TrainedModel, TrainingSummary, TrainResult
from pipeline.run.stored import RESULT, file_digest, fingerprint
from queueing.errors import listed
from train.cluster.signals import is_requeued
from train.cluster.workers import on_every_process
from train.device import keep_freed_memory
from train.recipes import CHECKPOINT, TORCH_EPSILON, VAL_SCORES, first_difference


def execute(run: Run) -> TrainResult:
    settings = run.settings
    for model in run.once(planned_models):
        before = run.stored(model.place, TrainedModel)
        work = partial(_train, run, model)
        # A requeued job may find its own last attempt still holding the lock.
        after = run.step(
            model.place,
            TrainedModel,
            model.settings,
            model.inputs,
            work,
            retired=[VAL_SCORES],
            wait=is_requeued(),
        )
        # The checkpoint goes once the result is safe. If nothing was trained, it is another run's.
        if after != before:
            (run.folder / model.place / CHECKPOINT).unlink(missing_ok=True)
    summaries, inputs = [], {}
    for name, stored in trained_models(run).items():
        trained = stored.result
        summaries.append(
            TrainingSummary(name, trained.family, trained.best_epoch, trained.epochs, trained.seconds)
        )
        inputs[name] = stored.identity
    result = TrainResult(summaries, run.once(load_comments).description)
    used = {"data": settings.data, "train": settings.train.identity()}
    return run.step("train", TrainResult, used, inputs, lambda _: (result, [])).result


def _keep_and_note_changes(run: Run, model: PlannedModel) -> None:
    if model.recipe.epsilon is None and run.settings.train.epsilon is not None:
        warn(f"{model.name} was begun with train.epsilon={TORCH_EPSILON}, and keeps it.")
    before = run.stored(model.place, TrainedModel)
    if before and before.origin.fingerprint != fingerprint(model.place, model.settings, model.inputs):
        difference = first_difference(before.origin.settings, model.settings)
        cause = difference or "other data or another starting model"
        copy = keep(before.folder / RESULT, before.folder / "model", before.folder / VAL_SCORES)
        warn(
            f"{model.name} was trained with {cause}, and will be replaced when this training ends. "
            f"It is kept in {copy}. To compare the two, stop now and set model_name."
        )


def _train(run: Run, model: PlannedModel, folder: Path) -> tuple[TrainedModel, list[str]]:
    from train.data.tokens import token_cache
    from train.fine_tuning.loop import fine_tune

    _keep_and_note_changes(run, model)
    on_every_process(keep_freed_memory)
    settings, start = run.settings, time.time()
    comments, data = run.once(load_comments), settings.data
    cache, system = token_cache(run.folder), queue_for_training(run)
    history = on_every_process(
        fine_tune,
        comments,
        model.objective,
        model.recipe,
        run.folder / model.place,
        settings.seed,
        cache,
        system,
        folder,
    )
    # Later stages find the data again from any working folder.
    located = replace(data, root=_absolute(data.root), path=data.path and _absolute(data.path))
    trained = TrainedModel(
        **vars(history),
        family=family_of(folder.name),
        source=located,
        source_digest=file_digest(data.file) if data.file else None,
        finished=time.time(),
        seconds=time.time() - start,
    )
    return trained, files_under(folder, "model") + [path.name for path in folder.glob(VAL_SCORES)]


def _absolute(path: str) -> str:
    return str(Path(path).expanduser().resolve())


def show(run: Run, result: TrainResult) -> None:
    say(f"Trained on {result.data}: {listed(model.name for model in result.models)}.")


def show_tables(run: Run, result: TrainResult) -> None:
    rows = []
    for model in result.models:
        best = model.epochs[model.best_epoch - 1]
        metrics = best.loss, best.auc, best.accuracy, best.worst_group_accuracy, best.regret
        rows.append((model.name, best.epoch, *metrics, best.rows))
    headers = ("loss", "AUC", "accuracy", "worst identity group", "validation regret at 0.5", "rows")
    show_table("The epoch that was kept, on validation rows", ("model", "best epoch", *headers), rows)
