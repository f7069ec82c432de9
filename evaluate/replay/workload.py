"""A log's jobs and reviewers, ready to be served in any order.

What a replay starts from: a log, and the team that a queue file or a deployed plan makes of it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from evaluate.comparison.strategy import Strategy
from evaluate.queue_file import QueueFile
from evaluate.review_log.closing import closed_spells
from evaluate.review_log.duty import attendance, by_owner, desks_of, on_grid, with_open_jobs
from evaluate.review_log.jobs import GAVE_UP, OPEN, Log
from evaluate.review_log.options import LogOptions
from evaluate.review_log.reading import read_labels
from evaluate.review_log.spells import Spells
from evaluate.scores.context import Scale
from evaluate.selection.sensitivity import all_jobs
from queueing.errors import InputError
from queueing.policies import belief_for
from queueing.scheduler.plan import Plan
from queueing.simulator.outcomes import Record
from queueing.simulator.replay import GivenJobs, record_of, start_times
from queueing.simulator.team_loop import Duty, Rota
from queueing.system import System
from queueing.system.description import RATE_KEYS, STAFFING_KEYS, describe, has_staffing, is_team
from queueing.system.times import UNITS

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


# Times are held to this many bits of the log's length, which leaves room for sums of them to be exact.
_BITS = 48


@dataclass(frozen=True, eq=False)
class Workload:
    """Times are in the system's unit. `review` is a job's time from start to decision, and its `work` the
    reviewer's. `desks` are the jobs that share a queue, with who serves them. Nothing starts after `until`.
    """

    jobs: GivenJobs
    true_class: np.ndarray
    review: np.ndarray
    desks: list[tuple[np.ndarray | slice, Duty | Rota]]
    until: float

    def server(self, strategy: Strategy, system: System) -> Callable[[np.ndarray], Record]:
        """Return the function that serves the jobs, given their queues. The policy believes in `system`."""
        candidate, policy, _ = strategy
        belief = belief_for(policy, system, candidate.believed, candidate.nominal, strategy.parameters)

        def serve(queue: np.ndarray) -> Record:
            if policy.is_arrival_order:  # in one queue, jobs of the same second keep the log's order
                queue = np.zeros_like(queue)
            start = np.empty(len(queue))
            for jobs, staff in self.desks:
                start[jobs] = start_times(system, policy, belief, self.jobs.only(jobs), queue[jobs], staff)
            stopped = np.where(np.isnan(start), self.jobs.gives_up, start)
            start[stopped > self.until] = np.inf
            finish = np.where(np.isfinite(start), start + self.review, np.minimum(stopped, self.until))
            finish = np.maximum(finish, self.jobs.arrival)
            return record_of(self.jobs.arrival, self.true_class, queue, start, finish)

        return serve

    def between(self, first: int, end: int) -> "Workload":
        """These jobs alone, up to when the next arrives."""
        desks = [
            (jobs if isinstance(jobs, slice) else jobs[(jobs >= first) & (jobs < end)] - first, staff)
            for jobs, staff in self.desks
        ]
        chosen, until = slice(first, end), float(self.jobs.arrival[end])
        return Workload(self.jobs.only(chosen), self.true_class[chosen], self.review[chosen], desks, until)


def recorded(log: Log, unit: float) -> Record:
    """Return the log's own record, in this unit of time."""
    is_unfinished, is_untimed = (log.fate == OPEN) & log.has_starts, np.isnan(log.waited)
    stopped = log.arrival + np.nan_to_num(log.waited)
    start = np.select([is_unfinished, log.fate == GAVE_UP], [np.inf, np.nan], stopped)
    finish = np.where(is_unfinished, log.last_moment, np.fmax(log.end, stopped))
    record = record_of(log.arrival / unit, log.true_class, np.zeros(len(log)), start / unit, finish / unit)
    record.in_service[is_untimed & ~is_unfinished] = np.nan
    return record


def prepare(log: Log, system: System, typed_patience: list[bool], uses_ids: bool, seed: int) -> Workload:
    """With `uses_ids` the reviewers are the log's, and else the system's."""
    assert system.time_unit
    unit, random = UNITS[system.time_unit], np.random.default_rng(seed)
    tick = 2.0 ** (np.ceil(np.log2(max(log.last_moment, log.clock.max()) / unit)) - _BITS)
    # Shifts follow the clock, through summer time too.
    arrival = np.maximum.accumulate(log.clock) if system.shifts and not uses_ids else log.arrival
    start = np.nan_to_num(log.start)
    handling = np.maximum(on_grid((start + log.handling) / unit, tick) - on_grid(start / unit, tick), tick)
    review = np.fmax((log.end - log.start) / unit, handling)

    desks, wrap_up = _log_desks(log, system, unit, tick) if uses_ids else (_own_desks(log, system, random), 0)
    work = handling + wrap_up
    _draw_unknown_work(work, review, log, system, random)
    patience = draw_patience(log, system, typed_patience, unit, random)
    # At a tie, a job that gave up has gone, and one that was served has not.
    gives_up = on_grid((arrival + patience) / unit, tick) + np.where(log.fate == GAVE_UP, -tick, tick)
    ends_open = log.has_starts and (log.fate == OPEN).any()
    until = log.last_moment / unit + tick if ends_open else np.inf
    jobs = GivenJobs(on_grid(arrival / unit, tick), work, gives_up)
    return Workload(jobs, log.true_class.astype(np.uint16), review, desks, until)


