"""Fine-tuning from start to end, the same on one CPU or many GPUs: set up or resume, train, keep the best.

One epoch after another: the steps, the logs, the pauses for a checkpoint, and validation.
"""

import math
import signal
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from evaluate.accuracy import accuracy_summary, cross_entropy
from evaluate.candidates import threshold_candidates
from evaluate.scores import read_own_scores
from queueing.errors import InputError
from queueing.files import atomic
from queueing.progress import progress
from queueing.system import System
from queueing.theory import regret
from train.cluster.processes import (
    await_files,
    from_main,
    require_shared,
    sum_over_processes,
    wait_for_everyone,
)
from train.cluster.signals import HeldSignals, is_requeued
from train.data.comments import Comments
from train.data.tokens import Tokens, tokenize
from train.device import announce, make_accelerator, survey
from train.fine_tuning.checkpoint import Checkpoint
from train.fine_tuning.step import Batch, Stepper, data_parallel, make_optimizer
from train.fine_tuning.trackers import Log, require_trackers, tracking
from train.model.classifier import Classifier, score_rows
from train.objectives import Objective
from train.recipes import CHECKPOINT, VAL_SCORES, Recipe, run_identity
from train.records import CurvePoint, Epoch, History, Progress


@dataclass
class Training:
    """The epochs of one run. `groups` has each training row's position in `group_names`."""

    comments: Comments
    tokens: Tokens
    groups: np.ndarray
    group_names: list[str]
    seed: int
    classifier: Classifier
    stepper: Stepper
    state: Checkpoint
    log: Log
    system: System | None
    best_scores: np.ndarray | None = None
    saved_at: float = field(default_factory=time.monotonic)

    @cached_property
    def epoch_steps(self) -> int:
        return math.ceil(len(self.comments.positions("train")) / self.stepper.recipe.batch_size)

    @property
    def all_steps(self) -> int:
        return self.epoch_steps * self.stepper.recipe.epochs

    def train_epoch(self, epoch: int, signals: HeldSignals, report: Callable[[int, str], None]) -> None:
        """Take the steps that the epoch still lacks."""
        recipe, done = self.stepper.recipe, self.state.progress
        rows, labels = self.comments.positions("train"), self.comments.rows.label.to_numpy()
        order = self.stepper.objective.draw_epoch(labels[rows], self.groups, self.seed, epoch)
        # Each group's loss sum, correct count and row count since the last log.
        window, window_start = np.zeros((3, len(self.group_names))), time.monotonic()
        while done.step < (epoch + 1) * self.epoch_steps:
            start = done.step % self.epoch_steps * recipe.batch_size
            picks = order[start : start + recipe.batch_size]
            window += self._step(
                Batch(self.tokens.take(rows[picks]), labels[rows[picks]], self.groups[picks])
            )

            epoch_ends = done.step % self.epoch_steps == 0
            losses, _, counts = window.sum(axis=1)
            point = CurvePoint(done.step, losses / counts, counts / (time.monotonic() - window_start))
            report(done.step, f"{point.comments_per_second:,.1f} comments/s, loss {point.loss:.3f}")
            if done.step % recipe.log_every == 0 or epoch_ends:
                self._log_window(point, window)
                window, window_start = np.zeros_like(window), time.monotonic()

            overdue = time.monotonic() - self.saved_at >= 60 * recipe.checkpoint_minutes
            if _pause(signals, self.state.save, due=overdue or epoch_ends):
                self.saved_at = time.monotonic()

    def _step(self, batch: Batch) -> np.ndarray:
        """The learning rate falls in a line to 0. Returns the groups' totals."""
        done = self.state.progress
        for group in self.stepper.optimizer.param_groups:
            group["lr"] = self.stepper.recipe.lr * (1 - done.step / self.all_steps)
        weights, totals = self.stepper.step(batch, np.array(done.group_weights), (self.seed, done.step))
        done.group_weights, done.step = weights.tolist(), done.step + 1
        return totals

    def _log_window(self, point: CurvePoint, window: np.ndarray) -> None:
        done, names, (_, correct, counts) = self.state.progress, self.group_names, window
        done.curve.append(point)
        metrics = {"loss": point.loss, "comments_per_second": point.comments_per_second}
        metrics |= {f"group_weight/{names[g]}": weight for g, weight in enumerate(done.group_weights)}
        metrics |= {f"group_accuracy/{names[g]}": correct[g] / counts[g] for g in np.flatnonzero(counts)}
        self.log(metrics, done.step)

    def validate(self, epoch: int, signals: HeldSignals) -> None:
        """Record the epoch's metrics, and keep its weights if its worst group is the best so far."""
        accelerator, done, val = self.stepper.accelerator, self.state.progress, self.comments.positions("val")
        # The epoch's end is in the checkpoint already, so a stop here has nothing to save.
        scores = score_rows(
            self.classifier, self.tokens, val, accelerator, after_batch=partial(_pause, signals)
        )
        rows = self.comments.rows.iloc[val]
        summary = accuracy_summary(scores, rows, self.comments.mentions.iloc[val], self.comments.label_names)
        worst = summary.worst_group.accuracy or 0.0
        if all(worst > past.worst_group_accuracy for past in done.epochs):
            done.best_epoch, self.best_scores = epoch + 1, scores
            weights = self.classifier.named_parameters()
            self.state.best = {name: value.detach().to("cpu", copy=True) for name, value in weights}
        metrics = {
            "loss": cross_entropy(scores, rows.label.to_numpy()),
            "auc": summary.auc,
            "accuracy": summary.accuracy,
            "worst_group_accuracy": worst,
            "regret": _validation_regret(self.system, rows, scores) if self.system else None,
        }
        done.epochs.append(Epoch(epoch + 1, len(val), **metrics))  # type: ignore[arg-type]
        known = {name: value for name, value in metrics.items() if value is not None}
        self.log({f"val/{name}": value for name, value in known.items()}, done.step)
        in_words = ", ".join(f"{name.replace('_', ' ')} {value:.4f}" for name, value in known.items())
        accelerator.print(
            f"Epoch {epoch + 1} of {self.stepper.recipe.epochs}, validation: {in_words}", flush=True
        )


