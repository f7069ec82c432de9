"""Draft a commented queue file from a review log, a score table or both, with a line for each decision."""

import math
import os
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from evaluate.inputs.headers import LOG_STEMS
from evaluate.inputs.inquiry import Reading
from evaluate.inputs.logs.reading import Needs, inquire_log
from evaluate.inputs.mapping import Options
from evaluate.inputs.options import SCALE_KEYS, TABLE_KEYS, ReadOptions, plain_value
from evaluate.inputs.questions import Question
from evaluate.inputs.scores.reading import inquire_scores
from evaluate.queue_file import QueueFile
from evaluate.review_log.duty import reviews_at_once
from evaluate.review_log.hours import HOUR
from evaluate.review_log.jobs import Log
from evaluate.score_table import ScoreTable
from queueing.files import as_yaml
from queueing.names import as_labels, name_key
from queueing.system import System

GUESS, OPEN, PLACEHOLDER = "GUESS", "OPEN", "PLACEHOLDER"
_LEGEND = (
    f"Check each {GUESS}, which has alternatives or was made from the values. Answer each {OPEN} question by "
    f"removing the # that starts its line. Replace each {PLACEHOLDER}, which no file could tell. Other such "
    "lines are optional."
)
_COSTS = "A job that spends t in the system costs cost·t²/2. Add any target: {within: 2h, share: 0.9}."
# With no log, the placeholders are this many jobs an hour. They and a placeholder team have this load.
_PLACEHOLDER_RATE, _PLACEHOLDER_LOAD = 100, 0.8
_COMMENT_WIDTH, _MOST_ALTERNATIVES, _MOST_TAKEN = 110, 5, 40
_KEY_ORDER = (
    "table",
    "header",
    "quotes",
    "decimal",
    "columns",
    "missing",
    "handling_unit",
    "units",
    *LOG_STEMS,
)

Result = TypeVar("Result")


@dataclass
class _Line:
    """One setting. `mark` is "" for a settled one, or `GUESS` or `OPEN`, or None for one that is optional."""

    value: Any
    evidence: str
    mark: str | None = ""
    alternatives: list[Any] = field(default_factory=list)


@dataclass
class Draft:
    """A queue file's lines, with sentences on how the files were read, and the questions that stay open."""

    lines: list[str] = field(default_factory=lambda: _comment(_LEGEND))
    reading: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    questions: list[str] = field(default_factory=list)
    positive: _Line | None = None

    @property
    def text(self) -> str:
        """The file's content."""
        return "\n".join(self.lines) + "\n"

    def add_file(self, key: str, path: str, reading: Reading[Any, Any], typed: dict[str, Any]) -> None:
        """Add the settings of a log or a score table under `key`. `typed` has any that were given there."""
        settings, mapping, result = _settings(reading, typed), reading.mapping, reading.result
        self.positive = settings.pop("positive", self.positive)
        notes = [*map(reading.in_words, mapping.notes if mapping else ()), *getattr(result, "notes", ())]
        faults = [str(reading.error)] if reading.error else []
        sentences = [*filter(None, [getattr(result, "accounting", "")]), *getattr(result, "reading", ())]
        questions = [reading.in_words(asked) for asked in reading.questions if not asked.is_clear]
        if questions and sentences:
            sentences[0] = f"With the first answer to each open question: {sentences[0]}"
        self.lines += ["", f"{key}:", f"  path: {as_yaml(path)}", *_nested(settings)]
        for sentence in (*sentences, *notes, *(f"{OPEN}: {fault}" for fault in faults)):
            self.lines += _comment(sentence, "  ")
        self.reading += sentences
        self.notes += notes
        self.questions += questions + faults


