"""Run a reader, find all its questions at once, and try every answer before it is given as advice.

A reader stops at its first `Question`. `Inquiry` then searches depth first: it takes the likeliest answer,
reads again, and so on until the file is read, going back on an answer that leads nowhere.
"""

from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass, field, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from evaluate.inputs.mapping import ColumnMapping, Options
from evaluate.inputs.questions import Answer, OpenQuestions, Question
from evaluate.inputs.tables import Layout, OpenTable, header_key, open_table
from queueing.errors import InputError, LimitError

# These conventions bound the time. The likeliest answers are tried on the whole file, and others on its
# start.
_TRIAL_ROWS, _MOST_TRIED, _MOST_RETREATS, _MOST_QUESTIONS = 2_000, 5, 12, 30

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Reading(Generic[Options, Result]):
    """A reader's `result` or else its `error`, after the first answer of each of the `questions` was taken.

    `options` includes those answers. `mapping` is None if the table could not be opened.
    """

    options: Options
    mapping: ColumnMapping[Options] | None
    result: Result | None = None
    error: InputError | None = None
    questions: tuple[Question, ...] = ()

    def in_words(self, note: str | Question) -> str:
        """Return a note or a question, with its advice."""
        return (
            f"{note.problem} {self.options.advice(note.answers)}"
            if isinstance(note, Question) and note.answers
            else str(note)
        )

    @property
    def notes(self) -> list[str]:
        """The warnings and the offers, with their advice."""
        notes = [*self.mapping.notes, *self.mapping.offers.values()] if self.mapping else []
        return list(map(self.in_words, notes))

    def settled(self) -> Result:
        """Return the result, or raise `InputError` with every question."""
        offers = self.mapping.offers.values() if self.mapping else ()
        if self.error and not (self.questions or offers):
            raise self.error
        if self.questions or self.error:
            lines: list[str | Question] = [*self.questions, *[str(self.error)] * bool(self.error), *offers]
            raise OpenQuestions(map(self.in_words, lines), self.options.prefix)
        assert self.result is not None
        return self.result


