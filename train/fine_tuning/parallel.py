"""Average the gradients over the processes of a distributed launch."""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from train.cluster.processes import is_distributed
from train.model.classifier import Classifier


@cache
def gradient_group(device_type: str) -> Any:
    return torch.distributed.new_group(backend="nccl" if device_type == "cuda" else "gloo")


def data_parallel(classifier: Classifier) -> nn.Module:
    if not is_distributed():
        return classifier
    return DistributedDataParallel(
        classifier,
        process_group=gradient_group(classifier.model.device.type),
        find_unused_parameters=may_leave_parameters_unused(classifier),
    )


def may_leave_parameters_unused(classifier: Classifier) -> bool:
    """Looking for them costs a search and a wait for the GPU at every step, so one short pass decides."""
    config = classifier.model.config.to_dict()
    if any(value for key, value in config.items() if key.endswith("layerdrop") or "experts" in key):
        return True  # what these models use changes from step to step
    classifier.eval()
    logits, _ = classifier([np.array(classifier.tokenizer("a b")["input_ids"] or [0])])
    logits.sum().backward()
    unused = any(p.requires_grad and p.grad is None for p in classifier.parameters())
    classifier.zero_grad()
    return unused
