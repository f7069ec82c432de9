"""Multiruns, against stand-ins for Slurm's commands. scripts/check_slurm runs them under a real one."""

import os
import re
from pathlib import Path

import pytest
from hydra._internal.config_loader_impl import ConfigLoaderImpl

from pipeline.cli.jobs import _poll_slurm

SLURM = "-m", "hydra/launcher=slurm"


@pytest.fixture
def slurm(cli, monkeypatch):
    """Install a fake sbatch, which saves its script as `submitted`, and a squeue that prints `states`."""

    def install(states="7 COMPLETED\n7_0 COMPLETED\n7_1 COMPLETED", sbatch="echo Submitted batch job 7"):
        commands = {"sbatch": f'cp "$1" submitted; {sbatch}', "squeue": f"echo '{states}'", "srun": ""}
        Path("bin").mkdir(exist_ok=True)
        for name, body in commands.items():
            Path("bin", name).write_text(f"#!/bin/sh\n{body}\n")
            Path("bin", name).chmod(0o755)

    monkeypatch.setenv("PATH", f"{Path('bin').resolve()}:{os.environ['PATH']}")
    monkeypatch.setattr("pipeline.cli.jobs._FIRST_POLL_SECONDS", 0)
    install()
    return install


def requested(keys=("gpus-per-node", "ntasks-per-node", "cpus-per-task")):
    """Return the values of these options in the submitted script."""
    lines = Path("submitted").read_text().splitlines()
    flags = dict(line.removeprefix("#SBATCH --").partition("=")[::2] for line in lines if "#SBATCH" in line)
    return tuple(flags.get(key) for key in keys)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "gpus_tasks_cpus"),
    [
        ("stage=train seed=1,2", ("1", "1", "4")),
        ("stage=score hydra.launcher.gpus_per_node=4", ("4", "4", "4")),
        ("stage=train hydra.launcher.gpus_per_node=4 hydra.launcher.tasks_per_node=1", ("4", "1", "4")),
        ("stage=train hydra.launcher.gpus_per_node=0", (None, "1", "4")),
        ("experiment=tables stage=dqn dqn.setting=0,1", (None, "1", "1")),
        ("experiment=tables stage=dqn dqn.setting=0,1 hydra.launcher.cpus_per_task=2", (None, "1", "2")),
        ("experiment=paper stage=select", (None, "1", "4")),
        ("experiment=tables queue.load=0.8,0.9 seed=1", (None, "1", "4")),
        ("queue=paper,two_class run_dir=runs/${hydra:job.num} hydra.sweep.dir=runs/all", ("1", "1", "4")),
    ],
)
def test_jobs_ask_for_what_they_use(cli, slurm, arguments, gpus_tasks_cpus):
    cli(*SLURM, *arguments.split())
    assert requested() == gpus_tasks_cpus


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "gpus_per_node", "tasks", "cpus", "memory"),
    [
        ("gpus_per_node=2", "2", "2", "4", "64GB"),
        ("gres=gpu:4", None, "4", "4", "128GB"),
        ("gres='gpu:a100:2,scratch:100'", None, "2", "4", "64GB"),
        ("gres=gpu", None, "1", "4", "32GB"),
        ("gres=scratch:100", "1", "1", "4", "32GB"),
        ("gpus_per_task=1 tasks_per_node=4", None, "4", "4", "128GB"),
        ("additional_parameters.gpus=a100:8 nodes=2", None, "4", "4", "128GB"),
        ("additional_parameters.gpus=4 gpus_per_task=1", None, "4", "4", "128GB"),
        ("additional_parameters.gpus-per-node=a100:2", "a100:2", "2", "4", "64GB"),
        ("gres=gpu:4 mem_gb=32 cpus_per_task=2", None, "4", "2", "32GB"),
        ("gpus_per_task=1 mem_per_gpu=10G cpus_per_gpu=6", None, "1", None, None),
    ],
)
def test_resources_follow_any_option_that_requests_gpus(
    cli, slurm, options, gpus_per_node, tasks, cpus, memory
):
    cli(*SLURM, "stage=train", *(f"++hydra.launcher.{option}" for option in options.split()))
    keys = "gpus-per-node", "ntasks-per-node", "cpus-per-task", "mem"
    assert requested(keys) == (gpus_per_node, tasks, cpus, memory)
    srun = next(line for line in Path("submitted").read_text().splitlines() if line.startswith("srun"))
    assert re.findall(r"--cpus-per-task=(\w+)", srun) == ([cpus] if cpus else [])


