"""This process's place in a distributed launch, and messages between the processes.

Messages go from host to host through gloo, so they never wait for a GPU. A single process loads no torch.

Read a process's place in a Slurm job step, as the variables that torchrun would set.

Make sure that every process sees the files that the first one wrote.
"""

import atexit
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
from queueing.files import stamp

LOOPBACK = "127.0.0.1"
# Below Linux's ephemeral ports, which any outgoing connection may hold.
_FIRST_PORT, _PORTS = 20_000, 10_000


def meeting_port(job: str) -> str:
    """Return a port that all tasks of a job step agree on, and that other steps are unlikely to use."""
    return str(_FIRST_PORT + zlib.crc32(job.encode()) % _PORTS)


def srun_variables() -> dict[str, str]:
    """Return torch.distributed's variables for one of several srun tasks, and none for any other process.

    A job's own MASTER_ADDR, MASTER_PORT and OMP_NUM_THREADS stand. Its RANK does not, as a batch script
    that exports one gives it to every task.
    """
    env = os.environ
    # A batch script and a shell from salloc have SLURM_NTASKS too, but only a step has this.
    tasks = env.get("SLURM_STEP_NUM_TASKS", "1")
    has_other_launcher = "TORCHELASTIC_RUN_ID" in env or env.get("WORLD_SIZE", tasks) != tasks
    if tasks == "1" or has_other_launcher or _is_in_batch_script() or _is_in_interactive_shell():
        return {}
    nodes = int(env.get("SLURM_STEP_NUM_NODES", 1))
    defaults = {
        "MASTER_ADDR": first_host(env["SLURM_STEP_NODELIST"]) if nodes > 1 else LOOPBACK,
        "MASTER_PORT": meeting_port(f"{env.get('SLURM_JOB_ID')}.{env.get('SLURM_STEP_ID')}"),
        "OMP_NUM_THREADS": str(_threads(tasks_on_node=-(-int(tasks) // nodes))),
    }
    place = {"RANK": env["SLURM_PROCID"], "LOCAL_RANK": env.get("SLURM_LOCALID", "0"), "WORLD_SIZE": tasks}
    return {key: value for key, value in defaults.items() if key not in env} | place


def first_host(node_list: str) -> str:
    """Return the first name of a list such as gpu[07-09,12],cpu1. A container may have no scontrol."""
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", node_list).partition(",")[0]


def _threads(tasks_on_node: int) -> int:
    cores = os.cpu_count() or 1
    allocated = min(int(os.environ.get("SLURM_CPUS_ON_NODE", cores)), cores)
    return max(allocated // tasks_on_node, 1)


def _is_in_batch_script() -> bool:
    """Check the name of the step's daemon, as a job that was submitted from a step inherits its variables."""
    with suppress(OSError, KeyError):
        status = Path(f"/proc/{os.environ['SLURM_TASK_PID']}/status").read_text()
        parent = status.partition("PPid:")[2].split()[0]
        return b".batch]" in Path(f"/proc/{parent}/cmdline").read_bytes()
    return False


def _is_in_interactive_shell() -> bool:
    """Check for a command typed into `srun --pty bash`, whose other tasks have ended."""
    if "SLURM_PTY_PORT" not in os.environ or os.environ.get("SLURM_TASK_PID") == str(os.getpid()):
        return False
    # The variable outlives its shell in the jobs that it submits, which have no terminal.
    with suppress(OSError), Path("/dev/tty").open():
        return True
    return False


Value = TypeVar("Value")

LOST_PROCESS = "Another process of this job has stopped. Its own output says why."
_TIME_TO_MEET = timedelta(minutes=10)
# The others wait while the first process works alone. One that dies closes its connections at once.
_TIME_TO_ANSWER = timedelta(days=20)


def process_count() -> int:
    return int(os.environ.get("WORLD_SIZE", 1))


def is_distributed() -> bool:
    return process_count() > 1


def is_main_process() -> bool:
    return not is_distributed() or int(os.environ.get("RANK", 0)) == 0


def local_rank() -> int:
    return int(os.environ.get("LOCAL_RANK", 0)) if is_distributed() else 0


@cache
def join() -> Any:
    """Meet the other processes, once, and return the group that carries their messages."""
    import torch.distributed as distributed

    try:
        if not distributed.is_initialized():
            distributed.init_process_group("gloo", timeout=_TIME_TO_MEET, **_meeting_on_loopback())
        group = distributed.new_group(backend="gloo", timeout=_TIME_TO_ANSWER)
    except (RuntimeError, ValueError, KeyError, OSError) as error:
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"The {process_count()} processes cannot meet: {cause}\nCheck RANK, MASTER_ADDR and MASTER_PORT. "
            "Between nodes, name the network interface in GLOO_SOCKET_IFNAME. To run alone, set WORLD_SIZE=1."
        ) from error
    atexit.register(leave)
    return group


def leave() -> None:
    import torch.distributed as distributed

    if distributed.is_initialized():
        distributed.destroy_process_group()
    # gloo's threads live as long as the group, and can abort a process that exits before them.
    join.cache_clear()


def _meeting_on_loopback() -> dict[str, Any]:
    """torch listens on every interface, which processes on one machine have no need of."""
    import torch.distributed as distributed

    if os.environ.get("MASTER_ADDR") != LOOPBACK or sys.platform != "linux":
        return {}
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    if "TORCHELASTIC_RUN_ID" in os.environ:  # torchrun has made the meeting place
        return {}
    port, rank, size = int(os.environ["MASTER_PORT"]), int(os.environ["RANK"]), process_count()
    listener = socket.create_server((LOOPBACK, port)).detach() if rank == 0 else None
    store = distributed.TCPStore(LOOPBACK, port, size, rank == 0, _TIME_TO_MEET, master_listen_fd=listener)
    return {"store": store, "rank": rank, "world_size": size}


@contextmanager
def _talking() -> Iterator[Any]:
    import torch.distributed as distributed

    try:
        yield distributed
    except RuntimeError as error:
        raise InputError(LOST_PROCESS) from error


def broadcast(value: Value) -> Value:
    """The first process's value, on every process."""
    if not is_distributed():
        return value
    box = [value]
    with _talking() as distributed:
        distributed.broadcast_object_list(box, src=0, group=join())
    return value if is_main_process() else box[0]


def gather(value: Value) -> list[Value]:
    """Every process's value, in the order of their ranks, on every process."""
    values = [value] * process_count()
    if is_distributed():
        with _talking() as distributed:
            distributed.all_gather_object(values, value, group=join())
    return values


def send_to_main(values: np.ndarray) -> None:
    """Send an array's bytes to the first process alone, which must call `receive`."""
    import torch

    with _talking() as distributed:
        distributed.send(torch.from_numpy(np.ascontiguousarray(values)), dst=0, group=join())


def receive(rank: int, shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Return the array that process `rank` passes to `send_to_main`."""
    import torch

    values: np.ndarray = np.empty(shape, dtype)
    with _talking() as distributed:
        distributed.recv(torch.from_numpy(values), src=rank, group=join())
    return values


def sum_over_processes(values: np.ndarray) -> np.ndarray:
    if not is_distributed():
        return values
    import torch

    total = torch.tensor(values)
    with _talking() as distributed:
        distributed.all_reduce(total, group=join())
    return total.numpy()


def wait_for_everyone() -> None:
    sum_over_processes(np.zeros(1))


def from_main(work: Callable[[], Value]) -> Value:
    """Run `work` on the first process alone. Every process gets its result, or raises its error."""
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


# An NFS client remembers an old file, or that there was none, for up to 60 seconds.
PATIENCE_SECONDS = 70.0
_QUIET_SECONDS = 5.0


def require_shared(folder: Path) -> None:
    """Refuse a folder that is not the same one on every node."""
    if not is_distributed():
        return
    probe = from_main(lambda: _write_probe(folder))
    try:
        await_files(probe, folder)
    finally:
        if is_main_process():
            probe.unlink(missing_ok=True)


def await_files(path: Path, name: Path | None = None) -> None:
    """Wait until a file, or a folder's files, are on every process as they are on the first."""
    if not is_distributed():
        return
    stamps = from_main(lambda: {file: stamp(file) for file in [path, *path.rglob("*")] if file.is_file()})
    seen = _wait_for(stamps, name or path)
    for rank, (host, is_seen) in enumerate(gather((socket.gethostname(), seen))):
        if not is_seen:
            raise InputError(
                f"Process {rank} on {host} does not see what the first process wrote in {name or path}. "
                "Put run_dir on a file system that all nodes share."
            )


def _write_probe(folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    probe = folder / f".probe-{uuid.uuid4().hex}"
    probe.write_text(probe.name)
    return probe


def _wait_for(stamps: dict[Path, str | None], name: Path) -> bool:
    start, has_spoken = time.monotonic(), False
    while not _all_match(stamps):
        waited = time.monotonic() - start
        if waited > PATIENCE_SECONDS:
            return False
        if waited > _QUIET_SECONDS and not has_spoken:
            print(f"Waiting for {name} to appear on {socket.gethostname()}.", file=sys.stderr, flush=True)
            has_spoken = True
        time.sleep(0.2)
    return True


def _all_match(stamps: dict[Path, str | None]) -> bool:
    try:
        return all(file.parent.is_dir() and stamp(file) == expected for file, expected in stamps.items())
    except OSError:  # such as a stale NFS handle
        return False
