"""Which column holds the true labels. Many tools write their prediction under `label`."""

from dataclasses import replace

import numpy as np

from evaluate.reader import Table
from evaluate.reader.instants import BLANKS
from evaluate.scores.evidence import is_cut_from, ranking
from evaluate.scores.headers import PLAIN_TRUTHS, is_score, may_be_output
from evaluate.scores.vocabulary import vocabulary_of
from queueing.system import System

_LOOKED_AT, _MOST_SCORES = 5_000, 8
# In standard errors. At 2, one unrelated column in twenty would be taken for the truth.
_PLAINLY_RELATED = 3


def choose_truth(table: Table, alternative: str, system: System, notes: list[str], advice: str) -> str:
    """Return the column of true labels: `label`, or the `alternative` whose header says that it is.

    `advice` is the setting that would choose the alternative.
    """
    sample = replace(table, frame=table.frame.iloc[:: len(table) // _LOOKED_AT + 1])
    label, other = _keys(sample, "label", system), _keys(sample, alternative, system)
    is_filled = ~np.isin(other, BLANKS)
    if (label == other)[is_filled].all():
        return "label"
    is_plain = alternative in PLAIN_TRUTHS
    fits = bool(np.isin(other[is_filled], _labels_of(system, label)).all())
    is_output = _is_models_output(sample, label)
    if is_plain and (is_output or (fits and is_filled.all())):
        return alternative
    may_fit = fits or (_is_confidence(sample) and _has_few_kinds(other, system))  # under other names
    if may_fit and is_output and _are_related(label, other):
        return alternative
    if is_plain or fits:
        notes.append(
            f"{table.header('label')!r} is taken as the truth, and {table.header(alternative)!r} differs "
            f"from it. If that is the truth, set {advice}."
        )
    return "label"


def _keys(sample: Table, column: str, system: System) -> np.ndarray:
    """Each cell in the form in which labels are matched. Raters' fractions are rounded."""
    names, vocabulary = sample.names(column), vocabulary_of(system, (), may_be_encoded=False)
    keys = np.array([vocabulary.key_of(name) for name in names.categories])[names.codes]
    values = sample.try_numbers(column)[0]
    return np.where((values > 0) & (values < 1), np.where(values >= 0.5, "1", "0"), keys)


def _labels_of(system: System, label: np.ndarray) -> list[str]:
    positive = vocabulary_of(system, (), may_be_encoded=False).spellings
    return [*system.labels, *positive, *(np.unique(label) if system.pools_labels else ())]


def _has_few_kinds(keys: np.ndarray, system: System) -> bool:
    return len(np.unique(keys)) <= len(system.labels)


def _is_models_output(sample: Table, label: np.ndarray) -> bool:
    """Whether it is the only output, or the scores beside it are the confidence in it, or it is their cut."""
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
    """Whether the only output is a number that the likeliest of the labels could have in every row."""
    outputs = list(filter(may_be_output, sample.frame))
    if len(outputs) != 1 or not (is_score(outputs[0]) or outputs[0] == "confidence"):
        return False
    values, kinds = sample.try_numbers(outputs[0])[0], len(sample.names("label").categories)
    values = values[~np.isnan(values)]
    whole = 100 if (values > 2).any() else 1
    return bool(len(values) and values.min() >= whole / max(kinds, 2))


def _are_related(label: np.ndarray, other: np.ndarray) -> bool:
    """A flag such as `gold`, for a test question, has the labels' values and nothing to do with them."""
    return abs(ranking(_is_commonest(label).astype(float), _is_commonest(other)).z) > _PLAINLY_RELATED


def _is_commonest(keys: np.ndarray) -> np.ndarray:
    kinds, counts = np.unique(keys, return_counts=True)
    return keys == kinds[counts.argmax()]
