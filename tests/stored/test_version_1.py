"""Files of format version 1 must open in every release. `version_1/` was made from generated scores."""

import json
import shutil
import zlib
from pathlib import Path

import pandas as pd
import pytest
import torch
from safetensors.torch import save_file

from queueing import Scheduler
from train.fine_tuning.checkpoint import Checkpoint
from train.records import Progress

STORED = Path(__file__).with_name("version_1")


def test_a_saved_scheduler_serves_its_jobs_in_the_same_order():
    scheduler = Scheduler.load(STORED / "waiting.json")
    assert [scheduler.next(1.0).id for _ in range(len(scheduler))] == ["likely toxic", 7, "likely safe"]
    assert len(Scheduler.load(STORED / "run/select/scheduler.json")) == 0


def test_a_run_folder_is_reported_without_its_inputs(cli, without_drawing):
    shutil.copytree(STORED / "run", "run")
    cli("stage=report")
    stored = cli.result("select", STORED / "run")["candidates"]
    reported = pd.read_csv("run/report/figures/candidates.csv", index_col=0).regret.to_dict()
    assert reported == pytest.approx({row["name"]: row["regret"] for row in stored})
    # Its savings set a plan that does not pre-empt against rivals that do, which has been corrected.
    assert all("come from another release" in note for note in cli.result("report")["notes"])
    assert {"policies", "triage", "accuracy_test"} <= {
        item["name"] for item in cli.result("report")["contents"]
    }


def test_repeating_a_released_command_trains_nothing(cli):
    """`trained/` comes from these commands. Its large files are not kept, and it records them as absent."""
    shutil.copytree(STORED / "trained", "run")
    model = "data=demo", "data.subset=60", "train.epochs=1", "train.max_tokens=8"
    output = cli("stages=[train,score,sweep]", *model, "queue=two_class", "sweep.heads=1")
    network = "dqn.setting=0", "dqn.steps=50", "dqn.paths=20"
    output += cli("experiment=tables", "stage=dqn", *network, "select.paths=0")
    for place in ("train/erm", "score/erm", "sweep", "dqn/setting_000"):
        assert f"{place}: up to date" in output
        assert cli.result(place) == cli.result(place, STORED / "trained")


def test_a_checkpoint_written_by_hand(tmp_path):
    values = {"best/weight": 1, "model/weight": 2, "optimizer/0/exp_avg": 3, "optimizer/0/exp_avg_sq": 4}
    tensors = {name: torch.full((1, 1), float(value)) for name, value in values.items()}
    tensors["optimizer/0/step"] = torch.tensor(5.0)
    progress = {"group_weights": [0.25, 0.75], "step": 5, "best_epoch": 1, "epochs": [], "curve": []}
    record = json.dumps({"format_version": 1, "identity": {"seed": 0}, "progress": progress})
    checksum = zlib.crc32(record.encode() + b"".join(tensor.numpy().tobytes() for tensor in tensors.values()))
    save_file(tensors, tmp_path / "file", {"record": record, "crc32": str(checksum)})

    model = torch.nn.Linear(1, 1, bias=False)
    optimizer = torch.optim.AdamW(model.parameters())
    state = Checkpoint(tmp_path / "file", {"seed": 0}, model, optimizer, Progress([]))
    state.restore()
    moments = optimizer.state[model.weight]
    tensors = state.best["weight"], model.weight, moments["exp_avg"], moments["exp_avg_sq"], moments["step"]
    assert [tensor.item() for tensor in tensors] == [1, 2, 3, 4, 5]
    assert state.progress == Progress(**progress)
