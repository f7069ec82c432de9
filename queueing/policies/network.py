"""A trained Q-network of three layers as a policy inside the compiled simulator."""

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
    """Return the policy that serves the queue with the network's largest output.

    `layers` are three (weight, bias) pairs as torch stores them, with two hidden layers of one width. The
    inputs are the queues' lengths and then their oldest jobs' ages, as in `QueueEnv`. With `mask`, empty
    queues are never chosen. Without it, choosing one makes the server idle.
    """
    packed = [np.vstack([weight.T, bias]).ravel() for weight, bias in layers]
    hidden_width = len(layers[0][1])
    return replace(DQN, name=name, parameters=np.concatenate([[hidden_width, mask], *packed]))


@inlined
def _dense(weights: np.ndarray, inputs: np.ndarray, outputs: np.ndarray, active: np.ndarray) -> int:
    """Apply a linear layer to ReLU(inputs), and return how many of `weights` it used. `active` is scratch."""
    size = len(outputs)
    bias = weights[len(inputs) * size :]
    for unit in range(size):
        outputs[unit] = bias[unit]
    # List the positive inputs without a branch, which the CPU could not predict.
    count = 0
    for source in range(len(inputs)):
        active[count] = source
        count += inputs[source] > 0
    # Add their rows four at a time, which spares most loads and stores of the outputs.
    for i in range(0, count - 3, 4):
        a, b, c, d = int(active[i]), int(active[i + 1]), int(active[i + 2]), int(active[i + 3])
        row_a, row_b = weights[a * size :], weights[b * size :]
        row_c, row_d = weights[c * size :], weights[d * size :]
        in_a, in_b, in_c, in_d = inputs[a], inputs[b], inputs[c], inputs[d]
        for unit in range(size):
            partial_sum = outputs[unit] + in_a * row_a[unit] + in_b * row_b[unit]
            outputs[unit] = partial_sum + in_c * row_c[unit] + in_d * row_d[unit]
    for i in range(count - count % 4, count):
        value, row = inputs[int(active[i])], weights[int(active[i]) * size :]
        for unit in range(size):
            outputs[unit] += value * row[unit]
    return (len(inputs) + 1) * size


def network(belief: Belief, state: QueueState, now: float) -> np.uint64:
    """Return the queue to serve, by a forward pass whose activations go in `state.scratch`.

    `belief.parameters` holds the hidden width, the mask flag, and then each layer's weights and bias.
    """
    queues, width = len(state.length), int(belief.parameters[0])
    inputs = state.scratch[: 2 * queues]
    best = occupied = 0
    for queue in range(queues):
        inputs[queue], inputs[queues + queue] = state.length[queue], 0.0
        if state.length[queue] > 0:
            inputs[queues + queue] = now - state.arrival[state.head[queue]]
            best, occupied = queue, occupied + 1
    may_idle = not belief.parameters[1] and now < state.idle_until
    if occupied > 1 or may_idle:  # else there is nothing to choose
        activations = state.scratch[2 * queues :]
        hidden_1, hidden_2 = activations[:width], activations[width : 2 * width]
        q_values = activations[2 * width : 2 * width + queues]
        active = activations[2 * width + queues :]
        # The inputs are ≥ 0, so ReLU leaves them alone. The later layers' room is still free as scratch.
        offset = 2 + _dense(belief.parameters[2:], inputs, hidden_1, activations[width:])
        offset += _dense(belief.parameters[offset:], hidden_1, hidden_2, active)
        _dense(belief.parameters[offset:], hidden_2, q_values, active)
        for queue in range(queues):
            if (may_idle or state.length[queue] > 0) and q_values[queue] > q_values[best]:
                best = queue
    return np.uint64(best)


# The policy without its weights, which `network_policy` supplies.
DQN = JointPolicy(
    "dqn",
    cast(Index, network),
    label="deep Q-learning",
    paper_name="DRL",
    description="serve in an order that a neural network learns by trial and error",
    deployable=False,
    queues="plain",
)
