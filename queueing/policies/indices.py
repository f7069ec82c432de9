"""Index policies. Each serves the oldest job of the queue with the largest index; the first wins a tie."""

import math

from queueing.compiled import inlined
from queueing.policies.belief import Belief
from queueing.policies.curves import LINEAR, Curves, curve
from queueing.system import System
from queueing.system.costs import Cost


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


def why_slopes_bend(system: System) -> str | None:
    """Say why an index that follows the costs' slopes is no line in the age, or return None if it is."""
    for cost in system.costs:
        if not isinstance(cost, Cost) or any(due or power not in (1, 2) for _, power, due in cost.parts):
            return "these costs make a job's priority a curve in its age"
    return None
