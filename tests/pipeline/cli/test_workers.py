"""Two processes started as srun starts them, on nodes that may not see the same files."""

import re
import socket
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

# Like an NFS client that goes on saying "no such file", and never lets a result be read.
STALE_NFS_NODE = """
import os, runpy, sys, time
started = {}
def stat(path, *arguments, original=os.stat, **options):
    name = str(path)
    if name.startswith("run/") and time.time() - started.setdefault(name, time.time()) < 0.3:
        raise FileNotFoundError(2, "No such file or directory", name)
    return original(path, *arguments, **options)
def watch(event, arguments):
    assert event != "open" or not str(arguments[0]).endswith("result.json"), arguments
os.stat = stat
sys.addaudithook(watch)
sys.argv = sys.argv[2:]
runpy.run_module("pipeline", run_name="__main__")
"""
SHORT_FILE_TIMEOUT = """
import runpy, sys, train.cluster.processes
train.cluster.processes._FILE_TIMEOUT_SECONDS = 0.5
sys.argv = sys.argv[2:]
runpy.run_module("pipeline", run_name="__main__")
"""
# The leader's first work takes longer than the rendezvous timeout.
SLOW_LEADER = """
import datetime, runpy, sys, time, torch, pipeline.stages, train.cluster.processes
train.cluster.processes._RENDEZVOUS_TIMEOUT = datetime.timedelta(seconds=8)
pipeline.stages.run_stages = lambda run: time.sleep(12)
sys.argv = sys.argv[2:]
runpy.run_module("pipeline", run_name="__main__")
"""
# This exit handler is the first to be registered, and so the last to run. torch keeps the default group
# alive in its functions' default arguments, which is harmless as long as that group is never used.
COUNTING_THREADS = """
import atexit, os, pathlib, runpy, sys, time, torch.distributed as distributed
threads = lambda: set(pathlib.Path("/proc/self/task").glob("*/comm"))
def init(*arguments, original=distributed.init_process_group, **options):
    global default_group, default_threads
    original(*arguments, **options)
    default_group, default_threads = distributed.group.WORLD, threads()
distributed.init_process_group = init
@atexit.register
def count():
    time.sleep(0.5)  # a joined thread may stay in /proc for a moment
    others = sum("gloo" in name.read_text() for name in threads() - default_threads)
    print(default_group._get_sequence_number_for_group(), "default collectives,", others, "other threads")
{}
sys.argv = sys.argv[2:]
runpy.run_module("pipeline", run_name="__main__")
"""
FAILING_STEP = """
from queueing.errors import InputError
from train.fine_tuning.step import Stepper
def step(*arguments, original=Stepper.step):
    original(*arguments)
    if os.environ["RANK"] in {}:
        raise InputError("A bad step.")
    return original(*arguments)
Stepper.step = step
"""


@pytest.fixture
def pair(cli):
    """Start a leader and a worker. `leader` and `worker` are their options for `cli.start`."""
    started = []

    def start(*arguments, leader=None, worker_settings=(), **worker):
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        for rank, (options, settings) in enumerate(((leader or {}, ()), (worker, worker_settings))):
            step = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": str(rank), "SLURM_LOCALID": str(rank)}
            env = step | {"MASTER_PORT": str(port)}
            started.append(cli.start(*arguments, *settings, "run_dir=run", env=env, **options))
        return started[-2:]

    yield start
    for process in started:
        process.kill()


def test_select_scores_on_every_process_and_the_worker_stays_to_the_end(cli, tiny, pair):
    cli("stage=train", *tiny)
    job = "stage=select", "stages=[]", "select.paths=100", "select.max_bins=0"
    leader, worker = pair(*job, python=["-c", STALE_NFS_NODE])
    output = worker.communicate(timeout=200)[0]
    assert worker.returncode == 0, output
    assert cli.result("select")["selected"].startswith("erm")
    assert re.search("Scoring with erm .* 2 processes", leader.communicate(timeout=60)[0])
    assert leader.returncode == 0


def test_a_folder_that_is_not_shared_is_refused_before_training(cli, tiny, pair):
    Path("node").mkdir()
    for process in pair("stage=train", *tiny, cwd="node", python=["-c", SHORT_FILE_TIMEOUT]):
        output = process.communicate(timeout=200)[0]
        assert process.returncode == 1, output
        assert "Process 1 on" in output
        assert "all nodes share" in output
        assert "Traceback" not in output
    assert {path.name for path in Path("run").rglob("*") if path.is_file()} == {".lock"}


@pytest.mark.skipif(sys.platform != "linux", reason="reads the threads' names from /proc")
@pytest.mark.parametrize("failing_ranks", [[], ["0", "1"], ["1"]], ids=["none", "both", "worker"])
def test_no_thread_that_could_abort_the_exit_outlives_a_job(tiny, pair, failing_ranks):
    fault = FAILING_STEP.format(failing_ranks) if failing_ranks else ""
    counting = {"python": ["-c", COUNTING_THREADS.format(fault)]}
    for process in pair("stage=train", *tiny, leader=counting, **counting):
        output = process.communicate(timeout=200)[0]
        assert process.returncode == bool(failing_ranks), output
        assert "0 default collectives, 0 other threads" in output.splitlines()


def test_the_leaders_mistake_ends_the_worker_too(pair):
    for process in pair("stage=select", "scores=absent.csv"):
        assert "Error: absent.csv" in process.communicate(timeout=200)[0]
        assert process.returncode == 1


def test_all_join_before_the_leader_works_alone(pair):
    slow = {"python": ["-c", SLOW_LEADER]}
    for process in pair("stage=select", leader=slow, **slow):
        assert process.communicate(timeout=200)[0] == ""
        assert process.returncode == 0


def test_tasks_with_different_settings_each_run_alone(cli, tiny, pair):
    for process in pair("stage=train", *tiny, worker_settings=["objective=reweighted"]):
        output = process.communicate(timeout=200)[0]
        assert process.returncode == 0, output
    for name in ("erm", "reweighted"):
        result = cli.result(f"train/{name}")
        assert (result["hardware"]["processes"], result["step"]) == (1, 13)
