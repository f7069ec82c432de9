"""Read a score table, from a file, a data frame or a dict of arrays.

`propose_columns` finds the truth, the group, the split and the columns that may hold outputs. `read_columns`
then reads the labels (`labels.py`), each row's split and class (`rows.py`), and the models (`outputs/`).
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from evaluate.combining import with_combined
from evaluate.inputs import amounts, labels
from evaluate.inputs.exported_log import adapt_settings, is_exported_log, labelled_jobs, latest_states
from evaluate.inputs.headers import (
    LIKELY_TRUTHS,
    PLAIN_TRUTHS,
    PREDICTIONS,
    endings,
    is_output,
    is_output_role,
    is_score,
    may_be_output,
    words,
)
from evaluate.inputs.inquiry import Inquiry, Reading
from evaluate.inputs.mapping import ColumnMapping, only_rows
from evaluate.inputs.options import ReadOptions
from evaluate.inputs.outputs.checks import outputs_in_words, score_answers
from evaluate.inputs.outputs.class_columns import find_class_columns
from evaluate.inputs.outputs.columns import find_outputs, is_truth, renamed, with_plain_columns
from evaluate.inputs.outputs.models import read_outputs, refuse_too_many_models
from evaluate.inputs.outputs.values import Context, Output
from evaluate.inputs.scores import rows
from evaluate.inputs.tables import Table, header_key, peek_headers
from evaluate.score_table import COMBINED, Sample, ScoreTable
from queueing.errors import InputError, quoted_list, suggest
from queueing.names import NON_TOXIC, TOXIC, label_key
from queueing.system import System
from queueing.system.presets import preset

Source: TypeAlias = str | Path | pd.DataFrame | Mapping[str, ArrayLike]

# The true labels are read under this name, as a column called label may be a prediction.
TRUTH = "the_label"
_ROLES = ("label", "group", "split", "id", "weight")


def read_scores(
    source: Source, system: System, columns: Mapping[str, str] | None = None, **settings: Any
) -> ScoreTable:
    """Read a score table with any `ReadOptions`, or raise `InputError` with its open questions."""
    return with_notes(inquire_scores(source, system, ReadOptions.parse({"columns": columns, **settings})))


def inquire_scores(
    source: Source, system: System | None, options: ReadOptions, is_drafting: bool = False
) -> Reading[ReadOptions, ScoreTable]:
    """Read a score table as far as likely answers lead. With no `system`, its labels are the classes."""
    if isinstance(source, Mapping):
        source, options = _frame_of(source, options)
    elif not isinstance(source, str | Path | pd.DataFrame):
        raise InputError(
            f"Scores must be a path, a pandas DataFrame or a dict of arrays, not {type(source).__name__}."
        )
    elif system and not isinstance(source, pd.DataFrame):
        stated = {*options.columns, *(header_key(h) for headers in options.columns.values() for h in headers)}
        refuse_too_many_models(
            source, [key for key in peek_headers(source, is_output) if key not in stated], system
        )

    def read(mapping: ColumnMapping) -> ScoreTable:
        return read_columns(mapping, *propose_columns(mapping, system), system)

    return Inquiry(source, is_score_header, read, is_drafting=is_drafting).read(options)


def with_notes(reading: Reading[ReadOptions, ScoreTable]) -> ScoreTable:
    """Return a settled reading's table, with its warnings and any combined model."""
    table = replace(reading.settled(), notes=reading.notes)
    if not (reading.mapping and (columns := reading.mapping.options.combine)):
        return table
    if not table.val.values:
        table.notes.append(
            "The baselines sort by the combined score too, so savings leave out what combining gains."
            + " To count that, name today's score with columns.score." * table.system.is_binary
        )
    return with_combined(table, columns)


def is_score_header(key: str) -> bool:
    """Return whether some tool has this header in a table of scores."""
    return key in (*_ROLES, *PLAIN_TRUTHS, *LIKELY_TRUTHS) or may_be_output(key)


def propose_columns(mapping: ColumnMapping, system: System | None) -> tuple[Table, dict[str, str]]:
    """Return a table of any `TRUTH`, group and split and the possible outputs, and the latter's columns."""
    adapt_settings(mapping)
    stated, source = mapping.options.columns, mapping.source
    for role, headers in stated.items():
        if headers and role not in _ROLES and not is_output_role(role):
            hint = suggest(role, (*_ROLES, "score", "prediction", "confidence"))
            raise InputError(f"columns.{role} is not a column that is read from {source.name}. {hint}")
        if role in ("label", "group", "split", "weight"):
            mapping.assign(role, None)
    amounts.find_signals(mapping, system is None or system.is_binary)
    names = find_outputs(mapping)
    free = mapping.free
    for role in ("group", "split"):
        mapping.assign(role, role if role in free else None)
    if "weight" not in stated and "weight" in (*free, *mapping.columns.get(amounts.SIGNALS, ())):
        mapping.assign("weight", "weight")
    truths = [
        key for key in ("label", *PLAIN_TRUTHS, *LIKELY_TRUTHS) if key in free and "label" not in stated
    ]
    if "label" in mapping.unused:  # it may be a prediction
        names = {**names, "label": "label"}
    roles = filter(None, map(mapping.get, ("label", "group", "split")))
    table = mapping.load([*roles, *truths, *names.values()])
    if truths[:1] == ["label"]:
        compared = with_plain_columns(mapping, renamed(table, names | {key: key for key in truths}))
        checked = _with_positive(system or preset("two_class"), mapping)
        truths = [next((key for key in truths[1:] if is_truth(mapping, compared, key, checked)), "label")]
    if len(truths) == 1 or (truths and truths[0] in PLAIN_TRUTHS):
        mapping.assign("label", truths[0])
        names = {name: key for name, key in names.items() if key != truths[0]}
    ours = {TRUTH: mapping.get("label"), "group": mapping.get("group"), "split": mapping.get("split")}
    return renamed(table, {name: key for name, key in ours.items() if key} | names), names


