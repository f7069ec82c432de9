"""The event loops for the paper's systems, and how any loop finds the queue to serve.

They are templates, and cannot be called as they stand: `_index`, `_choose` and the like are
placeholders. For each policy, `server.py` has numba compile a copy of a loop in whose globals
those names are the policy's own. numba takes a global as a constant, so it inlines the policy and drops the
branches that do not apply. Were the policy an argument, the loop could not be cached on disk.
This module's own globals never change, so threads and policies cannot disturb each other.

To give the loops a new hook, add a placeholder here and bind it in `server._compile`. What varies must
also go into the `tag` there, or the cache would serve one loop for another. To step through a loop in a
debugger, set NUMBA_DISABLE_JIT=1.

Positions are unsigned, which spares numba's test for a negative index.

An index that depends on the length alone changes only when its own queue does. So it is kept in
`last_index`, and looked up by length where it can be. Any other index is computed afresh at each decision.

Service whose speed falls over time.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from queueing.compiled import inlined
from queueing.policies import Belief
from queueing.policies.belief import QueueState
from queueing.simulator.jobs import Jobs
from queueing.system import System


class Slowdown(NamedTuple):
    """Class k is served at speed 1 − slope[k]·min(t, knee[k]). Empty arrays mean constant speed."""

    slope: np.ndarray
    knee: np.ndarray

    @classmethod
    def of(cls, system: System) -> "Slowdown":
        if not system.service_shift:
            return cls(np.empty(0), np.empty(0))
        slope = np.array(system.service_shift.decline) / system.service_rates
        return cls(slope, (1 - system.service_shift.floor) / np.where(slope > 0, slope, np.inf))


@inlined
def work_by(slowdown: Slowdown, k: int, time: float) -> float:
    """The work that could be done on class k from 0 to `time`."""
    ramp = min(time, slowdown.knee[k])
    return time - slowdown.slope[k] * ramp * (time - ramp / 2)


@inlined
def finish_time(slowdown: Slowdown, k: int, now: float, work: float) -> float:
    if len(slowdown.slope) == 0:
        return now + work
    slope, knee = slowdown.slope[k], slowdown.knee[k]
    target, by_knee = work_by(slowdown, k, now) + work, work_by(slowdown, k, knee)
    if target >= by_knee:
        return max(now, knee + (target - by_knee) / (1 - slope * knee))
    return max(now, 2 * target / (1 + math.sqrt(1 - 2 * slope * target)))


@inlined
def work_done(slowdown: Slowdown, k: int, start: float, end: float) -> float:
    return (
        end - start if len(slowdown.slope) == 0 else work_by(slowdown, k, end) - work_by(slowdown, k, start)
    )


# A plain 1 would turn an unsigned position into a signed number.
_ONE = np.uint64(1)


# The placeholders.
_choose: Any = None
_update_index: Any = None
_length_only = False
_may_idle = False
_index: Any = None

TABULATED_LENGTHS = 64
# An empty queue's index is minus infinity, and any other's at least this, even if the policy gives NaN.
_LEAST_INDEX = -1e308


@inlined
def _link(state: QueueState, queue: np.ndarray, first: int, end: int) -> None:
    """Chain the jobs of one path into their queues, last job first."""
    for step in range(end - first):
        job = np.uint64(end - 1 - step)
        state.next_in_queue[job] = state.head[queue[job]]
        state.head[queue[job]] = job
        state.received[job] = 0.0


def preemptive_loop(
    jobs: Jobs,
    queue: np.ndarray,
    belief: Belief,
    state: QueueState,
    slowdown: Slowdown,
    left: np.ndarray,
    finish: np.ndarray,
) -> None:
    """One server, which decides at every arrival and completion. `left` starts as each job's work."""
    for path in range(len(jobs.starts) - 1):
        _link(state, queue, jobs.starts[path], jobs.starts[path + 1])
        next_job, end = np.uint64(jobs.starts[path]), np.uint64(jobs.starts[path + 1])
        present, now, serving = 0, 0.0, np.uint64(0)
        while (present > 0 or next_job < end) and not state.stop[0]:
            due = jobs.arrival[next_job] if next_job < end else np.inf
            if _may_idle and present > 0 and state.length[serving] == 0:
                if next_job == end:
                    now = state.idle_until
                    serving = _choose(belief, state, now)
                    continue
            elif present > 0:
                job = state.head[serving]
                done = finish_time(slowdown, jobs.true_class[job], now, left[job])
                if done <= due:
                    state.received[job] += done - now
                    finish[job] = now = done
                    state.head[serving] = state.next_in_queue[job]
                    state.length[serving] -= 1
                    present -= 1
                    _update_index(belief, state, serving)
                    if present > 0:
                        serving = _choose(belief, state, now)
                    continue
                left[job] -= work_done(slowdown, jobs.true_class[job], now, due)
                state.received[job] += due - now
            now = due
            joined, leading = np.uint64(queue[next_job]), state.last_index[serving]
            state.length[joined] += 1
            present += 1
            next_job += _ONE
            _update_index(belief, state, joined)
            if _length_only and state.last_index[serving] >= leading:
                # Only the joined queue can have taken the lead. | and & spare the branches of `or` and `and`.
                value = state.last_index[joined]
                takes_lead = (value > leading) | ((value == leading) & (joined < serving))
                serving = joined if takes_lead else serving
            else:
                serving = _choose(belief, state, now)


