"""The summary of a log that commands print, so that the user can see at once if it was misread."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from evaluate.review_log.closing import closed_intervals
from evaluate.review_log.diagnostics import log_warnings
from evaluate.review_log.duty import attendance
from evaluate.review_log.hours import cycle_of, reviewers_by_hour
from evaluate.review_log.jobs import ABANDONED, OPEN, Log
from queueing.system import System
from queueing.system.description import has_staffing, is_team
from queueing.system.shifts import HOURS_A_DAY, HOURS_A_WEEK
from queueing.system.times import UNITS, time_in_words

# Conventions: note wrap-up over this share of the work, and a backlog after this share of the reviews.
_MUCH_WRAP_UP, _STANDING_BACKLOG = 0.02, 0.9
_DATES_ALONE = "has no times of day (log.columns takes [day, clock] for an arrival_time in two columns)"


@dataclass(frozen=True)
class ClassSummary:
    """One class as the log shows it, ignoring the queue file. `gave_up` is the share that abandoned."""

    name: str
    jobs: int
    arrival_rate: float
    mean_handling: float
    handling_cv: float
    gave_up: float

    def in_words(self, time_unit: str) -> str:
        """Return a sentence with the class's arrival rate and mean handling time."""
        handling = (
            ""
            if np.isnan(self.mean_handling)
            else f", and take {time_in_words(self.mean_handling, time_unit)} each"
        )
        return f"Jobs of {self.name} come at {self.arrival_rate:.4g} per {time_unit}{handling}."


@dataclass(frozen=True)
class LogSummary:
    """A log's summary, with times and rates in `time_unit`. `notes` has the warnings."""

    jobs: int
    span: float
    time_unit: str
    classes: list[ClassSummary]
    sentences: list[str]
    notes: list[str]


def summarise(log: Log, system: System, typed: dict[str, Any], time_unit: str) -> LogSummary:
    """Summarise a log. `typed` is the queue file's description, and `system` the result of filling it."""
    unit = UNITS[time_unit]
    rate = (len(log) - 1) / log.span * unit
    classes = [_of_class(log, name, k, rate, unit) for k, name in enumerate(system.names)]
    sentences = [
        _extent(log),
        log.accounting,
        _load(classes, system),
        *_staff_seen(log, system, typed),
        *_learned(log, system, typed),
    ]
    notes = log.notes + log_warnings(log) + (_team_notes(log, system, typed) if is_team(typed) else [])
    return LogSummary(len(log), log.span / unit, time_unit, classes, sentences, notes)


def _of_class(log: Log, name: str, k: int, rate: float, unit: float) -> ClassSummary:
    in_class, handling = log.true_class == k, log.handling_of(k)
    mean = handling.mean() if handling.any() else np.nan
    cv = handling.std(ddof=1) / mean if len(handling) > 1 else np.nan
    gave_up = (log.outcome[in_class] == ABANDONED).mean() if in_class.any() else np.nan
    return ClassSummary(
        name, int(in_class.sum()), float(rate * in_class.mean()), *map(float, (mean / unit, cv, gave_up))
    )


def _extent(log: Log) -> str:
    zone = f", {log.zone}" if log.zone else ""
    counts = {
        "gave up": (log.outcome == ABANDONED).sum(),
        "have no review on record": (log.outcome == OPEN).sum(),
    }
    outcomes = " and ".join(f"{count:,} {words}" for words, count in counts.items() if count)
    return (
        f"{log.source} has {len(log):,} jobs from {log.when(0)} to {log.when(-1)}{zone} "
        f"({time_in_words(log.span, 'second')}).{f' Of them, {outcomes}.' if outcomes else ''}"
    )


def _load(classes: list[ClassSummary], system: System) -> str:
    busy = sum(summary.arrival_rate * summary.mean_handling for summary in classes if summary.jobs)
    work = "" if np.isnan(busy) else f"Its jobs would keep {busy:,.3g} reviewers busy on average. "
    on_duty = system.on_duty * system.one_of  # the whole team, if the system is one reviewer's share
    return f"{work}With {round(on_duty, 2):,g} on duty on average, the queue's load is {system.load:.3f}."


def _staff_seen(log: Log, system: System, typed: dict[str, Any]) -> list[str]:
    """Report the log's own head count, for comparison, if the staffing did not come from the log."""
    if not log.has_reviewers or _learns_staffing(log, typed):
        return []
    on_duty = reviewers_by_hour(log, system.sharing == "dealt").mean()
    return [f"The log's own reviewer ids show {on_duty:,.1f} on duty on average."]


def _learned(log: Log, system: System, typed: dict[str, Any]) -> list[str]:
    pairs = list(zip(system.classes, typed["classes"], strict=True))
    period = "weekly" if len(system.arrival_profile) == HOURS_A_WEEK else "daily"
    has_learned = {
        "arrival rates": any("arrival_rate" not in entry for _, entry in pairs),
        "service rates": any("service_rate" not in entry for _, entry in pairs),
        f"a {period} profile": system.arrival_profile and "arrival_profile" not in typed,
        "the spread of handling times": any(
            job_class.service.kind != "exponential" and "service" not in entry for job_class, entry in pairs
        ),
        "patience": any(job_class.patience and "patience" not in entry for job_class, entry in pairs),
        "staffing by hour" if system.shifts else "the number of reviewers": _learns_staffing(log, typed),
    }
    learned = [words for words, is_learned in has_learned.items() if is_learned]
    return [f"The log supplies {', '.join(learned)}."] if learned else []


def _learns_staffing(log: Log, typed: dict[str, Any]) -> bool:
    return is_team(typed) and log.has_reviewers and not has_staffing(typed)


def _team_notes(log: Log, system: System, typed: dict[str, Any]) -> list[str]:
    notes = []
    if "arrival_profile" not in typed and (cycle := cycle_of(log)) < HOURS_A_WEEK:
        cause = "is too short" if log.has_times_of_day else _DATES_ALONE
        alike = (
            "days are taken as alike, weekends too" if cycle == HOURS_A_DAY else "hours are taken as alike"
        )
        notes.append(f"The log {cause}, so all {alike}. If they are not, type in an arrival_profile.")
    has_patience = system.abandonment_rates.any() or any("patience" in entry for entry in typed["classes"])
    if (log.outcome == ABANDONED).any() and not has_patience:
        notes.append(
            "The log does not show how long jobs waited before they gave up. Type in their patience."
        )
    if not has_staffing(typed) and not log.has_reviewers:
        notes.append(
            "The log does not show who was at work when, so one reviewer is assumed. Unless you only want a "
            "head count, add reviewers or shifts."
        )
    if _learns_staffing(log, typed) and system.sharing != "dealt":
        present = attendance(log, closed_intervals(log))
        if (share := present.wrap_up.sum() / np.nansum(log.handling)) > _MUCH_WRAP_UP:
            notes.append(
                f"Wrap-up adds {share:.0%} to the handling times. Counts of reviewers leave it and breaks "
                "out."
            )
        if present.queued.count_at(present.reviews.end).mean() > _STANDING_BACKLOG:
            notes.append(
                "Jobs nearly always waited, so the log shows the hours that were worked, and no time to "
                "spare. Type in reviewers or shifts to plan for other hours."
            )
    return notes
