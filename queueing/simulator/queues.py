"""The queues of a team's loops, from which jobs may abandon, and the heap of times that those loops use.

`catch_up` is a template, as `event_loop.py` explains. A job that leaves from the middle of a list stays
linked, and is passed over when it comes to the front.
"""

from typing import Any, NamedTuple

import numpy as np

from queueing.compiled import inlined
from queueing.policies import Belief
from queueing.policies.belief import QueueState

_ONE, _TWO = np.uint64(1), np.uint64(2)
_update_index: Any = None


class Heap(NamedTuple):
    time: np.ndarray
    item: np.ndarray


@inlined
def push(heap: Heap, size: int, time: float, item: float) -> int:
    """Returns the new size."""
    child = np.uint64(size)
    while child > 0:
        parent = (child - _ONE) >> _ONE
        if heap.time[parent] <= time:
            break
        heap.time[child], heap.item[child] = heap.time[parent], heap.item[parent]
        child = parent
    heap.time[child], heap.item[child] = time, item
    return size + 1


@inlined
def pop(heap: Heap, size: int) -> int:
    """Drop the earliest entry. Returns the new size."""
    replace_first(heap, size - 1, heap.time[size - 1], heap.item[size - 1])
    return size - 1


@inlined
def replace_first(heap: Heap, size: int, time: float, item: float) -> None:
    parent, child, end = np.uint64(0), _ONE, np.uint64(size)
    while child < end:
        if child + _ONE < end:
            child += np.uint64(heap.time[child + _ONE] < heap.time[child])
        if heap.time[child] >= time:
            break
        heap.time[parent], heap.item[parent] = heap.time[child], heap.item[child]
        parent, child = child, _TWO * child + _ONE
    heap.time[parent], heap.item[parent] = time, item


class Lines(NamedTuple):
    # One entry for each job.
    queue: np.ndarray
    gives_up: np.ndarray  # when it leaves if it still waits. Empty if no job ever does
    start: np.ndarray  # of its review: infinite until then, and NaN once it has left
    finish: np.ndarray  # of its review, or when it left
    # One entry for each queue.
    tail: np.ndarray
    # The jobs that may yet leave, by when they would.
    leavers: Heap


@inlined
def take(state: QueueState, lines: Lines, queue: int) -> np.uint64:
    """The oldest job of a queue."""
    job = np.uint64(state.head[queue])
    state.head[queue] = state.next_in_queue[job]
    _shorten(state, lines, queue)
    return job


@inlined
def put_back(state: QueueState, lines: Lines, job: int) -> None:
    queue = lines.queue[job]
    if state.length[queue] == 0:
        lines.tail[queue] = job
    state.next_in_queue[job] = state.head[queue]
    state.head[queue] = job
    state.length[queue] += 1


@inlined
def _shorten(state: QueueState, lines: Lines, queue: int) -> None:
    state.length[queue] -= 1
    while state.length[queue] > 0 and np.isnan(lines.start[state.head[queue]]):
        state.head[queue] = state.next_in_queue[state.head[queue]]


@inlined
def _join(state: QueueState, lines: Lines, job: int) -> None:
    queue = lines.queue[job]
    if state.length[queue] == 0:
        state.head[queue] = job
    else:
        state.next_in_queue[lines.tail[queue]] = job
    lines.tail[queue] = job
    state.length[queue] += 1


def catch_up(
    belief: Belief,
    state: QueueState,
    lines: Lines,
    now: float,
    job: Any,
    end: Any,
    waiting: int,
    watched: int,
) -> tuple[Any, int, int]:
    """Let jobs leave, and those from `job` on arrive, up to `now`. `watched` is the size of `leavers`.

    Returns the next job to arrive, and `waiting` and `watched` as they are then.
    """
    watched = watched if waiting else 0
    while watched > 0 and lines.leavers.time[0] <= now:
        leaver = np.uint64(lines.leavers.item[0])
        watched = pop(lines.leavers, watched)
        if lines.start[leaver] == np.inf:
            lines.start[leaver], lines.finish[leaver] = np.nan, lines.gives_up[leaver]
            _shorten(state, lines, lines.queue[leaver])
            _update_index(belief, state, lines.queue[leaver])
            waiting -= 1
    while job < end and state.arrival[job] <= now:
        gives_up = lines.gives_up[job] if len(lines.gives_up) else np.inf
        state.received[job] = 0.0
        if gives_up < now:
            lines.start[job], lines.finish[job] = np.nan, gives_up
        else:
            lines.start[job] = np.inf
            _join(state, lines, job)
            _update_index(belief, state, lines.queue[job])
            waiting += 1
            if gives_up < np.inf:
                watched = push(lines.leavers, watched, gives_up, job)
        job += np.uint64(1)
    return job, waiting, watched
