"""Index policies. Each serves the oldest job of the queue with the largest index; the first wins a tie."""

import math

import numpy as np
from numpy.typing import ArrayLike

from queueing.compiled import inlined
from queueing.errors import require_choice
from queueing.policies.belief import Belief, make_belief
from queueing.policies.curves import LINEAR, Curves, curve
from queueing.policies.lookahead import lookahead
from queueing.policies.policy import Policy
from queueing.policies.tables import TabulatedPolicy, look_up
from queueing.policies.tiers import flagged_first, score_first
from queueing.quantities import ConfusionMatrix
from queueing.system import System
from queueing.theory.flows import believed_flow, nominal_classes


@inlined
def _or_slack(index: float, slopes: Curves, queue: int, age: float) -> float:
    """While a queue costs nothing, minus the time until it will. So the nearest deadline goes first."""
    return index if slopes.form == LINEAR or index > 0 else age - slopes.onset[queue]


def fcfs(belief: Belief, queue: int, length: int, age: float, received: float) -> float:
    return age


def pcmu(belief: Belief, queue: int, length: int, age: float, received: float) -> float:
    """Eq. 4; on true classes, eq. 1."""
    slopes, age = belief.predicted_slope, length / belief.arrival_rate[queue]
    return _or_slack(belief.service_rate[queue] * curve(slopes, queue, age), slopes, queue, age)


def naive(belief: Belief, queue: int, length: int, age: float, received: float) -> float:
    """Eq. 2."""
    slopes, age = belief.nominal_slope, length / belief.arrival_rate[queue]
    return _or_slack(belief.service_rate[queue] * curve(slopes, queue, age), slopes, queue, age)


def pcmu_age(belief: Belief, queue: int, length: int, age: float, received: float) -> float:
    slopes = belief.predicted_slope
    return _or_slack(belief.service_rate[queue] * curve(slopes, queue, age), slopes, queue, age)


def posterior(belief: Belief, queue: int, length: int, age: float, received: float) -> float:
    """E[C_k′(age + 1/μ_k)] / E[1/μ_k], given that the job has outlasted the service it received."""
    if belief.true_slope.form == LINEAR:  # apart, so that its loop is compiled without the other forms
        return _gain_per_work(belief, queue, age, received)
    return _or_slack(_gain_per_work(belief, queue, age, received), belief.predicted_slope, queue, age)


@inlined
def _gain_per_work(belief: Belief, queue: int, age: float, received: float) -> float:
    slowest = belief.true_service_time[belief.member[belief.starts[queue]]]
    gain = time = 0.0
    for entry in range(belief.starts[queue], belief.starts[queue + 1]):
        k, weight = belief.member[entry], belief.member_share[entry]
        service = belief.true_service_time[k]
        if received > 0 and service < slowest:
            weight *= math.exp(received / slowest - received / service)  # relative, so never all zero
        gain += weight * curve(belief.true_slope, k, age + service)
        time += weight * service
    return gain / time


POLICIES = {
    policy.name: policy
    for policy in (
        Policy("fcfs", fcfs),
        Policy("oracle", pcmu, oracle=True, length_only=True),
        Policy("naive", naive, length_only=True),
        Policy("pcmu", pcmu, length_only=True),
        Policy("oracle_age", pcmu_age, oracle=True),
        Policy("pcmu_age", pcmu_age),
        Policy("posterior", posterior),
        TabulatedPolicy("flagged_first", look_up, tabulate=flagged_first),
        TabulatedPolicy("score_first", look_up, tabulate=score_first),
        TabulatedPolicy("lookahead", look_up, tabulate=lookahead),
    )
}


def get_policy(policy: str | Policy) -> Policy:
    if isinstance(policy, Policy):
        return policy
    require_choice("policy", policy, POLICIES)
    return POLICIES[policy]


def belief_for(
    policy: Policy,
    system: System,
    confusion: ConfusionMatrix,
    nominal: ArrayLike | None = None,
    parameters: ArrayLike | None = None,
) -> Belief:
    """What the policy's index reads. `parameters` replace the policy's own."""
    parameters = np.array(policy.parameters if parameters is None else parameters, float, ndmin=1)
    if isinstance(policy, TabulatedPolicy):
        confusion = system.check_confusion(confusion)
        nominal = nominal_classes(system, confusion, nominal)
        parameters = policy.tabulate(system, believed_flow(system, confusion, nominal), nominal, parameters)
    return make_belief(system, confusion, nominal, parameters)
