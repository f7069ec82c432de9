"""Choosing the column of true labels, since many tools write their prediction under `label`."""

from dataclasses import replace

import numpy as np

from evaluate.inputs.tables import Table
from evaluate.inputs.times.instants import BLANKS
from evaluate.scores.evidence import is_cut_from, ranking
from evaluate.scores.headers import PLAIN_TRUTHS, is_score, may_be_output
from evaluate.scores.vocabulary import vocabulary_of
from queueing.system import System

_SAMPLE_ROWS, _MOST_SCORES = 5_000, 8  # the rows and the output columns to inspect, which bound the time
# A z-score. At 2, one unrelated column in twenty would be mistaken for the truth.
_STRONG_Z = 3


def choose_truth(table: Table, alternative: str, system: System, notes: list[str], advice: str) -> str:
    """Return the column of true labels: "label", or `alternative`, such as y_true or target.

    "label" loses only if there is evidence that it is a prediction, or `alternative` can mean nothing else.
    If unsure, add a note that quotes `advice`, the setting that chooses the alternative.
    """
    sample = replace(table, frame=table.frame.iloc[:: len(table) // _SAMPLE_ROWS + 1])
    label, other = _keys(sample, "label", system), _keys(sample, alternative, system)
    is_filled = ~np.isin(other, BLANKS)
    if (label == other)[is_filled].all():
        return "label"
    is_plain = alternative in PLAIN_TRUTHS
    fits = bool(np.isin(other[is_filled], _labels_of(system, label)).all())
    is_output = _is_models_output(sample, label)
    if is_plain and (is_output or (fits and is_filled.all())):
        return alternative
    may_fit = fits or (_is_confidence(sample) and _has_few_values(other, system))  # renamed labels
    if may_fit and is_output and _are_related(label, other):
        return alternative
    if is_plain or fits:
        notes.append(
            f"{table.header('label')!r} is taken as the truth, and {table.header(alternative)!r} differs "
            f"from it. If that is the truth, set {advice}."
        )
    return "label"


def _keys(sample: Table, column: str, system: System) -> np.ndarray:
    """Return each cell's label key. A fraction of raters is rounded to 1 or 0."""
    names, vocabulary = sample.names(column), vocabulary_of(system, (), may_be_encoded=False)
    keys = np.array([vocabulary.key_of(name) for name in names.categories])[names.codes]
    values = sample.try_numbers(column)[0]
    return np.where((values > 0) & (values < 1), np.where(values >= 0.5, "1", "0"), keys)


def _labels_of(system: System, label: np.ndarray) -> list[str]:
    positive = vocabulary_of(system, (), may_be_encoded=False).spellings
    return [*system.labels, *positive, *(np.unique(label) if system.pools_labels else ())]


def _has_few_values(keys: np.ndarray, system: System) -> bool:
    return len(np.unique(keys)) <= len(system.labels)


def _is_models_output(sample: Table, label: np.ndarray) -> bool:
    """Return whether the `label` column looks like a prediction.

    It does if the table has no other output, or only a confidence, or if a threshold on a score yields it.
    """
    outputs = list(filter(may_be_output, sample.frame))
    if not outputs or _is_confidence(sample):
        return True
    for column in outputs[:_MOST_SCORES]:
        values = sample.try_numbers(column)[0]
        is_highest = label == label[np.nan_to_num(values, nan=-np.inf).argmax()]
        if len(np.unique(values)) > 2 and is_cut_from(values, is_highest):
            return True
    return False


def _is_confidence(sample: Table) -> bool:
    """Return whether the only output is at least 1/K for K labels, as the top probability always is."""
    outputs = list(filter(may_be_output, sample.frame))
    if len(outputs) != 1 or not (is_score(outputs[0]) or outputs[0] == "confidence"):
        return False
    values, label_count = sample.try_numbers(outputs[0])[0], len(sample.names("label").categories)
    values = values[~np.isnan(values)]
    full_scale = 100 if (values > 2).any() else 1
    return bool(len(values) and values.min() >= full_scale / max(label_count, 2))


def _are_related(label: np.ndarray, other: np.ndarray) -> bool:
    """Test two columns for association. A flag such as `gold` may be 1/0, yet unrelated to the label."""
    return abs(ranking(_is_commonest(label).astype(float), _is_commonest(other)).z) > _STRONG_Z


def _is_commonest(keys: np.ndarray) -> np.ndarray:
    distinct, counts = np.unique(keys, return_counts=True)
    return keys == distinct[counts.argmax()]
