"""The processes of a distributed launch: their ranks, rendezvous, collectives and shared files.

Rank and world size come from torchrun's environment variables, which `srun_variables` derives for Slurm.
Rank 0 is the main process. The collectives here use the gloo backend on host memory, so they never wait for
a GPU, and every rank must call each of them. With a world size of 1 they return at once and load no torch.
"""

import atexit
import gc
import math
import os
import re
import socket
import sys
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from queueing.errors import InputError
from queueing.files import quick_checksum

Value = TypeVar("Value")

LOOPBACK = "127.0.0.1"
LOST_PROCESS = "Another process of this job has stopped. Its own output says why."
# Below Linux's ephemeral ports (32768 and up), which any outgoing connection may hold.
_RENDEZVOUS_PORTS = range(20_000, 30_000)
# A convention: long enough for a slow node to start, short enough not to waste an allocation.
_RENDEZVOUS_TIMEOUT = timedelta(minutes=10)
# In effect no timeout: workers wait while rank 0 works alone, and a dead rank closes its connections at once.
_COLLECTIVE_TIMEOUT = timedelta(days=20)
# By default an NFS client caches a file's attributes, or its absence, for up to 60 seconds (nfs(5)).
_FILE_TIMEOUT_SECONDS = 70.0
# A shorter wait for a file is not worth a line in the log.
_FILE_NOTICE_SECONDS = 5.0


# Ranks


def world_size() -> int:
    """Return the number of processes in the launch."""
    return int(os.environ.get("WORLD_SIZE", 1))


def is_distributed() -> bool:
    """Return whether the launch has several processes."""
    return world_size() > 1


def is_main_process() -> bool:
    """Return whether this is rank 0, or the only process."""
    return not is_distributed() or int(os.environ.get("RANK", 0)) == 0


def local_rank() -> int:
    """Return this process's rank within its node."""
    return int(os.environ.get("LOCAL_RANK", 0)) if is_distributed() else 0


def srun_variables() -> dict[str, str]:
    """Return the variables that torchrun would set if this is one of several srun tasks, or else {}.

    MASTER_ADDR, MASTER_PORT and OMP_NUM_THREADS are left out if they are already set. RANK is always
    replaced, because a batch script that exports it gives every task the same one.
    """
    env = os.environ
    # A batch script and a shell from salloc have SLURM_NTASKS too, but only a job step has this count.
    tasks = env.get("SLURM_STEP_NUM_TASKS", "1")
    has_other_launcher = "TORCHELASTIC_RUN_ID" in env or env.get("WORLD_SIZE", tasks) != tasks
    if tasks == "1" or has_other_launcher or _is_in_batch_script() or _is_in_interactive_shell():
        return {}
    nodes = int(env.get("SLURM_STEP_NUM_NODES", 1))
    defaults = {
        "MASTER_ADDR": first_host(env["SLURM_STEP_NODELIST"]) if nodes > 1 else LOOPBACK,
        "MASTER_PORT": rendezvous_port(f"{env.get('SLURM_JOB_ID')}.{env.get('SLURM_STEP_ID')}"),
        "OMP_NUM_THREADS": str(_threads_per_task(tasks_per_node=math.ceil(int(tasks) / nodes))),
    }
    ranks = {"RANK": env["SLURM_PROCID"], "LOCAL_RANK": env.get("SLURM_LOCALID", "0"), "WORLD_SIZE": tasks}
    return {key: value for key, value in defaults.items() if key not in env} | ranks


def rendezvous_port(job: str) -> str:
    """Return a rendezvous port that all tasks of a job step agree on, and other steps are unlikely to use."""
    return str(_RENDEZVOUS_PORTS[zlib.crc32(job.encode()) % len(_RENDEZVOUS_PORTS)])


def first_host(node_list: str) -> str:
    """Return the first host of a Slurm list like gpu[07-09,12],cpu1, without the need for scontrol."""
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", node_list).partition(",")[0]


