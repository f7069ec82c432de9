"""The fine-tuning loop: set up or resume, train and validate each epoch, and save the best epoch's model.

`stage=train` calls `fine_tune`, on one CPU or on every rank of a launch. `step.py` has the optimiser step.
"""

import math
import signal
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial
from itertools import accumulate
from pathlib import Path

import numpy as np
import torch

from evaluate.accuracy import accuracy_summary, cross_entropy
from evaluate.candidates import threshold_candidates
from evaluate.inputs.scores import read_trained_scores
from evaluate.inputs.scores.trained import score_columns
from queueing.errors import InputError
from queueing.files import atomic
from queueing.progress import progress
from queueing.system import System
from queueing.theory import regret
from train.cluster.processes import all_reduce_sum, await_files, barrier, from_main, require_shared
from train.cluster.signals import DeferredSignals, is_requeued
from train.data.comments import Comments
from train.data.tokens import Tokens
from train.device import detect_hardware, make_accelerator, report_hardware
from train.fine_tuning.checkpoint import Checkpoint
from train.fine_tuning.step import Batch, Stepper, data_parallel, make_optimizer
from train.fine_tuning.trackers import LogMetrics, require_trackers, tracking
from train.model.classifier import Classifier, score_rows
from train.model.loading import load_starting_model
from train.objectives import Objective
from train.recipes import CHECKPOINT, VAL_SCORES, Recipe, run_identity
from train.records import CurvePoint, Epoch, History, Progress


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
    """Fine-tune a classifier, resuming from any checkpoint in `folder`. Every rank must call this.

    The epoch with the best worst-group accuracy is saved as `model` in `output`, by default `folder`.
    With no epochs, the starting model is validated and saved as epoch 0.
    `cache` is the token cache. Given a `system`, each epoch also records its validation regret on that queue.
    """
    require_trackers(recipe.trackers)
    accelerator = make_accelerator(recipe.device)
    require_shared(folder)
    hardware = detect_hardware(accelerator.device, recipe.precision)
    title = f"{'Training' if recipe.epochs else 'Validating'} {folder.name}"
    report_hardware(title, hardware, recipe.batch_size)

    torch.manual_seed(seed)
    classifier = load_starting_model(recipe, comments.label_names, hardware.precision).to(accelerator.device)
    tokens = classifier.tokenize(comments.rows.text, recipe.max_tokens, cache or folder / "cache")
    groups, group_names = objective.training_groups(comments, comments.positions("train"))
    optimizer = make_optimizer(classifier, recipe)

    identity = run_identity(comments, objective, recipe, seed)
    uniform_weights = [1 / len(group_names) for _ in group_names]
    checkpoint = Checkpoint(folder / CHECKPOINT, identity, classifier, optimizer, Progress(uniform_weights))
    if _resume(checkpoint, recipe.restart):
        accelerator.print(f"Resuming {folder.name} at step {checkpoint.progress.step}.")
    state = checkpoint.progress
    # If the objective does not train on the groups, they may have changed since the checkpoint.
    if len(state.group_weights) != len(group_names):
        state.group_weights = uniform_weights

    model = data_parallel(classifier) if recipe.epochs else classifier
    stepper = Stepper(model, optimizer, accelerator, objective, recipe, checkpoint.loss_scale)
    settings = {f"train.{key}": value for key, value in asdict(recipe).items()} | identity
    settings |= {"objective": objective.name, "comments": comments.description, "hardware": hardware}
    with tracking(accelerator, recipe.trackers, folder, settings) as log, DeferredSignals() as signals:
        trainer = _Trainer(
            comments, tokens, groups, group_names, seed, classifier, stepper, checkpoint, log, system
        )
        trainer.run(title, signals)

    from_main(partial(trainer.save_best, output or folder))
    return History(**vars(state), training_groups=group_names, hardware=hardware)


