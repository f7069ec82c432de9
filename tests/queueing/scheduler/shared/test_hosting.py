"""Poolers, schemas, lists of hosts, clients that stall, and SQLite files that are shared."""

import multiprocessing
import os
import pickle
import select
import signal
import sqlite3
import time
import uuid
import warnings
from urllib.parse import quote

import pytest
from database_fixtures import connect, run_sql
from sqlalchemy import make_url

from queueing import InputError, Scheduler, SharedScheduler, preset
from queueing.scheduler.shared.connection import parse_address
from queueing.scheduler.shared.sqlite import has_wal_reset_race
from scripts.postgres import Server, find_pooler, find_programs, free_port

psycopg = pytest.importorskip("psycopg")


def schema_of(url):
    return url.rpartition("%3D")[2]


@pytest.fixture(scope="module")
def single_session_url():
    """The address of a dedicated server and pooler, through which every client gets the same session."""
    if not (find_programs() and find_pooler()):
        pytest.skip("needs PostgreSQL's programs and PgBouncer")
    with Server(find_programs()) as server, server.pooler(find_pooler(), sessions=1) as url:
        yield url


@pytest.mark.slow
def test_workers_that_share_a_session_run_their_own_statements_and_leave_nothing(
    single_session_url, write_plan
):
    # PgBouncer gives each client its own application_name, and triggers load plpgsql's settings.
    state = (
        "SELECT name, setting FROM pg_settings WHERE name !~ 'application_name|plpgsql' "
        "UNION ALL SELECT name, '' FROM pg_prepared_statements UNION ALL SELECT name, '' FROM pg_cursors "
        "UNION ALL SELECT mode, '' FROM pg_locks WHERE locktype = 'advisory'"
    )
    before = run_sql(single_session_url, state)
    extender, completer = (SharedScheduler.open(single_session_url, write_plan()) for _ in range(2))
    for id in range(20):  # a driver prepares a statement on its sixth use
        extender.add(id, score=0.5, payload="x" * 1000 * id)
        completer.complete(extender.extend(extender.claim("ann")), label=1)
    completer.update_plan(write_plan("fcfs"))
    assert (completer.status().done, len(extender)) == (20, 0)
    assert run_sql(single_session_url, state) == before


def test_what_another_application_left_in_a_session_changes_nothing(single_session_url, write_plan):
    run_sql(single_session_url, "CREATE SCHEMA ours; CREATE SCHEMA theirs")
    queue = SharedScheduler.open(f"{single_session_url}?options=-csearch_path%3Dours", write_plan())
    run_sql(single_session_url, "SET search_path = theirs; SET standard_conforming_strings = off")
    try:
        assert queue.add("a\\'%s", score=0.5) and queue.claim("ann").job.id == "a\\'%s"
        with pytest.raises(InputError, match="Say which schema"):
            SharedScheduler.open(single_session_url, write_plan())
    finally:
        run_sql(single_session_url, "RESET ALL")


@pytest.fixture
def quoted_schema(postgres_url):
    """An empty schema whose name needs quotes, as a search path writes it."""
    name = f'"Night\'s, {uuid.uuid4().hex}"'
    run_sql(postgres_url, f"CREATE SCHEMA {name}")
    yield quote(name.replace(" ", "\\ "))
    run_sql(postgres_url, f"DROP SCHEMA {name} CASCADE")


@pytest.mark.parametrize("url", ["postgres", "pooler"], indirect=True)
def test_a_queue_is_in_the_first_schema_of_the_search_path(url, queue, quoted_schema, write_plan):
    queue.add("theirs", score=0.5)
    both = url.replace("%3D", f"%3D{quoted_schema},")
    with pytest.raises(InputError, match=f"holds no scheduler.*'{schema_of(url)}' is not opened"):
        SharedScheduler.open(both)
    with pytest.raises(InputError, match="no schema 'nigth'"):
        SharedScheduler.open(url.replace("%3D", "%3Dnigth,"), write_plan())
    with (
        pytest.warns(RuntimeWarning, match="is not opened"),
        SharedScheduler.open(both, write_plan()) as ours,
    ):
        assert ours.claim("ann") is None and ours.add("ours", score=0.5)
    with pytest.warns(RuntimeWarning, match="is not opened"):
        assert pickle.loads(pickle.dumps(ours)).claim("ann").job.id == "ours"
    assert [claim.job.id for claim in iter(lambda: queue.claim("bob"), None)] == ["theirs"]


def test_a_roles_empty_schema_does_not_hide_the_queue_behind_it(single_session_url, write_plan):
    run_sql(single_session_url, "CREATE DATABASE roles")
    url = single_session_url.removesuffix("postgres") + "roles"
    SharedScheduler.open(url, write_plan()).add("a", score=0.5)
    run_sql(url, "CREATE SCHEMA pcmu")
    with pytest.warns(RuntimeWarning, match="the one in 'public' is opened"):
        assert len(SharedScheduler.open(url, write_plan())) == 1


@pytest.mark.parametrize(
    "address",
    [
        "postgresql://ann:p%40ss@one:5433,two:5434/jobs?target_session_attrs=any",
        "postgres://one,two:5434,[::1]:5435/jobs?sslmode=require&target_session_attrs=primary",
        "postgresql://ann@%2Fvar%2Frun%2Fpostgresql/jobs",
        "postgresql://%2Ftmp:5433/jobs",
        "postgresql:///jobs?host=/var/run/postgresql&port=5433",
        "postgresql:///jobs?host=one,two&port=1,2&target_session_attrs=any",
        "postgresql://[::1]:5433/jobs",
        "postgresql://one?dbname=jobs&options=-cwork_mem%3D8MB",
        "postgresql://",
    ],
)
def test_an_address_is_read_as_libpq_reads_it(address):
    parameters, _ = parse_address(address).for_libpq()
    specified = {key: value for key, value in parameters.items() if value is not None}
    assert specified == psycopg.conninfo.conninfo_to_dict(address)