def read_columns(
    mapping: ColumnMapping, table: Table, names: dict[str, str], system: System | None
) -> ScoreTable:
    """Read the labels, splits, groups and outputs from what `propose_columns` returned."""
    notes = mapping.notes
    if TRUTH not in table.frame:
        raise mapping.lacks("label", labels.column_answers(mapping, "label", labels.known_labels(system)))
    if system and system.groups != [""] and "group" not in table.frame:
        advice = (
            f", and the queue has groups such as {system.groups[0]!r}. With queue=two_class it needs none"
        )
        raise mapping.lacks("group", labels.column_answers(mapping, "group", system.groups), advice)
    if is_exported_log(mapping):
        table = labelled_jobs(latest_states(mapping, table), TRUTH, labels.known_labels(system), mapping)
    table = labels.labelled_rows(mapping, table, TRUTH, mapping.get("label"))
    if system is None:
        named = labels.named_labels(table, TRUTH)
        if mapping.get("label") not in mapping.by_column("missing"):  # -1 is asked about before it is a class
            predicted = {name for key in PREDICTIONS if key in names for name in table.names(key).categories}
            placeholders = set(labels.placeholders_among(named)) - predicted
            named = [name for name in named if name not in placeholders]
        system = labels.system_for(named or (TOXIC, NON_TOXIC), mapping.options.positive)
    system = _with_positive(system, mapping)
    table = labels.labelled_rows(mapping, table, "split", mapping.get("split"))
    splits = rows.split_rows(table, notes)
    used = np.any(list(splits.values()), axis=0)
    group = rows.match_groups(table, system, used, notes)
    used &= group >= 0

    outputs_table = with_plain_columns(mapping, renamed(table, {name: name for name in names}))
    is_encodable = _name_positive(outputs_table, system)
    scores = (
        labels.first_scores(mapping, table)
        if system.is_binary and labels.named_labels(table, TRUTH)
        else None
    )
    label, vocabulary = labels.read_labels(table, TRUTH, system, scores, may_be_encoded=is_encodable)
    true_class = rows.class_positions(system, group, label)
    rows.refuse_unknown(table, TRUTH, system, group, (true_class < 0) & used)
    if system.pools_labels:
        labels.check_pooled_labels(mapping, table, TRUTH, label == vocabulary.pair[0], scores)

    if extra := _named_for_classes(mapping, outputs_table, vocabulary):
        more, names = only_rows(mapping.load(extra), table.frame.index), names | {key: key for key in extra}
        frame = pd.concat([outputs_table.frame, more.frame], axis=1)
        outputs_table = replace(
            more, frame=frame, source_headers=outputs_table.source_headers | more.source_headers
        )
    context = Context(mapping, outputs_table, vocabulary, label, used)
    signal_keys = amounts.find_signals(mapping, system.is_binary)
    signals = amounts.read_signals(
        mapping, table, signal_keys, used, needs_values=not is_exported_log(mapping)
    )
    outputs = read_outputs(context, names)
    if not (outputs or signal_keys):
        raise _no_model(context)
    if signal_keys and COMBINED in outputs:
        raise InputError(f"{table.source} has a model named {COMBINED}, as combine's is. Rename its column.")
    values = {model: _values(context, output, group) for model, output in outputs.items()}
    if mapping.options.missing:
        used = _with_every_output(context, outputs)
    if (weight := amounts.read_weights(mapping, table, used)) is not None:
        weight[used] = amounts.with_mean_for_blanks(mapping, weight[used])
    samples = rows.by_split(table, system, Sample(true_class, group, values, weight, signals), splits, used)
    labels.offer_splits(mapping)
    reading = [
        _roles_in_words(mapping, table, vocabulary),
        outputs_in_words(outputs_table, outputs) if outputs else "",
        f"The model {COMBINED} is fitted to {quoted_list(mapping.headers(signal_keys))}." * bool(signal_keys),
        mapping.unused_in_words(),
    ]
    forms = {model: context.form_of(output) for model, output in outputs.items()}
    return ScoreTable(system, samples["val"], samples.get("test"), [], forms, list(filter(None, reading)))


def _with_positive(system: System, mapping: ColumnMapping) -> System:
    return replace(system, positive=mapping.options.positive) if mapping.options.positive else system


