"""Leases: their expiry, extension and release, dead-lettering, cancelling and pruning."""

import pickle
from datetime import timedelta

import pytest
from database_fixtures import run_sql

from queueing import InputError, LeaseLost

pytestmark = pytest.mark.usefixtures("clock")


def test_a_job_whose_lease_expired_keeps_its_age_and_the_stale_claim_is_lost(queue, clock):
    queue.add("old", score=0.9, time=clock.ago(100))
    stale = queue.claim("ann", lease=60)
    queue.add("new", score=0.9)
    assert stale.expires == clock.now + timedelta(seconds=60)
    clock.advance(60)
    fresh = queue.claim("bob")
    assert (fresh.job, fresh.lapses) == (stale.job, 1)
    for call in (queue.complete, queue.extend, queue.release):
        with pytest.raises(LeaseLost, match=r"'old'.*'bob'"):
            call(stale)
    queue.complete(fresh)
    with pytest.raises(LeaseLost, match="already completed"):
        queue.complete(fresh, label=0)
    assert len(queue) == 1


def test_a_late_review_counts_until_the_job_goes_to_another(queue, clock):
    queue.add("a", score=0.1)
    queue.add("b", score=0.1)
    first, second = queue.claim("ann", lease=60), queue.claim("bob", lease=60)
    clock.advance(61)
    assert queue.status().waiting == 2
    queue.complete(first)
    queue.extend(second)
    assert (queue.status().waiting, queue.claim("cat"), len(queue)) == (0, None, 1)


def test_an_extended_lease_holds_and_a_released_one_does_not(queue, open_queue, clock):
    queue.add("a", score=0.1)
    claim = queue.claim("ann", lease=60)
    clock.advance(50)
    assert open_queue().extend(claim.token, timedelta(minutes=1)).expires == clock.now + timedelta(minutes=1)
    clock.advance(59)
    assert queue.claim("bob") is None
    queue.release(pickle.loads(pickle.dumps(claim)))
    with pytest.raises(LeaseLost, match="given back"):
        queue.complete(claim)
    assert queue.claim("bob").lapses == 0


def test_a_cancelled_job_does_not_come_back(queue, clock):
    queue.add("a", score=0.1)
    claim = queue.claim("ann", lease=60)
    assert [queue.cancel("a"), queue.cancel("a"), queue.cancel("b")] == [True, False, False]
    with pytest.raises(LeaseLost, match="cancelled"):
        queue.complete(claim)
    clock.advance(61)
    assert (queue.add("a", score=0.1), queue.claim("bob"), len(queue)) == (False, None, 0)


@pytest.mark.parametrize(("max_attempts", "attempts"), [(None, 5), (2, 2)])
def test_a_job_that_keeps_killing_its_workers_is_dead_lettered(
    queue, open_queue, clock, max_attempts, attempts
):
    open_queue(max_attempts=max_attempts)
    queue.add("poison", score=0.9)
    queue.add("sound", score=0.1)
    for worker in range(attempts):
        assert queue.claim(worker, lease=1).job.id == "poison"
        clock.advance(1)
    assert len(queue) == 1
    assert queue.claim("next").job.id == "sound"
    (dead_letter,) = queue.status().set_aside
    assert (dead_letter.id, dead_letter.lapses, dead_letter.reviewer) == (
        "poison",
        attempts,
        str(attempts - 1),
    )
    assert "'poison'" in str(queue.status())
    assert [queue.requeue("sound"), queue.requeue("poison")] == [False, True]
    assert queue.claim("next").job.id == "poison"


def test_a_payload_that_cannot_be_decoded_blocks_nobody(queue, url):
    queue.add("unreadable", score=0.9)
    queue.add("sound", score=0.1)
    run_sql(url, "UPDATE pcmu_jobs SET payload = '[' WHERE id = 'unreadable'")
    with pytest.raises(ValueError):
        queue.claim("ann")
    assert queue.claim("ann").job.id == "sound"


@pytest.mark.parametrize("url", ["sqlite"], indirect=True)
def test_a_claim_is_hashable_whatever_its_payload(queue):
    queue.add("a", score=0.1, payload={"page": 1})
    claim = queue.claim("ann")
    assert pickle.loads(pickle.dumps(claim)) in {claim}


def test_pruning_takes_only_jobs_that_ended_before_the_time(queue, clock, monkeypatch):
    monkeypatch.setattr("queueing.scheduler.shared.jobs._PRUNE_BATCH_SIZE", 1)
    for id in ("done", "claimed", "done later", "cancelled", "waiting"):
        queue.add(id, score=0.1)
    done, claimed, later = (queue.claim("ann") for _ in range(3))
    queue.complete(done)
    queue.cancel("cancelled")
    clock.advance(10)
    queue.complete(later)
    assert queue.prune(clock.now) == 2
    assert [queue.add(id, score=0.1) for id in ("done", "done later", "waiting")] == [True, False, False]
    with pytest.raises(LeaseLost, match="pruned"):
        queue.complete(done)
    queue.complete(claimed)


@pytest.mark.parametrize("url", ["sqlite"], indirect=True)
def test_a_bad_lease_claim_or_label_is_refused_and_changes_nothing(queue, url):
    queue.add("a", score=0.1)
    for lease in (0, -1, "10m", float("nan"), True, 1e9):
        with pytest.raises(InputError, match="lease must be"):
            queue.claim("ann", lease)
    with pytest.raises(InputError, match="reviewer must be"):
        queue.claim(None)
    claim = queue.claim("ann")
    for wrong in (None, "a", claim.job):
        with pytest.raises(InputError, match="Give the claim"):
            queue.complete(wrong)
    for label in ("spam", 2, "", float("nan"), [1]):
        with pytest.raises(InputError, match="label"):
            queue.complete(claim, label)
    queue.complete(claim, True)
    assert run_sql(url, "SELECT state, reviewer, label FROM pcmu_jobs") == [("done", "ann", "1")]
