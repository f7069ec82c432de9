"""Heavy-traffic theory: a classifier's limit cost J, its regret, and the split of the workload among queues.

In the limit each predicted class l holds jobs of one age a_l, and so a workload ρ̃_l·a_l. A policy keeps
the classes' indices equal, which fixes the ages for each total workload W (the paper's eq. 10 and 12).

Two functions approximate any costs by quadratic ones. `surrogate_costs` matches slopes at a conventional
wait, and lets `regret` rank candidates under deadlines or for a team, which the theory does not cover.
`quadratic_surrogate` matches them at the wait that the theory predicts, and else falls back on the former.
"""

from __future__ import annotations

from dataclasses import replace
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from queueing.errors import InputError, require_choice
from queueing.quantities import ConfusionMatrix, FloatArray, OneMatrix
from queueing.system import System
from queueing.system.costs import ConvexCost, Cost
from queueing.theory.ages import LIMITS, TRICKLE, Limit, actual_and_believed, balanced_ages, queue_weights
from queueing.theory.brownian import ReflectedBrownianMotion

LIMIT_POLICIES = tuple(LIMITS)
# For costs that are not quadratic, this many cells of W's occupation measure become one, to save time.
_CELLS_MERGED = 10
# A cell whose share of the time is below this holds only rounding error.
_NEGLIGIBLE_SHARE = 1e-14


@overload
def level(system: System, confusion: OneMatrix, *, weights: ArrayLike | None = ...) -> np.float64: ...
@overload
def level(system: System, confusion: ConfusionMatrix, *, weights: ArrayLike | None = ...) -> FloatArray: ...
def level(
    system: System, confusion: ConfusionMatrix, *, weights: ArrayLike | None = None
) -> np.float64 | FloatArray:
    """Return the constant 1/Σ_l (1/β_l) of Proposition 2: the least limit cost is level·½∫W² dt.

    The costs must be quadratic. `confusion` has shape (..., true classes, predicted classes). Returns one
    figure for each matrix, in cost per time unit and squared workload. `weights` is as in `regret`.

    >>> from queueing import level, preset
    >>> system = preset("two_class")
    >>> level(system, [[[1, 0], [0, 1]], [[0.5, 0.5], [0.5, 0.5]]]).round(1)
    array([315.8, 475. ])
    """
    if system.quadratic_costs is None:
        raise InputError("level needs quadratic costs. Use limit_cost or regret for other costs.")
    loads, costs = _loads_and_costs(system, system.check_confusion(confusion), weights)
    return 1 / (loads**2 / np.where(costs > 0, costs, 1)).sum(axis=-1)