@pytest.mark.parametrize(
    "address", ["a%00:b@one/c", "a:b%00@one/c", "one%00/c", "one/c\0", "one/c?user=a%00"]
)
def test_a_nul_cannot_cut_an_address_short(address):
    with pytest.raises(InputError, match="NUL"):
        parse_address(f"postgresql://{address}")


def socket_url(url):
    ((folder,),) = run_sql(url, "SHOW unix_socket_directories")
    if not folder:
        pytest.skip("the server has no socket")
    return url.replace("127.0.0.1", quote(folder, safe=""))


def test_a_list_of_hosts_and_a_socket_reach_the_same_queue(postgres_url, write_plan):
    live, dead = f"127.0.0.1:{make_url(postgres_url).port}", f"127.0.0.1:{free_port()}"
    addresses = [
        postgres_url.replace(live, f"{dead},{live}"),
        postgres_url.replace(live, "") + f"&host={dead}&host={live}",
        socket_url(postgres_url),
    ]
    for count, address in enumerate(addresses, 1):
        with SharedScheduler.open(address, write_plan()) as queue:
            queue.add(count, score=0.5)
            assert len(pickle.loads(pickle.dumps(queue))) == count


def freeze_at_each_reply():
    """Make this process stop itself whenever the server has begun to answer, and before it reads."""

    def execute(cursor, text):
        cursor.connection.wait(cursor._start_query(text))
        connection = cursor.connection.pgconn
        connection.send_query(text.encode())
        while connection.flush():
            select.select([], [connection.socket], [])
        select.select([connection.socket], [], [])
        os.kill(os.getpid(), signal.SIGSTOP)
        cursor._check_results(results := cursor.connection.wait(psycopg.generators.execute(connection)))
        cursor._set_results(results)
        return cursor

    psycopg.Cursor.execute = execute


def test_a_client_that_stalls_on_a_large_reply_holds_no_lock(postgres_url, write_plan, tmp_path):
    """It uses a Unix socket, whose buffers are far smaller than a payload."""
    queue = SharedScheduler.open(socket_url(postgres_url), write_plan())
    payload = os.urandom(500_000).hex()

    def work():
        freeze_at_each_reply()
        queue.add("a", score=0.5, payload=payload)
        assert not queue.add("a", score=0.5, payload=payload)
        assert queue.extend(queue.claim("ann")).job.payload == payload
        queue.export_log(tmp_path / "log.csv")
        queue.status()
        queue.update_plan(plan)

    plan, was_blocked = write_plan(cut=0.9), 0
    process = multiprocessing.get_context("fork").Process(target=work, daemon=True)
    process.start()
    try:
        with connect(postgres_url) as other:
            other.execute("SET lock_timeout = '5s'")
            while os.WIFSTOPPED(status := os.waitpid(process.pid, os.WUNTRACED)[1]):
                with other.transaction():
                    other.execute("LOCK pcmu_jobs, pcmu_queues, pcmu_plans, pcmu_settings")
                time.sleep(0.02)
                writing = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'ClientWrite'"
                was_blocked += bool(other.execute(writing).fetchall())
                os.kill(process.pid, signal.SIGCONT)
    finally:
        process.kill()
    assert (os.waitstatus_to_exitcode(status), was_blocked > 0) == (0, True)


def test_a_group_that_the_plan_cannot_use_is_warned_of(queue, write_plan):
    in_memory, with_groups = Scheduler.load(write_plan()), Scheduler.load(write_plan(system=preset()))
    for add in (lambda: queue.add("a", "forum", 0.5), lambda: in_memory.add("a", "forum", 0.5, 0)):
        with pytest.warns(RuntimeWarning, match="no groups") as caught:
            add()
        assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        queue.add("b", None, 0.5)
        with_groups.add("b", "white", 0.5, 0)


def test_the_versions_of_sqlite_that_have_the_race():
    unsafe = [(3, 35, 0), (3, 44, 5), (3, 45, 0), (3, 49, 9), (3, 50, 6), (3, 51, 2)]
    safe = [(3, 44, 6), (3, 44, 7), (3, 50, 7), (3, 51, 3), (3, 53, 0)]
    assert [version for version in unsafe + safe if has_wal_reset_race(version)] == unsafe


@pytest.mark.parametrize(("version", "is_warned"), [((3, 51, 2), True), ((3, 51, 3), False)])
def test_only_a_second_process_is_warned_of_the_race(version, is_warned, sqlite_url, write_plan, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", version)
    parent_end, child_end = multiprocessing.Pipe()

    def second():
        child_end.recv()
        with warnings.catch_warnings(record=True, action="always") as caught:
            SharedScheduler.open(sqlite_url)
        child_end.send(any("3.51.3" in str(warning.message) for warning in caught))

    multiprocessing.get_context("fork").Process(target=second, daemon=True).start()
    with warnings.catch_warnings(action="error"):
        first = [SharedScheduler.open(sqlite_url, write_plan()) for _ in range(2)]
    parent_end.send(len(first))
    assert parent_end.poll(30) and parent_end.recv() == is_warned
