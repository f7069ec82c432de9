"""The train stage: fine-tune one classifier for each objective, into train/MODEL."""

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
from pipeline.run.publishing import back_up
from pipeline.run.results import TrainedModel, TrainingSummary, TrainResult
from pipeline.run.stored import RESULT, file_digest, fingerprint
from queueing.errors import quoted_list
from train.cluster.signals import is_requeued
from train.cluster.workers import on_every_process
from train.recipes import CHECKPOINT, TORCH_EPSILON, VAL_SCORES, first_difference
from train.records import Epoch, History


def execute(run: Run) -> TrainResult:
    """Train the planned models that are not up to date, and summarise all that the folder holds."""
    for model in run.once(planned_models):
        previous = run.stored(model.step_name, TrainedModel)
        current = run.step(
            model.step_name,
            TrainedModel,
            model.settings,
            model.inputs,
            partial(_train, run, model),
            retired=[VAL_SCORES],
            wait=is_requeued(),  # a requeued job's last attempt may still hold the lock
        )
        # Delete the checkpoint only once the result is published. If nothing was trained, any checkpoint
        # belongs to an unfinished run with other settings, and stays.
        if current != previous:
            (run.folder / model.step_name / CHECKPOINT).unlink(missing_ok=True)
    summaries, inputs = [], {}
    for name, stored in trained_models(run).items():
        trained = stored.result
        summaries.append(
            TrainingSummary(name, trained.family, trained.best_epoch, trained.epochs, trained.seconds)
        )
        inputs[name] = stored.identity
    result = TrainResult(summaries, run.once(load_comments).description)
    settings = {"data": run.settings.data, "train": run.settings.train.identity()}
    # Only the summary is redone here, and saying so would suggest that a model was.
    is_new = not run.up_to_date("train", TrainResult, settings, inputs)
    return run.step("train", TrainResult, settings, inputs, lambda _: (result, []), quiet=is_new).result


def _train(run: Run, model: PlannedModel, draft: Path) -> tuple[TrainedModel, list[str]]:
    from train.data.tokens import token_cache
    from train.device import keep_freed_memory
    from train.fine_tuning.loop import fine_tune

    if model.recipe.epsilon is None and run.settings.train.epsilon is not None:
        warn(f"{model.name} was begun with train.epsilon={TORCH_EPSILON}, and keeps it.")
    _back_up_replaced_model(run, model)
    on_every_process(keep_freed_memory)
    start = time.time()
    history = on_every_process(
        fine_tune,
        run.once(load_comments),
        model.objective,
        model.recipe,
        run.folder / model.step_name,  # checkpoints go outside the draft, so that they survive a crash
        run.settings.seed,
        token_cache(run.folder),
        queue_for_training(run),
        draft,
    )
    _warn_of_low_auc(model.name, history)
    data = run.settings.data
    trained = TrainedModel(
        **vars(history),
        family=family_of(model.name),
        # With absolute paths, later stages find the data from any working folder.
        source=replace(data, root=_absolute(data.root), path=_absolute_if_local(data.path)),
        source_digest=file_digest(data.file) if data.file else None,
        finished=time.time(),
        seconds=time.time() - start,
    )
    return trained, files_under(draft, "model") + [path.name for path in draft.glob(VAL_SCORES)]


def _best_epoch(model: History | TrainingSummary) -> Epoch:
    """Return the validation metrics of the epoch whose weights were kept."""
    return next(epoch for epoch in model.epochs if epoch.epoch == model.best_epoch)


def _warn_of_low_auc(name: str, history: History) -> None:
    """Warn if an untrained model ranks no better than chance, or a tie passed over an epoch of higher AUC."""
    kept = _best_epoch(history)
    if kept.auc is None:
        return
    is_untrained = kept.epoch == 0
    if is_untrained and kept.auc < 0.5:
        warn(f"{name} is no better than chance, at an AUC of {kept.auc:.3f}. Check train.answers.")
    tied = [epoch for epoch in history.epochs if epoch.worst_group_accuracy == kept.worst_group_accuracy]
    top = max(tied, key=lambda epoch: epoch.auc or 0)
    if round(top.auc or 0, 2) > round(kept.auc, 2):
        warn(
            f"{name} keeps epoch {kept.epoch}, with an AUC of {kept.auc:.2f}, though epoch {top.epoch} has "
            f"{top.auc:.2f}: they tie at a worst-group accuracy of {kept.worst_group_accuracy:.2f}."
        )


def _back_up_replaced_model(run: Run, model: PlannedModel) -> None:
    previous = run.stored(model.step_name, TrainedModel)
    if previous and previous.origin.fingerprint != fingerprint(model.step_name, model.settings, model.inputs):
        difference = first_difference(previous.origin.settings, model.settings)
        cause = difference or "other data or another starting model"
        backup = back_up(previous.folder / RESULT, previous.folder / "model", previous.folder / VAL_SCORES)
        warn(
            f"{model.name} was trained with {cause}, and will be replaced when this training ends. "
            f"It is kept in {backup}. To compare the two, stop now and set model_name."
        )


def _absolute(path: str) -> str:
    return str(Path(path).expanduser().resolve())


def _absolute_if_local(path: str | None) -> str | None:
    """Make a data set's path absolute, with any :CONFIG after it. A name on the Hub stays as it is."""
    is_local = path and any(
        Path(part).expanduser().exists() for part in (path, path.rpartition(":")[0]) if part
    )
    return _absolute(path) if path and is_local else path


def show(run: Run, result: TrainResult) -> None:
    """Print the data and the names of the models."""
    for verb, was_trained in (("Trained", True), ("Validated without training", False)):
        if names := [model.name for model in result.models if bool(model.best_epoch) == was_trained]:
            say(f"{verb} on {result.data}: {quoted_list(names)}.")


def show_tables(run: Run, result: TrainResult) -> None:
    """Print each model's validation metrics at its best epoch."""
    rows = []
    for model in result.models:
        best = _best_epoch(model)
        metrics = best.loss, best.auc, best.accuracy, best.worst_group_accuracy, best.regret
        rows.append((model.name, best.epoch, *metrics, best.rows))
    headers = ("loss", "AUC", "accuracy", "worst identity group", "validation regret", "rows")
    show_table("The epoch that was kept, on validation rows", ("model", "best epoch", *headers), rows)
