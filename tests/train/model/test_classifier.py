import numpy as np
import pandas as pd
import pytest
import torch
import transformers

from train.data.tokens import tokenize
from train.device import make_accelerator
from train.model import fast_cpu
from train.model.classifier import Classifier, score_rows
from train.model.loading import export_model


def sequences(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 40, rng.integers(1, 9))
    return [rng.integers(1, 50, size) for size in sizes.repeat(rng.integers(1, 4, len(sizes)))]


def unbatched_logits(model, batch):
    return torch.cat([model(torch.tensor(ids)[None]).logits for ids in batch])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "fast"),
    [
        ("distilbert", True),
        ("distilbert", False),
        ("distilbert", "as on a GPU"),
        ("bert", True),
        ("roberta", True),
        ("xlm-roberta", True),
        ("gpt2", True),
    ],
)
def test_logits_and_gradients_are_the_stock_models(make_model, monkeypatch, kind, fast):
    if fast == "as on a GPU":
        monkeypatch.setattr(fast_cpu, "supports", lambda _: False)
    folder = make_model(kind)
    ours = Classifier(folder, "fp32", fast)
    stock = transformers.AutoModelForSequenceClassification.from_pretrained(folder)
    assert ours.uses_fast_cpu == (kind == "distilbert" and fast is True)
    with torch.no_grad():  # fresh biases are 0, which would hide a missing one
        for parameter, stock_parameter in zip(ours.model.parameters(), stock.parameters(), strict=True):
            stock_parameter.copy_(parameter.add_(0.1 * torch.randn_like(parameter)))
    for seed in range(4):  # gradients accumulate, which takes the embeddings down their sparse path
        logits, expected = ours(sequences(seed))[0], unbatched_logits(stock, sequences(seed))
        torch.testing.assert_close(logits, expected)
        for values in (logits, expected):
            values.square().sum().backward()
    gradients = [{n: p.grad for n, p in model.named_parameters()} for model in (ours.model, stock)]
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    "precision, rounding",
    [("fp32", {}), ("bf16", {"atol": 0.02, "rtol": 0}), ("fp16", {"atol": 0.003, "rtol": 0})],
)
def test_frozen_logits_are_the_stock_models_as_the_weights_change(tiny_model, precision, rounding):
    ours = Classifier(tiny_model, precision)
    torch.manual_seed(0)
    for _ in range(2):
        with torch.no_grad():
            for parameter in ours.parameters():
                parameter.add_(0.1 * torch.randn_like(parameter))
        batches = [sequences(seed) for seed in range(4)]  # later ones mix words already seen with new ones
        expected = [unbatched_logits(ours.model, batch) for batch in batches]
        torch.testing.assert_close(ours(batches[0])[0], expected[0], **rounding)
        with ours.frozen():
            torch.testing.assert_close([ours(batch)[0] for batch in batches], expected, **rounding)


def test_bf16_is_within_its_rounding(tiny_model):
    exact, rounded = (Classifier(tiny_model, precision)(sequences(0))[0] for precision in ("fp32", "bf16"))
    assert 0 < (exact - rounded).abs().max() < 0.02


def test_dropout_has_the_stock_models_mean_and_spread(make_model):
    folder, batch = make_model(dropout=0.3), [np.arange(2, 12)] * 1500
    torch.manual_seed(0)
    with torch.no_grad():
        fast, stock = (Classifier(folder, "fp32", fast).train()(batch)[0] for fast in (True, False))
    torch.testing.assert_close(fast.mean(0), stock.mean(0), atol=4 * stock.std() * (2 / 1500) ** 0.5, rtol=0)
    torch.testing.assert_close(fast.std(0), stock.std(0), atol=0, rtol=0.1)
    dropped_out = fast_cpu.dropout(torch.ones(10**6), torch.nn.Dropout(0.1))
    assert [(dropped_out == 0).float().mean(), dropped_out.mean()] == pytest.approx([0.1, 1], abs=0.002)


def test_scores_come_back_in_row_order_with_their_features(tiny_model, comments, tmp_path):
    classifier, rows = Classifier(tiny_model, "fp32"), np.arange(390, 0, -1)
    tokens = tokenize(comments.rows.text, classifier.tokenizer, 9, tmp_path)
    features = np.zeros((len(rows), 32))
    scores = score_rows(classifier, tokens, rows, make_accelerator(), features.__setitem__)
    ids = classifier.tokenizer(list(comments.rows.text[rows]), truncation=True, max_length=9)["input_ids"]
    with torch.no_grad():
        assert scores == pytest.approx(
            unbatched_logits(classifier.model, ids).softmax(1)[:, 1].numpy(), abs=1e-6
        )
    head = classifier.head()
    assert features @ head[:-1] + head[-1] == pytest.approx(np.log(scores / (1 - scores)), abs=1e-5)


def test_an_exported_model_carries_its_head_and_threshold(tiny_model, tmp_path):
    head = np.random.default_rng(0).normal(size=33)
    export_model(tiny_model, tmp_path / "out", 0.05, head)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(tmp_path / "out")
    with torch.no_grad():
        features, logits = (
            Classifier(tiny_model, "fp32")(sequences(0))[1],
            unbatched_logits(model, sequences(0)),
        )
    assert logits.diff().ravel().numpy() == pytest.approx(features.numpy() @ head[:-1] + head[-1], abs=1e-5)
    assert model.config.threshold == 0.05


@pytest.mark.parametrize("kind", ["distilbert", "bert", "roberta"])
def test_comments_are_cut_to_the_positions_that_the_model_has(make_model, kind, tmp_path):
    classifier = Classifier(make_model(kind), "fp32")
    tokens = tokenize(pd.Series(["is fair " * 400]), classifier.tokenizer, 1000, tmp_path)
    assert len(tokens.ids) == (511 if kind == "roberta" else 512)
    assert classifier([tokens.ids])[0].isfinite().all()
