"""Take a device, and join the other processes."""

import os
from typing import Any

import torch
from accelerate import Accelerator

from train.cluster.processes import is_distributed, join
from train.device.hardware import require_allotted_gpus

_SAVED_STRATEGIES = [
    f"ACCELERATE_USE_{name}" for name in ("CPU", "DEEPSPEED", "FSDP", "MEGATRON_LM", "PARALLELISM_CONFIG")
]


def make_accelerator(device: str = "auto", **options: Any) -> Accelerator:
    """accelerate picks the device and runs the trackers. A user's saved config decides nothing else."""
    for key in _SAVED_STRATEGIES:
        os.environ.pop(key, None)
    if is_distributed():
        join()
        os.environ.setdefault("LOCAL_RANK", os.environ["RANK"])  # or accelerate would not see the others
    else:
        os.environ.pop("LOCAL_RANK", None)  # or accelerate would make a process group of one
    if device == "auto":
        require_allotted_gpus()
    # Under torchrun without a GPU, accelerate joins the process group only when told to use the CPU.
    on_cpu = device == "cpu" or (is_distributed() and not torch.cuda.is_available())
    return Accelerator(cpu=on_cpu, mixed_precision="no", dynamo_backend="no", **options)
