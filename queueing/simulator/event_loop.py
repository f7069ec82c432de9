"""The event loops without shifts or abandonment, and the hooks by which any loop chooses a queue to serve.

The loops are templates, and cannot be called as they stand: `_index`, `_choose` and the like are
placeholders. For each policy, `server.py` has numba compile a copy of a loop in whose globals
those names are the policy's own. numba takes a global as a constant, so it inlines the policy and drops the
branches that do not apply. Were the policy an argument, the loop could not be cached on disk.
This module's own globals never change, so threads and policies cannot disturb each other.

To give the loops a new hook, add a placeholder here and bind it in `server._compile`. What varies must
also go into the `tag` there, or the cache would serve one loop for another. To step through a loop in a
debugger, set NUMBA_DISABLE_JIT=1.

An index that depends on the length alone changes only when its own queue does. So it is kept in
`last_index`, and memoised by length. Any other index is recomputed at each decision, for the queues that
hold a job. A bit set tracks those, as a sort by score or weight bands make many queues that are mostly empty.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from queueing.compiled import inlined, lowest_bit
from queueing.policies import Belief
from queueing.policies.belief import QueueState
from queueing.simulator.jobs import Jobs
from queueing.system import System

# Placeholders, which `server._compile` binds for each policy.
_index: Any = None  # the policy's index function
_choose: Any = None  # returns the queue to serve: a `choose_` function below, or a joint policy
_update_index: Any = None  # called when a queue's length changes: an `update_` function below
_length_only = False  # whether the index depends on the queue's length alone
_may_idle = False  # whether `_choose` may return an empty queue, as a `JointPolicy` may

# A length-only index is memoised for queues shorter than this. It affects only the speed.
TABULATED_LENGTHS = 64
# An empty queue's index is minus infinity, and any other's at least this, even if the policy gives NaN.
_MIN_INDEX = -1e308
# Positions are unsigned, which spares numba's test for a negative index. A plain 1 would make them signed.
_ONE = np.uint64(1)
_WORD_BITS = np.uint64(64)


class Slowdown(NamedTuple):
    """A `ServiceShift` for compiled code: class k is served at speed 1 − slope[k]·min(t, knee[k]).

    Empty arrays mean constant speed.
    """

    slope: np.ndarray
    knee: np.ndarray

    @classmethod
    def of(cls, system: System) -> "Slowdown":
        """Return a system's slowdown."""
        if not system.service_shift:
            return cls(np.empty(0), np.empty(0))
        slope = np.array(system.service_shift.decline) / system.service_rates
        return cls(slope, (1 - system.service_shift.floor) / np.where(slope > 0, slope, np.inf))


def preemptive_loop(
    jobs: Jobs,
    queue: np.ndarray,
    belief: Belief,
    state: QueueState,
    slowdown: Slowdown,
    remaining: np.ndarray,
    finish: np.ndarray,
) -> None:
    """Simulate one pre-emptive server, which chooses a queue at every arrival and completion.

    `queue` has each job's queue, and `remaining` starts as its work. The result goes into `finish`.
    """
    for path in range(len(jobs.starts) - 1):
        _link(state, queue, jobs.starts[path], jobs.starts[path + 1])
        next_job, end = np.uint64(jobs.starts[path]), np.uint64(jobs.starts[path + 1])
        present, now, serving = 0, 0.0, np.uint64(0)
        while (present > 0 or next_job < end) and not state.stop[0]:
            next_arrival = jobs.arrival[next_job] if next_job < end else np.inf
            if _may_idle and present > 0 and state.length[serving] == 0:
                if next_job == end:  # no arrival is left to end the idling
                    now = state.idle_until
                    serving = _choose(belief, state, now)
                    continue
            elif present > 0:
                job = state.head[serving]
                completion = finish_time(slowdown, jobs.true_class[job], now, remaining[job])
                if completion <= next_arrival:
                    state.received[job] += completion - now
                    finish[job] = now = completion
                    state.head[serving] = state.next_in_queue[job]
                    state.length[serving] -= 1
                    present -= 1
                    _update_index(belief, state, serving)
                    if present > 0:
                        serving = _choose(belief, state, now)
                    continue
                remaining[job] -= work_done(slowdown, jobs.true_class[job], now, next_arrival)
                state.received[job] += next_arrival - now
            now = next_arrival
            joined, serving_index = np.uint64(queue[next_job]), state.last_index[serving]
            state.length[joined] += 1
            present += 1
            next_job += _ONE
            _update_index(belief, state, joined)
            if _length_only and state.last_index[serving] >= serving_index:
                # Only the joined queue can have taken the lead. | and & spare the branches of `or` and `and`.
                joined_index = state.last_index[joined]
                takes_lead = (joined_index > serving_index) | (
                    (joined_index == serving_index) & (joined < serving)
                )
                serving = joined if takes_lead else serving
            else:
                serving = _choose(belief, state, now)


