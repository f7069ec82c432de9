"""Convert a column of probabilities, percentages, logits or predicted classes to a model's `Output`."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from evaluate.inputs.evidence import Ranking, ranking, sample_rows
from evaluate.inputs.labels import BLANK, UNKNOWN, Vocabulary, positive_answers
from evaluate.inputs.mapping import ColumnMapping, only_rows
from evaluate.inputs.options import ReadOptions
from evaluate.inputs.questions import Answer, Question
from evaluate.inputs.tables import Table
from evaluate.inputs.times.instants import BLANKS, clean_text
from queueing.errors import InputError, quoted_list, suggest
from queueing.names import NON_TOXIC, TOXIC, label_key
from queueing.scheduler.intake import PER_CENT, ScoreForm, sigmoid, snap_to_scale

# Percentages must exceed this somewhere, or they may be ratings. This and the shares below are conventions.
_MIN_TOP_PERCENT = 50
# Up to this share of values outside 0 to 1 are outliers, and not a sign of another scale.
_OUTLIER_SHARE = 0.05
_FEW_ROWS = 10  # with fewer, the signs of the values show nothing
# A logit up to this size keeps its rank as a probability, even one that is rounded to 12 digits.
_SAFE_LOGIT = 20
# Ties among a smaller share of the rows are too few to fill a bin.
_SATURATED = 0.01
_SIGNS = {"positive": TOXIC, "pos": TOXIC, "negative": NON_TOXIC, "neg": NON_TOXIC}
_LOG_PROBABILITIES = "None is positive. If they are log probabilities, give their exponentials."
AS_LOGITS = Answer({"logits": True}, "if they are logits", 1)


@dataclass(frozen=True, eq=False)
class Output:
    """One model's values, as in a `Sample`, except that predictions are positions in `System.labels`.

    `columns` were read to get them, and `meaning` describes those columns to the user. `is_guess` means that
    the class order was assumed. `predicted` and `listed` are as in `ScoreForm`.
    """

    kind: Literal["score", "prediction", "confidence", "classes"]
    columns: tuple[str, ...]
    values: np.ndarray
    meaning: str
    is_percent: bool = False
    is_guess: bool = False
    predicted: dict[str, str] = field(default_factory=dict)
    listed: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Context:
    """The columns that may hold outputs, under our names, with the true labels of their rows.

    `truth` is each row's position in `System.labels`, or negative if unknown. `used` masks the rows that
    count.
    """

    mapping: ColumnMapping
    table: Table
    vocabulary: Vocabulary
    truth: np.ndarray
    used: np.ndarray
    is_log: bool = False

    @property
    def options(self) -> ReadOptions:
        """The settings."""
        return self.mapping.options

    @cached_property
    def stated(self) -> frozenset[str]:
        """The columns that the settings name."""
        return frozenset(ours for ours, theirs in self.options.columns.items() if theirs)

    @cached_property
    def rows(self) -> np.ndarray:
        """The positions of a stratified sample of rows, on which the statistical checks run."""
        return sample_rows(self.truth, self.used, self.table.frame.shape[1])

    @cached_property
    def sample(self) -> Table:
        """The table cut down to `rows`."""
        return only_rows(self.table, self.rows)

    def ranking(self, sampled: np.ndarray, label: int) -> Ranking:
        """Return the AUC and its z-score for one label against the rest. `sampled` follows `rows`."""
        truth = self.truth[self.rows]
        return ranking(sampled[truth >= 0].astype(float), truth[truth >= 0] == label)

    def allows_blanks(self, column: str) -> bool:
        """Return whether a row may lack this output: in a log, or if `missing` covers the column."""
        key = self.mapping.source.find(self.table.header(column)) or column
        return self.is_log or bool(self.options.missing and self.mapping.missing_values(key))

    def numbers(self, column: str) -> np.ndarray:
        """Return a column as floats, with NaN for an allowed blank and for a log's row that is left out."""
        values = self.table.try_numbers(column)[0]
        is_bad = ~np.isfinite(values) & self.used
        if is_bad.any() and self.allows_blanks(column):
            is_bad &= ~clean_text(self.table, column)[1]
        self.refuse(is_bad, column, "is not a number.")
        values[np.isinf(values) | (~self.used & self.is_log)] = np.nan
        return values

    def refuse(self, is_bad: np.ndarray, column: str, problem: str, answers: Iterable[Answer] = ()) -> None:
        """Refuse cells as `Table.refuse` does. After `answers` come its own, and leaving the column out."""
        try:
            self.table.refuse(is_bad, column, problem)
        except Question as question:
            question.answers = [*answers, *question.answers, self.ignoring(column)]
            raise

    def form_of(self, output: Output) -> ScoreForm:
        """Return what a scheduler must know to read a new job's output as this one was read."""
        return ScoreForm(
            logits=self.options.logits,
            percent=output.is_percent,
            confidence=output.kind == "confidence",
            by_class=output.kind == "classes" and self.options.logits,
            predicted=output.predicted,
            listed=list(output.listed),
        )

    def quoted(self, column: str) -> str:
        """Return the user's header for a column, in quotes."""
        return repr(self.table.header(column))

    def listed(self, columns: Iterable[str], most: int = 8) -> str:
        """Return the user's headers for these columns, as a list in words."""
        return quoted_list(map(self.table.header, columns), most)

    def naming(self, ours: str, column: str, evidence: str = "") -> Answer:
        """Return the answer that gives a column another of our names."""
        former = {f"columns.{column}": ()} if column in self.stated and column != ours else {}
        return Answer({f"columns.{ours}": (self.table.header(column),)} | former, evidence)

    def ignoring(self, column: str, evidence: str = "") -> Answer:
        """Return the answer that leaves a column out."""
        return Answer({f"columns.{column}": ()}, evidence)


