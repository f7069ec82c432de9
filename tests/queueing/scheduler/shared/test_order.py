"""The shared scheduler serves in the in-memory one's order, which is tested against the simulator."""

import random
from concurrent.futures import ThreadPoolExecutor, wait
from datetime import timedelta

import pytest
from database_fixtures import connect

from queueing import Scheduler, SharedScheduler, policies, preset
from queueing.system.presets import GROUPS

POLICIES = [name for name, policy in policies.POLICIES.items() if policy.deployable]
LEASE = 40


def in_memory_order(scheduler, waiting, now, unit):
    """Return the ids in serving order. `waiting` maps ids to group, score and arrival, in order of adding."""
    for id, (group, score, time) in waiting.items():
        scheduler.add(id, group, score, (time - now) / unit)
    return [job.id for job in iter(lambda: scheduler.next(0), None)]


@pytest.mark.slow
@pytest.mark.parametrize("policy", POLICIES)
def test_any_sequence_of_calls_gives_the_in_memory_order(open_queue, clock, write_plan, published, policy):
    rng = random.Random(policy)
    plans = [
        (write_plan(policy, preset("mixed_costs"), published["erm@bins"], time_unit="minute"), 60),
        (write_plan(policy, preset(), published["erm@0.5"], time_unit="hour"), 3600),
    ]
    queues = [open_queue(plans[0][0], max_attempts=100), open_queue()]
    in_memory, unit = Scheduler.load(plans[0][0]), plans[0][1]
    jobs, claims, compared = {}, {}, 0
    for step in range(240):
        queue, action = rng.choice(queues), rng.random()
        if step == 150:
            queue.update_plan(plans[1][0])
            in_memory, unit = Scheduler.load(plans[1][0]), plans[1][1]
        if action < 0.4:
            # Some jobs come late, and whole seconds make ties.
            jobs[step] = rng.choice(GROUPS[:3]), rng.random(), clock.ago(rng.choice([0, 1, 2, 30]))
            queue.add(step, *jobs[step])
        elif action < 0.68:
            held = {id for id, claim in claims.items() if claim.expires > clock.now}
            waiting = {id: job for id, job in jobs.items() if id not in held}
            expected = in_memory_order(in_memory, waiting, clock.now, timedelta(seconds=unit))[:1]
            if claim := queue.claim("reviewer", LEASE):
                claims[claim.job.id] = claim
            assert ([claim.job.id] if claim else []) == expected
            compared += len(waiting) > 3
        elif action < 0.82 and claims:
            claim = claims.pop(rng.choice(list(claims)))
            if rng.random() < 0.7:
                queue.complete(claim)
                del jobs[claim.job.id]
            else:
                queue.release(claim)
        elif action < 0.88:
            id = rng.randrange(step + 1)
            assert queue.cancel(id) == (jobs.pop(id, None) is not None)
            claims.pop(id, None)
        else:
            clock.advance(rng.choice([1, 5, 20]))
            assert len(queue) == len(jobs)
    assert compared > 30


def test_jobs_added_within_one_tick_of_the_clock_keep_their_order(open_queue, clock, write_plan):
    queue = open_queue(write_plan("fcfs"))
    for id, score in enumerate([0.1, 0.9, 0.1, 0.9]):
        queue.add(id, score=score)
    clock.advance(0.001)
    assert [queue.claim("r").job.id for _ in range(4)] == [0, 1, 2, 3]


@pytest.mark.parametrize("url", ["postgres"], indirect=True)
def test_jobs_that_others_are_taking_are_skipped_in_order(open_queue, clock, url, write_plan, published):
    plan, rng = write_plan("pcmu", preset(), published["erm@bins"]), random.Random(0)
    queue, jobs = open_queue(plan), {}
    for id in range(40):
        jobs[id] = rng.choice(GROUPS[:2]), rng.random(), clock.ago(rng.random() * 500)
        queue.add(id, *jobs[id])
    order = in_memory_order(Scheduler.load(plan), jobs, clock.now, timedelta(hours=1))
    with connect(url) as other, other.transaction():
        other.execute("SELECT 1 FROM pcmu_jobs WHERE id = ANY(%s) FOR UPDATE", [list(map(str, order[:5]))])
        assert [queue.claim("r").job.id for _ in range(10)] == order[5:15]
    assert queue.claim("r").job.id == order[0]


def test_a_worker_waits_for_a_locked_job_and_is_not_told_that_there_is_none(queue, url):
    queue.add("only", score=0.5)
    with connect(url) as other, ThreadPoolExecutor(1) as pool:
        other.execute("BEGIN")
        other.execute("UPDATE pcmu_jobs SET state = 'claimed'")
        claiming = pool.submit(queue.claim, "r")
        assert not wait([claiming], 0.2).done
        other.execute("ROLLBACK")
        assert claiming.result().job.id == "only"


def test_as_many_claims_as_jobs_all_succeed_under_contention(queue, url):
    for id in range(240):
        queue.add(id, score=id % 10 / 10)

    def work(worker):
        with SharedScheduler.open(url) as scheduler:
            return [scheduler.claim(worker).job.id for _ in range(20)]

    with ThreadPoolExecutor(12) as pool:
        assert sorted(id for part in pool.map(work, range(12)) for id in part) == list(range(240))
    assert queue.claim("late") is None
