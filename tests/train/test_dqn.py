import copy
import math
from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.stats import chisquare, kstest

from queueing import ConvexCost, Cost, System, preset, simulate
from queueing.environment import QueueEnv
from queueing.policies.network import network_policy
from queueing.simulator.jobs import Jobs
from scripts.benchmarks.dqn import reference_agent, reference_layers
from train import dqn
from train.dqn import train_dqn
from train.q_network import Learner, Transitions, learn
from train.recipes import DQN_GRID, DqnSetting


def test_the_grid_has_the_papers_size():
    assert len(set(DQN_GRID)) == 672


@pytest.mark.slow
@pytest.mark.parametrize("mask", [True, False])
def test_a_network_learns_which_class_is_urgent(mask):
    system = System.from_rates([50, 50], [100, 100], [1, 100])
    layers = train_dqn(system, np.eye(2), DqnSetting(3e-3, 0.9, 32, 64, 500, "rate"), 8000, 0, mask)
    run = simulate(system, [network_policy(layers, mask=mask), "fcfs"], paths=2000)
    assert run["dqn"].cost < 0.5 * run["fcfs"].cost


def replaying(environment, episodes):
    """Make a `QueueEnv` take its episodes from the paths of `episodes`."""

    def paths(jobs):
        for first, end in pairwise(jobs.starts):
            yield Jobs(np.array([0, end - first]), *(values[first:end] for values in jobs[1:]))

    remaining = paths(episodes.jobs)
    environment._source._source.draw = lambda *_: next(remaining)
    return environment


@pytest.mark.slow
@pytest.mark.parametrize(
    ("queue", "mask", "reward"),
    [("paper", False, "rate"), ("mixed_costs", True, "accrued"), ("service_shift", False, "accrued")],
)
def test_training_equals_stable_baselines_given_the_same_random_numbers(
    published, monkeypatch, queue, mask, reward
):
    system, confusion, steps = preset(queue), published["erm@0.5"].val, 2400
    setting = DqnSetting(1e-3, 0.95, 16, 32, 200, reward)
    calls, play = [], dqn._play_compiled

    def record(rounds, environments, task, learner, *others):
        calls.append(copy.deepcopy((rounds, environments, task, learner.online)))
        play(rounds, environments, task, learner, *others)

    monkeypatch.setattr(dqn, "_play_compiled", record)
    layers = train_dqn(system, confusion, setting, steps, 0, mask)
    _, environments, task, initial = calls[0]
    actions = iter(np.concatenate([call[0].actions for call in calls]))
    batches = np.concatenate([call[0].batch for call in calls])

    penalty = 100 * task.reward_scale
    queues = [replaying(QueueEnv(system, confusion, reward, penalty, idle=not mask), e) for e in environments]
    agent = reference_agent(queues, setting, steps, mask, task.state_scale, task.reward_scale)
    for network in (agent.q_net, agent.q_net_target):
        for layer, weight, bias in zip(network.q_net[::2], initial.weights, initial.biases, strict=True):
            layer.load_state_dict({"weight": torch.tensor(weight.T), "bias": torch.tensor(bias)})

    def choose(*_):
        chosen = next(actions)
        return [chosen if chosen[0] >= 0 else agent.predict(agent._last_obs, deterministic=True)[0]] * 2

    def sample(batch_size, env):
        buffer = agent.replay_buffer
        rounds, environment = np.divmod(batches[buffer.pos - 1], 8)
        with monkeypatch.context() as patch:
            patch.setattr(np.random, "randint", lambda *_, **__: environment)
            return buffer._get_samples(rounds)

    agent._sample_action, agent.replay_buffer.sample = choose, sample
    agent.learn(steps)
    assert agent._episode_num >= 8
    expected = reference_layers(agent, task.state_scale)
    assert abs(expected[1][0] - initial.weights[1].T).max() > 0.05
    for ours, theirs in zip(layers, expected, strict=True):
        np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-4, atol=1e-5)
        np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-4, atol=1e-5)


