"""Fine-tuning from start to end, the same on one CPU or many GPUs: set up or resume, train, keep the best."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch

from queueing.errors import InputError
from queueing.files import atomic
from queueing.progress import progress
from queueing.system import System
from train.cluster.processes import from_main
from train.cluster.requeues import is_requeued
from train.cluster.shared_files import await_files, require_shared
from train.cluster.signals import HeldSignals
from train.data.comments import Comments
from train.data.tokens import tokenize
from train.device.accelerator import make_accelerator
from train.device.hardware import announce, survey
from train.fine_tuning.checkpoint import Checkpoint
from train.fine_tuning.epochs import Training
from train.fine_tuning.history import History, Progress
from train.fine_tuning.objectives import Objective
from train.fine_tuning.parallel import data_parallel
from train.fine_tuning.recipe import CHECKPOINT, VAL_SCORES, Recipe, run_identity
from train.fine_tuning.step import Stepper, make_optimizer
from train.fine_tuning.trackers import require_trackers, tracking
from train.model.classifier import Classifier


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
