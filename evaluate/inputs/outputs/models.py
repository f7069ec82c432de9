"""Group the columns of a score table or review log into models.

`read_outputs` prefers class probabilities, then one score a row, then a predicted class. pcmu's own column
names (`ours`: score, prediction, and either with _MODEL) come before other tools' names. `free` holds the
columns that no model has claimed. Label 1 is the positive label of a binary queue, and a row is *flagged* if
that is predicted.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from evaluate.inputs.evidence import STRONG_Z, WEAK_Z, is_cut_from, ranking
from evaluate.inputs.headers import (
    CONFIDENCES,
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
from evaluate.inputs.labels import positive_answers, vocabulary_of
from evaluate.inputs.outputs.checks import check_outputs, offer_outputs
from evaluate.inputs.outputs.class_columns import (
    ClassColumns,
    are_one_model,
    find_class_columns,
    read_class_columns,
)
from evaluate.inputs.outputs.values import Context, Output, read_prediction, read_score
from evaluate.inputs.questions import Question
from evaluate.score_table import ONLY_MODEL
from queueing.errors import InputError, LimitError, quoted_list
from queueing.names import label_key
from queueing.scheduler.intake import snap_to_scale
from queueing.system import System

# A limit in docs/formats.md.
MAX_MODELS = 2_000
# A column with more distinct integers than this that are not labels holds scores. A convention.
_MOST_CODES = 10
# Conventions: the share of a confidence's values that are 0.5 or more, and the AUC of a good separation.
_CONFIDENT_SHARE, _GOOD_AUC = 0.98, 0.9


def read_outputs(context: Context, names: dict[str, str]) -> dict[str, Output]:
    """Read each model's output, and return them by model name. `names` is as from `find_outputs`."""
    columns, system = list(context.table.frame), context.vocabulary.system
    refuse_too_many_models(context.table.source, columns, system)
    # If `prediction` holds classes, other tools' columns count only if stated. Using them would change the
    # candidate's name and its scheduler's input, which existing programs rely on.
    ours = [column for column in columns if column.startswith(OUTPUTS) or column in context.stated]
    usable = ours if "prediction" in ours and not _holds_scores(context, "prediction") else columns
    models = _class_probabilities(context, usable)
    claimed = _columns_of(models)
    free = [column for column in usable if column not in claimed]
    if system.is_binary:
        models = _read_scores(context, free, models) | models
    models = _add_predictions(context, free, models) or _last_resort(context, free)
    _check_count(context.table.source, len(models))

    for column in _columns_of(models):  # a column that is not in `names` was made from some that are gone
        gone = (
            () if column in names else [key for name, key in names.items() if name not in context.table.frame]
        )
        context.mapping.columns[column if column != "label" else "prediction"] = tuple(
            gone or [names[column]]
        )
    check_outputs(context, models)
    offer_outputs(context, models)
    position_of = {column: position for position, column in enumerate(columns)}

    def rank(model: str) -> tuple[bool, int]:  # the first model is the default base
        return system.is_binary and models[model].kind == "prediction", position_of[models[model].columns[-1]]

    return {model: models[model] for model in sorted(models, key=rank)}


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
        raise LimitError(f"{source} has {models:,} models, over the limit of {MAX_MODELS:,}. Remove some.")


def _columns_of(models: dict[str, Output]) -> set[str]:
    return {column for output in models.values() for column in output.columns}


def _holds_scores(context: Context, column: str) -> bool:
    """Return whether a column that is named like a prediction holds scores, and not labels."""
    values = context.sample.try_numbers(column)[0]
    distinct = np.unique(values[~np.isnan(values)])
    known = context.vocabulary.spellings
    non_labels = np.array([value for value in distinct[:1_000] if label_key(value) not in known])
    return bool((non_labels != non_labels.round()).any()) or len(non_labels) > max(_MOST_CODES, len(known))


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
        # With over two labels, prediction_0 to prediction_2 cannot each be a model that flags just one.
        is_one_hot = len(column_set.labels) > 2 and all(
            column.startswith("prediction") and set(context.sample.try_numbers(column)[0]) <= {0, 1}
            for column in column_set.labels
        )
        is_certain = must_fit or is_one_hot or all(map(is_in_list, column_set.labels))
        if is_certain or are_one_model(context, column_set):
            models[model] = read_class_columns(context, column_set)
            claimed |= set(column_set.labels)
    return models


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
            models[model] = _turned_to_label_1(context, output) if output.kind == "score" else output
    return models


def _plain_prediction(context: Context, free: list[str]) -> str | None:
    """Return the column of predicted classes whose header names no model, or None."""
    names = (*PREDICTIONS, "label")
    return next((column for column in names if column in free and not _holds_scores(context, column)), None)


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
    is_paired = (
        prediction is not None and not context.options.logits and not _holds_scores(context, prediction)
    )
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
        if _is_confidence_among_many(context, predicted, score):
            return None
        if _is_confidence(context, predicted, score):
            return _with_confidence(context, predicted, score)
    return score if is_ours or prediction != "prediction" else None


