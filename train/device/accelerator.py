"""Take a device, and join the other processes."""

import os

import torch
from accelerate import Accelerator

from train.cluster.processes import is_distributed, join
from train.device.hardware import require_allotted_gpus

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
