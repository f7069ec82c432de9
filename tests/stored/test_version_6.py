"""A scheduler of format version 6, whose plan has a target until the start, must open in every release."""

import json
from pathlib import Path

from queueing import Scheduler, Target
from queueing.scheduler.plan import Plan

STORED = Path(__file__).with_name("version_6") / "answer_time.json"


def test_a_saved_scheduler_keeps_its_targets_and_its_order(tmp_path):
    scheduler = Scheduler.load(STORED)
    scheduler.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_bytes())["format_version"] >= 6
    targets = [job_class.target for job_class in Plan.load(tmp_path / "again.json").system.classes]
    assert targets == [Target(2, 0.9, "start"), Target(120, 0.9)]
    assert [scheduler.next(8).id for _ in range(2)] == ["sale", "bill"]
