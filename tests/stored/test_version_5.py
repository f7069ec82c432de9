"""Schedulers of format version 5, and a database and a log with their jobs, must open in every release.

`version_5/` was made from generated scores, with weights of 1, 10 and 1,000. The database has schema 1.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from evaluate.inputs.logs.options import LogOptions
from evaluate.inputs.logs.reading import Needs, read_log
from queueing import Scheduler, SharedScheduler, preset

STORED = Path(__file__).with_name("version_5")


@pytest.mark.parametrize(
    ("name", "now", "order"),
    [
        (
            "combined.json",
            0.1,
            ["heavy, reports only", "heavy, not scored", "light and likely", "light and mild"],
        ),
        ("sort.json", 10, ["overdue", "250", "7.5", "0.75"]),  # the others are named for score × weight
    ],
)
def test_a_saved_scheduler_serves_its_jobs_in_the_same_order(tmp_path, name, now, order):
    scheduler = Scheduler.load(STORED / name)
    scheduler.save(tmp_path / name)
    before, after = (json.loads((folder / name).read_bytes()) for folder in (STORED, tmp_path))
    assert all(before[key] == after[key] for key in before if key not in ("format_version", "system"))
    assert [scheduler.next(now).id for _ in order] == order


def test_a_database_keeps_its_weights_updates_and_appeals(tmp_path):
    shutil.copy(STORED / "queue.db", tmp_path)
    with SharedScheduler.open(f"sqlite:///{tmp_path}/queue.db") as queue:
        queue.export_log(tmp_path / "log.csv")
        assert not queue.add("updated", score={"hate": 0.05, "reports": 0}, weight=1)
        jobs = {claim.job.id: claim.job for claim in iter(lambda: queue.claim("ann"), None)}
    assert {id: job.weight for id, job in jobs.items()} == {7: 10, "updated": 1000, "not scored": None}
    assert (jobs["updated"].score, jobs["not scored"].score) == ({"hate": 0.9, "reports": 3}, None)
    for folder in (STORED, tmp_path):
        log = read_log(
            folder / "log.csv", LogOptions(), preset("two_class"), Needs(labels=False, handling=True)
        )
        assert sorted(log.weight) == [10, 10, 340, 1000]  # the blank counts as the mean
        assert np.nansum(log.signals, axis=0) == pytest.approx([2.7, 9])
