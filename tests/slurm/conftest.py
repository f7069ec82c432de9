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
    @staticmethod
    def run(*command):
        env = os.environ | {"PYTHON": sys.executable}
        return subprocess.run(command, check=True, capture_output=True, text=True, env=env).stdout

    def sbatch(self, *arguments, tasks=1):
        """Submits the project's file, with a wait so short that any task's early exit would kill the rest."""
        script = (ROOT / "scripts/train.sbatch").read_text()
        assert "srun --wait=120" in script
        Path("train.sbatch").write_text(script.replace("srun --wait=120", "srun --wait=5"))
        size = f"--ntasks-per-node={tasks}", f"--gpus-per-node={tasks}"
        return self.run("sbatch", "--parsable", *size, "train.sbatch", *arguments).strip()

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
            if found := re.fullmatch(r"Job (\S+)(?: \(.*\))?: (\S+)\n", line):
                logs[found[1]] = Path(found[2])
        raise AssertionError("Nothing was submitted.")


@pytest.fixture
def slurm(cli):
    assert "ClusterName=pcmu" in Path(os.environ["SLURM_CONF"]).read_text()  # never a real cluster
    yield Slurm()
    Slurm.run("scancel", "--user=root")
