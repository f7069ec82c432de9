"""The installed command, in a folder whose files have the names of our packages."""

import os
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

import pytest

PCMU = Path(sysconfig.get_path("scripts"), "pcmu")
PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def run(*command, **env):
    finished = subprocess.run(command, env=os.environ | env, capture_output=True, text=True, timeout=200)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    return finished.stdout


@pytest.fixture
def shadowing_files(cli):
    Path("conf").mkdir()
    Path("conf/config.yaml").write_text("stage: theirs\n")
    for name in ("conf/__init__.py", "train.py", "evaluate.py", "queueing.py", "pipeline.py"):
        Path(name).write_text(f"raise SystemExit('{name} of the user ran')\n")


@pytest.mark.slow
def test_a_submitted_job_runs_our_code_even_with_the_folder_in_pythonpath(cli, shadowing_files, mine):
    run(PCMU, "-m", "hydra/launcher=local", "stage=confusion", "run_dir=run", *mine, PYTHONPATH=".:")
    assert [candidate["name"] for candidate in cli.result("confusion")["candidates"]] == [
        "good@0.5",
        "poor@0.5",
    ]


def test_a_parent_folder_in_pythonpath(shadowing_files, monkeypatch):
    Path("experiments").mkdir()
    monkeypatch.chdir("experiments")
    assert "stage: all" in run(PCMU, "--cfg", "job", PYTHONPATH="..")


def test_the_module_form_is_shadowed_only_by_its_own_name(shadowing_files):
    Path("pipeline.py").unlink()
    assert "stage: all" in run(sys.executable, "-m", "pipeline", "--cfg", "job")


def test_the_version_is_ours(cli):
    assert cli("--version") == f"pcmu {PROJECT['version']}\n"


def test_a_suggested_command_can_be_pasted(cli, monkeypatch):
    monkeypatch.setenv("PATH", str(PCMU.parent))
    assert cli.error("stage=select").splitlines()[1] == "pcmu stage=train run_dir=run"
    monkeypatch.setenv("PATH", "")
    assert cli.error("stage=select").splitlines()[1] == f"{PCMU} stage=train run_dir=run"
