"""A binary heap of times, each with a number that goes with it. The caller keeps its size."""

from typing import NamedTuple

import numpy as np

from queueing.compiled import inlined

_ONE, _TWO = np.uint64(1), np.uint64(2)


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
