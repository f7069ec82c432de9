"""The train stage: its starting model, token cache, progress log and saved models."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import transformers

from train.model.classifier import Classifier

SELECT = "select.paths=0", "select.max_bins=0", "select.resamples=0"


def copy_with(model, **config):
    shutil.copytree(model, "start")
    path = Path("start/config.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | config))
    return "start"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "problem_type"),
    [("distilbert", "multi_label_classification"), ("bert", "regression"), ("gpt2", None)],
)
def test_the_exported_model_gives_the_score_tables_scores(
    cli, tiny, tiny_rows, make_model, kind, problem_type
):
    start = copy_with(make_model(kind), problem_type=problem_type)
    job = f"train.model={start}", "train.max_tokens=7", "sweep.heads=5", "sweep.lr=0.05"
    cli(*tiny, *job, *SELECT, "stages=[train,score,sweep,select]")
    selected = cli.result("select")["selected"].partition("@")[0]
    assert selected != "erm"
    for folder, stage, model in (("select/model", "sweep", selected), ("train/erm/model", "score", "erm")):
        table = pd.read_parquet(f"run/{stage}/scores.parquet").iloc[::10]
        texts = tiny_rows.text[table["id"].astype(int)].tolist()
        classify = transformers.pipeline("text-classification", f"run/{folder}", top_k=None, truncation=True)
        served = [
            next(entry["score"] for entry in row if entry["label"] == "toxic") for row in classify(texts)
        ]
        assert served == pytest.approx(table[f"score_{model}"].tolist(), abs=1e-5)
    assert (
        Classifier("run/select/model").tokenizer.model_max_length
        == Classifier(start).tokenizer.model_max_length
    )


@pytest.mark.slow
def test_a_replaced_model_is_kept_once_and_can_be_used_again(cli, tiny, make_model, stop_at_first_step):
    cli("stages=[train,score]", *tiny)
    other = "stage=train", *tiny, f"train.model={make_model('bert')}"
    before = pd.read_parquet("run/score/scores.parquet").score_erm
    with stop_at_first_step():
        cli(*other)
    assert "run/train/erm/replaced/1" in cli(*other)
    assert [path.name for path in Path("run/train/erm/replaced").iterdir()] == ["1"]
    shutil.copytree("run/train/erm/replaced/1", "run/train/old")
    cli("stage=score")
    after = pd.read_parquet("run/score/scores.parquet")
    np.testing.assert_allclose(after.score_old, before, atol=1e-6)
    assert not np.allclose(after.score_erm, before, atol=1e-3)


def test_fetch_tokenises_for_every_run_folder(cli, tiny, token_cache, monkeypatch):
    job = *tiny, "train.max_tokens=11"
    assert str(token_cache) in cli("stage=fetch", *job, folder="first")
    monkeypatch.setattr("datasets.Dataset.save_to_disk", lambda *_: pytest.fail("tokenised again"))
    cli("stages=[train,score]", *job)
    assert not Path("run/cache").exists()


def test_without_a_shared_cache_the_run_folder_holds_the_tokens(cli, tiny, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_ASSETS_CACHE", "comments.csv/not a folder")
    cli("stage=train", *tiny)
    assert len(list(Path("run/cache").glob("tokens-*"))) == 1


def test_a_log_file_has_the_step_the_throughput_and_the_time_left(cli, tiny, stop_at_first_step, monkeypatch):
    monkeypatch.setattr("queueing.progress.LOG_EVERY_SECONDS", 0)
    with stop_at_first_step():
        cli("stage=train", *tiny)
    output = cli("stages=[train,score]", *tiny)
    line = r"(\d+) of 13 steps.* steps/s.* comments/s.* loss [\d.]+.* s left"
    assert list(map(int, re.findall(line, output))) == list(range(2, 14))
    assert re.search(r"100%.* 301 of 301 comments.* comments/s.* 0 s left", output)


def test_training_needs_no_queue_that_fits(cli, tiny, tiny_rows):
    tiny_rows.drop(columns="group").to_csv("comments.csv", index=False)
    cli("stage=train", *tiny)
    (epoch,) = cli.result("train/erm")["epochs"]
    assert epoch["regret"] is None and epoch["loss"] > 0
