"""Grouping the columns of a score table or review log into models, and reading each model's output.

`read_models` prefers class probabilities, then one score a row, then a predicted class. pcmu's own column
names (`ours`: score, prediction, and either with _MODEL) come before other tools' names. `free` holds the
columns that no model has claimed. Label 1 is the positive label of a binary queue.
"""

import numpy as np

from evaluate.scores.class_columns import (
    ClassColumns,
    are_one_model,
    find_class_columns,
    read_class_columns,
    refuse_lists_of_other_lengths,
    refuse_top_classes,
    turned_to_label_1,
)
from evaluate.scores.confidence import (
    check_lone_score,
    is_confidence,
    is_confidence_among_many,
    with_confidence,
)
from evaluate.scores.context import Context, Output
from evaluate.scores.diagnostics import check_outputs
from evaluate.scores.headers import (
    CONFIDENCES,
    ONLY_MODEL,
    OUTPUTS,
    PREDICTIONS,
    PROBABILITIES,
    endings,
    is_in_list,
    is_output,
    is_score,
    model_in_stem,
    model_of,
    says_probability,
    words,
)
from evaluate.scores.predictions import holds_scores, read_prediction
from evaluate.scores.scales import read_score
from evaluate.scores.vocabulary import vocabulary_of
from queueing.errors import InputError
from queueing.scheduler.intake import snap_to_scale
from queueing.system import System

# A limit in docs/formats.md.
MAX_MODELS = 2_000


def read_models(context: Context, columns: list[str]) -> dict[str, Output]:
    """Read each model's output from `columns`, which exclude the truth, and return them by model name."""
    refuse_too_many_models(context.table.source, columns, context.vocabulary.system)
    usable = _usable(context, columns)
    models = _class_probabilities(context, usable)
    claimed = _columns_of(models)
    free = [column for column in usable if column not in claimed]
    if context.vocabulary.system.is_binary:
        models = _read_scores(context, free, models) | models
    models = _add_predictions(context, free, models)
    if not models:
        models = _last_resort(context, free)
    _check_count(context.table.source, len(models))

    for output in models.values():
        if output.kind == "score":
            check_lone_score(context, output, is_only_model=len(models) == 1)
    check_outputs(context, models)
    _note_unused(context, columns, models)
    return _in_order(models, columns, context.vocabulary.system.is_binary)


def refuse_too_many_models(source: object, keys: list[str], system: System) -> None:
    """Refuse a table whose headers alone imply over `MAX_MODELS` models, before any row is read."""
    if len(keys) <= MAX_MODELS:
        return
    # Count a set of class columns as one model, and each column left in `lone` as one more.
    lone = {key for key in keys if is_output(key) and not is_in_list(key)} - {*PREDICTIONS, *CONFIDENCES}
    if system.pools_labels:  # only the rows tell how many numbered classes there are
        lone = {key for key in lone if not words(key)[-1].isdecimal()}
    models = set()
    for class_columns in find_class_columns(sorted(lone), vocabulary_of(system, (), may_be_encoded=False)):
        if lone >= class_columns.labels.keys():
            models.add(model_in_stem(class_columns.stem))
        lone -= class_columns.labels.keys()
    models.update(model_of(key) for key in lone if system.is_binary or not is_score(key))
    _check_count(source, len(models))


def _check_count(source: object, models: int) -> None:
    if models > MAX_MODELS:
        raise InputError(f"{source} has {models:,} models, over the limit of {MAX_MODELS:,}. Remove some.")


def _usable(context: Context, columns: list[str]) -> list[str]:
    """Return the columns to consider. If `prediction` holds classes, other tools' count only if stated.

    Using them would change the candidate's name and its scheduler's input, which existing programs rely on.
    """
    ours = [column for column in columns if column.startswith(OUTPUTS) or column in context.stated]
    return ours if "prediction" in ours and not holds_scores(context, "prediction") else columns


def _note_unused(context: Context, columns: list[str], models: dict[str, Output]) -> None:
    """Note the outputs left unread. If there are only predictions, also name any possible score."""
    used = _columns_of(models)
    lacks_scores = all(output.kind == "prediction" for output in models.values())
    unused = [
        column
        for column in columns
        if column not in used
        and (is_output(column) or column in CONFIDENCES or (lacks_scores and says_probability(column)))
    ]
    if not models or not unused:
        return
    names = context.listed(unused)
    note = f"Column {names} is not used." if len(unused) == 1 else f"Columns {names} are not used."
    if lacks_scores and not any(map(is_score, unused)):
        note += _how_to_use(context, unused, "prediction" in used)
    context.notes.append(note)


