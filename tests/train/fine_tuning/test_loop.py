"""Whole runs of fine-tuning: learning, interruption and resumption."""

import errno
import signal
from dataclasses import asdict, replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import transformers
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from queueing import InputError
from train.cluster.signals import DeferredSignals, Interrupted
from train.data.sources import generate_comments
from train.fine_tuning import checkpoint
from train.fine_tuning.loop import fine_tune
from train.fine_tuning.step import LossScale, Stepper
from train.model.classifier import Classifier
from train.objectives import Objective
from train.recipes import CHECKPOINT, Recipe


@pytest.fixture(scope="module")
def recipe(make_model):
    return Recipe(make_model(dropout=0.1), epochs=2, lr=1e-3, log_every=2, precision="fp32")


@pytest.fixture(scope="module")
def unbroken(comments, recipe, tmp_path_factory):
    """The folder and history of a run that was never interrupted."""
    folder = tmp_path_factory.mktemp("unbroken")
    history = fine_tune(comments, Objective("groupdro"), replace(recipe, trackers=["tensorboard"]), folder)
    return SimpleNamespace(folder=folder, history=history)


@pytest.fixture
def train(comments, recipe, tmp_path, monkeypatch):
    """Train in the test's folder. `at` maps a step to a call at its start. `steps` lists the last run's."""

    def run(at=None, **changes):
        run.steps = []

        def step(self, batch, weights, seed, original=Stepper.step):
            _, number = seed
            run.steps.append(number)
            if at and number in at:
                at[number]()
            return original(self, batch, weights, seed)

        with monkeypatch.context() as patch:
            patch.setattr(Stepper, "step", step)
            return fine_tune(comments, Objective("groupdro"), replace(recipe, **changes), tmp_path)

    return run


@pytest.fixture
def stopped(train, tmp_path):
    """The checkpoint of a run that was stopped after three steps."""
    with pytest.raises(Interrupted):
        train({2: lambda: signal.raise_signal(signal.SIGTERM)})
    return tmp_path / CHECKPOINT


@pytest.mark.slow
@pytest.mark.parametrize("name", ["erm", "reweighted", "groupdro"])
def test_a_tiny_model_learns_and_its_best_epoch_is_kept(tiny_model, tmp_path, name):
    comments = generate_comments((480, 400, 0))
    recipe = Recipe(tiny_model, epochs=3, lr=3e-3, precision="fp32")
    history = asdict(fine_tune(comments, Objective(name), recipe, tmp_path))
    best = max(history["epochs"], key=lambda epoch: epoch["worst_group_accuracy"])
    val = comments.rows[comments.rows.split == "val"]
    classify = transformers.pipeline("text-classification", str(tmp_path / "model"))
    answers = classify(list(val.text), batch_size=64)
    accuracy = np.mean([answer["label"] == "toxic" for answer in answers] == val.label)
    assert history["best_epoch"] == best["epoch"]
    assert accuracy == pytest.approx(best["accuracy"])
    assert accuracy > 1 - val.label.mean() + 0.08


# An epoch has 7 steps.
@pytest.mark.slow
@pytest.mark.parametrize(("name", "step"), [("SIGTERM", 0), ("SIGUSR1", 6), ("SIGINT", 9), ("SIGUSR2", 13)])
def test_a_signal_loses_nothing(train, unbroken, weights, tmp_path, name, step):
    with pytest.raises(Interrupted, match=name):
        train({step: lambda: signal.raise_signal(getattr(signal, name))})
    history = train()
    assert train.steps == list(range(step + 1, 14))
    assert history.epochs == unbroken.history.epochs
    assert history.group_weights == unbroken.history.group_weights
    torch.testing.assert_close(weights(tmp_path), weights(unbroken.folder), atol=0, rtol=0)


def test_a_signal_during_validation_stops_at_once(train, unbroken, weights, tmp_path, monkeypatch):
    def frozen(classifier, original=Classifier.frozen):
        signal.raise_signal(signal.SIGUSR1)
        return original(classifier)

    with monkeypatch.context() as patch, pytest.raises(Interrupted, match="SIGUSR1"):
        patch.setattr(Classifier, "frozen", frozen)
        train({7: lambda: pytest.fail("the next epoch began")})
    train()
    torch.testing.assert_close(weights(tmp_path), weights(unbroken.folder), atol=0, rtol=0)


