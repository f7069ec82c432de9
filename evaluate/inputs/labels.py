"""Find and read a column of true labels, and map its labels to the queue's.

A *key* is a label normalised by `label_key`, and a *position* is an index into `System.labels`. A system
*pools* labels if its label 1 stands for the `positive` labels, and its label 0 for all others.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from evaluate.inputs.evidence import FEW_VALUES, STRONG_Z, Profile, best_ranking, is_cut_from, ranking
from evaluate.inputs.headers import PREDICTIONS, may_be_output, words
from evaluate.inputs.mapping import MOST_LISTED, PROFILE_ROWS, ColumnMapping, only_rows
from evaluate.inputs.options import BLANK_WORD
from evaluate.inputs.questions import Answer, Question, ranked
from evaluate.inputs.tables import Table, header_key
from evaluate.inputs.tables.table import split_named
from queueing.errors import InputError, quoted_list
from queueing.names import NON_TOXIC, TOXIC, label_key, name_key
from queueing.system import JobClass, System

# The positions of an empty cell, and of a label that the queue lacks.
BLANK, UNKNOWN = -1, -2
# fastText and Hugging Face put these before a label.
_PREFIXES = ("__label__", "label_")
# Missing cells, which must not count as label 0. "none" is left out, as many data sets use it as a label.
MISSING = ("", "nan", "null", "na", "n/a", "#n/a")
_MOST_LABELS = 100  # a column with more values is probably not labels, and is not read as such
_LONGEST_LABEL = 200  # longer values are too long to offer in a setting
_FLAGS = {TOXIC, NON_TOXIC}
# Labels that often mean no label, and the start of one that is the absence of another.
_PLACEHOLDER = re.compile(
    r"-\d+(\.0)?|9{2,}|\?+|-+|tbd|skip(ped)?|un(known|sure|clear|decided|rated|labell?ed)"
)
_NEGATION = re.compile(r"(non|not|no|nicht|kein|un)[ _-]?")
_DATE = r"\d[-/.]\d+[-/.]\d|\d:\d\d"
_MOST_PREDICTORS = 20  # bounds the time


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """The data's labels, and the label of the queue that each stands for.

    `spellings` maps each key to the label as written, and includes queue labels that no row has. `is_encoded`
    means that the true labels are 1 and 0 although the queue names them. In a log, `pooled` has the positions
    that `log.other_classes` gives to further labels, and `otherwise` the position of any unlisted label.
    """

    system: System
    spellings: dict[str, str]
    is_encoded: bool = False
    pooled: Mapping[str, int] = field(default_factory=dict)
    otherwise: int = UNKNOWN

    @cached_property
    def positions(self) -> dict[str, int]:
        """The position in `System.labels` of each key."""
        labels = self.system.labels
        return {key: labels.index(self.system.label_of(key)) for key in self.spellings}

    @property
    def pair(self) -> tuple[int, int]:
        """The positions of the positive label and the negative label of a binary queue."""
        assert self.system.binary_labels
        positive, negative = map(self.system.labels.index, self.system.binary_labels)
        return positive, negative

    @property
    def flags(self) -> dict[str, int]:
        """The positions of the keys "1" and "0"."""
        return dict(zip((TOXIC, NON_TOXIC), self.pair, strict=True))

    @property
    def true_positions(self) -> dict[str, int]:
        """The position of each key that the column of true labels may hold."""
        return self.flags if self.is_encoded else self.positions

    def name(self, position: int) -> str:
        """Return the label at a position as messages call it, such as "spam" or "label 1"."""
        key = self.system.labels[position]
        if self.system.is_binary and not self.system.positive and self.spellings[key][0].isdigit():
            return f"label {key}"
        return self.system.label_names[key]

    @cached_property
    def other_label(self) -> str | None:
        """The key of the label that counts as 0, if there is just one."""
        keys = [key for key, position in self.positions.items() if position == self.pair[1]]
        return keys[0] if len(keys) == 1 else None

    @cached_property
    def in_sorted_order(self) -> list[str]:
        """The keys, in the order in which scikit-learn gives its classes."""
        try:
            return sorted(self.spellings, key=float)
        except ValueError:
            return sorted(self.spellings, key=self.spellings.__getitem__)

    def key_of(self, cell: str) -> str:
        """Return a cell's label key, without any prefix that a tool has added."""
        key = label_key(cell)
        for prefix in _PREFIXES:
            if key not in self.spellings and key.startswith(prefix):
                return label_key(key.removeprefix(prefix))
        return key

    def key_in_header(self, ending: str) -> str | None:
        """Return the key of the label that the last words of a header name, or None."""
        key = self._by_words.get(ending, label_key(ending))
        return key if key in self.spellings else None

    @cached_property
    def _by_words(self) -> dict[str, str]:
        return {" ".join(words(header_key(key))): key for key in self.spellings}


