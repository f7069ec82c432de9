"""Select a process's device and precision, copy data to and from it, and check that a job's GPUs work."""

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
from train.cluster.processes import (
    gather,
    is_distributed,
    is_main_process,
    join_process_group,
    local_rank,
    world_size,
)
from train.records import Hardware

# `accelerate launch` passes a user's saved config in these environment variables.
_ACCELERATE_CONFIG_VARIABLES = [
    f"ACCELERATE_USE_{name}" for name in ("CPU", "DEEPSPEED", "FSDP", "MEGATRON_LM", "PARALLELISM_CONFIG")
]
# If any of these were set, accelerate would start a process group even for a single process.
_LAUNCHER_VARIABLES = ("LOCAL_RANK", "PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")
# These show that a job was given GPUs, unless they hold one of `_NO_GPU_VALUES`.
_GPU_VARIABLES = ("SLURM_GPUS_ON_NODE", "SLURM_STEP_GPUS", "SLURM_JOB_GPUS", "CUDA_VISIBLE_DEVICES")
_NO_GPU_VALUES = ("", "-1", "NoDevFiles", "none")
# Fewer rows per GPU in a step trigger a warning. A convention: half of the WILDS batch.
_MIN_BATCH_PER_GPU = 8
_ONE_PROCESS_PER_GPU = "Start one process for each GPU, as with srun --ntasks-per-node=GPUS."
# Parameters of mallopt, from glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4


@dataclass(frozen=True)
class _TorchBuild:
    """A CUDA wheel of torch, with the NVIDIA drivers and the compute capabilities that it runs on."""

    version: str
    cuda: str
    min_driver: int
    min_capability: float
    max_capability: float = math.inf

    @property
    def install_command(self) -> str:
        index = f"https://download.pytorch.org/whl/{self.cuda}"
        wheel = f"torch=={self.version}+{self.cuda}"
        return shlex.join([sys.executable, "-m", "pip", "install", wheel, "--index-url", index])


# In order of preference. The versions are pinned, as the installed one may have no such wheel: cu126 ended
# with 2.14, cu128 with 2.11 and cu118 with 2.7. The tests run on 2.13.0.
_TORCH_BUILDS = (
    _TorchBuild("2.13.0", "cu130", min_driver=580, min_capability=7.5),
    _TorchBuild("2.13.0", "cu126", min_driver=525, min_capability=5.0, max_capability=9.0),
    _TorchBuild("2.11.0", "cu128", min_driver=570, min_capability=7.5),
    _TorchBuild("2.7.1", "cu118", min_driver=450, min_capability=5.0, max_capability=9.0),
)


# Device and precision


def make_accelerator(device: str = "auto") -> Accelerator:
    """Join the process group, and let accelerate pick this rank's device, ignoring any saved config."""
    for key in _ACCELERATE_CONFIG_VARIABLES:
        os.environ.pop(key, None)
    if is_distributed():
        join_process_group()
        os.environ.setdefault("LOCAL_RANK", os.environ["RANK"])  # or accelerate would not see the other ranks
    else:
        for key in _LAUNCHER_VARIABLES:
            os.environ.pop(key, None)
    if device == "auto":
        require_usable_gpus()
    # cuDNN's attention builds a plan for each new shape, in up to a second, and our batches have many.
    torch.backends.cuda.enable_cudnn_sdp(False)
    # Under torchrun without a GPU, accelerate joins the process group only when told to use the CPU.
    on_cpu = device == "cpu" or (is_distributed() and not torch.cuda.is_available())
    return Accelerator(cpu=on_cpu, mixed_precision="no", dynamo_backend="no")


def has_bf16(device: torch.device) -> bool:
    """Return whether the device has native bf16. Emulated bf16 is slower than fp32."""
    if device.type == "cuda":
        return bool(torch.cuda.is_bf16_supported(including_emulation=False))
    return device.type == "cpu" and bool(torch.cpu._is_avx512_bf16_supported())


def choose_precision(precision: str, device: torch.device) -> str:
    """Resolve "auto" to bf16 where that is native, to fp16 on other CUDA GPUs, and to fp32 elsewhere."""
    if precision != "auto":
        return precision
    if has_bf16(device):
        return "bf16"
    return "fp16" if device.type == "cuda" else "fp32"


def detect_hardware(device: torch.device, precision: str) -> Hardware:
    """Return the hardware of all ranks, and one precision for all, as their gradients share a loss scale."""
    by_rank = gather((_device_name(device), choose_precision(precision, device)))
    names, precisions = zip(*by_rank, strict=True)
    common_precision = precisions[0] if len(set(precisions)) == 1 else "fp32"
    return Hardware(device.type, world_size(), common_precision, ", ".join(dict.fromkeys(names)))


