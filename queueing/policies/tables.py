"""Policies whose index depends on the queue and its oldest job's age alone, and is tabulated beforehand.

They share one compiled function, so a table may take any amount of work to fill. Its knots are even in
age/(age + scale), which covers all ages and is finest around the scale.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from queueing.policies.belief import Belief, make_belief
from queueing.policies.policy import Policy, Rule
from queueing.quantities import ConfusionMatrix
from queueing.system import System
from queueing.theory.flows import believed_flow, nominal_classes

_CELLS = 1024
_POSITIONS = np.linspace(0, 1, _CELLS + 1)
# The last knot stands for this many scales, in place of infinity.
_OLDEST = 1e6
# Older jobs win where a table is flat.
_TILT = 1e-6

# From a system, the believed flow λ_k·Q[k,l], each queue's nominal class and the policy's settings.
Tabulate: TypeAlias = Callable[[System, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False, kw_only=True)
class TabulatedPolicy(Rule):
    """Its `parameters` are settings, from which `tabulate` makes the table that the index reads."""

    tabulate: Tabulate


def belief_for(
    policy: Policy,
    system: System,
    confusion: ConfusionMatrix,
    nominal: ArrayLike | None = None,
    parameters: ArrayLike | None = None,
) -> Belief:
    """Make what the policy's index reads. `parameters` replace the policy's own."""
    parameters = np.array(policy.parameters if parameters is None else parameters, float, ndmin=1)
    if isinstance(policy, TabulatedPolicy):
        confusion = system.check_confusion(confusion)
        nominal = nominal_classes(system, confusion, nominal)
        parameters = policy.tabulate(system, believed_flow(system, confusion, nominal), nominal, parameters)
    return make_belief(system, confusion, nominal, parameters)


def knot_ages(scale: float) -> np.ndarray:
    return scale * _POSITIONS / np.maximum(1 - _POSITIONS, 1 / _OLDEST)


def packed(scale: float, table: np.ndarray) -> np.ndarray:
    """The parameters for `look_up`. `table` is queue by knot, or has one column if age only breaks ties."""
    return np.append(scale, table + _TILT * _POSITIONS)


def look_up(belief: Belief, queue: int, length: int, age: float, received: float) -> float:
    table = belief.parameters
    position = _CELLS * age / (age + table[0])
    knot = min(int(position), _CELLS - 1)
    at = np.uint64(1 + int(queue) * (_CELLS + 1) + knot)
    return table[at] + (position - knot) * (table[at + np.uint64(1)] - table[at])
