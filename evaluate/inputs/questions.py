"""What a reader cannot settle alone, with the settings that may settle it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from queueing.errors import InputError


@dataclass(frozen=True)
class Answer:
    """Settings that may settle a question, as in {"columns.label": ("Verdict",)}, and what speaks for them.

    A key is a field of the reader's options, or `FIELD.ENTRY` for an entry of a field that is a dict.
    """

    settings: dict[str, Any]
    evidence: str = ""


class Question(InputError):
    """A doubt about a file. Raised, it stops the reading. Added to the notes, it is a warning.

    The message states the problem and gives no advice: `mapping.py` tries the `answers`, the likeliest first,
    and words those that work. `is_clear` means that the values leave little doubt of the first answer.
    """

    def __init__(self, problem: str, answers: Iterable[Answer] = (), *, is_clear: bool = False) -> None:
        super().__init__(problem)
        self.answers, self.is_clear = list(answers), is_clear
