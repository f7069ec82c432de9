"""What a replay starts from: a log, and the team that a queue file or a deployed plan makes of it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from evaluate.queue_file import QueueFile
from evaluate.review_log.jobs import Log
from evaluate.review_log.options import LogOptions
from evaluate.review_log.reading import read_labels
from evaluate.review_log.spells import Spells
from evaluate.scores.context import Scale
from evaluate.selection.sharing import all_jobs
from queueing.errors import InputError
from queueing.scheduler.plan import Plan
from queueing.system import System
from queueing.system.description import RATE_KEYS, STAFFING_KEYS, describe, has_staffing, is_team

# A log's jobs have their own times, so these keys mean nothing to a replay.
_OF_DRAWN_JOBS = ("horizon", "arrival_shift", "service_shift")
_FEW_OVERLAPS = 0.1


@dataclass(frozen=True, eq=False)
class Setting:
    """`file` has been made a team's, unless it `is_teams` as it was given.

    `planned` is the deployed plan's system, with the whole team's rates.
    """

    file: QueueFile
    log: Log
    uses_ids: bool
    is_teams: bool
    plan: Plan | None
    planned: System | None


def file_for(name: str, system: System) -> QueueFile:
    """A queue file in which all of a system is typed."""
    typed = {key: value for key, value in describe(all_jobs(system)).items() if value is not None}
    typed |= {"reviewers": system.one_of} if system.one_of > 1 else {}
    return QueueFile(name, typed, None, LogOptions(time_unit=system.time_unit or "hour"))


def file_for_plan(name: str, plan: Plan) -> QueueFile:
    """The plan's costs, targets and team. The log is to supply the rest afresh."""
    file = file_for(name, plan.system)
    typed = {key: value for key, value in file.typed.items() if key != "arrival_profile"}
    return replace(file, typed=_without(typed, ("service", "patience")), is_plans=True)


def file_for_log(path: Path) -> QueueFile:
    """With no queue at all, the log's classes cost alike."""
    classes = [{"label": label, "cost": 1} for label in read_labels(path, LogOptions())]
    return QueueFile("the command", {"classes": classes})


def open_setting(
    file: QueueFile, path: Path, plan: Plan | None, prefers_ids: bool, scale: Scale | None = None
) -> Setting:
    """`scale` is what the settings say of the log's scores. A plan says what it was made for."""
    planned, scale = None, scale or Scale()
    if plan and plan.form.logits and not scale.percent:
        scale = replace(scale, logits=True)
    file = replace(file, log_options=replace(file.log_options, scale=scale))
    if plan:
        file = _matched_to(plan, file)
        # Older plans for one of several reviewers do not say of how many.
        one_of = plan.system.one_of if plan.system.one_of > 1 or plan.system.sharing else file.outline.one_of
        planned = all_jobs(replace(plan.system, one_of=one_of))
    as_team = _as_team(file, "shared")
    log = as_team.read_log(path, planned)
    if not log.has_times_of_day:
        raise InputError(
            f"{path} has dates and no times of day, so it cannot be replayed. Export the times too."
        )
    uses_ids = prefers_ids and log.has_reviewers
    if not uses_ids and not is_team(file.typed) and file.outline.one_of > 1:
        as_team = _as_team(file, "dealt")
    if uses_ids and file.is_plans:  # a plan's team may have changed since
        typed = {key: value for key, value in as_team.typed.items() if key not in STAFFING_KEYS}
        as_team = replace(as_team, typed={"sharing": "shared"} | typed)
    if not uses_ids and not has_staffing(file.typed):
        _require_one_at_a_time(log, file)
    if plan:
        as_team = replace(as_team, typed=_without(as_team.typed, RATE_KEYS))
    return Setting(as_team, log, uses_ids, is_team(file.typed) and "horizon" not in file.typed, plan, planned)


def _require_one_at_a_time(log: Log, file: QueueFile) -> None:
    is_timed = ~np.isnan(log.start + log.handling)
    reviews = Spells(log.start[is_timed], (log.start + log.handling - 1)[is_timed])
    at_once = reviews.count_at(reviews.start)
    if len(at_once) and np.mean(at_once > 1) > _FEW_OVERLAPS:
        raise InputError(
            f"{log.source} has up to {at_once.max():,} reviews at once, and {file.name} names no team. Give "
            "a queue_file with sharing: shared, and reviewers or shifts."
        )


def _as_team(file: QueueFile, sharing: str) -> QueueFile:
    typed = {key: value for key, value in file.typed.items() if key not in _OF_DRAWN_JOBS}
    if not is_team(typed):
        typed["sharing"] = sharing
        typed |= {"reviewers": max(round(file.outline.one_of), 1)} if "reviewers" in typed else {}
    return replace(file, typed=typed)


def _without(typed: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    classes = [{key: value for key, value in entry.items() if key not in keys} for entry in typed["classes"]]
    return typed | {"classes": classes}


def _matched_to(plan: Plan, file: QueueFile) -> QueueFile:
    """With its classes in the plan's order."""
    ours, theirs = (
        [own.key for own in system.classes] for system in (_as_team(file, "shared").outline, plan.system)
    )
    if set(ours) != set(theirs):
        raise InputError(
            f"The plan's classes are {', '.join(plan.system.names[:12])}, and {file.name} has others. Give "
            "the queue file that the plan was made for, or none."
        )
    if plan.system.time_unit not in (None, file.log_options.time_unit):
        raise InputError(
            f"The plan's time unit is the {plan.system.time_unit}, and that of {file.name} is the "
            f"{file.log_options.time_unit}. Give the queue file that the plan was made for, or none."
        )
    classes = [file.typed["classes"][ours.index(key)] for key in theirs]
    file = replace(file, typed=file.typed | {"classes": classes})
    if "positive" not in file.typed:
        file = file.with_positive(plan.system.positive)
    if file.outline.binary_labels != plan.system.binary_labels and plan.system.positive:
        raise InputError(
            f"The plan has positive={plan.system.positive_labels[0]}, and {file.name} has another. Leave "
            "positive out."
        )
    return file
