"""The static-priority and look-ahead indices, and what is served while no job costs anything yet."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

from queueing import Arm, ConvexCost, Cost, InputError, JobClass, Scheduler, System, preset, simulate
from queueing.policies import POLICIES, belief_for
from queueing.scheduler.intake import Route
from queueing.scheduler.plan import Plan

CONFUSION = np.array([[0.1, 0.3, 0.6], [0.7, 0.2, 0.1]])
CLASSES = [JobClass(1, 13.5, 10, Cost.deadline(0.5, 20)), JobClass(0, 101.25, 45, Cost.deadline(2, 1))]
TEAM = System(CLASSES, math.inf, sharing="shared", reviewers=4)
NOMINAL = np.array([1, 1, 0])


def index_of(name, system, parameters=None):
    belief = belief_for(POLICIES[name], system, CONFUSION, NOMINAL, parameters)
    return lambda queue, age: POLICIES[name].index(belief, queue, 1, age, 0.0)


@pytest.mark.parametrize(
    "cost",
    [Cost.deadline(0.5, 20), Cost.deadline(0.5, 20, power=2), Cost.quadratic(20), ConvexCost(np.expm1)],
)
def test_lookahead_is_the_log_of_its_integral(cost):
    system, look_ahead = System([JobClass(1, 13.5, 10, cost), CLASSES[1]]), 0.2
    index = index_of("lookahead", system, [look_ahead])

    def mean_slope(cost, time):
        def weighted(x):
            return float(cost.slope(time + x)) * math.exp(-x / look_ahead) / look_ahead

        return quad(weighted, 0, 40 * look_ahead, points=[max(d - time, 0) for d in (0.5, 2)], limit=200)[0]

    for queue, flow in enumerate((system.arrival_rates[:, None] * CONFUSION).T):
        for age in (0.0, 0.2, 0.45, 1.0, 3.0):
            slopes = [mean_slope(c.cost, age + 1 / c.service_rate) for c in system.classes]
            expected = flow @ slopes / (flow @ (1 / system.service_rates))
            assert math.exp(index(queue, age)) == pytest.approx(expected, rel=0.005)


def test_lookahead_tells_apart_jobs_that_are_far_from_their_deadlines():
    index = index_of("lookahead", TEAM, [1e-4])
    assert index(2, 0.0) < index(2, 0.01) < index(0, 0.1)


@pytest.mark.parametrize(("name", "tiers"), [("flagged_first", [0, 0, 1]), ("score_first", [0, 1, 2])])
def test_tiers_come_first_and_then_age(name, tiers):
    index, ages = index_of(name, TEAM), np.random.default_rng(0).exponential([[0.01], [1], [1000]], (3, 30))
    jobs = [
        (queue, age) for queue in range(3) for age in np.random.default_rng(queue).permutation(ages.flat)[:30]
    ]
    ordered = [(tiers[queue], age) for queue, age in sorted(jobs, key=lambda job: index(*job))]
    assert ordered == sorted(ordered)


@pytest.mark.parametrize("name", ["pcmu", "naive", "pcmu_age", "posterior"])
def test_before_any_deadline_the_order_of_the_classes_does_not_matter(name):
    """Each class is its own queue, so serving by queue number would favour whichever is listed first."""
    runs = [
        simulate(System(classes, math.inf, sharing="shared", reviewers=4), [name], paths=2_000)[0]
        for classes in (CLASSES, CLASSES[::-1])
    ]
    assert runs[0].mean_wait == pytest.approx(runs[1].mean_wait[::-1], rel=0.15)


def test_flagged_first_beats_the_papers_rule_without_preemption(published):
    erm = published["erm@0.5"]
    run = simulate(preset(), ["flagged_first", "pcmu"], erm.val, erm.test, paths=50_000, preemptive=False)
    assert [outcome.cost for outcome in run] == pytest.approx([4.90, 4.96], abs=0.1)
    assert run.difference("flagged_first", "pcmu").value < 0


@pytest.mark.parametrize(
    ("name", "parameters"), [("lookahead", (0.1,)), ("score_first", (0, 0.3, 0.6)), ("flagged_first", ())]
)
def test_a_saved_scheduler_hands_out_jobs_as_the_simulator_does(tmp_path, name, parameters):
    arm = Arm(name, CONFUSION, nominal=NOMINAL, parameters=parameters)
    record = simulate(TEAM, [arm], paths=2, record=True)[0].record
    routes = (Route((0, 1, 2), (0.3, 0.6)),)
    Scheduler(Plan("m", name, TEAM, routes, CONFUSION, NOMINAL, parameters=parameters)).save(
        tmp_path / "plan.json"
    )
    scheduler, next_job, start = Scheduler.load(tmp_path / "plan.json"), 0, record.start[record.path == 0]
    for job in np.argsort(start)[:1_500]:
        while record.arrival[next_job] <= start[job]:
            scheduler.add(next_job, None, 0.1 + 0.3 * record.queue[next_job], record.arrival[next_job])
            next_job += 1
        assert scheduler.next(start[job]).id == job


@pytest.mark.parametrize(("name", "parameters"), [("lookahead", [-1]), ("score_first", [1, 2])])
def test_wrong_parameters_are_refused(name, parameters):
    with pytest.raises(InputError, match="parameter"):
        index_of(name, TEAM, parameters)