@dataclass(eq=False)
class Inquiry(Generic[Options, Result]):
    """A table and its reader. `is_known` says which headers the reader knows, which helps to find them.

    Messages call the table `name`. With `is_drafting`, an answer need not change the result.
    """

    source: str | Path | pd.DataFrame
    is_known: Callable[[str], bool]
    reader: Callable[[ColumnMapping[Options]], Result]
    name: str | None = None
    is_drafting: bool = False
    _tables: dict[tuple[Any, ...], OpenTable] = field(default_factory=dict)
    _retreats: Iterator[int] = field(default_factory=lambda: iter(range(_MOST_RETREATS)))

    def read(self, options: Options) -> Reading[Options, Result]:
        """Read the table. Its questions, warnings and offers keep only the answers that work."""
        reading = self._search(options, None)
        if not (mapping := reading.mapping):
            return reading
        if reading.error:  # an offer, such as another table, may cure it
            for offer in mapping.offers.values():
                offer.answers = self._working(offer.answers, options, reading, is_optional=True)
            mapping.offers = {role: offer for role, offer in mapping.offers.items() if offer.answers}
            return reading
        if not reading.questions:  # the header that gave every column its role is not in doubt
            mapping.offers.pop("header", None)
        remarks = [*reading.questions, *mapping.notes, *mapping.offers.values()]
        if not any(isinstance(remark, Question) and remark.answers for remark in remarks):
            return reading
        # The start of the file can stand for the whole only if it can be read itself.
        control = self._attempt(reading.options, _TRIAL_ROWS)
        control = reading if control.error else control
        for question in reading.questions:
            first, *others = question.answers
            others = [answer for answer in others if answer.support >= 0 or first.support <= 0]
            question.answers = [first, *self._working(others, options, control, is_optional=False)]
            options = options.answered(first)
        for remark in remarks[len(reading.questions) :]:
            if isinstance(remark, Question):
                working = self._working(remark.answers, options, control, is_optional=True)
                # A warning's cause may lie past the rows that were tried.
                if not working and control is not reading and remark in mapping.notes:
                    working = self._working(remark.answers[:1], options, reading, is_optional=True)
                remark.answers = working
        mapping.offers = {role: offer for role, offer in mapping.offers.items() if offer.answers}
        return reading

    def _working(
        self, answers: list[Answer], options: Options, control: Reading[Options, Result], is_optional: bool
    ) -> list[Answer]:
        """Return the answers with which the file is read, and read otherwise than in `control`.

        An optional answer gains any further settings that it needs. Answers past the first few that work are
        not tried: the advice only counts them.
        """
        working: list[Answer] = []
        assert control.mapping
        for position, answer in enumerate(answers[: 2 * _MOST_TRIED]):
            if len(working) == _MOST_TRIED:
                return working + answers[position:]
            self._retreats = iter(range(2))
            trial = self._search(options.answered(answer), control.mapping.rows, frozenset(answer.settings))
            if not trial.error and (self.is_drafting or _contents(trial.result) != _contents(control.result)):
                for question in trial.questions if is_optional else ():
                    answer = replace(answer, settings=answer.settings | question.answers[0].settings)
                working.append(answer)
        return working

    def _search(
        self, options: Options, rows: int | None, answered: frozenset[str] = frozenset(), depth: int = 0
    ) -> Reading[Options, Result]:
        """Return the first reading that answers lead to, or else the first failure past this question."""
        reading = self._attempt(options, rows)
        if not isinstance(question := reading.error, Question) or depth == _MOST_QUESTIONS:
            return reading
        candidates = [_adding_to_missing(answer, options) for answer in question.answers]
        candidates = [
            answer
            for answer in candidates
            if options.answered(answer) != options
            and all(key.startswith("missing.") for key in answered & set(answer.settings))
        ]
        failure = None
        for position, answer in enumerate(candidates):
            if position and next(self._retreats, None) is None:
                break
            further = self._search(options.answered(answer), rows, answered | set(answer.settings), depth + 1)
            alone = replace(answer, support=question.is_clear and not position)  # the others cannot be tried
            asked = Question(question.problem, [alone] if further.error else candidates[position:])
            further = replace(further, questions=(asked, *further.questions))
            if not further.error:
                return further
            # Another fault remains. An answer that drops data may be its cause, and so is not offered.
            drops_data = any(
                key.startswith("missing.") or value == () for key, value in answer.settings.items()
            )
            if not (failure or drops_data or str(further.error) == str(question)):
                failure = further
        return failure or reading

    def _attempt(self, options: Options, rows: int | None) -> Reading[Options, Result]:
        mapping = None
        try:
            mapping = ColumnMapping(self._open(options), options, rows, self.is_drafting)
            return Reading(options, mapping, self.reader(mapping))
        except LimitError:
            raise
        except InputError as error:
            return Reading(options, mapping, error=error)

    def _open(self, options: Options) -> OpenTable:
        layout = Layout(options.header, options.table, options.quotes, options.decimal)
        if (key := astuple(layout)) not in self._tables:
            named = {header_key(header) for headers in options.columns.values() for header in headers}
            table = open_table(self.source, layout, lambda header: header in named or self.is_known(header))
            self._tables[key] = table
            table.name = self.name or table.name
        return self._tables[key]


def _adding_to_missing(answer: Answer, options: Options) -> Answer:
    """Return the answer with any values of `missing` added to those that are already set."""
    settings = dict(answer.settings)
    for key, values in answer.settings.items():
        if key.startswith("missing.") and values:
            settings[key] = tuple(dict.fromkeys((*(options.value_of(key) or ()), *values)))
    return replace(answer, settings=settings)


def _contents(result: Any) -> Any:
    """Return the arrays in a reader's result, in a form that can be compared."""
    if isinstance(result, pd.DataFrame):
        result = pd.util.hash_pandas_object(result).to_numpy() if result.shape[1] else None
    if isinstance(result, np.ndarray):
        return result.tolist() if result.dtype == object else np.nan_to_num(result, nan=-1e300).tobytes()
    if is_dataclass(result):
        return [_contents(getattr(result, part.name)) for part in fields(result)]
    parts = list(map(_contents, result.values())) if isinstance(result, dict) else []
    return [part for part in parts if part]