def non_preemptive_loop(
    jobs: Jobs,
    queue: np.ndarray,
    belief: Belief,
    state: QueueState,
    slowdown: Slowdown,
    free_at: np.ndarray,
    finish: np.ndarray,
) -> None:
    """Simulate non-pre-emptive servers that share the queues. The result goes into `finish`.

    `free_at` has an entry for each server, and is used as a heap of the times at which they become free.
    """
    for path in range(len(jobs.starts) - 1):
        _link(state, queue, jobs.starts[path], jobs.starts[path + 1])
        next_job, end = np.uint64(jobs.starts[path]), np.uint64(jobs.starts[path + 1])
        waiting, now = 0, 0.0
        for server in range(len(free_at)):
            free_at[server] = 0.0
        while (waiting > 0 or next_job < end) and not state.stop[0]:
            now = max(free_at[0], now if waiting > 0 else jobs.arrival[next_job])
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
            _heap_replace(free_at, finish[job])


@inlined
def _cumulative_work(slowdown: Slowdown, k: int, time: float) -> float:
    """Return the work that a server could do on class k from time 0 to `time`."""
    ramp = min(time, slowdown.knee[k])
    return time - slowdown.slope[k] * ramp * (time - ramp / 2)


@inlined
def finish_time(slowdown: Slowdown, k: int, now: float, work: float) -> float:
    """Return when a job of class k ends, if it has `work` remaining and is served from `now`."""
    if len(slowdown.slope) == 0:
        return now + work
    slope, knee = slowdown.slope[k], slowdown.knee[k]
    target, work_by_knee = _cumulative_work(slowdown, k, now) + work, _cumulative_work(slowdown, k, knee)
    if target >= work_by_knee:
        return max(now, knee + (target - work_by_knee) / (1 - slope * knee))
    return max(now, 2 * target / (1 + math.sqrt(1 - 2 * slope * target)))  # solves t − slope·t²/2 = target


@inlined
def work_done(slowdown: Slowdown, k: int, start: float, end: float) -> float:
    """Return the work done on a job of class k that is served from `start` to `end`."""
    if len(slowdown.slope) == 0:
        return end - start
    return _cumulative_work(slowdown, k, end) - _cumulative_work(slowdown, k, start)


@inlined
def _link(state: QueueState, queue: np.ndarray, first: int, end: int) -> None:
    """Chain the jobs of one path into their queues, last job first."""
    for step in range(end - first):
        job = np.uint64(end - 1 - step)
        state.next_in_queue[job] = state.head[queue[job]]
        state.head[queue[job]] = job
        state.received[job] = 0.0


@inlined
def _heap_replace(heap: np.ndarray, value: float) -> None:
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
    """Refresh a length-only policy's `last_index` for a queue whose length has changed."""
    length = np.uint64(state.length[queue])
    value = state.index_by_length[queue, length] if length < TABULATED_LENGTHS else np.nan
    if np.isnan(value):
        value = _index(belief, queue, state.length[queue], 0.0, 0.0)
        value = value if value > _MIN_INDEX else _MIN_INDEX
        if length < TABULATED_LENGTHS:
            state.index_by_length[queue, length] = value
    state.last_index[queue] = value


def update_occupied(belief: Belief, state: QueueState, queue: int) -> None:
    """Record whether a queue holds a job, for a policy whose index is recomputed at each decision."""
    word, bit = np.uint64(queue) // _WORD_BITS, np.uint64(queue) % _WORD_BITS
    state.occupied[word] = state.occupied[word] & ~(_ONE << bit) | np.uint64(state.length[queue] > 0) << bit


def choose_by_last_index(belief: Belief, state: QueueState, now: float) -> np.uint64:
    """Return the first queue with the largest `last_index`, in two passes that need no branch."""
    largest = -np.inf
    for queue in range(len(state.last_index)):
        largest = state.last_index[queue] if state.last_index[queue] > largest else largest
    best, is_before_largest = 0, 1
    for queue in range(len(state.last_index)):
        is_before_largest &= state.last_index[queue] < largest
        best += is_before_largest
    return np.uint64(best)


def choose_by_current_index(belief: Belief, state: QueueState, now: float) -> np.uint64:
    """Compute the index of every queue that holds a job, and return the first with the largest."""
    best, largest = 0.0, -np.inf
    for word in range(len(state.occupied)):
        bits = state.occupied[word]
        while bits:
            queue = 64 * word + lowest_bit(bits)
            bits &= bits - _ONE
            position = np.uint64(queue)
            job = state.head[position]
            age = now - state.arrival[job]
            value = _index(belief, queue, state.length[position], age, state.received[job])
            value = min(value, -_MIN_INDEX) if value > _MIN_INDEX else _MIN_INDEX
            # The queue if it leads, and else negative, even in a tie. A plain choice would be compiled to a
            # branch that cannot be predicted, which halves the speed with many queues.
            if_it_leads = math.copysign(queue, -(largest - value))
            best = if_it_leads if if_it_leads > best else best
            largest = value if value > largest else largest
    return np.uint64(best)
