"""Mapping the labels in a user's data to the labels of the queue.

A *key* is a label normalised by `label_key`, and a *position* is an index into `System.labels`. A system
*pools* labels if its label 1 stands for the `positive` labels, and its label 0 for all others.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from evaluate.inputs.tables import header_key
from evaluate.scores.headers import words
from queueing.names import NON_TOXIC, TOXIC, label_key
from queueing.system import System

# The positions of an empty cell, and of a label that the queue lacks.
BLANK, UNKNOWN = -1, -2
# fastText and Hugging Face put these before a label.
_PREFIXES = ("__label__", "label_")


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
