"""A learned three-layer network as a policy inside the compiled simulator."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from queueing.compiled import inlined
from queueing.policies.belief import Belief
from queueing.policies.policy import JointPolicy
from queueing.policies.queue_state import Lines


def network_policy(layers: Sequence[tuple[np.ndarray, np.ndarray]], name: str = "dqn") -> JointPolicy:
    """`layers` are three (weight, bias) pairs as torch stores them, with two hidden layers of one width.

    The inputs are those of `QueueEnv`. The policy serves the non-empty queue with the largest output.
    """
    packed = [np.vstack([weight.T, bias]).ravel() for weight, bias in layers]
    return JointPolicy(name, network, parameters=np.concatenate([[len(layers[0][1])], *packed]))


@inlined
def _dense(weights: np.ndarray, inputs: np.ndarray, outputs: np.ndarray) -> int:
    """Apply a layer to the positive inputs, which does the ReLU. Returns its size."""
    size = len(outputs)
    bias = weights[len(inputs) * size :]
    for unit in range(size):
        outputs[unit] = bias[unit]
    for source in range(len(inputs)):
        value = inputs[source]
        if value > 0:
            row = weights[source * size :]
            for unit in range(size):
                outputs[unit] += value * row[unit]
    return (len(inputs) + 1) * size


def network(belief: Belief, lines: Lines, now: float) -> Any:
    queues, width, state = len(lines.length), int(belief.parameters[0]), lines.scratch
    best = occupied = 0
    for queue in range(queues):
        state[queue], state[queues + queue] = lines.length[queue], 0.0
        if lines.length[queue] > 0:
            state[queues + queue] = now - lines.arrival[lines.head[queue]]
            best, occupied = queue, occupied + 1
    if occupied > 1:
        hidden = state[2 * queues :]
        first, second, values = (
            hidden[:width],
            hidden[width : 2 * width],
            hidden[2 * width : 2 * width + queues],
        )
        used = 1 + _dense(belief.parameters[1:], state[: 2 * queues], first)
        used += _dense(belief.parameters[used:], first, second)
        _dense(belief.parameters[used:], second, values)
        for queue in range(queues):
            if lines.length[queue] > 0 and values[queue] > values[best]:
                best = queue
    return np.uint64(best)
