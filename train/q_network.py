"""A Q-network of ReLU layers and its gradient step, for compiled code, with matrix products from BLAS.

The matrices are so small that torch would spend most of its time between operations. The step is that of
Stable-Baselines3's DQN: the Huber loss of the one-step temporal difference, a clipped gradient, and Adam.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from queueing.compiled import inlined

# The defaults of Stable-Baselines3 and of torch's Adam.
_MAX_GRADIENT_NORM = 10.0
_BETA_1, _BETA_2, _EPSILON = 0.9, 0.999, 1e-8
# A dead unit's momentum is flushed to 0 below this, as arithmetic on subnormal numbers is slow.
_LEAST_MOMENTUM = 1e-30
_ZERO = np.float32(0)


class Network(NamedTuple):
    """Each layer's weights, of shape (inputs, outputs), and bias. All are views of `flat`."""

    flat: np.ndarray
    weights: tuple[np.ndarray, ...]
    biases: tuple[np.ndarray, ...]

    @classmethod
    def zeros(cls, sizes: Sequence[int]) -> "Network":
        """Return a network with these numbers of units, from its inputs to its outputs."""
        counts = [(inputs + 1) * outputs for inputs, outputs in pairwise(sizes)]
        flat = np.zeros(sum(counts), np.float32)
        parts = np.split(flat, np.cumsum(counts)[:-1])
        layers = [part.reshape(-1, outputs) for part, outputs in zip(parts, sizes[1:], strict=True)]
        return cls(flat, tuple(layer[:-1] for layer in layers), tuple(layer[-1] for layer in layers))


class Transitions(NamedTuple):
    """A replay buffer, with one row for each step."""

    state: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    next_state: np.ndarray

    @classmethod
    def zeros(cls, steps: int, state_size: int) -> "Transitions":
        """Return a buffer with room for `steps` steps."""
        state, next_state = np.zeros((2, steps, state_size), np.float32)
        return cls(state, np.zeros(steps, np.int64), np.zeros(steps), next_state)


class Learner(NamedTuple):
    """A Q-network with its target network, its optimiser and the scratch arrays of one batch.

    Unless `masked_value` is NaN, it is the fixed Q-value of an action whose element of the state is 0.
    """

    online: Network
    target: Network
    discount: float
    masked_value: float
    gradient: Network
    momentum: np.ndarray
    mean_square: np.ndarray
    updates: np.ndarray  # a count, in an array of one element
    activations: tuple[np.ndarray, ...]
    deltas: tuple[np.ndarray, ...]  # the loss's gradient with respect to each activation
    td_target: np.ndarray

    @classmethod
    def initial(
        cls,
        sizes: Sequence[int],
        batch_size: int,
        discount: float,
        masked_value: float,
        rng: np.random.Generator,
    ) -> "Learner":
        """Return an untrained learner, whose weights are drawn as those of torch's `Linear` are."""
        online, target, gradient = (Network.zeros(sizes) for _ in range(3))
        for weight, bias in zip(online.weights, online.biases, strict=True):
            for values in (weight, bias):
                values[:] = rng.uniform(-1, 1, values.shape) / math.sqrt(len(weight))
        target.flat[:] = online.flat
        return cls(
            online,
            target,
            float(discount),
            float(masked_value),
            gradient,
            momentum=np.zeros_like(online.flat),
            mean_square=np.zeros_like(online.flat),
            updates=np.zeros(1, np.int64),
            activations=empty_activations(sizes, batch_size),
            deltas=empty_activations(sizes, batch_size),
            td_target=np.zeros(batch_size, np.float32),
        )


def empty_activations(sizes: Sequence[int], batch_size: int) -> tuple[np.ndarray, ...]:
    """Return arrays for a batch's states, for each hidden layer's activations, and for its Q-values."""
    return tuple(np.zeros((batch_size, size), np.float32) for size in sizes)


@inlined
def forward(network: Network, activations: tuple[np.ndarray, ...], masked_value: float) -> None:
    """Fill in `activations` from the first, the states, to the last, their Q-values."""
    for layer in range(len(network.weights)):
        outputs, bias = activations[layer + 1], network.biases[layer]
        _matmul(activations[layer], network.weights[layer], outputs)
        floor = _ZERO if layer + 1 < len(network.weights) else np.float32(-np.inf)
        for row in range(len(outputs)):
            for unit in range(len(bias)):
                value = outputs[row, unit] + bias[unit]
                outputs[row, unit] = floor if value < floor else value
    states, q_values = activations[0], activations[-1]
    if not math.isnan(masked_value):
        for row in range(len(states)):
            for action in range(q_values.shape[1]):
                q_values[row, action] = q_values[row, action] if states[row, action] else masked_value