def _threads_per_task(tasks_per_node: int) -> int:
    cores = os.cpu_count() or 1
    allocated = min(int(os.environ.get("SLURM_CPUS_ON_NODE", cores)), cores)
    return max(allocated // tasks_per_node, 1)


def _is_in_batch_script() -> bool:
    """Check whether the task's parent is Slurm's batch daemon, as sbatch may inherit a step's variables."""
    with suppress(OSError, KeyError):
        status = Path(f"/proc/{os.environ['SLURM_TASK_PID']}/status").read_text()
        parent_pid = status.partition("PPid:")[2].split()[0]
        return b".batch]" in Path(f"/proc/{parent_pid}/cmdline").read_bytes()
    return False


def _is_in_interactive_shell() -> bool:
    """Return whether the command was typed into `srun --pty bash`, where no other task runs it."""
    if "SLURM_PTY_PORT" not in os.environ or os.environ.get("SLURM_TASK_PID") == str(os.getpid()):
        return False
    # Jobs submitted from that shell inherit the variable, but have no terminal.
    with suppress(OSError), Path("/dev/tty").open():
        return True
    return False


# Rendezvous


@cache
def join_process_group() -> Any:
    """Rendezvous with the other ranks on the first call, and return the gloo group for the collectives."""
    import torch.distributed as distributed

    try:
        if not distributed.is_initialized():
            distributed.init_process_group("gloo", timeout=_RENDEZVOUS_TIMEOUT, **_loopback_rendezvous())
        group = distributed.new_group(backend="gloo", timeout=_COLLECTIVE_TIMEOUT)
    except (RuntimeError, ValueError, KeyError, OSError) as error:
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"The {world_size()} processes cannot meet: {cause}\nCheck RANK, MASTER_ADDR and MASTER_PORT. "
            "Between nodes, name the network interface in GLOO_SOCKET_IFNAME. To run alone, set WORLD_SIZE=1."
        ) from error
    atexit.register(leave_process_group)
    return group


@cache
def gradient_group(device_type: str) -> Any:
    """Return the process group that all-reduces gradients: NCCL on GPUs, and gloo elsewhere."""
    import torch.distributed as distributed

    return distributed.new_group(backend="nccl" if device_type == "cuda" else "gloo")


def leave_process_group(after_failure: bool = False) -> None:
    """Destroy the process groups, and so stop gloo's threads, which can abort a process that exits first.

    With `after_failure`, a GPU job keeps its NCCL group: destroying it would wait for ranks still in a step.
    """
    import torch
    import torch.distributed as distributed

    # The threads live as long as any reference to their group, such as DDP's or a traceback's in a cycle.
    gc.collect()
    if distributed.is_initialized():
        keeps_nccl_group = after_failure and torch.cuda.is_initialized()
        distributed.destroy_process_group(join_process_group() if keeps_nccl_group else None)
    join_process_group.cache_clear()
    gradient_group.cache_clear()


def _loopback_rendezvous() -> dict[str, Any]:
    """Return the options that keep a one-node launch on loopback. By default torch listens everywhere."""
    import torch.distributed as distributed

    if os.environ.get("MASTER_ADDR") != LOOPBACK or sys.platform != "linux":
        return {}
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    if "TORCHELASTIC_RUN_ID" in os.environ:  # torchrun already has a store
        return {}
    port, rank = int(os.environ["MASTER_PORT"]), int(os.environ["RANK"])
    listener = socket.create_server((LOOPBACK, port)).detach() if rank == 0 else None
    store = distributed.TCPStore(
        LOOPBACK, port, world_size(), rank == 0, _RENDEZVOUS_TIMEOUT, master_listen_fd=listener
    )
    return {"store": store, "rank": rank, "world_size": world_size()}


# Collectives and point-to-point messages


def broadcast(value: Value) -> Value:
    """Return rank 0's value on every rank."""
    if not is_distributed():
        return value
    objects = [value]
    with _communication() as distributed:
        distributed.broadcast_object_list(objects, src=0, group=join_process_group())
    return value if is_main_process() else objects[0]


