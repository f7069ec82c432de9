"""Load a replay's inputs, and turn the log into a workload that any strategy can serve.

The replay stage calls `load_replay_inputs`, with the user's queue file or one from a `queue_file_for_*`
function. `Replayer` then calls `build_workload`, which draws any missing handling times and patience.

A queue file with `sharing` or `shifts` describes a *team*. Any other describes one reviewer, who is dealt the
share 1 / `System.one_of` of all jobs. A file's `outline` is its system, with placeholders for missing rates.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evaluate.comparison.strategy import Strategy
from evaluate.inputs.logs.options import LogOptions
from evaluate.inputs.logs.reading import Needs, read_log
from evaluate.inputs.questions import OpenQuestions
from evaluate.queue_file import QueueFile
from evaluate.review_log.closing import closed_intervals
from evaluate.review_log.duty import (
    attendance,
    by_owner,
    jobs_by_queue,
    on_grid,
    reviews_at_once,
    with_open_jobs,
)
from evaluate.review_log.jobs import ABANDONED, OPEN, Log
from evaluate.review_log.patience import draw_patience
from evaluate.selection.sensitivity import with_team_arrivals
from queueing.errors import InputError
from queueing.scheduler.plan import Plan
from queueing.simulator.jobs import LoggedHeadCount
from queueing.simulator.outcomes import Record
from queueing.simulator.replay import JobTrace, record_from_times, start_times
from queueing.simulator.team_loop import StaffingSchedule
from queueing.system import System
from queueing.system.description import RATE_KEYS, STAFFING_KEYS, describe, has_staffing, is_team
from queueing.system.times import UNITS

# A log is of one reviewer if at most this share of its reviews overlap. A convention, for untidy records.
_MAX_OVERLAP_SHARE = 0.1
# Times are rounded to this many bits of the log's length. A double has 53, so their sums stay exact.
_TIME_BITS = 48


@dataclass(frozen=True, eq=False)
class ReplayInputs:
    """A log, the team that serves it, and optionally a deployed plan to test."""

    file: QueueFile  # converted to describe a team
    log: Log
    uses_log_reviewers: bool  # whether the reviewers are the log's, and not the queue file's
    is_long_run_team: bool  # whether the file already described a team, with no horizon
    plan: Plan | None
    planned_system: System | None  # the plan's system, with the whole team's arrival rates


def queue_file_for_system(name: str, system: System) -> QueueFile:
    """Return a queue file that describes the system, with the arrival rates of all its reviewers together."""
    entries = {key: value for key, value in describe(with_team_arrivals(system)).items() if value is not None}
    if system.one_of > 1:
        entries["reviewers"] = system.one_of
    return QueueFile(name, entries, None, LogOptions(time_unit=system.time_unit or "hour"))


def queue_file_for_plan(name: str, plan: Plan) -> QueueFile:
    """Return a queue file with a plan's costs, targets and team. The rest is left for the log to supply."""
    file = queue_file_for_system(name, plan.system)
    entries = _without_keys(file.declared, ["arrival_profile"])
    return replace(file, declared=_without_class_keys(entries, ["service", "patience"]), is_from_plan=True)


def queue_file_for_log(path: Path, options: LogOptions) -> QueueFile:
    """Return a queue file in which each label in the log is a class with the same cost."""
    classes = [{"label": label, "cost": 1} for label in read_log(path, options, None, Needs()).labels]
    return QueueFile("the command", {"classes": classes})  # no file exists, so errors say "the command"


def load_replay_inputs(file: QueueFile, path: Path, plan: Plan | None, prefers_ids: bool) -> ReplayInputs:
    """Read the log at `path`, and reconcile it with the queue file and any deployed plan.

    With `prefers_ids`, the reviewers come from the log if it has their ids. The file becomes a team's, by
    default with one shared queue. Also:

        Reviewers from   Queue file               Team
        the log          made from a plan         The plan's staffing is dropped, as it may be out of date.
        the file         one of many reviewers    Jobs are dealt to the reviewers at random.
        the file         no reviewers or shifts   One reviewer. A log that shows several is refused.
    """
    if plan and plan.form.logits and not file.log_options.percent:  # a plan made for logits implies them
        file = file.with_scale(logits=True, percent=None)
    if plan and plan.form.combination:
        file = file.with_combine(plan.form.combination.columns)
    planned_system = None
    if plan:
        file = _align_with_plan(file, plan)
        # Older plans for one of several reviewers do not store `one_of`, so the file supplies it.
        one_of = plan.system.one_of if plan.system.one_of > 1 or plan.system.sharing else file.outline.one_of
        planned_system = with_team_arrivals(replace(plan.system, one_of=one_of))

    team_file = file.as_team("shared")
    log = team_file.read_log(path, planned_system, needs_outputs=True)
    if not log.has_times_of_day:
        problem = f"{path}: the arrivals have dates and no times of day, so they cannot be replayed."
        raise OpenQuestions([f"{problem} {log.offers.get('arrival_time', 'Export the times too.')}"])

    uses_ids = prefers_ids and log.has_reviewers
    if not uses_ids:
        if not is_team(file.declared) and file.outline.one_of > 1:
            team_file = file.as_team("dealt")
        if not has_staffing(file.declared):
            _require_single_reviewer(log, file)
    elif file.is_from_plan:
        team_file = replace(
            team_file, declared={"sharing": "shared"} | _without_keys(team_file.declared, STAFFING_KEYS)
        )
    if plan:  # the rates may have drifted, so they are estimated from the log again
        team_file = replace(team_file, declared=_without_class_keys(team_file.declared, RATE_KEYS))
    is_long_run_team = is_team(file.declared) and "horizon" not in file.declared
    return ReplayInputs(team_file, log, uses_ids, is_long_run_team, plan, planned_system)


