"""No job is lost or completed twice when workers are killed, a process forks or the server crashes."""

import csv
import multiprocessing
import os
import random
import time
import traceback
from collections import Counter
from contextlib import suppress

import pytest
from database_fixtures import run_sql

from queueing import LeaseLost, SharedScheduler, StorageError
from scripts.postgres import Server, find_programs

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
JOBS, LEASE = 2000, 0.15


def start(target, *arguments):
    process = multiprocessing.get_context("fork").Process(target=target, args=arguments, daemon=True)
    process.start()
    return process


class Receipts:
    """A file that records the calls that returned. Each line is one write, which a kill cannot tear."""

    def __init__(self, path):
        self._path, self._file = path, os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND)

    def record(self, *fields):
        os.write(self._file, (" ".join(map(str, fields)) + "\n").encode())

    def read(self, kind):
        lines = map(str.split, self._path.read_text().splitlines())
        return [tuple(fields) for first, *fields in lines if first == kind]


def produce(queue, receipts):
    """Add the jobs from the last receipt on. So an acknowledged job that was lost would stay lost."""
    for id in range(len(receipts.read("added")), JOBS):
        queue.add(id, score=id % 10 / 10)
        receipts.record("added", id)


def review(queue, receipts, name):
    rng = random.Random(name)
    while True:
        if not (claim := queue.claim(name, LEASE)):
            time.sleep(0.01)
            continue
        if rng.random() < 0.01:
            time.sleep(2 * LEASE)
        with suppress(LeaseLost):
            queue.complete(claim, label=1)
            receipts.record("done", claim.job.id, name)


@pytest.mark.slow
def test_workers_are_killed_at_random_and_every_job_is_completed_once(open_queue, url, write_plan, tmp_path):
    queue, rng = open_queue(write_plan("pcmu"), max_attempts=100), random.Random(0)
    receipts, kills, deadline = Receipts(tmp_path / "receipts"), 0, time.monotonic() + 200

    def launch(slot):
        if slot == 0:
            return start(produce, queue, receipts)
        return start(review, queue, receipts, f"{slot}-{kills}")

    processes = [launch(slot) for slot in range(5)]
    try:
        while len(receipts.read("added")) < JOBS or len(queue) or kills < 20:
            assert time.monotonic() < deadline
            assert not any(process.exitcode for process in processes)
            time.sleep(rng.uniform(0.02, 0.2))
            slot = rng.randrange(len(processes))
            processes[slot].kill()
            processes[slot].join()
            kills += 1
            processes[slot] = launch(slot)
    finally:
        for process in processes:
            process.kill()
            process.join()

    queue.export_log(tmp_path / "log.csv")
    with (tmp_path / "log.csv").open() as file:
        log = list(csv.DictReader(file))
    assert sorted((int(row["id"]), row["outcome"]) for row in log) == [(id, "done") for id in range(JOBS)]
    done = receipts.read("done")
    assert max(Counter(id for id, _ in done).values()) == 1
    assert set(done) <= {(row["id"], row["reviewer"]) for row in log}
    # A kill may come between a job's end and its receipt.
    assert len(done) >= JOBS - kills - len(processes)
    assert sum(int(row["lapses"]) for row in log) >= 3
    assert run_sql(url, "SELECT min(waiting), max(waiting) FROM pcmu_queues") == [(0, 0)]


def test_a_childs_jobs_last_when_its_parent_closes_the_database(queue, open_queue):
    parent_end, child_end = multiprocessing.Pipe()

    def child():
        queue.add("before", score=0.5)
        child_end.send(None)
        child_end.recv()
        child_end.send(queue.add("after", score=0.5))
        child_end.recv()

    queue.add("parent's", score=0.5)
    process = start(child)
    assert parent_end.poll(30) and parent_end.recv() is None
    queue.close()
    parent_end.send(None)
    assert parent_end.poll(30) and parent_end.recv()
    process.kill()
    process.join()
    assert len(open_queue()) == 3


@pytest.mark.parametrize("url", ["postgres"], indirect=True)
def test_a_child_leaves_its_parents_session_alone(queue):
    def session():
        with queue._database.connection() as connection:
            return connection.driver.execute("SELECT pg_backend_pid()").fetchone()

    before, child = session(), start(queue.close)
    child.join()
    assert (child.exitcode, session()) == (0, before)


@pytest.mark.slow
@pytest.mark.usefixtures("postgres_url")
def test_jobs_and_claims_outlast_a_crash_of_the_server(write_plan):
    if not (programs := find_programs()):
        pytest.skip("needs PostgreSQL's programs, to start a server that it may stop")
    with Server(programs) as server:
        # A server that is tuned for speed would otherwise lose its last commits.
        run_sql(server.url, "ALTER ROLE pcmu SET synchronous_commit = off")
        queue, idle = (SharedScheduler.open(server.url, write_plan()) for _ in range(2))
        for id in range(50):
            queue.add(id, score=0.5)
        claim = queue.claim("ann")
        server.crash()
        with pytest.raises(StorageError, match=r"no connection to postgresql://127.0.0.1") as failure:
            queue.complete(claim)
        assert server.password not in "".join(traceback.format_exception(failure.value))
        server.start()
        queue.complete(claim)
        assert (len(idle), idle.claim("bob").job.id) == (49, 1)
