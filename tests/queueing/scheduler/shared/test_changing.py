"""Weights, batches, updates and appeals."""

import csv
import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from database_fixtures import run_sql

from queueing import InputError, LeaseLost, Scheduler


@pytest.fixture
def weighted(open_queue, write_plan):
    return open_queue(write_plan("posterior", weighted=True))


def drain(queue):
    return [claim.job for claim in iter(lambda: queue.claim("ann"), None)]


def assert_lengths_are_true(url):
    counted = run_sql(url, "SELECT queue, COUNT(*) FROM pcmu_jobs WHERE state = 'waiting' GROUP BY queue")
    assert sorted(run_sql(url, "SELECT queue, waiting FROM pcmu_queues WHERE waiting != 0")) == sorted(
        counted
    )


def test_a_heavier_job_goes_first_and_no_weight_counts_as_typical(clock, weighted):
    for id, weight in (("zero", 0), ("none", None), ("heavy", 1e18)):
        weighted.add(id, score=0.9, time=clock.ago(60), weight=weight)
    assert [(job.id, job.weight) for job in drain(weighted)] == [("heavy", 1e18), ("none", None), ("zero", 0)]


def test_a_plan_without_weights_keeps_a_weight_and_warns(queue):
    with pytest.warns(RuntimeWarning, match="does not go by weights"):
        queue.add("a", score=0.5, weight=3)
    with pytest.raises(InputError, match="another weight"):
        queue.add("a", score=0.5, weight=4)
    assert queue.claim("ann").job.weight == 3


@pytest.mark.parametrize("size", [0, 1, 2, 1_200])  # PostgreSQL takes a long batch another way
def test_a_batch_is_as_its_adds_in_turn(weighted, url, size):
    jobs = [{"id": n, "score": n % 2, "weight": 10 ** (n % 3), "payload": [n, "é'\""]} for n in range(size)]
    assert weighted.add_many(jobs[:1]) == [True][:size]
    assert weighted.add_many(iter(jobs + jobs[-1:])) == [False, *[True] * (size - 1), False][: 2 * size]
    assert_lengths_are_true(url)
    assert len(weighted) == size
    arrivals = [arrival for (arrival,) in run_sql(url, "SELECT arrival FROM pcmu_jobs ORDER BY number")]
    assert arrivals == sorted(set(arrivals))
    for claim in filter(None, (weighted.claim("ann") for _ in range(5))):
        job = claim.job
        assert jobs[job.id] == {
            "id": job.id,
            "score": job.score,
            "weight": job.weight,
            "payload": job.payload,
        }


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ({"id": "c", "score": 7}, r"jobs\[1\].*from 0 to 1"),
        ({"id": "c", "wieght": 7}, r"jobs\[1\].*'weight'"),
        ({"score": 0.5}, r"jobs\[1\] must be a dict"),
        ({"id": "a", "score": 0.1}, "another score"),
        ({"id": "b", "score": 0.1}, "another score"),
    ],
)
def test_one_refused_job_refuses_the_batch(queue, last, message):
    queue.add("a", score=0.5)
    with pytest.raises(InputError, match=message):
        queue.add_many([{"id": "b", "score": 0.5}, last])
    assert len(queue) == 1


def test_a_batch_follows_a_plan_that_another_process_has_put_in_force(queue, open_queue, write_plan):
    open_queue().update_plan(write_plan(cut=0.9))
    assert queue.add_many([{"id": "low", "score": 0.6}, {"id": "high", "score": 0.95}]) == [True, True]
    assert [job.id for job in drain(queue)] == ["high", "low"]


def test_an_update_moves_a_job_and_keeps_its_age(clock, weighted, url):
    for id, age in (("old", 300), ("middle", 200), ("new", 100)):
        weighted.add(id, score=0.1, time=clock.ago(age), weight=1, payload=id)
    assert weighted.update("new", weight=50) and weighted.update("middle", weight=50)
    assert weighted.update("middle", score=0.2)
    with pytest.raises(InputError, match="weight must be"):
        weighted.update("old", score=0.9, weight=-1)
    assert not weighted.add("new", score=0.1, weight=1, payload="new")  # a late retry
    assert_lengths_are_true(url)
    assert [(job.payload, job.score, job.weight, job.time) for job in drain(weighted)] == [
        ("middle", 0.2, 50, clock.ago(200)),
        ("new", 0.1, 50, clock.ago(100)),
        ("old", 0.1, 1, clock.ago(300)),
    ]
    assert not weighted.update("old", weight=2) and not weighted.update("unknown", weight=2)


