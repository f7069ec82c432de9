"""Each call is made to fail at each of its steps in turn, and nothing may be lost, doubled or misordered.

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
from queueing.scheduler.shared import jobs as adding
from queueing.scheduler.shared import plans as updating
from queueing.scheduler.shared.database import Database

each_fault = pytest.mark.parametrize(
    ("url", "fault"),
    [
        *itertools.product(["sqlite", "postgres", "pooler"], ["kill", "failed write"]),
        *itertools.product(["postgres", "pooler"], ["dropped connection"]),
    ],
    indirect=["url"],
)
LARGE = "x" * 10_000  # a claim reads it in a second step
HAD_NO_FAULT, WAS_REFUSED = 0, 3


class Faulty:
    """A SQLite connection or a PostgreSQL cursor, at whose next step but `countdown` the fault strikes."""

    def __init__(self, wrapped, fault, countdown):
        self._wrapped, self._fault, self._countdown = wrapped, fault, countdown

    def __getattr__(self, name):
        return getattr(self._wrapped, name)

    def __enter__(self):
        return self

    def __exit__(self, kind, *error):
        with suppress(*[Exception] * bool(kind)):
            self.execute("ROLLBACK" if kind else "COMMIT")

    def execute(self, text, *values):
        if text.startswith("PRAGMA") or next(self._countdown) != 0:
            return self._wrapped.execute(text, *values)
        if self._fault == "kill":
            self._wrapped.execute(text, *values).close()
            os.kill(os.getpid(), signal.SIGKILL)
        if not hasattr(self._wrapped, "nextset"):
            resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
        elif self._fault == "failed write":
            text += "; DO $$ BEGIN RAISE disk_full; END $$"
        else:
            connection = self._wrapped.connection.pgconn
            connection.send_query(text.encode())
            socket.socket(fileno=os.dup(connection.socket)).shutdown(socket.SHUT_RDWR)
            connection.finish()
        return self._wrapped.execute(text, *values)


def is_struck(call, fault, step):
    """Make the call in a child process, with a fault at this step. Tell whether it has so many."""

    def child():
        countdown, connect = itertools.count(step, -1), Database._connect

        def faulty_connect(database):
            connection = connect(database)
            part = "driver" if database.is_sqlite else "_cursor"
            setattr(connection, part, Faulty(getattr(connection, part), fault, countdown))
            return connection

        Database._connect = faulty_connect
        with suppress(StorageError):
            call()
        os._exit(HAD_NO_FAULT if next(countdown) >= 0 else WAS_REFUSED)

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join()
    assert process.exitcode in (HAD_NO_FAULT, WAS_REFUSED, -signal.SIGKILL)
    return process.exitcode != HAD_NO_FAULT


def steps_of(url):
    """Count steps, and before each wait until the server has finished what a dead client sent."""
    busy = "SELECT 1 FROM pg_locks WHERE relation IN (to_regclass('pcmu_plans'), to_regclass('pcmu_jobs'))"
    for step in itertools.count():
        while not url.startswith("sqlite") and run_sql(url, busy):
            pass
        yield step


def assert_lengths_are_right(url):
    waiting = "(SELECT count(*) FROM pcmu_jobs j WHERE state = 'waiting' AND j.queue = q.queue)"
    assert run_sql(url, f"SELECT queue FROM pcmu_queues q WHERE waiting <> {waiting}") == []
    homeless = "ended IS NULL AND queue NOT IN (SELECT queue FROM pcmu_queues)"
    assert run_sql(url, f"SELECT id FROM pcmu_jobs WHERE {homeless}") == []


@each_fault
def test_a_jobs_calls_fail_at_each_step(fault, url, clock, open_queue, write_plan):
    queue, chance = open_queue(write_plan("pcmu"), max_attempts=1000), random.Random(fault)
    ids, struck, completions = itertools.count(), Counter(), Counter()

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
    for step in steps_of(url):
        id, score = next(ids), chance.random()
        was_struck = is_struck(partial(add, id, score), fault, step)
        add(id, score)
        if not was_struck:
            break
        struck["add"] += 1
    for name, call in calls.items():
        for step in steps_of(url):
            for _ in range(2):
                add(next(ids), chance.random())
            queue.claim("cat", lease=1)
            claim = queue.claim("ann")
            clock.advance(2)  # so that a claim has a lease to take back
            was_struck = is_struck(partial(call, claim), fault, step)
            complete(claim)
            assert_lengths_are_right(url)
            if not was_struck:
                break
            struck[name] += 1

    clock.advance(1000)
    for claim in iter(lambda: queue.claim("ann"), None):
        assert claim.job.payload == [claim.job.id, LARGE]
        complete(claim)
    jobs = run_sql(url, "SELECT CAST(id AS INTEGER), state FROM pcmu_jobs ORDER BY 1")
    assert jobs == [(id, "done") for id in range(next(ids))]
    assert set(completions.values()) == {1} and set(struck) == {"add", *calls}
    assert_lengths_are_right(url)


@each_fault
def test_an_update_fails_at_each_step_and_leaves_one_plan_or_the_other(
    fault, url, clock, open_queue, write_plan, monkeypatch
):
    monkeypatch.setattr(updating, "_BATCH", 3)
    monkeypatch.setattr(updating, "_SILENCE", 0.0)
    monkeypatch.setattr(updating, "_RENEWAL", 1000.0)
    monkeypatch.setattr(updating, "_POLL", 0.0)
    monkeypatch.setattr(adding, "_LONGEST_PAUSE", 0.0)
    plans, chance = [write_plan("pcmu", cut=0.3), write_plan("flagged_first", cut=0.7)], random.Random(1)
    queue, scores = open_queue(plans[0]), dict(enumerate([0.5, 0.1, 0.9, 0.6]))
    ages = {id: chance.uniform(0, 3600) for id in scores}
    for id, score in scores.items():
        queue.add(id, score=score, time=clock.ago(ages[id]))

    orders = []
    for plan in plans:
        in_memory = Scheduler.load(plan)
        for id, score in scores.items():
            in_memory.add(id, None, score, -ages[id] / 3600)
        orders.append([in_memory.next(0).id for _ in scores])
    assert orders[0] != orders[1]

    outcomes, steps = set(), steps_of(url)
    step = next(steps)
    while is_struck(partial(queue.update_plan, plans[1]), fault, step):
        step = next(steps)
        assert queue.add(f"new-{step}", score=0.5) and queue.cancel(f"new-{step}")
        status = queue.status()
        is_new = "flagged_first" in status.plan
        assert [line.depth for line in status.queues] == ([3, 1] if is_new else [1, 3])
        claims = list(iter(partial(queue.claim, "ann"), None))
        assert [claim.job.id for claim in claims] == orders[is_new]
        for claim in claims:
            queue.release(claim)
        assert_lengths_are_right(url)
        outcomes.add((is_new, *run_sql(url, "SELECT schema_version FROM pcmu_settings")[0]))
        queue.update_plan(plans[0])
        assert run_sql(
            url, "SELECT schema_version, (SELECT min(queue) FROM pcmu_queues) FROM pcmu_settings"
        ) == [(1, 0)]
    assert outcomes == set(itertools.product([False, True], [1, 2]))