def _how_to_use(context: Context, unused: list[str], has_prediction: bool) -> str:
    vocabulary = context.vocabulary
    if has_prediction and find_class_columns(unused, vocabulary):
        return f" Class probabilities make a better plan: set {context.ignoring('prediction')}."
    if not vocabulary.system.is_binary:
        return ""
    header = context.table.header(unused[0]) if len(unused) == 1 else "NAME"
    if has_prediction and "conf" in header.casefold():
        return f" The model's confidence makes a better plan: set {context.setting('confidence', header)}."
    name = vocabulary.name(vocabulary.pair[0])
    return f" To use a column as P({name}), set {context.setting('score', header)}."


def _columns_of(models: dict[str, Output]) -> set[str]:
    return {column for output in models.values() for column in output.columns}


def _in_order(models: dict[str, Output], columns: list[str], scores_first: bool) -> dict[str, Output]:
    """Sort the models by column order, optionally with scores first. The first is the default base."""
    position_of = {column: position for position, column in enumerate(columns)}

    def rank(model: str) -> tuple[bool, int]:
        return scores_first and models[model].kind == "prediction", position_of[models[model].columns[-1]]

    return {model: models[model] for model in sorted(models, key=rank)}


def _class_probabilities(context: Context, columns: list[str]) -> dict[str, Output]:
    """Read the models that have a column for each class, under pcmu's names or else another tool's."""
    is_binary = context.vocabulary.system.is_binary
    ours = [column for column in columns if is_score(column) or is_in_list(column)]
    # With over two labels, scores must be class probabilities, unless predictions can be used instead.
    must_fit = not is_binary and all(is_score(column) for column in columns if is_output(column))
    models = _read_sets(context, find_class_columns(ours, context.vocabulary), must_fit)
    has_scores = is_binary and ours and not _is_top_probability(context, ours)
    if models or has_scores or {"prediction", "confidence"} & context.stated:
        return models
    theirs = find_class_columns([column for column in columns if column not in ours], context.vocabulary)
    models = _read_sets(context, theirs, must_fit=False)
    return {ONLY_MODEL: next(iter(models.values()))} if len(models) == 1 else models


def _is_top_probability(context: Context, scores: list[str]) -> bool:
    """Return whether a lone `score` stays in [0.5, 1], as the likeliest class's probability would."""
    if scores != ["score"] or "score" in context.stated:
        return False
    values = snap_to_scale(context.sample.try_numbers("score")[0])
    return bool(np.nanmin(values, initial=1) >= 0.5 and np.nanmax(values, initial=0) <= 1)


def _read_sets(context: Context, sets: list[ClassColumns], must_fit: bool) -> dict[str, Output]:
    """Read each set of columns that is one model. With `must_fit`, a bad set is an error, not skipped."""
    models: dict[str, Output] = {}
    claimed: set[str] = set()
    for column_set in sets:
        model = model_in_stem(column_set.stem)
        is_stated = ("score" if model == ONLY_MODEL else f"score_{model}") in context.stated
        if model in models or not claimed.isdisjoint(column_set.labels):
            continue
        if is_stated and not any(map(is_in_list, column_set.labels)):  # the user has named another column
            continue
        is_certain = must_fit or all(map(is_in_list, column_set.labels))
        if is_certain or (_may_be_model(context, column_set) and are_one_model(context, column_set)):
            models[model] = read_class_columns(context, column_set)
            claimed |= set(column_set.labels)
    return models


def _may_be_model(context: Context, column_set: ClassColumns) -> bool:
    """Return whether headers or fractions suggest probabilities. label_0, label_1 may be one-hot truth."""
    if any(map(says_probability, column_set.labels)):
        return True
    values = context.sample.try_numbers(next(iter(column_set.labels)))[0]
    return bool((values % 1 > 0).any())


def _read_scores(context: Context, free: list[str], known: dict[str, Output]) -> dict[str, Output]:
    """Read the models with one number a row: P(label 1), or the confidence in a predicted label."""
    columns = {model_of(column): column for column in free if is_score(column) and not is_in_list(column)}
    predictions = {model_of(column): column for column in free if is_output(column) and not is_score(column)}
    if plain := _plain_prediction(context, free):
        predictions[ONLY_MODEL] = plain
        if confidence := _plain_confidence(context, [column for column in free if column != plain], columns):
            columns[ONLY_MODEL] = confidence
    models = {}
    for model, column in columns.items():
        if model in known or _is_complement(context, column):
            continue
        if output := _score_beside(context, column, predictions.get(model)):
            models[model] = turned_to_label_1(context, output) if output.kind == "score" else output
    return models


def _plain_prediction(context: Context, free: list[str]) -> str | None:
    """Return the column of predicted classes whose header names no model, or None."""
    names = (*PREDICTIONS, "label")
    return next((column for column in names if column in free and not holds_scores(context, column)), None)


