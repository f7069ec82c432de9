"""Find and read a model that has one column for each class, as `predict_proba` and most AutoML tools write.

`models.py` calls `find_class_columns` to match headers, `are_one_model` to check the values, and then
`read_class_columns`. Label 1 is the positive label of a binary queue.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from evaluate.inputs.evidence import NEARLY_ALL, STRONG_Z
from evaluate.inputs.headers import endings, is_in_list, is_output, says_probability
from evaluate.inputs.labels import Vocabulary
from evaluate.inputs.outputs.values import AS_LOGITS, Context, Output, check_logits, note_saturation
from evaluate.inputs.questions import Answer, Question
from queueing.errors import quoted_list
from queueing.scheduler.intake import PER_CENT, snap_to_scale

# Probabilities stored in half precision can miss a sum of 1 by this much.
_SUM_TOLERANCE = 0.02


@dataclass(frozen=True)
class ClassColumns:
    """A set of columns, one for each class, whose headers share a `stem` such as prob_.

    `labels` maps each column to its label's key. `is_guess` means that numbered columns were assumed to
    follow the labels' sorted order.
    """

    stem: str
    labels: dict[str, str]
    is_guess: bool = False


def find_class_columns(columns: Iterable[str], vocabulary: Vocabulary) -> list[ClassColumns]:
    """Return the sets of columns that are named for all of the classes. Their values are not checked."""
    by_stem: dict[str, dict[str, str]] = defaultdict(dict)
    for column in columns:
        for stem, ending in endings(column):
            by_stem[stem][column] = ending
    column_sets = (_for_stem(stem, ending_of, vocabulary) for stem, ending_of in by_stem.items())
    return [column_set for column_set in column_sets if column_set]


def _for_stem(stem: str, ending_of: dict[str, str], vocabulary: Vocabulary) -> ClassColumns | None:
    """Match one stem's columns to the labels, by number or else by name. Return None if they differ."""
    keys = vocabulary.in_sorted_order
    numbers = {column: int(ending) for column, ending in ending_of.items() if ending.isdecimal()}
    if len(keys) > 1 and sorted(numbers.values()) == list(range(len(keys))):
        labels = {column: keys[numbers[column]] for column in sorted(numbers, key=numbers.__getitem__)}
        are_the_labels = keys == [str(n) for n in range(len(keys))]
        may_sort_as_text = keys != sorted(keys) and any(map(is_in_list, labels))  # with 10 before 2
        return ClassColumns(stem, labels, is_guess=may_sort_as_text or not are_the_labels)
    if any(map(is_in_list, ending_of)) and not (vocabulary.system.pools_labels and len(numbers) == 2):
        return None
    labels = {
        column: key for column, ending in ending_of.items() if (key := vocabulary.key_in_header(ending))
    }
    if len(keys) > 1 and sorted(labels.values()) == sorted(keys):
        return ClassColumns(stem, labels)
    if not vocabulary.system.pools_labels:
        return None
    positive = [key for key in keys if vocabulary.positions[key] == vocabulary.pair[0]]
    if set(positive) <= set(labels.values()) and len(ending_of) > len(positive):
        return ClassColumns(stem, ending_of | labels)  # any other class counts as label 0
    if sorted(numbers.values()) == [0, 1]:  # a binary model, trained on positive against all other labels
        return ClassColumns(stem, {column: positive[0] if n else "" for column, n in numbers.items()}, True)
    return None


def are_one_model(context: Context, column_set: ClassColumns) -> bool:
    """Return whether the values show that these columns are one model's class probabilities or logits."""
    values = np.column_stack([context.sample.try_numbers(column)[0] for column in column_set.labels])
    is_complete = ~np.isnan(values).any(axis=1)
    # Columns of 0 and 1 are a model's only if their headers say so: label_0 and label_1 may be the truth.
    is_named = any(
        says_probability(column) or is_output(column) or column.startswith("pred")
        for column in column_set.labels
    )
    if not is_complete.any() or not (is_named or (values[:, 0] % 1 > 0).any()):
        return False
    if context.options.logits:
        return not _all_rise_with_label_1(context, values)
    values = values[is_complete]
    return bool(np.mean(_sum_to_one(values / _row_total(context, values))) >= NEARLY_ALL)


def _all_rise_with_label_1(context: Context, values: np.ndarray) -> bool:
    """Return whether all columns predict label 1. They are then separate models, not one's logits."""
    if not context.vocabulary.system.is_binary:
        return False
    return all(context.ranking(logits, context.vocabulary.pair[0]).z > STRONG_Z for logits in values.T)


def _row_total(context: Context, values: np.ndarray) -> int:
    """Return the sum that most rows are nearer to: 100 for percentages, or else 1."""
    sums = values.sum(axis=1)
    is_percent = np.count_nonzero(sums > PER_CENT / 2) > np.count_nonzero(sums <= PER_CENT / 2)
    return PER_CENT if is_percent and context.options.percent is not False else 1


