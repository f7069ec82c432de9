import copy

import numpy as np
import pytest
import torch

from queueing import InputError
from train.data.tokens import Tokens
from train.device import make_accelerator
from train.fine_tuning.step import Batch, LossScale, Stepper, make_optimizer, may_leave_parameters_unused
from train.model.classifier import Classifier, score_rows
from train.objectives import Objective
from train.recipes import Recipe

BATCH = Batch([np.arange(2, size) for size in range(5, 13)], np.arange(8) % 2, np.arange(8) % 4)


def change_by_one_step(folder, precision, loss_scale, name="erm", head_scale=1.0):
    """Return how one step of SGD changes a bias, which shows the gradient that the optimiser was given."""
    classifier = Classifier(folder, precision)
    classifier.last_layer.weight.data *= head_scale
    layer = classifier.model.distilbert.transformer.layer[0].ffn.lin1
    optimizer = torch.optim.SGD([layer.bias], lr=1)
    Stepper(classifier, optimizer, make_accelerator(), Objective(name), Recipe(clip=0.1), loss_scale).step(
        BATCH, np.ones(4) / 4, (0, 0)
    )
    return layer.bias.detach()  # it starts at 0


def relative_error(change, exact):
    return float((change - exact).norm() / exact.norm())


@pytest.mark.parametrize("name", ["erm", "groupdro"])
@pytest.mark.parametrize(("micro_batch_size", "fused"), [(None, True), (3, True), (None, False)])
def test_steps_against_a_plain_loop_on_the_stock_model(
    tiny_model, monkeypatch, name, micro_batch_size, fused
):
    if not fused:  # as on MPS
        monkeypatch.setattr("train.fine_tuning.step._FUSED_DEVICES", ())
    recipe = Recipe(lr=1e-3, clip=0.2, weight_decay=0.5, micro_batch_size=micro_batch_size)
    ours = Classifier(tiny_model, "fp32").double()
    ours.last_layer.register_forward_pre_hook(lambda _, inputs: inputs[0].double())
    stock = copy.deepcopy(ours.model)
    stepper = Stepper(
        ours, make_optimizer(ours, recipe), make_accelerator(), Objective(name, step_size=0.5), recipe
    )
    optimizer = torch.optim.AdamW(
        [
            {"params": p, "weight_decay": 0 if "bias" in n or "LayerNorm.weight" in n else 0.5}
            for n, p in stock.named_parameters()
        ],
        1e-3,
        eps=1e-6,  # as in WILDS
    )
    rng, weights, expected = np.random.default_rng(0), np.ones(4) / 4, torch.ones(4) / 4
    for step in range(3):
        sequences = [rng.integers(1, 50, size) for size in rng.integers(2, 12, 8)]
        groups = rng.integers(3, size=8)
        weights, _ = stepper.step(Batch(sequences, groups % 2, groups), weights, (0, step))

        logits = torch.cat([stock(torch.tensor(s)[None]).logits for s in sequences])
        losses = torch.nn.functional.cross_entropy(logits, torch.tensor(groups % 2), reduction="none")
        loss = losses.mean()
        if name == "groupdro":
            means = torch.stack([losses[groups == g].sum() / max((groups == g).sum(), 1) for g in range(4)])
            expected = expected * (0.5 * means.detach()).exp()
            expected = expected / expected.sum()
            loss = expected @ means
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(stock.parameters(), 0.2)
        optimizer.step()
    assert weights == pytest.approx(expected.numpy(), abs=1e-6)
    torch.testing.assert_close(ours.model.state_dict(), stock.state_dict(), atol=1e-6, rtol=0)


def test_loss_scaling_keeps_gradients_that_fp16_would_lose(tiny_model):
    exact = change_by_one_step(tiny_model, "fp32", LossScale(), head_scale=1e-6)
    assert relative_error(change_by_one_step(tiny_model, "fp16", LossScale(), head_scale=1e-6), exact) < 0.02
    assert relative_error(change_by_one_step(tiny_model, "fp16", LossScale(1), head_scale=1e-6), exact) > 0.5


@pytest.mark.parametrize("name", ["erm", "groupdro"])
def test_a_step_that_overflows_is_run_again_and_clipped_as_in_fp32(tiny_model, name):
    scale = LossScale(2.0**26)
    change = change_by_one_step(tiny_model, "fp16", scale, name)
    assert 1 < scale.factor < 2**26
    assert relative_error(change, change_by_one_step(tiny_model, "fp32", LossScale(), name)) < 0.02


def test_a_nan_that_no_scale_cures_stops_the_run(tiny_model):
    with pytest.raises(InputError, match="NaN or infinite at step 1"):
        change_by_one_step(tiny_model, "fp16", LossScale(), head_scale=np.nan)


def test_the_loss_scale_follows_torchs_grad_scaler():
    ours, theirs = LossScale(), torch.amp.GradScaler("cpu")
    weight = torch.nn.Parameter(torch.ones(1))
    optimizer = torch.optim.SGD([weight], lr=0)
    theirs.scale(weight)
    for step in range(2_600):
        overflows = step in (3, 4, 500)
        weight.grad = torch.tensor([np.inf if overflows else 0.0])
        theirs.step(optimizer)
        theirs.update()
        if overflows:
            ours.back_off()
        else:
            ours.count_step()
        assert ours.factor == theirs.get_scale()
    assert ours.factor == 2**14


def test_scores_that_overflow_are_refused(tiny_model):
    classifier = Classifier(tiny_model, "fp16")
    classifier.model.pre_classifier.weight.data *= 1e6
    with pytest.raises(InputError, match="NaN for 1 of 1 comments in fp16"):
        score_rows(classifier, Tokens(np.arange(2, 9), np.array([0, 7])), np.array([0]), make_accelerator())


@pytest.mark.parametrize("kind", ["distilbert", "bert", "gpt2"])
def test_unused_parameters_are_looked_for_only_where_there_are_some(make_model, kind):
    classifier = Classifier(make_model(kind), "fp32")
    assert not may_leave_parameters_unused(classifier)
    assert all(parameter.grad is None for parameter in classifier.parameters())
    classifier.model.spare = torch.nn.Linear(3, 3)
    assert may_leave_parameters_unused(classifier)


def test_a_model_that_drops_layers_at_random_leaves_some_unused(tiny_model):
    classifier = Classifier(tiny_model, "fp32")
    classifier.model.config.encoder_layerdrop = 0.1
    assert may_leave_parameters_unused(classifier)
