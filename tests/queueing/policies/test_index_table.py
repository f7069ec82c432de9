"""A user's policy as a table must serve as its function does."""

import math

import pytest

from queueing import Arm, InputError, Policy, curve, preset, simulate
from queueing.policies import belief_for
from queueing.policies.index_table import tabulate_index

pytestmark = pytest.mark.slow

SYSTEM, CONFUSION = preset("two_class"), [[0.8, 0.2], [0.1, 0.9]]


def line(belief, queue, length, age, received):
    return belief.service_rate[queue] * curve(belief.predicted_slope, queue, age + 0.01)


def overdue_first(belief, queue, length, age, received):
    return 1e6 + age if age > 0.1 else -1.0 * queue


def by_length(belief, queue, length, age, received):
    return math.sqrt(length) * (3 - 2 * queue) + 5 * (length > 6)


def by_both(belief, queue, length, age, received):
    return math.exp(20 * age) * math.log(1 + length) * (4 - 3 * queue)


def by_queue(belief, queue, length, age, received):
    return queue


@pytest.mark.parametrize(
    ("index", "uses_lengths", "uses_ages", "has_sql"),
    [
        (line, False, True, True),
        (overdue_first, False, True, False),
        (by_length, True, False, False),
        (by_both, True, True, False),
        (by_queue, False, False, True),
    ],
)
def test_the_table_costs_the_same_path_by_path(index, uses_lengths, uses_ages, has_sql):
    policy = Policy("mine", index)
    table = tabulate_index(policy, belief_for(policy, SYSTEM, CONFUSION))
    assert (len(table.lengths) > 1, len(table.ages) > 1) == (uses_lengths, uses_ages)
    tabulated = table.as_policy("table")
    assert (tabulated.why_no_sql(SYSTEM) is None) == has_sql
    arms = [Arm(served_by, CONFUSION, preemptive=False) for served_by in (policy, tabulated)]
    run = simulate(SYSTEM, arms, paths=200)
    # Another order would move each path's cost by some per cent.
    assert run.ratio("table", "mine") == pytest.approx((1, 0), abs=5e-4)


def test_an_index_that_no_table_follows_is_refused():
    def oscillating(belief, queue, length, age, received):
        return math.sin(1e5 * age + queue)

    policy = Policy("oscillating", oscillating)
    with pytest.raises(InputError, match=r"oscillating.*simulate\.policies"):
        tabulate_index(policy, belief_for(policy, SYSTEM, CONFUSION))
