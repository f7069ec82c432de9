"""The ages at which a policy holds its queues in the heavy-traffic limit, under any convex costs.

A policy keeps the indices of its queues equal. It computes them from a believed *flow*, the arrival rate of
each true class into each predicted class, which may differ from the actual flow. `balanced_ages` solves for
the ages numerically. Its caller, `limit.py`, has the closed form for quadratic costs.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from queueing.errors import InputError
from queueing.quantities import ConfusionMatrix
from queueing.system import System

# A queue believed to be empty gets this share of its nominal class's arrivals, so that its index is defined.
TRICKLE = 1e-12
# Indices are interpolated on a geometric grid of ages, 1.2% apart.
_GRID_POINTS_PER_DECADE = 200
# The grid starts at this share of the age that the smallest workload would give under FCFS.
_MIN_AGE_SHARE = 1e-4
# An index is flat under a linear cost. These slight rises per grid step make it invertible.
_RELATIVE_TILT, _ABSOLUTE_TILT = 1e-13, 1e-200


def nominal_classes(system: System, confusion: np.ndarray, nominal: ArrayLike | None = None) -> np.ndarray:
    """Return each predicted class's *nominal* class, the true class that it stands for.

    By default that is the class at the same position if Q is square, and else its commonest true class.
    """
    if nominal is None:
        square = confusion.shape[-1] == len(system)
        nominal = np.arange(len(system)) if square else (system.arrival_rates[:, None] * confusion).argmax(-2)
    nominal = np.asarray(nominal)
    if nominal.shape[-1:] != confusion.shape[-1:] or not np.isin(nominal, range(len(system))).all():
        raise InputError("nominal needs one true class's position for each predicted class.")
    return np.broadcast_to(nominal.astype(int), confusion.shape[:-2] + confusion.shape[-1:])


def queue_weights(confusion: np.ndarray, weights: ArrayLike | None) -> np.ndarray:
    """Validate the mean weight of each predicted class's jobs, which multiplies their cost. None means 1."""
    values = np.ones(confusion.shape[-1]) if weights is None else np.array(weights, float)
    if values.shape != confusion.shape[-1:] or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(f"weights needs a number above 0 for each of the {confusion.shape[-1]} queues.")
    return values


def believed_flow(system: System, confusion: np.ndarray, nominal: np.ndarray) -> np.ndarray:
    """Return the arrival rates λ_k·Q[k,l], true class by predicted class, with no empty column."""
    flow = system.arrival_rates[:, None] * confusion
    *stack, empty_queues = np.nonzero(system.arrival_rates @ confusion == 0)
    sources = nominal[(*stack, empty_queues)]
    flow[(*stack, sources, empty_queues)] = TRICKLE * system.arrival_rates[sources]
    return flow


def actual_and_believed(
    system: System, confusion: ConfusionMatrix, believed: ConfusionMatrix | None, nominal: ArrayLike | None
) -> tuple[np.ndarray, ...]:
    """Return the actual Q, the believed flow and the nominal classes, broadcast to one stack."""
    actual = system.check_confusion(confusion)
    planned = actual if believed is None else system.check_confusion(believed)
    if planned.shape[-1] != actual.shape[-1]:
        raise InputError("The believed and actual confusion matrices need the same predicted classes.")
    actual, planned = np.broadcast_arrays(actual, planned)
    nominal = nominal_classes(system, planned, nominal)
    return actual, believed_flow(system, planned, nominal), nominal


class Limit(NamedTuple):
    """How a policy acts in heavy traffic.

    `slopes` says which cost slope the index uses: the mean over the queue's true classes, the nominal class's
    slope, or none (FCFS). The slope is taken at the oldest job's age if `by_age`, and else at length/λ̃.
    """

    slopes: Literal["mixed", "nominal", "none"] = "mixed"
    by_age: bool = False