def _device_name(device: torch.device) -> str:
    if device.type == "cuda":
        return str(torch.cuda.get_device_name(device))
    if device.type == "cpu":
        threads = torch.get_num_threads()
        return f"{platform.machine()} with {threads} {'threads' if threads > 1 else 'thread'}"
    return platform.machine()


# Memory and transfers. A blocking copy leaves a GPU idle until the host catches up.


def to_device(values: np.ndarray, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Copy an array to the device, without waiting for the work that is queued there."""
    tensor = torch.as_tensor(values, dtype=dtype)
    if device.type == "cuda":
        tensor = tensor.pin_memory()
    # Apple's GPU shares the host's memory, which must not be freed while the copy is pending.
    return tensor.to(device, non_blocking=device.type != "mps")


def to_host(*tensors: Tensor) -> list[np.ndarray]:
    """Return the tensors as flat float64 arrays, with one host-device synchronisation for all."""
    flat = [tensor.detach().reshape(-1) for tensor in tensors]
    joined = torch.cat(flat).cpu().double().numpy()
    return np.split(joined, np.cumsum([len(tensor) for tensor in flat[:-1]], dtype=int))


def keep_freed_memory() -> None:
    """Stop glibc from returning large blocks to the kernel, which makes each CPU step page-fault again.

    This affects the whole process, so the command line calls it and the library does not.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL("libc.so.6")
        libc.mallopt(_M_MMAP_MAX, 0)  # take even large blocks from the heap
        libc.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)  # the largest C int: never shrink the heap


# One process for each GPU


@dataclass(frozen=True)
class Placement:
    """One rank's host, the `gpu` that it uses, the GPUs `visible` to it, and how many Slurm `allocated`.

    GPUs are named by UUID, since a task that is bound to one GPU always calls it number 0. Without CUDA,
    `gpu` and `visible` are empty. `allocated` counts the job's GPUs on this host.
    """

    host: str
    gpu: str | None
    visible: tuple[str, ...]
    allocated: int


def report_hardware(activity: str, hardware: Hardware, batch_size: int | None = None) -> None:
    """Print the hardware that `activity` runs on, and a note on any GPUs that are idle or shared.

    Training passes its `batch_size`, and is refused if two ranks share a GPU. Scoring may share one.
    """
    uses_cuda, processes = hardware.device == "cuda", hardware.processes
    placements = gather_placements(uses_cuda)
    if batch_size:
        _require_distinct_gpus(placements)
    if not is_main_process():
        return
    print(f"{activity} on {hardware}.", flush=True)
    notes = placement_notes(placements)
    if hardware.device == "cpu" and any(placement.allocated for placement in placements):
        notes.append("train.device=cpu leaves this job's GPUs idle.")
    if uses_cuda and batch_size and processes > 1 and batch_size < _MIN_BATCH_PER_GPU * processes:
        notes.append(
            f"train.batch_size={batch_size} leaves each of {processes} GPUs under {_MIN_BATCH_PER_GPU} rows "
            "a step, so they will mostly wait for each other. Use fewer GPUs, or raise it and train.lr."
        )
    for note in notes:
        print(f"Note: {note}", file=sys.stderr, flush=True)


def gather_placements(uses_cuda: bool) -> list[Placement]:
    """Return every rank's placement, in rank order."""
    gpu_count = torch.cuda.device_count() if uses_cuda else 0
    visible = tuple(str(torch.cuda.get_device_properties(index).uuid) for index in range(gpu_count))
    gpu = visible[local_rank() % gpu_count] if gpu_count else None
    allocated = int(os.environ.get("SLURM_GPUS_ON_NODE") or 0)
    return gather(Placement(socket.gethostname(), gpu, visible, allocated))


def placement_notes(placements: Sequence[Placement]) -> list[str]:
    """Describe each node that has more GPUs than processes, or fewer, and any nodes with no process."""
    notes = []
    hosts = dict.fromkeys(placement.host for placement in placements)
    for host in hosts:
        on_host = [placement for placement in placements if placement.host == host]
        visible = {uuid for placement in on_host for uuid in placement.visible}
        gpus = max(len(visible), *(placement.allocated for placement in on_host))
        processes = len(on_host)
        if processes < gpus:
            idle = gpus - processes
            notes.append(f"On {host}, {idle} of {gpus} GPUs have no process. {_ONE_PROCESS_PER_GPU}")
        elif processes > gpus > 0:
            noun = "GPUs" if gpus > 1 else "GPU"
            notes.append(f"On {host}, {processes} processes share {gpus} {noun}. {_ONE_PROCESS_PER_GPU}")
    nodes = int(os.environ.get("SLURM_JOB_NUM_NODES") or 1)
    if nodes > len(hosts):
        notes.append(
            f"This runs on {len(hosts)} of the job's {nodes} nodes. Start it with srun to use them all."
        )
    return notes


