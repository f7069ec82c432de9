import itertools
from dataclasses import replace

import numpy as np
import pytest

from queueing import ReflectedBrownianMotion, System, level
from queueing.triage import CASES, Levels, ReviewerPool, Triage, TriageParameters


def sample(rows, seed=0):
    rng = np.random.default_rng(seed)
    toxic = np.arange(rows) % 4 == 0
    return 1 / (1 + np.exp(-rng.normal(3 * toxic - 2, 1.3))), toxic


def test_the_closed_form_against_counted_rows_and_brownian_paths():
    scores, toxic = sample(2000)
    economy = TriageParameters(horizon=2.0, removal_costs=(-5, 60))
    costs = Triage(scores, toxic, economy).costs(Levels(0.2, 0.5, 0.9))
    rate = np.where(toxic, 10_000 / toxic.sum(), 40_000 / (~toxic).sum())
    reviewed, flagged = (scores >= 0.2) & (scores < 0.9), scores >= 0.5
    unreviewed = np.where(flagged, np.where(toxic, -5, 60), np.where(toxic, 20, -3))
    assert costs.filtering == pytest.approx(2 * rate[~reviewed] @ unreviewed[~reviewed])
    assert costs.misclassification == pytest.approx(
        2 * rate[reviewed] @ np.where(flagged == toxic, -3, 3)[reviewed]
    )
    flow = np.array([[rate[reviewed & (toxic == k) & (flagged == q)].sum() for q in (1, 0)] for k in (1, 0)])
    one_reviewer = System.from_rates(flow.sum(axis=1) / costs.reviewers, (50, 200), (15, 1), horizon=2.0)
    assert one_reviewer.load == pytest.approx(1)
    paths = ReflectedBrownianMotion.of(one_reviewer).sample(20_000, 200)
    integral = np.trapezoid(np.pad(paths**2, ((0, 0), (1, 0))), dx=0.01).mean()
    cost_per_reviewer = level(one_reviewer, flow / flow.sum(axis=1, keepdims=True)) * integral / 2
    assert costs.queueing == pytest.approx(costs.reviewers * cost_per_reviewer, rel=0.025)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("economy", [*CASES.values(), TriageParameters(removal_costs=(-5, 30))])
def test_the_search_against_brute_force(economy, seed):
    scores, toxic = sample(16, seed)
    triage, levels = Triage(scores, toxic, economy), [0, *scores, 1]
    removals = [*scores, np.inf] if economy.removal_costs else [np.inf]
    best_cost = min(
        triage.costs(Levels(*point)).total for point in itertools.product(levels, levels, removals)
    )
    assert triage.costs(triage.best((0, 1), (0, 1))).total == pytest.approx(best_cost)
    best_cost = min(
        triage.costs(Levels(z, 0.5, r)).total for z in np.clip(levels, 0.05, 0.48) for r in removals
    )
    assert triage.costs(triage.best((0.05, 0.48), (0.5, 0.5))).total == pytest.approx(best_cost)


def test_the_baseline_by_hand():
    scores = np.array([0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.9])
    triage = Triage(scores, np.array([0, 1, 0, 0, 0, 1, 1, 1], bool), TriageParameters())
    assert triage.level_at_precision(0.8, (0.05, 0.48)) == 0.35  # passes four safe rows and one toxic
    assert triage.level_at_precision(0.9, (0.2, 0.48)) is None


def test_staffing_with_one_class_is_mm1():
    pool = ReviewerPool(np.array([[450.0, 0], [0, 0]]), TriageParameters())
    plan = pool.staff(0.8)
    assert (plan.reviewers, plan.load) == (12, 0.75)
    assert plan.mean_wait[0] == pytest.approx(1 / (50 - 37.5))
    assert plan.queueing == pytest.approx(450 * 15 / (50 - 37.5) ** 2)


@pytest.mark.parametrize("wage", [1, 30, 800, 1e5])
def test_the_cost_optimal_head_count(wage):
    pool = ReviewerPool(np.array([[600.0, 200], [100, 900]]), replace(TriageParameters(), reviewer_cost=wage))
    plans = [pool.staffed(count) for count in range(22, 400)]
    assert pool.staff().reviewers == min(plans, key=lambda plan: plan.hiring + plan.queueing).reviewers


def test_staffing_against_simulation():
    pool = ReviewerPool(np.array([[600.0, 200], [100, 900]]), TriageParameters())
    plan = pool.staff(0.85)
    dealt, shared = (pool.simulate_staffed(plan, shared, 200, 0) for shared in (False, True))
    assert dealt.mean_wait == pytest.approx(plan.mean_wait, rel=0.1)
    assert dealt.queueing == pytest.approx(plan.queueing, rel=0.1)
    assert shared.queueing < dealt.queueing / 10


@pytest.mark.parametrize("reviewers", [10, 12, 20])
def test_a_shared_pool_against_erlang_c(erlang_c, reviewers):
    economy = TriageParameters(service_rates=(10, 10), delay_costs=(2, 2))
    staffing = ReviewerPool(np.array([[20.0, 10], [15, 45]]), economy, shared=True).staffed(reviewers)
    p_wait, slack = erlang_c.chance_of_waiting(reviewers, 9), 10 * reviewers - 90
    assert staffing.mean_wait == pytest.approx([p_wait / slack + 0.1] * 2)
    assert staffing.queueing == pytest.approx(90 * (2 * p_wait / slack**2 + 0.2 * p_wait / slack + 0.02))