def vocabulary_of(system: System, data_labels: Iterable[str], *, may_be_encoded: bool) -> Vocabulary:
    """Return the vocabulary of the data's labels. If `may_be_encoded`, 1 may stand for pooled labels."""
    data_spellings = {label_key(label): label for label in data_labels}
    positive = {label_key(label): label for label in system.positive_labels}
    if system.pools_labels:
        named = positive
    else:
        named = {job_class.key[1]: str(job_class.label) for job_class in system.classes} | positive
    is_flags = set(data_spellings) == {TOXIC, NON_TOXIC} and set(data_spellings).isdisjoint(named)
    if positive and is_flags and (may_be_encoded or not system.pools_labels):
        return Vocabulary(system, named, is_encoded=True)
    if system.pools_labels:
        return Vocabulary(system, named | data_spellings)
    return Vocabulary(system, {key: data_spellings.get(key, label) for key, label in named.items()})


def system_for(labels: Sequence[str], positive: Sequence[str]) -> System:
    """Return a system with a class for each label and placeholder rates, for data that has no queue."""
    is_pooled = bool(positive) and len(labels) > 2
    classes = [JobClass(label, 1, 1, 1) for label in ((TOXIC, NON_TOXIC) if is_pooled else labels)]
    return System(classes, positive=tuple(positive))


def column_answers(mapping: ColumnMapping, role: str, known: Iterable[str] = ()) -> list[Answer]:
    """Return the unused columns of few values for a role such as label, the likeliest first.

    The likeliest holds the `known` names, and a column of scores predicts it. A threshold on the scores gives
    a prediction exactly, and hardly ever the label.
    """
    known_keys, answers = set(map(label_key, known)), []
    candidates, predictors = _label_and_score_profiles(mapping, needs_scores=role != "group")
    for profile in candidates:
        if not profile.has_few_values or all(map(split_named, profile.counts)) or profile.matches(_DATE):
            continue
        keys_held = set(map(label_key, profile.counts))
        evidence = f"it holds {quoted_list(sorted(profile.counts), 4)}"
        cells = np.array(profile.cells)
        z = 0.0
        support = int(keys_held <= known_keys)
        fits = {
            other: best_ranking(other.numbers, cells).z
            for other in predictors
            if other is not profile and other.numbers is not None
        }
        if fits and (z := max(fits.values())) > STRONG_Z:
            best = max(fits, key=fits.__getitem__)
            assert best.numbers is not None
            is_cut = is_cut_from(best.numbers, cells == cells[np.nanargmax(best.numbers)])
            evidence += (
                f", and is {'a threshold on' if is_cut else 'predicted by'} {best.table.header(best.key)}"
            )
            support += is_cut == role.startswith("prediction")
            if keys_held == _FLAGS:  # of one-hot columns, the label's 1s score high, or else are the rarer
                is_one = np.isin(cells, [cell for cell in profile.counts if label_key(cell) == TOXIC])
                z = max(ranking(other.numbers, is_one).z for other in fits if other.numbers is not None)
                z -= is_one.mean()
        if not (role == "label" and profile.key in PREDICTIONS):
            answers.append(mapping.answer(role, [profile.key], evidence, support, z))
    return ranked(answers)