def _validation_regret(system: System, rows: pd.DataFrame, scores: np.ndarray) -> float:
    """Compute the regret by which `select` would rank this model at a threshold of 0.5."""
    table = read_own_scores(rows[["label", "group", "split"]].assign(score_model=scores), system)
    (candidate,) = threshold_candidates(table)
    return float(regret(system, candidate.val))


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


def fine_tune(
    comments: Comments,
    objective: Objective,
    recipe: Recipe,
    folder: Path,
    seed: int = 0,
    cache: Path | None = None,
    system: System | None = None,
    output: Path | None = None,
) -> History:
    """Train, or resume from `folder`, and save the best epoch as `model` in `output`, or else there.

    Each epoch's validation regret is on `system`, if one is given.
    """
    require_trackers(recipe.trackers)
    accelerator = make_accelerator(recipe.device)
    require_shared(folder)
    hardware = survey(accelerator.device, recipe.precision)
    title = f"Training {folder.name}"
    announce(title, hardware, recipe.batch_size)
    torch.manual_seed(seed)
    classifier = Classifier(recipe.model, hardware.precision, recipe.fast_path).to(accelerator.device)
    tokens = tokenize(comments.rows.text, classifier.tokenizer, recipe.max_tokens, cache or folder / "cache")
    groups, names = objective.training_groups(comments, comments.positions("train"))

    optimizer = make_optimizer(classifier, recipe)
    identity = run_identity(comments, objective, recipe, seed)
    even_weights = [1 / len(names)] * len(names)
    state = Checkpoint(folder / CHECKPOINT, identity, classifier, optimizer, Progress(even_weights))
    if _resume(state, recipe.restart):
        accelerator.print(f"Resuming {objective.name} at step {state.progress.step}.")
    done = state.progress
    if len(done.group_weights) != len(names):  # where groups are only logged, they may change on a resume
        done.group_weights = even_weights
    stepper = Stepper(data_parallel(classifier), optimizer, accelerator, objective, recipe, state.loss_scale)
    settings = {f"train.{key}": value for key, value in asdict(recipe).items()} | identity
    settings |= {"objective": objective.name, "comments": comments.description, "hardware": hardware}
    with (
        tracking(accelerator, recipe.trackers, folder, settings) as log,
        HeldSignals() as signals,
    ):
        training = Training(comments, tokens, groups, names, seed, classifier, stepper, state, log, system)
        is_shown = accelerator.is_main_process
        with progress(title, training.all_steps, show=is_shown, unit="steps", start=done.step) as report:
            for epoch in range(len(done.epochs), recipe.epochs):
                training.train_epoch(epoch, signals, report)
                training.validate(epoch, signals)

    def save_best() -> None:
        classifier.load_state_dict(state.best, strict=False)
        classifier.save((output or folder) / "model", comments.label_names, recipe.max_tokens)
        _keep_scores((output or folder) / VAL_SCORES, training.best_scores)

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