@dataclass
class _Trainer:
    """Runs the epochs. `groups` has each training row's index into `group_names`."""

    comments: Comments
    tokens: Tokens
    groups: np.ndarray
    group_names: list[str]
    seed: int
    classifier: Classifier
    stepper: Stepper
    checkpoint: Checkpoint
    log: LogMetrics
    system: System | None
    best_val_scores: np.ndarray | None = None
    last_saved_at: float = field(default_factory=time.monotonic)

    @cached_property
    def epoch_rows(self) -> list[np.ndarray]:
        """Each epoch's draw from the training rows. Rank 0 draws, as a user's sampler may be unseeded."""
        labels = self.comments.rows.label.to_numpy()[self.comments.positions("train")]
        draw = partial(self.stepper.objective.sample_epoch, labels, self.groups, self.seed)
        return from_main(
            lambda: [draw(epoch).astype(np.int32) for epoch in range(self.stepper.recipe.epochs)]
        )

    @cached_property
    def first_steps(self) -> list[int]:
        """The step at which each epoch starts, and then the number of all steps."""
        batch_size = self.stepper.recipe.batch_size
        return list(accumulate((math.ceil(len(rows) / batch_size) for rows in self.epoch_rows), initial=0))

    def run(self, title: str, signals: DeferredSignals) -> None:
        """Train and validate the remaining epochs, or with none to train, validate the starting model."""
        epochs, state = self.stepper.recipe.epochs, self.checkpoint.progress
        if not epochs:
            return self.validate(0, signals)
        is_main = self.stepper.accelerator.is_main_process
        with progress(title, self.first_steps[-1], show=is_main, unit="steps", start=state.step) as report:
            for epoch in range(len(state.epochs), epochs):
                self.train_epoch(epoch, signals, report)
                self.validate(epoch + 1, signals)

    def train_epoch(self, epoch: int, signals: DeferredSignals, report: Callable[[int, str], None]) -> None:
        """Take the epoch's remaining steps, with logs and checkpoints as they fall due."""
        recipe, state = self.stepper.recipe, self.checkpoint.progress
        train_rows, labels = self.comments.positions("train"), self.comments.rows.label.to_numpy()
        weights = self.comments.sample_weights()
        first_step, end_step = self.first_steps[epoch : epoch + 2]
        # Each training group's summed loss, correct predictions and row count since the last log.
        window, window_start = np.zeros((3, len(self.group_names))), time.monotonic()
        while state.step < end_step:
            start = (state.step - first_step) * recipe.batch_size
            drawn = self.epoch_rows[epoch][start : start + recipe.batch_size]
            rows = train_rows[drawn]
            row_weights = None if weights is None else weights[rows]
            window += self._step(Batch(self.tokens.take(rows), labels[rows], self.groups[drawn], row_weights))

            is_epoch_end = state.step == end_step
            loss_sum, _, row_count = window.sum(axis=1)
            throughput = row_count / (time.monotonic() - window_start)
            point = CurvePoint(state.step, loss_sum / row_count, throughput)
            report(state.step, f"{throughput:,.1f} comments/s, loss {point.loss:.3f}")
            if state.step % recipe.log_every == 0 or is_epoch_end:
                self._log_window(point, window)
                window, window_start = np.zeros_like(window), time.monotonic()

            is_overdue = time.monotonic() - self.last_saved_at >= 60 * recipe.checkpoint_minutes
            if _save_and_handle_signals(signals, self.checkpoint.save, is_due=is_overdue or is_epoch_end):
                self.last_saved_at = time.monotonic()

    def _step(self, batch: Batch) -> np.ndarray:
        """Take one step at the scheduled learning rate, and return the groups' totals."""
        state = self.checkpoint.progress
        for param_group in self.stepper.optimizer.param_groups:
            param_group["lr"] = self.stepper.recipe.learning_rate(state.step, self.first_steps[-1])
        weights, totals = self.stepper.step(batch, np.array(state.group_weights), (self.seed, state.step))
        state.group_weights = weights.tolist()
        state.step += 1
        return totals

    def _log_window(self, point: CurvePoint, window: np.ndarray) -> None:
        state, names = self.checkpoint.progress, self.group_names
        _, correct, counts = window
        state.curve.append(point)
        metrics = {"loss": point.loss, "comments_per_second": point.comments_per_second}
        metrics["lr"] = self.stepper.optimizer.param_groups[0]["lr"]
        metrics |= {f"group_weight/{names[g]}": weight for g, weight in enumerate(state.group_weights)}
        metrics |= {f"group_accuracy/{names[g]}": correct[g] / counts[g] for g in np.flatnonzero(counts)}
        self.log(metrics, state.step)

    def validate(self, epoch: int, signals: DeferredSignals) -> None:
        """Record the metrics after `epoch` epochs, and keep the weights if they are the best so far."""
        accelerator, state = self.stepper.accelerator, self.checkpoint.progress
        val = self.comments.positions("val")
        # The epoch's end is in the checkpoint already, so a stop here has nothing to save.
        handle_signals = partial(_save_and_handle_signals, signals)
        scores = score_rows(self.classifier, self.tokens, val, accelerator, after_batch=handle_signals)
        rows = self.comments.rows.iloc[val]
        summary = accuracy_summary(scores, rows, self.comments.mentions.iloc[val], self.comments.label_names)

        metrics = {
            "loss": cross_entropy(scores, rows.label.to_numpy()),
            "auc": summary.auc,
            "accuracy": summary.accuracy,
            "worst_group_accuracy": summary.worst_group.accuracy or 0.0,
            "regret": self._validation_regret(self.system, scores) if self.system else None,
        }
        record = Epoch(epoch, len(val), **metrics)  # type: ignore[arg-type]
        if all(self._merit(record) > self._merit(earlier) for earlier in state.epochs):
            state.best_epoch, self.best_val_scores = epoch, scores
            if epoch:
                self.checkpoint.keep_as_best()
        state.epochs.append(record)
        available = {name: value for name, value in metrics.items() if value is not None}
        self.log({f"val/{name}": value for name, value in available.items()}, state.step)
        line = ", ".join(f"{name.replace('_', ' ')} {value:.4f}" for name, value in available.items())
        when = f"Epoch {epoch} of {self.stepper.recipe.epochs}" if epoch else "With no training"
        accelerator.print(f"{when}, validation: {line}", flush=True)

    def _merit(self, epoch: Epoch) -> tuple[float, float]:
        """Rank epochs by worst-group accuracy. With over two labels that often stays 0, so break its ties."""
        return epoch.worst_group_accuracy, epoch.accuracy if self.comments.many_labels else 0.0

    def _validation_regret(self, system: System, scores: np.ndarray) -> float:
        """Return the regret by which `stage=select` would rank this model's likeliest labels."""
        rows = self.comments.without_text().iloc[self.comments.positions("val")]
        columns = score_columns("score_model", scores, self.comments.label_names)
        (candidate,) = threshold_candidates(read_trained_scores(rows.assign(**columns), system))
        return float(regret(system, candidate.val))

    def save_best(self, folder: Path) -> None:
        """Save the best epoch's model, and its validation scores for `stage=score` to reuse."""
        self.classifier.load_state_dict(self.checkpoint.best, strict=False)
        self.classifier.save(folder / "model", self.comments.label_names, self.stepper.recipe.max_tokens)
        if self.best_val_scores is None:  # the best epoch came before a resume
            (folder / VAL_SCORES).unlink(missing_ok=True)
            return
        with atomic(folder / VAL_SCORES) as scratch:
            np.save(scratch, self.best_val_scores)