def test_exploration_and_batches_follow_stable_baselines():
    steps, setting = 400_000, DqnSetting(1e-3, 0.9, 4, 4, 500, "rate")
    agent = reference_agent([QueueEnv(preset(), np.eye(10))], setting, steps, False, 1, 1)
    rounds = dqn._draw_rounds(np.arange(steps // 8), setting, steps, 10, np.random.default_rng(0))
    explores = rounds.actions[:, 0] >= 0
    assert explores[: agent.learning_starts // 8].all()
    chances = np.array([agent.exploration_schedule(1 - done / steps) for done in rounds.steps_before])
    # Three standard errors of a mean of 2,500 draws are at most 0.03.
    assert explores.reshape(20, -1).mean(1) == pytest.approx(chances.reshape(20, -1).mean(1), abs=0.03)
    assert chisquare(np.bincount(rounds.actions[explores].ravel(), minlength=10)).pvalue > 0.001
    place_in_buffer = (rounds.batch + 0.5) / (rounds.steps_before[:, None] + 8)
    assert place_in_buffer.max() < 1
    assert kstest(place_in_buffer.ravel(), "uniform").pvalue > 0.001


@pytest.mark.parametrize("state_size", [1, 1000], ids=["unclipped", "clipped"])
def test_gradient_steps_equal_torchs(state_size):
    rng = np.random.default_rng(0)
    learner, replay = Learner.initial((6, 5, 5, 3), 16, 0.9, math.nan, rng), Transitions.zeros(50, 6)
    replay.state[:], replay.next_state[:] = rng.exponential(state_size, (2, 50, 6))
    replay.action[:], replay.reward[:] = rng.integers(3, size=50), rng.normal(size=50)
    layers = zip(learner.online.weights, learner.online.biases, strict=True)
    online = [torch.tensor(values, requires_grad=True) for layer in layers for values in layer]
    target, adam = copy.deepcopy(online), torch.optim.Adam(online, lr=0.01)

    def q_values(layers, states):
        hidden = (torch.tensor(states) @ layers[0] + layers[1]).relu()
        return (hidden @ layers[2] + layers[3]).relu() @ layers[4] + layers[5]

    norms = []
    for batch in rng.integers(50, size=(10, 16)):
        learn(learner, replay, batch, 0.01)  # as plain Python
        best_next = q_values(target, replay.next_state[batch]).amax(1).detach()
        taken = q_values(online, replay.state[batch])[range(16), replay.action[batch]]
        adam.zero_grad()
        torch.nn.SmoothL1Loss()(
            taken, torch.tensor(replay.reward[batch]).float() + 0.9 * best_next
        ).backward()
        norms.append(torch.nn.utils.clip_grad_norm_(online, 10))
        adam.step()
    assert (max(norms) > 10) == (state_size > 1)
    assert learner.online.flat == pytest.approx(torch.cat([p.ravel() for p in online]).tolist(), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("reward", ["rate", "accrued"])
def test_a_cost_function_trains_the_network_of_its_formula(reward):
    setting, networks = DqnSetting(1e-3, 0.9, 8, 16, 100, reward), []
    for cost in (Cost.power(3, 2), ConvexCost(lambda time: 3 * time**2)):
        system = System.from_rates([50, 50], [100, 100], [cost, Cost.power(1, 2)])
        networks.append(train_dqn(system, np.eye(2), setting, 400, 0))
    assert networks[1][1][0] == pytest.approx(networks[0][1][0], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "system",
    [
        System.from_rates([0.6, 0.5], [1, 2], [1, 5]),  # many paths have no job
        System.from_rates([5, 5], [100, 100], [Cost.deadline(9, 1)] * 2),  # no job ever costs anything
        System.from_rates([5e4, 5e4], [1e5, 1e5], [1e-60, 1e-58]),  # an episode outlasts the training
    ],
)
def test_unusual_queues_give_finite_networks(system):
    layers = train_dqn(system, np.eye(2), DqnSetting(1e-3, 0.9, 8, 16, 1, "accrued"), 1001, 0, mask=False)
    assert all(np.isfinite(values).all() for layer in layers for values in layer)
