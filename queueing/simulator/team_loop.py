"""The event loops for a team: reviewers who come and go, and jobs that may abandon.

Two loops follow a weekly `StaffingSchedule`, without pre-emption and with it, and `duty_loop` follows the
head count of a log. In all three, a reviewer finishes the job in hand when a shift ends. They are templates,
as `event_loop.py` explains, and write their results into `TeamQueues`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from queueing.compiled import inlined
from queueing.policies import Belief
from queueing.policies.belief import QueueState
from queueing.simulator.event_loop import Slowdown, finish_time, work_done
from queueing.simulator.jobs import Jobs, LoggedHeadCount
from queueing.simulator.queues import Heap, TeamQueues, dequeue, pop, push, replace_first, requeue
from queueing.system import System
from queueing.system.shifts import HOURS_A_WEEK
from queueing.system.times import one_hour

# Placeholders, which `server._compile` binds for each policy.
_index: Any = None
_choose: Any = None
_update_index: Any = None
_catch_up: Any = None
_reviewer_for: Any = None

# The logged head count while the team is closed: no job starts, and finishing one is not overtime.
CLOSED = -1
# The entry of `Reviewers.job` for a reviewer who has none.
_IDLE = -1
# Later than any event, but finite, as infinity means "never".
_END_OF_TIME = 1e300


class StaffingSchedule(NamedTuple):
    """A weekly staffing schedule, for compiled code.

    `always` reviewers are on duty at all times, and reviewers[i] more from start[i] to end[i] in every
    `period`. These on-duty intervals are sorted by start. The loops number them consecutively across periods,
    beginning with the period before time 0, whose last shifts may run on past it.
    """

    always: int
    start: np.ndarray
    end: np.ndarray
    reviewers: np.ndarray
    period: float

    @classmethod
    def steady(cls, reviewers: int) -> "StaffingSchedule":
        """Return the schedule of a team that is always on duty."""
        return cls(int(reviewers), np.empty(0), np.empty(0), np.empty(0, np.int64), math.inf)

    @classmethod
    def of_shifts(cls, system: System) -> "StaffingSchedule":
        """Return the schedule of a system's shifts, in its time unit."""
        hour = one_hour(system.time_unit)
        rows = sorted((*interval, shift.reviewers) for shift in system.shifts for interval in shift.intervals)
        start, end, count = np.array(rows).T
        has_end = end - start < HOURS_A_WEEK  # an interval of a whole week is always on duty
        return cls(
            always=int(count[~has_end].sum()),
            start=start[has_end] * hour,
            end=end[has_end] * hour,
            reviewers=count[has_end].astype(int),
            period=HOURS_A_WEEK * hour,
        )

    def max_reviewers(self, duration: float) -> int:
        """Return an array size that fits every shift of a path, as a loop may drop ended shifts late."""
        # The 4 covers the period before time 0, the last partial period, and a margin.
        return self.always + int(self.reviewers.sum()) * (int(duration / self.period) + 4)


@inlined
def _interval_times(schedule: StaffingSchedule, interval: int) -> tuple[float, float]:
    """Return an on-duty interval's start and end, which are infinite if the schedule has none."""
    if len(schedule.start) == 0:
        return math.inf, math.inf
    periods, position = divmod(interval, len(schedule.start))
    offset = (periods - 1) * schedule.period  # numbering starts one period before time 0
    return offset + schedule.start[position], offset + schedule.end[position]


@inlined
def _interval_reviewers(schedule: StaffingSchedule, interval: int) -> int:
    return schedule.reviewers[interval % len(schedule.start)]


