"""The event loop for a team whose numbers follow a record. It is a template, as `event_loop.py` explains.

A job starts when fewer are in hand than reviewers are on duty. When their number falls, the jobs in hand are
finished, and that overtime is taken back before another job starts. Without this, an order that differs from
the record's would gain part of a job's work at every break.
"""

from typing import Any, NamedTuple

import numpy as np

from queueing.policies import Belief
from queueing.policies.belief import QueueState
from queueing.simulator.jobs import Jobs
from queueing.simulator.lines import Heap, Lines, pop, push, take

# In place of a number of reviewers: no job starts, and those in hand are finished at no cost in overtime.
CLOSED = -1
_LAST_MOMENT = 1e300

# The placeholders.
_catch_up: Any = None
_choose: Any = None
_update_index: Any = None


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
