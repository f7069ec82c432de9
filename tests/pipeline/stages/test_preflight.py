"""Preflight projects a run's time and disk, finds what would stop it, and stores nothing."""

import shutil
from pathlib import Path

import pytest
import torch

from pipeline.stages import preflight
from train.data.sources import generate_comments
from train.fine_tuning import dry_run
from train.fine_tuning.dry_run import DryRun
from train.model import fast_cpu
from train.recipes import Recipe


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    monkeypatch.setattr(dry_run, "_MAX_TIMED_STEPS", 3)
    monkeypatch.setattr(preflight, "_SAMPLE_DQN_STEPS", 100)
    monkeypatch.setattr(preflight, "_SAMPLE_COMMENTS", 100)


@pytest.fixture
def projections(monkeypatch):
    """The projections that preflight shows, by stage."""
    by_stage = {}

    def record(run, shown, show=preflight.show):
        by_stage.update({projection.stage: projection for projection in shown})
        show(run, shown)

    monkeypatch.setattr(preflight, "show", record)
    return by_stage


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path("run").rglob("*")}


def bytes_in(*patterns):
    return sum(path.stat().st_size for pattern in patterns for path in Path("run").glob(pattern))


@pytest.mark.slow
def test_it_covers_the_whole_run_and_changes_nothing(cli, tiny, projections):
    cli("stages=[train,score]", *tiny)
    before = contents()
    output = cli("stage=preflight", "experiment=paper", *tiny, "train.lr=0.01")
    assert contents() == before
    cheap_stages = "confusion, select, triage, report"
    assert list(projections) == ["train", "score", "sweep", "dqn", "simulate", cheap_stages]
    assert all(projection.seconds > 0 for projection in projections.values())
    assert projections["train"].workload.startswith("3 × 13 steps")
    assert projections["dqn"].workload.startswith("672 settings")
    for words in ("on cpu", "793 comments", "672 settings", "passed"):
        assert words in output


def test_the_projected_disk_is_what_a_run_takes(cli, tiny, projections):
    cli("stages=[preflight,train,score]", "objectives=[erm,groupdro]", *tiny)
    models_and_tokens = bytes_in("train/*/model/*.safetensors", "cache/*/*.arrow")
    features, all_scoring = bytes_in("score/*/features/in*"), bytes_in("score/**/*.npy", "score/**/*.parquet")
    assert projections["train"].stored_bytes == pytest.approx(models_and_tokens, rel=0.1)
    assert features < projections["score"].stored_bytes < 1.1 * all_scoring


def test_the_projected_time_by_hand():
    comments = generate_comments((160, 100, 50))
    benchmark = DryRun(
        model_bytes=1000,
        width=8,
        tokens_per_row=10,
        load_seconds=3,
        tokenising_seconds_per_row=0.01,
        step_seconds=30,
        scoring_seconds_per_row=0.5,
        checkpoint_seconds=7,
    )
    training = preflight._project_training(Recipe(epochs=4), comments, 2, benchmark)
    # 40 steps take 20 minutes, so two checkpoints come by the timer and four at the ends of epochs.
    model_seconds = 3 + 40 * 30 + 4 * 100 * 0.5 + 6 * 7
    assert training.seconds == pytest.approx(2 * model_seconds + 310 * 0.01)
    scoring = preflight._project_scoring(comments, 2, benchmark)
    sweep_rows = (comments.rows.query("split == 'train'").group != "").sum()
    assert scoring.seconds == 2 * 3 + (150 + sweep_rows + 50) * 0.5


def test_a_device_that_computes_something_else_fails(cli, tiny, monkeypatch):
    def ignoring_order(model, sequences, shortcuts, original=fast_cpu.last_layer_inputs):
        return original(model, [sequence[::-1] for sequence in sequences], shortcuts)

    monkeypatch.setattr(fast_cpu, "last_layer_inputs", ignoring_order)
    assert "does not compute what a CPU does" in cli.error("stage=preflight", *tiny, "train.precision=bf16")
    assert contents() == {}


@pytest.mark.parametrize("precision", ["bf16", "fp16"])
def test_the_rounding_of_half_precision_passes(cli, tiny, precision):
    assert "passed" in cli("stage=preflight", "stages=[train]", *tiny, f"train.precision={precision}")


def test_a_batch_that_does_not_fit(cli, tiny, monkeypatch):
    def exhaust(*_):
        raise torch.OutOfMemoryError("CUDA out of memory")

    monkeypatch.setattr(fast_cpu, "last_layer_inputs", exhaust)
    assert "train.micro_batch_size" in cli.error("stage=preflight", *tiny)


def test_a_disk_that_is_too_small(cli, tiny, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: shutil._ntuple_diskusage(10**9, 10**9, 10**5))
    assert "Free some space" in cli.error("stage=preflight", "stages=[train]", *tiny)


@pytest.mark.parametrize("stage", ["stage=preflight", "stage=fetch"])
def test_what_is_missing_is_named(cli, tiny, stage):
    assert "absent.csv" in cli.error(stage, *tiny, "data.path=absent.csv")
    assert "Check train.model" in cli.error(stage, *tiny, "train.model=./no/such/folder")


def test_a_run_without_a_model(cli, mine):
    output = cli("stage=preflight", *mine)
    assert "needs no GPU" in output
    assert "the scores in mine.csv" in output
    assert "no 'group' column" in cli.error("stage=preflight", "scores=mine.csv")