def _is_confidence(context: Context, prediction: Output, score: Output) -> bool:
    """Return True for a confidence in the prediction, and False for P(label 1). Raise if it is neither."""
    (column,), positive = score.columns, context.vocabulary.pair[0]
    if column == "confidence" and column in context.stated:
        return True
    values, predicted = score.values[context.rows], prediction.values[context.rows]
    is_filled = ~np.isnan(values) & (predicted >= 0)
    values, is_flagged = values[is_filled], predicted[is_filled] == positive
    if is_flagged.all():  # both readings are then the same
        return False
    is_high = np.mean(values >= 0.5) >= _CONFIDENT_SHARE
    if is_cut_from(values, is_flagged):  # the prediction is a threshold on the score, as with P(label 1)
        return bool(is_high and "conf" in column)
    truth = context.truth[context.rows][is_filled]
    is_unflagged = ~is_flagged & (truth >= 0)
    # Among unflagged rows, the false negatives have a higher P(label 1), but a lower confidence.
    unflagged_z = ranking(values[is_unflagged], truth[is_unflagged] == positive).z
    if unflagged_z > STRONG_Z:
        return False
    # A confidence is over 0.5, or yields the prediction by a threshold once converted to P(label 1).
    if is_high or is_cut_from(np.where(is_flagged, values, 1 - values), is_flagged):
        return True
    if (
        np.median(values[~is_flagged]) > 0.5
        and context.ranking(score.values[context.rows], positive).z < WEAK_Z
    ):
        raise Question(
            f"{context.table.source}: {context.quoted(column)} is mostly high where "
            f"{context.quoted(prediction.columns[0])} is "
            f"{context.vocabulary.name(context.vocabulary.pair[1])}, so it is not {score.meaning}.",
            [
                context.naming("confidence", column, "if it is the confidence in that prediction"),
                context.ignoring(column, "to use the prediction alone"),
            ],
        )
    return False


def _is_confidence_among_many(context: Context, prediction: Output, score: Output) -> bool:
    """Return whether a score is the confidence in one of over two labels, which gives no P(label 1)."""
    if len(context.sample.names(prediction.columns[0]).categories.drop("", errors="ignore")) <= 2:
        return False
    is_flagged = prediction.values[context.rows] == context.vocabulary.pair[0]
    is_pooled = context.vocabulary.system.pools_labels
    return is_pooled and ranking(score.values[context.rows], is_flagged).auc < _GOOD_AUC


def _with_confidence(context: Context, prediction: Output, score: Output) -> Output:
    """Combine a prediction and the confidence in it into P(label 1)."""
    positive = context.vocabulary.pair[0]
    values = np.where(prediction.values == positive, score.values, 1 - score.values)
    values = values.round(12)  # so that 1 - 0.9 is at a threshold of 0.1
    values[prediction.values < 0] = np.nan
    return replace(
        score,
        kind="confidence",
        columns=(*prediction.columns, *score.columns),
        values=values,
        meaning=f"{prediction.meaning} and the confidence in it, and give {score.meaning}",
        is_guess=prediction.is_guess,
        predicted=prediction.predicted,
    )


def _turned_to_label_1(context: Context, score: Output) -> Output:
    """Return a score as P(label 1), taking its complement if its header names the negative label.

    score_ham is P(ham) if it also ranks label 1 worse than chance. Otherwise "ham" is the name of a model.
    """
    (column,), vocabulary = score.columns, context.vocabulary
    label = vocabulary.key_in_header(" ".join(words(model_of(column))))
    if not is_score(column) or label is None or label != vocabulary.other_label:
        return score
    limit = STRONG_Z if label.isdecimal() else 0  # models are often numbered
    if context.ranking(score.values[context.rows], vocabulary.pair[0]).z >= -limit:
        return score
    name, values = vocabulary.spellings[label], (1 - score.values).round(12)
    predicted = {name: vocabulary.system.labels[vocabulary.pair[1]]}
    meaning = f"for {name!r}, and gives {score.meaning}"
    # A scheduler reads P(ham) as the confidence in a prediction that is always ham.
    return replace(score, kind="confidence", values=values, meaning=meaning, predicted=predicted)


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
        if not _holds_scores(context, column):
            models[model] = read_prediction(context, column)
        elif is_binary:
            models[model] = read_score(context, column)
    return models


def _last_resort(context: Context, free: list[str]) -> dict[str, Output]:
    """Read one model under another tool's names, or raise if the columns show why none can be read."""
    source, vocabulary, system = context.table.source, context.vocabulary, context.vocabulary.system
    if entries := list(filter(is_in_list, free)):
        raise InputError(
            f"{source}: {context.listed(entries)} are {len(entries)} numbers a row, and the labels are "
            f"{quoted_list(vocabulary.spellings.values())}. Give one probability for each label."
        )
    if system.is_binary and (column := _probability_of_label_1(context, free)):
        return {ONLY_MODEL: read_score(context, column)}
    if column := _plain_prediction(context, free):
        return {ONLY_MODEL: read_prediction(context, column)}
    for column_set in find_class_columns(free, vocabulary):
        is_blank = np.column_stack([context.sample.try_numbers(column)[1] for column in column_set.labels])
        if is_blank.any(axis=1).all() and not is_blank.all(axis=0).any():  # a service returned its top k
            raise InputError(
                f"{source}: each row has only some of {context.listed(column_set.labels)}. Export every "
                "class's probability, as with top_k=None, or add the likeliest class as a 'prediction' "
                "column."
            )
    for column_set in find_class_columns(filter(says_probability, free), vocabulary):
        return {model_in_stem(column_set.stem): read_class_columns(context, column_set)}
    # With no prediction to be confident in, a column called probability is that of label 1.
    names = PREDICTIONS if context.is_log or len(free) > 1 else (*PREDICTIONS, *PROBABILITIES)
    if system.is_binary and (column := next((name for name in names if name in free), None)):
        return {ONLY_MODEL: read_score(context, column)}
    if scores := list(filter(is_output, free)):
        try:
            system.binary_pairs()
        except InputError as error:
            truth = pd.Categorical.from_codes(
                np.maximum(context.truth[context.rows], -1), [*system.label_names.values()]
            )
            values = context.sample.try_numbers(scores[0])[0]
            answers = positive_answers(truth[truth.codes >= 0], values[truth.codes >= 0])
            problem = f"{source} has scores in {context.listed(scores)}. {error}"
            raise Question(problem, answers) from error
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
