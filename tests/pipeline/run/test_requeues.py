import signal
from pathlib import Path

import pytest

from train.fine_tuning.step import Stepper


@pytest.fixture
def attempt(cli, tiny, monkeypatch, capsys):
    """One attempt of a Slurm job, which its time limit ends during a step or before the first."""

    def run(number, steps, job="41"):
        def step(*arguments, original=Stepper.step):
            if not steps:
                raise SystemExit("killed")
            signal.raise_signal(signal.SIGUSR1)
            return original(*arguments)

        with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
            patch.setenv("SLURM_JOB_ID", job)
            patch.setenv("SLURM_RESTART_COUNT", str(number))
            patch.setattr(Stepper, "step", step)
            cli("stage=train", "train.restart=true", *tiny)
        return f"{stop.value} {''.join(capsys.readouterr())}"

    return run


def test_requeues_go_on_while_they_make_progress(attempt):
    assert "run the same command without train.restart=true" in attempt(0, steps=True)
    for number in range(1, 6):
        assert f"Resuming erm at step {number}." in attempt(number, steps=True)


def test_requeues_without_progress_end(attempt):
    attempt(0, steps=True)
    for number in (1, 2, 3):
        assert attempt(number, steps=False).startswith("killed")
    assert "requeued 3 times in a row without saving" in attempt(4, steps=True)
    assert Path("run/train/erm/checkpoint.safetensors").exists()
    assert "Resuming erm at step 1." in attempt(4, steps=True, job="42")


def test_a_job_that_is_requeued_for_its_other_work_goes_on(cli, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "41")
    for number in range(6):
        monkeypatch.setenv("SLURM_RESTART_COUNT", str(number))
        assert "Confusion matrices" in cli("experiment=tables", "stage=confusion")
