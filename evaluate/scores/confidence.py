"""Telling P(label 1) from the confidence in a predicted label, which is high for either label."""

from dataclasses import replace

import numpy as np

from evaluate.scores.context import Context, Output
from evaluate.scores.evidence import is_cut_from, ranking
from evaluate.scores.headers import is_score
from queueing.errors import InputError

_NEARLY_ALL = 0.98
# In standard errors.
_PLAIN, _LIKELY = 3, 2
_FEWEST_ROWS, _FEWEST_VALUES = 20, 5
# The area under the ROC curve of a column that tells the labels apart hardly at all, and well.
_BLIND, _SHARP = 0.55, 0.9
# A model that has collapsed may also stay over 0.5, but is never this sure.
_SURE = 0.95


def is_confidence(context: Context, prediction: Output, score: Output) -> bool:
    """Raises if the score can be neither that nor P(label 1)."""
    (column,), one = score.columns, context.vocabulary.pair[0]
    if column == "confidence" and column in context.stated:
        return True
    values, predicted = score.values[context.rows], prediction.values[context.rows]
    is_filled = ~np.isnan(values) & (predicted >= 0)
    values, is_flagged = values[is_filled], predicted[is_filled] == one
    if is_flagged.all():  # both readings are then the same
        return False
    is_high = np.mean(values >= 0.5) >= _NEARLY_ALL
    if is_cut_from(values, is_flagged):
        return bool(is_high and "conf" in column)
    truth = context.truth[context.rows][is_filled]
    is_passed = ~is_flagged & (truth >= 0)
    # Among the rows that it passed, a model is less sure of those that it should have flagged.
    rises_with_label = ranking(values[is_passed], truth[is_passed] == one).z
    if rises_with_label > _PLAIN:
        return False
    if is_high or is_cut_from(np.where(is_flagged, values, 1 - values), is_flagged):
        return True
    if np.median(values[~is_flagged]) > 0.5 and context.ranking(score.values[context.rows], one).z < _LIKELY:
        _refuse_unclear(context, prediction, score)
    return False


def is_confidence_among_many(context: Context, prediction: Output, score: Output) -> bool:
    """Where several labels are pooled, the confidence in one of them does not give P(label 1)."""
    if len(context.sample.names(prediction.columns[0]).categories.drop("", errors="ignore")) <= 2:
        return False
    is_flagged = prediction.values[context.rows] == context.vocabulary.pair[0]
    is_pooled = context.vocabulary.system.pools_labels
    return is_pooled and ranking(score.values[context.rows], is_flagged).auc < _SHARP


def _refuse_unclear(context: Context, prediction: Output, score: Output) -> None:
    (column,), (predicted,) = score.columns, prediction.columns
    stating = context.setting("confidence", context.table.header(column))
    raise InputError(
        f"{context.table.source}: {context.quoted(column)} is mostly high where {context.quoted(predicted)} "
        f"is {context.vocabulary.name(context.vocabulary.pair[1])}, so it is not {score.meaning}. If it is "
        f"the confidence in that prediction, set {stating}. "
        f"To use the prediction alone, set {context.ignoring(column)}."
    )


def with_confidence(context: Context, prediction: Output, score: Output) -> Output:
    """P(label 1), from the two."""
    one = context.vocabulary.pair[0]
    values = np.where(prediction.values == one, score.values, 1 - score.values)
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


def doubt_lone_score(context: Context, score: Output, is_only_model: bool) -> None:
    """A confidence with no prediction beside it is never under 0.5, and is often alike for both labels."""
    if context.scale.logits or np.nanmin(score.values, initial=1) < 0.5:
        return
    (column,), values = score.columns, score.values[context.rows]
    found = context.ranking(values, context.vocabulary.pair[0])
    is_labelled = context.truth[context.rows] >= 0
    if is_labelled.sum() < _FEWEST_ROWS or len(np.unique(values)) < _FEWEST_VALUES:
        return
    if context.is_log and found.z > _PLAIN:  # it may hold only the jobs that were flagged
        return
    ours = f"prediction{column.removeprefix('score')}" if is_score(column) else "prediction"
    doubt = (
        f"{context.quoted(column)} is never under 0.5, so it may be the confidence in a predicted label and "
        f"not {score.meaning}. If so, set {context.setting(ours, 'NAME')}, or if the label is that "
        f"prediction, {context.setting('label', 'NAME')} for the truth.{context.offer_labels()}"
    )
    is_plain = (found.auc < _BLIND or found.z < _LIKELY) and np.nanmax(values) > _SURE
    if is_plain and is_only_model and not context.is_log and column not in context.stated:
        stating = context.setting("score", context.table.header(column))
        raise InputError(f"{context.table.source}: {doubt} If the score is {score.meaning}, set {stating}.")
    context.notes.append(doubt)