def _require_single_reviewer(log: Log, file: QueueFile) -> None:
    concurrent = reviews_at_once(log)
    if len(concurrent) and np.mean(concurrent > 1) > _MAX_OVERLAP_SHARE:
        problem = (
            f"{log.source} has up to {concurrent.max():,} reviews at once, and {file.name} names no team. "
            "Give a queue_file with sharing: shared, and reviewers or shifts."
        )
        raise OpenQuestions([problem, *log.offers.values()])


def _without_keys(entries: dict[str, Any], keys: Collection[str]) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if key not in keys}


def _without_class_keys(entries: dict[str, Any], keys: Collection[str]) -> dict[str, Any]:
    return entries | {"classes": [_without_keys(job_class, keys) for job_class in entries["classes"]]}


def _align_with_plan(file: QueueFile, plan: Plan) -> QueueFile:
    """Put the file's classes in the plan's order. Raise InputError if the two describe different queues."""
    file_keys = [job_class.key for job_class in file.as_team("shared").outline.classes]
    plan_keys = [job_class.key for job_class in plan.system.classes]
    if set(file_keys) != set(plan_keys):
        raise InputError(
            f"The plan's classes are {', '.join(plan.system.names[:12])}, and {file.name} has others. Give "
            "the queue file that the plan was made for, or none."
        )
    if plan.system.time_unit not in (None, file.log_options.time_unit):
        raise InputError(
            f"The plan's time unit is the {plan.system.time_unit}, and that of {file.name} is the "
            f"{file.log_options.time_unit}. Give the queue file that the plan was made for, or none."
        )
    classes = [file.declared["classes"][file_keys.index(key)] for key in plan_keys]
    file = replace(file, declared=file.declared | {"classes": classes})
    if "positive" not in file.declared:
        file = file.with_positive(plan.system.positive)
    if file.outline.binary_labels != plan.system.binary_labels and plan.system.positive:
        raise InputError(
            f"The plan has positive={plan.system.positive_labels[0]}, and {file.name} has another. Leave "
            "positive out."
        )
    return file


class Pool(NamedTuple):
    """Some jobs, and their reviewers: the whole team, or one reviewer if jobs are dealt out on arrival."""

    jobs: np.ndarray | slice
    staff: LoggedHeadCount | StaffingSchedule


@dataclass(frozen=True, eq=False)
class Workload:
    """A log's jobs and reviewers, ready to be served under any strategy. Times are in the system's unit."""

    jobs: JobTrace  # a job's `work` is the reviewer's time, with any wrap-up
    true_class: np.ndarray
    review_time: np.ndarray  # from a job's start to its decision
    pools: list[Pool]
    end_time: float  # no review starts after this

    def server(self, strategy: Strategy, system: System) -> Callable[[np.ndarray], Record]:
        """Return a function that serves the jobs, given each one's queue. The policy assumes `system`."""
        policy, belief = strategy.policy, strategy.belief(system)

        def serve(queue: np.ndarray) -> Record:
            if policy.is_arrival_order:  # in one queue, jobs of the same second keep the log's order
                queue = np.zeros_like(queue)
            # A start is NaN for a job that abandons, and infinite for one that still waits at the end.
            start = np.empty(len(queue))
            for jobs, staff in self.pools:
                start[jobs] = start_times(system, policy, belief, self.jobs.only(jobs), queue[jobs], staff)
            wait_end = np.where(np.isnan(start), self.jobs.abandon_time, start)
            start[wait_end > self.end_time] = np.inf
            finish = np.where(
                np.isfinite(start), start + self.review_time, np.minimum(wait_end, self.end_time)
            )
            finish = np.maximum(finish, self.jobs.arrival)
            return record_from_times(self.jobs.arrival, self.true_class, queue, start, finish)

        return serve

    def between(self, first: int, end: int) -> "Workload":
        """Return the workload of jobs first:end, which stops when job `end` arrives."""
        pools = [
            Pool(jobs if isinstance(jobs, slice) else jobs[(jobs >= first) & (jobs < end)] - first, staff)
            for jobs, staff in self.pools
        ]
        part, end_time = slice(first, end), float(self.jobs.arrival[end])
        return Workload(self.jobs.only(part), self.true_class[part], self.review_time[part], pools, end_time)