# In the limit ages dwarf service times, so the posterior index becomes pcmu_age.
LIMITS = {
    "pcmu": Limit(),
    "naive": Limit("nominal"),
    "fcfs": Limit("none", by_age=True),
    "pcmu_age": Limit(by_age=True),
    "posterior": Limit(by_age=True),
}


def balanced_ages(
    system: System,
    actual: np.ndarray,
    flow: np.ndarray,
    nominal: np.ndarray,
    limit: Limit,
    workloads: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Return the ages, workload by predicted class, that equalise the indices and hold each workload.

    Jobs follow the matrix `actual`, while the policy believes in the arrival rates `flow`. Both are true
    class by predicted class, and `nominal` has each predicted class's own true class. `weights` are as in
    `queue_weights`.
    """
    loads = (system.arrival_rates / system.service_rates) @ actual
    ages = np.zeros((len(workloads), len(loads)))
    if limit.slopes == "none" or not workloads.any():
        return ages + workloads[:, None] / loads.sum()

    used = np.flatnonzero(loads > 0)
    grid = _age_grid(loads, workloads)
    indices = _indices_on_grid(system, flow, nominal, limit, grid, used) * weights[used, None]
    # A queue-length rule takes N/λ̃ for the age, and so misjudges it when it misjudges λ̃.
    rate_ratio = np.ones(len(used))
    if not limit.by_age:
        rate_ratio = flow.sum(axis=0)[used] / (system.arrival_rates @ actual)[used]

    def ages_at(index: np.ndarray) -> np.ndarray:
        return np.transpose([np.interp(index, queue_indices, grid) for queue_indices in indices]) * rate_ratio

    ages[:, used] = _ages_that_hold(workloads, loads[used], ages_at, knots=np.unique(indices))
    return ages


def _age_grid(loads: np.ndarray, workloads: np.ndarray) -> np.ndarray:
    """Return ages from 0 to past that at which the lightest queue would hold the largest workload alone."""
    low = _MIN_AGE_SHARE * workloads[workloads > 0].min() / loads.sum()
    high = 2 * workloads.max() / loads[loads > 0].min()
    return np.append(0, np.geomspace(low, high, int(_GRID_POINTS_PER_DECADE * np.log10(high / low))))


def _indices_on_grid(
    system: System, flow: np.ndarray, nominal: np.ndarray, limit: Limit, grid: np.ndarray, used: np.ndarray
) -> np.ndarray:
    """Return μ̃_l·C̃_l′(age) for each used queue l, made to rise strictly along the grid."""
    arrival_rates = flow.sum(axis=0)
    service_rates = arrival_rates / ((1 / system.service_rates) @ flow)
    class_shares = np.eye(len(system))[nominal] if limit.slopes == "nominal" else (flow / arrival_rates).T
    slopes = np.array([cost.slope(grid) for cost in system.costs])
    indices = (class_shares * service_rates[:, None])[used] @ slopes
    steps = np.arange(len(grid))
    return np.maximum.accumulate(indices, axis=1) * (1 + _RELATIVE_TILT * steps) + _ABSOLUTE_TILT * steps


def _ages_that_hold(
    workloads: np.ndarray, loads: np.ndarray, ages_at: Callable[[np.ndarray], np.ndarray], knots: np.ndarray
) -> np.ndarray:
    """Return the ages at which loads @ ages equals each workload, given the ages at any common index."""
    # Bisect over `knots`, the indices between which every age is linear, and then interpolate.
    below, above = np.zeros(len(workloads), int), np.full(len(workloads), len(knots) - 1)
    while (above - below > 1).any():
        middle = (below + above) // 2
        exceeds_workload = ages_at(knots[middle]) @ loads > workloads
        below = np.where(exceeds_workload, below, middle)
        above = np.where(exceeds_workload, middle, above)
    start = ages_at(knots[below])
    rise = ages_at(knots[above]) - start
    share = (workloads - start @ loads) / np.maximum(rise @ loads, 1e-300)
    return start + share[:, None] * rise
