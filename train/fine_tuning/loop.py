"""The fine-tuning loop: the same on one CPU or many GPUs."""

import math
import signal
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from accelerate import Accelerator
from accelerate.tracking import get_available_trackers

from evaluate.accuracy import accuracy_summary
from queueing.errors import InputError, suggest
from queueing.files import atomic
from queueing.progress import progress
from train.cluster.processes import from_main, sum_over_processes, wait_for_everyone
from train.cluster.requeues import is_requeued
from train.cluster.shared_files import await_files, require_shared
from train.cluster.signals import HeldSignals
from train.data.comments import Comments
from train.data.tokens import tokenize
from train.device.accelerator import make_accelerator
from train.device.hardware import announce, survey
from train.fine_tuning.checkpoint import Checkpoint
from train.fine_tuning.history import CurvePoint, Epoch, History, Progress
from train.fine_tuning.objectives import Objective
from train.fine_tuning.parallel import data_parallel
from train.fine_tuning.recipe import CHECKPOINT, VAL_SCORES, Recipe, run_identity
from train.fine_tuning.step import Batch, Stepper, make_optimizer
from train.model.classifier import Classifier
from train.model.scoring import score_rows


def fine_tune(
    comments: Comments,
    objective: Objective,
    recipe: Recipe,
    folder: Path,
    seed: int = 0,
    cache: Path | None = None,
) -> History:
    """Train, or resume from `folder`, and save the best epoch as `folder/model`."""
    accelerator = _start(recipe, folder)
    require_shared(folder)
    hardware = survey(accelerator.device, recipe.precision)
    title = f"Training {folder.name}"
    announce(title, hardware, recipe.batch_size)
    torch.manual_seed(seed)
    classifier = Classifier(recipe.model, hardware.precision, recipe.fast_path).to(accelerator.device)
    tokens = tokenize(comments.rows.text, classifier.tokenizer, recipe.max_tokens, cache or folder / "cache")
    rows, val = comments.positions("train"), comments.positions("val")
    labels = comments.rows.label.to_numpy()
    groups, names = objective.training_groups(comments, rows)

    optimizer = make_optimizer(classifier, recipe)
    identity = run_identity(comments, objective, recipe, seed)
    state = Checkpoint(
        folder / CHECKPOINT, identity, classifier, optimizer, Progress([1 / len(names)] * len(names))
    )
    if _resume(state, recipe.restart):
        accelerator.print(f"Resuming {objective.name} at step {state.progress.step}.")
    done = state.progress
    if len(done.group_weights) != len(names):  # where groups are only logged, they may change on a resume
        done.group_weights = [1 / len(names)] * len(names)
    stepper = Stepper(data_parallel(classifier), optimizer, accelerator, objective, recipe, state.loss_scale)
    epoch_steps = math.ceil(len(rows) / recipe.batch_size)
    all_steps = epoch_steps * recipe.epochs
    saved_at, best_scores = time.monotonic(), None

    with HeldSignals() as signals, progress(title, all_steps, show=accelerator.is_main_process) as report:
        for epoch in range(len(done.epochs), recipe.epochs):
            order = objective.draw_epoch(labels[rows], groups, seed, epoch)
            # Each group's loss sum, correct count and row count since the last log.
            window, window_start = np.zeros((3, len(names))), time.monotonic()
            while done.step < (epoch + 1) * epoch_steps:
                start = done.step % epoch_steps * recipe.batch_size
                picks = order[start : start + recipe.batch_size]
                batch = Batch(tokens.take(rows[picks]), labels[rows[picks]], groups[picks])
                for group in optimizer.param_groups:
                    group["lr"] = recipe.lr * (1 - done.step / all_steps)
                weights, totals = stepper.step(batch, np.array(done.group_weights), (seed, done.step))
                done.group_weights, done.step = weights.tolist(), done.step + 1

                window += totals
                epoch_ends = done.step % epoch_steps == 0
                if done.step % recipe.log_every == 0 or epoch_ends:
                    _log(accelerator, done, names, window, time.monotonic() - window_start)
                    window, window_start = np.zeros_like(window), time.monotonic()
                report(done.step, _describe(done))

                overdue = time.monotonic() - saved_at >= 60 * recipe.checkpoint_minutes
                if _pause(signals, state.save, due=overdue or epoch_ends):
                    saved_at = time.monotonic()

            # The epoch's end is in the checkpoint already, so a stop here has nothing to save.
            scores = score_rows(classifier, tokens, val, accelerator, after_batch=partial(_pause, signals))
            summary = accuracy_summary(scores, comments.rows.iloc[val], comments.mentions.iloc[val])
            worst = summary.worst_group.accuracy or 0.0
            if all(worst > past.worst_group_accuracy for past in done.epochs):
                done.best_epoch, best_scores = epoch + 1, scores
                state.best = {n: p.detach().to("cpu", copy=True) for n, p in classifier.named_parameters()}
            done.epochs.append(Epoch(epoch + 1, len(val), summary.accuracy, worst))
            accelerator.log({"val/accuracy": summary.accuracy, "val/worst_group_accuracy": worst}, done.step)

    def save_best() -> None:
        classifier.load_state_dict(state.best, strict=False)
        classifier.save(folder / "model")
        _keep_scores(folder / VAL_SCORES, best_scores)
        for tracker in accelerator.trackers:
            tracker.finish()

    from_main(save_best)
    return History(**vars(done), training_groups=names, hardware=hardware)


