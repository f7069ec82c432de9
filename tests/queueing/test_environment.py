from itertools import pairwise

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from queueing import System, preset, simulate
from queueing.environment import QueueEnv
from queueing.episodes import NO_JOB, EpisodeSource, advance, is_over, observe, start_next_episode
from queueing.policies import make_belief
from queueing.policies.network import network_policy
from queueing.simulator.server import Server


def test_check_env(published):
    from stable_baselines3.common.env_checker import check_env as check_for_baselines

    check_env(QueueEnv(preset(), published["erm@0.5"].val), skip_render_check=True)
    check_for_baselines(QueueEnv(preset(), published["erm@bins"].val))


@pytest.mark.parametrize("mask", [True, False])
@pytest.mark.parametrize("queue", ["paper", "arrival_shift", "service_shift", "mixed_costs"])
def test_a_network_serves_the_same_jobs_in_the_environment_and_the_simulator(published, queue, mask):
    system, confusion, rng = preset(queue), published["erm@0.5"].val, np.random.default_rng(0)
    layers = [(rng.normal(size=shape), rng.normal(size=shape[0])) for shape in ((16, 20), (16, 16), (10, 16))]
    policy = network_policy(layers, mask=mask)
    environment = QueueEnv(system, confusion, "accrued", penalty=0, idle=not mask)
    server = Server(system, policy, make_belief(system, confusion, None, policy.parameters), idle_until=1)
    for seed in range(5):
        (state, _), truncated, finished, total = environment.reset(seed=seed), False, {}, 0.0
        while not truncated:
            values = state
            for weight, bias in layers:
                values = weight @ np.maximum(values, 0) + bias
            state, reward, _, truncated, info = environment.step(
                np.where((state[:10] > 0) | (not mask), values, -np.inf).argmax()
            )
            finished.update([info["finished"]] if info["finished"] else [])
            total -= reward
        jobs = environment._episode.jobs
        finish = server.finish_times(jobs, environment._episode.queue)
        assert finished == pytest.approx({job: time for job, time in enumerate(finish) if time <= 1})
        waits = np.minimum(finish, 1) - jobs.arrival
        assert total == pytest.approx(
            sum(system.costs[k](wait) for k, wait in zip(jobs.true_class, waits, strict=True))
        )


@pytest.mark.slow
@pytest.mark.parametrize("preemptive", [True, False])
def test_an_unmasked_network_that_always_picks_an_empty_queue_serves_nobody(preemptive):
    system, nobody_joins_the_second = System.from_rates([30, 20], [100, 100], [4, 1]), [[1, 0], [1, 0]]
    layers = [(np.zeros((4, 4)), np.zeros(4))] * 2 + [(np.zeros((2, 4)), np.array([0, 1]))]
    arms = [network_policy(layers, "idle", mask=False), network_policy(layers, "masked"), "fcfs"]
    run = simulate(system, arms, nobody_joins_the_second, paths=4000, preemptive=preemptive)
    # A job that arrives at t and never leaves costs c(1 − t)²/2 by the horizon.
    assert run["idle"].cost == pytest.approx((30 * 4 + 20 * 1) / 6, abs=3 * run["idle"].stderr)
    assert run["masked"].cost == pytest.approx(run["fcfs"].cost)


def test_the_reward_is_minus_the_cost_rates_and_the_penalty():
    environment = QueueEnv(preset("two_class"), np.eye(2), penalty=500)
    state, _ = environment.reset(seed=0)
    checked = set()
    for step in range(100):
        empty = state[step % 2] == 0
        state, reward, *_ = environment.step(step % 2)
        if state[:2].max() == 1:  # then the oldest ages are all the ages
            assert reward == pytest.approx(-15 * state[2] - state[3] - 500 * empty, abs=1e-4)
            checked.add(bool(empty))
    assert checked == {True, False}


@pytest.mark.parametrize("idle", [True, False])
def test_episodes_in_a_row_equal_a_plain_simulation_of_each(idle):
    system, rng = System.from_rates([2, 1], [3, 4], [1, 1]), np.random.default_rng(0)
    episodes = EpisodeSource(system, [[0.7, 0.3], [0.2, 0.8]], idle).draw(rng, steps=100)
    jobs, state = episodes.jobs, np.empty(4)
    paths = [range(first, end) for first, end in pairwise(jobs.starts) if end > first]
    assert 10 < len(paths) < len(jobs.starts) - 1
    for path in 2 * paths:  # they start again when they run out
        coming, work, present, now = list(path), jobs.work.copy(), [], 0.0
        while now < 1 and (present or coming):
            if not present:
                present, now = [coming[0]], jobs.arrival[coming.pop(0)]
            queues = [[job for job in present if episodes.queue[job] == queue] for queue in range(2)]
            observe(episodes, state)
            ages = [now - jobs.arrival[queue[0]] if queue else 0 for queue in queues]
            assert state == pytest.approx([*map(len, queues), *ages]) and not is_over(episodes)

            action, event = rng.integers(2), jobs.arrival[coming[0]] if coming else 1
            served = (queues[action] or ([] if idle else present))[:1]
            if served and now + work[served[0]] <= event:
                now += work[served[0]]
                present.remove(served[0])
                assert advance(episodes, action) == served[0]
            else:
                work[served] -= event - now
                present, coming, now = present + coming[:1], coming[1:], event
                assert advance(episodes, action) == NO_JOB
        assert is_over(episodes)
        start_next_episode(episodes)
