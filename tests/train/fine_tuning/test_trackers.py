"""Experiment tracking, with the real MLflow, Weights & Biases and TensorBoard libraries, offline."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss, roc_auc_score

from train.data.sources import generate_comments
from train.fine_tuning.trackers import mlflow_name

OFFLINE = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_TRACKING_URI": "sqlite:///mlflow.db",
    "WANDB_MODE": "offline",
    "WANDB_ERROR_REPORTING": "false",
}
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
METRICS = ("loss", "auc", "worst_group_accuracy", "regret")


def wandb_records(folder):
    """Parse an offline run, a LevelDB log: 32 KiB blocks of fragments, each with a 7-byte header."""
    from wandb.proto.wandb_internal_pb2 import Record

    data, records, position, pending = next(folder.rglob("*.wandb")).read_bytes(), [], 7, b""
    while position + 7 <= len(data):
        left_in_block = -position % 32_768
        if 0 < left_in_block < 7:
            position += left_in_block
            continue
        size, kind = int.from_bytes(data[position + 4 : position + 6], "little"), data[position + 6]
        pending += data[position + 7 : position + 7 + size]
        position += 7 + size
        if kind in (1, 4):  # a whole record, or its last fragment
            records.append(Record.FromString(pending))
            pending = b""
    return records


def wandb_values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


@pytest.mark.slow
def test_each_model_is_a_run_with_its_settings_and_each_epochs_metrics(cli, tiny_model):
    import mlflow

    generate_comments((200, 400, 400)).rows.to_csv("comments.csv", index=False)
    job = (
        "data=file",
        "data.path=comments.csv",
        f"train.model={tiny_model}",
        "train.epochs=2",
        "train.lr=3e-3",
    )
    tracking = (
        "train.precision=fp32",
        "objectives=[erm,groupdro]",
        "train.trackers=[mlflow,wandb,tensorboard]",
    )
    folders = dict.fromkeys(("WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"), str(Path.cwd()))
    select = "stages=[train,score,select]", "select.paths=0", "select.max_bins=0"
    cli.finish(*job, *tracking, *select, "run_dir=run", env=OFFLINE | folders)

    client = mlflow.MlflowClient(f"sqlite:///{Path('mlflow.db').resolve()}")
    runs = {
        run.info.run_name: run
        for run in client.search_runs([client.get_experiment_by_name("pcmu").experiment_id])
    }
    val = pd.read_parquet("run/score/scores.parquet").query("split == 'val'")
    regrets = {row["name"]: row["regret"] for row in cli.result("select")["candidates"]}
    for name in ("erm", "groupdro"):
        trained, run, scores = cli.result(f"train/{name}"), runs[name], val[f"score_{name}"]
        best = trained["epochs"][trained["best_epoch"] - 1]
        expected = log_loss(val.label, scores), roc_auc_score(val.label, scores), regrets[f"{name}@0.5"]
        assert (best["loss"], best["auc"], best["regret"]) == pytest.approx(expected, abs=1e-4)

        assert (run.info.status, run.data.params["train.lr"]) == ("FINISHED", "0.003")
        assert "group_weight/black_1-label_0" in run.data.metrics
        records = wandb_records(Path("run/train", name))
        config = wandb_values(item for record in records for item in record.config.update)
        assert (config["train.lr"], config["objective"], config["seed"]) == (0.003, name, 0)
        history = pd.DataFrame(wandb_values(record.history.item) for record in records)
        for metric in METRICS:
            by_epoch = pytest.approx([epoch[metric] for epoch in trained["epochs"]])
            assert [
                point.value for point in client.get_metric_history(run.info.run_id, f"val/{metric}")
            ] == by_epoch
            assert history[f"val/{metric}"].dropna().tolist() == by_epoch


def test_any_group_has_a_distinct_name_that_mlflow_accepts():
    from mlflow.utils.validation import _validate_metric_name

    rng, pieces = np.random.default_rng(0), [*"ab_-=,./ +é日", "..", "x" * 150]
    groups = {"".join(rng.choice(pieces, rng.integers(1, 5))) for _ in range(500)}
    names = {mlflow_name(f"group_weight/queue={group},label=1") for group in groups}
    assert len(names) == len(groups)
    for name in names:
        _validate_metric_name(name)
