"""Opening a database with a plan, and replacing the current plan while workers carry on."""

import json
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from database_fixtures import run_sql

from queueing import InputError, Scheduler, SharedScheduler, StorageError, preset
from queueing.scheduler.shared import plans


def drain(queue):
    return [claim.job.id for claim in iter(lambda: queue.claim("ann"), None)]


def test_later_opens_need_no_plan_and_never_change_it(open_queue, write_plan, caplog):
    first, second = write_plan("flagged_first"), write_plan("fcfs")
    with pytest.raises(InputError, match="holds no scheduler"):
        open_queue()
    queue = open_queue(first)
    with pytest.raises(InputError, match="follows another plan"):
        open_queue(second)
    queue.update_plan(second)
    assert "fcfs" in open_queue(first).status().plan
    assert [record.levelname for record in caplog.records if str(first) in record.message] == ["WARNING"]
    assert "fcfs" in pickle.loads(pickle.dumps(queue)).status().plan


def test_many_may_open_a_new_database_at_once(url, write_plan):
    plan, barrier = write_plan(), threading.Barrier(6)

    def start(id):
        barrier.wait()
        with SharedScheduler.open(url, plan) as queue:
            return queue.add(id, score=0.5)

    with ThreadPoolExecutor(6) as pool:
        assert all(pool.map(start, range(6)))
    assert run_sql(url, "SELECT sum(waiting) FROM pcmu_queues") == [(6,)]


def test_a_time_unit_is_never_guessed(open_queue, write_plan):
    without_unit, hourly = write_plan(time_unit=None), write_plan("fcfs")
    with pytest.raises(InputError, match="time_unit='hour'"):
        open_queue(without_unit)
    with pytest.raises(InputError, match="is the hour"):
        open_queue(hourly, time_unit="second")
    queue = open_queue(without_unit, time_unit="minutes")
    with pytest.raises(InputError, match="runs by the minute"):
        open_queue(without_unit, time_unit="hour")
    queue.update_plan(without_unit)
    open_queue(time_unit="min")
    queue.update_plan(hourly)
    with pytest.raises(InputError, match="time_unit='hour'"):
        queue.update_plan(without_unit)


def test_a_new_plan_sorts_waiting_and_claimed_jobs_for_every_process(queue, open_queue, write_plan):
    other = open_queue()
    for id, score in {"claimed": 0.6, "low": 0.1, "middle": 0.6}.items():
        queue.add(id, score=score)
    claim = queue.claim("ann")
    other.update_plan(write_plan(cut=0.8))
    queue.add("later", score=0.6)
    queue.add("high", score=0.9)
    queue.release(claim)
    assert [entry.depth for entry in queue.status().queues] == [4, 1]
    assert drain(queue) == ["high", "claimed", "low", "middle", "later"]


@pytest.fixture(params=[2_000, 20], ids=["at once", "in batches"])
def batch_size(request, monkeypatch):
    monkeypatch.setattr(plans, "_BATCH_SIZE", request.param)


@pytest.mark.slow
def test_workers_and_two_updates_at_once_lose_nothing(queue, open_queue, url, write_plan, batch_size):
    plan_paths, is_over = [write_plan("pcmu", cut=cut) for cut in (0.8, 0.2)], threading.Event()
    for id in range(200):
        queue.add(id, score=id / 200)

    def work(name):
        worker = open_queue()
        while not is_over.is_set():
            worker.release(worker.extend(worker.claim(name)))

    def update(plan):
        for _ in range(2):
            open_queue().update_plan(plan)

    with ThreadPoolExecutor(4) as pool:
        workers = pool.map(work, ["ann", "bob"])
        try:
            list(pool.map(update, plan_paths))
        finally:
            is_over.set()
        list(workers)
    counted = run_sql(url, "SELECT queue, count(*) FROM pcmu_jobs GROUP BY 1 ORDER BY 1")
    assert run_sql(url, "SELECT * FROM pcmu_queues ORDER BY 1") == counted
    assert sorted(count for _, count in counted) == [40, 160] and queue.status().plan.endswith("revision 5")


def test_an_update_repairs_lengths_that_are_wrong(queue, url, write_plan):
    queue.add("a", score=0.9)
    run_sql(url, "UPDATE pcmu_queues SET waiting = 7")
    queue.update_plan(write_plan(cut=0.95))
    assert [entry.depth for entry in queue.status().queues] == [1, 0]


