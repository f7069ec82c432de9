"""The deep Q-learning (DQN) baseline of the paper's Section 5: Stable-Baselines3's algorithm, compiled.

The state is every queue's length and then the age of every queue's oldest job. The action is the queue to
serve. States and rewards are normalised, so that one grid of hyperparameters suits any unit of time or cost.

Training goes in *rounds*: one step of every environment, and then one gradient step. Python draws the random
choices of some rounds, and a kernel plays them without the GIL, so several networks can train on threads.
"""

import hashlib
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import scipy.linalg  # noqa: F401 (loads the BLAS that numba calls, so that `one_blas_thread` finds it)
from threadpoolctl import threadpool_limits

from queueing.compiled import inlined, kernel
from queueing.episodes import (
    NO_JOB,
    Episodes,
    EpisodeSource,
    advance,
    is_over,
    observe,
    oldest_job,
    start_next_episode,
    sum_over_present,
)
from queueing.errors import require_choice
from queueing.policies.belief import Curves, cost_curves, curve
from queueing.system import System
from train import q_network
from train.q_network import Learner, Transitions, best_action, forward, learn, update_target
from train.recipes import DqnSetting

# The values below are conventions, not taken from the paper.
# Environments that step together. Each gradient step follows one step of all, so more is faster but coarser.
_ENVIRONMENTS = 8
# Rewards are scaled so that first come, first served (FCFS) has a discounted return of about minus this.
_TYPICAL_RETURN = 10
# The penalty for choosing an empty queue, in scaled units: far worse than any typical return.
_EMPTY_QUEUE_PENALTY = 100
# Steps of FCFS from which the scales are estimated. Only their order of magnitude matters.
_CALIBRATION_STEPS = 2_000
# The chance of exploring falls from 1 to the first value, over the second's share of the steps.
_FINAL_EXPLORATION, _EXPLORATION_SHARE = 0.05, 0.3
# Rounds between two reports of progress. Changing this changes the random numbers.
_ROUNDS_PER_CALL = 250
# In place of an exploring action: take the one with the largest Q-value.
_GREEDY = -1


class _Task(NamedTuple):
    """What the learner sees of an environment. `curves` are the costs if `is_accrued`, else their slopes."""

    curves: Curves
    is_accrued: bool
    state_scale: np.ndarray
    reward_scale: float = 1.0


class _Rounds(NamedTuple):
    """The schedule and the random choices of consecutive rounds, with one row for each."""

    steps_before: np.ndarray
    actions: np.ndarray  # for each environment
    updates_target: np.ndarray
    learns: np.ndarray
    batch: np.ndarray  # rows of the replay buffer
    lr: np.ndarray


