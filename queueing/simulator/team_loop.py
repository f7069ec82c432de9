"""The event loops for a team: reviewers who come and go, and jobs that may leave.

They are templates, as `event_loop.py` explains. A reviewer finishes the job in hand when a shift ends.

Who is on duty when, in a form that compiled code reads.

The event loop for a team whose numbers follow a record. It is a template, as `event_loop.py` explains.

A job starts when fewer are in hand than reviewers are on duty. When their number falls, the jobs in hand are
finished, and that overtime is taken back before another job starts. Without this, an order that differs from
the record's would gain part of a job's work at every break.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from queueing.compiled import inlined
from queueing.policies import Belief
from queueing.policies.belief import QueueState
from queueing.simulator.event_loop import Slowdown, finish_time, work_done
from queueing.simulator.jobs import Jobs
from queueing.simulator.queues import Heap, Lines, pop, push, put_back, replace_first, take
from queueing.system import System
from queueing.system.shifts import HOURS_A_WEEK
from queueing.system.times import one_hour


class Rota(NamedTuple):
    """`always` reviewers never go home. reviewers[i] more work from start[i] to end[i] in every `period`.

    Spells are in order of start, and are numbered on from the period before time 0.
    """

    always: int
    start: np.ndarray
    end: np.ndarray
    reviewers: np.ndarray
    period: float

    @classmethod
    def steady(cls, reviewers: int) -> "Rota":
        return cls(int(reviewers), np.empty(0), np.empty(0), np.empty(0, np.int64), math.inf)

    @classmethod
    def of_shifts(cls, system: System) -> "Rota":
        hour = one_hour(system.time_unit)
        spells = sorted((*spell, shift.reviewers) for shift in system.shifts for spell in shift.spells)
        start, end, count = np.array(spells).T
        ends = end - start < HOURS_A_WEEK
        always = int(count[~ends].sum())
        return cls(always, start[ends] * hour, end[ends] * hour, count[ends].astype(int), HOURS_A_WEEK * hour)

    def most_at_once(self, duration: float) -> int:
        """A bound on the reviewers that a loop holds, as it may notice late that one has gone home."""
        return self.always + int(self.reviewers.sum()) * (int(duration / self.period) + 4)


@inlined
def spell_times(rota: Rota, spell: int) -> tuple[float, float]:
    """Its start and end, which are infinite if the rota has no spells."""
    if len(rota.start) == 0:
        return math.inf, math.inf
    periods, at = divmod(spell, len(rota.start))
    offset = (periods - 1) * rota.period
    return offset + rota.start[at], offset + rota.end[at]


@inlined
def spell_count(rota: Rota, spell: int) -> int:
    return rota.reviewers[spell % len(rota.start)]


_IDLE = -1

# The placeholders.
_catch_up: Any = None
_choose: Any = None
_index: Any = None
_update_index: Any = None
_seat_to_take: Any = None


def non_preemptive_team_loop(
    jobs: Jobs, belief: Belief, state: QueueState, lines: Lines, slowdown: Slowdown, rota: Rota, staff: Heap
) -> None:
    """`staff` holds when each reviewer comes free, with when that reviewer goes home."""
    for path in range(len(jobs.starts) - 1):
        next_job, end = np.uint64(jobs.starts[path]), np.uint64(jobs.starts[path + 1])
        waiting, watched, present, spell, now = 0, 0, 0, 0, 0.0
        spell_start, spell_end = spell_times(rota, spell)
        for _ in range(rota.always):
            present = push(staff, present, 0.0, np.inf)
        while (waiting > 0 or next_job < end) and not state.stop[0]:
            if waiting == 0:
                now = max(now, jobs.arrival[next_job])
            ready = max(now, staff.time[0]) if present else np.inf
            if present and staff.item[0] <= ready:
                present = pop(staff, present)
                continue
            if spell_start <= ready:
                for _ in range(spell_count(rota, spell) if spell_end > now else 0):
                    present = push(staff, present, spell_start, spell_end)
                spell += 1
                spell_start, spell_end = spell_times(rota, spell)
                continue
            now = ready
            next_job, waiting, watched = _catch_up(belief, state, lines, now, next_job, end, waiting, watched)
            if waiting == 0:
                continue
            serving = np.uint64(lines.queue[next_job - np.uint64(1)])
            if state.length[serving] < waiting:  # else one queue has all the jobs, and there is no choice
                serving = _choose(belief, state, now)
            job = take(state, lines, serving)
            _update_index(belief, state, serving)
            waiting -= 1
            done = finish_time(slowdown, jobs.true_class[job], now, jobs.work[job])
            lines.start[job], lines.finish[job], state.received[job] = now, done, done - now
            replace_first(staff, present, done, staff.item[0])


class Seats(NamedTuple):
    """The reviewers of the pre-emptive loop. It looks at all of them at each event."""

    # One entry for each reviewer.
    job: np.ndarray  # the one in hand, or _IDLE
    since: np.ndarray
    home: np.ndarray  # when the shift ends
    # One entry for each job: the work that was left when it was last taken up.
    left: np.ndarray
    # One entry for each queue: the seat with its youngest job.
    youngest: np.ndarray


def preemptive_team_loop(
    jobs: Jobs, belief: Belief, state: QueueState, lines: Lines, slowdown: Slowdown, rota: Rota, seats: Seats
) -> None:
    """At each event, a waiting job displaces one of lower index. A job that was begun never leaves."""
    for path in range(len(jobs.starts) - 1):
        next_job, end = np.uint64(jobs.starts[path]), np.uint64(jobs.starts[path + 1])
        waiting, watched, spell, now = 0, 0, 0, 0.0
        present = _add_seats(seats, 0, rota.always, np.inf)
        while not state.stop[0]:
            now = jobs.arrival[next_job] if next_job < end else np.inf
            now = min(now, _next_finish(seats, present, lines))
            now = min(now, spell_times(rota, spell)[0]) if waiting else now
            if now == np.inf:
                break
            present = _clear_seats(seats, present, state, lines, now)
            while spell_times(rota, spell)[0] <= now:
                home = spell_times(rota, spell)[1]
                if home > now:
                    present = _add_seats(seats, present, spell_count(rota, spell), home)
                spell += 1
            next_job, waiting, watched = _catch_up(belief, state, lines, now, next_job, end, waiting, watched)
            while waiting > 0:
                serving = _choose(belief, state, now)
                seat = _seat_to_take(belief, state, lines, seats, present, serving, now)
                if seat < 0:
                    break
                other = seats.job[seat]
                if other != _IDLE:
                    seats.left[other] -= work_done(slowdown, jobs.true_class[other], seats.since[seat], now)
                    state.received[other] += now - seats.since[seat]
                    put_back(state, lines, other)
                    _update_index(belief, state, lines.queue[other])
                    waiting += 1
                job = take(state, lines, serving)
                _update_index(belief, state, serving)
                waiting -= 1
                seats.job[seat], seats.since[seat] = job, now
                lines.start[job] = min(lines.start[job], now)
                lines.finish[job] = finish_time(slowdown, jobs.true_class[job], now, seats.left[job])


def seat_to_take(
    belief: Belief, state: QueueState, lines: Lines, seats: Seats, present: int, queue: Any, now: float
) -> int:
    """An idle seat, or else that of the job which the oldest of `queue` displaces, or else -1.

    Only the youngest job that a queue has in review can be displaced, so each queue stays in order of age.
    """
    for other in range(len(seats.youngest)):
        seats.youngest[other] = -1
    for seat in range(present):
        job = seats.job[seat]
        if job == _IDLE:
            return seat
        held = seats.youngest[lines.queue[job]]
        if seats.home[seat] > now and (held < 0 or seats.job[held] < job):
            seats.youngest[lines.queue[job]] = seat
    head = state.head[queue]
    least = _index(
        belief, np.int64(queue), state.length[queue], now - state.arrival[head], state.received[head]
    )
    chosen = -1
    for other in range(len(seats.youngest)):
        seat = seats.youngest[other]
        if seat >= 0 and other != queue:
            job = seats.job[seat]
            received = state.received[job] + (now - seats.since[seat])
            value = _index(belief, other, state.length[other] + 1, now - state.arrival[job], received)
            if value < least:
                chosen, least = seat, value
    return chosen


@inlined
def _add_seats(seats: Seats, present: int, count: int, home: float) -> int:
    for seat in range(present, present + count):
        seats.job[seat], seats.home[seat] = _IDLE, home
    return present + count


@inlined
def _next_finish(seats: Seats, present: int, lines: Lines) -> float:
    first = np.inf
    for seat in range(present):
        if seats.job[seat] != _IDLE:
            first = min(first, lines.finish[seats.job[seat]])
    return first


@inlined
def _clear_seats(seats: Seats, present: int, state: QueueState, lines: Lines, now: float) -> int:
    """End the reviews that are due, and send home those who are free and off duty. Returns how many stay."""
    for seat in range(present - 1, -1, -1):
        job = seats.job[seat]
        if job != _IDLE and lines.finish[job] <= now:
            state.received[job] += now - seats.since[seat]
            seats.job[seat] = _IDLE
        if seats.job[seat] == _IDLE and seats.home[seat] <= now:
            present -= 1
            seats.job[seat], seats.home[seat] = seats.job[present], seats.home[present]
            seats.since[seat] = seats.since[present]
    return present


# In place of a number of reviewers: no job starts, and those in hand are finished at no cost in overtime.
CLOSED = -1
_LAST_MOMENT = 1e300


class Duty(NamedTuple):
    """reviewers[i] are on duty from time[i] to the next time, or for good. Before the first, nobody is."""

    time: np.ndarray
    reviewers: np.ndarray


def duty_loop(jobs: Jobs, belief: Belief, state: QueueState, lines: Lines, duty: Duty, ends: Heap) -> None:
    """One path. `ends` holds when each job in hand is done. If nobody takes a job, its start is infinite."""
    next_job, end = np.uint64(0), np.uint64(len(jobs.arrival))
    waiting, watched, in_hand, on_duty, step = 0, 0, 0, 0, 0
    now, overtime = 0.0, 0.0
    while (waiting > 0 or next_job < end) and not state.stop[0]:
        repaid = now + overtime / (on_duty - in_hand) if overtime > 0 and in_hand < on_duty else np.inf
        then = repaid if waiting else min(repaid, jobs.arrival[next_job])
        then = min(then, duty.time[step]) if step < len(duty.time) else then
        then = min(then, ends.time[0]) if in_hand else then
        if then == np.inf:
            _catch_up(belief, state, lines, _LAST_MOMENT, next_job, end, waiting, watched)
            break
        if on_duty != CLOSED:
            overtime = 0.0 if then == repaid else max(overtime + (in_hand - on_duty) * (then - now), 0.0)
        now = then

        while in_hand and ends.time[0] <= now:
            in_hand = pop(ends, in_hand)
        while step < len(duty.time) and duty.time[step] <= now:
            on_duty = duty.reviewers[step]
            step += 1
        next_job, waiting, watched = _catch_up(belief, state, lines, now, next_job, end, waiting, watched)

        while waiting > 0 and in_hand < on_duty and overtime == 0:
            serving = _choose(belief, state, now)
            job = take(state, lines, serving)
            _update_index(belief, state, serving)
            waiting -= 1
            lines.start[job], lines.finish[job] = now, now + jobs.work[job]
            in_hand = push(ends, in_hand, lines.finish[job], 0.0)