@pytest.mark.slow
def test_jobs_that_must_score_first_ask_for_a_gpu(cli, slurm, tiny):
    cli("stage=train", *tiny)
    assert "erm is not scored yet" in cli(*SLURM, "stage=select")
    assert requested()[0] == "1"
    cli("stage=score")
    cli(*SLURM, "stage=select")
    assert requested()[0] is None


@pytest.mark.slow
def test_jobs_in_their_own_folders_ask_for_a_gpu_to_score_the_shared_model(cli, slurm, tiny):
    cli("stage=train", *tiny)
    assert "erm is not scored yet" in cli(*SLURM, "stage=select", "queue.load=0.8,0.9")


def test_ids_and_logs_are_printed(cli, slurm):
    output = cli(*SLURM, "stage=train", "seed=1,2")
    assert f"Job 7_1 (seed=2): {Path('run/multirun/.submitit/7_1/7_1_0_log.out').resolve()}" in output
    assert "scancel 7" in output
    assert "2 jobs finished." in output


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "words"),
    [("7_1 CANCELLED", "was cancelled"), ("", "was cancelled"), ("7_1 TIMEOUT", "as TIMEOUT")],
)
def test_a_job_that_does_not_finish_is_named(cli, slurm, capsys, line, words):
    slurm(f"7_0 COMPLETED\n{line}")
    assert "1 of 2 jobs did not finish" in cli.error(*SLURM, "stage=train", "seed=1,2")
    last = capsys.readouterr().out.splitlines()[-2]
    assert last.startswith("Job 7_1 (seed=2)")
    assert words in last


def test_a_failure_is_repeated_with_its_fix(cli, slurm, capsys):
    log = Path("run/multirun/.submitit/7/7_0_log.err")
    log.parent.mkdir(parents=True)
    log.write_text(
        "Scoring: 3%\nError: no GPU.\nInstall torch.\nsrun: error: task 0: Exited with exit code 1\n"
    )
    slurm("7 FAILED NonZeroExitCode")
    cli.error(*SLURM, "stage=train")
    assert f"Job 7 failed: no GPU.\nInstall torch.\n  Its log is {log.resolve()}" in capsys.readouterr().out


def test_the_reason_for_a_wait_is_shown(slurm):
    slurm("7_0 RUNNING None\n7_1 PENDING PartitionConfig\n7_2 PENDING PartitionConfig\n7_3 COMPLETED None")
    assert _poll_slurm([], "7")[1] == "1 running, 2 pending (PartitionConfig)"


def test_a_grid_is_composed_once_and_submitted_whole(cli, slurm, monkeypatch):
    def compose(*arguments, original=ConfigLoaderImpl.load_sweep_config, **options):
        composed.append(1)
        return original(*arguments, **options)

    composed = []
    monkeypatch.setattr(ConfigLoaderImpl, "load_sweep_config", compose)
    slurm("\n".join(f"7_{number} COMPLETED" for number in range(20)))
    assert "20 jobs finished" in cli(*SLURM, "experiment=tables", "stage=dqn", "dqn.setting=range(20)")
    assert len(composed) == 2  # by the sweeper and by the launcher


