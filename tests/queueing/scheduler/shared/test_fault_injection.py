"""Fault injection: each call fails at each of its steps, and no job may be lost, doubled or reordered.

A step is one trip to the driver. The faults are real where they can be: a SIGKILL, a socket that is shut once
the statement is sent, a file that may not grow. PostgreSQL's failed write is an error that ends a message.
"""

import itertools
import multiprocessing
import os
import random
import resource
import signal
import socket
from collections import Counter
from contextlib import suppress
from functools import partial

import pytest
from database_fixtures import run_sql

from queueing import LeaseLost, Scheduler, StorageError
from queueing.scheduler.shared import jobs, plans
from queueing.scheduler.shared.database import Database

pytestmark = pytest.mark.slow

parametrize_faults = pytest.mark.parametrize(
    ("url", "fault"),
    [
        *itertools.product(["sqlite", "postgres", "pooler"], ["kill", "failed write"]),
        *itertools.product(["postgres", "pooler"], ["dropped connection"]),
    ],
    indirect=["url"],
)
LARGE = "x" * 10_000  # a claim reads it in a second step
EXIT_NO_FAULT, EXIT_FAULT = 0, 3


class FaultInjector:
    """Wraps a SQLite connection or a PostgreSQL cursor, and injects the fault when `countdown` reaches 0."""

    def __init__(self, wrapped, fault, countdown):
        self._wrapped, self._fault, self._countdown = wrapped, fault, countdown

    def __getattr__(self, name):
        return getattr(self._wrapped, name)

    def __enter__(self):
        return self

    def __exit__(self, kind, *error):
        if kind is None:
            self.execute("COMMIT")
        else:
            with suppress(Exception):
                self.execute("ROLLBACK")

    def execute(self, text, *values):
        if text.startswith("PRAGMA") or next(self._countdown) != 0:
            return self._wrapped.execute(text, *values)
        if self._fault == "kill":
            self._wrapped.execute(text, *values).close()
            os.kill(os.getpid(), signal.SIGKILL)
        if not hasattr(self._wrapped, "nextset"):  # SQLite
            resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
        elif self._fault == "failed write":
            text += "; DO $$ BEGIN RAISE disk_full; END $$"
        else:
            connection = self._wrapped.connection.pgconn
            connection.send_query(text.encode())
            socket.socket(fileno=os.dup(connection.socket)).shutdown(socket.SHUT_RDWR)
            connection.finish()
        return self._wrapped.execute(text, *values)


def run_with_fault(call, fault, step):
    """Make the call in a child process, with a fault at this step. Return whether it reached that step."""

    def child():
        countdown, connect = itertools.count(step, -1), Database._connect

        def faulty_connect(database):
            connection = connect(database)
            attribute = "driver" if database.is_sqlite else "_cursor"
            setattr(connection, attribute, FaultInjector(getattr(connection, attribute), fault, countdown))
            return connection

        Database._connect = faulty_connect
        with suppress(StorageError):
            call()
        os._exit(EXIT_NO_FAULT if next(countdown) >= 0 else EXIT_FAULT)

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join()
    assert process.exitcode in (EXIT_NO_FAULT, EXIT_FAULT, -signal.SIGKILL)
    return process.exitcode != EXIT_NO_FAULT


def fault_steps(url):
    """Yield 0, 1, 2 and so on, each after the server has finished what a dead client sent."""
    busy = "SELECT 1 FROM pg_locks WHERE relation IN (to_regclass('pcmu_plans'), to_regclass('pcmu_jobs'))"
    for step in itertools.count():
        while not url.startswith("sqlite") and run_sql(url, busy):
            pass
        yield step


def assert_lengths_are_right(url):
    waiting = "(SELECT count(*) FROM pcmu_jobs j WHERE state = 'waiting' AND j.queue = q.queue)"
    assert run_sql(url, f"SELECT queue FROM pcmu_queues q WHERE waiting <> {waiting}") == []
    in_missing_queue = "ended IS NULL AND queue NOT IN (SELECT queue FROM pcmu_queues)"
    assert run_sql(url, f"SELECT id FROM pcmu_jobs WHERE {in_missing_queue}") == []