def read_score(context: Context, column: str) -> Output:
    """Read a column of probabilities, per cent or logits, as probabilities."""
    values, scale = context.numbers(column), context.options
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
    context.mapping.notes.append(
        f"With percent=true, no value of {context.quoted(column)} is over 1%. If it holds probabilities, "
        "leave percent out."
    )
    return True


def check_logits(context: Context, column: str, values: np.ndarray) -> None:
    """Warn of, or refuse, supposed logits that are never negative. Real logits have both signs."""
    if values.ndim == 1 and np.count_nonzero(values < 0) >= _FEW_ROWS and np.nanmax(values) <= 0:
        context.mapping.notes.append(f"{context.quoted(column)} is read as logits. {_LOG_PROBABILITIES}")
    if snap_to_scale(np.nanmin(values, initial=0)) < 0 or np.count_nonzero(~np.isnan(values)) < _FEW_ROWS:
        return
    name, low, top = context.quoted(column), np.nanmin(values), np.nanmax(values)
    if snap_to_scale(top) <= 1:
        context.mapping.notes.append(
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
        context.mapping.notes.append(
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
    context.mapping.notes.append(
        f"The logits in {context.listed(columns)} saturate: in {is_tied.sum() / is_filled.sum():.0%} of rows "
        "they are so large that the probability is exactly 0 or 1, so bins cannot tell those rows apart. "
        f"Divide them by {divisor:,}, both in the file and in what you send to the scheduler. That keeps "
        "their order, and the threshold 0.5."
    )


def _require_range(context: Context, column: str, values: np.ndarray, top: int) -> None:
    """Refuse scores outside 0 to `top`, with the likeliest cause: another scale, or a few stray values."""
    is_outside, filled = (values < 0) | (values > top), values[~np.isnan(values)]
    if not is_outside.any():
        return
    as_percent = snap_to_scale(values, PER_CENT)
    negative = filled[filled < 0]
    is_short = len(filled) < _FEW_ROWS
    is_stray = (as_percent < 0) | (as_percent > PER_CENT)
    # Many negative values suggest logits, unless they are all one placeholder such as -1.
    are_many = len(negative) > _OUTLIER_SHARE * len(filled) and (is_short or len(np.unique(negative)) > 1)
    cause, answers = "", [Answer({"percent": False})] if context.options.percent else []
    if (
        top == 1
        and 0 < is_stray.sum() <= _OUTLIER_SHARE * len(filled)
        and looks_like_percent(values[~is_stray])
    ):
        is_outside, top, cause = is_stray, PER_CENT, " The others look like per cent."
    elif top == 1 and are_many and not is_short and filled.max() <= 0:
        cause = f" {_LOG_PROBABILITIES}"
        answers = [replace(AS_LOGITS, evidence="only if they are logits", support=0)]
    elif top == 1 and are_many and (is_short or (filled != filled.round()).any()):
        answers = [AS_LOGITS]
    elif top == 1 and not are_many and _are_outliers(filled):
        cause = " Most are inside, so correct it or remove the row."
    elif top == 1:
        cause = f" The values run from {filled.min():g} to {filled.max():g}. If they are ratings, scale them"
        cause += " to 0 to 1."
        answers = [Answer({"percent": True}, "if they are per cent")]
    if answers and answers[0] is not AS_LOGITS and not is_stray.any():  # many values are no placeholders
        context.table.refuse(
            is_outside, column, f"is outside 0 to {top}.{cause}", [*answers, context.ignoring(column)]
        )
    context.refuse(is_outside, column, f"is outside 0 to {top}.{cause}", answers)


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
    blank = BLANK if context.allows_blanks(column) else UNKNOWN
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
    system, labels, answers = context.vocabulary.system, context.vocabulary.spellings.values(), list[Answer]()
    problem = (
        f"is not a class of the queue. {suggest(context.table.text(column).iloc[unknown.argmax()], labels)}"
    )
    if system.pools_labels:
        problem = f"is not one of the labels, {quoted_list(labels)}."
    elif system.is_binary and not system.positive:
        problem = "is not a binary label."
        is_positive = (context.truth == context.vocabulary.pair[0]).astype(float)
        answers = positive_answers(context.table.names(column, label_key), is_positive)
    context.refuse(unknown, column, problem, answers)
