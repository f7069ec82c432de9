"""Fixtures for the shared scheduler. A test that takes `url` runs on SQLite, PostgreSQL and PgBouncer."""

import os
import sqlite3
import uuid
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from queueing import SharedScheduler, preset
from queueing.files import write_json
from queueing.scheduler.intake import Route, ScoreForm, Weighting
from queueing.scheduler.plan import Plan
from queueing.scheduler.shared.records import CLOCKS


def connect(url):
    """Connect through the bare driver in autocommit, for a `with` block."""
    if url.startswith("sqlite"):
        return closing(sqlite3.connect(url.removeprefix("sqlite:///"), isolation_level=None, timeout=30))
    import psycopg

    if pooler := os.environ.get("PCMU_TEST_POOLER"):  # a test's own SQL needs a session
        url = url.replace(pooler, os.environ["PCMU_TEST_POSTGRES"])
    return closing(psycopg.connect(url, autocommit=True))


def run_sql(url, statement):
    """Run a statement, and return its rows if it has any."""
    with connect(url) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None


@pytest.fixture
def postgres_url():
    """The address of a new, empty schema."""
    if not (server := os.environ.get("PCMU_TEST_POSTGRES")):
        pytest.skip("PCMU_TEST_POSTGRES names no server: run the tests through scripts/postgres.py")
    schema = f"test_{uuid.uuid4().hex}"
    run_sql(server, f"CREATE SCHEMA {schema}")
    yield f"{server}?options=-csearch_path%3D{schema}"
    run_sql(server, f"DROP SCHEMA {schema} CASCADE")


@pytest.fixture
def pooler_url(postgres_url):
    if not (pooler := os.environ.get("PCMU_TEST_POOLER")):
        pytest.skip("PCMU_TEST_POOLER names no PgBouncer: install it, and use scripts/postgres.py")
    return postgres_url.replace(os.environ["PCMU_TEST_POSTGRES"], pooler)


@pytest.fixture
def sqlite_url(tmp_path):
    return f"sqlite:///{tmp_path}/queue.db"


@pytest.fixture(params=["sqlite", "postgres", "pooler"])
def url(request):
    return request.getfixturevalue(f"{request.param}_url")


class Clock:
    """A fake for the database's clock. It is a table there, and starts far from the real time."""

    def __init__(self, connection):
        self._connection = connection
        connection.execute("CREATE TABLE test_clock AS SELECT CAST(0 AS BIGINT) AS reading")
        self.set(datetime(2026, 3, 2, tzinfo=UTC))

    def set(self, time):
        self.now = time
        reading = (time - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1)
        self._connection.execute(f"UPDATE test_clock SET reading = {reading}")

    def advance(self, seconds):
        self.set(self.now + timedelta(seconds=seconds))

    def ago(self, seconds):
        return self.now - timedelta(seconds=seconds)


@pytest.fixture
def clock(url, monkeypatch):
    for engine in CLOCKS:
        monkeypatch.setitem(CLOCKS, engine, "(SELECT reading FROM test_clock)")
    with connect(url) as connection:
        yield Clock(connection)


@pytest.fixture
def write_plan(tmp_path):
    """A function that writes a plan. By default: two queues cut at 0.5, rates per hour, label 1 first.

    A `weighted` one has three bands, cut at 3 and 30, with mean weights of 1, 10 and 100.
    """

    def write(
        policy="flagged_first", system=None, candidate=None, cut=0.5, time_unit="hour", weighted=False, **form
    ):
        system = replace(system or preset("two_class"), time_unit=time_unit)
        if candidate:
            routes, confusion, nominal = candidate.routes, candidate.val, candidate.nominal
        else:
            routes = tuple(
                Route((negative, positive), (cut,)) for positive, negative in system.binary_pairs()
            )
            confusion, nominal = np.eye(len(system)), np.arange(len(system))
        path = tmp_path / f"plan-{uuid.uuid4().hex[:8]}.json"
        plan = Plan("model", policy, system, routes, confusion, nominal, ScoreForm(**form))
        if weighted:
            bands = {"confusion": np.tile(confusion, 3) / 3, "nominal": np.tile(nominal, 3)}
            plan = replace(plan, **bands, weighting=Weighting((3, 30), (1, 10, 100), typical=10))
        write_json(path, plan.to_document())
        return path

    return write


@pytest.fixture
def open_queue(url):
    """`SharedScheduler.open` on this test's database. What it opens is closed afterwards."""
    opened = []

    def open(*arguments, **options):
        opened.append(SharedScheduler.open(url, *arguments, **options))
        return opened[-1]

    yield open
    for queue in opened:
        queue.close()


@pytest.fixture
def queue(open_queue, write_plan):
    return open_queue(write_plan())
