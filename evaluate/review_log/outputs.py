"""Reading the classifier's scores or predictions in a log, with the same code as for a score table."""

from dataclasses import dataclass, field, replace

import numpy as np

from evaluate.inputs.tables import Table, header_key
from evaluate.review_log.classes import vocabulary_of_log
from evaluate.review_log.columns import Columns
from evaluate.scores.context import Context, Output
from evaluate.scores.headers import PLAIN_TRUTHS, is_output, is_score, model_of
from evaluate.scores.lists import with_plain_columns
from evaluate.scores.models import read_models
from evaluate.scores.rows import class_positions
from evaluate.scores.truth import choose_truth
from evaluate.scores.vocabulary import BLANK
from evaluate.scores.wording import outputs_in_words, pooling_in_words
from queueing.errors import InputError
from queueing.names import clean_name
from queueing.scheduler.intake import ScoreForm
from queueing.system import System


@dataclass(frozen=True, eq=False)
class Outputs:
    """The models' outputs, by row of the log's table. The fields become the output fields of `Log`."""

    values: dict[str, np.ndarray] = field(default_factory=dict)
    columns: dict[str, tuple[str, ...]] = field(default_factory=dict)
    forms: dict[str, ScoreForm] = field(default_factory=dict)
    reading: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    problem: str | None = None


def settle_truth(columns: Columns, system: System, notes: list[str]) -> None:
    """Choose between `label` and a column such as y_true as the truth. `label` may become an output."""
    alternative = next((column for column in PLAIN_TRUTHS if column in columns.table.frame), None)
    if columns.get("label") == "label" and "label" not in columns.named and alternative:
        table = _outputs_table(columns, "label", alternative)
        columns.by_role["label"] = (
            choose_truth(table, alternative, system, notes, f"log.columns.label to {alternative}"),
        )
    is_in_use = "label" in {
        *columns.outputs.values(),
        *(header for headers in columns.by_role.values() for header in headers),
    }
    if columns.get("label") and "label" in columns.table.frame and columns.outputs and not is_in_use:
        columns.outputs["label"] = "label"


def read_outputs(
    columns: Columns, system: System, group: np.ndarray, true_class: np.ndarray, is_kept: np.ndarray
) -> Outputs:
    """Read the models' outputs. Only a replay needs them, so a mistake is recorded and not raised."""
    if columns.output_problem or not columns.outputs:
        return Outputs(problem=columns.output_problem)
    table, vocabulary = with_plain_columns(_outputs_table(columns)), vocabulary_of_log(columns, system)
    label_of_class = np.array(
        [system.labels.index(job_class.key[1]) for job_class in system.classes], np.int16
    )
    truth = np.where(true_class >= 0, label_of_class[np.maximum(true_class, 0)], BLANK)
    stated = frozenset(map(header_key, columns.options.columns)) & set(table.frame)
    scale = columns.options.scale
    context = Context(table, vocabulary, truth, is_kept, scale, stated, notes=[], is_log=True)
    try:
        outputs = read_models(context, list(table.frame))
    except InputError as error:
        return _salvage(context, str(error))
    if not outputs:
        return Outputs()
    truth_sentence = f"In {table.source}, no column is the true class."
    if column := columns.get("label"):
        header = _source_header(columns, column)
        truth_sentence = f"In {table.source}, {header!r} is the true class{pooling_in_words(vocabulary)}."
    return Outputs(
        values={model: _values(output, system, group) for model, output in outputs.items()},
        columns={
            name: (columns.outputs[name],)
            for output in outputs.values()
            for name in output.columns
            if name in columns.outputs
        },
        forms={model: context.form_of(output) for model, output in outputs.items()},
        reading=[truth_sentence, outputs_in_words(table, outputs)],
        notes=context.notes,
    )


def _outputs_table(columns: Columns, *others: str) -> Table:
    """Return a table of the classifier's columns under pcmu's names, plus the `others`."""
    headers = columns.outputs | {header: header for header in others}
    frame = columns.table.frame[list(headers.values())].set_axis(list(headers), axis=1)
    source_headers = {ours: _source_header(columns, header) for ours, header in headers.items()}
    return replace(columns.table, frame=frame, source_headers=source_headers)


def _source_header(columns: Columns, column: str) -> str:
    return next(
        (clean_name(header) for header in columns.table.headers if header_key(header) == column), column
    )


def _values(output: Output, system: System, group: np.ndarray) -> np.ndarray:
    if output.kind == "prediction":
        return class_positions(system, group, output.values).astype(np.int32)
    return output.values


def _salvage(context: Context, problem: str) -> Outputs:
    """Return what can be salvaged of outputs that could not be read, with the `problem`."""
    columns, system = list(context.table.frame), context.vocabulary.system
    scores = list(filter(is_score, columns))
    is_ours = [is_output(column) and (system.is_binary or not is_score(column)) for column in columns]
    if not any(is_ours) and not context.stated:  # the headers may only resemble a model's
        return Outputs(notes=[f"{problem} The replay goes on without them."])
    values = {}
    if system.is_binary and scores:
        # Whatever their scale, the scores still rank the jobs, which is enough to impute labels.
        score_values = context.table.try_numbers(scores[0])[0]
        values = {model_of(scores[0]): score_values} if np.isfinite(score_values).any() else {}
    return Outputs(values, problem=problem)
