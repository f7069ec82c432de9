import copy
import math
from dataclasses import asdict

import numpy as np
import pytest
import torch

from queueing import InputError
from train.data.sources import generate_comments
from train.device import make_accelerator
from train.fine_tuning.loop import fine_tune
from train.fine_tuning.step import Batch, Stepper, make_optimizer
from train.model.classifier import Classifier
from train.objectives import Objective, groupdro_step
from train.recipes import Recipe


def test_a_groupdro_step_by_hand():
    # The mean losses are 1, 3 and, for the absent group, 0.
    weights, per_row = groupdro_step(
        np.array([0.5, 0.25, 0.25]), np.array([4, 6, 0]), np.array([4, 2, 0]), 0.01
    )
    grown = np.array([0.5 * math.exp(0.01), 0.25 * math.exp(0.03), 0.25])
    assert weights == pytest.approx(grown / grown.sum(), abs=1e-15)
    assert per_row[:2] == pytest.approx(weights[:2] / [4, 2])


@pytest.mark.parametrize(
    ("name", "expected"),
    [("erm", [0.72, 0.08, 0.18, 0.02]), ("reweighted", [0.4, 0.4, 0.1, 0.1]), ("groupdro", [0.25] * 4)],
)
def test_sampler_frequencies(name, expected):
    groups = np.repeat(range(4), [72_000, 8_000, 18_000, 2_000])
    drawn = Objective(name).draw_epoch(groups % 2, groups, 0, 0)
    assert np.bincount(groups[drawn]) / len(groups) == pytest.approx(expected, abs=0.005)
    assert (len(set(drawn)) == len(groups)) == (name == "erm")
    assert (drawn != Objective(name).draw_epoch(groups % 2, groups, 0, 1)).any()


def test_training_groups(comments):
    rows = comments.positions("train")
    codes, names = Objective("groupdro").training_groups(comments, rows)
    assert names == ["black=0,label=0", "black=0,label=1", "black=1,label=0", "black=1,label=1"]
    assert (codes == (2 * comments.mentions.black + comments.rows.label)[rows]).all()
    with pytest.raises(InputError, match="Did you mean 'female'"):
        Objective("groupdro", groups=["femal"]).training_groups(comments, rows)


@pytest.mark.parametrize("name", ["erm", "groupdro"])
@pytest.mark.parametrize(("micro", "fused"), [(None, True), (3, True), (None, False)])
def test_steps_against_a_plain_loop_on_the_stock_model(tiny_model, monkeypatch, name, micro, fused):
    if not fused:  # as on MPS
        monkeypatch.setattr("train.fine_tuning.step._FUSED_DEVICES", ())
    recipe = Recipe(lr=1e-3, clip=0.2, weight_decay=0.5, micro_batch_size=micro)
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
    random, weights, expected = np.random.default_rng(0), np.ones(4) / 4, torch.ones(4) / 4
    for step in range(3):
        sequences = [random.integers(1, 50, size) for size in random.integers(2, 12, 8)]
        groups = random.integers(3, size=8)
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


@pytest.mark.parametrize("name", ["erm", "reweighted", "groupdro"])
def test_a_tiny_model_learns_and_its_best_epoch_is_kept(tiny_model, tmp_path, name):
    import transformers

    comments = generate_comments((480, 400, 0))
    recipe = Recipe(tiny_model, epochs=3, lr=3e-3, precision="fp32")
    history = asdict(fine_tune(comments, Objective(name), recipe, tmp_path))
    best = max(history["epochs"], key=lambda epoch: epoch["worst_group_accuracy"])
    val = comments.rows[comments.rows.split == "val"]
    answers = transformers.pipeline("text-classification", str(tmp_path / "model"))(
        list(val.text), batch_size=64
    )
    accuracy = np.mean([answer["label"] == "toxic" for answer in answers] == val.label)
    assert history["best_epoch"] == best["epoch"]
    assert accuracy == pytest.approx(best["accuracy"])
    assert accuracy > 1 - val.label.mean() + 0.08
