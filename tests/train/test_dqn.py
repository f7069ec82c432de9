import copy

import numpy as np
import pytest
import torch

from queueing import System, preset, simulate
from queueing.environment import QueueEnv
from queueing.policies.network import network_policy
from scripts.benchmarks.dqn import reference_agent, reference_layers
from train import dqn
from train.dqn import train_dqn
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


class Replayed(QueueEnv):
    """A `QueueEnv` whose episodes are the paths of given `Episodes`."""

    def replay(self, episodes):
        def draw(_):
            path = next(paths)
            jobs = slice(*episodes.jobs.starts[path : path + 2])
            starts = np.array([0, jobs.stop - jobs.start])
            return type(episodes.jobs)(starts, *(values[jobs] for values in episodes.jobs[1:]))

        paths = iter(np.flatnonzero(np.diff(episodes.jobs.starts)))
        self._source._source.draw = lambda _, rng: draw(rng)
        return self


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
        calls.append(
            (
                rounds._replace(actions=rounds.actions.copy()),
                environments,
                task,
                copy.deepcopy(learner.online),
            )
        )
        play(rounds, environments, task, learner, *others)

    monkeypatch.setattr(dqn, "_play_compiled", record)
    layers = train_dqn(system, confusion, setting, steps, 0, mask)
    _, environments, task, initial = calls[0]
    actions = iter(np.concatenate([call[0].actions for call in calls]))
    batches = np.concatenate([call[0].batch for call in calls])

    penalty = 100 * task.reward_scale
    queues = [Replayed(system, confusion, reward, penalty, idle=not mask).replay(e) for e in environments]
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
