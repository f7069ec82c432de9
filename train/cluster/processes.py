"""This process's place in a distributed launch, and messages between the processes.

Messages go from host to host through gloo, so they never wait for a GPU. A single process loads no torch.
"""

import atexit
import os
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cache
from typing import Any, TypeVar

import numpy as np

from queueing.errors import InputError
from train.cluster.slurm import LOOPBACK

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