@inlined
def best_action(q_values: np.ndarray, row: int) -> int:
    """Return the first action with the largest Q-value in a row."""
    best, largest = 0, q_values[row, 0]
    for action in range(1, q_values.shape[1]):
        best = action if q_values[row, action] > largest else best
        largest = q_values[row, action] if q_values[row, action] > largest else largest
    return best


@inlined
def update_target(learner: Learner) -> None:
    """Copy the online network to the target network."""
    for i in range(len(learner.online.flat)):
        learner.target.flat[i] = learner.online.flat[i]


@inlined
def learn(learner: Learner, replay: Transitions, batch: np.ndarray, lr: float) -> None:
    """Take one gradient step on the rows `batch` of `replay`.

    Every target bootstraps from the next state, since an episode is only ever truncated.
    """
    states, q_values, errors = learner.activations[0], learner.activations[-1], learner.deltas[-1]
    _gather(replay.next_state, batch, states)
    forward(learner.target, learner.activations, learner.masked_value)
    for row, step in enumerate(batch):
        next_value = q_values[row, best_action(q_values, row)]
        learner.td_target[row] = replay.reward[step] + learner.discount * next_value

    _gather(replay.state, batch, states)
    forward(learner.online, learner.activations, math.nan)
    errors.fill(0)
    for row, step in enumerate(batch):
        action = replay.action[step]
        if math.isnan(learner.masked_value) or states[row, action]:  # a masked value has no gradient
            huber_slope = min(max(q_values[row, action] - learner.td_target[row], -1.0), 1.0)
            errors[row, action] = huber_slope / len(batch)
    _backpropagate(learner)
    _adam_step(learner, lr)


@inlined
def _gather(source: np.ndarray, rows: np.ndarray, destination: np.ndarray) -> None:
    for position, row in enumerate(rows):
        for column in range(source.shape[1]):
            destination[position, column] = source[row, column]


@inlined
def _backpropagate(learner: Learner) -> None:
    """Fill in `learner.gradient` from the last of `learner.deltas`."""
    for layer in range(len(learner.online.weights) - 1, -1, -1):
        inputs, delta = learner.activations[layer], learner.deltas[layer + 1]
        _matmul(inputs.T, delta, learner.gradient.weights[layer])
        bias_gradient = learner.gradient.biases[layer]
        bias_gradient.fill(0)
        for row in range(len(delta)):
            for unit in range(len(bias_gradient)):
                bias_gradient[unit] += delta[row, unit]
        if layer > 0:
            earlier = learner.deltas[layer]
            _matmul(delta, learner.online.weights[layer].T, earlier)
            for row in range(len(earlier)):
                for unit in range(earlier.shape[1]):
                    value = earlier[row, unit]
                    earlier[row, unit] = value if inputs[row, unit] > 0 else _ZERO


@inlined
def _adam_step(learner: Learner, lr: float) -> None:
    """Clip the gradient's norm, and take a step of Adam (Kingma and Ba, 2015), in single precision."""
    weights, gradient = learner.online.flat, learner.gradient.flat
    momentum, mean_square = learner.momentum, learner.mean_square
    learner.updates[0] += 1
    clip = np.float32(min(1.0, _MAX_GRADIENT_NORM / (math.sqrt(_squared_norm(gradient)) + 1e-6)))
    step_size = np.float32(lr / (1 - _BETA_1 ** learner.updates[0]))
    correction = np.float32(1 / (1 - _BETA_2 ** learner.updates[0]))
    for i in range(len(weights)):
        slope = clip * gradient[i]
        mean = momentum[i] + np.float32(1 - _BETA_1) * (slope - momentum[i])
        square = mean_square[i] + np.float32(1 - _BETA_2) * (slope * slope - mean_square[i])
        mean = mean if abs(mean) > np.float32(_LEAST_MOMENTUM) else _ZERO
        momentum[i], mean_square[i] = mean, square
        weights[i] -= step_size * mean / (np.sqrt(square * correction) + np.float32(_EPSILON))


# numba's `dot` compiles only with its memory management on, although these two allocate nothing.
@register_jitable(_nrt=True)
def _matmul(left: np.ndarray, right: np.ndarray, product: np.ndarray) -> None:
    np.dot(left, right, product)


@register_jitable(_nrt=True)
def _squared_norm(vector: np.ndarray) -> float:
    return np.dot(vector, vector)