def gather(value: Value) -> list[Value]:
    """Return all ranks' values, in rank order, on every rank (an all-gather)."""
    values = [value] * world_size()
    if is_distributed():
        with _communication() as distributed:
            distributed.all_gather_object(values, value, group=join_process_group())
    return values


def all_reduce_sum(values: np.ndarray) -> np.ndarray:
    """Return the element-wise sum of all ranks' arrays, on every rank."""
    if not is_distributed():
        return values
    import torch

    total = torch.tensor(values)
    with _communication() as distributed:
        distributed.all_reduce(total, group=join_process_group())
    return total.numpy()


def barrier() -> None:
    """Wait until every rank has reached this call."""
    all_reduce_sum(np.zeros(1))


def from_main(work: Callable[[], Value]) -> Value:
    """Run `work` on rank 0 alone. Every rank returns its result, or raises its InputError or OSError."""
    outcome: Any = None
    if is_main_process():
        try:
            outcome = work()
        except (InputError, OSError) as error:
            outcome = error
    outcome = broadcast(outcome)
    if isinstance(outcome, InputError | OSError):
        raise outcome
    return outcome


def send_to_main(values: np.ndarray) -> None:
    """Send an array to rank 0, which must call `receive`."""
    import torch

    with _communication() as distributed:
        distributed.send(torch.from_numpy(np.ascontiguousarray(values)), dst=0, group=join_process_group())


def receive(rank: int, shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Return the array that `rank` passes to `send_to_main`."""
    import torch

    values: np.ndarray = np.empty(shape, dtype)
    with _communication() as distributed:
        distributed.recv(torch.from_numpy(values), src=rank, group=join_process_group())
    return values


@contextmanager
def _communication() -> Iterator[Any]:
    """Yield torch.distributed, and report a broken connection as a lost process."""
    import torch.distributed as distributed

    try:
        yield distributed
    except RuntimeError as error:
        raise InputError(LOST_PROCESS) from error


# Shared files


def require_shared(folder: Path) -> None:
    """Raise unless every rank sees a probe file that rank 0 writes into `folder`."""
    if not is_distributed():
        return
    probe = from_main(lambda: _write_probe(folder))
    try:
        await_files(probe, shown_as=folder)
    finally:
        if is_main_process():
            probe.unlink(missing_ok=True)


def await_files(path: Path, shown_as: Path | None = None) -> None:
    """Wait until every rank sees a file, or a folder's files, as rank 0 does. Raise on a timeout."""
    if not is_distributed():
        return
    shown_as = shown_as or path
    checksums = from_main(
        lambda: {file: quick_checksum(file) for file in [path, *path.rglob("*")] if file.is_file()}
    )
    sees_files = _poll_files(checksums, shown_as)
    for rank, (host, rank_sees_files) in enumerate(gather((socket.gethostname(), sees_files))):
        if not rank_sees_files:
            raise InputError(
                f"Process {rank} on {host} does not see what the first process wrote in {shown_as}. "
                "Put run_dir on a file system that all nodes share."
            )


def _write_probe(folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    probe = folder / f".probe-{uuid.uuid4().hex}"
    probe.write_text(probe.name)
    return probe


def _poll_files(checksums: dict[Path, str | None], shown_as: Path) -> bool:
    """Return whether the files come to match rank 0's checksums before the timeout."""
    start, has_notified = time.monotonic(), False
    while not _files_match(checksums):
        waited = time.monotonic() - start
        if waited > _FILE_TIMEOUT_SECONDS:
            return False
        if waited > _FILE_NOTICE_SECONDS and not has_notified:
            print(f"Waiting for {shown_as} to appear on {socket.gethostname()}.", file=sys.stderr, flush=True)
            has_notified = True
        time.sleep(0.2)
    return True


def _files_match(checksums: dict[Path, str | None]) -> bool:
    try:
        return all(
            file.parent.is_dir() and quick_checksum(file) == expected for file, expected in checksums.items()
        )
    except OSError:  # such as a stale NFS handle
        return False
