"""How an event loop finds the queue to serve. These are templates, as `event_loop.py` explains.

An index that depends on the length alone changes only when its own queue does. So it is kept in
`last_index`, and looked up by length where it can be. Any other index is computed afresh at each decision.
"""

from typing import Any

import numpy as np

from queueing.policies import Belief
from queueing.policies.queue_state import QueueState

TABULATED_LENGTHS = 64
# An empty queue's index is minus infinity, and any other's at least this, even if the policy gives NaN.
_LEAST_INDEX = -1e308

# Bound to a policy's index function when a template is compiled.
_index: Any = None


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
