"""Fit several scores into one calibrated model of the class: the `Combination` that a plan stores.

The model is an additive logistic regression with a linear spline of each column. Each label is fitted against
the commonest one, which gives the multinomial logits (Begg and Gray, 1984). Each column has its own
smoothness penalty, set by MacKay's (1992) evidence updates, so a column that adds nothing is shrunk away.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from evaluate.score_table import COMBINED, Sample, ScoreTable, label_of_class, stratified_folds
from queueing.scheduler.combination import Combination, Term
from queueing.scheduler.intake import ScoreForm, sigmoid
from queueing.system import System

_FOLDS = 5
# The knots, as quantiles with every label counted equally, since a rare label's scores matter most. The outer
# ones keep outliers from stretching the last pieces.
_KNOT_QUANTILES = np.linspace(0.005, 0.995, 7)
# The others are conventions. A fit takes at most this many rows of each label, which bounds its time.
_MAX_ROWS_PER_LABEL = 30_000
# A bend between two pieces is penalised this many times as much as a piece's rise.
_BEND_PENALTY = 4.0
# The gamma prior of a column's penalty, doubled. It keeps the penalty finite, even if the labels separate.
_PRIOR_SHAPE, _PRIOR_RATE = 1.0, 0.01
# For Newton's method. The step and the tolerance are in log odds.
_MAX_ITERATIONS, _MAX_STEP, _TOLERANCE = 40, 4.0, 1e-2


def with_combined(table: ScoreTable, columns: Sequence[str]) -> ScoreTable:
    """Add the model `combined` to a table with signals. No row is scored by a fit that saw it."""
    system, val, test = table.system, table.val, table.test
    assert val.signals is not None
    combination, held_out = cross_fit(system, columns, val.signals, val.true_class)

    def scored(sample: Sample, probabilities: np.ndarray) -> Sample:
        return replace(sample, values=sample.values | {COMBINED: as_output(system, probabilities)})

    if test and test.signals is not None:
        test = scored(test, combination.probabilities(test.signals))
    forms = table.forms | {COMBINED: ScoreForm(combination=combination)}
    return replace(table, val=scored(val, held_out), test=test, forms=forms)


def as_output(system: System, probabilities: np.ndarray) -> np.ndarray:
    """Return probabilities by label as a `Sample` holds them: with two labels, only that of label 1."""
    return (
        probabilities[:, system.labels.index(system.binary_labels[0])]
        if system.binary_labels
        else probabilities
    )


def cross_fit(
    system: System, columns: Sequence[str], signals: np.ndarray, true_class: np.ndarray
) -> tuple[Combination, np.ndarray]:
    """Return the fit to all rows, and each row's probabilities from a fit to the other folds."""
    label = label_of_class(system)[true_class]
    fold_of_row, labels = stratified_folds(label, _FOLDS, seed=0), len(system.labels)
    held_out = np.empty((len(label), labels))
    for fold in range(_FOLDS):
        is_out = fold_of_row == fold
        held_out[is_out] = _fit(columns, signals[~is_out], label[~is_out], labels).probabilities(
            signals[is_out]
        )
    return _fit(columns, signals, label, labels), held_out


def _fit(columns: Sequence[str], signals: np.ndarray, label: np.ndarray, labels: int) -> Combination:
    rng, sizes = np.random.default_rng(0), np.bincount(label, minlength=labels)
    kept = np.concatenate(
        [rng.permutation(np.flatnonzero(label == k))[:_MAX_ROWS_PER_LABEL] for k in range(labels)]
    )
    signals, label = signals[kept], label[kept]
    log_thinning = np.log(np.maximum(sizes / _MAX_ROWS_PER_LABEL, 1))
    knots = [_knots(values, 1 / np.bincount(label)[label]) for values in signals.T]
    blocks, centres = zip(*map(_basis, signals.T, knots), strict=True)
    design, widths = np.column_stack([np.ones(len(label)), *blocks]), [block.shape[1] for block in blocks]

    reference, coefficients = int(sizes.argmax()), np.zeros((design.shape[1], labels))
    for k in set(range(labels)) - {reference}:
        pair = (label == k) | (label == reference)
        coefficients[:, k] = _logistic_fit(design[pair], label[pair] == k, widths)
    intercepts, terms = coefficients[0] + log_thinning, []
    by_column = np.split(coefficients[1:], np.cumsum(widths)[:-1])
    for column, column_knots, centre, (*rises, if_missing) in zip(
        columns, knots, centres, by_column, strict=True
    ):
        rises = np.reshape(rises, (-1, labels))  # type: ignore[assignment]
        effects = np.vstack([np.zeros(labels), np.cumsum(rises, axis=0)]) - centre @ rises + intercepts
        effects_by_knot = tuple(map(tuple, effects.tolist()))
        terms.append(
            Term(
                column,
                tuple(column_knots.tolist()),
                effects_by_knot,
                tuple((if_missing + intercepts).tolist()),
            )
        )
        intercepts = np.zeros(labels)  # the first term carries them
    return Combination(tuple(terms))


def _knots(values: np.ndarray, row_weights: np.ndarray) -> np.ndarray:
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]  # NaN sorts last
    if not len(order):
        return np.zeros(1)
    cumulative = row_weights[order].cumsum()
    knots = np.unique(values[order][np.searchsorted(cumulative, _KNOT_QUANTILES * cumulative[-1])])
    return knots if len(knots) > 1 else np.unique(values[order[[0, -1]]])  # as for a rare flag


def _basis(values: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's design, and the means that centred it.

    It has a ramp from 0 to 1 between each two knots, and then a flag for a blank. A blank lies at the ramps'
    means, so it counts as average unless the rows show otherwise.
    """
    is_blank = np.isnan(values)
    ramps = ((values[:, None] - knots[:-1]) / np.diff(knots)).clip(0, 1)
    means = ramps[~is_blank].sum(axis=0) / max(np.count_nonzero(~is_blank), 1)
    return np.column_stack([np.nan_to_num(ramps - means), is_blank]), means


def _logistic_fit(design: np.ndarray, is_hit: np.ndarray, widths: list[int]) -> np.ndarray:
    """Return the posterior mode: the intercept, and then each column's `widths` coefficients."""
    column_of = np.repeat(np.arange(1 + len(widths)), [1, *widths])
    roughness = np.eye(len(column_of))
    for first, width in zip(1 + np.cumsum(widths) - widths, widths, strict=True):
        bends, ramps = np.diff(np.eye(width - 1), axis=0), slice(first, first + width - 1)
        roughness[ramps, ramps] += _BEND_PENALTY * bends.T @ bends
    coefficients, strengths = np.zeros(len(column_of)), np.full(1 + len(widths), 0.1)
    for _ in range(_MAX_ITERATIONS):
        strengths[0] = _PRIOR_RATE  # the intercept is all but free
        p, penalty = sigmoid(design @ coefficients), roughness * strengths[column_of]
        information = (design.T * (p * (1 - p))) @ design
        covariance = np.linalg.inv(information + penalty)
        step = covariance @ (design.T @ (is_hit - p) - penalty @ coefficients)
        length = np.abs(design @ step).max()
        coefficients += step / max(length / _MAX_STEP, 1)
        if length < _TOLERANCE:
            break
        determined = np.bincount(column_of, (covariance * information).sum(axis=1))  # effective parameters
        sizes = np.bincount(column_of, coefficients * (roughness @ coefficients))
        strengths = (determined + _PRIOR_SHAPE) / (sizes + _PRIOR_RATE)
    return coefficients
