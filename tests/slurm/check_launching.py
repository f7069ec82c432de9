"""Each way to start a job and to ask for GPUs. Slurm's own account of every task is the ground truth."""

import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

PIPELINE = sys.executable, "-m", "pipeline"
SMALL = "stage=train", "data.subset=200"


@pytest.fixture
def tasks(cli, monkeypatch):
    """Reads what Slurm gave each task that srun started: its GPUs, and its share of the step's CPUs."""
    prolog, record = Path("prolog").resolve(), Path("tasks.txt").resolve()
    prolog.write_text(
        f'#!/bin/sh\necho "$CUDA_VISIBLE_DEVICES $SLURM_CPUS_ON_NODE" >>{shlex.quote(str(record))}\n'
    )
    prolog.chmod(0o755)
    monkeypatch.setenv("SLURM_TASK_PROLOG", str(prolog))

    def read():
        rows = [line.split(" ") for line in record.read_text().splitlines()]
        gpus = {gpu for visible, _ in rows for gpu in visible.split(",") if gpu}
        return {"tasks": len(rows), "gpus": len(gpus), "cpus a task": int(rows[0][1]) // len(rows)}

    return read


def processes(cli):
    return cli.result("train/erm")["hardware"]["processes"]


def gigabytes(job):
    amount, unit = re.search(r"mem=(\d+)([MG])", job["TRES"]).groups()
    return int(amount) / (1024 if unit == "M" else 1)


def test_plain_srun_is_one_job(cli, slurm, tiny):
    output = slurm.run("srun", "-n", "4", "--gres=gpu:4", *PIPELINE, *SMALL, *tiny)
    assert processes(cli) == 4
    assert output.count("Training erm") == 1
    assert "no process" not in output
    assert "share" not in output


@pytest.mark.parametrize(
    ("request_", "note"),
    [("-n 2 --gres=gpu:4", "2 of 4 GPUs have no process"), ("-n 2 --gres=gpu:1", "2 processes share 1 GPU")],
)
def test_idle_and_shared_gpus_are_reported_before_training(slurm, tiny, request_, note):
    output = slurm.run("srun", *request_.split(), *PIPELINE, *SMALL, *tiny)
    assert output.index(note) < output.index("Epoch 1")


@pytest.mark.parametrize("launch", ["sbatch", "salloc", "one task", "from a step"])
def test_one_process_in_a_larger_allocation_waits_for_nobody(cli, slurm, tiny, launch):
    command, size = [*PIPELINE, *SMALL, *tiny], ("-n", "4", "--gres=gpu:2")
    batch = "sbatch", "--wait", *size, "--wrap", shlex.join(command)
    if launch == "salloc":
        slurm.run("salloc", *size, *command)
    elif launch == "one task":
        slurm.run("salloc", *size, "srun", "-n", "1", *command)
    elif launch == "sbatch":
        slurm.run(*batch)
    else:  # the batch script inherits the variables of the step that submits it
        slurm.run("srun", "-n", "2", "sh", "-c", f'[ "$SLURM_PROCID" = 0 ] || {shlex.join(batch)}')
    assert processes(cli) == 1


@pytest.mark.parametrize(
    ("request_", "gpus"),
    [
        ("--gres=gpu:4", 4),
        ("--gres=gpu:a100:2", 2),
        ("--gpus=2", 2),
        ("--gpus=a100:2", 2),
        ("--gpus-per-node=2", 2),
        ("--ntasks=2 --gpus-per-task=1", 2),
        ("--ntasks-per-node=2 --gpus-per-node=2", 2),
    ],
)
def test_each_way_to_ask_the_script_for_gpus(cli, slurm, tiny, tasks, request_, gpus):
    job = slurm.end(slurm.sbatch(*SMALL, *tiny, request=request_.split()))
    assert job["JobState"] == "COMPLETED", Path(job["StdOut"]).read_text()
    assert processes(cli) == gpus
    allocation = tasks()
    assert allocation["tasks"] == gpus
    assert allocation["gpus"] == gpus or "per-task" in request_
    assert allocation["cpus a task"] >= 2
    assert gigabytes(job) == 32 * gpus


def test_a_large_enough_request_stands_and_its_cpus_reach_srun(slurm, tiny, tasks):
    request = "--gres=gpu:2", "--ntasks=2", "--cpus-per-task=3", "--mem=5G"
    job = slurm.end(slurm.sbatch(*SMALL, *tiny, request=request))
    assert (job["JobState"], job["Restarts"], gigabytes(job)) == ("COMPLETED", "0", 5)
    assert tasks() == {"tasks": 2, "gpus": 2, "cpus a task": 3}


@pytest.mark.parametrize(("request_", "gpus"), [((), 1), (("--exclusive",), 4)])
def test_a_job_that_names_no_gpus_gets_one_or_all_that_it_holds(slurm, tiny, tasks, request_, gpus):
    job = slurm.end(
        slurm.sbatch(*SMALL, *(key for key in tiny if key != "train.device=cpu"), request=request_)
    )
    assert tasks() == {"tasks": gpus, "gpus": gpus, "cpus a task": 4}
    assert gigabytes(job) == 32 * gpus
    assert "given GPUs" in Path(job["StdOut"]).read_text()  # which torch cannot use, as they are stand-ins
    assert not list(Path().glob(".pcmu-enlarged*"))


@pytest.mark.parametrize(
    ("request_", "gpus"),
    [
        ("gres=gpu:4", 4),
        ("gres=gpu:a100:2", 2),
        ("gpus_per_node=2", 2),
        ("+additional_parameters.gpus=2", 2),
        ("gpus_per_task=1 tasks_per_node=2", 2),
    ],
)
def test_each_way_to_ask_the_launcher_for_gpus(cli, slurm, tiny, tasks, request_, gpus):
    keys = [re.sub(r"^\+?", r"\g<0>hydra.launcher.", key) for key in request_.split()]
    process = cli.start("-m", "hydra/launcher=slurm", *keys, *SMALL, *tiny)
    (job,) = slurm.submitted(process)
    assert "1 job finished" in process.communicate()[0]
    assert processes(cli) == gpus
    assert tasks() == {"tasks": gpus, "gpus": gpus, "cpus a task": 4}
    assert gigabytes(slurm.job(job)) == 32 * gpus


def test_a_job_whose_training_is_done_goes_on_and_ends_on_every_task(cli, slurm, tiny):
    cli("stage=train", *tiny)
    output = slurm.run("srun", "-n", "2", *PIPELINE, "stages=[train,score]", *tiny)
    assert "train/erm: up to date" in output
    assert re.search("Scoring with erm on cpu .*, 2 processes", output)


def test_distilbert_on_real_comments_as_two_srun_tasks(cli, slurm, real_data):
    import transformers

    from train.data.sources import DataSource

    root = real_data / "civilcomments-sample"
    job = f"data.root={root}", "data.download=false", "data.subset=2100", "train.epochs=1", "train.lr=5e-5"
    stages = "stages=[train,score,confusion,sweep,select,simulate,report]", "simulate.paths=5000"
    print(slurm.run("srun", "-n", "2", *PIPELINE, *job, *stages, "train.device=cpu", "run_dir=run"))
    assert processes(cli) == 2
    # 66 steps learn little. On these 523 rows, 0.6 is over three standard errors above chance.
    assert cli.result("score")["models"][0]["test"]["auc"] > 0.6
    assert Path("run/report/index.html").exists()

    scores = pd.read_parquet("run/score/scores.parquet")
    assert len(scores) >= 500
    rows = DataSource(root=str(root), download=False).load().rows.set_index("id")
    classify = transformers.pipeline("text-classification", "run/train/erm/model", top_k=None)
    answers = classify(rows.text[scores.id[:20]].tolist(), truncation=True)
    exported = [next(label["score"] for label in answer if label["label"] == "toxic") for answer in answers]
    np.testing.assert_allclose(exported, scores.score_erm[:20], atol=0.02)  # the table may be in bf16
