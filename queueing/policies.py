"""Index policies. Each serves the oldest job of the queue with the largest index; the first wins a tie."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from queueing.curves import Curves, cost_curves, curve
from queueing.errors import require_choice
from queueing.system import System
from queueing.theory import believed_flow, nominal_classes


class Belief(NamedTuple):
    """What the scheduler takes the queues to be. A queue is a predicted class l; k is a true class."""

    arrival_rate: np.ndarray  # λ̃_l
    service_rate: np.ndarray  # μ̃_l
    predicted_slope: Curves  # C̃_l′
    nominal_slope: Curves  # C′ of the class that l is named after
    true_slope: Curves  # C_k′
    true_service_time: np.ndarray  # 1/μ_k
    # Queue l holds true classes member[starts[l]:starts[l + 1]], slowest first, in shares member_share.
    starts: np.ndarray
    member: np.ndarray
    member_share: np.ndarray
    parameters: np.ndarray


def make_belief(
    system: System, confusion: Any, nominal: Any = None, parameters: Sequence[float] = ()
) -> Belief:
    confusion = system.check_confusion(confusion)
    nominal = nominal_classes(system, confusion, nominal)
    flow = believed_flow(system, confusion, nominal)
    rates, slopes = flow.sum(axis=0), cost_curves(system, slope=True)
    shares = (flow / rates).T
    slowest_first = np.argsort(system.service_rates, kind="stable")
    queue, rank = np.nonzero(shares[:, slowest_first])
    return Belief(
        arrival_rate=rates,
        service_rate=1 / (shares @ (1 / system.service_rates)),
        predicted_slope=slopes.mixed(shares),
        nominal_slope=slopes.mixed(np.eye(len(system))[nominal]),
        true_slope=slopes,
        true_service_time=1 / system.service_rates,
        starts=np.searchsorted(queue, np.arange(len(rates) + 1)).astype(np.uint32),
        member=slowest_first[rank].astype(np.uint32),
        member_share=shares[queue, slowest_first[rank]],
        parameters=np.array(parameters, float),
    )


@dataclass(frozen=True, eq=False)
class Policy:
    """`index(belief, queue, length, age, received)` scores one queue that holds a job.

    `age` and `received` are its oldest job's time in the system and in service. `oracle` sorts jobs by
    true class. `length_only` promises that the index ignores both times, so it is recomputed less often.
    `parameters` reach the index as `belief.parameters`.
    """

    name: str
    index: Callable[..., Any]
    oracle: bool = False
    length_only: bool = False
    parameters: Any = ()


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
