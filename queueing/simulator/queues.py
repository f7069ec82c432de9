"""The data structures of the team loops: queues with abandonment, and a binary min-heap of times.

Each queue is a linked list. A job that abandons from the middle of one stays linked, and is skipped when it
reaches the front. `catch_up` is a template, as `event_loop.py` explains.
"""

from typing import Any, NamedTuple

import numpy as np

from queueing.compiled import inlined
from queueing.policies import Belief
from queueing.policies.belief import QueueState

# A placeholder, which `server._compile` binds for each policy.
_update_index: Any = None
# Plain integers would make positions signed, and numba would then test each for being negative.
_ONE, _TWO = np.uint64(1), np.uint64(2)


class Heap(NamedTuple):
    """A binary min-heap of times, each with an item. The caller keeps track of its size."""

    time: np.ndarray
    item: np.ndarray


@inlined
def push(heap: Heap, size: int, time: float, item: float) -> int:
    """Add an entry to a heap, and return the new size."""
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
    """Remove a heap's earliest entry, and return the new size."""
    replace_first(heap, size - 1, heap.time[size - 1], heap.item[size - 1])
    return size - 1


@inlined
def replace_first(heap: Heap, size: int, time: float, item: float) -> None:
    """Replace a heap's earliest entry, and sift the new one down."""
    parent, child, end = np.uint64(0), _ONE, np.uint64(size)
    while child < end:
        if child + _ONE < end:
            child += np.uint64(heap.time[child + _ONE] < heap.time[child])
        if heap.time[child] >= time:
            break
        heap.time[parent], heap.item[parent] = heap.time[child], heap.item[child]
        parent, child = child, _TWO * child + _ONE
    heap.time[parent], heap.item[parent] = time, item


class TeamQueues(NamedTuple):
    """What the team loops keep beside `QueueState`. `start` and `finish` are their results."""

    # One entry for each job.
    queue: np.ndarray
    abandon_time: np.ndarray  # when it abandons if it still waits. Empty if no class abandons
    start: np.ndarray  # of its service: infinite while it waits, and NaN once it has abandoned
    finish: np.ndarray  # of its service, or when it abandoned
    # One entry for each queue: its youngest job.
    tail: np.ndarray
    # The jobs that may yet abandon, by the time at which they would.
    abandonments: Heap


@inlined
def dequeue(state: QueueState, queues: TeamQueues, queue: int) -> np.uint64:
    """Remove and return the oldest job of a queue."""
    job = np.uint64(state.head[queue])
    state.head[queue] = state.next_in_queue[job]
    _shorten(state, queues, queue)
    return job


@inlined
def requeue(state: QueueState, queues: TeamQueues, job: int) -> None:
    """Put a pre-empted job back at the front of its queue."""
    queue = queues.queue[job]
    if state.length[queue] == 0:
        queues.tail[queue] = job
    state.next_in_queue[job] = state.head[queue]
    state.head[queue] = job
    state.length[queue] += 1


@inlined
def _shorten(state: QueueState, queues: TeamQueues, queue: int) -> None:
    """Count one job fewer in a queue, and skip any jobs at its front that have abandoned."""
    state.length[queue] -= 1
    while state.length[queue] > 0 and np.isnan(queues.start[state.head[queue]]):
        state.head[queue] = state.next_in_queue[state.head[queue]]


@inlined
def _enqueue(state: QueueState, queues: TeamQueues, job: int) -> None:
    queue = queues.queue[job]
    if state.length[queue] == 0:
        state.head[queue] = job
    else:
        state.next_in_queue[queues.tail[queue]] = job
    queues.tail[queue] = job
    state.length[queue] += 1


def catch_up(
    belief: Belief,
    state: QueueState,
    queues: TeamQueues,
    now: float,
    next_job: Any,
    end: Any,
    waiting: int,
    heap_size: int,
) -> tuple[Any, int, int]:
    """Process all abandonments and arrivals up to `now`. The path's jobs stop at position `end`.

    Returns the new values of `next_job`, of the number `waiting`, and of `heap_size`, the size of
    `queues.abandonments`.
    """
    heap_size = heap_size if waiting else 0  # if no job waits, every entry is stale
    while heap_size > 0 and queues.abandonments.time[0] <= now:
        expired = np.uint64(queues.abandonments.item[0])
        heap_size = pop(queues.abandonments, heap_size)
        if queues.start[expired] == np.inf:  # it still waits
            queues.start[expired], queues.finish[expired] = np.nan, queues.abandon_time[expired]
            _shorten(state, queues, queues.queue[expired])
            _update_index(belief, state, queues.queue[expired])
            waiting -= 1
    while next_job < end and state.arrival[next_job] <= now:
        abandon_time = queues.abandon_time[next_job] if len(queues.abandon_time) else np.inf
        state.received[next_job] = 0.0
        if abandon_time < now:
            queues.start[next_job], queues.finish[next_job] = np.nan, abandon_time
        else:
            queues.start[next_job] = np.inf
            _enqueue(state, queues, next_job)
            _update_index(belief, state, queues.queue[next_job])
            waiting += 1
            if abandon_time < np.inf:
                heap_size = push(queues.abandonments, heap_size, abandon_time, next_job)
        next_job += np.uint64(1)
    return next_job, waiting, heap_size
