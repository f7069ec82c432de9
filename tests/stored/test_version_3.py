"""Schedulers of format version 3, and a run folder that holds one, must open in every release.

`version_3/` was made from generated scores and its own `desk.yaml`.
"""

import json
import shutil
from pathlib import Path

import pytest

from queueing import Scheduler

STORED = Path(__file__).with_name("version_3")
ORDERS = {
    "probabilities.json": ["likely an outage", "likely billing", "an old question", "a new question"],
    "confidence.json": ["perhaps ham", "surely spam", "surely ham"],
}


@pytest.mark.parametrize("name", ORDERS)
def test_a_saved_scheduler_serves_its_jobs_in_the_same_order(tmp_path, name):
    scheduler = Scheduler.load(STORED / name)
    scheduler.save(tmp_path / name)
    before, after = (json.loads((folder / name).read_bytes()) for folder in (STORED, tmp_path))
    assert before | {"format_version": None} == {key: after[key] for key in before} | {"format_version": None}
    assert [scheduler.next(0.1).id for _ in range(len(scheduler))] == ORDERS[name]


def test_its_run_folder_is_reported_without_its_inputs(cli, without_drawing):
    shutil.copytree(STORED / "run", "run")
    cli("stage=report")
    page = Path("run/report/index.html").read_text("utf-8")
    assert "by the urgency of" in page
    assert "More labels may change the decision" in page