def _label_and_score_profiles(
    mapping: ColumnMapping, needs_scores: bool
) -> tuple[list[Profile], list[Profile]]:
    """Return the unused columns of few values, and the columns that may predict them, on the same rows."""
    is_log, unused = "arrival_time" in mapping.columns, mapping.profiles
    in_use = [keys[0] for role, keys in mapping.columns.items() if role.startswith("score")][
        :_MOST_PREDICTORS
    ]
    profiles = {key: Profile(mapping.load([key], PROFILE_ROWS), key) for key in in_use} | unused
    score_keys = [key for key in profiles if needs_scores and may_hold_scores(profiles[key], is_log)]
    score_keys = score_keys[:_MOST_PREDICTORS]
    label_keys = [key for key, profile in unused.items() if len(profile.counts) <= FEW_VALUES]
    has_constant = any(max(unused[key].counts.values()) == PROFILE_ROWS for key in label_keys)
    if has_constant and not is_log:  # the file may be sorted by its label, so sample all of it
        label_keys = label_keys[:MOST_LISTED]
        table = mapping.load([*label_keys, *score_keys])
        table = only_rows(table, np.arange(0, len(table), len(table) // PROFILE_ROWS))
        profiles = {key: Profile(table, key) for key in table.frame}
    return [profiles[key] for key in label_keys], [profiles[key] for key in score_keys]


def may_hold_scores(profile: Profile, only_fractions: bool = False) -> bool:
    """Return whether a column's values may be probabilities, or else percentages or logits."""
    if len(profile.counts) < 3 or profile.numbers is None or profile.is_identifier:
        return False
    values = profile.numbers[~np.isnan(profile.numbers)]
    is_within = values.min() >= 0 and values.max() <= (1 if only_fractions else 100)
    return bool(is_within or (not only_fractions and values.min() < 0 and (values % 1).any()))


def first_scores(mapping: ColumnMapping, table: Table) -> np.ndarray | None:
    """Return the table's scores that can show which labels count as 1, if it has any."""
    keys = [key for key in table.frame if may_be_output(key) and np.nansum(table.try_numbers(key)[0] % 1)]
    if not keys and "score" not in table.frame:
        keys = [key for key, profile in mapping.profiles.items() if may_hold_scores(profile, True)]
        table = only_rows(mapping.load(keys[:2]), table.frame.index) if keys else table
    columns = [pd.Series(table.try_numbers(key)[0]) for key in keys[:2]]
    # Class probabilities do not rise together, as models' scores do. A confidence is never under 0.5.
    is_score = columns and columns[0].corr(columns[-1]) > 0 and columns[0].min() < 0.5
    return columns[0].to_numpy() if is_score else None


def known_labels(system: System | None) -> list[str]:
    """Return the labels that a column of true labels is expected to hold."""
    return [*system.labels, *system.positive_labels] if system else [TOXIC, NON_TOXIC]


def offer_splits(mapping: ColumnMapping) -> None:
    """Offer as the split, if there is none, any unused column that holds the names of splits."""
    if "split" not in mapping.columns:
        keys = [key for key, profile in mapping.profiles.items() if all(map(split_named, profile.counts))]
        mapping.offer("split", [mapping.answer("split", [key], "it names splits", 1) for key in keys])


def labelled_rows(mapping: ColumnMapping, table: Table, column: str, key: str | None) -> Table:
    """Return the rows that have a label or the like, if `missing` covers its column, the source's `key`."""
    if key and mapping.by_column("missing").get(key) == ():  # then even a blank is a label
        names = table.names(column)
        names = names if BLANK_WORD in names.categories else names.rename_categories({"": BLANK_WORD})
        return replace(table, frame=table.frame.assign(**{column: names}))
    if not (key and mapping.missing_values(key)):
        return table
    names = table.names(column, label_key)
    is_blank = _are_missing(names)[names.codes]
    if is_blank.all():
        raise InputError(f"{table.source} has nothing in any row of {table.header(column)!r}.")
    if is_blank.any():
        mapping.notes.append(
            f"Rows with no {table.header(column)} are left out: {is_blank.sum():,} of {len(table):,}."
        )
    return only_rows(table, ~is_blank)


def _are_missing(names: pd.Categorical) -> np.ndarray:
    """Return which of the categories stand for a missing cell."""
    return np.array([name_key(name) in MISSING for name in names.categories])


def read_labels(
    table: Table, column: str, system: System, scores: np.ndarray | None, *, may_be_encoded: bool
) -> tuple[np.ndarray, Vocabulary]:
    """Return each row's position in `System.labels`, or `UNKNOWN`, and the vocabulary of the labels."""
    if system.is_binary and not system.positive:
        vocabulary = vocabulary_of(system, (), may_be_encoded=False)
        positive, negative = map(np.int16, vocabulary.pair)
        return np.where(read_flags(table, column, scores), positive, negative), vocabulary
    names = table.names(column, label_key)
    vocabulary = vocabulary_of(system, names.categories, may_be_encoded=may_be_encoded)
    if system.pools_labels and not vocabulary.is_encoded:
        require_positive_rows(table, column, names, system.positive_labels, "positive")
    known = vocabulary.true_positions
    positions = [known.get(vocabulary.key_of(name), UNKNOWN) for name in names.categories]
    return np.array(positions, np.int16)[names.codes], vocabulary


def read_flags(table: Table, column: str, scores: np.ndarray | None = None) -> np.ndarray:
    """Return whether each label is 1. If the labels have other names, ask which count as 1."""
    try:
        return table.flags(column)
    except Question as error:
        if "" in (cells := table.names(column).categories) and len(cells) == 2:
            error.answers.append(_blank_as_label(table.header(column)))
        if not (labels := named_labels(table, column)) or max(map(len, labels)) > _LONGEST_LABEL:
            raise
        names, header = table.names(column, label_key), table.header(column)
        is_named = np.array([label_key(name) not in _FLAGS for name in names.categories])
        row = table.frame.index[is_named[names.codes].argmax()]
        answers, placeholders = positive_answers(names, scores), placeholders_among(labels)
        others = tuple(label for label in labels if label_key(label) not in _FLAGS)
        if placeholders:  # naming a positive label must not count these as 0 unnoticed
            as_labels = [
                Answer(answer.settings | {f"missing.{header}": ()}, "to count all others as 0")
                for answer in answers[:1]
            ]
            answers = [_as_missing(header, placeholders, placeholders == others), *as_labels]
        elif len(others) == len(labels) - len(_FLAGS):  # stray words among 1s and 0s
            answers = [
                _as_missing(header, others),
                *(replace(answer, support=0, order=0) for answer in answers),
            ]
        problem = f"row {row}: {header} is not a binary label. It holds {quoted_list(sorted(labels))}."
        raise Question(
            f"{table.source}, {problem}", answers, "Say with positive which count as 1."
        ) from error


def positive_answers(names: pd.Categorical, scores: np.ndarray | None) -> list[Answer]:
    """Return a `positive` for each label that may count as 1, which "non-abusive" never does.

    The likeliest is the one that the scores rank high, or else the rarest.
    """
    counts, keys, answers = np.bincount(names.codes), [name_key(name) for name in names.categories], []
    for code, (name, key, count) in enumerate(zip(names.categories, keys, counts, strict=False)):
        is_negated = (negation := _NEGATION.match(key)) and key[negation.end() :] in keys
        z = ranking(scores, names.codes == code).z if scores is not None else 0.0
        if key not in MISSING and not is_placeholder(key) and not is_negated and z > -STRONG_Z:
            evidence = f"{count:,} rows{', which score high' * (z > STRONG_Z)}"
            answers.append(Answer({"positive": (name,)}, evidence, z > STRONG_Z, -count))
    high = tuple(answer.settings["positive"][0] for answer in answers if answer.support)
    return ranked(answers + [Answer({"positive": high}, "they all score high", 1)] * (len(high) > 1))


def is_placeholder(label: str) -> bool:
    """Return whether a label, such as -1 or "unsure", often means no label."""
    return bool(_PLACEHOLDER.fullmatch(name_key(label)))


def placeholders_among(labels: Iterable[str]) -> tuple[str, ...]:
    """Return the labels, such as -1, that may mean no label. Of just two labels, neither does."""
    labels = [label for label in labels if name_key(label) not in MISSING]
    placeholders = tuple(filter(is_placeholder, labels))
    return placeholders if len(labels) - len(placeholders) >= 2 else ()


def _as_missing(header: str, labels: tuple[str, ...], support: int = 0) -> Answer:
    return Answer({f"missing.{header}": labels}, "to leave those rows out", support)


def placeholder_answers(header: str, placeholders: tuple[str, ...], support: int = 0) -> list[Answer]:
    """Return the two readings of labels such as -1: as missing, with this `support`, or as labels."""
    return [_as_missing(header, placeholders, support), Answer({f"missing.{header}": ()}, "if it is a label")]


def _blank_as_label(header: str) -> Answer:
    return Answer({f"missing.{header}": ()}, "if a blank is a label")


def check_pooled_labels(
    mapping: ColumnMapping, table: Table, column: str, is_positive: np.ndarray, scores: np.ndarray | None
) -> None:
    """Warn of a label such as -1 that counts as 0. Ask first if it scores like a mix of both classes."""
    names, header = table.names(column, label_key), table.header(column)
    placeholders = placeholders_among(names.categories)
    is_doubtful = np.asarray(names.isin(placeholders)) & ~is_positive
    if not is_doubtful.any() or mapping.source.find(header) in mapping.by_column("missing"):
        return
    problem = (
        f"{table.source}: {quoted_list(placeholders)} in {header} often means no label, and counts as 0 "
        f"in {is_doubtful.sum():,} rows."
    )
    if scores is not None:
        above_negatives = ranking(scores[~is_positive], is_doubtful[~is_positive]).z > STRONG_Z
        if above_negatives and abs(ranking(scores, is_doubtful).z) < STRONG_Z:
            answers = placeholder_answers(header, placeholders, support=1)
            raise Question(f"{problem} They score like a mix of both classes.", answers)
    mapping.notes.append(Question(problem, [_as_missing(header, placeholders)]))


def pooling_in_words(vocabulary: Vocabulary) -> str:
    """Return a clause that says which labels count as 1 and 0, if `positive` decided that."""
    if not vocabulary.system.positive:
        return ""
    if vocabulary.is_encoded:
        return f", with 1 as {vocabulary.name(vocabulary.pair[0])}"
    ones, zeros = (
        quoted_list(
            sorted(vocabulary.spellings[k] for k, p in vocabulary.positions.items() if p == position), 30
        )
        for position in vocabulary.pair
    )
    return f", with {ones} as 1 and {zeros or 'any other'} as 0"


def named_labels(table: Table, column: str) -> list[str]:
    """Return a column's distinct labels, or none if it holds 1s and 0s, fractions or too many values."""
    if _has_fractions(table, column):
        return []
    names = table.names(column, label_key)
    labels = [name for name in names.categories if name_key(name) not in MISSING]
    keys = set(map(label_key, labels))
    # A single odd cell among 1s and 0s is a typo, and not a label.
    is_typo = keys >= _FLAGS and np.sort(np.bincount(names.codes))[:-2].sum() <= 1
    return [] if is_typo or keys <= _FLAGS or len(labels) > _MOST_LABELS else labels


def _has_fractions(table: Table, column: str) -> bool:
    values = table.try_numbers(column)[0]
    return bool(((values > 0) & (values < 1)).any())


def require_positive_rows(
    table: Table, column: str, names: pd.Categorical, positive: Sequence[str], setting: str
) -> None:
    """Refuse a blank label, and a positive label that no row has. `names` has the column's cells."""
    is_missing = _are_missing(names)
    marks = tuple(name or BLANK_WORD for name in names.categories[is_missing])
    answers = [_as_missing(table.header(column), marks), _blank_as_label(table.header(column))]
    table.refuse(is_missing[names.codes], column, "is not a label.", answers)
    label_keys = set(map(label_key, names.categories))
    if absent := [label for label in positive if label_key(label) not in label_keys]:
        raise InputError(
            f"{table.source}: no row has the label {absent[0]!r}, which {setting} names. The labels in "
            f"{table.header(column)!r} are {quoted_list(sorted(names.categories))}."
        )