def _resume(state: Checkpoint, restart: bool) -> bool:
    """A requeued job has `restart` still among its arguments, and the checkpoint is by then its own."""
    if (restart and not is_requeued()) or not from_main(state.path.exists):
        return False
    await_files(state.path)
    try:
        state.restore()
    except InputError:
        if restart:  # it was requeued before it replaced the checkpoint that it was told to drop
            return False
        raise
    return True


def _keep_scores(path: Path, scores: np.ndarray | None) -> None:
    """They spare the score stage a pass. There are none if the best epoch came before a resume."""
    if scores is None:
        path.unlink(missing_ok=True)
        return
    with atomic(path) as scratch:
        np.save(scratch, scores)


def require_trackers(recipe: Recipe) -> None:
    installed = [str(tracker) for tracker in get_available_trackers()]
    if missing := [name for name in recipe.trackers if name not in installed]:
        raise InputError(f"train.trackers: {missing[0]!r} is not installed. {suggest(missing[0], installed)}")


def _start(recipe: Recipe, folder: Path) -> Accelerator:
    require_trackers(recipe)
    accelerator = make_accelerator(recipe.device, log_with=recipe.trackers or None, project_dir=folder)
    accelerator.init_trackers("logs")
    return accelerator


def _pause(signals: HeldSignals, save: Callable[[], None] = lambda: None, due: bool = False) -> bool:
    """Save if that is due or a signal came, and then let the signal act. Returns whether it saved.

    The processes vote, so that a signal or a timer on any one of them acts on all.
    """
    votes = np.zeros(signal.NSIG)  # slot 0 is the timer, and the others are signal numbers
    votes[signals.received] = signals.received > 0
    votes[0] = due
    votes = sum_over_processes(votes)
    if not votes.any():
        return False
    from_main(save)
    for number in np.flatnonzero(votes[1:]) + 1:
        signals.release(int(number))
        wait_for_everyone()  # submitit's handler ends the first process alone
    return True


def _log(
    accelerator: Accelerator, done: Progress, names: list[str], window: np.ndarray, seconds: float
) -> None:
    losses, correct, counts = window
    point = CurvePoint(done.step, losses.sum() / counts.sum(), counts.sum() / seconds)
    done.curve.append(point)
    logged = {"loss": point.loss, "comments_per_second": point.comments_per_second}
    logged |= {f"group_weight/{name}": weight for name, weight in zip(names, done.group_weights, strict=True)}
    logged |= {f"group_accuracy/{names[g]}": correct[g] / counts[g] for g in np.flatnonzero(counts)}
    accelerator.log(logged, done.step)


def _describe(done: Progress) -> str:
    if not done.curve:
        return ""
    last = done.curve[-1]
    return f"loss {last.loss:.3f}, {last.comments_per_second:.1f} comments/s"
