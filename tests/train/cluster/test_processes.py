"""Ranks from Slurm's variables, and the process group. scripts/check_slurm checks under a real Slurm."""

import os
import socket
import subprocess
import sys

import pytest

from train.cluster.processes import first_host, srun_variables

ALLOCATION = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"}
TASK = ALLOCATION | {
    "SLURM_STEP_NUM_TASKS": "4",
    "SLURM_STEP_ID": "0",
    "SLURM_PROCID": "3",
    "SLURM_LOCALID": "1",
}
TWO_NODES = {"SLURM_STEP_NUM_NODES": "2", "SLURM_STEP_NODELIST": "gpu[07-08]"}


# Threads go by id, as a new one names itself late. A joined one may stay in /proc for a moment.
COUNT_THREADS = """
import os, time, torch, torch.distributed
from train.cluster.processes import _loopback_rendezvous
from train.cluster.processes import gradient_group, join_process_group, leave_process_group

threads = lambda: set(os.listdir("/proc/self/task"))

def started_by(call):
    before = threads()
    call()
    return threads() - before

def count_once_stopped(stopping):
    deadline = time.monotonic() + 10
    while stopping & threads() and time.monotonic() < deadline:
        time.sleep(0.01)
    print(*(len(group & threads()) for group in (default, host, gradient)))

default = started_by(lambda: torch.distributed.init_process_group("gloo", **_loopback_rendezvous()))
host = started_by(join_process_group)
gradient = started_by(lambda: gradient_group("cpu"))
count_once_stopped(set())
torch.cuda.is_initialized = lambda: True  # the gradient group stands in for NCCL's
leave_process_group(after_failure=True)
count_once_stopped(host)
leave_process_group()
count_once_stopped(default | gradient)
"""


@pytest.fixture
def variables(monkeypatch):
    def under(environment):
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", environment)
            return srun_variables()

    return under


@pytest.mark.parametrize(
    "environment",
    [
        {},
        ALLOCATION,
        ALLOCATION | {"SLURM_STEP_NUM_TASKS": "1"},
        TASK | {"WORLD_SIZE": "1"},
        TASK | {"WORLD_SIZE": "16", "RANK": "9"},
        TASK | {"WORLD_SIZE": "4", "RANK": "2", "TORCHELASTIC_RUN_ID": "none"},
    ],
)
def test_only_a_task_of_several_takes_its_rank_from_slurm(variables, environment):
    assert variables(environment) == {}


@pytest.mark.parametrize("exported", [{}, {"WORLD_SIZE": "4"}, {"WORLD_SIZE": "4", "RANK": "0"}])
def test_a_tasks_rank_and_master_address(variables, exported):
    expected = {"RANK": "3", "LOCAL_RANK": "1", "WORLD_SIZE": "4", "MASTER_ADDR": "gpu07"}
    assert variables(TASK | TWO_NODES | exported).items() >= expected.items()


def test_each_job_step_has_one_rendezvous_port(variables):
    first, second = (variables(TASK | {"SLURM_STEP_ID": step}) for step in "01")
    assert first["MASTER_ADDR"] == "127.0.0.1"
    assert first["MASTER_PORT"] == variables(TASK | {"SLURM_PROCID": "0"})["MASTER_PORT"]
    assert first["MASTER_PORT"] != second["MASTER_PORT"]
    set_by_user = {"MASTER_ADDR": "a", "MASTER_PORT": "1"}
    assert set_by_user.keys().isdisjoint(variables(TASK | set_by_user))


@pytest.mark.parametrize(
    ("nodes", "host"),
    [("a", "a"), ("a,b", "a"), ("n[009,11-12],m1", "n009"), ("r[1-2]n[03-04]-ib", "r1n03-ib")],
)
def test_first_host(nodes, host):
    assert first_host(nodes) == host


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the threads' names from /proc")
def test_leaving_stops_the_threads_that_could_abort_the_exit():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launch = {"WORLD_SIZE": "1", "RANK": "0", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port)}
    output = subprocess.check_output([sys.executable, "-c", COUNT_THREADS], env=os.environ | launch)
    joined, after_failure_on_gpu, left = ([*map(int, line.split())] for line in output.splitlines())
    default, _, gradient = joined
    assert all(joined)
    assert after_failure_on_gpu == [default, 0, gradient]
    assert left == [0, 0, 0]
