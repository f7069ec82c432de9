"""A shared scheduler's database of each schema version, and its exported log, must open in every release.

`schema_1/` has the same made-up jobs in a SQLite file and in a dump of PostgreSQL, under the two plans of
`version_2/run`. `schema_2/` has them after an update that was killed, with most in transit queues.
"""

import shutil
from datetime import UTC, datetime
from pathlib import Path
from uuid import UUID

import pytest
from database_fixtures import run_sql

from evaluate.inputs.logs.options import LogOptions
from evaluate.inputs.logs.reading import Needs, read_log
from evaluate.review_log.jobs import ABANDONED, OPEN, SERVED
from queueing import preset

STORED = Path(__file__).with_name("schema_1")
SAVED_AT = datetime(2026, 3, 2, 0, 2, 50, tzinfo=UTC)


@pytest.fixture(params=["schema_1", "schema_2"])
def restored(request, url, monkeypatch):
    monkeypatch.setattr("queueing.scheduler.shared.jobs._LONGEST_PAUSE", 0.0)
    folder = STORED.with_name(request.param)
    if url.startswith("sqlite"):
        shutil.copy(folder / "queue.db", url.removeprefix("sqlite:///"))
    else:
        run_sql(url, (folder / "postgres.sql").read_text("utf-8"))


def test_a_stored_database_goes_on_where_it_stopped(restored, clock, open_queue, url):
    clock.set(SAVED_AT)
    queue = open_queue(STORED.with_name("version_2") / "run/select/scheduler.json")
    status = queue.status()
    assert (status.waiting, status.done, status.cancelled, len(queue)) == (3, 1, 1, 4)
    assert [(job.id, job.lapses) for job in status.set_aside] == [("poison", 2)]
    assert [(job.id, job.reviewer, job.expires_in) for job in status.claims] == [("claimed", "cat", 600)]

    ((token,),) = run_sql(url, "SELECT number || '-' || token FROM pcmu_jobs WHERE id = 'claimed'")
    queue.complete(token, label=0)
    assert (queue.add("done", score=0.9), queue.add("later", score=0.05)) == (False, True)
    jobs = [claim.job for claim in iter(lambda: queue.claim("ann"), None)]
    assert [job.id for job in jobs] == [UUID(int=1), 7, "=new", "later"]
    assert jobs[0].payload == {"text": "é", "tags": [1, None]}


def test_a_stored_log_is_read():
    log = read_log(STORED / "log.csv", LogOptions(), preset("two_class"), Needs(labels=False, handling=True))
    assert sorted(log.outcome) == sorted([SERVED] * 2 + [ABANDONED] * 2 + [OPEN] * 3)
    assert sorted(log.outputs["model"]) == [0.05, 0.05, 0.2, 0.7, 0.8, 0.9, 0.95]