def non_preemptive_team_loop(
    jobs: Jobs,
    belief: Belief,
    state: QueueState,
    queues: TeamQueues,
    slowdown: Slowdown,
    schedule: StaffingSchedule,
    staff: Heap,
) -> None:
    """Simulate a team that finishes each job that it starts.

    `staff` is a heap of the `present` reviewers. Its times are when they are free, and its items shift ends.
    """
    for path in range(len(jobs.starts) - 1):
        next_job, end = np.uint64(jobs.starts[path]), np.uint64(jobs.starts[path + 1])
        waiting, heap_size, present, interval, now = 0, 0, 0, 0, 0.0
        shift_start, shift_end = _interval_times(schedule, interval)
        for _ in range(schedule.always):
            present = push(staff, present, 0.0, np.inf)
        while (waiting > 0 or next_job < end) and not state.stop[0]:
            if waiting == 0:
                now = max(now, jobs.arrival[next_job])
            ready = max(now, staff.time[0]) if present else np.inf
            if present and staff.item[0] <= ready:  # the next free reviewer is off duty by then
                present = pop(staff, present)
                continue
            if shift_start <= ready:  # a shift starts first
                for _ in range(_interval_reviewers(schedule, interval) if shift_end > now else 0):
                    present = push(staff, present, shift_start, shift_end)
                interval += 1
                shift_start, shift_end = _interval_times(schedule, interval)
                continue
            now = ready
            next_job, waiting, heap_size = _catch_up(
                belief, state, queues, now, next_job, end, waiting, heap_size
            )
            if waiting == 0:
                continue
            serving = np.uint64(queues.queue[next_job - np.uint64(1)])  # the latest arrival's queue
            if state.length[serving] < waiting:  # else one queue has all the jobs, and there is no choice
                serving = _choose(belief, state, now)
            job = dequeue(state, queues, serving)
            _update_index(belief, state, serving)
            waiting -= 1
            completion = finish_time(slowdown, jobs.true_class[job], now, jobs.work[job])
            queues.start[job], queues.finish[job], state.received[job] = now, completion, completion - now
            replace_first(staff, present, completion, staff.item[0])


class Reviewers(NamedTuple):
    """The reviewers of the pre-emptive loop, which scans them all at each event."""

    # One entry for each reviewer.
    job: np.ndarray  # the job in hand, or _IDLE
    since: np.ndarray  # when that job was last started or resumed
    shift_end: np.ndarray
    # One entry for each job: its remaining work when it was last started or resumed.
    remaining: np.ndarray
    # One entry for each queue: scratch for `reviewer_for`, the reviewer with its youngest job in service.
    youngest: np.ndarray


def preemptive_team_loop(
    jobs: Jobs,
    belief: Belief,
    state: QueueState,
    queues: TeamQueues,
    slowdown: Slowdown,
    schedule: StaffingSchedule,
    staff: Reviewers,
) -> None:
    """Simulate a team in which a waiting job pre-empts one of lower index. A started job never abandons."""
    for path in range(len(jobs.starts) - 1):
        next_job, end = np.uint64(jobs.starts[path]), np.uint64(jobs.starts[path + 1])
        waiting, heap_size, interval, now = 0, 0, 0, 0.0
        present = _add_reviewers(staff, 0, schedule.always, np.inf)
        while not state.stop[0]:
            now = jobs.arrival[next_job] if next_job < end else np.inf
            now = min(now, _next_finish(staff, present, queues))
            now = min(now, _interval_times(schedule, interval)[0]) if waiting else now
            if now == np.inf:
                break
            present = _release_reviewers(staff, present, state, queues, now)
            while _interval_times(schedule, interval)[0] <= now:
                shift_end = _interval_times(schedule, interval)[1]
                if shift_end > now:
                    count = _interval_reviewers(schedule, interval)
                    present = _add_reviewers(staff, present, count, shift_end)
                interval += 1
            next_job, waiting, heap_size = _catch_up(
                belief, state, queues, now, next_job, end, waiting, heap_size
            )
            while waiting > 0:
                serving = _choose(belief, state, now)
                reviewer = _reviewer_for(belief, state, queues, staff, present, serving, now)
                if reviewer < 0:
                    break
                preempted = staff.job[reviewer]
                if preempted != _IDLE:
                    since = staff.since[reviewer]
                    staff.remaining[preempted] -= work_done(slowdown, jobs.true_class[preempted], since, now)
                    state.received[preempted] += now - since
                    requeue(state, queues, preempted)
                    _update_index(belief, state, queues.queue[preempted])
                    waiting += 1
                job = dequeue(state, queues, serving)
                _update_index(belief, state, serving)
                waiting -= 1
                staff.job[reviewer], staff.since[reviewer] = job, now
                queues.start[job] = min(queues.start[job], now)
                queues.finish[job] = finish_time(slowdown, jobs.true_class[job], now, staff.remaining[job])


