"""Weighted jobs and sorts in the theory and the simulator, against systems that need neither."""

from dataclasses import replace

import numpy as np
import pytest

from queueing import Arm, Cost, InputError, JobClass, Rows, System, limit_cost, regret, simulate

CONFUSION = np.array([[0.8, 0.2], [0.1, 0.9]])
# Three jobs in four weigh 1, and the others 9. Each weight has its own two queues.
SHARES, WEIGHTS = (0.75, 0.25), (1, 9)
BANDED, QUEUE_WEIGHTS = np.hstack([share * CONFUSION for share in SHARES]), np.repeat(WEIGHTS, 2)


def two_systems(cost=lambda c: c, **team):
    """Return a system, and the same with a class of its own for each weight."""

    def classes(share, weight):
        return [
            JobClass(f"toxic {weight}", 4 * share, 10, cost(15 * weight)),
            JobClass(f"safe {weight}", 20 * share, 45, cost(weight)),
        ]

    split = [job_class for pair in zip(SHARES, WEIGHTS, strict=True) for job_class in classes(*pair)]
    return System(classes(1, 1), **team), System(split, **team)


@pytest.mark.parametrize("cost", [lambda c: c, lambda c: Cost.power(c, 3)], ids=["quadratic", "cubic"])
@pytest.mark.parametrize("policy", ["pcmu", "fcfs"])
def test_in_theory_a_weight_is_a_costlier_class(cost, policy):
    system, split = two_systems(cost)
    for figure in (regret, limit_cost):
        expected = figure(split, np.kron(np.eye(2), CONFUSION), policy)
        assert figure(system, BANDED, policy, weights=QUEUE_WEIGHTS) == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["fcfs", "pcmu", "posterior", "lookahead", "oracle_age"])
@pytest.mark.parametrize(
    "team", [{"horizon": 5}, {"sharing": "shared", "horizon": np.inf}], ids=["one", "team"]
)
@pytest.mark.parametrize(
    "cost", [lambda c: c, lambda c: Cost.deadline(0.3, c)], ids=["quadratic", "deadline"]
)
def test_in_simulation_a_weight_is_a_costlier_class(policy, team, cost):
    system, split = two_systems(cost, **team)
    (ours,) = simulate(system, [Arm(policy, BANDED, weights=QUEUE_WEIGHTS)], paths=8_000).outcomes
    (plain,) = simulate(split, [policy], np.kron(np.eye(2), CONFUSION), paths=8_000, seed=1).outcomes
    error = np.hypot(ours.stderr, plain.stderr)
    assert abs(ours.cost - plain.cost) < 3.5 * error < 0.2 * plain.cost


def test_a_rows_weight_multiplies_its_cost_by_little_s_law():
    # In M/M/1 at load 0.5, the mean sojourn is 1 / (μ − λ), and the rows' mean weight is (3·1 + 1·21) / 4.
    system = System([JobClass("any", 5, 10, Cost.power(1, 1))], sharing="shared", horizon=np.inf)
    arm = Arm("fcfs", [[1.0]], Rows([0, 0], [0, 0], weight=[1, 21], frequency=[3, 1]))
    (outcome,) = simulate(system, [arm], paths=2_000, service=True, light_below=2).outcomes
    assert outcome.cost == pytest.approx(5 * 6 / (10 - 5), abs=3.5 * outcome.stderr)
    assert outcome.light_jobs.share == pytest.approx(0.75, abs=0.01)
    assert outcome.light_jobs.queue_time_p99 == pytest.approx(np.log(0.5 / 0.01) / 5, rel=0.06)


@pytest.mark.parametrize("weight", [[1], [1, -1], [1, np.nan]])
def test_rows_need_a_weight_each(weight):
    with pytest.raises(InputError, match="weight of 0 or more"):
        simulate(two_systems()[0], [Arm("fcfs", CONFUSION, Rows([0, 1], [0, 1], weight))], paths=2)


@pytest.mark.parametrize("overdue_after", [0.05, 0.4, np.inf])
def test_overdue_first_serves_the_oldest_overdue_job_or_else_the_highest_tier(overdue_after):
    system, tiers = replace(two_systems()[0], horizon=30), np.array([2, 0, 3, 1])
    arm = Arm("overdue_first", BANDED, parameters=(overdue_after, *tiers))
    (outcome,) = simulate(system, [arm], paths=2, preemptive=False, record=True).outcomes
    jobs = outcome.record
    for job in np.flatnonzero((jobs.path == 0) & np.isfinite(jobs.start)):
        now = jobs.start[job]
        waiting = np.flatnonzero((jobs.path == 0) & (jobs.arrival <= now) & ~(jobs.start < now))
        is_overdue = now - jobs.arrival[waiting[0]] > overdue_after
        assert job == waiting[0 if is_overdue else tiers[jobs.queue[waiting]].argmax()]
    assert job > 500
