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

    The `problem` gives no advice: `inquiry.py` tries the `answers`, the likeliest first, and words those that
    work. `otherwise` is the advice if none does. `is_clear` means that the values leave little doubt of the first.
    """

    def __init__(
        self, problem: str, answers: Iterable[Answer] = (), otherwise: str = "", *, is_clear: bool = False
    ) -> None:
        super().__init__(f"{problem} {otherwise}".strip())
        self.problem, self.answers, self.is_clear = problem, list(answers), is_clear


class OpenQuestions(InputError):
    """All that stops a file from being read, a line each, with tried advice. Its settings have this `prefix`."""

    def __init__(self, lines: Iterable[str], prefix: str = "") -> None:
        super().__init__()
        self.lines, self.prefix = (
            [str(InputError(line)) for line in lines],
            prefix,
        )  # shortens each line alone
        self.args = ("\n".join(self.lines),)

    def __reduce__(self) -> tuple[Any, ...]:
        return OpenQuestions, (self.lines, self.prefix)


def answers(key: str, values: Iterable[Any]) -> list[Answer]:
    """Return an answer for each value of one setting."""
    return [Answer({key: value}) for value in values]
