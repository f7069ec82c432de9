"""Take a device, and join the other processes.

Make the C allocator keep freed memory.

Copies between the host and the device. A blocking one leaves a GPU idle until the host catches up.

Check that each process has a GPU of its own, and that each allocated GPU has a process.

What a run trains on, and whether that is what it was given.
"""

import ctypes
import math
import os
import platform
import shlex
import socket
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from accelerate import Accelerator
from torch import Tensor

from queueing.errors import InputError
from train.cluster.processes import gather, is_distributed, is_main_process, join, local_rank, process_count
from train.records import Hardware

_TRIM_THRESHOLD, _MMAP_MAX = -1, -4


def keep_freed_memory() -> None:
    """glibc hands large blocks back to the kernel, so each CPU step would fault its tensors in again.

    This holds for the whole process, so the command line calls it and the library does not.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL("libc.so.6")
        libc.mallopt(_MMAP_MAX, 0)
        libc.mallopt(_TRIM_THRESHOLD, 2**31 - 1)


def send(values: np.ndarray, device: torch.device, dtype: torch.dtype) -> Tensor:
    """The values on the device, without waiting for its earlier work."""
    tensor = torch.as_tensor(values, dtype=dtype)
    if device.type == "cuda":
        tensor = tensor.pin_memory()
    # Apple's GPU shares the host's memory, which must not be freed under it.
    return tensor.to(device, non_blocking=device.type != "mps")


def fetch(*tensors: Tensor) -> list[np.ndarray]:
    """The tensors on the host as flat arrays, in one blocking copy."""
    flat = [tensor.detach().reshape(-1) for tensor in tensors]
    joined = torch.cat(flat).cpu().double().numpy()
    return np.split(joined, np.cumsum([len(tensor) for tensor in flat[:-1]], dtype=int))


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


_ALLOTMENTS = ("SLURM_GPUS_ON_NODE", "SLURM_STEP_GPUS", "SLURM_JOB_GPUS", "CUDA_VISIBLE_DEVICES")
_NO_DEVICE = ("", "-1", "NoDevFiles", "none")
_FEWEST_ROWS = 8


@dataclass(frozen=True)
class _Build:
    """A wheel of torch, with the oldest driver and the compute capabilities that it runs on."""

    version: str
    cuda: str
    least_driver: int
    capabilities: tuple[float, float]

    @property
    def command(self) -> str:
        index = f"https://download.pytorch.org/whl/{self.cuda}"
        wheel = f"torch=={self.version}+{self.cuda}"
        return shlex.join([sys.executable, "-m", "pip", "install", wheel, "--index-url", index])


# The versions are fixed, as the installed one may have no such wheel: cu126 ended with 2.14, cu128 with
# 2.11 and cu118 with 2.7. The tests run on 2.13.0. The first that fits is advised.
_BUILDS = (
    _Build("2.13.0", "cu130", 580, (7.5, math.inf)),
    _Build("2.13.0", "cu126", 525, (5.0, 9.0)),
    _Build("2.11.0", "cu128", 570, (7.5, math.inf)),
    _Build("2.7.1", "cu118", 450, (5.0, 9.0)),
)


def has_bf16(device: torch.device) -> bool:
    """Whether bf16 is native here. Emulated bf16 is slower than fp32."""
    if device.type == "cuda":
        return bool(torch.cuda.is_bf16_supported(including_emulation=False))
    return device.type == "cpu" and bool(torch.cpu._is_avx512_bf16_supported())


def choose_precision(precision: str, device: torch.device) -> str:
    if precision != "auto":
        return precision
    if has_bf16(device):
        return "bf16"
    return "fp16" if device.type == "cuda" else "fp32"


def survey(device: torch.device, precision: str) -> Hardware:
    """The hardware of all processes. Their gradients must share a loss scale, so they share a precision."""
    names, precisions = zip(*gather((_name(device), choose_precision(precision, device))), strict=True)
    shared = precisions[0] if len(set(precisions)) == 1 else "fp32"
    return Hardware(device.type, process_count(), shared, ", ".join(dict.fromkeys(names)))


def _name(device: torch.device) -> str:
    if device.type == "cuda":
        return str(torch.cuda.get_device_name(device))
    if device.type == "cpu":
        threads = torch.get_num_threads()
        return f"{platform.machine()} with {threads} thread{'s' * (threads > 1)}"
    return platform.machine()


def announce(work: str, hardware: Hardware, batch_size: int | None = None) -> None:
    """Name the hardware, and report GPUs that are idle or shared. Training passes its `batch_size`."""
    placements, processes = gather_placements(hardware.device == "cuda"), hardware.processes
    if batch_size:
        require_own_gpus(placements)
    if not is_main_process():
        return
    print(f"{work} on {hardware}.", flush=True)
    notes = placement_notes(placements)
    if hardware.device == "cpu" and any(placement.allocated for placement in placements):
        notes.append("train.device=cpu leaves this job's GPUs idle.")
    if hardware.device == "cuda" and batch_size and processes > 1 and batch_size < _FEWEST_ROWS * processes:
        notes.append(
            f"train.batch_size={batch_size} leaves each of {processes} GPUs under {_FEWEST_ROWS} rows a "
            "step, so they will mostly wait for each other. Use fewer GPUs, or raise it and train.lr."
        )
    for note in notes:
        print(f"Note: {note}", file=sys.stderr, flush=True)


def require_allotted_gpus() -> None:
    """Stop every process if any was given a GPU that torch cannot use, or if only some have one."""
    reports = gather((socket.gethostname(), _gpu_fault(), torch.cuda.is_available()))
    for host, fault, _ in reports:
        if fault:
            raise InputError(f"On {host}, {fault}")
    if len({has_gpu for _, _, has_gpu in reports}) > 1:
        host = next(host for host, _, has_gpu in reports if not has_gpu)
        raise InputError(f"A process on {host} has no GPU, and others have. Give each process one.")


def _gpu_fault() -> str | None:
    if torch.cuda.is_available():
        if not (error := _first_kernel_error()):
            return None
        fault = f"torch {torch.__version__} cannot run on the GPU ({error})"
        if "kernel image" not in error:
            return f"{fault}. Check the node with nvidia-smi."
    elif allotment := _allotment():
        fault = f"this job was given GPUs ({allotment}), and torch {torch.__version__} sees none"
        if os.environ.get("CUDA_VISIBLE_DEVICES") in _NO_DEVICE:
            return (
                f"{fault}, because CUDA_VISIBLE_DEVICES hides them.\nUnset it, or with hydra/launcher=local "
                "set hydra.launcher.gpus_per_node. Or add train.device=cpu to go without."
            )
    else:
        return None
    return f"{fault}. Add train.device=cpu to go without, or {_how_to_install()}"


def _allotment() -> str | None:
    for key in _ALLOTMENTS:
        value = os.environ.get(key, "")
        is_count_of_none = key == "SLURM_GPUS_ON_NODE" and value == "0"  # the others list the GPUs' numbers
        if value not in _NO_DEVICE and not is_count_of_none:
            return f"{key}={value}"
    return None


def _first_kernel_error() -> str | None:
    """A build with no kernels for a GPU still lists it as available."""
    index = local_rank() % torch.cuda.device_count()
    try:
        torch.ones(1, device=f"cuda:{index}").add(1).item()
    except RuntimeError as error:
        return str(error).strip().partition("\n")[0]
    return None


def _how_to_install() -> str:
    """Advise on the build of torch for this node's GPU and driver. The last line is a command to paste."""
    query = ["nvidia-smi", "--query-gpu=driver_version,compute_cap", "--format=csv,noheader"]
    try:
        answer = subprocess.run(query, capture_output=True, text=True, timeout=20, check=True).stdout
        version, number = answer.splitlines()[0].split(",")
        driver, capability = int(version.partition(".")[0]), float(number)
    except (OSError, subprocess.SubprocessError, ValueError, IndexError):
        return f"check the driver with nvidia-smi. For a GPU up to the H100, run:\n{_BUILDS[1].command}"
    for_gpu = [build for build in _BUILDS if build.capabilities[0] <= capability <= build.capabilities[1]]
    if not for_gpu:
        return f"use a newer GPU: no build of torch that pcmu allows runs on compute capability {capability}."
    if build := next((build for build in for_gpu if driver >= build.least_driver), None):
        return f"run:\n{build.command}"
    return f"install driver {for_gpu[0].least_driver} or later and run:\n{for_gpu[0].command}"


_SAVED_STRATEGIES = [
    f"ACCELERATE_USE_{name}" for name in ("CPU", "DEEPSPEED", "FSDP", "MEGATRON_LM", "PARALLELISM_CONFIG")
]
# From any of these, accelerate would make a process group.
_SIGNS_OF_A_GROUP = ("LOCAL_RANK", "PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")


def make_accelerator(device: str = "auto") -> Accelerator:
    """accelerate picks the device. A user's saved config decides nothing else."""
    for key in _SAVED_STRATEGIES:
        os.environ.pop(key, None)
    if is_distributed():
        join()
        os.environ.setdefault("LOCAL_RANK", os.environ["RANK"])  # or accelerate would not see the others
    else:
        for key in _SIGNS_OF_A_GROUP:
            os.environ.pop(key, None)
    if device == "auto":
        require_allotted_gpus()
    # cuDNN's attention builds a plan for each new shape, in up to a second, and our batches have many.
    torch.backends.cuda.enable_cudnn_sdp(False)
    # Under torchrun without a GPU, accelerate joins the process group only when told to use the CPU.
    on_cpu = device == "cpu" or (is_distributed() and not torch.cuda.is_available())
    return Accelerator(cpu=on_cpu, mixed_precision="no", dynamo_backend="no")