def _name_positive(table: Table, system: System) -> bool:
    """Return whether outputs spell out the `positive` labels. If so, the truth may be coded 1 and 0."""
    if not system.pools_labels:
        return False
    named = {label_key(ending) for column in table.frame for _, ending in endings(column)}
    for column in set(table.frame) & {*PREDICTIONS, "label"}:
        named |= set(map(label_key, table.frame[column].drop_duplicates().iloc[:100]))
    return named >= set(map(label_key, system.positive_labels))


def _named_for_classes(mapping: ColumnMapping, outputs: Table, vocabulary: labels.Vocabulary) -> list[str]:
    """Return further columns that are named for classes, as in `spam`, or `Classes.spam` under any stem.

    Raters' vote shares also look like the latter, so those count only in a table with no other output.
    """
    if any(map(is_score, outputs.frame)):
        return []
    keys = [key for key in mapping.unused if key not in outputs.frame]
    class_keys = {key for key in keys if vocabulary.key_in_header(" ".join(words(key)))}
    if outputs.frame.columns.empty and not mapping.options.logits:
        class_keys |= {
            key for column_set in find_class_columns(keys, vocabulary) for key in column_set.labels
        }
    return [key for key in keys if key in class_keys] if len(class_keys) > 1 else []


def _no_model(context: Context) -> InputError:
    system, mapping = context.vocabulary.system, context.mapping
    predictions = labels.column_answers(mapping, "prediction", labels.known_labels(system))
    if len(system.labels) > 2:
        return mapping.lacks("prediction", predictions + score_answers(context, is_needed=True))
    last = [replace(answer, support=0, order=-math.inf) for answer in predictions if answer.support]
    return mapping.lacks("score", score_answers(context, is_needed=True) + last)


def _values(context: Context, output: Output, group: np.ndarray) -> np.ndarray:
    """Return an output as a `Sample` holds it, in which predictions are classes and not labels."""
    system = context.vocabulary.system
    if output.kind != "prediction":
        if system.is_binary:
            system.binary_pairs()  # refuses a group that lacks a label
        return output.values
    predicted = rows.class_positions(system, group, output.values)
    is_unknown = (predicted < 0) & (output.values >= 0) & context.used
    rows.refuse_unknown(context.table, output.columns[0], system, group, is_unknown)
    return predicted


def _with_every_output(context: Context, outputs: dict[str, Output]) -> np.ndarray:
    """Return the used rows that every model has scored, as models are compared on the same rows."""
    used = context.used.copy()
    for output in outputs.values():
        used &= (output.values.reshape(len(used), -1) >= 0).all(axis=1)  # a blank is NaN or negative
    if left_out := np.count_nonzero(context.used & ~used):
        context.mapping.notes.append(f"Rows that lack a score are left out: {left_out:,} of {len(used):,}.")
    return used


def _roles_in_words(mapping: ColumnMapping, table: Table, vocabulary: labels.Vocabulary) -> str:
    parts = [f"{table.header(TRUTH)!r} is the true class{labels.pooling_in_words(vocabulary)}"]
    parts += [f"{table.header(role)!r} is the {role}" for role in ("group", "split") if role in table.frame]
    parts += [f"{header!r} is the weight" for header in mapping.headers(mapping.columns.get("weight", ()))]
    return f"In {table.source}, {'; '.join(parts)}."


def _frame_of(arrays: Mapping[str, ArrayLike], options: ReadOptions) -> tuple[pd.DataFrame, ReadOptions]:
    """Return arrays as a data frame, with a column such as score[0] for each class of a matrix."""
    our_name_of = {header_key(theirs[0]): ours for ours, theirs in options.columns.items() if theirs}
    columns, stated = {}, dict(options.columns)
    for array_name, values in arrays.items():
        name, array = str(array_name), _as_array(array_name, values)
        if array.ndim == 1:
            columns[name] = array
            continue
        if header_key(name) in our_name_of:
            del stated[name := our_name_of[header_key(name)]]
        if header_key(name) in ("label", "group", "split", "weight") or array.ndim > 2:
            raise InputError(f"{array_name} has shape {array.shape}. Give it one entry for each row.")
        headers = values.columns if isinstance(values, pd.DataFrame) else pd.RangeIndex(array.shape[1])
        for position, header in enumerate(headers if may_be_output(header_key(name)) else ()):
            columns[f"{name}[{header}]" if isinstance(headers, pd.RangeIndex) else f"{name}_{header}"] = (
                array[:, position]
            )
    if len({len(values) for values in columns.values()}) > 1:
        raise InputError("The label, score and other arrays must all have the same length.")
    return pd.DataFrame(columns), replace(options, columns=stated)


def _as_array(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} is not an array with rows of one length. Convert it to one.") from error
    if array.ndim == 0:
        raise InputError(f"{name} is not a list or an array. Give it one entry for each row.")
    if array.dtype.kind == "S":
        array = np.char.decode(array, "utf-8", "replace")
    return array[:, 0] if array.shape[1:] == (1,) else array
