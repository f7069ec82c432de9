"""Match each row of a log to a group and a true class, and read the classifier's outputs beside them."""

from dataclasses import dataclass, field, replace

import numpy as np

from evaluate.inputs import labels
from evaluate.inputs.headers import is_output, is_score, model_of
from evaluate.inputs.labels import Vocabulary, vocabulary_of
from evaluate.inputs.logs.options import LEAVE_OUT, LogMapping
from evaluate.inputs.options import BLANK_WORD, EVERY
from evaluate.inputs.outputs.checks import outputs_in_words
from evaluate.inputs.outputs.columns import renamed, with_plain_columns
from evaluate.inputs.outputs.models import read_outputs
from evaluate.inputs.outputs.values import Context
from evaluate.inputs.questions import Answer
from evaluate.inputs.scores.rows import class_positions
from evaluate.inputs.tables import Table
from evaluate.inputs.times.instants import BLANKS
from evaluate.review_log.jobs import UNLABELLED, group_of_class
from evaluate.score_table import label_of_class
from queueing.errors import InputError, quoted_list, suggest
from queueing.names import NON_TOXIC, TOXIC, label_key, name_key
from queueing.scheduler.intake import ScoreForm
from queueing.system import System, class_name

# In place of a class's position: a row to drop, and a label that the queue lacks.
LEFT_OUT, _UNKNOWN = -2, -3
_LEAVING_OUT = Answer({f"other_classes.{EVERY}": LEAVE_OUT})


