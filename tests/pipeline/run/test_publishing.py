"""Commands that overlap or fail in one run folder never leave or print a mixture of two runs."""

import csv
import errno
import itertools
import json
import multiprocessing
import os
import shutil
import signal
import threading
from pathlib import Path

import pytest
from filelock import FileLock, Timeout

from pipeline.run import publishing
from pipeline.run.publishing import RunLock
from queueing import InputError
from train.cluster import locks

QUICK = ("select.max_bins=2", "select.resamples=0", "select.paths=0")
TEAM = """classes:
  - {label: 1, arrival_rate: 25, service_rate: 50, cost: 15}
  - {label: 0, arrival_rate: 100, service_rate: 200, cost: 1}
"""
FORK = multiprocessing.get_context("fork")


@pytest.fixture
def job(cli, make_scores):
    make_scores(rows=400, only=2.0).to_csv("scores.csv")
    Path("a.yaml").write_text(TEAM)
    Path("b.yaml").write_text(TEAM.replace("cost: 15", "cost: 3"))
    Path("curved.yaml").write_text(TEAM.replace("cost: 15", "cost: {power: 3, coefficient: 15}"))
    return "stage=select", "scores=scores.csv", *QUICK


def published(folder="run/select"):
    return {path.name: path.read_bytes() for path in Path(folder).glob("[!.]*") if path.is_file()}


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["kill", "failed write"])
@pytest.mark.parametrize("second", ["b.yaml", "curved.yaml"])
def test_a_stage_fails_at_each_step_and_its_files_are_never_mixed(cli, job, fault, second, monkeypatch):
    cli(*job, f"queue_file={second}", folder="alone")
    cli(*job, "queue_file=a.yaml", folder="first")
    old, new = published("first/select"), published("alone/select")
    new["result.json"] = new["result.json"].replace(b"run_dir=alone", b"run_dir=run")
    assert ("priorities.csv" in new) == (second == "b.yaml") != ("priority_curves.csv" in new)
    assert all(new[name] != old.get(name) for name in new)

    def command(step):
        """Run the second command, with a fault at its file operation number `step`."""
        countdown = itertools.count(step, -1)

        def failing(call):
            def wrapper(*arguments, **options):
                if next(countdown) == 0:
                    if fault == "kill":
                        os.kill(os.getpid(), signal.SIGKILL)
                    raise OSError(errno.ENOSPC, "No space remaining on device")
                return call(*arguments, **options)

            return wrapper

        for name in ("rename", "replace", "fsync"):
            monkeypatch.setattr(os, name, failing(getattr(os, name)))
        cli(*job, f"queue_file={second}")

    outcomes = []
    for step in itertools.count():
        shutil.rmtree("run", ignore_errors=True)
        shutil.copytree("first", "run")
        process = FORK.Process(target=command, args=(step,))
        process.start()
        process.join()
        remaining = published()
        assert "scheduler.json" in remaining and (
            remaining.items() <= old.items() or remaining.items() <= new.items()
        )
        assert fault == "kill" or remaining in (old, new)
        lock = RunLock(Path("run"))  # as any later command does, which completes a committed draft
        lock.acquire()
        lock.release()
        outcomes.append([old, new].index(published()))
        if not process.exitcode:
            break
    # Faults before the commit leave the old files, and all later ones the new.
    assert outcomes == sorted(outcomes) and min(outcomes.count(0), outcomes.count(1)) > 3


def test_a_failed_write_names_its_file(cli, job, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.ENOSPC, "No space remaining on device")

    monkeypatch.setattr(os, "fsync", fail)
    assert "Error: run/confusion/matrices/" in cli.error(*job, "queue_file=a.yaml")


