"""Open a classifier or a judge: the one that a recipe starts from, or one that a run saved.

A checkpoint's outputs and a judge's answers are matched to the data's labels by name, and else by order.
"""

import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
import transformers

from queueing.errors import InputError, quoted_list, require_choice
from queueing.names import name_key
from train.cluster.processes import is_main_process
from train.model.classifier import Classifier
from train.model.judge import Judge
from train.model.pretrained import load_config
from train.recipes import Recipe


def load_starting_model(recipe: Recipe, label_names: Sequence[str], precision: str = "auto") -> Classifier:
    """Load `recipe.model` with an output for each label and any adapters, and say what each output means."""
    if recipe.answers and len(recipe.answers) != len(label_names):
        raise InputError(
            f"train.answers needs a word for each of the labels {quoted_list(label_names)}, and it has "
            f"{len(recipe.answers)}."
        )
    config = load_config(recipe.model)
    has_head = any(name.endswith("ForSequenceClassification") for name in config.architectures or ())
    classifier: Classifier
    if recipe.prompt or hasattr(config, "pcmu_prompt"):
        classifier = _load_judge(recipe, config, label_names, precision)
    elif recipe.answers and not has_head:
        raise InputError(f"train.answers needs train.prompt, as {recipe.model!r} is not a classifier.")
    elif has_head and (outputs := _outputs_to_keep(recipe, config, label_names)):
        classifier = Classifier(recipe.model, precision, recipe.fast_path, config.num_labels)
        rows = classifier.label_rows()
        classifier.set_label_rows(torch.stack([0 * rows[0] if i is None else rows[i] for i in outputs]))
        meanings = ["the rest" if i is None else repr(config.id2label[i]) for i in outputs]
        unread = [name for i, name in enumerate(_output_names(config)) if i not in outputs]
        _say_meanings(
            f"Without {quoted_list(unread)}, the outputs" if unread else "The outputs", meanings, label_names
        )
    else:
        classifier = Classifier(recipe.model, precision, recipe.fast_path, len(label_names))
    if classifier.has_new_head and not recipe.epochs:
        _say(
            f"Note: {recipe.model} has no trained classification head, so its own scores are random. "
            "The sweep trains heads on its features."
        )
    if recipe.lora.rank and recipe.epochs:
        classifier.add_lora(recipe.lora)
    return classifier


def load_saved_model(folder: Path, precision: str = "auto", fast_path: bool = True) -> Classifier:
    """Load a model that `Classifier.save` wrote."""
    config = load_config(folder)
    if hasattr(config, "pcmu_prompt"):
        return Judge(folder, config.pcmu_prompt, config.pcmu_answers, precision)
    return Classifier(folder, precision, fast_path, config.num_labels)


def export_model(
    source: Path,
    target: Path,
    threshold: float | None,
    head: np.ndarray | None = None,
    max_tokens: int = sys.maxsize,
    names: dict[str, str] | None = None,
) -> None:
    """Copy a saved model, adding to its config `threshold` and `names`, such as the name of its run.

    `head`, in the form that `Classifier.head` returns, replaces the last layer.
    """
    classifier = load_saved_model(source)
    if head is not None:
        rows = torch.as_tensor(head, dtype=torch.float32)
        # With two labels only the difference of the rows matters, so they are -head/2 and +head/2.
        classifier.set_label_rows(torch.stack([-rows / 2, rows / 2]) if head.ndim == 1 else rows)
        if classifier.last_layer.bias is None and head[..., -1].any():
            _say(
                "Note: the stored sweep fitted a bias that this model has no place for, so its export scores "
                "otherwise than was measured. Delete the run's sweep folder and repeat the command."
            )
    classifier.model.config.update({"threshold": threshold, **(names or {})})
    classifier.save(target, _output_names(load_config(source)), max_tokens)