def read_classes(
    mapping: LogMapping, table: Table, system: System, has_full_names: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's positions in `system.groups` and `system.classes`, or a negative code."""
    column, others, notes = mapping.get("label"), mapping.options.other_classes, mapping.notes
    if column and (has_full_names or (system.groups != [""] and "group" not in mapping.columns)):
        names = table.names(column)
        by_name = {
            name_key(name): k
            for spelled in (paper_names(system), system.names)
            for k, name in enumerate(spelled)
        }
        if set(map(name_key, names.categories)) <= set(by_name):  # full class names, such as forum/toxic
            true_class = np.array([by_name[name_key(name)] for name in names.categories])[names.codes]
            return group_of_class(system)[true_class], true_class
    group, true_class = _groups(mapping, table, system), np.full(len(table), UNLABELLED)
    if column:
        vocabulary = _vocabulary(mapping, table, system)
        true_class = _positions(table, column, vocabulary, group)
        # Look up a second time, through `log.other_classes`, the labels that match no class.
        is_other = ((true_class == _UNKNOWN) | ((true_class == UNLABELLED) & (BLANK_WORD in others))) & (
            group >= 0
        )
        if is_other.any():
            true_class[is_other] = _positions(table, column, vocabulary, group, others)[is_other]
        if system.pools_labels and not vocabulary.is_encoded:
            _require_positive(mapping, table, column, system)
            is_positive = np.isin(true_class, [positive for positive, _ in system.binary_pairs()])
            labels.check_pooled_labels(mapping, table, column, is_positive, None)
        if (is_unknown := (true_class == _UNKNOWN) & (group >= 0)).any():
            _refuse_unknown(mapping, table, column, system, is_unknown)
        if pooled := np.count_nonzero(is_other & (true_class >= 0)):
            notes.append(f"{pooled:,} rows of classes that the queue lacks are pooled by log.other_classes.")
    true_class[group < 0] = LEFT_OUT
    if left_out := np.count_nonzero(true_class == LEFT_OUT):
        notes.append(f"{left_out:,} rows of classes that the queue lacks are left out, and so is their work.")
    return group, true_class


def paper_names(system: System) -> list[str]:
    """Return the class names as earlier releases logged them, with label 1 always called toxic."""
    return [class_name(job_class.group, job_class.label) for job_class in system.classes]


def labels_in(table: Table, column: str) -> list[str]:
    """Return a column's distinct labels, without blanks."""
    return sorted(name for name in table.names(column, label_key).categories if name_key(name) not in BLANKS)


def _vocabulary(mapping: LogMapping, table: Table, system: System) -> Vocabulary:
    """Return the vocabulary of a log's labels, with the mapping in `log.other_classes`."""
    column, pooled = mapping.get("label"), {}
    vocabulary = vocabulary_of(
        system, labels_in(table, column) if column and system.positive else [], may_be_encoded=True
    )
    for theirs, ours in mapping.options.other_classes.items():
        key = _class_named(ours, system)
        pooled[theirs] = labels.BLANK if key == LEAVE_OUT else system.labels.index(key)
    return replace(vocabulary, otherwise=pooled.pop(EVERY, labels.UNKNOWN), pooled=pooled)


def _class_named(ours: str, system: System) -> str:
    """Return the key of the queue's label that a value of `log.other_classes` names, or `LEAVE_OUT`."""
    if ours == LEAVE_OUT or label_key(ours) in system.labels:
        return label_key(ours)
    if system.label_of(ours) in system.labels:
        return system.label_of(ours)
    hint = suggest(ours, [LEAVE_OUT, *system.labels])
    raise InputError(f"log.other_classes: {ours!r} is not a class of the queue. {hint}")


def _require_positive(mapping: LogMapping, table: Table, column: str, system: System) -> None:
    """Note a `positive` label that no row has, or raise if the rows have none of them."""
    log_labels = labels_in(table, column)
    absent = [label for label in system.positive_labels if label_key(label) not in map(label_key, log_labels)]
    if log_labels and absent:
        problem = f"no row has the label {absent[0]!r}, which positive names."
        problem += f" Its labels are {quoted_list(log_labels)}."
        if len(absent) == len(system.positive_labels):
            raise InputError(f"{table.source}: {problem}")
        mapping.notes.append(f"In the log, {problem}")


def _groups(mapping: LogMapping, table: Table, system: System) -> np.ndarray:
    if system.groups == [""]:
        mapping.columns.pop("group", None)
        return np.zeros(len(table), np.int64)
    if (column := mapping.get("group")) is None:
        remark = f", and the queue has groups such as {system.groups[0]!r}"
        raise mapping.lacks("group", labels.column_answers(mapping, "group", system.groups), remark)
    names = table.names(column)
    known = {name_key(name): position for position, name in enumerate(system.groups)}
    group = np.array([known.get(name_key(name), LEFT_OUT) for name in names.categories])[names.codes]
    if (group < 0).any() and mapping.options.other_classes.get(EVERY) != LEAVE_OUT:
        hint = suggest(names[int(group.argmin())], system.groups)
        table.refuse(group < 0, column, f"is not in the queue. {hint}", [_LEAVING_OUT])
    return group


def _positions(
    table: Table, column: str, vocabulary: Vocabulary, group: np.ndarray, others: dict[str, str] | None = None
) -> np.ndarray:
    """Return each row's class, or a negative code. `others` first remaps labels, as in other_classes."""
    names, system = table.names(column, label_key), vocabulary.system
    keys, codes = [label_key(name) for name in names.categories], names.codes.astype(np.int64)
    if others is not None:
        keys = [BLANK_WORD if key in BLANKS and BLANK_WORD in others else key for key in keys]
        pooled = [others.get(key, others.get(EVERY)) for key in keys]
        keys = [_class_named(ours, system) if ours else key for key, ours in zip(keys, pooled, strict=True)]
    elif system.positive:
        known = vocabulary.true_positions
        keys = [system.labels[known[key]] if key in known else key for key in keys]
    elif system.is_binary and not set(keys) <= {TOXIC, NON_TOXIC, ""}:
        fractions = table.try_numbers(column)[0]  # a fraction of raters is rounded to 0 or 1
        codes = np.where((fractions >= 0) & (fractions <= 1), len(keys) + (fractions >= 0.5), codes)
        keys += [NON_TOXIC, TOXIC]

    special = dict.fromkeys(BLANKS, UNLABELLED) | ({LEAVE_OUT: LEFT_OUT} if others else {})
    by_key = {job_class.key: k for k, job_class in enumerate(system.classes)}
    positions = [
        [by_key.get((name_key(name), key), special.get(key, _UNKNOWN)) for key in keys]
        for name in system.groups
    ]
    return np.array(positions)[np.maximum(group, 0), codes]


def _refuse_unknown(
    mapping: LogMapping, table: Table, column: str, system: System, is_unknown: np.ndarray
) -> None:
    """Ask about all the labels that the queue lacks, at once."""
    names = table.names(column, label_key)
    unknown, known = list(names[is_unknown].unique()), [job_class.label for job_class in system.classes]
    also = f" The same goes for {quoted_list(unknown[1:])}." * (len(unknown) > 1)
    problem = f"is not a class of the queue.{also} {suggest(unknown[0], known)}"
    answers = [
        _LEAVING_OUT,
        Answer({f"other_classes.{EVERY}": str(known[-1])}, "or any class to pool them with"),
    ]
    if placeholders := tuple(filter(labels.is_placeholder, unknown)):
        answers.insert(0, Answer({f"missing.{table.header(column)}": placeholders}, "if that means no label"))
    elif system.is_binary and not system.positive and len(unknown) == len(labels_in(table, column)):
        answers = labels.positive_answers(names, labels.first_scores(mapping, table))
    table.refuse(is_unknown, column, problem, answers)


@dataclass(frozen=True, eq=False)
class Outputs:
    """The models' outputs, by row of the log's table. The fields become the output fields of `Log`."""

    values: dict[str, np.ndarray] = field(default_factory=dict)
    forms: dict[str, ScoreForm] = field(default_factory=dict)
    reading: list[str] = field(default_factory=list)


def read_log_outputs(context: Context, names: dict[str, str], group: np.ndarray, is_needed: bool) -> Outputs:
    """Read the models' outputs. Unless they are needed, a fault in them stops nothing and gets no note."""
    mapping, table, system = context.mapping, context.table, context.vocabulary.system
    notes, scores = list(mapping.notes), list(filter(is_score, table.frame))
    try:
        outputs = read_outputs(context, names)
    except InputError as error:
        ours = [name for name in table.frame if is_output(name) and (system.is_binary or name not in scores)]
        if not ours and context.stated.isdisjoint(table.frame):  # the headers may only resemble a model's
            mapping.notes.append(f"{error} The replay goes on without them.")
        elif is_needed:
            raise
        elif system.is_binary and scores and np.isfinite(values := table.try_numbers(scores[0])[0]).any():
            return Outputs({model_of(scores[0]): values})  # on any scale they rank jobs, and so impute labels
        return Outputs()
    finally:
        if not is_needed:
            mapping.notes[:], mapping.offers = notes, {}
    truth = repr(mapping.headers(mapping.columns["label"])[0]) if "label" in mapping.columns else "no column"
    reading = f"In {table.source}, {truth} is the true class{labels.pooling_in_words(context.vocabulary)}."
    read = Outputs(reading=[reading, outputs_in_words(table, outputs)] if outputs else [])
    for model, output in outputs.items():
        read.values[model], read.forms[model] = output.values, context.form_of(output)
        if output.kind == "prediction":
            read.values[model] = class_positions(system, group, output.values).astype(np.int32)
    return read


def outputs_context(
    mapping: LogMapping, table: Table, names: dict[str, str], system: System, true_class: np.ndarray
) -> Context:
    """Return the columns in `names`, with each row's true label."""
    truth = np.where(true_class >= 0, label_of_class(system)[np.maximum(true_class, 0)], labels.BLANK)
    outputs = with_plain_columns(mapping, renamed(table, names))
    vocabulary = _vocabulary(mapping, table, system)
    return Context(mapping, outputs, vocabulary, truth, true_class != LEFT_OUT, is_log=True)