def test_a_signal_after_the_last_step_is_deferred_and_not_swallowed():
    events = []
    original_handler = signal.signal(signal.SIGUSR1, lambda *_: events.append("handled"))
    try:
        with DeferredSignals():
            signal.raise_signal(signal.SIGUSR1)
            events.append("work ended")
    finally:
        signal.signal(signal.SIGUSR1, original_handler)
    assert events == ["work ended", "handled"]


def test_fp16_resumes_with_its_loss_scale(train, weights, tmp_path, monkeypatch):
    monkeypatch.setattr("train.fine_tuning.step._GROWTH_INTERVAL", 3)
    factors = []

    def count_step(scale, original=LossScale.count_step):
        original(scale)
        factors.append(scale.factor)

    monkeypatch.setattr(LossScale, "count_step", count_step)
    train(precision="fp16", restart=True)
    expected, unbroken_factors = {name: w.clone() for name, w in weights(tmp_path).items()}, factors.copy()
    factors.clear()
    with pytest.raises(Interrupted):
        train({4: lambda: signal.raise_signal(signal.SIGTERM)}, precision="fp16", restart=True)
    train(precision="fp16")
    assert factors == unbroken_factors
    assert len(set(factors)) > 1
    torch.testing.assert_close(weights(tmp_path), expected, atol=0, rtol=0)


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b[:-9] + b"\x01" * 9, lambda b: b""]
)
def test_a_damaged_checkpoint_is_named_and_kept(train, stopped, damage):
    stopped.write_bytes(damaged := damage(stopped.read_bytes()))
    with pytest.raises(InputError, match=r"checkpoint\.safetensors is damaged.*train\.restart"):
        train()
    assert stopped.read_bytes() == damaged


def test_other_settings_are_never_resumed(train, stopped):
    with pytest.raises(InputError, match=r"train\.lr=0\.001, not 0\.002"):
        train(lr=2e-3)
    train(lr=2e-3, restart=True)
    assert train.steps == list(range(14))


@pytest.mark.parametrize("variable", ["SLURM_RESTART_COUNT", "TORCHELASTIC_RESTART_COUNT", "PCMU_REQUEUES"])
def test_a_requeued_job_restarts_only_once(train, stopped, monkeypatch, variable):
    stop = {step: lambda: signal.raise_signal(signal.SIGUSR1) for step in (1, 4)}
    for requeues, lr, first_step in ((0, 1e-3, 0), (1, 1e-3, 2), (2, 2e-3, 0)):
        monkeypatch.setenv(variable, str(requeues))
        with pytest.raises(Interrupted):
            train(stop, lr=lr, restart=True)
        assert train.steps[0] == first_step


def test_a_full_disk_spares_the_last_checkpoint(train, stopped, monkeypatch):
    def fill(tensors, path, metadata):
        Path(path).write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    before = stopped.read_bytes()
    monkeypatch.setattr(checkpoint, "save_file", fill)
    with pytest.raises(InputError, match="No space left"):
        train()
    assert stopped.read_bytes() == before
    assert not list(stopped.parent.glob(".unfinished*"))


def test_a_nan_loss_spares_the_last_checkpoint(train, stopped, monkeypatch):
    before, loss = stopped.read_bytes(), torch.nn.functional.cross_entropy
    monkeypatch.setattr(torch.nn.functional, "cross_entropy", lambda *a, **k: loss(*a, **k) * torch.nan)
    with pytest.raises(InputError, match="NaN or infinite at step 4"):
        train(checkpoint_minutes=0)
    assert stopped.read_bytes() == before


def test_tensorboard_gets_the_curves(unbroken):
    events = EventAccumulator(str(unbroken.folder / "logs")).Reload()
    kinds = {tag.partition("/")[0] for tag in events.Tags()["scalars"]}
    assert kinds == {"loss", "lr", "comments_per_second", "group_weight", "group_accuracy", "val"}
    losses = [point.loss for point in unbroken.history.curve]
    assert [event.value for event in events.Scalars("loss")] == pytest.approx(losses)
