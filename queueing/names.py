"""How names and labels are matched and displayed, and which of a system's two labels is the positive one.

A name's *key* is the form in which it is matched, whatever its letter case and spacing. In the functions
below, `spellings` maps the key of each of a system's labels to the label as the user wrote it, and `positive`
lists the labels that count as 1.
"""

import unicodedata
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from queueing.errors import InputError, quoted_list

# One label, or several.
Labels: TypeAlias = str | int | Sequence[str | int]

TOXIC, NON_TOXIC = "1", "0"
_SYNONYMS = {
    **dict.fromkeys(("1", "1.0", "1,0", "true", "yes", "toxic"), TOXIC),
    **dict.fromkeys(("0", "0.0", "0,0", "false", "no"), NON_TOXIC),
    **dict.fromkeys(("non-toxic", "nontoxic", "non toxic", "non_toxic", "not toxic"), NON_TOXIC),
}
# A class that pools more labels than this is named after the first, to keep tables narrow.
_MAX_LABELS_IN_NAME = 3


def clean_name(name: object) -> str:
    """Return a name as text, in Unicode normal form and without stray spaces. None becomes ""."""
    return "" if name is None else " ".join(unicodedata.normalize("NFC", str(name)).split())


def name_key(name: object) -> str:
    """Return the form in which a name is matched: cleaned, and without letter case."""
    return clean_name(name).casefold()


def label_key(label: object) -> str:
    """Return the form in which a label is matched. Synonyms of toxic become "1", and of non-toxic "0"."""
    key = name_key(label)
    if key in _SYNONYMS:
        return _SYNONYMS[key]
    integer = key.removesuffix(".0")  # a column of floats writes label 2 as 2.0
    return integer if integer.isdigit() else key


def as_labels(positive: Labels | None) -> tuple[str, ...]:
    """Return the `positive` setting as a tuple of distinct labels."""
    if positive is None:
        return ()
    labels = positive if isinstance(positive, Iterable) and not isinstance(positive, str) else [positive]
    spellings: dict[str, str] = {}
    for label in labels:
        if isinstance(label, list | dict) or not clean_name(label):
            raise InputError("positive must be a label or a list of labels, as in spam or [spam,scam].")
        spellings.setdefault(label_key(label), clean_name(label))
    return tuple(spellings.values())


def pools_labels(spellings: dict[str, str], positive: Sequence[str]) -> bool:
    """Return whether class 1 pools the data's `positive` labels, and class 0 all its other labels."""
    if not positive or set(spellings) != {TOXIC, NON_TOXIC}:
        return False
    names_a_class = any(label_key(label) in spellings for label in positive)
    return _are_written_as_numbers(spellings) or not names_a_class


def binary_labels(spellings: dict[str, str], positive: Sequence[str]) -> tuple[str, str] | None:
    """Return the keys of the positive and the negative label, or None if the system is not binary."""
    if not positive or pools_labels(spellings, positive):
        return (TOXIC, NON_TOXIC) if set(spellings) == {TOXIC, NON_TOXIC} else None
    quoted = quoted_list(spellings.values())
    if len(spellings) != 2:
        raise InputError(
            f"positive needs a queue of two labels, and this one has {quoted}. Leave positive out, or use a "
            "queue of labels 1 and 0, such as queue=two_class."
        )
    positive_keys = set(map(label_key, positive))
    if len(positive_keys & set(spellings)) != 1:
        raise InputError(
            f"positive must name just one of the queue's labels, {quoted}, and it is {quoted_list(positive)}."
        )
    first, second = spellings
    return (first, second) if first in positive_keys else (second, first)


def label_names(spellings: dict[str, str], positive: Sequence[str]) -> dict[str, str]:
    """Return each label's display name by its key: the user's word, or the paper's for 1 and 0."""
    are_papers_labels = set(spellings) == {TOXIC, NON_TOXIC} and (
        _are_written_as_numbers(spellings) or name_key(spellings[TOXIC]) == "toxic"
    )
    if pools_labels(spellings, positive) or (are_papers_labels and not positive):
        return dict(zip((TOXIC, NON_TOXIC), names_of_1_and_0(positive), strict=True))
    return spellings


def names_of_1_and_0(positive: Sequence[str]) -> tuple[str, str]:
    """Return the names of the two classes when the `positive` labels count as 1, and all others as 0."""
    if not positive:
        return "toxic", "non-toxic"
    if len(positive) == 1:
        return positive[0], f"not {positive[0]}"
    name = " or ".join(positive) if len(positive) <= _MAX_LABELS_IN_NAME else f"{positive[0]} and the like"
    return name, "the rest"


def _are_written_as_numbers(spellings: dict[str, str]) -> bool:
    return all(spelling[0].isdigit() for spelling in spellings.values())
