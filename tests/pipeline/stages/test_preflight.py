import shutil
import sys
from pathlib import Path

import pytest
import torch

from pipeline.stages import preflight as projection
from train.data.sources import generate_comments
from train.fine_tuning import rehearsal
from train.fine_tuning.rehearsal import Rehearsal
from train.model import fast_cpu
from train.recipes import Recipe


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(rehearsal, "_MOST_STEPS", 3)
    monkeypatch.setattr(projection, "_TRIED_STEPS", 100)
    monkeypatch.setattr("pipeline.stages.preflight._SAMPLE_ROWS", 100)


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path("run").rglob("*")}


def test_it_covers_the_whole_run_and_changes_nothing(cli, tiny):
    cli("stages=[train,score]", *tiny)
    before = contents()
    output = cli("stage=preflight", "experiment=paper", *tiny, "train.lr=0.01")
    assert contents() == before
    assert "on cpu" in output
    assert "793 comments in comments.csv" in output
    assert "3 × 13 steps" in output
    assert "672 settings" in output
    rows = [
        line.split()[0].rstrip(",") for line in output.partition("───\n")[2].partition("\n\n")[0].splitlines()
    ]
    assert rows == ["train", "score", "sweep", "dqn", "simulate", "confusion", "all"]
    assert output.rstrip().endswith("Preflight passed.")


def test_the_projected_disk_is_what_a_run_takes(cli, tiny, monkeypatch):
    parts = {}
    monkeypatch.setattr(
        "pipeline.stages.preflight.show", lambda _, result: parts.update({p.name: p for p in result})
    )
    cli("stages=[preflight,train,score]", "objectives=[erm,groupdro]", *tiny)

    def taken(*patterns):
        return sum(path.stat().st_size for pattern in patterns for path in Path("run").glob(pattern))

    trained, scored = taken("train/*/model/*.safetensors", "cache/*/*.arrow"), taken("score/*/features/in*")
    assert parts["train"].kept == pytest.approx(trained, rel=0.1)
    assert scored < parts["score"].kept < 1.1 * taken("score/**/*.npy", "score/**/*.parquet")


def test_the_projected_time_by_hand():
    comments = generate_comments((160, 100, 50))
    tried = Rehearsal(
        1000, 8, 10, 3, 0.01, step_seconds=30, scoring_seconds_per_row=0.5, checkpoint_seconds=7
    )
    # 40 steps take 20 minutes, so two checkpoints come by the timer and four at the ends of epochs.
    each = 3 + 40 * 30 + 4 * 100 * 0.5 + 6 * 7
    assert projection.training(Recipe(epochs=4), comments, 2, tried).seconds == pytest.approx(
        2 * each + 310 * 0.01
    )
    in_queue = (comments.rows.query("split == 'train'").group != "").sum()
    assert projection.scoring(comments, 2, tried).seconds == 2 * 3 + (150 + in_queue + 50) * 0.5


def test_a_device_that_computes_something_else_fails(cli, tiny, monkeypatch):
    def ignoring_order(model, sequences, shortcuts, original=fast_cpu.last_layer_inputs):
        return original(model, [sequence[::-1] for sequence in sequences], shortcuts)

    monkeypatch.setattr(fast_cpu, "last_layer_inputs", ignoring_order)
    assert "does not compute what a CPU does" in cli.error("stage=preflight", *tiny, "train.precision=bf16")
    assert contents() == {}


@pytest.mark.parametrize("precision", ["bf16", "fp16"])
def test_rounding_passes(cli, tiny, precision):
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
def test_what_is_missing_is_named(cli, tiny, monkeypatch, stage):
    assert "absent.csv" in cli.error(stage, *tiny, "data.path=absent.csv")
    assert "Check train.model" in cli.error(stage, *tiny, "train.model=./no/such/folder")
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    assert "[rl]" in cli.error(stage, "experiment=paper", *tiny)


def test_a_run_without_a_model(cli, mine):
    output = cli("stage=preflight", *mine)
    assert "needs no GPU" in output
    assert "the scores in mine.csv" in output
    assert "no groups" in cli.error("stage=preflight", "scores=mine.csv")
