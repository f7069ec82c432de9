import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression

from evaluate.inputs.scores.trained import label_classes
from evaluate.selection.cuts import loads_and_cost_flows
from queueing import JobClass, System, preset, regret
from queueing.system.presets import GROUPS
from train.heads import Features, HeadBatch, TrainingRows, fit_heads, soft_regret, sweep_heads
from train.recipes import SweepRecipe


def test_heads_trained_together_equal_each_trained_alone():
    rng, recipe = np.random.default_rng(0), SweepRecipe(batch_size=64, epochs=4)
    classes = rng.integers(10, size=300)
    rows = TrainingRows(rng.normal(size=(300, 12)), (classes < 5).astype(int), classes)
    start, weights = torch.tensor(rng.normal(size=(2, 13))), rng.uniform(0, 100, (5, 10))
    together = fit_heads(rows, (start[1] - start[0]).numpy(), weights, recipe, 0).heads
    for head, weight_by_class in zip(together, torch.tensor(weights), strict=True):
        layer = torch.nn.Linear(12, 2).double()
        layer.load_state_dict({"weight": start[:, :-1], "bias": start[:, -1]})
        optimizer = torch.optim.Adam(layer.parameters(), recipe.lr)
        for inputs, labels, true_class, _ in rows.batches(recipe, 0):
            losses = torch.nn.functional.cross_entropy(layer(inputs[:, :-1]), labels.long(), reduction="none")
            optimizer.zero_grad()
            (weight_by_class[true_class] * losses).mean().backward()
            optimizer.step()
        alone = torch.column_stack([layer.weight, layer.bias]).detach().numpy()
        assert head == pytest.approx(alone[1] - alone[0], abs=1e-9)


@pytest.mark.parametrize(("epochs", "is_converged"), [(2, False), (400, True)])
def test_heads_are_called_converged_when_they_are_at_the_optimum(epochs, is_converged):
    rng = np.random.default_rng(0)
    classes = rng.integers(10, size=400)
    rows = TrainingRows(
        rng.normal(size=(400, 3)) + (classes < 5)[:, None], (classes < 5).astype(int), classes
    )
    weights = rng.uniform(10, 100, (4, 10))
    fitted = fit_heads(rows, np.zeros(4), weights, SweepRecipe(lr=0.01, epochs=epochs), 0)
    assert (fitted.steps, fitted.is_converged.tolist()) == (epochs, [is_converged] * 4)
    for head, by_class in zip(fitted.heads, weights, strict=True):
        best = LogisticRegression(C=1e9).fit(rows.inputs, rows.labels, by_class[classes])
        assert np.allclose(head, [*best.coef_[0], *best.intercept_], atol=0.1) == is_converged


def test_soft_regret_is_the_regret_of_the_mean_predictions():
    rng = np.random.default_rng(0)
    classes, scores, matrix = rng.integers(10, size=500), rng.random(500), np.zeros((10, 10))
    for k in range(10):
        matrix[k, k % 5] = scores[classes == k].mean()
        matrix[k, k % 5 + 5] = 1 - matrix[k, k % 5]
    weights = torch.tensor(loads_and_cost_flows(preset()))
    logits = torch.tensor(np.log([1 - scores, scores]).T)
    batch = HeadBatch(None, None, torch.tensor(classes), torch.ones(500))
    value = soft_regret(logits, batch, torch.tensor(label_classes(preset(), ())).long(), weights)
    assert value.item() == pytest.approx(regret(preset(), matrix))


def test_the_sweep_counts_its_heads_and_never_trains_on_held_out_rows():
    rng, size = np.random.default_rng(0), 6000
    rows = pd.DataFrame({"id": range(size), "label": rng.integers(2, size=size)}).assign(
        split=rng.choice(["train", "val", "test"], size), group=rng.choice([*GROUPS, ""], size)
    )
    inputs = (rng.normal(size=(size, 4)) + np.outer(rows.label, [2, 0, 0, 0])).astype(np.float32)
    start, recipe = np.float32([0, 1, 0, 0, 1e-6]), SweepRecipe(heads=20, lr=0.03)
    sweep = sweep_heads(Features(inputs, rows, start), preset(), recipe, 0)
    costs = [10, 22, 12, 20, 25, 1, 1, 1, 1, 1]
    assert sweep.loss_weights[sweep.names.index("cost_weighted")].tolist() == costs
    for head, counts in zip(sweep.heads, sweep.counts["test"], strict=True):
        flagged = inputs @ head[:-1] + head[-1] >= 0
        assert (
            counts[6, 1] == (flagged & rows.eval("split == 'test' and group == 'black' and label == 0")).sum()
        )
    regrets = regret(preset(), sweep.counts["test"] / sweep.counts["test"].sum(-1, keepdims=True))
    assert regrets[sweep.names.index("regret_head")] < min(np.median(regrets), 1.35)  # blind, it is 1.52

    inputs[rows.split != "train"] = 0
    assert (sweep_heads(Features(inputs, rows, start), preset(), recipe, 0).heads == sweep.heads).all()


def test_weighted_heads_of_three_labels_equal_a_plain_linear_layer():
    rng, recipe = np.random.default_rng(0), SweepRecipe(batch_size=64, epochs=4)
    classes, sample_weights = rng.integers(6, size=300), rng.random(300)
    rows = TrainingRows(rng.normal(size=(300, 12)), classes % 3, classes, sample_weights=sample_weights)
    start, weights = torch.tensor(rng.normal(size=(3, 13))), rng.uniform(0, 100, (5, 6))
    together = fit_heads(rows, start.numpy(), weights, recipe, 0).heads
    for head, weight_by_class in zip(together, torch.tensor(weights), strict=True):
        layer = torch.nn.Linear(12, 3).double()
        layer.load_state_dict({"weight": start[:, :-1], "bias": start[:, -1]})
        optimizer = torch.optim.Adam(layer.parameters(), recipe.lr)
        for inputs, labels, true_class, row_weights in rows.batches(recipe, 0):
            losses = torch.nn.functional.cross_entropy(layer(inputs[:, :-1]), labels, reduction="none")
            optimizer.zero_grad()
            (row_weights * weight_by_class[true_class] * losses).mean().backward()
            optimizer.step()
        assert head == pytest.approx(
            torch.column_stack([layer.weight, layer.bias]).detach().numpy(), abs=1e-9
        )


def test_soft_regret_renormalises_over_the_labels_that_a_group_has():
    rates = {("a", "x"): 10, ("a", "y"): 20, ("a", "z"): 30, ("b", "z"): 15, ("b", "x"): 5}
    system = System(
        [JobClass(label, rate, 2.5 * rate + 50, 100 / rate, group=g) for (g, label), rate in rates.items()]
    )
    rng = np.random.default_rng(0)
    classes, logits, matrix = rng.integers(5, size=400), rng.normal(size=(400, 3)), np.zeros((5, 5))
    for k in range(5):
        queues, labels = ([0, 1, 2], [0, 1, 2]) if k < 3 else ([3, 4], [2, 0])
        matrix[k, queues] = softmax(logits[classes == k][:, labels], axis=1).mean(axis=0)
    batch = HeadBatch(None, None, torch.tensor(classes), torch.ones(400))
    queues = torch.tensor(label_classes(system, ("x", "y", "z"))).long()
    value = soft_regret(torch.tensor(logits), batch, queues, torch.tensor(loads_and_cost_flows(system)))
    assert value.item() == pytest.approx(regret(system, matrix))
