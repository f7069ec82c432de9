import _thread
import math
import signal
import threading
import tracemalloc
from dataclasses import replace

import ciw
import numpy as np
import pytest

from queueing import (
    Arm,
    ConvexCost,
    Distribution,
    InputError,
    JobClass,
    Policy,
    Rows,
    System,
    preset,
    regret,
    simulate,
)
from queueing.policies import POLICIES
from queueing.simulator.server import Server

# Computed independently on a million paths, to within 0.007 and 0.014.
REFERENCE = {
    "naive": (5.702, 10.063),
    "pcmu": (5.305, 9.263),
    "fcfs": (5.044, 9.305),
    "pcmu_age": (4.522, 8.098),
    "oracle": (3.994, 6.710),
    "oracle_age": (3.710, 6.301),
    "posterior": (4.493, 8.058),
    "no pre-emption": (4.952, 8.830),
    "bins": (4.308, 7.619),
}
PRIORITY = Policy("priority", lambda belief, queue, length, age, received: -float(queue))


def arm(policy, candidate, **options):
    return Arm(policy, candidate.val, candidate.test, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("column", "accounting", "error"), [(0, "horizon", 0.007), (1, "drain", 0.014)])
def test_reference_costs(published, column, accounting, error):
    erm = published["erm@0.5"]
    arms = [arm(policy, erm) for policy in list(REFERENCE)[:-2]]
    arms += [arm("pcmu", erm, preemptive=False), arm("posterior", published["erm@bins"])]
    run = simulate(preset(), arms, paths=60_000, accounting=accounting)
    for position, costs in enumerate(REFERENCE.values()):
        assert run[position].cost == pytest.approx(
            costs[column], abs=3 * math.hypot(error, run[position].stderr)
        )
        # The paired ratio is a far sharper test than the cost.
        assert run.ratio(position, "fcfs").value == pytest.approx(
            costs[column] / REFERENCE["fcfs"][column], abs=0.006
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("queue", "most"), [("paper", 0.82), ("arrival_shift", 1), ("service_shift", 1), ("mixed_costs", 1)]
)
def test_posterior_on_bins_beats_the_paper(published, queue, most):
    arms = [arm("posterior", published["erm@bins"]), arm("pcmu", published["erm@0.5"])]
    ratio = simulate(preset(queue), arms, paths=30_000).ratio(0, 1)
    assert ratio.value + 2 * ratio.stderr < most


@pytest.mark.parametrize(
    "service",
    [
        Distribution(),
        Distribution("deterministic"),
        Distribution("gamma", 0.5),
        Distribution("lognormal", 1.5),
    ],
)
def test_pollaczek_khinchine(service):
    system = System([JobClass("job", 0.6, 1, 1, service=service)], horizon=1e5)
    cv = {"exponential": 1, "deterministic": 0}.get(service.kind, service.cv)
    expected = 1 + 0.6 * (1 + cv**2) / (2 * 0.4)
    assert simulate(system, ["fcfs"], paths=30)[0].mean_wait[0] == pytest.approx(expected, rel=0.02)


def test_the_tail_of_the_wait_in_mm1():
    outcome = simulate(System.from_rates([3], [5], [1], horizon=2e4), ["fcfs"], paths=40)[0]
    assert (outcome.wait_p95[0], outcome.wait_p99[0]) == pytest.approx(
        (math.log(20) / 2, math.log(100) / 2), rel=0.02
    )