def test_an_update_keeps_the_count_of_lapses_and_ends_the_lapsed_claim(clock, weighted, url):
    weighted.add("a", score=0.1)
    claim = weighted.claim("ann", lease=10)
    clock.advance(11)
    assert weighted.update("a", score=0.9)
    with pytest.raises(LeaseLost):
        weighted.complete(claim)
    assert run_sql(url, "SELECT id, lapses FROM pcmu_jobs") == [("a", 1)]


@pytest.mark.parametrize("id", ["x" * 255, 7, "a#1"], ids=range(3))
def test_an_appeal_is_a_new_review_and_the_log_keeps_each(clock, weighted, tmp_path, id):
    weighted.add(id, score=0.9, weight=5, payload="text")
    assert not weighted.reopen(id)
    for label in (1, 0):
        claim = weighted.claim("ann")
        assert (claim.job.id, claim.job.weight, claim.job.payload, claim.job.time) == (
            id,
            5,
            "text",
            clock.now,
        )
        clock.advance(60)
        weighted.complete(claim, label=label)
        assert (weighted.reopen(id), weighted.reopen(id)) == (True, False)
    assert weighted.cancel(id) and weighted.reopen(id) and not weighted.reopen("unknown")
    weighted.export_log(tmp_path / "log.csv")
    with (tmp_path / "log.csv").open(newline="") as file:
        rows = [(row["id"], row["outcome"], row["label"], row["weight"]) for row in csv.DictReader(file)]
    reviews = ("done", "1"), ("done", "0"), ("cancelled", ""), ("waiting", "")
    assert rows == [(str(id), outcome, label, "5.0") for outcome, label in reviews]


def test_a_new_plan_routes_waiting_jobs_by_their_weights(clock, queue, write_plan):
    with pytest.warns(RuntimeWarning):
        queue.add_many(
            [{"id": n, "score": None, "weight": 10**n, "time": clock.ago(9 - n)} for n in range(3)]
        )
    queue.update_plan(write_plan("posterior", weighted=True))
    assert [job.id for job in drain(queue)] == [2, 1, 0]


@pytest.mark.slow
def test_any_sequence_of_changes_gives_the_in_memory_order(clock, open_queue, write_plan):
    rng, plan = random.Random(0), write_plan("posterior", weighted=True)
    queue, in_memory, start, count = open_queue(plan), Scheduler.load(plan), clock.now, 0

    def draw():
        return {
            "score": rng.choice([None, rng.random()]),
            "weight": rng.choice([None, 10 ** rng.uniform(0, 3)]),
        }

    for _ in range(150):
        clock.advance(rng.uniform(1, 20))
        now, action = (clock.now - start).total_seconds() / 3600, rng.random()
        if action < 0.25:
            ages = {count + n: rng.uniform(0, 50) for n in range(3)}
            jobs, count = [{"id": id} | draw() for id in ages], count + 3
            queue.add_many([job | {"time": clock.ago(ages[job["id"]])} for job in jobs])
            in_memory.add_many([job | {"time": now - ages[job["id"]] / 3600} for job in jobs])
        elif action < 0.6:
            id, change = rng.randrange(count + 1), dict(rng.sample(sorted(draw().items()), 1))
            assert queue.update(id, **change) == in_memory.update(id, **change)
        else:
            claim, job = queue.claim("ann", lease=1e6), in_memory.next(now)
            assert (claim and (claim.job.id, claim.job.weight)) == (job and (job.id, job.weight))


@pytest.mark.slow
def test_jobs_that_change_while_others_claim_are_reviewed_once_for_each_opening(weighted, url):
    ids = range(40)

    def work(seed):
        rng, balance = random.Random(seed), Counter()
        for _ in range(80):
            action, id = rng.random(), rng.choice(ids)
            if action < 0.15:
                batch = rng.sample(ids, 5)
                balance.update(
                    id
                    for id, new in zip(batch, weighted.add_many({"id": id} for id in batch), strict=True)
                    if new
                )
            elif action < 0.5:
                weighted.update(id, weight=10 ** rng.randrange(3))
            elif action < 0.7:
                balance[id] += weighted.reopen(id)
            elif claim := weighted.claim(seed):
                weighted.complete(claim)
                balance[claim.job.id] -= 1
        return balance

    with ThreadPoolExecutor(4) as pool:
        balances = list(pool.map(work, range(4)))
    assert_lengths_are_true(url)
    assert {id: n for id in ids if (n := sum(balance[id] for balance in balances))} == {
        job.id: 1 for job in drain(weighted)
    }
