import numpy as np
import pytest
import torch
import transformers

from queueing import InputError
from train.model.loading import load_starting_model
from train.recipes import Lora, Recipe

BATCH = [np.arange(2, 9), np.arange(20, 24)]
BINARY, THREE = ("non-toxic", "toxic"), ("hate", "neither", "offensive")
MULTI_LABEL = {"problem_type": "multi_label_classification"}


def stock_logits(folder):
    model = transformers.AutoModelForSequenceClassification.from_pretrained(folder)
    return torch.cat([model(torch.tensor(ids)[None]).logits for ids in BATCH]).detach()


@pytest.mark.parametrize(
    ("outputs", "settings", "labels", "answers", "expected"),
    [
        (["LABEL_0", "LABEL_1"], {}, BINARY, None, [0, 1]),
        (["1", "0"], {}, BINARY, None, [1, 0]),
        (["Toxic", "neutral"], {}, BINARY, None, [1, 0]),
        (["NEGATIVE", "POSITIVE"], {}, BINARY, ["POSITIVE", "NEGATIVE"], [1, 0]),
        (["hate", "offensive", "normal"], {}, THREE, None, [0, 2, 1]),
        (["a", "b", "c"], {}, THREE, ["c", "a", "b"], [2, 0, 1]),
        (["a", "b", "c"], {}, ("0", "1", "2"), None, [0, 1, 2]),
        (["score"], {}, BINARY, None, 0),  # a number stands for that output's sigmoid
        (["threat", "toxic", "insult"], MULTI_LABEL, BINARY, None, 1),
        (["threat", "toxic", "insult"], MULTI_LABEL, BINARY, ["other", "insult"], 2),
        (["a", "b", "c"], {}, THREE, None, None),  # None is refused
        (["hate", "offensive", "normal"], {}, BINARY, None, None),
        (["threat", "insult"], MULTI_LABEL, BINARY, None, None),
        (["a", "b"], {}, BINARY, ["a", "a"], None),
    ],
)
def test_a_checkpoint_is_scored_as_it_is_or_refused(make_model, outputs, settings, labels, answers, expected):
    folder = make_model(id2label=dict(enumerate(outputs)), **settings)
    recipe = Recipe(folder, epochs=0, answers=answers)
    if expected is None:
        with pytest.raises(InputError, match=r"train\.answers"):
            load_starting_model(recipe, labels)
        return
    classifier = load_starting_model(recipe, labels, "fp32")
    with classifier.frozen():
        probabilities = classifier(BATCH)[0].softmax(1)
    if isinstance(expected, int):
        torch.testing.assert_close(probabilities[:, 1], stock_logits(folder)[:, expected].sigmoid())
    else:
        torch.testing.assert_close(probabilities, stock_logits(folder).softmax(1)[:, expected])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["distilbert", "bert", "gpt2"])
def test_lora_changes_the_weights_by_its_rank_and_is_saved_merged(make_model, kind, tmp_path):
    folder = make_model(kind)
    classifier = load_starting_model(Recipe(folder, lora=Lora(2, alpha=6)), BINARY, "fp32")
    optimizer = torch.optim.Adam(classifier.parameters(), 0.01)
    for _ in range(3):
        classifier(BATCH)[0][:, 0].sum().backward()
        optimizer.step()
    with classifier.frozen():
        adapted = classifier(BATCH)[0]
    classifier.save(tmp_path / "merged", BINARY, 300)
    torch.testing.assert_close(stock_logits(tmp_path / "merged"), adapted)

    load = transformers.AutoModelForSequenceClassification.from_pretrained
    before, after = load(folder).base_model.state_dict(), load(tmp_path / "merged").base_model.state_dict()
    for name, weight in before.items():
        if weight.ndim == 2 and not any(part in name for part in ("embeddings", "wte", "wpe")):
            assert torch.linalg.matrix_rank(after[name] - weight, atol=1e-6) == 2, name
        else:
            assert after[name].equal(weight), name
