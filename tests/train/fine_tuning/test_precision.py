import numpy as np
import pytest
import torch

from queueing import InputError
from train.data.tokens import Tokens
from train.device import choose_precision, make_accelerator
from train.fine_tuning.step import Batch, LossScale, Stepper
from train.model.classifier import Classifier, score_rows
from train.objectives import Objective
from train.recipes import Recipe

BATCH = Batch([np.arange(2, size) for size in range(5, 13)], np.arange(8) % 2, np.arange(8) % 4)


def change_by_one_step(folder, precision, loss_scale, name="erm", head=1.0):
    """Under plain descent, the change shows the gradient that the optimiser was given."""
    classifier = Classifier(folder, precision)
    classifier.last_layer.weight.data *= head
    layer = classifier.model.distilbert.transformer.layer[0].ffn.lin1
    optimizer = torch.optim.SGD([layer.bias], lr=1)
    Stepper(classifier, optimizer, make_accelerator(), Objective(name), Recipe(clip=0.1), loss_scale).step(
        BATCH, np.ones(4) / 4, (0, 0)
    )
    return layer.bias.detach()  # it starts at 0


def error(found, exact):
    return float((found - exact).norm() / exact.norm())


@pytest.mark.parametrize(("has_bf16", "expected"), [(True, "bf16"), (False, "fp16")])
def test_auto_on_a_gpu(monkeypatch, has_bf16, expected):
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda **_: has_bf16)
    assert choose_precision("auto", torch.device("cuda")) == expected
    assert choose_precision("fp32", torch.device("cuda")) == "fp32"
    assert choose_precision("auto", torch.device("mps")) == "fp32"


def test_scaling_keeps_gradients_that_fp16_would_lose(tiny_model):
    exact = change_by_one_step(tiny_model, "fp32", LossScale(), head=1e-6)
    assert error(change_by_one_step(tiny_model, "fp16", LossScale(), head=1e-6), exact) < 0.02
    assert error(change_by_one_step(tiny_model, "fp16", LossScale(1), head=1e-6), exact) > 0.5


@pytest.mark.parametrize("name", ["erm", "groupdro"])
def test_a_step_that_overflows_is_run_again_and_clipped_as_in_fp32(tiny_model, name):
    scale = LossScale(2.0**26)
    found = change_by_one_step(tiny_model, "fp16", scale, name)
    assert 1 < scale.factor < 2**26
    assert error(found, change_by_one_step(tiny_model, "fp32", LossScale(), name)) < 0.02


def test_a_nan_that_no_scale_cures_stops_the_run(tiny_model):
    with pytest.raises(InputError, match="NaN or infinite at step 1"):
        change_by_one_step(tiny_model, "fp16", LossScale(), head=np.nan)


def test_the_factor_moves_as_torchs_does():
    ours, theirs = LossScale(), torch.amp.GradScaler("cpu")
    weight = torch.nn.Parameter(torch.ones(1))
    optimizer = torch.optim.SGD([weight], lr=0)
    theirs.scale(weight)
    for step in range(2_600):
        overflows = step in (3, 4, 500)
        weight.grad = torch.tensor([np.inf if overflows else 0.0])
        theirs.step(optimizer)
        theirs.update()
        ours.shrink() if overflows else ours.count_step()
        assert ours.factor == theirs.get_scale()
    assert ours.factor == 2**14


def test_scores_that_overflow_are_refused(tiny_model):
    classifier = Classifier(tiny_model, "fp16")
    classifier.model.pre_classifier.weight.data *= 1e6
    with pytest.raises(InputError, match="NaN for 1 of 1 comments in fp16"):
        score_rows(classifier, Tokens(np.arange(2, 9), np.array([0, 7])), np.array([0]), make_accelerator())
