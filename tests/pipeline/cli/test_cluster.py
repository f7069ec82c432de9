"""Training in real processes: data-parallel under torchrun, launched by submitit, and killed."""

import re
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load_file

pytestmark = pytest.mark.slow

OBJECTIVES = ("erm", "reweighted", "groupdro")
TORCHRUN = ("-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d")
LOOPBACK = ("--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1")
# What `accelerate launch` passes on. None of it may change the weights.
SAVED_ACCELERATE_CONFIG = {
    "ACCELERATE_MIXED_PRECISION": "bf16",
    "ACCELERATE_DYNAMO_BACKEND": "INDUCTOR",
    "ACCELERATE_USE_DEEPSPEED": "true",
    "ACCELERATE_USE_FSDP": "true",
}


def assert_same_weights(name, tolerance):
    weights = [load_file(f"{run}/train/{name}/model/model.safetensors") for run in ("run", "other")]
    if tolerance:  # softmax ignores a key's bias, so its gradient is rounding noise, which Adam scales up
        weights = [{key: value for key, value in run.items() if "k_lin.bias" not in key} for run in weights]
    torch.testing.assert_close(*weights, atol=tolerance, rtol=0)


def test_two_processes_match_one(cli, tiny):
    # The last batch has one row, so one process has none.
    job = *tiny, "stages=[train,score,confusion]", f"objectives=[{','.join(OBJECTIVES)}]"
    single_output = cli(*job)
    other = "run_dir=other", "train.micro_batch_size=3"
    output = cli.finish(*job, *other, python=[*TORCHRUN, *LOOPBACK], env=SAVED_ACCELERATE_CONFIG)
    # Only rank 0 prints: the hardware once for each training and scoring, and the stages' summaries once.
    assert output.count("1 thread), 2 processes") == 2 * len(OBJECTIVES)
    assert output.count("comments.csv") == single_output.count("comments.csv") > 0
    hardware = cli.result("train/erm", "other")["hardware"]
    assert (hardware["device"], hardware["processes"], hardware["precision"]) == ("cpu", 2, "fp32")
    assert {path.name for path in Path().iterdir()} == {"comments.csv", "run", "other"}
    for name in OBJECTIVES:
        assert_same_weights(name, 5e-5)  # one step moves a weight by up to 1e-3
    single, distributed = (cli.result("train/groupdro", run)["group_weights"] for run in ("run", "other"))
    assert distributed == pytest.approx(single, abs=1e-7)
    assert np.ptp(single) > 1e-3
    pd.testing.assert_frame_equal(
        *(pd.read_parquet(f"{run}/score/scores.parquet") for run in ("run", "other")), atol=1e-5
    )
    features = (np.load(f"{run}/score/erm/features/inputs.npy") for run in ("run", "other"))
    np.testing.assert_allclose(*features, atol=1e-4)


def test_groupdro_with_unequal_numbers_of_micro_batches(cli, tiny):
    job = *tiny, "stage=train", "objective=groupdro", "train.batch_size=9"
    cli(*job)
    cli.finish(*job, "run_dir=other", "train.micro_batch_size=4", python=[*TORCHRUN, *LOOPBACK])
    assert_same_weights("groupdro", 5e-5)


def test_a_submitit_multirun_is_gathered_by_select(cli, tiny):
    cli.finish("-m", "hydra/launcher=local", "stages=[train,score]", "seed=1,2", "run_dir=run", *tiny)
    logs = [log.read_text() for log in Path("run/multirun").rglob("*_log.out")]
    assert sorted(re.findall(r"Scoring with (\w+)", log) for log in logs) == [["erm_seed1"], ["erm_seed2"]]
    job = "stage=select", "stages=[]", "select.paths=0", "select.max_bins=0", "thresholds=[0.3]"
    assert "Scoring with" not in cli(*job)
    result = cli.result("select")
    regrets = {row["name"]: row["regret"] for row in result["candidates"]}
    assert set(regrets) == {"erm_seed1@0.3", "erm_seed2@0.3"}
    spread = {"mean": np.mean([*regrets.values()]), "sd": np.std([*regrets.values()], ddof=1)}
    assert result["seeds"][0]["regret"] == pytest.approx(spread)
    assert spread["sd"] > 0


def test_a_submitted_job_checks_and_trains_on_all_its_tasks(cli, tiny):
    launcher = "hydra/launcher=local", "hydra.launcher.gpus_per_node=2"
    output = cli.finish("-m", *launcher, "stages=[preflight,train]", "train.device=cpu", "run_dir=run", *tiny)
    log = next(Path("run/multirun").rglob("*_0_log.out")).read_text()
    for words in ("2 processes", "see the run folder", "can reduce", "Logits: within"):
        assert words in log
    assert {path.name for path in Path("run").iterdir()} == {"multirun", "train"}
    assert "2 tasks" in output and "2 GPUs" in output
    assert cli.result("train/erm")["hardware"]["processes"] == 2


def test_kill_9_in_the_middle_of_a_write(cli, tiny, make_model):
    job = (
        *tiny,
        "stage=train",
        "objective=groupdro",
        f"train.model={make_model(dropout=0.1)}",
        "train.epochs=3",
    )
    cli(*job)
    folder = Path("other/train/groupdro")
    with cli.start(*job, "run_dir=other", "train.checkpoint_minutes=0") as process:
        while not ((folder / "checkpoint.safetensors").exists() and any(folder.glob(".unfinished*"))):
            assert process.poll() is None
            time.sleep(0.0002)
        process.kill()
    assert "Resuming groupdro" in cli(*job, "run_dir=other")
    assert_same_weights("groupdro", 0)
    assert {path.name for path in folder.iterdir()} - {".lock", "val_scores.npy"} == {"model", "result.json"}
