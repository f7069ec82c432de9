"""Models and checkpoints of 1be6af5 record no epsilon, and were trained with 1e-8.

Weights are not kept in the repository, so these are made here with that release's records.
"""

import json
from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from train.fine_tuning.checkpoint import _checksum

pytestmark = pytest.mark.slow

CHECKPOINT = Path("run/train/erm/checkpoint.safetensors")
RELEASED_SETTINGS = {
    *("train.model", "train.max_tokens", "train.batch_size", "train.epochs", "train.lr"),
    *("train.weight_decay", "train.clip", "train.precision", "seed"),
    *("objective.sampler", "objective.loss", "objective.groups", "objective.step_size"),
}


@pytest.fixture
def job(tiny_model):
    data = "data=demo", "data.subset=200"
    return "stage=train", *data, f"train.model={tiny_model}", "train.epochs=1", "train.lr=1e-3"


def weights(folder):
    return load_file(f"{folder}/train/erm/model/model.safetensors")


def test_a_released_model_is_not_trained_again(cli, job):
    cli(*job, "train.epsilon=null")
    result = cli.result("train/erm")
    assert set(result["settings"]) == RELEASED_SETTINGS
    del result["hardware"]
    Path("run/train/erm/result.json").write_text(json.dumps(result))
    for more in ([], ["train.epsilon=1e-8"], ["train.restart=true"]):
        assert "train/erm: up to date" in cli(*job, *more)
    cli("stage=score", "train.epsilon=1e-8")
    assert "trained with train.epsilon=1e-08" in cli.error("stage=score", "train.epsilon=1e-6")
    assert "Training erm" in cli(*job, "train.epsilon=1e-6")


def test_a_released_checkpoint_resumes_with_its_own_epsilon(cli, job, stop_at_first_step):
    with stop_at_first_step():
        cli(*job, "train.epsilon=null")
    with safe_open(CHECKPOINT, "pt") as file:
        record = json.loads(file.metadata()["record"])
    assert set(record["identity"]) == {*RELEASED_SETTINGS, "data"}
    text = json.dumps({key: record[key] for key in ("format_version", "identity", "progress")})
    tensors = {name: value.clone() for name, value in load_file(CHECKPOINT).items()}
    save_file(tensors, CHECKPOINT, {"record": text, "crc32": _checksum(text, tensors)})

    assert "train.epsilon=1e-08, not 1e-06" in cli.error(*job, "train.epsilon=1e-6")
    assert "Resuming erm at step 1" in cli(*job)
    assert "train/erm: up to date" in cli(*job)
    cli(*job, "train.epsilon=1e-8", folder="small")
    torch.testing.assert_close(weights("run"), weights("small"), atol=0, rtol=0)
    cli(*job, folder="new")
    assert cli.result("train/erm", "new")["settings"]["train.epsilon"] == 1e-6
    assert not torch.equal(*(weights(run)["pre_classifier.weight"] for run in ("run", "new")))
