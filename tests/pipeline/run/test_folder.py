"""Whole runs from comments, and which steps a second command redoes."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import transformers
from filelock import FileLock

from queueing import Scheduler

QUICK = ("sweep.heads=6", "select.paths=100", "select.max_bins=3", "simulate.paths=100")


def redone(cli, *arguments):
    """Run a command, and return the steps whose result.json it wrote."""

    def modification_times():
        results = Path("run").rglob("result.json")
        return {path.parent.relative_to("run").as_posix(): path.stat().st_mtime_ns for path in results}

    before = modification_times()
    cli(*arguments)
    return {step for step, modified in modification_times().items() if modified != before.get(step)}


@pytest.mark.slow
def test_only_what_depends_on_a_change_is_redone(cli, tiny):
    job = [*tiny, *QUICK, "stages=[train,score,confusion,sweep,select,simulate]", "simulate.policies=[pcmu]"]
    everything, downstream = redone(cli, *job), {"select", "simulate"}
    assert everything == {"train", "train/erm", "score", "score/erm", "confusion", "sweep", *downstream}
    for change, expected in (
        ("train.log_every=5", set()),
        ("simulate.accounting=drain", {"simulate"}),
        ("thresholds=[0.3]", {"confusion", *downstream}),
        ("sweep.epochs=2", {"sweep", *downstream}),
        (
            "objective=groupdro",
            {"train", "train/groupdro", "score", "score/groupdro", "confusion", *downstream},
        ),
    ):
        job.append(change)
        assert redone(cli, *job) == expected, change
    Path("run/select/scheduler.json").unlink()
    assert redone(cli, *job) == {"select"}
    pd.read_csv("comments.csv").to_csv("comments.csv", sep=";")
    assert redone(cli, *job) == set()
    pd.read_csv("comments.csv", sep=";")[1:].to_csv("comments.csv")
    assert "trained on other data" in cli.error("stage=select")
    assert {"train/groupdro", "sweep", *downstream} <= redone(cli, *job)


@pytest.mark.slow
def test_the_exported_model_gives_the_selected_matrix(cli, tiny):
    cli("stage=train", *tiny, "train.epochs=6", "train.lr=3e-3")
    Path("elsewhere").mkdir()
    shutil.move("run", "elsewhere")
    # At threshold 0 the model itself is useless, so a head wins.
    cli("stage=select", "run_dir=elsewhere/run", *QUICK, "sweep.lr=0.01", "thresholds=[0]")
    result, folder = cli.result("select", "elsewhere/run"), "elsewhere/run/select/model"
    model = transformers.AutoModelForSequenceClassification.from_pretrained(folder)
    rows = pd.read_csv("comments.csv").dropna().query("split == 'val'")
    inputs = transformers.AutoTokenizer.from_pretrained(folder)(
        list(rows.text), padding=True, return_tensors="pt"
    )
    with torch.no_grad():
        flagged = model(**inputs).logits.softmax(1)[:, 1].numpy() >= model.config.threshold
    assert not result["selected"].startswith("erm")
    assert (flagged == rows.label).mean() == pytest.approx(result["candidates"][0]["accuracy"])


@pytest.mark.slow
def test_scores_kept_from_training_are_those_of_the_best_epoch(cli, tiny):
    cli("stages=[train,score]", *tiny, "objectives=[erm,groupdro]", "train.epochs=3", "train.lr=1e-4")
    assert cli.result("train/groupdro")["best_epoch"] < 3
    from_training = pd.read_parquet("run/score/groupdro/scores.parquet")
    saved = np.load("run/train/groupdro/val_scores.npy")
    assert list(from_training.query("split == 'val'").score) == list(saved)
    cli("stage=score", "sweep.model=groupdro")  # features take a pass over every row
    assert cli.result("score/groupdro")["features"]
    rescored = pd.read_parquet("run/score/groupdro/scores.parquet")
    pd.testing.assert_frame_equal(from_training, rescored, atol=1e-6)


@pytest.mark.slow
def test_an_experiment_goes_on_with_the_rows_its_model_was_trained_on(cli, tiny_model):
    cli("stage=train", "data=demo", f"train.model={tiny_model}", "train.epochs=1", "train.batch_size=256")
    cli("experiment=demo", "stage=score")
    assert "1,592" in cli.result("score")["data"]  # all the rows, and not the experiment's subset
    assert "subset" not in cli.result("score")["data"]
    assert "trained on other data" in cli.error("experiment=demo", "stage=score", "data.subset=300")
    assert redone(cli, "stages=[score,confusion]") == {"confusion"}
    assert " data=demo " in cli.error("stage=score", "data.download=false").splitlines()[1]


def test_a_second_run_in_one_folder_is_refused(cli, tiny):
    Path("run/train/erm").mkdir(parents=True)
    with FileLock("run/train/erm/.lock"):
        assert "Another run is working" in cli.error("stage=train", *tiny)


@pytest.mark.slow
def test_a_short_job_on_real_comments_with_the_pretrained_model(cli, real_data):
    data = f"data.root={real_data}/civilcomments-sample", "data.subset=100", "data.download=false"
    recipe = "train.epochs=1", "train.lr=1e-4", "train.max_tokens=12"
    cli("stages=[train,score,sweep,select]", *data, *recipe, *QUICK)
    scores, test = pd.read_parquet("run/score/scores.parquet"), cli.result("score")["models"][0]["test"]
    assert sum(cell["count"] > 0 for cell in test["queue_classes"]) == 10
    assert scores.score_erm.nunique() > 0.9 * len(scores)
    leaderboard = Path("run/score/erm/leaderboard/civilcomments_split:test_seed:0_epoch:best_pred.csv")
    predictions = list(map(int, leaderboard.read_text().split()))
    assert (scores.query("split == 'test'").label == predictions).mean() == pytest.approx(test["accuracy"])
    assert all(1 <= row["regret"] < 1.562 for row in cli.result("select")["candidates"])  # FCFS has 1.561
    assert len(Scheduler.load("run/select/scheduler.json")) == 0
