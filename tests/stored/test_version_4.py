"""A scheduler of format version 4, which holds a user's policy as a table, must open in every release.

Its index was 1000 + age past an age of 0.5, and else the queue's length, times 3 for flagged jobs. Its scores
were generated.
"""

import json
from pathlib import Path

from queueing import Scheduler

STORED = Path(__file__).with_name("version_4") / "own_policy.json"


def test_a_saved_scheduler_serves_its_jobs_in_the_same_order(tmp_path):
    scheduler = Scheduler.load(STORED)
    scheduler.save(tmp_path / "again.json")
    before, after = (json.loads(path.read_bytes()) for path in (STORED, tmp_path / "again.json"))
    assert before["index_table"] == after["index_table"]
    order = ["overdue", "plain 0", "plain 1", "flagged", "plain 2", "plain 3", "plain 4"]
    assert [scheduler.next(1.0).id for _ in order] == order