def _sum_to_one(values: np.ndarray) -> np.ndarray:
    """Return which rows are non-negative and sum to 1, allowing for rounding to one or two decimals."""
    first = values[:1_000]
    steps = [step for step in (1, 0.1, 0.01) if np.allclose(first / step, (first / step).round(), 0, 1e-4)]
    rounding = values.shape[1] * steps[0] / 2 if steps and steps[0] < 1 else 0
    tolerance = min(max(_SUM_TOLERANCE, rounding), 0.5) + 1e-6
    return (np.abs(values.sum(axis=1) - 1) <= tolerance) & (snap_to_scale(values.min(axis=1)) >= 0)


def read_class_columns(context: Context, column_set: ClassColumns) -> Output:
    """Read class probabilities, or P(label 1) for a binary queue. Refuse a row that does not sum to 1."""
    columns, vocabulary = tuple(column_set.labels), context.vocabulary
    values = np.column_stack([context.numbers(column) for column in columns])
    is_filled = context.used & ~np.isnan(values).any(axis=1)
    total = 1
    if context.options.logits:
        if snap_to_scale(np.nanmax(values, initial=0)) <= 1 or _row_total(context, values) == PER_CENT:
            check_logits(context, columns[0], values)
        # Apply a softmax. The gap between the top two logits is kept, to check for saturation below.
        top_two_gap = np.ptp(np.sort(values, axis=1)[:, -2:], axis=1)
        values = np.exp(values - values.max(axis=1, keepdims=True))
        values /= values.sum(axis=1, keepdims=True)
    else:
        total = _row_total(context, values)
        values = snap_to_scale(values / total)
        _require_sums(context, columns, values, is_filled, total)
    values[~is_filled] = np.nan

    by_label = np.zeros((len(values), len(vocabulary.system.labels)))
    for class_values, key in zip(values.T, column_set.labels.values(), strict=True):
        position = vocabulary.positions[key] if key in vocabulary.positions else vocabulary.pair[1]
        by_label[:, position] += class_values
    if vocabulary.system.is_binary:
        by_label = np.minimum(by_label[:, vocabulary.pair[0]], 1)
    else:
        by_label /= by_label.sum(axis=1, keepdims=True)
    if context.options.logits:
        probabilities = by_label if vocabulary.system.is_binary else by_label.max(axis=1)
        note_saturation(context, columns, top_two_gap, probabilities)
    meaning = _meaning(context, column_set, total == PER_CENT)
    keys = list(column_set.labels.values())
    in_order = (
        tuple(map(vocabulary.spellings.__getitem__, keys)) if keys == vocabulary.in_sorted_order else ()
    )
    return Output(
        "classes", columns, by_label, meaning, total == PER_CENT, column_set.is_guess, listed=in_order
    )


def _require_sums(
    context: Context, columns: tuple[str, ...], values: np.ndarray, is_filled: np.ndarray, total: int
) -> None:
    is_off = is_filled.copy()
    is_off[is_filled] = ~_sum_to_one(values[is_filled])
    if not is_off.any():
        return
    row, table, advice, answers = is_off.argmax(), context.table, "", []
    if (values[is_off] < 0).any():
        answers = [AS_LOGITS]
    elif is_off.sum() <= (1 - NEARLY_ALL) * is_filled.sum():
        advice = " Correct it, or remove the row."
    else:
        answers = [best_as_score(context, columns)] if context.vocabulary.system.is_binary else []
        # Dividing by the sum would lose how high the scores are, and make a harmless job look like any other.
        answers.append(Answer({"combine": tuple(map(table.header, columns))}, "if they are separate scores"))
    row_text = ", ".join(f"{value * total:.4g}" for value in values[row, :8])
    raise Question(
        f"{table.source}, row {table.frame.index[row]}: {context.listed(columns)} are {row_text}, and not "
        f"class probabilities that sum to {total}.{advice}",
        answers,
    )


def best_as_score(context: Context, columns: Iterable[str]) -> Answer:
    """Return the answer that reads only the column that ranks label 1 best."""
    positive = context.vocabulary.pair[0]
    best = max(columns, key=lambda column: context.ranking(context.sample.try_numbers(column)[0], positive).z)
    return context.naming("score", best, f"if it is P({context.vocabulary.name(positive)})")


def _meaning(context: Context, column_set: ClassColumns, is_percent: bool) -> str:
    vocabulary = context.vocabulary
    other = vocabulary.name(vocabulary.pair[1]) if vocabulary.system.is_binary else ""
    names = [vocabulary.spellings.get(key, key) or other for key in column_set.labels.values()]
    meaning = f"one model's {'logits' if context.options.logits else 'probabilities'} of {quoted_list(names)}"
    if is_percent:
        meaning += " in per cent"
    if column_set.is_guess and "" not in column_set.labels.values():
        meaning += " (the labels in sorted order, as in scikit-learn)"
    if vocabulary.system.is_binary:
        target_probability = f"P({vocabulary.name(vocabulary.pair[0])})"
        meaning += f", and give {'the logit of ' * context.options.logits}{target_probability}"
    return meaning