def _load_judge(recipe: Recipe, config: Any, label_names: Sequence[str], precision: str) -> Judge:
    """Load a judge with the recipe's prompt, or else with the one that a run saved it with."""
    is_encoder = type(config) in transformers.MODEL_FOR_MASKED_LM_MAPPING and not vars(config).get(
        "is_decoder"
    )
    is_causal = type(config) in transformers.MODEL_FOR_CAUSAL_LM_MAPPING and not is_encoder
    not_causal = InputError(
        f"train.prompt needs a causal language model, and {recipe.model!r} is not one. Set train.model, "
        "as in train.model=HuggingFaceTB/SmolLM2-135M-Instruct."
    )
    if not is_causal or config.is_encoder_decoder:
        raise not_causal
    if recipe.answers:
        answers = [recipe.answers[i] for i in _match(recipe.answers, label_names)]
    elif config.num_labels == len(label_names):
        answers = [config.pcmu_answers[i] for i in _match(_output_names(config), label_names)]
    else:
        raise InputError(f"{recipe.model!r} judges other labels. Give train.prompt and train.answers.")
    judge = Judge(recipe.model, recipe.prompt or config.pcmu_prompt, answers, precision)
    if judge.has_new_head:  # such as a classifier that was built on a language model
        raise not_causal
    decode = judge.tokenizer.decode
    shared, meanings = decode(judge.prompt.shared_ids), []
    for token, answer in zip(judge.prompt.answer_ids, answers, strict=True):
        is_whole = decode([*judge.prompt.shared_ids, token]).strip() == answer.strip()
        meanings.append(repr(decode([token])) + ("" if is_whole else f" (only part of {answer!r})"))
    _say_meanings(
        f"After {shared!r}, the next tokens" if shared else "The next tokens", meanings, label_names
    )
    return judge


def _outputs_to_keep(recipe: Recipe, config: Any, label_names: Sequence[str]) -> Sequence[int | None]:
    """Return the checkpoint's output for each label, or nothing if training may start from any head.

    None stands for a logit of 0, beside which a softmax gives the sigmoid of the other logit.
    """
    names, is_binary = _output_names(config), len(label_names) == 2
    is_sigmoid = len(names) == 1 or config.problem_type == "multi_label_classification"
    if recipe.answers:
        chosen = [recipe.answers[i] for i in _match(recipe.answers, label_names)]
        if is_binary and is_sigmoid:  # each output stands alone, so only label 1's is needed
            require_choice("train.answers", chosen[1], names)
            return [None, names.index(chosen[1])]
        for name in chosen:
            require_choice("train.answers", name, names)
        if len(set(chosen)) < len(chosen):
            raise InputError("train.answers names one output twice. Give each label its own.")
        return [names.index(name) for name in chosen]
    if is_binary and recipe.epochs:
        return []
    if is_binary and sorted(names) == ["0", "1"]:
        label_names = ("0", "1")
    named = _named_positions(names, label_names)
    if is_binary and is_sigmoid and (len(names) == 1 or 1 in named):
        return [None, named.get(1, 0)]
    # Order alone is enough for labels that are 0 and 1 or other numbers, but not for several names.
    has_known_order = is_binary or len(named) >= len(names) - 1 or all(map(_is_number, label_names))
    if len(names) == len(label_names) and has_known_order and not (is_binary and is_sigmoid):
        return _match(names, label_names)
    if recipe.epochs:
        return []
    raise InputError(
        f"The outputs of {recipe.model!r} are {quoted_list(names)}, and the labels are "
        f"{quoted_list(label_names)}. List each label's output, in that order, in train.answers."
    )


def _match(words: Sequence[str], label_names: Sequence[str]) -> list[int]:
    """Return each label's position in `words`: that of its own name, or else the next of the other words."""
    named = _named_positions(words, label_names)
    others = (position for position in range(len(words)) if position not in named.values())
    return [named[label] if label in named else next(others) for label in range(len(label_names))]


def _named_positions(words: Sequence[str], label_names: Sequence[str]) -> dict[int, int]:
    """Find the labels whose names are among `words`. Numbers count only if all of them match."""
    keys, label_keys = ([re.sub("[-_]", " ", name_key(n)) for n in names] for names in (words, label_names))
    all_match = set(keys) == set(label_keys)
    return {
        label: keys.index(key)
        for label, key in enumerate(label_keys)
        if key in keys and label_keys.count(key) == 1 and (all_match or not _is_number(key))
    }


def _is_number(name: str) -> bool:
    return name.removesuffix(".0").isdigit()


def _output_names(config: Any) -> list[str]:
    return [str(config.id2label[output]) for output in range(config.num_labels)]


def _say_meanings(subject: str, meanings: Sequence[str], label_names: Sequence[str]) -> None:
    pairs = (f"{meaning} for {label}" for meaning, label in zip(meanings, label_names, strict=True))
    _say(f"{subject} are {', '.join(pairs)}. train.answers sets them, in this order.")


def _say(message: str) -> None:
    if is_main_process():
        print(message, file=sys.stderr, flush=True)
