"""A requeued Slurm job resumes, and stops only when it makes no progress."""

import signal
from pathlib import Path

import pytest

from train.fine_tuning.step import Stepper


@pytest.fixture
def attempt(cli, tiny, monkeypatch, capsys):
    """Run one attempt of a Slurm job. Its time limit ends it after one training step, or before any."""

    def run(restarts, saves_a_step, job="41"):
        def step(*arguments, original=Stepper.step):
            if not saves_a_step:
                raise SystemExit("killed")
            signal.raise_signal(signal.SIGUSR1)
            return original(*arguments)

        with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
            patch.setenv("SLURM_JOB_ID", job)
            patch.setenv("SLURM_RESTART_COUNT", str(restarts))
            patch.setattr(Stepper, "step", step)
            cli("stage=train", "train.restart=true", *tiny)
        return f"{stop.value} {''.join(capsys.readouterr())}"

    return run


def test_requeues_go_on_while_they_make_progress(attempt):
    assert "without train.restart=true" in attempt(0, saves_a_step=True)
    for restarts in range(1, 6):
        assert f"Resuming erm at step {restarts}." in attempt(restarts, saves_a_step=True)


def test_requeues_without_progress_end(attempt):
    attempt(0, saves_a_step=True)
    for restarts in (1, 2, 3):
        assert attempt(restarts, saves_a_step=False).startswith("killed")
    assert "requeued 3 times" in attempt(4, saves_a_step=True)
    assert Path("run/train/erm/checkpoint.safetensors").exists()
    assert "Resuming erm at step 1." in attempt(4, saves_a_step=True, job="42")


def test_a_job_that_is_requeued_for_its_other_work_goes_on(cli, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "41")
    for restarts in range(6):
        monkeypatch.setenv("SLURM_RESTART_COUNT", str(restarts))
        cli("experiment=tables", "stage=confusion")
    assert cli.result("confusion")["candidates"]
    assert list(Path("run/.requeues").iterdir()) == []
