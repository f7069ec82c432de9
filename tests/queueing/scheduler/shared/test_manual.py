"""The manual's first screen, run as its reader would."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from queueing import preset

ROOT = Path(__file__).parents[4]


@pytest.mark.slow
def test_three_workers_share_a_hundred_jobs(tmp_path, write_plan, published):
    page = (ROOT / "docs" / "serving.md").read_text("utf-8")
    for name, code in re.findall(r"^```python (\S+)\n(.*?)^```", page, re.M | re.S):
        (tmp_path / name).write_text(code)
    (tmp_path / "runs/tables/select").mkdir(parents=True)
    plan = write_plan("posterior", preset(), published["erm@bins"], time_unit=None)
    plan.rename(tmp_path / "runs/tables/select/scheduler.json")
    commands = re.search(r"^```sh\n(.*?)^```", page, re.M | re.S)[1]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    env = os.environ | {"PATH": path, "PYTHONPATH": str(ROOT), "PYTHONUNBUFFERED": ""}
    env["PYTHONWARNINGS"] = "ignore:Another process has"  # of an old SQLite, as the manual says
    run = subprocess.run(["sh", "-ec", commands], cwd=tmp_path, env=env, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    assert sorted(re.findall(r"reviewed comment-(\d+)", run.stdout), key=int) == list(map(str, range(100)))