def draft_queue(folder: Path, given: QueueFile, scores: Path | None, score_options: ReadOptions) -> Draft:
    """Draft a queue file for `folder`, from `scores` and the log of `given`, whose keys it keeps."""
    declared, draft, table, log = dict(given.declared), Draft(), None, None
    positive = as_labels(declared.pop("positive", None) or None)
    draft.positive = _Line(positive, "as set") if positive else None
    system = given.outline if "classes" in declared else None
    if scores:
        inquire = partial(inquire_scores, scores, system, is_drafting=True)
        reading = _adopt(inquire, replace(score_options, positive=positive))
        draft.add_file("scores", os.path.relpath(scores.resolve(), folder.resolve()), reading, {})
        table, positive = reading.result, reading.options.positive
    if path := given.log_path:
        log_reading = _read_log(path, given, table.system if table else system, positive)
        draft.add_file("log", os.path.relpath(path.resolve(), folder.resolve()), log_reading, given.log_keys)
        log = log_reading.result

    draft.lines += ["", _written("positive", draft.positive, "")] if draft.positive else [""]
    if classes := declared.pop("classes", None):
        draft.lines += [f"{key}: {as_yaml(value)}" for key, value in declared.items()]
        draft.lines += ["classes:", *(f"  - {as_yaml(entry)}" for entry in classes)]
    else:
        draft.lines += [
            "time_unit: hour    # of the rates and costs",
            "sharing: shared    # one queue. Or: dealt",
        ]
        draft.lines += [_team(log), "classes:", *_comment(_COSTS, "  "), *_classes(log, table)]
    return draft


def _read_log(
    path: Path, given: QueueFile, system: System | None, positive: tuple[str, ...]
) -> Reading[Any, Log]:
    """Read the log for a draft. If it has no handling times, a new queue file can type in service rates."""
    choices = [Needs(False, True, True), Needs(False, False, True)]
    readings = []
    for needs in [given.needs(outputs=True)] if "classes" in given.declared else choices:
        inquire = partial(inquire_log, path, system=system, needs=needs, is_drafting=True)
        readings.append(_adopt(inquire, replace(given.log_options, positive=positive)))
        if not readings[-1].error:
            return readings[-1]
    return readings[0]


def _adopt(
    inquire: Callable[[Options], Reading[Options, Result]], options: Options
) -> Reading[Options, Result]:
    """Read with the likeliest answers, and take up each clear offer, which then counts as a question.

    A question that is not clear is asked afresh after each offer, as the new column may settle it.
    """
    taken: list[Question] = []
    while True:
        reading = inquire(options)
        if reading.mapping is None and reading.error and not reading.questions:
            raise reading.error
        remarks = [*reading.mapping.offers.values(), *reading.mapping.notes] if reading.mapping else []
        offers = [remark for remark in remarks if isinstance(remark, Question) and remark.is_clear]
        offers = [offer for offer in offers if reading.options.answered(offer.answers[0]) != reading.options]
        if reading.error or not offers or len(taken) > _MOST_TAKEN:
            return replace(reading, questions=(*taken, *reading.questions))
        decisions = reading.mapping.decisions if reading.mapping else {}
        for key in offers[0].answers[0].settings:  # what the offer overrules stays an alternative
            if key.startswith("columns.") and key in decisions:
                offers[0].answers.append(decisions[key][0])
        for question in (*(question for question in reading.questions if question.is_clear), offers[0]):
            options = options.answered(question.answers[0])
            taken.append(question)


def _settings(reading: Reading[Any, Any], typed: dict[str, Any]) -> dict[str, _Line]:
    """Return a line for each setting that was given, decided, asked about or offered."""
    mapping, values = reading.mapping, {key: value for key, value in typed.items() if key != "path"}
    for key in (*TABLE_KEYS, *SCALE_KEYS, "combine", "handling_unit", "units", "outcomes"):
        if isinstance(value := getattr(reading.options, key, None), dict):
            values.pop(key, None)
            values |= {f"{key}.{entry}": item for entry, item in value.items()}
        elif value is not None and (value or key not in ("logits", "combine")):
            values[key] = value
    decisions = mapping.decisions if mapping else {}
    decided = set(map(name_key, decisions))  # in the file's own spelling
    lines = {key: _Line(value, "as set") for key, value in values.items() if name_key(key) not in decided}
    for key, (first, *others) in decisions.items():
        lines[key] = _Line(first.settings[key], first.evidence, "", [other.settings[key] for other in others])
    for question in reading.questions:
        evidence = question.answers[0].evidence or question.problem
        for key, value in question.answers[0].settings.items():
            lines[key] = _Line(value, evidence, GUESS if question.is_clear else OPEN)
    remaining = [*mapping.offers.values(), *mapping.notes] if mapping and not reading.error else []
    for question in (*reading.questions, *(remark for remark in remaining if isinstance(remark, Question))):
        for answer in question.answers[:_MOST_ALTERNATIVES]:
            if answer.support > 0 or not question.is_clear or set(answer.settings) <= set(lines):
                for key, value in answer.settings.items():
                    mark = OPEN if mapping and question in mapping.notes else None
                    line = lines.setdefault(key, _Line(value, answer.evidence or question.problem, mark))
                    line.alternatives.append(value)
                    if line.mark == "" and value != line.value and line.evidence != "as set":
                        line.mark = GUESS
    if "columns.outcome" in lines and lines["columns.outcome"].mark == OPEN:  # its words need the column
        lines |= {key: replace(line, mark=OPEN) for key, line in lines.items() if key.startswith("outcomes.")}
    return lines