def test_an_update_that_stalled_cannot_undo_a_later_one(queue, open_queue, write_plan, monkeypatch):
    monkeypatch.setattr(plans, "_BATCH_SIZE", 2)
    monkeypatch.setattr(plans, "_HEARTBEAT_TIMEOUT", 0.0)
    for id in range(5):
        queue.add(id, score=id / 5)
    move_statements = plans._move_statements

    def stall(*arguments):
        monkeypatch.setattr(plans, "_move_statements", move_statements)
        open_queue().update_plan(write_plan(cut=0.7))
        return move_statements(*arguments)

    monkeypatch.setattr(plans, "_move_statements", stall)
    with pytest.raises(StorageError, match="another took its place"):
        queue.update_plan(write_plan(cut=0.1))
    assert drain(queue) == [4, 0, 1, 2, 3]


def test_a_job_that_the_plan_cannot_take_is_found_after_others_have_moved(
    queue, url, write_plan, monkeypatch
):
    monkeypatch.setattr(plans, "_BATCH_SIZE", 2)
    for id, group in enumerate(["white"] * 5 + ["forum"]):
        queue.add(id, group, id / 5)
    tables = "SELECT * FROM pcmu_jobs, pcmu_queues, pcmu_settings, pcmu_plans"
    before = sorted(run_sql(url, tables))
    with pytest.raises(InputError, match="cannot take job 5"):
        queue.update_plan(write_plan("fcfs", preset()))
    assert sorted(run_sql(url, tables)) == before


def test_jobs_that_are_added_during_updates_end_in_the_right_queues(
    queue, open_queue, url, write_plan, batch_size
):
    plan_paths, updater = [write_plan(cut=0.8), write_plan(cut=0.2)], open_queue()
    is_over = threading.Event()

    def add(producer):
        count = 0
        while not is_over.is_set():
            count += queue.add(f"{producer}-{count}", score=0.5)
            is_over.wait(0.02)
        return count

    with ThreadPoolExecutor(3) as pool:
        counts = pool.map(add, range(3))
        try:
            for turn in range(12):
                updater.update_plan(plan_paths[turn % 2])
                assert run_sql(url, f"SELECT count(*) FROM pcmu_jobs WHERE queue = {turn % 2}") == [(0,)]
        finally:
            is_over.set()
    assert len(queue) == sum(counts) > 0


def test_a_plan_that_cannot_take_the_jobs_changes_nothing(queue, open_queue, write_plan):
    queue.add("a", "white", 0.1)
    queue.add("b", "forum", 0.9)
    with pytest.raises(InputError, match=r"job 'b'.*group 'forum'"):
        queue.update_plan(write_plan("fcfs", preset()))
    for form, new_scale in {"logits": "logits", "percent": "per cent"}.items():
        with pytest.raises(InputError, match=f"probabilities.*{new_scale}"):
            queue.update_plan(write_plan(**{form: True}))
    assert drain(open_queue()) == ["b", "a"]


def test_a_plan_for_the_other_labels_probability_is_refused(open_queue, write_plan):
    spam, ham = (write_plan(system=replace(preset("two_class"), positive=label)) for label in ("spam", "ham"))
    queue = open_queue(spam)
    queue.add("a", score=0.9)
    with pytest.raises(InputError, match="probabilities of 'spam'"):
        queue.update_plan(ham)


def test_what_only_the_new_plan_takes_is_taken_by_an_older_process(open_queue, write_plan):
    queue = open_queue(write_plan(system=preset()))
    open_queue().update_plan(write_plan())
    assert queue.add("a", "a new group", 0.5)


def test_a_producer_from_before_a_change_of_scale_is_refused(open_queue, write_plan):
    running, updater = open_queue(old := write_plan()), open_queue()
    updater.update_plan(write_plan(percent=True))
    for producer in (running, open_queue(old)):
        with pytest.raises(InputError, match=r"probabilities.*per cent"):
            producer.add("a", score=0.9)
    assert updater.add("a", score=90) and open_queue().add("b", score=90)
    assert drain(running) == ["a", "b"]


def test_a_saved_schedulers_jobs_are_not_dropped_in_silence(open_queue, write_plan):
    scheduler = Scheduler.load(path := write_plan())
    scheduler.add("a", None, 0.5, 0)
    scheduler.save(path)
    with pytest.raises(InputError, match="holds waiting jobs"):
        open_queue(path)


def test_a_later_releases_database_is_refused(queue, open_queue, url, write_plan):
    document = json.dumps(json.loads(write_plan().read_text()) | {"format_version": 99})
    run_sql(url, f"UPDATE pcmu_plans SET document = '{document}'")
    with pytest.raises(InputError, match=r"format version 99. Upgrade"):
        open_queue()
    run_sql(url, "UPDATE pcmu_settings SET schema_version = 3")
    with pytest.raises(InputError, match=r"schema version 3. Upgrade"):
        open_queue()
