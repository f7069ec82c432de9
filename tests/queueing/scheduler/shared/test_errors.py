"""Errors name their cause, lose no job, and show no password."""

import socket
import traceback
from pathlib import Path

import pytest
from database_fixtures import connect, run_sql
from sqlalchemy import make_url

from queueing import InputError, Scheduler, SharedScheduler, StorageError
from queueing.scheduler.shared.connection import parse_address


def full_traceback(failure):
    return "".join(traceback.format_exception(failure.value)) + repr(failure.value)


def before_each_insert(url, action):
    run_sql(url, f"CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {action}; END $$")
    run_sql(url, "CREATE TRIGGER fail BEFORE INSERT ON pcmu_jobs FOR EACH ROW EXECUTE FUNCTION fail()")


def test_a_full_disk_is_named_and_loses_nothing(queue, url):
    queue.add("kept", score=0.5)
    if url.startswith("sqlite"):
        with queue._database.connection() as connection:
            connection.driver.execute("PRAGMA max_page_count = 1")
    else:
        before_each_insert(url, "RAISE disk_full")
    with pytest.raises(StorageError, match="no room"):
        queue.add("large", score=0.5, payload="x" * 100_000)
    queue.close()
    if not url.startswith("sqlite"):
        run_sql(url, "DROP TRIGGER fail ON pcmu_jobs")
    assert (queue.add("large", score=0.5), len(queue)) == (True, 2)


@pytest.mark.parametrize("url", ["postgres"], indirect=True)
def test_a_connection_that_is_lost_in_a_call(queue, url):
    before_each_insert(url, "PERFORM pg_terminate_backend(pg_backend_pid()); PERFORM pg_sleep(5)")
    with pytest.raises(StorageError, match=r"was lost.*safe to call again") as failure:
        queue.add("a", score=0.5)
    assert make_url(url).password not in full_traceback(failure) + repr(queue)
    run_sql(url, "DROP TRIGGER fail ON pcmu_jobs")
    assert queue.add("a", score=0.5)


def test_a_lock_that_is_never_freed_is_an_error(open_queue, url, write_plan, monkeypatch):
    monkeypatch.setattr("queueing.scheduler.shared.connection.LOCK_TIMEOUT", 0.1)
    queue = open_queue(write_plan())
    queue.add("a", score=0.5)
    with connect(url) as other:
        other.execute("BEGIN")
        other.execute("UPDATE pcmu_jobs SET lapses = 0")
        for call in (lambda: queue.claim("ann"), lambda: queue.cancel("a")):
            with pytest.raises(StorageError, match="stayed locked"):
                call()
    assert queue.claim("ann").job.id == "a"


def test_a_wrong_password_is_not_shown(postgres_url):
    address = make_url(postgres_url).set(password="hunter" + "2")
    with pytest.raises(StorageError, match="authentication failed") as failure:
        SharedScheduler.open(address.render_as_string(hide_password=False))
    assert address.password not in full_traceback(failure)


def test_a_password_that_a_driver_quotes_is_redacted(monkeypatch):
    monkeypatch.setenv("PGPASSWORD", "third")
    address = parse_address("postgresql://ann:first@127.0.0.1/jobs?sslpassword=second")
    assert address.redact_passwords("ann: first, 'second', third") == "ann: ***, '***', ***"


@pytest.mark.parametrize(
    "address",
    [
        "postgresql://ann:{0}@{host}/jobs",
        "postgres://ann:{0}%40{0}@{host}/jobs",
        "postgresql://ann:{0}/#?{0}@{host}/jobs",
        "postgresql://ann@{host}/jobs?password={0}",
        "postgresql://ann:{0}@{0}@{host}/jobs",
        "postgresql://{host}/jobs?password={0}@{0}",
        "postgresql://ann:{0}/jobs",
        "postgresql:/ann:{0}@{host}/jobs",
        "postgresql://ann:{0}@{host}/jobs?colour=red",
        "postgresql://ann@{host}/jobs&password={0}",
        "postgresql://ann@{host}/jobs;Password={0}",
        "postgresql://ann@{host}/jobs?sslmode=disable?password={0}",
        "mysql://ann:{0}@{host}/jobs",
        "ann:{0}@{host}/jobs",
        "host=127.0.0.1 password={0}",
    ],
)
def test_no_form_of_address_shows_its_password(address, write_plan):
    password = "hunter" + "2"
    with socket.socket() as unserved, pytest.raises((InputError, StorageError)) as failure:
        unserved.bind(("127.0.0.1", 0))
        host = f"127.0.0.1:{unserved.getsockname()[1]}"
        SharedScheduler.open(address.format(password, host=host), write_plan())
    assert password not in full_traceback(failure)


def test_an_address_in_place_of_a_path_is_not_shown(write_plan, sqlite_url):
    password = "hunter" + "2"
    address = f"postgresql://ann:{password}@127.0.0.1/jobs"
    queue = SharedScheduler.open(sqlite_url, write_plan())
    for call in (
        lambda path: SharedScheduler.open(Path(path)),
        queue.update_plan,
        queue.export_log,
        Scheduler.load,
    ):
        with pytest.raises(InputError) as failure:
            call(address)
        assert password not in full_traceback(failure)


@pytest.mark.parametrize("is_closed", [False, True])
def test_nothing_is_added_to_a_file_that_was_deleted(write_plan, tmp_path, is_closed):
    queue = SharedScheduler.open(tmp_path / "queue.db", write_plan())
    if is_closed:
        queue.close()
    for file in tmp_path.glob("queue.db*"):
        file.unlink()
    if not is_closed:
        SharedScheduler.open(tmp_path / "queue.db", write_plan()).close()
    with pytest.raises(StorageError, match="deleted or replaced"):
        queue.add("a", score=0.5)


def test_a_wrong_path_makes_and_harms_no_file(write_plan, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plan = write_plan()
    text = plan.read_text()
    mistakes = [
        (("sqlite:///queu.db",), "holds no scheduler"),
        (("sqlite:///queue.db", "absent.json"), "absent.json"),
        (("sqlite:///absent/queue.db", plan), "no folder"),
        (("sqlite://queue.db", plan), "three slashes"),
        (("sqlite:///:memory:", plan), "not shared"),
        (("sqlite:///a\0.db", plan), "NUL"),
        (("$DATABASE_URL", plan), "cannot be read"),
        (("sqlite:///queue.db", __file__), "not a JSON file"),
        ((plan, plan), "not a SQLite database"),
    ]
    for arguments, message in mistakes:
        with pytest.raises(InputError, match=message):
            SharedScheduler.open(*arguments)
    assert (list(tmp_path.iterdir()), plan.read_text()) == ([plan], text)


def test_a_relative_path_outlasts_a_change_of_folder(write_plan, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with SharedScheduler.open("my queue #1.db", write_plan()) as queue:
        queue.add("a", score=0.5)
    monkeypatch.chdir(tmp_path.parent)
    assert len(queue) == 1 and Path(tmp_path, "my queue #1.db").exists()


def test_a_missing_driver_is_named(monkeypatch):
    monkeypatch.setattr("queueing.scheduler.shared.postgres.find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install .*\[postgres\]"):
        SharedScheduler.open("postgresql://127.0.0.1/jobs")
