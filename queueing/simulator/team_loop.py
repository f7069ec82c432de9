"""The event loops for a team: reviewers who come and go, and jobs that may leave.

They are templates, as `event_loop.py` explains. A reviewer finishes the job in hand when a shift ends.
"""

from typing import Any, NamedTuple

import numpy as np

from queueing.compiled import inlined
from queueing.policies import Belief
from queueing.policies.belief import QueueState
from queueing.simulator.jobs import Jobs
from queueing.simulator.lines import Heap, Lines, pop, push, put_back, replace_first, take
from queueing.simulator.rota import Rota, spell_count, spell_times
from queueing.simulator.slowdown import Slowdown, finish_time, work_done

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
