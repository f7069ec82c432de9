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
from evaluate.inputs.questions import Answer, Question
from evaluate.inputs.scores.reading import inquire_scores
from evaluate.queue_file import QueueFile
from evaluate.review_log.jobs import Log
from evaluate.score_table import ScoreTable
from queueing.files import as_yaml
from queueing.names import name_key
from queueing.system.description import has_staffing
from queueing.system.times import UNITS

GUESS, OPEN, PLACEHOLDER = "GUESS", "OPEN", "PLACEHOLDER"
_LEGEND = (
    f"Check each {GUESS}, which was made from the values. Answer each {OPEN} question by removing the # that "
    f"starts its line. Replace each {PLACEHOLDER}, which no file could tell. Other lines that start with # are "
    "optional."
)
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
    "outcomes",
)

Result = TypeVar("Result")


@dataclass
class _Line:
    """One setting. `mark` is "" for a settled one, or `GUESS` or `OPEN`, or None for one that is optional."""

    value: Any
    evidence: str
    mark: str | None = ""
    alternatives: list[Any] = field(default_factory=list)


@dataclass(frozen=True)
class Draft:
    """A queue file's text, with sentences on how the files were read, and the questions that it leaves open."""

    text: str
    reading: list[str]
    notes: list[str]
    questions: list[str]


def draft_queue(
    folder: Path,
    given: QueueFile,
    log_path: Path | None,
    scores_path: Path | None,
    score_options: ReadOptions,
) -> Draft:
    """Draft a queue file that will lie in `folder`. It keeps what `given` declares, which may be nothing."""
    declared, positive = dict(given.declared), given.log_options.positive
    system = given.outline if "classes" in declared else None
    sections: dict[str, tuple[Path, Reading[Any, Any], list[Question]]] = {}
    table: ScoreTable | None = None
    log: Log | None = None
    if scores_path:
        options = replace(score_options, positive=positive)
        reading, asked = _adopt(
            lambda tried: inquire_scores(scores_path, system, tried, is_drafting=True), options
        )
        sections["scores"], table, positive = (
            (scores_path, reading, asked),
            reading.result,
            reading.options.positive,
        )
    if log_path:
        needs = given.needs(outputs=True) if system else Needs(labels=not table, outputs=True)
        classes, log_options = (
            table.system if table else system,
            replace(given.log_options, positive=positive),
        )
        log_reading, asked = _adopt(
            partial(inquire_log, log_path, system=classes, needs=needs, is_drafting=True), log_options
        )
        if log_reading.error and not system:  # with no handling times, the service rates can be typed in
            inquire = partial(
                inquire_log, log_path, system=classes, needs=replace(needs, handling=False), is_drafting=True
            )
            without_work = _adopt(inquire, log_options)
            log_reading, asked = (log_reading, asked) if without_work[0].error else without_work
        sections["log"], log = (log_path, log_reading, asked), log_reading.result

    lines, draft, time_unit = _comment(_LEGEND), Draft("", [], [], []), given.log_options.time_unit
    top = {"positive": _Line(positive, "as set")} if positive else {}
    for name, (path, section, asked) in sorted(sections.items()):
        settings = _settings(section, asked, given.log_keys if name == "log" else {})
        top |= {"positive": settings.pop("positive")} if "positive" in settings else {}
        lines += ["", f"{name}:", f"  path: {as_yaml(os.path.relpath(path.resolve(), folder.resolve()))}"]
        lines += _nested(settings)
        sentences = [*getattr(section.result, "reading", ())]
        if name == "log" and section.mapping:
            sentences.append(section.mapping.unused_in_words())
        notes = [section.in_words(note) for note in (section.mapping.notes if section.mapping else ())]
        notes += getattr(section.result, "notes", [])
        unsolved = [f"{OPEN}: {section.error}"] if section.error else []
        lines += [line for sentence in (*sentences, *notes, *unsolved) for line in _comment(sentence, "  ")]
        draft.reading.extend([log.accounting, *log.reading] if name == "log" and log else sentences)
        draft.notes.extend(notes)
        draft.questions.extend(section.in_words(question) for question in asked if not question.is_clear)
        draft.questions.extend([str(section.error)] if section.error else [])
    declared.pop("positive", None)
    lines += ["", *(_written(key, line, "") for key, line in top.items())]
    if "classes" not in declared:
        lines += [
            f"time_unit: {time_unit}    # of the rates and costs",
            "sharing: shared    # one queue. Or: dealt",
        ]
        lines += _team(log, has_staffing(declared))
    lines += [f"{key}: {as_yaml(value)}" for key, value in declared.items() if key != "classes"]
    entries = [f"  - {as_yaml(entry)}" for entry in declared.get("classes", ())]
    lines += ["classes:", *(entries or _classes(log, table, UNITS[time_unit]))]
    return replace(draft, text="\n".join(lines) + "\n")


def _adopt(
    inquire: Callable[[Options], Reading[Options, Result]], options: Options
) -> tuple[Reading[Options, Result], list[Question]]:
    """Read with the likeliest answers, and take up each clear offer. Return all that were asked or taken.

    A question that is not clear is asked afresh after each offer, as the new column may settle it.
    """
    taken: list[Question] = []
    while True:
        reading = inquire(options)
        if reading.mapping is None and reading.error and not reading.questions:
            raise reading.error
        doubts = [*reading.mapping.offers.values(), *reading.mapping.notes] if reading.mapping else []
        offers = [doubt for doubt in doubts if isinstance(doubt, Question) and doubt.is_clear]
        offers = [offer for offer in offers if reading.options.answered(offer.answers[0]) != reading.options]
        if reading.error or not offers or len(taken) > _MOST_TAKEN:
            return reading, [*taken, *reading.questions]
        for question in (*(question for question in reading.questions if question.is_clear), offers[0]):
            options = options.answered(question.answers[0])
            taken.append(question)


