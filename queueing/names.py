"""How names and labels match, whatever their letter case and spacing.

Which of a queue's labels counts as 1, and what each label is called.
"""

import unicodedata
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from queueing.errors import InputError, listed

TOXIC, NON_TOXIC = "1", "0"
_SPELLINGS = dict.fromkeys(("1", "1.0", "1,0", "true", "yes", "toxic"), TOXIC) | dict.fromkeys(
    ("0", "0.0", "0,0", "false", "no", "non-toxic", "nontoxic", "non toxic", "non_toxic", "not toxic"),
    NON_TOXIC,
)


def tidy(name: object) -> str:
    """The name without stray spaces. A missing name is empty."""
    return "" if name is None else " ".join(unicodedata.normalize("NFC", str(name)).split())


def name_key(name: object) -> str:
    return tidy(name).casefold()


def label_key(label: object) -> str:
    """Every spelling of toxic becomes "1", and of non-toxic "0"."""
    key = name_key(label)
    return _SPELLINGS.get(key, key.removesuffix(".0") if key.removesuffix(".0").isdigit() else key)


# One label, or several.
Labels: TypeAlias = str | int | Sequence[str | int]
_MOST_IN_NAME = 3


def as_labels(positive: Labels | None) -> tuple[str, ...]:
    """As text, each once."""
    if positive is None:
        return ()
    several = positive if isinstance(positive, Iterable) and not isinstance(positive, str) else [positive]
    spellings: dict[str, str] = {}
    for label in several:
        if isinstance(label, list | dict) or not tidy(label):
            raise InputError("positive must be a label or a list of labels, as in spam or [spam,scam].")
        spellings.setdefault(label_key(label), tidy(label))
    return tuple(spellings.values())


def pools_labels(spellings: dict[str, str], positive: Sequence[str]) -> bool:
    """Whether the queue's 1 stands for the `positive` labels and its 0 for all others.

    `spellings` has each label of the queue as it was written, by its key.
    """
    if not positive or set(spellings) != {TOXIC, NON_TOXIC}:
        return False
    names_a_class = any(label_key(label) in spellings for label in positive)
    return _are_digits(spellings) or not names_a_class


def binary_labels(spellings: dict[str, str], positive: Sequence[str]) -> tuple[str, str] | None:
    """The keys of the label that counts as 1 and of the other, if there are just those two."""
    if not positive or pools_labels(spellings, positive):
        return (TOXIC, NON_TOXIC) if set(spellings) == {TOXIC, NON_TOXIC} else None
    own = listed(spellings.values())
    if len(spellings) != 2:
        raise InputError(
            f"positive needs a queue of two labels, and this one has {own}. Leave positive out, or use a "
            "queue of labels 1 and 0, such as queue=two_class."
        )
    keys = set(map(label_key, positive))
    if len(keys & set(spellings)) != 1:
        raise InputError(
            f"positive must name just one of the queue's labels, {own}, and it is {listed(positive)}."
        )
    first, second = spellings
    return (first, second) if first in keys else (second, first)


def label_names(spellings: dict[str, str], positive: Sequence[str]) -> dict[str, str]:
    """By key, the user's own word. Labels that are just 1 and 0 have the paper's."""
    is_papers = set(spellings) == {TOXIC, NON_TOXIC} and (
        _are_digits(spellings) or name_key(spellings[TOXIC]) == "toxic"
    )
    if pools_labels(spellings, positive) or (is_papers and not positive):
        return dict(zip((TOXIC, NON_TOXIC), names_of_1_and_0(positive), strict=True))
    return spellings


def names_of_1_and_0(positive: Sequence[str]) -> tuple[str, str]:
    """What the two classes are called when the `positive` labels count as 1, and all others as 0."""
    if not positive:
        return "toxic", "non-toxic"
    if len(positive) == 1:
        return positive[0], f"not {positive[0]}"
    name = " or ".join(positive) if len(positive) <= _MOST_IN_NAME else f"{positive[0]} and the like"
    return name, "the rest"


def _are_digits(spellings: dict[str, str]) -> bool:
    return all(spelling[0].isdigit() for spelling in spellings.values())