@parametrize_faults
def test_a_jobs_calls_fail_at_each_step(fault, url, clock, open_queue, write_plan):
    queue, rng = open_queue(write_plan("pcmu"), max_attempts=1000), random.Random(fault)
    ids, fault_counts, completions = itertools.count(), Counter(), Counter()

    def complete(claim):
        with suppress(LeaseLost):
            queue.complete(claim, label=1)
            completions[claim.job.id] += 1

    def add(id, score):
        return queue.add(id, score=score, payload=[id, LARGE])

    calls = {
        "claim": lambda claim: queue.claim("bob", lease=60),
        "extend": queue.extend,
        "release": queue.release,
        "complete": complete,
    }
    for step in fault_steps(url):
        id, score = next(ids), rng.random()
        had_fault = run_with_fault(partial(add, id, score), fault, step)
        add(id, score)
        if not had_fault:
            break
        fault_counts["add"] += 1
    for name, call in calls.items():
        for step in fault_steps(url):
            for _ in range(2):
                add(next(ids), rng.random())
            queue.claim("cat", lease=1)
            claim = queue.claim("ann")
            clock.advance(2)  # so that a claim has an expired lease to handle
            had_fault = run_with_fault(partial(call, claim), fault, step)
            complete(claim)
            assert_lengths_are_right(url)
            if not had_fault:
                break
            fault_counts[name] += 1

    clock.advance(1000)
    for claim in iter(lambda: queue.claim("ann"), None):
        assert claim.job.payload == [claim.job.id, LARGE]
        complete(claim)
    states = run_sql(url, "SELECT CAST(id AS INTEGER), state FROM pcmu_jobs ORDER BY 1")
    assert states == [(id, "done") for id in range(next(ids))]
    assert set(completions.values()) == {1} and set(fault_counts) == {"add", *calls}
    assert_lengths_are_right(url)


@parametrize_faults
def test_an_update_fails_at_each_step_and_leaves_one_plan_or_the_other(
    fault, url, clock, open_queue, write_plan, monkeypatch
):
    monkeypatch.setattr(plans, "_BATCH_SIZE", 3)
    monkeypatch.setattr(plans, "_HEARTBEAT_TIMEOUT", 0.0)
    monkeypatch.setattr(plans, "_HEARTBEAT_SECONDS", 1000.0)
    monkeypatch.setattr(plans, "_POLL_SECONDS", 0.0)
    monkeypatch.setattr(jobs, "_LONGEST_PAUSE", 0.0)
    plan_paths, rng = [write_plan("pcmu", cut=0.3), write_plan("flagged_first", cut=0.7)], random.Random(1)
    queue, scores = open_queue(plan_paths[0]), dict(enumerate([0.5, 0.1, 0.9, 0.6]))
    ages = {id: rng.uniform(0, 3600) for id in scores}
    for id, score in scores.items():
        queue.add(id, score=score, time=clock.ago(ages[id]))

    orders = []
    for plan in plan_paths:
        in_memory = Scheduler.load(plan)
        for id, score in scores.items():
            in_memory.add(id, None, score, -ages[id] / 3600)
        orders.append([in_memory.next(0).id for _ in scores])
    assert orders[0] != orders[1]

    outcomes, steps = set(), fault_steps(url)
    step = next(steps)
    while run_with_fault(partial(queue.update_plan, plan_paths[1]), fault, step):
        step = next(steps)
        assert queue.add(f"new-{step}", score=0.5) and queue.cancel(f"new-{step}")
        status = queue.status()
        is_new = "flagged_first" in status.plan
        assert [entry.depth for entry in status.queues] == ([3, 1] if is_new else [1, 3])
        claims = list(iter(partial(queue.claim, "ann"), None))
        assert [claim.job.id for claim in claims] == orders[is_new]
        for claim in claims:
            queue.release(claim)
        assert_lengths_are_right(url)
        outcomes.add((is_new, *run_sql(url, "SELECT schema_version FROM pcmu_settings")[0]))
        queue.update_plan(plan_paths[0])
        assert run_sql(
            url, "SELECT schema_version, (SELECT min(queue) FROM pcmu_queues) FROM pcmu_settings"
        ) == [(1, 0)]
    assert outcomes == set(itertools.product([False, True], [1, 2]))
