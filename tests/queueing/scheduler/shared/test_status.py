"""`status()`, and how the shared scheduler's objects show in a notebook."""

import dataclasses
import json

import pytest

from queueing import JobClass, System, Target, preset
from queueing.system.presets import GROUPS

# Rates are per hour: label 1 is due in 30 minutes, and label 0 in two hours.
TEAM = System(
    [JobClass(1, 5, 10, 20, target=Target(0.5, 0.95)), JobClass(0, 20, 45, 1, target=Target(2, 0.9))]
)


def test_status_against_a_count_by_hand(open_queue, write_plan, clock):
    queue = open_queue(write_plan(system=TEAM))
    empty = queue.status()
    assert (empty.waiting, empty.within_target, empty.queues[0].oldest_age) == (0, None, None)

    queue.add("long ago", score=0.9)
    queue.complete(queue.claim("ann"), 1)
    clock.advance(2 * 86_400)
    # Each takes a minute more to review.
    for id, (minutes, label) in enumerate([(29, 1), (30, 1), (5, "toxic"), (100, 0), (10, None), (40, None)]):
        queue.add(id, score=0.9, time=clock.ago(60 * minutes))
        claim = queue.claim("ann")
        clock.advance(60)
        queue.complete(claim, label)
    queue.add("left", score=0.1)
    queue.cancel("left")
    for id, (seconds, score) in {"held": (900, 0.9), "a": (50, 0.9), "b": (4000, 0.1), "c": (0, 0.1)}.items():
        queue.add(id, score=score, time=clock.ago(seconds))
    queue.claim("bob", lease=600)
    clock.advance(10)

    status = queue.status()
    assert [dataclasses.astuple(entry) for entry in status.queues] == [
        (None, "score under 0.5", 2, 4010, 1),
        (None, "score from 0.5 up", 1, 60, 0),
    ]
    assert [dataclasses.astuple(entry) for entry in status.claims] == [("held", "bob", 10, 590)]
    assert (status.waiting, status.overdue, status.done, status.cancelled, len(queue)) == (3, 1, 6, 1, 4)
    assert (status.with_target, status.within_target) == (7, pytest.approx(4 / 7))
    assert [dataclasses.astuple(entry) for entry in status.targets] == [
        ("toxic", 1800, 0.95, 3, pytest.approx(2 / 3)),
        ("non-toxic", 7200, 0.9, 1, 1),
    ]
    assert all(figure in str(status) for figure in ("57.1%", "66.7%", "30 min", "95%"))
    assert "57.1%" in repr(status)
    assert json.loads(json.dumps(dataclasses.asdict(status), default=str))["waiting"] == 3
    assert queue.status(since=clock.ago(3 * 86_400)).done == 7


def test_a_target_until_the_start_counts_the_claim(open_queue, write_plan, clock):
    classes = [dataclasses.replace(TEAM.classes[0], target=Target(0.5, 0.95, "start")), TEAM.classes[1]]
    queue = open_queue(write_plan(system=System(classes)))
    for id, (minutes, label) in enumerate([(29, 1), (31, 1), (100, 0), (119, 0)]):
        queue.add(id, score=0.9, time=clock.ago(60 * minutes))
        claim = queue.claim("ann", lease=3600)
        clock.advance(300)
        queue.complete(claim, label)
    assert [target.within_target for target in queue.status().targets] == [0.5, 0.5]


@pytest.mark.parametrize("url", ["sqlite"], indirect=True)
def test_reprs_are_short_with_twenty_queues_and_large_payloads(open_queue, write_plan, published):
    queue = open_queue(write_plan("posterior", preset(), published["erm@bins"]))
    payload = {f"thread {n}": [["x" * 1000] * 8] * 8 for n in range(8)}
    for id in range(67):
        queue.add(f"job-{id}", GROUPS[id % 5], id / 67, payload=payload)
    claim, *_ = (queue.claim(f"reviewer-{n}") for n in range(30))
    status = queue.status()
    assert len(status.queues) == 20
    expected_in_repr = [
        (queue, ["queue.db"]),
        (status, ["37 waiting", "20 queues", "30 claimed", "posterior"]),
        (status.queues[0], [GROUPS[0]]),
        (status.claims[0], ["reviewer-"]),
        (claim, [claim.job.id, "reviewer-0", claim.token]),
        (claim.job, [claim.job.id, claim.job.group, "thread 0"]),
    ]
    for shown, parts in expected_in_repr:
        assert len(repr(shown)) < 600
        assert all(part in repr(shown) for part in parts), repr(shown)