@overload
def regret(
    system: System,
    confusion: OneMatrix,
    policy: str = ...,
    *,
    believed: OneMatrix | None = ...,
    nominal: ArrayLike | None = ...,
    weights: ArrayLike | None = ...,
) -> np.float64: ...
@overload
def regret(
    system: System,
    confusion: ConfusionMatrix,
    policy: str = ...,
    *,
    believed: ConfusionMatrix | None = ...,
    nominal: ArrayLike | None = ...,
    weights: ArrayLike | None = ...,
) -> FloatArray: ...
def regret(
    system: System,
    confusion: ConfusionMatrix,
    policy: str = "pcmu",
    *,
    believed: ConfusionMatrix | None = None,
    nominal: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> np.float64 | FloatArray:
    """Return J(Q)/J*(I): a policy's heavy-traffic cost divided by the least with a perfect classifier.

    `confusion` is the Q that jobs follow, of shape (..., true classes, predicted classes). Its rows are in
    the order of `system.names`, which in the presets has toxic first, unlike scikit-learn's matrices.
    Returns one ratio for each matrix, where 1 is the best.

    `policy` is pcmu, naive, fcfs, pcmu_age or posterior, and it plans with `believed`, by default Q itself.
    `nominal` gives the true class that each predicted class stands for: by default the class at the same
    position if Q is square, and else its commonest true class. Deadlines, and a team's costs that are not
    quadratic, are replaced by quadratic costs of similar slope.

    `weights` has the mean weight of each predicted class's jobs, which multiplies their cost. The perfect
    classifier then knows each job's weight too.

    >>> from queueing import preset, regret
    >>> system = preset("two_class")
    >>> confusion = [[0.8, 0.2], [0.1, 0.9]]
    >>> print(regret(system, confusion).round(3), regret(system, confusion, "fcfs").round(3))
    1.274 1.504
    """
    require_choice("policy", policy, LIMIT_POLICIES)
    system = _with_surrogate(system)
    perfect, perfect_weights = _perfect_classifier(system, confusion, weights)
    if system.quadratic_costs is None:
        cost = limit_cost(system, confusion, policy, believed=believed, nominal=nominal, weights=weights)
        return cost / limit_cost(system, perfect, weights=perfect_weights)
    perfect_level = level(system, perfect, weights=perfect_weights)
    if believed is None and LIMITS[policy].slopes == "mixed":
        return level(system, confusion, weights=weights) / perfect_level
    actual, flow, nominal = actual_and_believed(system, confusion, believed, nominal)
    ages = _quadratic_ages(system, system.quadratic_costs, actual, flow, nominal, LIMITS[policy])
    if LIMITS[policy].slopes != "none":
        ages = ages / queue_weights(actual, weights)
    loads, costs = _loads_and_costs(system, actual, weights)
    return (costs * ages**2).sum(axis=-1) / (loads * ages).sum(axis=-1) ** 2 / perfect_level


def _perfect_classifier(
    system: System, confusion: ConfusionMatrix, weights: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the Q with a queue for each true class at each distinct weight, and those queues' weights."""
    identity = np.eye(len(system))
    if weights is None:
        return identity, None
    matrix = system.check_confusion(confusion)
    distinct, position = np.unique(queue_weights(matrix, weights), return_inverse=True)
    shares = matrix @ np.eye(len(distinct))[position]
    perfect = (shares[..., None] * identity[:, None]).reshape(*matrix.shape[:-1], -1)
    return perfect, np.repeat(distinct, len(system))


def _quadratic_ages(
    system: System, costs: np.ndarray, actual: np.ndarray, flow: np.ndarray, nominal: np.ndarray, limit: Limit
) -> np.ndarray:
    """Return the ages up to a common factor: the believed 1/(μ̃_l·c̃_l). `flow` is from `believed_flow`."""
    rates = flow.sum(axis=-2)
    if limit.slopes == "none":
        return np.ones_like(rates)
    slopes = costs[nominal] if limit.slopes == "nominal" else costs @ flow / rates
    ages = (1 / system.service_rates) @ flow / (rates * slopes)
    if limit.by_age:
        return ages
    # A queue-length rule takes N/λ̃ for the age, and so misjudges it when it misjudges λ̃.
    return ages * rates / np.maximum(system.arrival_rates @ actual, TRICKLE * rates)


@overload
def limit_cost(
    system: System,
    confusion: OneMatrix,
    policy: str = ...,
    *,
    believed: OneMatrix | None = ...,
    nominal: ArrayLike | None = ...,
    weights: ArrayLike | None = ...,
) -> np.float64: ...
@overload
def limit_cost(
    system: System,
    confusion: ConfusionMatrix,
    policy: str = ...,
    *,
    believed: ConfusionMatrix | None = ...,
    nominal: ArrayLike | None = ...,
    weights: ArrayLike | None = ...,
) -> FloatArray: ...
def limit_cost(
    system: System,
    confusion: ConfusionMatrix,
    policy: str = "pcmu",
    *,
    believed: ConfusionMatrix | None = None,
    nominal: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> np.float64 | FloatArray:
    """Return the expected heavy-traffic cost from empty to the horizon (eq. 9). W drifts at load − 1.

    The arguments are those of `regret`. Returns one figure for each matrix, in the unit of the costs.

    >>> from queueing import limit_cost, preset
    >>> system = preset("two_class")
    >>> print(limit_cost(system, [[0.8, 0.2], [0.1, 0.9]]).round(2))
    2.51
    """
    require_choice("policy", policy, LIMIT_POLICIES)
    workloads, times = ReflectedBrownianMotion.of(system).occupation
    if system.quadratic_costs is not None:
        perfect, perfect_weights = _perfect_classifier(system, confusion, weights)
        perfect_cost = level(system, perfect, weights=perfect_weights) * (workloads**2 @ times) / 2
        return perfect_cost * regret(
            system, confusion, policy, believed=believed, nominal=nominal, weights=weights
        )
    workloads, times = _merge_cells(workloads, times)
    actual, flow, nominal = actual_and_believed(system, confusion, believed, nominal)
    totals, weights = np.empty(actual.shape[:-2]), queue_weights(actual, weights)
    for matrix in np.ndindex(totals.shape):
        ages = balanced_ages(
            system, actual[matrix], flow[matrix], nominal[matrix], LIMITS[policy], workloads, weights
        )
        totals[matrix] = times @ _cost_rate(system, actual[matrix] * weights, ages)
    return totals[()]  # a scalar if there is one matrix


def _merge_cells(workloads: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Merge neighbouring cells of the occupation measure, each at its mean workload."""
    merged_times = times.reshape(-1, _CELLS_MERGED).sum(axis=1)
    weighted_workloads = (workloads * times).reshape(-1, _CELLS_MERGED).sum(axis=1)
    is_visited = merged_times > _NEGLIGIBLE_SHARE * times.sum()
    return weighted_workloads[is_visited] / merged_times[is_visited], merged_times[is_visited]


def _loads_and_costs(
    system: System, confusion: np.ndarray, weights: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return each predicted class's load ρ̃_l and λ̃_l·c̃_l, where c̃_l is its mean quadratic coefficient."""
    rates, costs = system.arrival_rates, system.quadratic_costs
    assert costs is not None
    cost_flows = (rates * costs) @ confusion * queue_weights(confusion, weights)
    return (rates / system.service_rates) @ confusion, cost_flows


def _cost_rate(system: System, actual: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """Return Σ λ_k·Q[k,l]·C_k(a_l) for each row of `ages`."""
    flows = system.arrival_rates[:, None] * actual
    pairs = zip(system.costs, flows, strict=True)
    return np.sum([cost(ages[:, flow > 0]) @ flow[flow > 0] for cost, flow in pairs], axis=0)


def workload_split(
    system: System, confusion: ConfusionMatrix, workload: ArrayLike = 1.0, *, weights: ArrayLike | None = None
) -> FloatArray:
    """Return the least costly split of a workload over the predicted classes: h(W) of eq. 10.

    `confusion` is one matrix, of shape (true classes, predicted classes). A workload is the service time of
    the jobs present. Returns shape (*workload's shape, predicted classes), which sums to the workload.
    `weights` is as in `regret`.

    >>> from queueing import preset, workload_split
    >>> system = preset("two_class")
    >>> workload_split(system, [[0.8, 0.2], [0.1, 0.9]], [1, 2]).round(2)
    array([[0.26, 0.74],
           [0.53, 1.47]])
    """
    actual, flow, nominal = actual_and_believed(system, confusion, None, None)
    workloads = np.asarray(workload, float)
    if actual.ndim != 2 or not (np.isfinite(workloads) & (workloads >= 0)).all():
        raise InputError("workload_split takes one confusion matrix and workloads of 0 or more.")
    ages = balanced_ages(
        system, actual, flow, nominal, Limit(), workloads.ravel(), queue_weights(actual, weights)
    )
    return (ages * ((system.arrival_rates / system.service_rates) @ actual)).reshape(*workloads.shape, -1)


def is_beyond_theory(system: System) -> bool:
    """Return whether the system has deadlines, a team or anything else that the paper's limit lacks."""
    return bool(system.deadlines) or not system.is_simple


def needs_surrogate(system: System) -> bool:
    """Return whether `regret` replaces the system's costs by quadratic surrogates."""
    is_quadratic = system.quadratic_costs is not None and not system.abandonment_costs.any()
    return is_beyond_theory(system) and not is_quadratic


def _with_surrogate(system: System) -> System:
    if not needs_surrogate(system):
        return system
    pairs = zip(system.classes, surrogate_costs(system).tolist(), strict=True)
    classes = [replace(job_class, cost=cost, abandonment_cost=0.0) for job_class, cost in pairs]
    return replace(system, classes=classes)


def surrogate_costs(system: System) -> np.ndarray:
    """Return the c_k at which c_k·t²/2 has each cost's slope at a conventional wait, without using the limit.

    That wait is long but plausible: twice the class's first deadline, or without one ten mean service times.
    The expected cost of abandonment per time unit is added to the slope.
    """
    if system.quadratic_costs is not None and not system.abandonment_costs.any():
        return system.quadratic_costs
    default_time = 10 * system.work_rate / system.arrival_rates.sum()
    times = np.array([2 * first_deadline(cost) or default_time for cost in system.costs])
    slopes = np.array([cost.slope(time) for cost, time in zip(system.costs, times, strict=True)])
    return _strictly_positive((slopes + system.abandonment_rates * system.abandonment_costs) / times)


def _strictly_positive(costs: np.ndarray) -> np.ndarray:
    """Lift zero costs, which `JobClass` refuses, to a negligible 1e-9 of the largest."""
    return np.maximum(costs, 1e-9 * costs.max() + 1e-100)  # the 1e-100 is for when all are 0


def first_deadline(cost: Cost | ConvexCost) -> float:
    """Return a cost's earliest deadline, or 0 if it has none."""
    parts = cost.parts if isinstance(cost, Cost) else []
    return min((deadline for _, _, deadline in parts if deadline), default=0.0)


def quadratic_surrogate(system: System) -> np.ndarray:
    """Return the c_k at which c_k·t²/2 has each cost's slope at the class's typical heavy-traffic age.

    Cuts and heads are fitted to these. Costs that are quadratic or beyond the theory get `surrogate_costs`.
    """
    if system.quadratic_costs is not None or is_beyond_theory(system):
        return surrogate_costs(system)
    workloads, times = ReflectedBrownianMotion.of(system).occupation
    # The typical workload is the size-biased mean E[W²]/E[W]. An age is at least one mean service time.
    split = workload_split(system, np.eye(len(system)), (workloads**2 @ times) / (workloads @ times))
    ages = np.maximum(split * system.service_rates / system.arrival_rates, 1 / system.service_rates)
    coefficients = np.array([cost.slope(age) / age for cost, age in zip(system.costs, ages, strict=True)])
    return _strictly_positive(coefficients)
