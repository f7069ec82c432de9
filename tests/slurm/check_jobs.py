import re
import signal
import sys
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

SUBMIT = "-m", "hydra/launcher=slurm"
CHECKPOINT = Path("run/train/erm/checkpoint.safetensors")


@pytest.fixture
def long(tiny):
    return *tiny, "train.epochs=12", "train.lr=1e-3"


def test_a_multirun_with_two_gpus_a_job(cli, slurm, tiny):
    job = "stages=[train,score]", "seed=1,2", "hydra.launcher.gpus_per_node=2"
    process = cli.start(*SUBMIT, *job, *tiny)
    logs = slurm.submitted(process)
    assert "2 jobs finished" in process.communicate()[0]
    assert process.returncode == 0
    for seed, (job, log) in enumerate(logs.items(), 1):
        assert slurm.job(job)["JobState"] == "COMPLETED"
        assert re.findall(r"Scoring with (\w+)", log.read_text()) == [f"erm_seed{seed}"]
        assert cli.result(f"train/erm_seed{seed}")["hardware"]["processes"] == 2
    assert "Scoring with" not in cli("stage=confusion")


def test_jobs_in_a_folder_with_files_named_like_ours(cli, slurm, tiny):
    for name in ("conf", "pipeline", "train", "evaluate"):
        Path(f"{name}.py").write_text(f"raise SystemExit('{name}.py of the user ran')")
    pcmu = Path(sys.executable).with_name("pcmu")
    assert "1 job finished" in slurm.run(pcmu, *SUBMIT, "stage=train", *tiny)
    job = slurm.sbatch(*tiny)
    assert slurm.end(job)["JobState"] == "COMPLETED", Path(f"slurm-{job}.out").read_text()
    assert [model["name"] for model in cli.result("score")["models"]] == ["erm"]


def test_a_two_task_sbatch_job_outlives_its_wait(cli, slurm, tiny):
    cli("stage=train", *tiny)
    job = slurm.sbatch("stages=[sweep,select,simulate,report]", "simulate.paths=2000", *tiny, tasks=2)
    assert slurm.end(job)["JobState"] == "COMPLETED", Path(f"slurm-{job}.out").read_text()
    assert re.search("Scoring with erm on cpu .*, 2 processes", Path(f"slurm-{job}.out").read_text())
    scored, reported = (Path(f"run/{stage}/result.json").stat().st_mtime for stage in ("score", "report"))
    assert reported - scored > 5


def test_preflight_in_a_two_task_sbatch_job(slurm, tiny):
    job = slurm.sbatch("stage=preflight", *tiny, tasks=2)
    assert slurm.end(job)["JobState"] == "COMPLETED"
    assert "All processes can reduce" in Path(f"slurm-{job}.out").read_text()


@pytest.mark.parametrize("launcher", ["sbatch", "hydra"])
def test_requeues_with_restart_lose_nothing(cli, slurm, long, launcher):
    if launcher == "sbatch":
        job = slurm.sbatch("stage=train", "train.restart=true", *long, tasks=2)
        log, warning = Path(f"slurm-{job}.out"), "USR1"
    else:
        two = "hydra.launcher.gpus_per_node=2"
        process = cli.start(*SUBMIT, two, "stage=train", "train.restart=true", *long)
        (job, log), warning = slurm.submitted(process).popitem(), "USR2"
    slurm.until(CHECKPOINT.exists)
    for requeues in (1, 2):
        slurm.run("scancel", f"--signal={warning}", job)
        slurm.until(lambda count=requeues: log.read_text().count("Resuming erm") == count)
        saved = CHECKPOINT.stat().st_mtime
        slurm.until(lambda before=saved: CHECKPOINT.stat().st_mtime > before)
    end = slurm.end(job)
    assert (end["JobState"], end["Restarts"]) == ("COMPLETED", "2")
    assert launcher == "sbatch" or process.wait() == 0
    first, second = map(int, re.findall(r"Resuming erm at step (\d+)", log.read_text()))
    assert 0 < first < second
    assert not [log for log in Path().rglob("*.[oe][ur][tr]") if "Traceback" in log.read_text()]

    slurm.end(slurm.sbatch("stage=train", *long, "run_dir=unbroken", tasks=2))
    weights = [load_file(f"{run}/train/erm/model/model.safetensors") for run in ("run", "unbroken")]
    torch.testing.assert_close(*weights, atol=0, rtol=0)


def test_a_failing_job_beside_a_good_one(cli, slurm, tiny):
    process = cli.start(*SUBMIT, "stage=train", *tiny[:3], "run_dir=run", "train.device=auto,cpu")
    failing, good = slurm.submitted(process).items()
    output = process.communicate()[0]
    assert process.returncode == 1
    assert f"Job {failing[0]} (train.device=auto) failed: On " in output
    assert "Traceback" not in output
    assert [slurm.job(job)["JobState"] for job, _ in (failing, good)] == ["FAILED", "COMPLETED"]
    assert re.search(
        r"given GPUs.*\n.*pip install .*\+cu1.* --index-url ", failing[1].with_suffix(".err").read_text()
    )
    assert "completed successfully" not in failing[1].read_text()


def test_a_cancel_of_a_running_and_a_waiting_job(cli, slurm, long):
    one_at_a_time = "hydra.launcher.array_parallelism=1", "objective=erm,groupdro"
    process = cli.start(*SUBMIT, "stage=train", *one_at_a_time, *long, "train.epochs=1000")
    running, waiting = slurm.submitted(process)
    slurm.until(CHECKPOINT.exists)
    slurm.run("scancel", running.partition("_")[0])
    output = process.communicate()[0]
    assert process.returncode == 1
    assert f"Job {running} (objective=erm) was cancelled" in output
    assert f"Job {waiting} (objective=groupdro) was cancelled" in output
    assert "Traceback" not in output
    assert CHECKPOINT.exists()


def test_ctrl_c_leaves_the_job_running(cli, slurm, tiny):
    process = cli.start(
        *SUBMIT, "stage=train", *tiny, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    (job,) = slurm.submitted(process)
    process.send_signal(signal.SIGINT)
    assert "the jobs go on" in process.communicate()[0]
    assert process.returncode == 130
    assert slurm.end(job)["JobState"] == "COMPLETED"