def _resume(checkpoint: Checkpoint, restart: bool) -> bool:
    """Restore the checkpoint if there is one to resume, and return whether there was.

    `restart` ignores the checkpoint, except in a requeued job, which has usually written a new one by then.
    """
    if (restart and not is_requeued()) or not from_main(checkpoint.path.exists):
        return False
    await_files(checkpoint.path)
    try:
        checkpoint.restore()
    except InputError:
        if restart:  # the job was requeued before it overwrote the old run's checkpoint
            return False
        raise
    return True


def _save_and_handle_signals(
    signals: DeferredSignals, save: Callable[[], None] = lambda: None, is_due: bool = False
) -> bool:
    """Call `save` if it is due or a stop signal is pending, then deliver the signal. Return True if saved.

    The ranks all-reduce their flags, so that a signal or a timer on any one of them acts on all.
    """
    flags = np.zeros(signal.NSIG)  # indexed by signal number; the unused index 0 holds `is_due`
    flags[0] = is_due
    if pending := signals.pending:
        flags[pending] = 1
    flags = all_reduce_sum(flags)
    if not flags.any():
        return False
    from_main(save)
    for number in np.flatnonzero(flags[1:]) + 1:
        signals.deliver(int(number))
        barrier()  # submitit's handler exits only on rank 0, so the other ranks must not run on
    return True