def reviewer_for(
    belief: Belief,
    state: QueueState,
    queues: TeamQueues,
    staff: Reviewers,
    present: int,
    queue: Any,
    now: float,
) -> int:
    """Return who takes the oldest job of `queue`: an idle reviewer, one to pre-empt, or -1 for nobody.

    Only a queue's youngest job in service can be pre-empted, so that each queue stays in order of age.
    """
    for other_queue in range(len(staff.youngest)):
        staff.youngest[other_queue] = -1
    for reviewer in range(present):
        job = staff.job[reviewer]
        if job == _IDLE:
            return reviewer
        youngest = staff.youngest[queues.queue[job]]
        if staff.shift_end[reviewer] > now and (youngest < 0 or staff.job[youngest] < job):
            staff.youngest[queues.queue[job]] = reviewer
    head = state.head[queue]
    lowest_index = _index(
        belief, np.int64(queue), state.length[queue], now - state.arrival[head], state.received[head]
    )
    chosen = -1
    for other_queue in range(len(staff.youngest)):
        reviewer = staff.youngest[other_queue]
        if reviewer >= 0 and other_queue != queue:
            job = staff.job[reviewer]
            received = state.received[job] + (now - staff.since[reviewer])
            length = state.length[other_queue] + 1  # as if the job were put back
            index = _index(belief, other_queue, length, now - state.arrival[job], received)
            if index < lowest_index:
                chosen, lowest_index = reviewer, index
    return chosen


@inlined
def _add_reviewers(staff: Reviewers, present: int, count: int, shift_end: float) -> int:
    """Add `count` idle reviewers, and return how many are then present."""
    for reviewer in range(present, present + count):
        staff.job[reviewer], staff.shift_end[reviewer] = _IDLE, shift_end
    return present + count


@inlined
def _next_finish(staff: Reviewers, present: int, queues: TeamQueues) -> float:
    first = np.inf
    for reviewer in range(present):
        if staff.job[reviewer] != _IDLE:
            first = min(first, queues.finish[staff.job[reviewer]])
    return first


@inlined
def _release_reviewers(
    staff: Reviewers, present: int, state: QueueState, queues: TeamQueues, now: float
) -> int:
    """Complete the jobs that end by `now`, drop idle off-duty reviewers, and return how many remain."""
    for reviewer in range(present - 1, -1, -1):
        job = staff.job[reviewer]
        if job != _IDLE and queues.finish[job] <= now:
            state.received[job] += now - staff.since[reviewer]
            staff.job[reviewer] = _IDLE
        if staff.job[reviewer] == _IDLE and staff.shift_end[reviewer] <= now:
            present -= 1
            staff.job[reviewer], staff.shift_end[reviewer] = staff.job[present], staff.shift_end[present]
            staff.since[reviewer] = staff.since[present]
    return present


def duty_loop(
    jobs: Jobs,
    belief: Belief,
    state: QueueState,
    queues: TeamQueues,
    duty: LoggedHeadCount,
    completions: Heap,
) -> None:
    """Simulate one path for a team whose head count follows a log, without pre-emption.

    A job starts when fewer are in hand than reviewers are on duty. When the head count falls, the jobs in
    hand are finished, and that overtime is repaid before another job starts. Otherwise any policy but the
    logged one would gain part of a job's work at every break.

    `completions` is a heap of the times at which the jobs in hand end. A job that nobody takes starts at
    infinity.
    """
    next_job, end = np.uint64(0), np.uint64(len(jobs.arrival))
    waiting, heap_size, in_hand, on_duty, step = 0, 0, 0, 0, 0
    now, overtime = 0.0, 0.0
    while (waiting > 0 or next_job < end) and not state.stop[0]:
        repaid_at = now + overtime / (on_duty - in_hand) if overtime > 0 and in_hand < on_duty else np.inf
        next_event = repaid_at if waiting else min(repaid_at, jobs.arrival[next_job])
        next_event = min(next_event, duty.time[step]) if step < len(duty.time) else next_event
        next_event = min(next_event, completions.time[0]) if in_hand else next_event
        if next_event == np.inf:
            _catch_up(belief, state, queues, _END_OF_TIME, next_job, end, waiting, heap_size)
            break
        if on_duty != CLOSED:
            balance = overtime + (in_hand - on_duty) * (next_event - now)
            overtime = 0.0 if next_event == repaid_at else max(balance, 0.0)
        now = next_event

        while in_hand and completions.time[0] <= now:
            in_hand = pop(completions, in_hand)
        while step < len(duty.time) and duty.time[step] <= now:
            on_duty = duty.reviewers[step]
            step += 1
        next_job, waiting, heap_size = _catch_up(
            belief, state, queues, now, next_job, end, waiting, heap_size
        )

        while waiting > 0 and in_hand < on_duty and overtime == 0:
            serving = _choose(belief, state, now)
            job = dequeue(state, queues, serving)
            _update_index(belief, state, serving)
            waiting -= 1
            queues.start[job], queues.finish[job], state.received[job] = (
                now,
                now + jobs.work[job],
                jobs.work[job],
            )
            in_hand = push(completions, in_hand, queues.finish[job], 0.0)