def _plain_confidence(context: Context, free: list[str], scores: dict[str, str]) -> str | None:
    if "confidence" in context.stated and "confidence" in free:
        return "confidence"
    names = (*CONFIDENCES, "prediction")  # Weka writes the class under predicted
    return None if scores else next((column for column in names if column in free), None)


def _is_complement(context: Context, column: str) -> bool:
    """Return whether the column is 1 − score, like the score_0 left when columns.score names score_1."""
    if column in context.stated or "score" not in context.stated or "score" not in context.table.frame:
        return False
    sums = context.sample.try_numbers(column)[0] + context.sample.try_numbers("score")[0]
    return bool(np.nanmax(np.abs(sums - 1), initial=0) < 0.02)  # allows for rounding


def _score_beside(context: Context, column: str, prediction: str | None) -> Output | None:
    """Read a score, using the model's `prediction` column if any. None means use only the prediction."""
    is_ours = is_output(column) or column in context.stated
    is_paired = prediction is not None and not context.scale.logits and not holds_scores(context, prediction)
    try:
        score = read_score(context, column)
    except InputError:
        if is_ours or prediction != "prediction":
            raise
        return None
    if prediction and is_paired:
        try:
            predicted = read_prediction(context, prediction)
        except InputError:
            if np.nanmin(score.values, initial=1) >= 0.5:  # maybe a confidence, which needs the prediction
                raise
            return score
        if is_confidence_among_many(context, predicted, score):
            return None
        if is_confidence(context, predicted, score):
            return with_confidence(context, predicted, score)
    return score if is_ours or prediction != "prediction" else None


def _add_predictions(context: Context, free: list[str], known: dict[str, Output]) -> dict[str, Output]:
    """Return the `known` models, plus those that have only a prediction column."""
    models, used = dict(known), _columns_of(known)
    is_binary = context.vocabulary.system.is_binary
    plain = _plain_prediction(context, free)
    has_confidence = any(name in free for name in CONFIDENCES if is_output(name))
    for column in free:
        if not is_output(column) or is_score(column) or is_in_list(column) or column in used:
            continue
        # The plain prediction joins the unnamed model, as PyCaret's prediction_label and prediction_score do.
        is_plain = column == plain and (
            has_confidence or any(output.kind != "score" for output in known.values())
        )
        model = ONLY_MODEL if is_plain else model_of(column)
        if model in models:
            continue
        if not holds_scores(context, column):
            models[model] = read_prediction(context, column)
        elif is_binary:
            models[model] = read_score(context, column)
    return models


def _last_resort(context: Context, free: list[str]) -> dict[str, Output]:
    """Read one model under another tool's names, or raise if the columns show why none can be read."""
    system = context.vocabulary.system
    refuse_lists_of_other_lengths(context, free)
    if system.is_binary and (column := _probability_of_label_1(context, free)):
        return {ONLY_MODEL: read_score(context, column)}
    if column := _plain_prediction(context, free):
        return {ONLY_MODEL: read_prediction(context, column)}
    for column_set in find_class_columns(free, context.vocabulary):
        refuse_top_classes(context, column_set)
    for column_set in find_class_columns(filter(says_probability, free), context.vocabulary):
        return {model_in_stem(column_set.stem): read_class_columns(context, column_set)}
    # With no prediction to be confident in, a column called probability is that of label 1.
    names = PREDICTIONS if context.is_log or len(free) > 1 else (*PREDICTIONS, *PROBABILITIES)
    if system.is_binary and (column := next((name for name in names if name in free), None)):
        return {ONLY_MODEL: read_score(context, column)}
    if any(map(is_output, free)):
        try:
            system.binary_pairs()
        except InputError as error:
            columns = context.listed(filter(is_output, free))
            raise InputError(f"{context.table.source} has scores in {columns}. {error}") from error
    return {}


def _probability_of_label_1(context: Context, free: list[str]) -> str | None:
    """Return the one column named for the positive label, such as prob_spam or scores.abuse, or None."""
    vocabulary = context.vocabulary
    positive = [key for key, position in vocabulary.positions.items() if position == vocabulary.pair[0]]
    positive_columns = []
    for column in filter(says_probability, free):
        stem, label = next(
            ((s, key) for s, e in endings(column) if (key := vocabulary.key_in_header(e))), ("", "")
        )
        # Skip prob_not_spam, and a prob_1 that has a prob_2 beside it.
        is_negated = not {"non", "not", "no"}.isdisjoint(words(stem))
        has_next_class = label.isdecimal() and f"{stem}{int(label) + 1}" in free
        if [label] == positive and not is_negated and not has_next_class:
            positive_columns.append(column)
    return positive_columns[0] if len(positive_columns) == 1 else None
