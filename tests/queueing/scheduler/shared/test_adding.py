"""Adding jobs: round trips, idempotency and validation."""

import time
import uuid
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from queueing import InputError

AWKWARD = ["'); DROP TABLE pcmu_jobs; --", "%s :name ? \\", "=1+1", "007", "7", " 7", "é\n😀", "x" * 255]


def test_a_job_comes_back_as_it_was_given(queue):
    ids = [*AWKWARD, 7, np.int64(8), -(2**80), uuid.uuid4()]
    arrival = datetime(2026, 3, 2, 9, 30, 0, 123456, timezone(timedelta(hours=5, minutes=30)))
    payload = {"text": AWKWARD, "odd": "\0\ud800", "numbers": [1, 0.1, None, 2**70]}
    for id in ids:
        assert queue.add(id, AWKWARD[0], Decimal("0.25"), arrival, payload)
    jobs = [queue.claim(AWKWARD[1]).job for _ in ids]
    assert [job.id for job in jobs] == ids
    assert [(job.group, job.score, job.time, job.payload) for job in jobs] == [
        (AWKWARD[0], 0.25, arrival, payload)
    ] * len(ids)
    assert all(map(queue.cancel, ids))


def test_time_defaults_to_the_databases_now(queue):
    queue.add("a", score=0.5)
    claim = queue.claim("ann", lease=600)
    assert abs(claim.job.time - datetime.now(UTC)) < timedelta(seconds=30)
    assert abs(claim.expires - claim.job.time - timedelta(seconds=600)) < timedelta(seconds=30)


def test_adding_is_idempotent_in_every_state_and_another_job_is_refused(queue):
    id = uuid.uuid4()
    assert queue.add(id, "forum", 0.9, payload={"a": 1, "b": 2})
    assert not queue.add(str(id), "Forum", 0.9000001, datetime.now(UTC), {"b": 2, "a": 1})
    claim = queue.claim("ann")
    assert not queue.add(id, "forum", 0.9, payload=claim.job.payload)
    queue.complete(claim)
    assert not queue.add(id, "forum", 0.9, payload=claim.job.payload)
    for field, value in {"group": "chat", "score": 0.2, "payload": None}.items():
        job = {"group": "forum", "score": 0.9, "payload": claim.job.payload} | {field: value}
        with pytest.raises(InputError, match=f"another {field}"):
            queue.add(id, **job)
    assert len(queue) == 0


def test_a_refused_job_changes_nothing(queue):
    mistakes = [
        ({"id": None}, "id must be"),
        ({"id": ""}, "id must be"),
        ({"id": 1.5}, "id must be"),
        ({"id": "x" * 256}, "limit of 255"),
        ({"id": "a\0"}, "NUL"),
        ({"group": "g" * 256}, "limit of 255"),
        ({"score": np.nan}, "from 0 to 1"),
        *(({"weight": weight}, "weight must be") for weight in (-1, np.nan, np.inf, 1e19, "3", True)),
        ({"score": 93}, "from 0 to 1"),
        ({"time": time.time()}, "must be a datetime"),
        ({"time": pd.NaT}, "must be a datetime"),
        ({"time": datetime.fromtimestamp(time.time() / 3600, UTC)}, "outside 1971"),
        ({"time": datetime.max}, "outside 1971"),
        ({"time": datetime.now(UTC) + timedelta(hours=1)}, "after the database's clock"),
        ({"payload": "x" * 2**20}, "over the limit"),
        ({"payload": {"at": datetime.now(UTC)}}, "write a datetime as text"),
        ({"payload": float("nan")}, "JSON"),
    ]
    for mistake, message in mistakes:
        with pytest.raises(InputError, match=message):
            queue.add(**{"id": "a", "score": 0.5} | mistake)
    assert (len(queue), queue.add("a", score=0.5)) == (0, True)


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="needs tzset")
@pytest.mark.parametrize("kind", [datetime, pd.Timestamp])
def test_a_time_with_no_zone_is_local_with_a_warning(queue, kind):
    try:
        with pytest.MonkeyPatch.context() as patch, pytest.warns(RuntimeWarning, match="no time zone"):
            patch.setenv("TZ", "EST5")
            time.tzset()
            queue.add("a", score=0.5, time=kind(2026, 3, 2, 9))
    finally:
        time.tzset()
    assert queue.claim("ann").job.time == datetime(2026, 3, 2, 14, tzinfo=UTC)
