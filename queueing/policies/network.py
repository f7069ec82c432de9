"""A learned three-layer network as a policy inside the compiled simulator."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from queueing.compiled import inlined
from queueing.policies.belief import Belief, QueueState
from queueing.policies.policy import Index, JointPolicy


def network_policy(
    layers: Sequence[tuple[np.ndarray, np.ndarray]], name: str = "dqn", mask: bool = True
) -> JointPolicy:
    """`layers` are three (weight, bias) pairs as torch stores them, with two hidden layers of one width.

    The inputs are those of `QueueEnv`. The policy serves the queue with the largest output. With `mask`,
    empty queues are passed over, and without it the server idles when one is chosen.
    """
    packed = [np.vstack([weight.T, bias]).ravel() for weight, bias in layers]
    return replace(DQN, name=name, parameters=np.concatenate([[len(layers[0][1]), mask], *packed]))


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


def network(belief: Belief, state: QueueState, now: float) -> np.uint64:
    """The parameters are the hidden width, the mask, then the layers. Their values go in the scratch."""
    queues, width = len(state.length), int(belief.parameters[0])
    inputs = state.scratch[: 2 * queues]
    best = occupied = 0
    for queue in range(queues):
        inputs[queue], inputs[queues + queue] = state.length[queue], 0.0
        if state.length[queue] > 0:
            inputs[queues + queue] = now - state.arrival[state.head[queue]]
            best, occupied = queue, occupied + 1
    may_idle = not belief.parameters[1] and now < state.idle_until
    if occupied > 1 or may_idle:
        rest = state.scratch[2 * queues :]
        first, second = rest[:width], rest[width : 2 * width]
        values = rest[2 * width : 2 * width + queues]
        used = 2 + _dense(belief.parameters[2:], inputs, first)
        used += _dense(belief.parameters[used:], first, second)
        _dense(belief.parameters[used:], second, values)
        for queue in range(queues):
            if (may_idle or state.length[queue] > 0) and values[queue] > values[best]:
                best = queue
    return np.uint64(best)


# Without weights, which `network_policy` supplies.
DQN = JointPolicy(
    "dqn",
    cast(Index, network),
    label="deep Q-learning",
    paper_name="DRL",
    description="serve in an order that a neural network learns by trial and error",
    deployable=False,
)
