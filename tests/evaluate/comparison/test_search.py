"""The rule that chooses, on trials whose results are given."""

import numpy as np
import pytest

from evaluate.comparison.evaluators import LogEvaluator, Trial
from evaluate.comparison.search import search
from evaluate.selection import SelectOptions, select
from queueing import JobClass, System, Target
from queueing.policies import POLICIES

SYSTEM = System([JobClass("any", 1, 2, 1, target=Target(1, 0.9))])
NAMES = ("fcfs", "pcmu", "pcmu_age", "posterior")


def chosen(candidate, figures, seed=0, minds_cost=True, names=NAMES, unstable=()):
    """`figures` has each policy's true cost and share of allowed misses, which ten days show within 2%."""
    random = np.random.default_rng(seed)

    class Given(LogEvaluator):
        def _evaluate(self, strategies):
            trials = []
            for strategy in strategies:
                costs, misses = np.c_[list(figures[strategy.policy.name])] * random.normal(1, 0.02, (2, 10))
                trials.append(Trial(strategy, costs, misses[:, None], strategy.policy.name not in unstable))
            return trials

    policies = [POLICIES[name] for name in names]
    return search(Given(SYSTEM, None, None), [candidate], policies, minds_cost).strategy.policy.name


@pytest.mark.parametrize(
    ("figures", "options", "winner"),
    [
        ([(9, 0.5), (1, 1.5), (3, 0.8), (4, 0.1)], {}, "pcmu_age"),  # the cheapest that meets the target
        ([(9, 0.5), (1, 1.5), (3, 0.8), (4, 0.1)], {"minds_cost": False}, "posterior"),
        ([(9, 0.5), (1, 1.5), (3, 0.8), (4, 0.1)], {"unstable": ["pcmu_age"]}, "posterior"),
        ([(9, 3), (1, 2.5), (3, 1.2), (4, 2)], {}, "pcmu"),  # none meets it, so costs decide
        ([(9, 3), (1, 2.5), (12, 1.2), (4, 2)], {"minds_cost": False}, "posterior"),  # nearest and less late
        ([(1, 3), (2, 2.5), (3, 0.5), (4, 2)], {}, "pcmu_age"),  # costlier than FCFS, which misses it
        ([(1, 0.5), (2, 0.1), (3, 0.1), (4, 0.1)], {}, "fcfs"),
        ([(1, 0.5), (2, 0.1), (3, 0.1), (4, 0.1)], {"names": NAMES[1:]}, "pcmu"),
    ],
)
def test_the_rule(published, figures, options, winner):
    assert chosen(published["erm@0.5"], dict(zip(NAMES, figures, strict=True)), **options) == winner


@pytest.mark.parametrize("minds_cost", [True, False])
def test_fcfs_that_misses_a_target_is_not_kept_for_want_of_evidence(published, minds_cost):
    class RareClass(LogEvaluator):
        def _evaluate(self, strategies):
            # All the misses fall on one day of ten, so no paired test can tell the two apart.
            figures = {"fcfs": (1.0, 2.5), "posterior": (1.02, 0.5)}
            return [
                Trial(strategy, np.full(10, cost), np.c_[[10 * misses] + [0] * 9])
                for strategy in strategies
                for cost, misses in [figures[strategy.policy.name]]
            ]

    policies = [POLICIES["fcfs"], POLICIES["posterior"]]
    choice = search(RareClass(SYSTEM, None, None), [published["erm@0.5"]], policies, minds_cost)
    assert choice.strategy.policy.name == "posterior"


def test_the_best_of_several_equal_strategies_seldom_displaces_fcfs(published):
    equal = {name: (1, 0.5) for name, policy in POLICIES.items() if policy.deployable and name != "lookahead"}
    winners = [chosen(published["erm@0.5"], equal, seed, names=equal) for seed in range(400)]
    assert 0 < np.mean(np.array(winners) != "fcfs") < 0.07


def test_costs_are_balanced_for_a_cheaper_plan_though_fcfs_meets_the_target(make_scores):
    classes = [JobClass(1, 8, 10, 100), JobClass(0, 32, 20, 1, target=Target(2 / 3, 0.99))]
    team = System(classes, horizon=np.inf, sharing="shared", reviewers=3)
    savings = select(make_scores(only=2.5), team, options=SelectOptions(4, 5, 0, 4_000)).recommended.savings
    assert savings["score_first"].within_target[1] < 0.99 < savings["fcfs"].within_target[1]
    assert savings["recommended"].within_target[1] > 0.99 and savings["fcfs"].interval[0] > 0.1


def test_a_tuned_policy_moves_to_the_queues_that_allow_the_target(make_scores):
    classes = [JobClass(1, 1, 30, 1, target=Target(1 / 3, 0.995)), JobClass(0, 50, 20, 1)]
    team = System(classes, horizon=np.inf, sharing="shared", reviewers=3)
    best = select(make_scores(20_000, only=2.5), team, options=SelectOptions(resamples=0)).recommended
    # A strict order over eight bins meets the target, at over twice the cost of FCFS.
    assert best.tried[0].misses < 1 and best.savings["recommended"].cost < 1.3 * best.savings["fcfs"].cost