def non_preemptive_loop(
    jobs: Jobs,
    queue: np.ndarray,
    belief: Belief,
    state: QueueState,
    slowdown: Slowdown,
    free: np.ndarray,
    finish: np.ndarray,
) -> None:
    """Any number of servers, which finish what they start. `free` is a heap of the times they come free."""
    for path in range(len(jobs.starts) - 1):
        _link(state, queue, jobs.starts[path], jobs.starts[path + 1])
        next_job, end = np.uint64(jobs.starts[path]), np.uint64(jobs.starts[path + 1])
        waiting, now = 0, 0.0
        for server in range(len(free)):
            free[server] = 0.0
        while (waiting > 0 or next_job < end) and not state.stop[0]:
            now = max(free[0], now if waiting > 0 else jobs.arrival[next_job])
            while next_job < end and jobs.arrival[next_job] <= now:
                state.length[queue[next_job]] += 1
                _update_index(belief, state, queue[next_job])
                waiting += 1
                next_job += _ONE
            serving = _choose(belief, state, now)
            if _may_idle and state.length[serving] == 0:
                now = jobs.arrival[next_job] if next_job < end else state.idle_until
                continue
            job = state.head[serving]
            state.head[serving] = state.next_in_queue[job]
            state.length[serving] -= 1
            waiting -= 1
            _update_index(belief, state, serving)
            finish[job] = finish_time(slowdown, jobs.true_class[job], now, jobs.work[job])
            state.received[job] = finish[job] - now
            _replace_least(free, finish[job])


@inlined
def _replace_least(heap: np.ndarray, value: float) -> None:
    """Put `value` in place of a binary heap's least entry, and sift it down."""
    parent, child = 0, 1
    while child < len(heap):
        if child + 1 < len(heap) and heap[child + 1] < heap[child]:
            child += 1
        if heap[child] >= value:
            break
        heap[parent] = heap[child]
        parent, child = child, 2 * child + 1
    heap[parent] = value


def update_by_length(belief: Belief, state: QueueState, queue: int) -> None:
    length = np.uint64(state.length[queue])
    value = state.index_by_length[queue, length] if length < TABULATED_LENGTHS else np.nan
    if np.isnan(value):
        value = _index(belief, queue, state.length[queue], 0.0, 0.0)
        value = value if value > _LEAST_INDEX else _LEAST_INDEX
        if length < TABULATED_LENGTHS:
            state.index_by_length[queue, length] = value
    state.last_index[queue] = value


def update_nothing(belief: Belief, state: QueueState, queue: int) -> None:
    pass


def choose_by_last_index(belief: Belief, state: QueueState, now: float) -> np.uint64:
    """Find the largest index, then count the queues before the first that has it.

    Two passes without a branch beat one whose branch cannot be predicted.
    """
    largest = -np.inf
    for queue in range(len(state.last_index)):
        largest = state.last_index[queue] if state.last_index[queue] > largest else largest
    best, is_still_ahead = 0, 1
    for queue in range(len(state.last_index)):
        is_still_ahead &= state.last_index[queue] < largest
        best += is_still_ahead
    return np.uint64(best)


def choose_afresh(belief: Belief, state: QueueState, now: float) -> np.uint64:
    best, largest = -1, -np.inf
    for queue in range(len(state.length)):
        if state.length[queue] > 0:
            job = state.head[queue]
            value = _index(belief, queue, state.length[queue], now - state.arrival[job], state.received[job])
            if value > largest or best < 0:
                best, largest = queue, value
    return np.uint64(best)
