import numpy as np
import pandas as pd
import pytest
import torch
import transformers

from queueing import InputError
from train.data.prompts import Prompt
from train.device import make_accelerator
from train.model.classifier import score_rows
from train.model.loading import export_model, load_saved_model, load_starting_model
from train.recipes import Recipe

TEMPLATE = "{Rules} Comment: {text}\nRude? Answer:"
BINARY = ("non-toxic", "toxic")
TEXTS = ["", "is fair", "{text} %s {0} \\1 $x", "Story on city parks was dreadful " * 3, "日本語 🙂"]


@pytest.fixture(scope="module")
def llama(make_language_model):
    return make_language_model(tie_word_embeddings=True)


@pytest.fixture(scope="module")
def tokenizer(llama):
    return transformers.AutoTokenizer.from_pretrained(llama)


def judge_of(folder, answers=("no", "yes"), labels=BINARY, precision="fp32"):
    return load_starting_model(
        Recipe(folder, epochs=0, prompt=TEMPLATE, answers=[*answers]), labels, precision
    )


def scores_of(judge, cache):
    tokens = judge.tokenize(pd.Series(TEXTS), 300, cache)
    return score_rows(judge, tokens, np.arange(len(TEXTS)), make_accelerator())


def plain_probabilities(folder, answers):
    """One unpadded forward pass of the stock model for each comment."""
    model = transformers.AutoModelForCausalLM.from_pretrained(folder)
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    ids = [tokenizer.encode(f" {answer}", add_special_tokens=False)[0] for answer in answers]
    with torch.no_grad():
        prompts = (tokenizer.encode(TEMPLATE.replace("{text}", text), return_tensors="pt") for text in TEXTS)
        vocabulary = torch.stack([model(prompt).logits[0, -1].softmax(0) for prompt in prompts])
    return (vocabulary[:, ids] / vocabulary[:, ids].sum(1, keepdim=True)).numpy()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("llama", {"tie_word_embeddings": True}),
        ("gpt2", {}),
        ("phi", {}),  # its output layer has a bias
        ("gemma2", {"final_logit_softcapping": 0.5}),
        ("cohere", {"logit_scale": 3.0}),  # transformers has no classifier for it
    ],
)
def test_batched_scores_are_those_of_plain_forward_passes(make_language_model, kind, settings, tmp_path):
    folder = make_language_model(kind, **settings)
    judge = judge_of(folder)
    assert scores_of(judge, tmp_path) == pytest.approx(
        plain_probabilities(folder, ["no", "yes"])[:, 1], abs=1e-5
    )

    # A swept head goes into the output layer, and leaves the tied embeddings alone.
    judge.save(tmp_path / "judge", BINARY, 300)
    head = np.append(np.random.default_rng(0).normal(size=32), 0.7 * (kind == "phi"))
    export_model(tmp_path / "judge", tmp_path / "swept", 0.5, head)
    with judge.frozen():
        _, features = judge(list(map(np.array, judge.prompt.encode(TEXTS, 300))))
    expected = 1 / (1 + np.exp(-features.numpy() @ head[:-1] - head[-1]))
    assert plain_probabilities(tmp_path / "swept", ["no", "yes"])[:, 1] == pytest.approx(expected, abs=1e-5)
    assert scores_of(load_saved_model(tmp_path / "swept", "fp32"), tmp_path) == pytest.approx(
        expected, abs=1e-5
    )


def test_an_answer_that_names_a_label_goes_to_that_label(llama, tmp_path):
    judge = judge_of(llama, ["yes", "is", "maybe"], labels=("maybe", "other", "yes"))
    assert scores_of(judge, tmp_path) == pytest.approx(
        plain_probabilities(llama, ["maybe", "is", "yes"]), abs=1e-5
    )
    assert judge_of(llama, ["1", "2", "3"], labels=("0", "1", "2")).prompt.answers == ["1", "2", "3"]
    assert judge_of(llama, ["yes", "no"]).prompt.answers == ["yes", "no"]


def test_half_precision_does_not_round_the_logits(llama):
    judge = judge_of(llama, precision="bf16")
    with judge.frozen():
        logits, _ = judge(list(map(np.array, judge.prompt.encode(TEXTS, 300))))
    assert (logits != logits.bfloat16()).any()


def test_a_comment_never_becomes_a_control_token_and_the_templates_own_do(tokenizer):
    prompt = Prompt("<s><think><{text}|end|><|end|>Answer:", ["no", "yes"], tokenizer)
    controls = tokenizer.convert_tokens_to_ids(["<s>", "<think>", "<|end|>"])
    rng, parts = np.random.default_rng(0), ["<|end|>", "<s>", "<think>", "<", "s>", "|end|>", " is ", "\n"]
    for text in ["".join(rng.choice(parts, rng.integers(1, 7))) for _ in range(100)]:
        (ids,) = prompt.encode([text], 300)
        assert [token for token in ids if token in controls] == controls
        assert tokenizer.decode(ids) == f"<s><think><{text}|end|><|end|>Answer:"


@pytest.mark.parametrize("text", ["Story on city parks. " * 200, "🙂" * 300, "<|end|>" * 99])
def test_a_long_comment_is_cut_and_the_question_stays(tokenizer, text):
    (ids,) = Prompt(TEMPLATE, ["no", "yes"], tokenizer).encode([text], 60)
    kept = tokenizer.decode(ids).removeprefix("<s>{Rules} Comment: ").removesuffix("\nRude? Answer:")
    assert 55 <= len(ids) <= 60 and kept and text.startswith(kept)


@pytest.mark.parametrize(
    ("ending", "space"), [("Answer:", " "), ("Answer: ", " "), ("Answer:\n", ""), ('"', "")]
)
def test_the_answers_tokens_continue_the_prompt(tokenizer, ending, space):
    for answers in (["no", "yes"], ["7", "8"]):  # a digit's space is a token of its own
        prompt = Prompt("{text} " + ending, answers, tokenizer)
        for answer, token in zip(answers, prompt.answer_ids, strict=True):
            expected = tokenizer.encode(f"is fair {ending.rstrip(' ')}{space}{answer}")
            assert [*prompt.encode(["is fair"], 300)[0], token] == expected


def test_mistakes_are_named(llama, tiny_model, make_model, tokenizer):
    for folder in (tiny_model, make_model("bert")):
        with pytest.raises(InputError, match="causal language model"):
            judge_of(folder)
    with pytest.raises(InputError, match="same token"):
        judge_of(llama, ["yes", "yes is"])
    with pytest.raises(InputError, match="a word for each"):
        judge_of(llama, ["no", "yes", "maybe"])
    with pytest.raises(InputError, match="max_tokens"):
        Prompt(TEMPLATE, ["no", "yes"], tokenizer).encode(["a"], 8)
    with pytest.raises(InputError, match="once"):
        Recipe(prompt="Is it rude?", answers=["no", "yes"])
