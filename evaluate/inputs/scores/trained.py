"""The score tables that pcmu's own training writes. Their layout is known, so nothing is guessed.

The columns are id, label, split, group and the scores. With two labels, a label is 0 or 1, and a model has
one column, score_MODEL. With more, `label` is categorical, and a model has a score_MODEL_LABEL for each.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from evaluate.inputs.headers import is_score, model_of
from evaluate.inputs.questions import Question
from evaluate.inputs.scores import rows
from evaluate.inputs.tables import Table, header_key
from evaluate.score_table import Sample, ScoreTable
from queueing.errors import InputError, quoted_list
from queueing.names import label_key, name_key
from queueing.system import System


def score_columns(stem: str, scores: np.ndarray, label_names: Sequence[str]) -> dict[str, np.ndarray]:
    """Return a model's columns by header: `stem` for scores of shape (rows,), or else one for each label."""
    if scores.ndim == 1:
        return {stem: scores}
    return {f"{stem}_{name}": column for name, column in zip(label_names, scores.T, strict=True)}


def label_classes(system: System, many_labels: Sequence[str]) -> np.ndarray:
    """Return, for each class and each of the model's labels, that label's class in the same group, or -1.

    `many_labels` names the model's labels if it has over two. Raise unless the queue has the same labels.
    """
    queue_labels = quoted_list(system.label_names.values())
    if many_labels:
        keys = list(map(label_key, many_labels))
        if set(keys) != set(system.labels):
            raise InputError(
                f"The comments' labels are {quoted_list(many_labels)}, and the queue's are {queue_labels}. "
                "Give a queue_file with the same labels. Or train on two, with data.positive=LABEL for those "
                "that count as 1."
            )
    elif len(system.labels) != 2:
        raise InputError(
            f"The comments have two labels, and the queue has {queue_labels}. Use a queue of two, or "
            "comments with all of these and no data.positive."
        )
    else:
        system.binary_pairs()  # raises unless a label counts as 1, and every group has both
        keys = list(system.binary_labels or ())[::-1]
    positions = {job_class.key: k for k, job_class in enumerate(system.classes)}
    return np.array([[positions.get((c.key[0], key), -1) for key in keys] for c in system.classes], np.int16)


@dataclass(frozen=True)
class TrainedRows:
    """Each row's `label` as the model numbers it, and its `group` and `true_class` in the queue.

    The group is -1 for a row that stays out of the queue.
    """

    table: Table
    many_labels: tuple[str, ...]
    label: np.ndarray
    group: np.ndarray
    true_class: np.ndarray
    notes: list[str | Question]

    @classmethod
    def read(cls, frame: pd.DataFrame, system: System, name: str = "The data") -> "TrainedRows":
        """Read the label and group columns. Messages call the frame `name`."""
        table = Table(name, frame[["label", "group", "split"]].set_axis(np.arange(1, len(frame) + 1)))
        has_names = isinstance(frame.label.dtype, pd.CategoricalDtype)
        many_labels = tuple(frame.label.cat.categories) if has_names else ()
        label = (frame.label.cat.codes if has_names else frame.label).to_numpy()
        by_class, notes = label_classes(system, many_labels), list[str | Question]()
        group = rows.match_groups(table, system, np.ones(len(table), bool), notes)
        group_keys = [job_class.key[0] for job_class in system.classes]
        by_group = by_class[[group_keys.index(name_key(name)) for name in system.groups]]
        true_class = by_group[np.maximum(group, 0), label]
        rows.refuse_unknown(table, "label", system, group, (true_class < 0) & (group >= 0))
        return cls(table, many_labels, label, group, true_class, notes)


def read_trained_scores(source: Path | pd.DataFrame, system: System) -> ScoreTable:
    """Read a table that pcmu's own training wrote, with its rows assigned to the classes of `system`."""
    if isinstance(source, Path):
        frame, name = pd.read_parquet(source), str(source)
    else:
        frame, name = source, "The data"
    read, notes = TrainedRows.read(frame, system, name), list[str | Question]()
    splits = rows.split_rows(read.table, notes)
    headers = [header for header in frame if is_score(header)]
    if read.many_labels:
        keys, values = list(map(label_key, read.many_labels)), {}
        for start in range(0, len(headers), len(keys)):
            model = model_of(header_key(headers[start].removesuffix(f"_{read.many_labels[0]}")))
            in_queue_order = [headers[start + keys.index(key)] for key in system.labels]
            values[model] = frame[in_queue_order].to_numpy(float)
        meaning = f"the probabilities of {quoted_list(read.many_labels)}"
    else:
        assert system.binary_labels
        values = {model_of(header_key(header)): frame[header].to_numpy(float) for header in headers}
        meaning = f"P({system.label_names[system.binary_labels[0]]})"
    samples = rows.by_split(
        read.table, system, Sample(read.true_class, read.group, values), splits, read.group >= 0
    )
    reading = (
        f"The scores of {quoted_list(values, 5)} are {meaning}, and the comments' labels are the true class."
    )
    return ScoreTable(
        system, samples["val"], samples.get("test"), list(map(str, notes + read.notes)), reading=[reading]
    )
