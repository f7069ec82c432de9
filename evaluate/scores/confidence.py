"""Deciding whether a binary model's score is P(label 1), or its confidence in the label that it predicts.

A confidence is high for either label, so mistaking it for P(label 1) ruins the ranking. A row is *flagged* if
label 1 is predicted. The limits below are conventions.
"""

from dataclasses import replace

import numpy as np

from evaluate.scores.context import Context, Output
from evaluate.scores.evidence import is_cut_from, ranking
from evaluate.scores.headers import is_score
from queueing.errors import InputError

_NEARLY_ALL = 0.98
# Strong and weak evidence, as the z-score of an area under the ROC curve (AUC).
_STRONG_Z, _WEAK_Z = 3, 2
_FEWEST_ROWS, _FEWEST_VALUES = 20, 5
# The AUC of a column that hardly separates the labels, and of one that separates them well.
_POOR_AUC, _GOOD_AUC = 0.55, 0.9
# A collapsed model's P(label 1) may also stay over 0.5, but is not expected to reach this.
_HIGH_CONFIDENCE = 0.95


def is_confidence(context: Context, prediction: Output, score: Output) -> bool:
    """Return True for a confidence in the prediction, and False for P(label 1). Raise if it is neither."""
    (column,), positive = score.columns, context.vocabulary.pair[0]
    if column == "confidence" and column in context.stated:
        return True
    values, predicted = score.values[context.rows], prediction.values[context.rows]
    is_filled = ~np.isnan(values) & (predicted >= 0)
    values, is_flagged = values[is_filled], predicted[is_filled] == positive
    if is_flagged.all():  # both readings are then the same
        return False
    is_high = np.mean(values >= 0.5) >= _NEARLY_ALL
    if is_cut_from(values, is_flagged):  # the prediction is a threshold on the score, as with P(label 1)
        return bool(is_high and "conf" in column)
    truth = context.truth[context.rows][is_filled]
    is_unflagged = ~is_flagged & (truth >= 0)
    # Among unflagged rows, the false negatives have a higher P(label 1), but a lower confidence.
    unflagged_z = ranking(values[is_unflagged], truth[is_unflagged] == positive).z
    if unflagged_z > _STRONG_Z:
        return False
    # A confidence is over 0.5, or yields the prediction by a threshold once converted to P(label 1).
    if is_high or is_cut_from(np.where(is_flagged, values, 1 - values), is_flagged):
        return True
    if (
        np.median(values[~is_flagged]) > 0.5
        and context.ranking(score.values[context.rows], positive).z < _WEAK_Z
    ):
        _refuse_unclear(context, prediction, score)
    return False


def is_confidence_among_many(context: Context, prediction: Output, score: Output) -> bool:
    """Return whether a score is the confidence in one of over two labels, which gives no P(label 1)."""
    if len(context.sample.names(prediction.columns[0]).categories.drop("", errors="ignore")) <= 2:
        return False
    is_flagged = prediction.values[context.rows] == context.vocabulary.pair[0]
    is_pooled = context.vocabulary.system.pools_labels
    return is_pooled and ranking(score.values[context.rows], is_flagged).auc < _GOOD_AUC


def _refuse_unclear(context: Context, prediction: Output, score: Output) -> None:
    (column,), (predicted,) = score.columns, prediction.columns
    override = context.setting("confidence", context.table.header(column))
    raise InputError(
        f"{context.table.source}: {context.quoted(column)} is mostly high where {context.quoted(predicted)} "
        f"is {context.vocabulary.name(context.vocabulary.pair[1])}, so it is not {score.meaning}. If it is "
        f"the confidence in that prediction, set {override}. "
        f"To use the prediction alone, set {context.ignoring(column)}."
    )


def with_confidence(context: Context, prediction: Output, score: Output) -> Output:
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


def check_lone_score(context: Context, score: Output, is_only_model: bool) -> None:
    """Warn of, or refuse, a score that looks like the confidence in a prediction that is missing.

    A binary confidence is never under 0.5, and is often distributed alike for both labels.
    """
    if context.scale.logits or np.nanmin(score.values, initial=1) < 0.5:
        return
    (column,), values = score.columns, score.values[context.rows]
    fit = context.ranking(values, context.vocabulary.pair[0])
    is_labelled = context.truth[context.rows] >= 0
    if is_labelled.sum() < _FEWEST_ROWS or len(np.unique(values)) < _FEWEST_VALUES:
        return
    if context.is_log and fit.z > _STRONG_Z:  # a log may hold only the flagged jobs
        return
    prediction_column = f"prediction{column.removeprefix('score')}" if is_score(column) else "prediction"
    warning = (
        f"{context.quoted(column)} is never under 0.5, so it may be the confidence in a predicted label and "
        f"not {score.meaning}. If so, set {context.setting(prediction_column, 'NAME')}, or if the label "
        f"is that prediction, {context.setting('label', 'NAME')} for the truth.{context.offer_labels()}"
    )
    is_clear = (fit.auc < _POOR_AUC or fit.z < _WEAK_Z) and np.nanmax(values) > _HIGH_CONFIDENCE
    if is_clear and is_only_model and not context.is_log and column not in context.stated:
        override = context.setting("score", context.table.header(column))
        raise InputError(
            f"{context.table.source}: {warning} If the score is {score.meaning}, set {override}."
        )
    context.notes.append(warning)
