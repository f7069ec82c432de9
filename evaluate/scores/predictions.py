"""Reading a model's column of predicted classes, and recognising one that holds scores instead."""

import numpy as np

from evaluate.inputs.times.instants import BLANKS
from evaluate.scores.context import Context, Output
from evaluate.scores.vocabulary import BLANK, UNKNOWN, Vocabulary
from queueing.errors import quoted_list, suggest
from queueing.names import NON_TOXIC, TOXIC, label_key

_SIGNS = {"positive": TOXIC, "pos": TOXIC, "negative": NON_TOXIC, "neg": NON_TOXIC}
# A column with more distinct integers than this that are not labels holds scores. A convention.
_MOST_CODES = 10


def holds_scores(context: Context, column: str) -> bool:
    """Return whether a column that is named like a prediction holds scores, and not labels."""
    values = context.sample.try_numbers(column)[0]
    distinct = np.unique(values[~np.isnan(values)])
    known = context.vocabulary.spellings
    non_labels = np.array([value for value in distinct[:1_000] if label_key(value) not in known])
    return bool((non_labels != non_labels.round()).any()) or len(non_labels) > max(_MOST_CODES, len(known))


def read_prediction(context: Context, column: str) -> Output:
    """Read a column of predicted classes, as positions in `System.labels`."""
    vocabulary, names = context.vocabulary, context.table.names(column, label_key)
    keys = [vocabulary.key_of(name) for name in names.categories]
    filled = {key for key in keys if key not in BLANKS or key in vocabulary.spellings}
    known, otherwise, meaning = {**vocabulary.pooled, **vocabulary.positions}, vocabulary.otherwise, ""
    is_guess = _are_flags(filled, vocabulary)
    if is_guess:
        known = {key: vocabulary.flags[_SIGNS.get(key, key)] for key in filled}
        word = "1" if filled.isdisjoint(_SIGNS) else "positive"
        meaning = f" (with {word} as {vocabulary.name(vocabulary.pair[0])})"
    elif vocabulary.system.pools_labels and (vocabulary.is_encoded or not filled.isdisjoint(known)):
        otherwise = vocabulary.pair[1]
    blank = BLANK if context.is_log else UNKNOWN
    positions = [known.get(key, otherwise) if key in filled else blank for key in keys]
    values = np.array(positions, np.int16)[names.codes]
    _refuse_unknown(context, column, (values == UNKNOWN) & context.used)
    labels = vocabulary.system.labels
    predicted = {
        name: labels[position]
        for name, position in zip(names.categories, positions, strict=True)
        if position >= 0
    }
    meaning = f"the predicted class{meaning}"
    return Output("prediction", (column,), values, meaning, is_guess=is_guess, predicted=predicted)


def _are_flags(keys: set[str], vocabulary: Vocabulary) -> bool:
    """Return whether predictions are 1/0 or positive/negative, while the labels have other names."""
    if not vocabulary.system.is_binary or not keys or not keys.isdisjoint(vocabulary.pooled):
        return False
    if keys <= set(_SIGNS):
        return keys.isdisjoint(vocabulary.positions)
    if not keys <= {TOXIC, NON_TOXIC}:
        return False
    positions = {vocabulary.positions.get(key) for key in keys}
    return None in positions or len(positions) < len(keys)


def _refuse_unknown(context: Context, column: str, unknown: np.ndarray) -> None:
    if not unknown.any():
        return
    system, labels = context.vocabulary.system, context.vocabulary.spellings.values()
    alternative = f"set {context.ignoring(column)}" if context.is_log else "correct it"
    hint = suggest(context.table.text(column).iloc[unknown.argmax()], labels)
    problem = f"is not a class of the queue. Add it there, or {alternative}. {hint}"
    if system.pools_labels:
        problem = f"is not one of the labels, {quoted_list(labels)}. Use those, or {alternative}."
    elif system.is_binary and not system.positive:
        problem = f"is not a binary label. Say which counts as 1 with positive=LABEL, or {alternative}."
    context.table.refuse(unknown, column, problem)
