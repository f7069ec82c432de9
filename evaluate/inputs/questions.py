"""What a reader cannot settle alone, with the settings that may settle it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from queueing.errors import InputError


@dataclass(frozen=True)
class Answer:
    """Settings that may settle a question, as in {"columns.label": ("Verdict",)}, and what speaks for them.

    A key is a field of the reader's options, or `FIELD.ENTRY` for an entry of a field that is a dict.
    `support` counts the signs in the values that speak for the answer, and the higher `order` wins a tie.
    """

    settings: dict[str, Any]
    evidence: str = ""
    support: int = 0
    order: float = 0


class Question(InputError):
    """An ambiguity in a file. Raised, it stops the reading. Added to the notes, it is a warning.

    The `problem` gives no advice: `inquiry.py` tries the `answers`, the likeliest first, and words those that
    work. `otherwise` is the advice if none does.
    """

    def __init__(self, problem: str, answers: Iterable[Answer] = (), otherwise: str = "") -> None:
        super().__init__(f"{problem} {otherwise}".strip())
        self.problem, self.answers = problem, ranked(answers)

    @property
    def is_clear(self) -> bool:
        """Whether the values support the first answer, and more than any other."""
        first, second, *_ = [*(answer.support for answer in self.answers), 0, 0]
        return first > max(second, 0)


class OpenQuestions(InputError):
    """All that stops a file from being read, a line each, with advice on the settings under `prefix`."""

    def __init__(self, lines: Iterable[str], prefix: str = "") -> None:
        super().__init__()
        self.lines = [str(InputError(line)) for line in lines]  # shortens each line alone
        self.prefix = prefix
        self.args = ("\n".join(self.lines),)

    def __reduce__(self) -> tuple[Any, ...]:
        return OpenQuestions, (self.lines, self.prefix)


def ranked(candidates: Iterable[Answer]) -> list[Answer]:
    """Return answers with the likeliest first."""
    return sorted(candidates, key=lambda answer: (-int(answer.support), -float(answer.order)))


def answers(key: str, values: Iterable[Any]) -> list[Answer]:
    """Return an answer for each value of one setting."""
    return [Answer({key: value}) for value in values]