def test_regular_arrivals_give_the_dm1_wait():
    system = System.from_rates([0.5], [1], [1], horizon=1e5, arrivals=Distribution("deterministic"))
    root = 0.2031879  # of x = exp(−2(1 − x))
    assert simulate(system, ["fcfs"], paths=10)[0].mean_wait[0] == pytest.approx(1 / (1 - root), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("preemptive", [True, False])
def test_priority_formulas(preemptive):
    rates, speeds = np.array([0.4, 0.3, 0.5]), np.array([2, 1, 2.5])
    up_to = np.cumsum(rates / speeds)
    above, residual = up_to - rates / speeds, np.cumsum(rates / speeds**2)
    if preemptive:
        expected = 1 / speeds / (1 - above) + residual / ((1 - above) * (1 - up_to))
    else:
        expected = 1 / speeds + residual[-1] / ((1 - above) * (1 - up_to))
    system = System.from_rates(rates, speeds, [1, 1, 1], horizon=1e5)
    assert simulate(system, [PRIORITY], paths=20, preemptive=preemptive)[0].mean_wait == pytest.approx(
        expected, rel=0.02
    )


@pytest.mark.parametrize(("servers", "offered"), [(2, 1.2), (7, 5.5), (40, 34)])
def test_erlang_c(servers, offered):
    top = offered**servers / math.factorial(servers) / (1 - offered / servers)
    delayed = top / (top + sum(offered**n / math.factorial(n) for n in range(servers)))
    system = System.from_rates([offered], [1], [1], horizon=4e5 / offered)
    shared = simulate(system, ["fcfs"], paths=10, servers=servers, preemptive=False)[0]
    assert shared.mean_wait[0] - 1 == pytest.approx(delayed / (servers - offered), rel=0.05)
    dealt = simulate(system, ["fcfs"], paths=5, servers=servers, shared=False)[0]
    assert dealt.mean_wait[0] == pytest.approx(1 / (1 - offered / servers), rel=0.04)


@pytest.mark.slow
def test_against_ciw():
    """Two servers with priorities and gamma service, for which there is no formula."""
    network = ciw.create_network(
        arrival_distributions={"a": [ciw.dists.Exponential(0.5)], "b": [ciw.dists.Exponential(1.4)]},
        service_distributions={"a": [ciw.dists.Gamma(4, 1 / 4)], "b": [ciw.dists.Gamma(4, 1 / 8)]},
        priority_classes={"a": 0, "b": 1},
        number_of_servers=[2],
    )
    ciw.seed(0)
    peer = ciw.Simulation(network)
    peer.simulate_until_max_time(20_000)
    records = peer.get_all_records()
    expected = [
        np.mean([r.exit_date - r.arrival_date for r in records if r.customer_class == c]) for c in "ab"
    ]
    gamma = Distribution("gamma", 0.5)
    system = System(
        [JobClass("a", 0.5, 1, 1, service=gamma), JobClass("b", 1.4, 2, 1, service=gamma)], 20_000
    )
    ours = simulate(system, [PRIORITY], paths=10, servers=2, preemptive=False)[0]
    assert ours.mean_wait == pytest.approx(expected, rel=0.03)


def test_a_perfect_classifier_makes_three_rules_one():
    run = simulate(preset("mixed_costs"), ["pcmu", "naive", "oracle"], np.eye(10), paths=500)
    assert run["pcmu"].cost == run["naive"].cost == run["oracle"].cost > 0


@pytest.mark.slow
def test_regret_approaches_proposition_2(published):
    confusion, gaps = published["erm@0.5"].val, []
    for horizon in (1, 10, 300):
        system = replace(preset().at_load(1), horizon=horizon)
        run = simulate(
            system, ["pcmu_age", "oracle_age", "pcmu", "oracle"], confusion, paths=60_000 // horizon
        )
        gaps.append(abs(run.ratio(0, 1).value - regret(system, confusion)))
    assert gaps == sorted(gaps, reverse=True)
    assert (run.ratio(0, 1).value, run.ratio(2, 3).value) == pytest.approx((1.335, 1.335), abs=0.02)


def test_threads_and_other_arms_do_not_change_the_result(published):
    def run(policies, **options):
        return simulate(
            preset("arrival_shift"), policies, published["erm@0.5"].val, paths=5000, points=5, **options
        )

    alone, together = run(["pcmu"], threads=1)["pcmu"], run(["fcfs", "pcmu"], threads=5)["pcmu"]
    assert (alone.cost, alone.curve.tolist()) == (together.cost, together.curve.tolist())
    assert run(["pcmu"], seed=1)["pcmu"].cost != alone.cost


def test_the_curve_passes_through_the_cost_of_shorter_runs():
    whole = simulate(preset(), ["fcfs"], paths=30_000, points=4)[0]
    half = simulate(replace(preset(), horizon=0.5), ["fcfs"], paths=30_000)[0]
    assert (whole.curve[-1], whole.curve_stderr[-1]) == pytest.approx((whole.cost, whole.stderr))
    assert whole.curve[1] == pytest.approx(half.cost, abs=4 * math.hypot(half.stderr, whole.curve_stderr[1]))


def test_standard_errors_match_the_spread_over_seeds(published):
    runs = [
        simulate(preset(), ["pcmu", "fcfs"], published["erm@0.5"].val, paths=200, seed=s) for s in range(150)
    ]
    for estimates in (
        [r.difference(0, 1) for r in runs],
        [r.ratio(0, 1) for r in runs],
        [(r[0].cost, r[0].stderr) for r in runs],
    ):
        values, errors = np.transpose(estimates)
        assert errors.mean() == pytest.approx(values.std(), rel=0.2)


def test_rows_give_the_jobs_of_their_own_matrix():
    rows, matrix = Rows([0, 0, 0, 0, 1, 1], [0, 0, 0, 1, 0, 1]), [[0.75, 0.25], [0.5, 0.5]]
    run = simulate(preset("two_class"), [Arm("pcmu", matrix, rows), Arm("pcmu", matrix)], paths=500)
    assert run[0].cost == run[1].cost


def test_a_cost_function_matches_its_polynomial():
    def cost(toxic):
        return simulate(System.from_rates([25, 100], [50, 200], [toxic, 1]), ["posterior"], paths=500)[0].cost

    assert cost(ConvexCost(lambda t: 7.5 * t * t)) == pytest.approx(cost(15), rel=1e-3)


@pytest.mark.slow
def test_memory_does_not_grow_with_paths():
    def peak(paths):
        tracemalloc.start()
        simulate(preset(), ["fcfs"], paths=paths, threads=1)
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak_bytes

    peak(2)
    assert peak(200_000) < 1.3 * peak(10_000)


def test_overload_and_empty_paths():
    flooded = simulate(System.from_rates([2e5], [1], [2]), ["pcmu"], paths=2)[0]
    assert flooded.cost == pytest.approx(2e5 / 3, rel=0.01)  # nobody is served, so each job costs (1 − t)²
    assert simulate(System.from_rates([1e-9], [1], [1]), ["pcmu"], paths=50)[0].cost == 0
    with pytest.raises(InputError, match="over the limit"):
        simulate(replace(preset(), horizon=1e9), ["fcfs"])


def test_ctrl_c_stops_a_long_run(monkeypatch):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    simulate(preset(), ["fcfs"], paths=2)
    servers, serve = set(), Server.serve

    def note_and_serve(server, *arguments):
        servers.add(server)
        return serve(server, *arguments)

    monkeypatch.setattr(Server, "serve", note_and_serve)
    threads = threading.active_count()
    timer = threading.Timer(0.3, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        simulate(preset(), ["fcfs"], paths=10**7)
    timer.join()
    assert threading.active_count() == threads
    # These blocks are short. Only the flag can end a loop in the middle of a long one.
    assert [server.stop[0] for server in servers] == [1]


def test_a_simulation_knows_its_arms_by_name():
    run = simulate(preset(), ["fcfs"], paths=2)
    assert "fcfs" in run and run[0] in run and "pcmu" not in run
    assert list(run) == [run["fcfs"]]


@pytest.mark.slow
def test_a_function_that_shares_a_built_in_policys_name_runs_its_own_code():
    def fcfs(belief, queue, length, age, received):
        return -age

    fcfs.__module__ = POLICIES["fcfs"].index.__module__  # as if a factory there had made it
    run = simulate(preset(), ["fcfs", Policy("newest", fcfs)], paths=200)
    assert run["newest"].cost > run["fcfs"].cost
