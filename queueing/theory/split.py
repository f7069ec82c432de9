"""The least costly split of a workload among the queues, and the quadratic costs that mimic it."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from queueing.errors import InputError
from queueing.quantities import ConfusionMatrix, FloatArray
from queueing.system import System
from queueing.theory.ages import Limit, balanced_ages
from queueing.theory.brownian import ReflectedBrownianMotion
from queueing.theory.flows import actual_and_believed
from queueing.theory.stand_in import is_beyond_theory, stand_in_costs


def workload_split(system: System, confusion: ConfusionMatrix, workload: ArrayLike = 1.0) -> FloatArray:
    """The least costly way to hold a workload in the predicted classes: h(W) of eq. 10.

    `confusion` is one matrix, of shape (true classes, predicted classes). A workload is the service time of
    the jobs present. Returns shape (*workload's shape, predicted classes), which sums to the workload.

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
    ages = balanced_ages(system, actual, flow, nominal, Limit(), workloads.ravel())
    return (ages * ((system.arrival_rates / system.service_rates) @ actual)).reshape(*workloads.shape, -1)


def quadratic_stand_in(system: System) -> np.ndarray:
    """The c_k, or for other costs those with the same slope at a typical workload."""
    if system.quadratic_costs is not None or is_beyond_theory(system):
        return stand_in_costs(system)
    levels, times = ReflectedBrownianMotion.of(system).occupation
    split = workload_split(system, np.eye(len(system)), (levels**2 @ times) / (levels @ times))
    ages = np.maximum(split * system.service_rates / system.arrival_rates, 1 / system.service_rates)
    slopes = np.array([cost.slope(age) / age for cost, age in zip(system.costs, ages, strict=True)])
    return np.maximum(slopes, 1e-9 * slopes.max() + 1e-100)
