"""Check that each process has a GPU of its own, and that each allocated GPU has a process."""

import os
import socket
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from queueing.errors import InputError
from train.cluster.processes import gather, local_rank

_ONE_TASK_A_GPU = "Start one process for each GPU, as with srun --ntasks-per-node=GPUS."


@dataclass(frozen=True)
class Placement:
    """One process's view of its node.

    `gpu` and `visible` are UUIDs, since a task that is bound to one GPU always calls it number 0. They are
    empty where CUDA is not used. `allocated` is Slurm's count of the node's GPUs.
    """

    host: str
    gpu: str | None
    visible: tuple[str, ...]
    allocated: int


def gather_placements(uses_cuda: bool) -> list[Placement]:
    """Return every process's placement, by rank."""
    count = torch.cuda.device_count() if uses_cuda else 0
    visible = tuple(str(torch.cuda.get_device_properties(index).uuid) for index in range(count))
    gpu = visible[local_rank() % count] if count else None
    return gather(
        Placement(socket.gethostname(), gpu, visible, int(os.environ.get("SLURM_GPUS_ON_NODE") or 0))
    )


def require_own_gpus(placements: Sequence[Placement]) -> None:
    """Refuse two processes on one GPU, which NCCL would do later and less clearly."""
    first_rank: dict[str, int] = {}
    for rank, placement in enumerate(placements):
        if placement.gpu and first_rank.setdefault(placement.gpu, rank) != rank:
            raise InputError(
                f"Processes {first_rank[placement.gpu]} and {rank} would share one GPU on {placement.host}. "
                f"{_ONE_TASK_A_GPU}"
            )


def placement_notes(placements: Sequence[Placement]) -> list[str]:
    """Describe each node that has more GPUs than processes, or fewer, and any nodes with no process."""
    notes, hosts = [], dict.fromkeys(placement.host for placement in placements)
    for host in hosts:
        on_host = [placement for placement in placements if placement.host == host]
        visible = {uuid for placement in on_host for uuid in placement.visible}
        gpus, processes = max(len(visible), *(placement.allocated for placement in on_host)), len(on_host)
        if processes < gpus:
            notes.append(f"On {host}, {gpus - processes} of {gpus} GPUs have no process. {_ONE_TASK_A_GPU}")
        elif processes > gpus > 0:
            notes.append(
                f"On {host}, {processes} processes share {gpus} GPU{'s' * (gpus > 1)}. {_ONE_TASK_A_GPU}"
            )
    if (nodes := int(os.environ.get("SLURM_JOB_NUM_NODES") or 1)) > len(hosts):
        notes.append(
            f"This runs on {len(hosts)} of the job's {nodes} nodes. Start it with srun to use them all."
        )
    return notes