def _draw_unknown_work(
    work: np.ndarray, review: np.ndarray, log: Log, system: System, random: np.random.Generator
) -> None:
    """A job with no handling time copies one of its class, or follows the class's own rate and spread."""
    is_known = ~np.isnan(work)
    for k in np.unique(log.true_class[~is_known]):
        own = log.true_class == k
        jobs, models = np.flatnonzero(own & ~is_known), np.flatnonzero(own & is_known)
        if len(models):
            copied = random.choice(models, len(jobs))
            work[jobs], review[jobs] = work[copied], review[copied]
        else:
            drawn = system.classes[k].service.draw(random, np.empty(len(jobs)))
            work[jobs] = review[jobs] = drawn / system.service_rates[k]


def _own_desks(
    log: Log, system: System, random: np.random.Generator
) -> list[tuple[np.ndarray | slice, Duty | Rota]]:
    if system.sharing != "dealt":
        return [(slice(None), Rota.of_shifts(system) if system.shifts else Rota.steady(system.reviewers))]
    return [(jobs, Rota.steady(1)) for jobs in by_owner(random.integers(system.reviewers, size=len(log)))]


def _log_desks(
    log: Log, system: System, unit: float, tick: float
) -> tuple[list[tuple[np.ndarray | slice, Duty | Rota]], np.ndarray]:
    """And each job's wrap-up."""
    desks: list[tuple[np.ndarray | slice, Duty | Rota]] = []
    wrap_up = np.zeros(len(log))
    closed = closed_spells(log)
    for jobs in desks_of(log, system.sharing == "dealt"):
        own = log.only(jobs)
        present = attendance(own, closed, unit, tick)
        wrap_up[jobs] = present.wrap_up
        # A team that had cleared its queue would have stayed for a job that another order leaves over.
        desks.append((jobs, present.duty(always_one_unless=with_open_jobs(own, present.queued, unit))))
    return desks, wrap_up


def draw_patience(
    log: Log, system: System, is_typed: list[bool], unit: float, random: np.random.Generator
) -> np.ndarray:
    """In seconds. A job that gave up showed its patience, and any other has more than it was seen to wait."""
    seen = np.nan_to_num(log.waited)
    if log.has_starts:
        seen = np.where(log.fate == OPEN, log.last_moment - log.arrival, seen)
    patience = np.full(len(log), np.inf)
    for k, job_class in enumerate(system.classes):
        if job_class.patience is None:
            continue
        in_class = log.true_class == k
        draws, mean = random.standard_exponential(np.count_nonzero(in_class)), job_class.patience * unit
        if is_typed[k]:
            patience[in_class] = seen[in_class] + mean * draws
        else:
            timed = in_class & ~np.isnan(log.waited)
            patience[in_class] = beyond(
                seen[in_class], draws, log.waited[timed], log.fate[timed] == GAVE_UP, mean
            )
    # One that gave up at no known time never waits, unless its class's patience is typed in.
    is_shown = (log.fate == GAVE_UP) & ~(np.isnan(log.waited) & np.array(is_typed)[log.true_class])
    return np.where(is_shown, seen, patience)


def beyond(
    seen: np.ndarray, draws: np.ndarray, waits: np.ndarray, gave_up: np.ndarray, mean: float
) -> np.ndarray:
    """Draws from the Kaplan–Meier curve of `waits`, each given that it is over `seen`.

    `draws` are standard exponentials. Past the longest wait the curve goes on as an exponential of `mean`.
    """
    times, leavers = np.unique(waits[gave_up], return_counts=True)
    at_risk = len(waits) - np.searchsorted(np.sort(waits), times)
    hazard = np.append(0, -np.log1p(-np.minimum(leavers / at_risk, 1 - 1e-12)).cumsum())
    reached = hazard[np.searchsorted(times, seen, "right")] + draws
    in_tail = np.maximum(seen, waits.max()) + mean * (reached - hazard[-1])
    position = np.searchsorted(hazard[1:], reached)
    return np.where(position < len(times), np.append(times, 0)[position], in_tail)
