"""Tests that need a GPU. Run them with `scripts/test -m cuda`."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch

from train.device import make_accelerator
from train.fine_tuning.step import Batch, Stepper, make_optimizer
from train.model.classifier import Classifier
from train.objectives import Objective
from train.recipes import Recipe

pytestmark = pytest.mark.cuda
TORCHRUN = "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"
JOB = "stages=[train,score]", "objective=groupdro"


def scores(folder):
    return pd.read_parquet(f"{folder}/score/scores.parquet").score_groupdro.to_numpy()


@pytest.mark.parametrize(("precision", "tolerance"), [("fp32", 1e-3), ("fp16", 0.02), ("auto", 0.05)])
def test_a_gpu_trains_what_a_cpu_does_with_the_hub_off(cli, tiny, precision, tolerance):
    cli.finish(*JOB, *tiny, "run_dir=cpu", "train.device=cpu")
    cli.finish(*JOB, *tiny, "run_dir=run", f"train.precision={precision}", env={"HF_HUB_OFFLINE": "1"})
    hardware = cli.result("train/groupdro")["hardware"]
    assert hardware["device"] == "cuda"
    assert hardware["precision"] in (("bf16", "fp16") if precision == "auto" else (precision,))
    assert scores("run") == pytest.approx(scores("cpu"), abs=tolerance)


def test_preflight_passes(cli, tiny):
    output = cli.finish("stage=preflight", "stages=[train,score]", *tiny, "train.precision=auto")
    assert "on cuda" in output
    assert "GPU memory" in output


def test_fp16_resumes(cli, tiny, stop_at_first_step):
    job = *JOB, *tiny, "train.precision=fp16"
    with stop_at_first_step():
        cli(*job)
    assert "Resuming" in cli(*job)
    cli(*job, folder="unbroken")
    assert scores("run") == pytest.approx(scores("unbroken"), abs=0.01)


@pytest.mark.parametrize(("name", "max_syncs"), [("erm", 1), ("groupdro", 2)])
def test_host_synchronisations_as_cuda_counts_them(tiny_model, name, max_syncs):
    accelerator, recipe = make_accelerator(), Recipe()
    classifier = Classifier(tiny_model).to(accelerator.device)
    stepper = Stepper(classifier, make_optimizer(classifier, recipe), accelerator, Objective(name), recipe)
    batch = Batch([np.arange(1, size) for size in range(3, 11)], np.arange(8) % 2, np.arange(8) % 4)
    stepper.step(batch, np.ones(4) / 4, (0, 0))
    torch.cuda.set_sync_debug_mode("warn")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            stepper.step(batch, np.ones(4) / 4, (0, 1))
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert 1 <= sum("synchronizing" in str(warning.message) for warning in caught) <= max_syncs


@pytest.mark.cuda(gpus=2)
def test_two_gpus_match_one(cli, tiny):
    cli.finish(*JOB, *tiny, "run_dir=one")
    cli.finish(*JOB, *tiny, "run_dir=run", python=TORCHRUN)
    assert cli.result("train/groupdro")["hardware"]["processes"] == 2
    assert scores("run") == pytest.approx(scores("one"), abs=1e-3)
