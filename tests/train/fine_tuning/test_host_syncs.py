"""Count a step's host-device synchronisations.

torch's meta device stands in for a GPU. It holds no values, so every attempt to read one shows.
"""

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

from train.device import make_accelerator
from train.fine_tuning.step import Batch, Stepper, make_optimizer
from train.model.classifier import Classifier
from train.objectives import Objective
from train.recipes import Recipe

# The methods that read a tensor on the host, each with a value to return in its place.
READS = {"item": 1.0, "__float__": 1.0, "__int__": 1, "__index__": 1, "__bool__": True, "tolist": None}


def on_device(value):
    return isinstance(value, torch.Tensor) and value.is_meta


class BlockingTransfers(TorchFunctionMode):
    """Records the name of each call that would block on a GPU."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_function__(self, function, _, arguments=(), options=None):
        name, options, first = function.__name__, options or {}, next(iter(arguments), None)
        if on_device(first) and name in READS:
            self.calls.append(name)
            return READS[name]
        if on_device(first) and name == "cpu":
            self.calls.append(name)
            return torch.ones(first.shape, dtype=first.dtype)
        result = function(*arguments, **options)  # any other way to read the device raises here
        is_upload = name in ("to", "tensor", "as_tensor") and on_device(result) and not on_device(first)
        if is_upload and not options.get("non_blocking"):
            self.calls.append(name)
        return result


def test_the_counter_sees_each_kind_of_transfer():
    with BlockingTransfers() as transfers:
        values = torch.as_tensor(np.ones(2), device="meta") + torch.ones(2).to("meta")
        torch.ones(2).to("meta", non_blocking=True)
        values.cpu(), values.sum().item(), bool(values.all())
    assert transfers.calls == ["as_tensor", "to", "cpu", "item", "__bool__"]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "expected"), [("erm", 1), ("groupdro", 2)])
@pytest.mark.parametrize(
    ("kind", "micro_batch_size"), [("distilbert", None), ("distilbert", 3), ("bert", 1), ("roberta", 3)]
)
def test_blocking_transfers_in_a_step(make_model, name, expected, kind, micro_batch_size):
    classifier, recipe = (
        Classifier(make_model(kind), "fp32").to("meta"),
        Recipe(micro_batch_size=micro_batch_size),
    )
    optimizer = make_optimizer(classifier, recipe)
    stepper = Stepper(classifier, optimizer, make_accelerator(), Objective(name), recipe)
    batch = Batch([np.arange(1, size) for size in range(3, 11)], np.arange(8) % 2, np.arange(8) % 4)
    with BlockingTransfers() as transfers:
        stepper.step(batch, np.ones(4) / 4, (0, 1))
    assert transfers.calls == ["cpu"] * expected
