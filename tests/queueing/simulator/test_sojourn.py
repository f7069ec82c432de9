"""The paper's eq. 7: jobs that arrive by the horizon pay for their whole sojourn, while arrivals go on."""

import math
from dataclasses import replace

import numpy as np
import pytest

from queueing import Arm, JobClass, Policy, System, preset, simulate

PRIORITY = Policy("priority", lambda belief, queue, length, age, received: -float(queue))
SHORT = System.from_rates([3, 3], [8, 8], [1, 1], horizon=2)


@pytest.mark.slow
def test_reference_costs_on_the_published_matrix(published):
    """The references are from an independent simulator, on 10,000 paths."""
    erm, reference = published["erm@0.5"], {"oracle": 11.4, "pcmu": 13.4, "naive": 23.0, "fcfs": 9.4}
    run = simulate(
        preset(), [Arm(name, erm.val, erm.test) for name in reference], paths=10_000, accounting="sojourn"
    )
    for name, cost in reference.items():
        assert run[name].cost == pytest.approx(cost, abs=3 * math.sqrt(2) * run[name].stderr)
        assert run[name].is_settled
        assert run[name].curve[-1] == pytest.approx(run[name].cost)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "options"),
    [
        (SHORT, {}),
        (SHORT, {"preemptive": False}),
        (SHORT.at_load(1.5), {"servers": 2}),
        (SHORT.at_load(1.5), {"servers": 2, "shared": False}),
        (replace(SHORT, classes=[JobClass("urgent", 3, 8, 1), JobClass("other", 6, 8, 1, patience=1)]), {}),
    ],
)
def test_it_is_the_cost_of_the_first_jobs_of_a_far_longer_run(system, options):
    paths, policy = 3000, [PRIORITY]
    sojourn = simulate(system, policy, paths=paths, accounting="sojourn", **options)[0]
    longer = simulate(replace(system, horizon=30), policy, paths=paths, seed=1, record=True, **options)
    jobs = longer[0].record
    costs = np.bincount(jobs.path, (jobs.arrival <= 2) * (jobs.finish - jobs.arrival) ** 2 / 2, paths)
    error = math.hypot(sojourn.stderr, costs.std() / math.sqrt(paths))
    assert sojourn.cost == pytest.approx(costs.mean(), abs=3 * error)
    assert sojourn.jobs.sum() / paths == pytest.approx(2 * system.arrival_rates.sum(), rel=0.02)


@pytest.mark.slow
def test_later_arrivals_cost_nothing_in_order_of_arrival_and_much_under_priorities():
    sojourn, drain = (
        simulate(SHORT, ["fcfs", PRIORITY], paths=40_000, accounting=accounting)
        for accounting in ("sojourn", "drain")
    )
    assert sojourn[0].cost == pytest.approx(
        drain[0].cost, abs=3 * math.hypot(drain[0].stderr, sojourn[0].stderr)
    )
    assert sojourn[1].cost > drain[1].cost + 10 * sojourn[1].stderr


def test_the_record_has_the_counted_jobs_and_their_cost():
    outcome = simulate(SHORT, [PRIORITY], paths=200, accounting="sojourn", record=True)[0]
    jobs = outcome.record
    assert jobs.arrival.max() <= 2 < jobs.finish.max()
    assert ((jobs.finish - jobs.arrival) ** 2 / 2).sum() / 200 == pytest.approx(outcome.cost)


def test_a_class_that_starves_is_flagged():
    overloaded = System.from_rates([20, 5], [10, 10], [1, 1])
    run = simulate(overloaded, [PRIORITY, "fcfs"], paths=20, accounting="sojourn")
    assert [outcome.is_settled for outcome in run] == [False, True]
