"""The ages at which a policy holds its queues in the limit, under any convex costs.

The flow of each true class into each predicted class, as a policy believes it to be.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from queueing.errors import InputError
from queueing.quantities import ConfusionMatrix
from queueing.system import System

TRICKLE = 1e-12


def nominal_classes(system: System, confusion: np.ndarray, nominal: ArrayLike | None = None) -> np.ndarray:
    """The true class that each predicted class stands for: itself if Q is square, else its commonest."""
    if nominal is None:
        square = confusion.shape[-1] == len(system)
        nominal = np.arange(len(system)) if square else (system.arrival_rates[:, None] * confusion).argmax(-2)
    nominal = np.asarray(nominal)
    if nominal.shape[-1:] != confusion.shape[-1:] or not np.isin(nominal, range(len(system))).all():
        raise InputError("nominal needs one true class's position for each predicted class.")
    return np.broadcast_to(nominal.astype(int), confusion.shape[:-2] + confusion.shape[-1:])


def believed_flow(system: System, confusion: np.ndarray, nominal: np.ndarray) -> np.ndarray:
    """f[k,l] = λ_k·Q[k,l]. A class that nobody is believed to land in gets a trickle of its nominal class."""
    flow = system.arrival_rates[:, None] * confusion
    *stack, unseen = np.nonzero(system.arrival_rates @ confusion == 0)
    sources = nominal[(*stack, unseen)]
    flow[(*stack, sources, unseen)] = TRICKLE * system.arrival_rates[sources]
    return flow


def actual_and_believed(
    system: System, confusion: ConfusionMatrix, believed: ConfusionMatrix | None, nominal: ArrayLike | None
) -> tuple[np.ndarray, ...]:
    """The Q that jobs follow, the believed flow and the nominal classes, all for one stack of matrices."""
    actual = system.check_confusion(confusion)
    planned = actual if believed is None else system.check_confusion(believed)
    if planned.shape[-1] != actual.shape[-1]:
        raise InputError("The believed and actual confusion matrices need the same predicted classes.")
    actual, planned = np.broadcast_arrays(actual, planned)
    nominal = nominal_classes(system, planned, nominal)
    return actual, believed_flow(system, planned, nominal), nominal


class Limit(NamedTuple):
    """How a policy acts in heavy traffic.

    Its index takes the `slopes` of each queue's mix of classes, of its nominal class, or none. It goes by the
    queue's length, or else `by_age`.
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

_GRID_POINTS_PER_DECADE = 200
# The grid starts this far below the age that the least workload would give under FCFS.
_LEAST_AGE_SHARE = 1e-4
# An index is flat under a linear cost. These tilts a grid step, relative and absolute, make it invertible.
_RELATIVE_TILT, _ABSOLUTE_TILT = 1e-13, 1e-200


def balanced_ages(
    system: System,
    actual: np.ndarray,
    flow: np.ndarray,
    nominal: np.ndarray,
    limit: Limit,
    workloads: np.ndarray,
) -> np.ndarray:
    """The ages, workload by predicted class, at which all indices agree and the queues hold that workload.

    Jobs follow the matrix `actual`, while the policy believes in the arrival rates `flow`. Both are true
    class by predicted class, and `nominal` has each predicted class's own true class.
    """
    loads = (system.arrival_rates / system.service_rates) @ actual
    ages = np.zeros((len(workloads), len(loads)))
    if limit.slopes == "none" or not workloads.any():
        return ages + workloads[:, None] / loads.sum()

    used = np.flatnonzero(loads > 0)
    grid = _age_grid(loads, workloads)
    indices = _indices_on_grid(system, flow, nominal, limit, grid, used)
    # A queue-length rule takes N/λ̃ for the age, and so misjudges it when it misjudges λ̃.
    misjudgement = np.ones(len(used))
    if not limit.by_age:
        misjudgement = flow.sum(axis=0)[used] / (system.arrival_rates @ actual)[used]

    def ages_at(index: np.ndarray) -> np.ndarray:
        return np.transpose([np.interp(index, own, grid) for own in indices]) * misjudgement

    ages[:, used] = _ages_that_hold(workloads, loads[used], ages_at, knots=np.unique(indices))
    return ages


def _age_grid(loads: np.ndarray, workloads: np.ndarray) -> np.ndarray:
    """From 0 to past the age at which the lightest queue would hold the largest workload alone."""
    low = _LEAST_AGE_SHARE * workloads[workloads > 0].min() / loads.sum()
    high = 2 * workloads.max() / loads[loads > 0].min()
    return np.append(0, np.geomspace(low, high, int(_GRID_POINTS_PER_DECADE * np.log10(high / low))))


def _indices_on_grid(
    system: System, flow: np.ndarray, nominal: np.ndarray, limit: Limit, grid: np.ndarray, used: np.ndarray
) -> np.ndarray:
    """μ̃_l·C̃_l′(age) for each used queue l, made to rise strictly along the grid."""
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
    """Between neighbouring knots every age is linear in the index. So bisect to them, then interpolate."""
    below, above = np.zeros(len(workloads), int), np.full(len(workloads), len(knots) - 1)
    while (above - below > 1).any():
        middle = (below + above) // 2
        holds_too_much = ages_at(knots[middle]) @ loads > workloads
        below = np.where(holds_too_much, below, middle)
        above = np.where(holds_too_much, middle, above)
    start = ages_at(knots[below])
    rise = ages_at(knots[above]) - start
    share = (workloads - start @ loads) / np.maximum(rise @ loads, 1e-300)
    return start + share[:, None] * rise