def test_ctrl_c_says_that_the_jobs_go_on(cli, slurm, capsys, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt  # not SIGINT itself, which a background process ignores

    monkeypatch.setattr("pipeline.cli.jobs._poll_slurm", interrupt)
    with pytest.raises(SystemExit, match="130"):
        cli(*SLURM, "stage=train", "seed=1,2")
    message = capsys.readouterr().err
    assert "the jobs go on" in message
    assert "scancel 7" in message
    assert "same command" not in message


def test_an_error_from_sbatch_is_passed_on(cli, slurm):
    slurm(sbatch="echo 'sbatch: error: invalid partition specified: gpus' >&2; exit 1")
    assert "invalid partition specified: gpus" in cli.error(*SLURM, "stage=train")


def test_a_mistake_in_every_job_submits_none(cli, slurm):
    assert "train.epochs must be" in cli.error(*SLURM, "stage=train", "seed=1,2", "train.epochs=-1")
    assert not Path("submitted").exists()


def test_a_launcher_without_a_multirun_says_so(cli, slurm):
    assert "runs here" in cli("hydra/launcher=slurm", "experiment=tables", "stage=confusion")
    assert cli.result("confusion")["candidates"] and not Path("submitted").exists()


@pytest.mark.slow
def test_a_failing_job_fails_with_its_error_in_its_log(cli, mine):
    separate_folders = "run_dir=runs/${hydra:job.num}", "hydra.sweep.dir=runs/all"
    job = "stage=confusion", "queue=two_class", "scores=mine.csv,absent.csv"
    process = cli.start("-m", "hydra/launcher=local", *separate_folders, *job)
    output = process.communicate(timeout=200)[0]
    assert process.returncode == 1
    assert "(scores=absent.csv) failed: absent.csv: No such file" in output
    assert "Traceback" not in output
    log = Path(output.partition("Its log is ")[2].splitlines()[0])
    assert log.read_text().startswith("Error: absent.csv: No such file")
    assert "completed successfully" not in log.with_suffix(".out").read_text()
    assert Path("runs/0/confusion/result.json").exists()


@pytest.mark.slow
def test_jobs_in_one_process_report_each_failure(cli, tiny, capsys):
    assert "train.epochs" in cli.error("-m", "stage=train", *tiny[:3], "train.epochs=-2,1,-1")
    errors = capsys.readouterr().err
    assert "Job 0 failed" in errors
    assert "Job 2 failed" in errors
    assert Path("run/train/erm_epochs1/result.json").exists()


def test_a_signal_ends_all_the_jobs_in_one_process(cli, tiny, stop_at_first_step):
    with stop_at_first_step():
        cli("-m", "stage=train", "seed=1,2", *tiny)
    assert [folder.name for folder in Path("run/train").glob("erm*")] == ["erm_seed1"]


@pytest.mark.slow
def test_one_job_submitted_again_finds_its_folder(cli, tiny, stop_at_first_step):
    cli("stage=train", *tiny)
    first, job = cli.result("train/erm"), ("-m", "stage=train", *tiny)
    with stop_at_first_step():
        cli(*job, "train.clip=2,3", "seed=1,2")
    assert "Resuming" in cli(*job, "seed=1", "train.clip=2")
    assert "train/erm_clip2.0_seed1: up to date" in cli(*job, "seed=1", "train.clip=2")
    Path("run/train/erm_clip2.0_seed2").mkdir()  # it failed before its first checkpoint
    assert "Training erm_clip2.0_seed2" in cli(*job, "seed=1,2", "train.clip=2")
    assert cli.result("train/erm") == first
    # Other settings are another model, which takes the plain name and says what it replaces.
    output = cli(*job, "seed=1", "train.clip=2", "train.weight_decay=0")
    assert "train.weight_decay=0.01" in output
    assert cli.result("train/erm")["settings"]["train.weight_decay"] == 0
    assert cli.result("train/erm/replaced/1") == first
    assert cli.result("train/erm_clip2.0_seed1")["settings"]["train.weight_decay"] == 0.01
