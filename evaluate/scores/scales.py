"""Converting a column of probabilities, percentages or logits to probabilities, with checks of its range."""

import math
from dataclasses import replace

import numpy as np

from evaluate.scores.context import Context, Output
from queueing.errors import InputError
from queueing.scheduler.intake import PER_CENT, sigmoid, snap_to_scale

# Percentages must exceed this somewhere, or they may be ratings. This and the shares below are conventions.
_MIN_TOP_PERCENT = 50
# Up to this share of values outside 0 to 1 are outliers, and not a sign of another scale.
_OUTLIER_SHARE = 0.05
_FEW_ROWS = 10  # with fewer, the signs of the values show nothing
# A logit up to this size keeps its rank as a probability, even one that is rounded to 12 digits.
_SAFE_LOGIT = 20
# Ties among a smaller share of the rows are too few to fill a bin.
_SATURATED = 0.01


def read_score(context: Context, column: str) -> Output:
    """Read a column of probabilities, per cent or logits, as probabilities."""
    values, scale = context.numbers(column), context.scale
    meaning = "the confidence"
    if context.vocabulary.system.is_binary:
        meaning = f"P({context.vocabulary.name(context.vocabulary.pair[0])})"
    output = Output("score", (column,), values, meaning)
    if scale.logits:
        check_logits(context, column, values)
        probabilities = sigmoid(values)
        note_saturation(context, (column,), values, probabilities)
        return replace(output, values=probabilities, meaning=f"the logit of {meaning}")
    top = snap_to_scale(np.nanmax(values, initial=0))
    is_percent = scale.percent
    if is_percent is None:
        is_percent = top > 1 and looks_like_percent(values)
    elif is_percent and top <= 1:
        is_percent = _is_small_percent(context, column)
    full_scale = PER_CENT if is_percent else 1
    values = snap_to_scale(values, full_scale)
    _require_range(context, column, values, full_scale)
    if not is_percent:
        return replace(output, values=values)
    return replace(output, values=values / PER_CENT, meaning=f"{meaning} in per cent", is_percent=True)


def looks_like_percent(values: np.ndarray) -> bool:
    """Return whether the values span 0 to 100, and are not probabilities with a few outliers."""
    values = snap_to_scale(values[~np.isnan(values)], PER_CENT)
    if not len(values) or values.min() < 0 or not _MIN_TOP_PERCENT < values.max() <= PER_CENT:
        return False
    return not _are_outliers(values)


def _are_outliers(values: np.ndarray) -> bool:
    """Return whether the values over 1 are outliers: they are few, or the density drops sharply at 1."""
    over = np.count_nonzero(values > 1)
    if over <= max(1, _OUTLIER_SHARE * len(values)):
        return True
    # Percentages would be about as dense in (1, 2] as in (0.5, 1), so `just_over` would be the larger.
    just_under = np.count_nonzero((values > 0.5) & (values < 1))
    just_over = np.count_nonzero((values > 1) & (values <= 2))
    return bool(just_under > 2 + 4 * just_over and just_under > _OUTLIER_SHARE * len(values))


def _is_small_percent(context: Context, column: str) -> bool:
    """Return whether values up to 1 are percentages, and warn. Cells such as 80% are already divided."""
    if context.sample.text(column).str.contains("%").any():
        return False
    context.notes.append(
        f"With percent=true, no value of {context.quoted(column)} is over 1%. If it holds probabilities, "
        "leave percent out."
    )
    return True


