"""The ages at which a policy holds its queues in the limit, under any convex costs."""

import numpy as np

from queueing.system import System

# In the limit ages dwarf service times, so the posterior index becomes pcmu_age.
BY_AGE = ("pcmu_age", "posterior")


def balanced_ages(
    system: System,
    actual: np.ndarray,
    flow: np.ndarray,
    nominal: np.ndarray,
    policy: str,
    workloads: np.ndarray,
) -> np.ndarray:
    """The ages, workload by predicted class, at which all indices agree."""
    loads = (system.arrival_rates / system.service_rates) @ actual
    used = np.flatnonzero(loads > 0)
    ages = np.zeros((len(workloads), len(loads)))
    if policy == "fcfs" or not workloads.any():
        return ages + workloads[:, None] / loads.sum()
    low, high = 1e-4 * workloads[workloads > 0].min() / loads.sum(), 2 * workloads.max() / loads[used].min()
    grid = np.append(0, np.geomspace(low, high, int(200 * np.log10(high / low))))
    rates, slopes = flow.sum(axis=0), np.array([cost.slope(grid) for cost in system.costs])
    mix = np.eye(len(system))[nominal] if policy == "naive" else (flow / rates).T
    indices = (mix * (rates / ((1 / system.service_rates) @ flow))[:, None])[used] @ slopes
    # A slight tilt makes flat stretches of an index, as under a linear cost, invertible.
    steps = np.arange(len(grid))
    indices = np.maximum.accumulate(indices, axis=1) * (1 + 1e-13 * steps) + 1e-200 * steps
    # A queue-length rule takes N/λ̃ for the age, and so misjudges it when it misjudges λ̃.
    stretch = np.ones(len(used)) if policy in BY_AGE else rates[used] / (system.arrival_rates @ actual)[used]

    def ages_at(index: np.ndarray) -> np.ndarray:
        return np.transpose([np.interp(index, curve, grid) for curve in indices]) * stretch

    # Between neighbouring knots every age is linear in the index: bisect to them, then interpolate.
    knots = np.unique(indices)
    below, above = np.zeros(len(workloads), int), np.full(len(workloads), len(knots) - 1)
    while (above - below > 1).any():
        middle = (below + above) // 2
        over = ages_at(knots[middle]) @ loads[used] > workloads
        below, above = np.where(over, below, middle), np.where(over, middle, above)
    start, rise = ages_at(knots[below]), ages_at(knots[above]) - ages_at(knots[below])
    share = (workloads - start @ loads[used]) / np.maximum(rise @ loads[used], 1e-300)
    ages[:, used] = start + share[:, None] * rise
    return ages
