"""What a run trains on, and whether that is what it was given."""

import os
import platform
import socket
import subprocess
import sys

import torch

from queueing.errors import InputError
from train.cluster.processes import gather, is_main_process, process_count
from train.device.record import Hardware

_ALLOTMENTS = ("SLURM_GPUS_ON_NODE", "SLURM_STEP_GPUS", "SLURM_JOB_GPUS", "CUDA_VISIBLE_DEVICES")
_NO_DEVICE = ("", "-1", "NoDevFiles", "none")
# CUDA 13 needs both. The builds for CUDA 12.6 end before Blackwell.
_CUDA_13_DRIVER, _CUDA_13_CAPABILITY, _BLACKWELL = 580, 7.5, 10.0
_FEWEST_ROWS = 8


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
    if not is_main_process():
        return
    print(f"{work} on {hardware}.", flush=True)
    for note in _idle_gpu_notes(hardware, batch_size) if hardware.device == "cuda" else []:
        print(f"Note: {note}", file=sys.stderr, flush=True)


def _idle_gpu_notes(hardware: Hardware, batch_size: int | None) -> list[str]:
    notes, processes = [], hardware.processes
    if (visible := torch.cuda.device_count()) > processes:
        notes.append(f"This uses {processes} of {visible} GPUs. Start one process for each to use them all.")
    if batch_size and processes > 1 and batch_size < _FEWEST_ROWS * processes:
        notes.append(
            f"train.batch_size={batch_size} leaves each of {processes} GPUs under {_FEWEST_ROWS} rows a "
            "step, so they will mostly wait for each other. Use fewer GPUs, or raise it and train.lr."
        )
    return notes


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
    return f"{fault}.\nInstall {_build_to_install()}, or add train.device=cpu to go without."


def _allotment() -> str | None:
    for key in _ALLOTMENTS:
        value = os.environ.get(key, "")
        is_count_of_none = key == "SLURM_GPUS_ON_NODE" and value == "0"  # the others list the GPUs' numbers
        if value not in _NO_DEVICE and not is_count_of_none:
            return f"{key}={value}"
    return None


def _first_kernel_error() -> str | None:
    """A build with no kernels for a GPU still lists it as available."""
    index = int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count()
    try:
        torch.ones(1, device=f"cuda:{index}").add(1).item()
    except RuntimeError as error:
        return str(error).strip().partition("\n")[0]
    return None


def _build_to_install() -> str:
    release = torch.__version__.partition("+")[0]
    older, newer = f"torch=={release}+cu126", f"torch=={release}+cu130"
    query = ["nvidia-smi", "--query-gpu=driver_version,compute_cap", "--format=csv,noheader"]
    try:
        answer = subprocess.run(query, capture_output=True, text=True, timeout=20, check=True).stdout
        version, number = answer.splitlines()[0].split(",")
        driver, capability = int(version.partition(".")[0]), float(number)
    except (OSError, subprocess.SubprocessError, ValueError, IndexError):
        return f"PyTorch's CUDA build {newer} ({older} for a V100 or a driver before {_CUDA_13_DRIVER})"
    if capability >= _CUDA_13_CAPABILITY and driver >= _CUDA_13_DRIVER:
        return f"PyTorch's CUDA build {newer}"
    if capability >= _BLACKWELL:
        return f"driver {_CUDA_13_DRIVER} or later and PyTorch's CUDA build {newer}"
    return f"PyTorch's CUDA build {older}"