def _settings(reading: Reading[Any, Any], asked: list[Question], typed: dict[str, Any]) -> dict[str, _Line]:
    """Return a line for each setting that was given, decided, asked about or offered."""
    options, mapping = reading.options, reading.mapping
    lines = {
        key: _Line(value, "as set")
        for key, value in typed.items()
        if key not in ("path", "columns", "outcomes", "units")
    }
    for key in (*TABLE_KEYS, *SCALE_KEYS, "handling_unit", "units", "outcomes"):
        if isinstance(value := getattr(options, key, None), dict):
            lines.pop(key, None)
            lines |= {f"{key}.{entry}": _Line(item, "as set") for entry, item in value.items()}
        elif value is not None and (value or key != "logits"):
            lines[key] = _Line(value, "as set")
    for key, (decided, *others) in mapping.decisions.items() if mapping else ():
        lines = {
            other: line for other, line in lines.items() if other == key or name_key(other) != name_key(key)
        }
        value = (
            lines[key].value
            if key in lines and key.startswith("columns.") and reading.error
            else decided.settings[key]
        )
        is_implied = key.startswith("units.") and decided.evidence == "as set" and key not in lines
        if not is_implied:  # a line of its own would hide handling_unit
            lines[key] = _Line(value, decided.evidence, "", [other.settings[key] for other in others])

    def add(answer: Answer, mark: str | None) -> None:
        for key, value in answer.settings.items():
            if mark:
                lines[key] = _Line(
                    value, answer.evidence, mark, lines[key].alternatives if key in lines else []
                )
            else:
                lines.setdefault(key, _Line(value, answer.evidence, None)).alternatives.append(value)

    for question in asked:
        add(question.answers[0], GUESS if question.is_clear else OPEN)
    remaining = [*mapping.offers.values(), *mapping.notes] if mapping and not reading.error else []
    for doubt in (doubt for doubt in (*asked, *remaining) if isinstance(doubt, Question)):
        for answer in doubt.answers[:_MOST_ALTERNATIVES]:
            if answer.support > 0 or not doubt.is_clear or set(answer.settings) <= set(lines):
                add(answer, None)
    return lines


def _nested(settings: dict[str, _Line]) -> Iterator[str]:
    """Yield the lines of a section, with entries such as columns.label under their key."""
    order = [*_KEY_ORDER, *LOG_STEMS, *(part for key in settings for part in key.split(".", 1))]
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


def _team(log: Log | None, is_declared: bool) -> list[str]:
    if is_declared or (log and log.has_reviewers):
        return _comment("The reviewers come from the log. To plan for others, add reviewers or shifts.")
    reviewers, evidence = 1, "how many are on duty, or give shifts"
    if log and (busy := np.nansum(log.handling) / log.span):
        reviewers, evidence = (
            math.ceil(busy / _PLACEHOLDER_LOAD),
            f"{evidence}. The jobs keep {busy:.3g} busy on average",
        )
        if len(starts := np.sort(log.start[~np.isnan(log.start + log.handling)])):
            ends = np.sort((log.start + log.handling)[~np.isnan(log.start + log.handling)])
            at_once = np.arange(1, len(starts) + 1) - np.searchsorted(ends, starts, "right")
            reviewers = max(int(np.quantile(at_once, 0.99)), math.floor(busy) + 1)
            evidence += f", and up to {at_once.max():,} at once"
    return [f"reviewers: {reviewers}    # {PLACEHOLDER}: {evidence}"]


def _classes(log: Log | None, table: ScoreTable | None, unit: float) -> Iterator[str]:
    """Yield a class for each label. Its rates come from the log if that has labels, and are else typed in."""
    yield from _comment(
        "A job that spends t in the system costs cost·t²/2. Add any target: {within: 2h, share: 0.9}.", "  "
    )
    labels = (
        [str(job_class.label) for job_class in table.system.classes]
        if table
        else log.labels
        if log
        else ["job"]
    )
    rate = (len(log) - 1) / log.span * unit if log else _PLACEHOLDER_RATE
    work = np.nansum(log.handling) / max(np.count_nonzero(log.handling > 0), 1) / unit if log else 0
    for k, label in enumerate(labels):
        entry: dict[str, Any] = {"label": label, "cost": 1}
        unknown, remark = ["cost"], ""
        if log and log.is_labelled.any():
            remark = f". The log has {np.count_nonzero(log.true_class == k):,} such jobs"
        elif table:
            share = float(np.mean(table.val.true_class == k))
            entry["arrival_rate"], remark = (
                float(f"{share * rate:.4g}"),
                f". {share:.1%} of the scored rows are such",
            )
            unknown += ["arrival_rate"] * (not log)
        if not (log and log.handling_of(k).any()):
            entry["service_rate"] = float(f"{1 / work if work else rate / _PLACEHOLDER_LOAD:.4g}")
            unknown.append("service_rate, which is the log's for all jobs" if work else "service_rate")
        yield f"  - {as_yaml(entry)}    # {PLACEHOLDER}: {', '.join(unknown)}{remark}"


def _comment(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(
        _one_line(text), _COMMENT_WIDTH, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# "
    )


def _one_line(text: str) -> str:
    """Return text in which no line break or control character can end a comment."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
