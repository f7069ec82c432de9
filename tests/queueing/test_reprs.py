"""In a notebook, public objects show a short summary, even for the paper's ten classes."""

import math
from dataclasses import replace

import numpy as np
import pytest

from queueing import Arm, Policy, ReflectedBrownianMotion, Rows, Shift, System, preset, simulate
from queueing.policies import POLICIES, belief_for
from queueing.policies.network import network_policy
from queueing.system.presets import PRESETS

MAX_LENGTH = 600
CONFUSION = 0.7 * np.eye(10) + 0.03
ROWS = Rows(np.arange(5_000) % 10, np.arange(5_000) % 10)
ARM = Arm("pcmu", CONFUSION, ROWS, nominal=range(10), name="mine")
TEAM = replace(
    preset(),
    horizon=math.inf,
    time_unit="hour",
    shifts=[Shift(f"{hour:02}:00", f"{hour + 1:02}:00", 3) for hour in range(24)],
    arrival_profile=range(168),
)


def too_long(objects):
    return [repr(value) for value in objects if len(repr(value)) > MAX_LENGTH]


def test_inputs_are_short():
    network = network_policy([(np.ones((10, 20)), np.ones(10))] * 3)
    systems = [*map(preset, PRESETS), TEAM, System.from_rates(*np.ones((3, 500)))]
    policies = [*POLICIES.values(), network, Policy("mine", max, parameters=range(999))]
    belief = belief_for(POLICIES["lookahead"], preset(), CONFUSION)
    others = [ROWS, ARM, Arm(network), belief, preset().classes[0], ReflectedBrownianMotion.of(preset())]
    assert too_long([*systems, *policies, *others]) == []


def test_inputs_show_what_tells_them_apart():
    assert all(fact in repr(preset()) for fact in ("white/toxic", "1.095"))
    assert (
        len({repr(preset(name)) for name in ("paper", "rare_toxic", "arrival_shift", "service_shift")}) == 4
    )
    assert all(name in repr(policy) for name, policy in POLICIES.items())
    assert all(fact in repr(ARM) for fact in ("pcmu", "mine", "(10, 10)", "5,000"))
    assert "[[0.8, 0.2], [0.1, 0.9]]" in repr(Arm("pcmu", np.array([[0.8, 0.2], [0.1, 0.9]])))


@pytest.mark.slow
@pytest.mark.parametrize("arms", [2, 40])
def test_results_are_short_and_show_the_costs(arms):
    run = simulate(preset(), [ARM] + ["fcfs"] * (arms - 1), paths=50, points=100, service=True, record=True)
    outcome = run["mine"]
    parts = [outcome.by_class, outcome.overall, outcome.record, run.ratio(0, 1)]
    assert too_long([run, outcome, *parts]) == []
    for text in (repr(run), repr(outcome)):
        assert "mine" in text and f"{outcome.cost:.4g}" in text
    assert f"{outcome.by_class.mean_queue_time[4]:.3g}" in repr(outcome.by_class)