def _require_distinct_gpus(placements: Sequence[Placement]) -> None:
    """Raise if two ranks share a GPU. NCCL would also fail, but later and less clearly."""
    rank_by_gpu: dict[str, int] = {}
    for rank, placement in enumerate(placements):
        if placement.gpu in rank_by_gpu:
            raise InputError(
                f"Processes {rank_by_gpu[placement.gpu]} and {rank} would share one GPU on {placement.host}. "
                f"{_ONE_PROCESS_PER_GPU}"
            )
        if placement.gpu:
            rank_by_gpu[placement.gpu] = rank


# GPUs that torch cannot use


def require_usable_gpus() -> None:
    """Raise on every rank if any was given a GPU that torch cannot use, or if only some have a GPU."""
    reports = gather((socket.gethostname(), _diagnose_gpu(), torch.cuda.is_available()))
    for host, diagnosis, _ in reports:
        if diagnosis:
            raise InputError(f"On {host}, {diagnosis}")
    without_gpu = [host for host, _, has_gpu in reports if not has_gpu]
    if 0 < len(without_gpu) < len(reports):
        raise InputError(f"A process on {without_gpu[0]} has no GPU, and others have. Give each process one.")


def _diagnose_gpu() -> str | None:
    """Return why this rank cannot use its GPU and how to fix that, or None if it can or was given none."""
    if torch.cuda.is_available():
        error = _test_kernel_error()
        if not error:
            return None
        fault = f"torch {torch.__version__} cannot run on the GPU ({error})"
        if "kernel image" not in error:  # only "no kernel image is available" blames the build of torch
            return f"{fault}. Check the node with nvidia-smi."
    else:
        allocation = _gpu_allocation()
        if not allocation:
            return None
        fault = f"this job was given GPUs ({allocation}), and torch {torch.__version__} sees none"
        if os.environ.get("CUDA_VISIBLE_DEVICES") in _NO_GPU_VALUES:
            return (
                f"{fault}, because CUDA_VISIBLE_DEVICES hides them.\nUnset it, or with hydra/launcher=local "
                "set hydra.launcher.gpus_per_node. Or add train.device=cpu to go without."
            )
    return f"{fault}. Add train.device=cpu to go without, or {_install_advice()}"


def _gpu_allocation() -> str | None:
    """Return the environment variable that gives this job GPUs, as KEY=VALUE, if there is one."""
    for key in _GPU_VARIABLES:
        value = os.environ.get(key, "")
        is_zero_count = key == "SLURM_GPUS_ON_NODE" and value == "0"  # in the others, 0 is a GPU's index
        if value not in _NO_GPU_VALUES and not is_zero_count:
            return f"{key}={value}"
    return None


def _test_kernel_error() -> str | None:
    """Run one kernel and return any error. torch reports a GPU as available even with no kernels for it."""
    index = local_rank() % torch.cuda.device_count()
    try:
        torch.ones(1, device=f"cuda:{index}").add(1).item()
    except RuntimeError as error:
        return str(error).strip().partition("\n")[0]
    return None


def _install_advice() -> str:
    """Advise on the build of torch for this node's GPU and driver. The last line is a command to paste."""
    query = ["nvidia-smi", "--query-gpu=driver_version,compute_cap", "--format=csv,noheader"]
    try:
        output = subprocess.run(query, capture_output=True, text=True, timeout=20, check=True).stdout
        driver_text, capability_text = output.splitlines()[0].split(",")
        driver, capability = int(driver_text.partition(".")[0]), float(capability_text)
    except (OSError, subprocess.SubprocessError, ValueError, IndexError):
        command = _TORCH_BUILDS[1].install_command  # cu126, which suits older drivers and GPUs too
        return f"check the driver with nvidia-smi. For a GPU up to the H100, run:\n{command}"
    builds = [build for build in _TORCH_BUILDS if build.min_capability <= capability <= build.max_capability]
    if not builds:
        return f"use a newer GPU: no build of torch that pcmu allows runs on compute capability {capability}."
    for build in builds:
        if driver >= build.min_driver:
            return f"run:\n{build.install_command}"
    return f"install driver {builds[0].min_driver} or later and run:\n{builds[0].install_command}"
