"""Schedulers of format version 2, and the team's run folder that holds them, must open in every release.

`version_2/` was made from generated scores and its own `team.yaml`.
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from evaluate.queue_file import read_queue
from queueing import Scheduler

STORED = Path(__file__).with_name("version_2")


def test_a_saved_scheduler_serves_its_jobs_in_the_same_order(tmp_path):
    scheduler = Scheduler.load(STORED / "waiting.json")
    scheduler.save(tmp_path / "again.json")
    before, after = (
        json.loads(path.read_bytes()) for path in (STORED / "waiting.json", tmp_path / "again.json")
    )
    assert before | {"format_version": None} == {key: after[key] for key in before} | {"format_version": None}
    order = ["likely toxic", "long overdue", 7, "new and likely safe"]
    assert [scheduler.next(4.0).id for _ in range(len(scheduler))] == order
    for stage in ("select", "staff"):
        assert len(Scheduler.load(STORED / "run" / stage / "scheduler.json")) == 0


def test_its_queue_files_keep_their_loads():
    for file, stage in (("team.yaml", "select"), ("run/staff/queue.yaml", "staff")):
        result = json.loads((STORED / "run" / stage / "result.json").read_bytes())
        assert read_queue(STORED / file).load == pytest.approx(
            result.get("load") or result["checks"][0]["load"]
        )


def test_a_teams_run_folder_is_reported_without_its_inputs(cli, without_drawing):
    shutil.copytree(STORED / "run", "run")
    cli("stage=report")
    staff, savings = cli.result("staff"), cli.result("simulate")["savings"]
    by_hour = pd.read_csv("run/report/figures/reviewers_by_hour.csv")
    assert by_hour["on duty"].tolist() == staff["reviewers"] + staff["fcfs_reviewers"]
    saved = pd.read_csv("run/report/figures/savings.csv").iloc[0, [2, -2, -1]].tolist()
    assert saved == pytest.approx(
        [100 * share for share in (savings["fcfs"]["saving"], *savings["fcfs"]["interval"])]
    )