def test_a_killed_command_was_replacing_a_folder(tmp_path, monkeypatch):
    for name in ("model/weights", "stale/file", "notes.txt"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("old")
    with monkeypatch.context() as killed, publishing.drafting(tmp_path) as draft:
        (draft / "model").mkdir()
        (draft / "model/config").write_text("new")
        killed.setattr(publishing, "finish_publishing", lambda folder: None)
        publishing.publish(draft, ["stale", "model"])
    publishing.finish_publishing(tmp_path)
    remaining = {str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*")}
    assert remaining == {"model", "model/config", "notes.txt"}


@pytest.fixture(params=["flock", "lease"])
def kind_of_lock(request, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    if request.param == "lease":
        monkeypatch.setattr("fcntl.flock", refuse)
        monkeypatch.setattr(locks, "LEASE_SECONDS", 2.0)
    return request.param


@pytest.mark.slow
@pytest.mark.parametrize("end", ["goes on", "is killed"])
def test_a_second_command_waits_until_the_first_has_printed(cli, job, kind_of_lock, end, monkeypatch, capsys):
    parent, child = multiprocessing.Pipe()

    def first_command():
        def pause_then_release(lock, release=RunLock.release):
            child.send(capsys.readouterr().out)
            child.recv()
            release(lock)

        RunLock.release = pause_then_release
        child.send(cli(*job, "queue_file=a.yaml"))

    process = FORK.Process(target=first_command, daemon=True)
    process.start()
    assert parent.poll(60)
    printed_under_lock = parent.recv()
    seen_while_waiting = []

    def on_wait(message):
        seen_while_waiting.append(cli.result("select")["queue"])
        threading.Timer(0.3, process.kill if end == "is killed" else lambda: parent.send(None)).start()

    monkeypatch.setattr("pipeline.run.publishing.warn", on_wait)
    cli(*job, "queue_file=b.yaml")
    assert seen_while_waiting == ["a.yaml"]
    assert cli.result("select")["queue"] == "b.yaml"
    if end == "goes on":
        printed_after_release = parent.recv()
        assert printed_under_lock and not printed_after_release


@pytest.mark.parametrize("kind_of_lock", ["lease"], indirect=True)
def test_a_command_stops_after_its_lease_expires(tmp_path, kind_of_lock):
    with locks.locked(tmp_path) as require_held:
        require_held()
        (tmp_path / ".lease").unlink()  # as another command does on lease expiry
        with locks.locked(tmp_path), pytest.raises(InputError, match="stalled"):
            require_held()


def test_training_and_single_networks_do_not_hold_the_run_lock(cli, job, tiny, monkeypatch):
    cli(*job, "queue_file=a.yaml")
    run_lock, was_free = FileLock("run/.turn/.lock", timeout=0), []
    monkeypatch.setattr("pipeline.run.publishing.warn", pytest.fail)
    with run_lock:
        cli("stage=train", *tiny)

    def train_network(*_):
        try:
            with run_lock:
                was_free.append(True)
        except Timeout:
            was_free.append(False)
        raise InputError("stopped")

    monkeypatch.setattr("pipeline.stages.dqn.train_dqn", train_network)
    for number, queue in enumerate(("a.yaml", "b.yaml")):  # the second must select again first
        cli.error(*job[1:], "stage=dqn", f"dqn.setting={number}", f"queue_file={queue}")
    cli.error(*job[1:], "stage=dqn", "dqn.settings=1", "queue_file=b.yaml")
    assert was_free == [True, True, False]


def test_each_exported_file_names_its_model_and_its_run(cli, make_scores):
    make_scores(rows=400, weak=0.5, strong=2.0).to_csv("scores.csv")
    target = "cost: 15, target: {within: 0.2, share: 0.8}"
    Path("team.yaml").write_text("reviewers: 2\nsharing: shared\n" + TEAM.replace("cost: 15", target))
    settings = "scores=scores.csv", "queue_file=team.yaml", *QUICK[:2], "select.paths=100"
    cli("stages=[select,staff]", *settings)
    tables = 0
    for stage, key in (("select", "recommended"), ("staff", "plan")):
        result, folder = cli.result(stage), Path("run", stage)
        expected = result[key]["model"], f"{stage}-{result['fingerprint'][:12]}"
        plan = json.loads((folder / "scheduler.json").read_text())
        assert (plan["model"], plan["run"]) == expected
        for table in folder.glob("priorities.csv"):
            assert {(row["model"], row["run"]) for row in csv.DictReader(table.open())} == {expected}
            tables += 1
    assert tables and all(name in (folder / "queue.yaml").read_text().splitlines()[0] for name in expected)

    # When the two stages' plans use different models, each stage points to the other's.
    for policy, needs_model in (("fcfs", False), ("posterior", True)):
        result["plan"] |= {"model": "model_of_staff", "policy": policy}
        (folder / "result.json").write_text(json.dumps(result))
        assert ("model_of_staff" in cli("stage=select", *settings)) == needs_model
    assert "run/select/scheduler.json" in cli("stage=staff", *settings)