def train_dqn(
    system: System,
    confusion: np.ndarray,
    setting: DqnSetting,
    steps: int,
    seed: int,
    mask: bool = True,
    report: Callable[[float], None] = lambda steps_done: None,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Train a Q-network, and return each layer's weights and bias, as `network_policy` takes them.

    With `mask`, an empty queue's Q-value is fixed, as learning it would swamp the real differences. Without
    it, as in the paper, choosing an empty queue is allowed, but penalised and idles the server. `report`
    is called now and then with the number of steps done.
    """
    require_choice("reward", setting.reward, ("rate", "accrued"))
    rng, source = np.random.default_rng(seed), EpisodeSource(system, confusion, idle=not mask)
    task = _scaled_task(system, source, setting, rng)
    total_rounds = math.ceil(steps / _ENVIRONMENTS)
    environments = tuple(source.draw(rng, total_rounds) for _ in range(_ENVIRONMENTS))
    sizes = (2 * source.queues, setting.width, setting.width, source.queues)
    masked_value = -_EMPTY_QUEUE_PENALTY if mask else math.nan
    learner = Learner.initial(sizes, setting.batch_size, setting.discount, masked_value, rng)
    replay = Transitions.zeros(total_rounds * _ENVIRONMENTS, sizes[0])
    activations = q_network.empty_activations(sizes, _ENVIRONMENTS)
    with one_blas_thread():
        for first in range(0, total_rounds, _ROUNDS_PER_CALL):
            numbers = np.arange(first, min(first + _ROUNDS_PER_CALL, total_rounds))
            rounds = _draw_rounds(numbers, setting, steps, source.queues, rng)
            _play_compiled(rounds, environments, task, learner, replay, activations)
            report(min(steps, (first + _ROUNDS_PER_CALL) * _ENVIRONMENTS))
    weights = [weight.T.copy() for weight in learner.online.weights]
    weights[0] /= task.state_scale  # so that the network takes raw states
    return [(weight, bias.copy()) for weight, bias in zip(weights, learner.online.biases, strict=True)]


def warm_up_steps(steps: int) -> int:
    """Return how many of the steps only fill the replay buffer, before learning starts."""
    return min(2_000, steps // 5)


def parallel_networks(count: int) -> int:
    """Return how many of `count` networks to train at once: one on each core, as far as NUMBA_NUM_THREADS."""
    return max(1, min(count, numba.config.NUMBA_NUM_THREADS))


def one_blas_thread() -> AbstractContextManager:
    """Keep the process's BLAS to one thread: more gain nothing here, and may round differently."""
    return threadpool_limits(1, "blas")


def _scaled_task(
    system: System, source: EpisodeSource, setting: DqnSetting, rng: np.random.Generator
) -> _Task:
    """Return the task whose states and returns have their typical magnitudes under FCFS as units."""
    is_accrued = setting.reward == "accrued"
    raw = _Task(cost_curves(system, slope=not is_accrued), is_accrued, np.ones(2 * source.queues, np.float32))
    fcfs = Transitions.zeros(_CALIBRATION_STEPS, 2 * source.queues)
    _play_fcfs(source.draw(rng, _CALIBRATION_STEPS), raw, fcfs)
    greatest_length_and_age = fcfs.next_state.reshape(_CALIBRATION_STEPS, 2, -1).max(axis=2).mean(axis=0)
    typical_loss = -float(fcfs.reward.mean()) or 1.0  # FCFS may meet every deadline
    return raw._replace(
        state_scale=np.repeat(greatest_length_and_age + 1e-30, source.queues),
        reward_scale=typical_loss / (1 - setting.discount) / _TYPICAL_RETURN,
    )


def _draw_rounds(
    numbers: np.ndarray, setting: DqnSetting, steps: int, queues: int, rng: np.random.Generator
) -> _Rounds:
    """Draw the rounds with these numbers. As in Stable-Baselines3, all environments explore at once."""
    before, after = numbers * _ENVIRONMENTS, (numbers + 1) * _ENVIRONMENTS
    exploration = np.interp(before, (0, _EXPLORATION_SHARE * steps), (1, _FINAL_EXPLORATION))
    explores = (rng.random(len(numbers)) < exploration) | (before < warm_up_steps(steps))
    return _Rounds(
        steps_before=before,
        actions=np.where(
            explores[:, None], rng.integers(queues, size=(len(numbers), _ENVIRONMENTS)), _GREEDY
        ),
        updates_target=(numbers + 1) % max(setting.target_every // _ENVIRONMENTS, 1) == 0,
        learns=after > warm_up_steps(steps),
        batch=(rng.random((len(numbers), setting.batch_size)) * after[:, None]).astype(np.int64),
        lr=setting.lr * np.maximum(1 - after / steps, 0),
    )


def _play(
    rounds: _Rounds,
    environments: tuple[Episodes, ...],
    task: _Task,
    learner: Learner,
    replay: Transitions,
    activations: tuple[np.ndarray, ...],
) -> None:
    """Play some rounds. `activations` has a row for each environment."""
    for i in range(len(rounds.lr)):
        if rounds.actions[i, 0] == _GREEDY:
            for n in range(len(environments)):
                _observe_scaled(environments[n], task, activations[0][n])
            forward(learner.online, activations, learner.masked_value)
            for n in range(len(environments)):
                rounds.actions[i, n] = best_action(activations[-1], n)
        for n in range(len(environments)):
            _step(environments[n], task, rounds.actions[i, n], replay, rounds.steps_before[i] + n)
        if rounds.updates_target[i]:
            update_target(learner)
        if rounds.learns[i]:
            learn(learner, replay, rounds.batch[i], rounds.lr[i])


# numba's cache would miss a change in the other file.
_play_compiled = kernel(_play, tag=hashlib.sha256(Path(q_network.__file__).read_bytes()).hexdigest()[:10])


@kernel
def _play_fcfs(environment: Episodes, task: _Task, replay: Transitions) -> None:
    """Fill `replay` with steps that serve the oldest job."""
    for row in range(len(replay.action)):
        _step(environment, task, environment.queue[oldest_job(environment)], replay, row)


@inlined
def _step(environment: Episodes, task: _Task, action: int, replay: Transitions, row: int) -> None:
    """Take an action, and store the transition in a row of `replay`. Rewards are as in `QueueEnv`."""
    _observe_scaled(environment, task, replay.state[row])
    penalty = _EMPTY_QUEUE_PENALTY if environment.length[action] == 0 else 0
    loss = -sum_over_present(environment, task.curves) if task.is_accrued else 0.0
    job = advance(environment, action)
    loss += sum_over_present(environment, task.curves)
    if task.is_accrued and job != NO_JOB:
        sojourn = environment.finish[job] - environment.jobs.arrival[job]
        loss += curve(task.curves, environment.jobs.true_class[job], sojourn)
    replay.action[row], replay.reward[row] = action, -loss / task.reward_scale - penalty
    _observe_scaled(environment, task, replay.next_state[row])
    if is_over(environment):
        start_next_episode(environment)


@inlined
def _observe_scaled(environment: Episodes, task: _Task, state: np.ndarray) -> None:
    observe(environment, state)
    for i in range(len(state)):
        state[i] /= task.state_scale[i]