def _nested(settings: dict[str, _Line]) -> Iterator[str]:
    """Yield the lines of a section, with entries such as columns.label under their key."""
    order = [*_KEY_ORDER, *(part for key in settings for part in key.split(".", 1))]
    settings = dict(
        sorted(settings.items(), key=lambda item: [order.index(part) for part in item[0].split(".", 1)])
    )
    for name in dict.fromkeys(key.partition(".")[0] for key in settings):
        entries = {key: line for key, line in settings.items() if key.startswith(f"{name}.")}
        yield f"  {name}:" if entries else _written(name, settings[name], "  ")
        yield from (_written(key, line, "    ") for key, line in entries.items())


def _written(key: str, line: _Line, indent: str) -> str:
    value, *others = dict.fromkeys(
        as_yaml(plain_value(key, item)) for item in (line.value, *line.alternatives)
    )
    evidence = ": ".join(filter(None, [line.mark, line.evidence]))
    remark = ". ".join(filter(None, [evidence, f"Or: {' | '.join(others)}" * bool(others)]))
    setting = f"{'# ' * (line.mark in (OPEN, None))}{as_yaml(key.partition('.')[2] or key)}: {value}"
    return f"{indent}{setting}    # {_one_line(remark)}".removesuffix("    # ")


def _team(log: Log | None) -> str:
    """Return the line for the reviewers: as many as were ever seen at once, or else as the load needs."""
    if log and log.has_reviewers:
        return "# The reviewers come from the log. To plan for others, add reviewers or shifts."
    reviewers, evidence = 1, "how many are on duty, or give shifts"
    if log and (busy := np.nansum(log.handling) / log.span):
        reviewers = math.ceil(busy / _PLACEHOLDER_LOAD)
        evidence += f". The jobs keep {busy:.3g} busy on average"
        if len(at_once := reviews_at_once(log)):
            reviewers = max(int(np.quantile(at_once, 0.99)), math.floor(busy) + 1)
            evidence += f", and up to {at_once.max():,} at once"
    return f"reviewers: {reviewers}    # {PLACEHOLDER}: {evidence}"


def _classes(log: Log | None, table: ScoreTable | None) -> Iterator[str]:
    """Yield a class for each label, with those rates typed in that the log cannot supply."""
    labels = (
        [str(job_class.label) for job_class in table.system.classes] if table else log.labels if log else ()
    )
    rate = (len(log) - 1) / log.span * HOUR if log else _PLACEHOLDER_RATE
    work = np.nansum(log.handling) / max(np.count_nonzero(log.handling > 0), 1) / HOUR if log else 0
    for k, label in enumerate(labels or ["job"]):
        entry: dict[str, Any] = {"label": label, "cost": 1}
        unknown, remark = ["cost"], ""
        if log and log.is_labelled.any():
            remark = f". The log has {np.count_nonzero(log.true_class == k):,} such jobs"
        elif table:
            share = float(np.mean(table.val.true_class == k))
            entry["arrival_rate"] = float(f"{share * rate:.4g}")
            unknown = unknown + ["arrival_rate"] * (not log)
            remark = f". {share:.1%} of the scored rows are such"
        elif not log:
            entry["arrival_rate"] = rate
            unknown.append("arrival_rate")
        if not (log and log.handling_of(k).any()):
            entry["service_rate"] = float(f"{1 / work if work else rate / _PLACEHOLDER_LOAD:.4g}")
            unknown.append("service_rate, which is the log's for all jobs" if work else "service_rate")
        yield f"  - {as_yaml(entry)}    # {PLACEHOLDER}: {', '.join(unknown)}{remark}"
    if log and not table and "label" not in log.columns:
        yield "  # For several classes, name log.columns.label, and list a class for each of its values."


def _comment(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(
        _one_line(text), _COMMENT_WIDTH, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# "
    )


def _one_line(text: str) -> str:
    """Return text in which no line break or control character can end a comment."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
