"""These checks need the Slurm that scripts/check_slurm starts. Their names keep them out of other runs."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


class Slurm:
    """Runs Slurm's commands, and waits for its jobs."""

    @staticmethod
    def run(*command):
        env = os.environ | {"PYTHON": sys.executable}
        process = subprocess.run(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=env, timeout=1800
        )
        assert process.returncode == 0, process.stdout
        return process.stdout

    def sbatch(self, *arguments, tasks=1, request=None):
        """Submits the project's file, with a wait so short that any task's early exit would kill the rest."""
        script = (ROOT / "scripts/train.sbatch").read_text()
        assert "srun --wait=120" in script
        Path("train.sbatch").write_text(script.replace("srun --wait=120", "srun --wait=5"))
        if request is None:
            request = f"--gres=gpu:{tasks}", "--cpus-per-gpu=4", "--mem-per-gpu=32G"
        return self.run("sbatch", "--parsable", *request, "train.sbatch", *arguments).strip()

    def job(self, job):
        return dict(re.findall(r"(\w+)=(\S*)", self.run("scontrol", "show", "job", job)))

    def end(self, job):
        self.until(lambda: not self.run("squeue", "--noheader", f"--jobs={job}"))
        return self.job(job)

    @staticmethod
    def until(condition, seconds=400):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.1)

    @staticmethod
    def submitted(process):
        """The ids and logs that a multirun prints as it submits."""
        logs = {}
        for line in process.stdout:
            if "The jobs go on" in line:
                return logs
            if match := re.fullmatch(r"Job (\S+)(?: \(.*\))?: (\S+)\n", line):
                logs[match[1]] = Path(match[2])
        raise AssertionError("Nothing was submitted.")


@pytest.fixture
def tiny(tiny_model):
    return "data=demo", f"train.model={tiny_model}", "train.epochs=1", "train.device=cpu", "run_dir=run"


@pytest.fixture
def slurm(cli):
    assert "ClusterName=pcmu" in Path(os.environ["SLURM_CONF"]).read_text()  # never a real cluster
    yield Slurm()
    Slurm.run("scancel", "--user=root")
