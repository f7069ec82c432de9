import math
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

from queueing import (
    ConvexCost,
    Cost,
    InputError,
    ReflectedBrownianMotion,
    System,
    level,
    limit_cost,
    preset,
    regret,
    workload_split,
)

REFERENCE = {
    "erm@0.05": (1.27772, 1.61167, 1.27385),
    "groupdro@0.05": (1.28056, 1.61474, 1.28338),
    "reweighted@0.05": (1.28574, 1.64431, 1.28619),
    "erm@0.5": (1.33509, 1.80561, 1.34216),
    "erm@0.95": (1.39709, 1.85906, 1.40323),
}


def regrets(system, candidate):
    val, test = candidate.val, candidate.test
    return regret(system, val), regret(system, val, "naive"), regret(system, test, believed=val)


def random_case(seed, costs=None):
    rng = np.random.default_rng(seed)
    system = System.from_rates(*rng.uniform(1, 9, (2, 3)), costs or rng.uniform(1, 9, 3)).at_load(1)
    return system, rng.dirichlet(np.ones(rng.integers(2, 6)), 3)


@pytest.mark.parametrize("name", REFERENCE)
def test_reference_regrets(published, name):
    assert regrets(preset(), published[name]) == pytest.approx(REFERENCE[name], abs=5e-6)


def test_other_reference_values(published):
    assert level(preset(), np.eye(10)) == pytest.approx(211.5311, abs=5e-5)
    assert regret(preset(), published["erm@bins"].val) == pytest.approx(1.26823, abs=5e-6)
    assert regret(preset(), published["erm@0.5"].val, "fcfs") == pytest.approx(1.56119, abs=5e-6)
    assert (preset().load, preset("rare_toxic").load) == pytest.approx((1.095, 0.895), abs=5e-4)


def test_the_general_solver_agrees_with_the_quadratic_formula(published):
    base = preset()
    costs = [ConvexCost(lambda t, c=c: c * t**2 / 2) for c in base.quadratic_costs]
    general = System.from_rates(base.arrival_rates, base.service_rates, costs)
    assert regrets(general, published["erm@0.5"]) == pytest.approx(REFERENCE["erm@0.5"], abs=2e-5)
    assert limit_cost(general, np.eye(10)) == pytest.approx(limit_cost(base, np.eye(10)), rel=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_the_split_minimises_equation_10(seed):
    costs = [Cost.power(2, 3), Cost.polynomial([0.5, 1, 0.2]), ConvexCost(lambda t: math.exp(t) - 1 - t)]
    system, confusion = random_case(seed, costs)
    flow = system.arrival_rates[:, None] * confusion
    loads = (1 / system.service_rates) @ flow

    def cost_rate(split):
        return sum(row @ cost(split / loads) for row, cost in zip(flow, costs, strict=True))

    total_is_fixed = {"type": "eq", "fun": lambda split: split.sum() - 1.5}
    optimum = minimize(
        cost_rate, 1.5 * loads, bounds=[(0, 1.5)] * len(loads), constraints=total_is_fixed, tol=1e-12
    )
    assert workload_split(system, confusion, 1.5) == pytest.approx(optimum.x, abs=2e-4)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("costs", [None, [Cost.power(3, 1.5), Cost.power(1, 3), 4]])
def test_no_rule_beats_pcmu_and_merging_queues_never_helps(seed, costs):
    system, confusion = random_case(seed, costs)
    merged = np.column_stack([confusion[:, :2].sum(axis=1), confusion[:, 2:]])
    alternatives = (
        regret(system, confusion, "naive"),
        regret(system, confusion, "fcfs"),
        regret(system, merged),
    )
    assert 1 <= regret(system, confusion) <= min(alternatives) + 1e-5


def test_a_stack_equals_its_matrices_one_by_one():
    stack = np.random.default_rng(0).dirichlet(np.ones(7), (2, 3, 10))
    for policy in ("pcmu", "naive", "fcfs"):
        single = [[regret(preset(), matrix, policy) for matrix in row] for row in stack]
        assert regret(preset(), stack, policy) == pytest.approx(np.array(single))


def test_a_class_that_is_never_predicted_leaves_the_regret_of_fcfs():
    system, blind = preset("two_class"), [[0, 1], [0, 1]]
    by_hand = (25 * 15 + 100) * (0.25 / 375 + 0.25 / 100)
    assert [regret(system, blind, policy) for policy in ("pcmu", "naive", "fcfs")] == pytest.approx(
        [by_hand] * 3
    )
    assert math.isfinite(regret(system, np.eye(2), believed=blind))


def test_brownian_moments():
    assert ReflectedBrownianMotion(0, 0.3, 2).expected_integral(np.square) == pytest.approx(
        0.3 * 2**2 / 2, 1e-4
    )
    stationary_mean = 0.3 / (2 * 0.5)
    assert ReflectedBrownianMotion(-0.5, 0.3, 1e4).expected_integral(abs) / 1e4 == pytest.approx(
        stationary_mean, 1e-3
    )


@pytest.mark.parametrize("drift", [-0.4, 0.3])
def test_the_brownian_law_matches_a_reflected_random_walk(drift):
    walk = np.random.default_rng(0).normal(drift / 2000, (0.5 / 2000) ** 0.5, (4000, 2000)).cumsum(axis=1)
    reflected = walk - np.minimum(np.minimum.accumulate(walk, axis=1), 0)
    motion = ReflectedBrownianMotion(drift, 0.5)
    assert motion.expected_integral(np.square) == pytest.approx((reflected**2).mean(), rel=0.08)
    assert (motion.sample(50_000, 4)[:, -1] <= 0.4).mean() == pytest.approx(motion.cdf(0.4, 1), abs=0.008)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: ConvexCost(np.sqrt), "not convex"),
        (lambda: Cost.power(1, 0.5), "convex"),
        (lambda: Cost.polynomial([1, -1]), "convex"),
        (lambda: regret(preset(), np.eye(3)), "needs 10 rows"),
        (lambda: regret(preset("two_class"), [[0.5, 0.4], [0, 1]]), "sum to 1"),
        (lambda: regret(preset("two_class"), [[np.nan, 1], [0, 1]]), "sum to 1"),
        (lambda: System.from_rates([1] * 501, [1] * 501, [1] * 501), "1 to 500 classes"),
    ],
)
def test_bad_input_is_refused_with_its_cause(mistake, words):
    with pytest.raises(InputError, match=words):
        mistake()


def test_the_workload_is_never_negative_and_starts_at_zero():
    workload = ReflectedBrownianMotion(drift=0.3, variance=1)
    assert workload.cdf([-1, -1, 0, 2], [1, 0, 0, 0]).tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("index", [["non-toxic", "toxic"], pd.Index([0, 1], name="label")])
def test_a_frame_whose_rows_are_labelled_in_another_order_is_pointed_out(index):
    system, rows = preset("two_class"), [[0.9, 0.1], [0.4, 0.6]]
    with pytest.warns(UserWarning, match="toxic, non-toxic"):
        regret(system, pd.DataFrame(rows, index=index))
    with warnings.catch_warnings(action="error"):
        assert regret(system, pd.DataFrame(rows)) == regret(system, pd.DataFrame(rows, index=index[::-1]))