def check_logits(context: Context, column: str, values: np.ndarray) -> None:
    """Warn of, or refuse, supposed logits that are never negative. Real logits have both signs."""
    if snap_to_scale(np.nanmin(values, initial=0)) < 0 or np.count_nonzero(~np.isnan(values)) < _FEW_ROWS:
        return
    name, low, top = context.quoted(column), np.nanmin(values), np.nanmax(values)
    if snap_to_scale(top) <= 1:
        context.notes.append(
            f"With logits=true, every value of {name} lies in 0 to 1, as probabilities do. If they are, "
            "every row counts as over 0.5 and the result is wrong: leave logits out"
            f"{', and do not use a plan that was made from logits' * context.is_log}."
        )
    elif looks_like_percent(values.ravel()):
        raise InputError(
            f"{context.table.source}: {name} runs from {low:g} to {top:g}, as per cent do and logits do not. "
            "Leave logits=true out."
        )
    else:
        context.notes.append(
            f"With logits=true, {name} runs from {low:g} to {top:g} and is never negative, so every row "
            "counts as over 0.5. If these are ratings or per cent, the result is wrong: scale them to 0 to 1."
        )


def note_saturation(
    context: Context, columns: tuple[str, ...], logits: np.ndarray, probabilities: np.ndarray
) -> None:
    """Add a note if logits that differ have become the same probability, 0 or 1, in many rows."""
    is_tied = np.zeros(len(logits), bool)
    for end in (0, 1):
        is_at_end = probabilities == end
        if is_at_end.any() and np.ptp(logits[is_at_end]):
            is_tied |= is_at_end
    is_filled = ~np.isnan(logits)
    if is_tied.sum() <= _SATURATED * is_filled.sum():
        return
    # Use a quantile: dividing by an outlier, such as a mask's 1e30, would squeeze all other scores to 0.5.
    size = np.quantile(np.abs(logits[is_filled]), 1 - _SATURATED, method="higher")
    divisor = 10 ** math.ceil(math.log10(size / _SAFE_LOGIT))
    context.notes.append(
        f"The logits in {context.listed(columns)} saturate: in {is_tied.sum() / is_filled.sum():.0%} of rows "
        "they are so large that the probability is exactly 0 or 1, so bins cannot tell those rows apart. "
        f"Divide them by {divisor:,}, both in the file and in what you send to the scheduler. That keeps "
        "their order, and the threshold 0.5."
    )


def _require_range(context: Context, column: str, values: np.ndarray, top: int) -> None:
    if np.nanmin(values, initial=0) >= 0 and np.nanmax(values, initial=0) <= top:
        return
    is_outside, table = (values < 0) | (values > top), context.table
    filled = values[~np.isnan(values)]
    advice = "Correct it, or leave percent out."
    if top == 1:
        # If nearly all values look like percentages, blame the few outside 0 to 100.
        as_percent = snap_to_scale(values, PER_CENT)
        is_outlier = (as_percent < 0) | (as_percent > PER_CENT)
        if 0 < is_outlier.sum() <= _OUTLIER_SHARE * len(filled) and looks_like_percent(values[~is_outlier]):
            is_outside, top, advice = is_outlier, PER_CENT, "The others look like per cent, so correct it."
        else:
            advice = _advice(filled)
    problem = f"is outside 0 to {top}. {advice}"
    if not context.is_log:
        table.refuse(is_outside, column, problem)
    row = is_outside.argmax()
    raise InputError(
        f"{table.source}, row {table.frame.index[row]}: {table.header(column)} {values[row]:g} {problem} If "
        f"they are not the classifier's, set {context.ignoring(column)}."
    )


def _advice(values: np.ndarray) -> str:
    """Return the likeliest fix for scores that lie outside 0 to 1."""
    negative, is_short = values[values < 0], len(values) < _FEW_ROWS
    # Many negative values suggest logits, unless they are all one placeholder such as -1.
    are_many = len(negative) > _OUTLIER_SHARE * len(values) and (is_short or len(np.unique(negative)) > 1)
    if are_many and (is_short or (values != values.round()).any()):
        return "If these are logits, set logits=true."
    if not are_many and _are_outliers(values):
        return "Most are inside, so correct it or remove the row."
    span = f"The values run from {values.min():g} to {values.max():g}."
    if values.min() >= 0 and values.max() <= PER_CENT:
        return f"{span} If they are per cent, set percent=true. If they are ratings, scale them to 0 to 1."
    return f"{span} Scale them to 0 to 1."
