"""Assign each row of a score table to a split, a group and a class, which is a label in a group."""

import numpy as np

from evaluate.inputs.questions import Question
from evaluate.inputs.tables import Table
from evaluate.score_table import Sample
from queueing.errors import InputError, suggest
from queueing.names import name_key
from queueing.system import System


def split_rows(table: Table, notes: list[str | Question]) -> dict[str, np.ndarray]:
    """Return row masks for val and, if present, test. Train rows are dropped, and a lone split is val."""
    if not table.find("split"):
        notes.append("There is no split column, so every row is used and no figure is held out.")
        return {"val": np.ones(len(table), bool)}
    split = table.splits("split")
    masks = [mask for name in ("val", "test") if (mask := np.asarray(split == name)).any()]
    if not masks:
        raise InputError(f"{table.source} has only train rows. Score rows that the model has not seen.")
    if left_out := int((split == "train").sum()):
        notes.append(f"{left_out:,} train rows are left out, as the model has seen them.")
    if len(masks) == 1:
        notes.append("There is only one split to choose on, so no figure is held out.")
    return dict(zip(("val", "test"), masks, strict=False))


def match_groups(table: Table, system: System, used: np.ndarray, notes: list[str | Question]) -> np.ndarray:
    """Return each row's position in `system.groups`, or -1 if its group is blank. Refuse unknown ones."""
    names = table.names("group") if table.find("group") else None
    if system.groups == [""]:
        if names is not None and any(names.categories):
            notes.append("The queue has no groups, so the rows of all groups are pooled.")
        return np.zeros(len(table), np.int16)
    if names is None or not any(names.categories):
        raise InputError(
            f"{table.source} has no groups, and the queue has ({system.groups[0]!r} first). Name your column "
            "with columns.group, or use a queue without groups, such as queue=two_class."
        )
    # -1 marks a blank group, and -2 one that the queue lacks.
    known = {name_key(name): position for position, name in enumerate(system.groups)} | {"": -1}
    group = np.array([known.get(name_key(name), -2) for name in names.categories], np.int16)[names.codes]
    if (unknown := (group == -2) & used).any():
        hint = suggest(names[int(unknown.argmax())], system.groups)
        table.refuse(unknown, "group", f"is not in the queue. {hint}")
    if left_out := int(((group == -1) & used).sum()):
        notes.append(f"{left_out:,} rows have no group and stay out of the queue.")
    for position in np.flatnonzero(np.bincount(group[group >= 0], minlength=len(system.groups)) == 0):
        hint = suggest(system.groups[position], filter(None, names.categories))
        raise InputError(
            f"{table.source} has no rows of the queue's group {system.groups[position]!r}. {hint}"
        )
    return group


def class_positions(system: System, group: np.ndarray, label: np.ndarray) -> np.ndarray:
    """Return each row's class from its positions in `system.groups` and `system.labels`, or -1 if none."""
    groups = [name_key(name) for name in system.groups]
    # The extra last column stays -1, and is where the index -1 of a blank or unknown label lands.
    positions = np.full((len(groups), len(system.labels) + 1), -1, np.int16)
    for k, job_class in enumerate(system.classes):
        positions[groups.index(job_class.key[0]), system.labels.index(job_class.key[1])] = k
    return positions[np.maximum(group, 0), np.maximum(label, -1)]


def refuse_unknown(table: Table, column: str, system: System, group: np.ndarray, unknown: np.ndarray) -> None:
    """Refuse the first `unknown` row, and suggest the nearest class of its group."""
    if unknown.any():
        row = int(unknown.argmax())
        group_key = name_key(system.groups[group[row]])
        hint = suggest(
            table.text(column).iloc[row], [c.label for c in system.classes if c.key[0] == group_key]
        )
        table.refuse(unknown, column, f"is not a class of the queue. {hint}")


def require_every_class(true_class: np.ndarray, system: System, subject: str) -> None:
    """Raise `InputError` if a class of the queue has no row. `subject` starts the message."""
    for k in np.flatnonzero(np.bincount(true_class, minlength=len(system)) == 0):
        raise InputError(
            f"{subject} of class {system.names[k]!r}. Add some, or take the class out of the queue."
        )


def by_split(
    table: Table, system: System, all_rows: Sample, splits: dict[str, np.ndarray], used: np.ndarray
) -> dict[str, Sample]:
    """Divide the `used` rows into a sample for each split, which must have rows of every class."""
    samples = {}
    for split, is_member in splits.items():
        samples[split] = all_rows.only(np.flatnonzero(is_member & used))
        require_every_class(samples[split].true_class, system, f"{table.source} has no {split} rows")
    return samples
