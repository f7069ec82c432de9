"""The rule by which `search` selects a strategy: on scripted trials, and then through `select`."""

from dataclasses import replace

import numpy as np
import pytest

from evaluate.comparison.evaluators import Evaluator, Trial
from evaluate.comparison.search import search
from evaluate.selection import SelectOptions, select
from queueing import JobClass, System, Target
from queueing.policies import POLICIES
from queueing.system.definition import CurrentRule

SYSTEM = System([JobClass("any", 1, 2, 1, target=Target(1, 0.9))])
NAMES = ("fcfs", "pcmu", "pcmu_age", "posterior")
POOR = 99, 9  # the cost and miss ratio of a policy that plays no part


class ScriptedEvaluator(Evaluator):
    """Gives each policy the costs and miss ratios, by replication, that `results_of(name)` returns."""

    def __init__(self, results_of, unstable=(), system=SYSTEM):
        super().__init__(system)
        self._results_of, self._unstable = results_of, unstable

    def _evaluate(self, strategies):
        trials = []
        for strategy in strategies:
            costs, ratios = self._results_of(strategy.policy.name)
            trials.append(Trial(strategy, costs, ratios[:, None], strategy.policy.name not in self._unstable))
        return trials


def selected_policy(candidate, means, seed=0, minimise_cost=True, names=NAMES, unstable=(), today=None):
    """Search ten replications with 2% noise around `means`, each policy's cost and miss ratio."""
    rng = np.random.default_rng(seed)
    evaluator = ScriptedEvaluator(
        lambda name: np.c_[list(means.get(name, POOR))] * rng.normal(1, 0.02, (2, 10)),
        unstable,
        replace(SYSTEM, today=today),
    )
    policies = [POLICIES[name] for name in names]
    return search(evaluator, [candidate], policies, candidate, minimise_cost).strategy.policy.name


@pytest.mark.parametrize(
    ("means", "options", "winner"),
    [
        ([(9, 0.5), (1, 1.5), (3, 0.8), (4, 0.1)], {}, "pcmu_age"),  # the cheapest that meets the target
        ([(9, 0.5), (1, 1.5), (3, 0.8), (4, 0.1)], {"minimise_cost": False}, "posterior"),
        ([(9, 0.5), (1, 1.5), (3, 0.8), (4, 0.1)], {"unstable": ["pcmu_age"]}, "posterior"),
        ([(9, 3), (1, 2.5), (3, 1.2), (4, 2)], {}, "pcmu"),  # none meets it, so costs decide
        (
            [(9, 3), (1, 2.5), (12, 1.2), (4, 2)],
            {"minimise_cost": False},
            "posterior",
        ),  # nearest and less late
        ([(1, 3), (2, 2.5), (3, 0.5), (4, 2)], {}, "pcmu_age"),  # costlier than FCFS, which misses it
        ([(1, 0.5), (2, 0.1), (3, 0.1), (4, 0.1)], {}, "fcfs"),
        ([(1, 0.5), (2, 0.1), (3, 0.1), (4, 0.1)], {"names": NAMES[1:]}, "pcmu"),
    ],
)
def test_selection_rule(published, means, options, winner):
    assert selected_policy(published["erm@0.5"], dict(zip(NAMES, means, strict=True)), **options) == winner


@pytest.mark.parametrize("minimise_cost", [True, False])
def test_fcfs_that_misses_a_target_loses_without_a_significance_test(published, minimise_cost):
    def results_of(name):
        # All the late jobs fall in one replication of ten, so no paired test can tell the policies apart.
        cost, miss_ratio = {"fcfs": (1.0, 2.5), "posterior": (1.02, 0.5)}.get(name, POOR)
        return np.full(10, cost), np.array([10 * miss_ratio] + [0] * 9)

    policies = [POLICIES["fcfs"], POLICIES["posterior"]]
    candidate = published["erm@0.5"]
    result = search(ScriptedEvaluator(results_of), [candidate], policies, candidate, minimise_cost)
    assert result.strategy.policy.name == "posterior"


def test_the_best_of_several_equal_strategies_seldom_displaces_fcfs(published):
    untuned = [name for name, policy in POLICIES.items() if policy.deployable and not policy.is_sort]
    equal = {name: (1, 0.5) for name in untuned if name != "lookahead"}
    winners = [selected_policy(published["erm@0.5"], equal, seed, names=equal) for seed in range(400)]
    assert 0 < np.mean(np.array(winners) != "fcfs") < 0.07


@pytest.mark.parametrize(
    ("costs", "today", "winner"),
    [
        ((9, 2, 1, 0.999), None, "flagged_first"),
        ((9, 2, 1, 0.8), None, "posterior"),
        ((9, 1, 1, 1), CurrentRule("score"), "score_sort"),
        ((1, 1, 1, 1), CurrentRule("score"), "score_sort"),  # FCFS would be a change too
        ((9, 2, 1, 1), CurrentRule("score"), "flagged_first"),
        ((1, 1, 1, 1), CurrentRule("arrival"), "fcfs"),
    ],
)
def test_a_baseline_that_is_as_good_is_kept_and_the_teams_own_comes_first(published, costs, today, winner):
    names = "fcfs", "score_sort", "flagged_first", "posterior"
    means = {name: (cost, 0.5) for name, cost in zip(names, costs, strict=True)}
    assert selected_policy(published["erm@0.5"], means, names=names, today=today) == winner


@pytest.mark.parametrize(("today", "winner"), [(None, "posterior"), (CurrentRule("score"), "score_sort")])
def test_only_the_teams_own_rule_gains_from_a_test_of_little_power(published, today, winner):
    def results_of(name):
        costs = {"posterior": [1] * 10, "score_sort": [4] + [1] * 9}.get(name, [9] * 10)
        return np.array(costs, float), np.zeros(10)

    evaluator, candidate = (
        ScriptedEvaluator(results_of, system=replace(SYSTEM, today=today)),
        published["erm@0.5"],
    )
    policies = [POLICIES[name] for name in ("fcfs", "score_sort", "posterior")]
    assert search(evaluator, [candidate], policies, candidate).strategy.policy.name == winner


@pytest.mark.slow
def test_classes_are_reweighted_for_a_cheaper_plan_though_fcfs_meets_the_target(make_scores):
    classes = [JobClass(1, 8, 10, 100), JobClass(0, 32, 20, 1, target=Target(2 / 3, 0.99))]
    team = System(classes, horizon=np.inf, sharing="shared", reviewers=3)
    savings = select(make_scores(only=2.5), team, options=SelectOptions(4, 5, 0, 4_000)).recommended.savings
    assert savings["score_first"].within_target[1] < 0.99 < savings["fcfs"].within_target[1]
    assert savings["recommended"].within_target[1] > 0.99 and savings["fcfs"].interval[0] > 0.1


@pytest.mark.slow
def test_a_tuned_policy_moves_to_the_queues_that_allow_the_target(make_scores, rare_class_team):
    team = rare_class_team(share=0.995, arrival_rate=1)
    best = select(make_scores(20_000, only=2.5), team, options=SelectOptions(resamples=0)).recommended
    # Strict priority over eight bins meets the target, at over twice the cost of FCFS.
    assert best.tried[0].misses < 1 and best.savings["recommended"].cost < 1.3 * best.savings["fcfs"].cost