def record_of_log(log: Log, unit: float) -> Record:
    """Return what really happened as a simulator's record, in a time unit of `unit` seconds."""
    # A record's start is infinite for a job that still waits at the end, and NaN for one that abandoned.
    is_unfinished, is_untimed = (log.outcome == OPEN) & log.has_starts, np.isnan(log.waited)
    wait_end = log.arrival + np.nan_to_num(log.waited)
    start = np.select([is_unfinished, log.outcome == ABANDONED], [np.inf, np.nan], wait_end)
    finish = np.where(is_unfinished, log.last_moment, np.fmax(log.end, wait_end))
    record = record_from_times(
        log.arrival / unit, log.true_class, np.zeros(len(log)), start / unit, finish / unit
    )
    record.in_service[is_untimed & ~is_unfinished] = np.nan
    return record


def build_workload(
    log: Log, system: System, has_given_patience: list[bool], uses_log_reviewers: bool, seed: int
) -> Workload:
    """Build a log's workload. `has_given_patience` says by class whether the queue file sets the patience."""
    assert system.time_unit
    unit, rng = UNITS[system.time_unit], np.random.default_rng(seed)
    # Times are rounded to multiples of this power of two, so that events tied in the log stay exactly tied.
    tick = 2.0 ** (np.ceil(np.log2(max(log.last_moment, log.clock.max()) / unit)) - _TIME_BITS)
    # Shifts follow the wall clock, through daylight saving time too.
    arrival = np.maximum.accumulate(log.clock) if system.shifts and not uses_log_reviewers else log.arrival
    start = np.nan_to_num(log.start)
    handling = np.maximum(on_grid((start + log.handling) / unit, tick) - on_grid(start / unit, tick), tick)
    review_time = np.fmax((log.end - log.start) / unit, handling)

    if uses_log_reviewers:
        pools, wrap_up = _pools_from_log(log, system, unit, tick)
    else:
        pools, wrap_up = _pools_from_system(log, system, rng), np.zeros(len(log))
    work = handling + wrap_up
    _impute_work(work, review_time, log, system, rng)
    patience = draw_patience(log, system, has_given_patience, unit, rng)
    # Break ties as the log did: a job that really abandoned goes one tick early, and any other one tick late.
    abandons_at = on_grid((arrival + patience) / unit, tick) + np.where(log.outcome == ABANDONED, -tick, tick)
    ends_with_backlog = log.has_starts and (log.outcome == OPEN).any()
    end_time = log.last_moment / unit + tick if ends_with_backlog else np.inf
    jobs = JobTrace(on_grid(arrival / unit, tick), work, abandons_at)
    return Workload(jobs, log.true_class.astype(np.uint16), review_time, pools, end_time)


def _pools_from_system(log: Log, system: System, rng: np.random.Generator) -> list[Pool]:
    if system.sharing == "dealt":
        reviewer_of_job = rng.integers(system.reviewers, size=len(log))
        return [Pool(jobs, StaffingSchedule.steady(1)) for jobs in by_owner(reviewer_of_job)]
    return [
        Pool(
            slice(None),
            StaffingSchedule.of_shifts(system)
            if system.shifts
            else StaffingSchedule.steady(system.reviewers),
        )
    ]


def _pools_from_log(log: Log, system: System, unit: float, tick: float) -> tuple[list[Pool], np.ndarray]:
    """Return the pools with their logged hours on duty, and the wrap-up time that follows each review."""
    pools, wrap_up = [], np.zeros(len(log))
    closed = closed_intervals(log)
    for jobs in jobs_by_queue(log, system.sharing == "dealt"):
        pool_log = log.only(jobs)
        on_duty = attendance(pool_log, closed, unit, tick)
        wrap_up[jobs] = on_duty.wrap_up
        # One reviewer stays on whenever the real queue was empty, as another policy may still have jobs then.
        backlog = with_open_jobs(pool_log, on_duty.queued, unit)
        pools.append(Pool(jobs, on_duty.duty(keeps_one_except_in=backlog)))
    return pools, wrap_up


def _impute_work(
    work: np.ndarray, review_time: np.ndarray, log: Log, system: System, rng: np.random.Generator
) -> None:
    """Fill missing times in place, from a random job of the same class or else the class's distribution."""
    is_known = ~np.isnan(work)
    for k in np.unique(log.true_class[~is_known]):
        in_class = log.true_class == k
        missing, known = np.flatnonzero(in_class & ~is_known), np.flatnonzero(in_class & is_known)
        if len(known):
            donors = rng.choice(known, len(missing))
            work[missing], review_time[missing] = work[donors], review_time[donors]
        else:
            unit_mean_times = system.classes[k].service.draw(rng, np.empty(len(missing)))
            work[missing] = review_time[missing] = unit_mean_times / system.service_rates[k]
