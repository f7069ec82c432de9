"""Index policies. Each serves the oldest job of the queue with the largest index; the first wins a tie."""

import math

from queueing.errors import require_choice
from queueing.policies.belief import Belief
from queueing.policies.curves import curve
from queueing.policies.policy import Policy


def fcfs(belief: Belief, queue: int, length: int, age: float, received: float) -> float:
    return age


def pcmu(belief: Belief, queue: int, length: int, age: float, received: float) -> float:
    """Eq. 4; on true classes, eq. 1."""
    return belief.service_rate[queue] * curve(
        belief.predicted_slope, queue, length / belief.arrival_rate[queue]
    )


def naive(belief: Belief, queue: int, length: int, age: float, received: float) -> float:
    """Eq. 2."""
    return belief.service_rate[queue] * curve(
        belief.nominal_slope, queue, length / belief.arrival_rate[queue]
    )


def pcmu_age(belief: Belief, queue: int, length: int, age: float, received: float) -> float:
    return belief.service_rate[queue] * curve(belief.predicted_slope, queue, age)


def posterior(belief: Belief, queue: int, length: int, age: float, received: float) -> float:
    """E[C_k′(age + 1/μ_k)] / E[1/μ_k], given that the job has outlasted the service it received."""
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
    )
}


def get_policy(policy: str | Policy) -> Policy:
    if isinstance(policy, Policy):
        return policy
    require_choice("policy", policy, POLICIES)
    return POLICIES[policy]
