"""Policies whose index depends on the queue and its oldest job's age alone, such as tiers.

They share one compiled function, so a table may take any amount of work to fill. Its knots are even in
age/(age + scale), which covers all ages and is finest around the scale.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from queueing.compiled import uncompiled
from queueing.errors import InputError
from queueing.policies.belief import Belief, make_belief
from queueing.policies.policy import Policy, QueueScores, Rule
from queueing.quantities import ConfusionMatrix
from queueing.system import System
from queueing.theory.flows import believed_flow, nominal_classes
from queueing.theory.stand_in import stand_in_costs
from queueing.user_code import describe_failure

_CELLS = 1024
_POSITIONS = np.linspace(0, 1, _CELLS + 1)
# The last knot stands for this many scales, in place of infinity.
_OLDEST = 1e6
# Older jobs win where a table is flat.
_TILT = 1e-6
# Where a user's index is tried out: at these queue lengths, and at these ages in mean reviews.
PROBE_LENGTHS, PROBE_AGES = (1, 3, 10, 30, 100, 1000), (0, 1, 3, 10, 100, 1000)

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
    belief = make_belief(system, confusion, nominal, parameters)
    if not str(policy.index.__module__).startswith("queueing."):
        _require_within_bounds(policy, belief)
    return belief


def _require_within_bounds(policy: Policy, belief: Belief) -> None:
    """Run a user's index as plain Python at both ends, as compiled code would read past an array's end."""
    index, queues = uncompiled(policy.index), len(belief.arrival_rate)
    ages = belief.true_service_time.mean() * np.array(PROBE_AGES)
    for queue, length, age in itertools.product((queues - 1, 0), PROBE_LENGTHS, ages):
        try:
            with np.errstate(all="ignore"):
                index(belief, queue, length, age, 0.0)
        except IndexError as error:
            raise InputError(
                f"The index of {policy.name} fails on queue {queue} of {queues}, counted from 0, with "
                f"{len(belief.parameters)} parameters. {describe_failure(error)}"
            ) from error
        except Exception:  # compiled code may go on, as with an overflow
            continue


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


def flagged_first(system: System, flow: np.ndarray, nominal: np.ndarray, tiers: np.ndarray) -> np.ndarray:
    """Unless `tiers` are given, the queues that stand for a flagged class go first."""
    return _table(system, flow, tiers if len(tiers) else is_flagged(system)[nominal])


def score_first(system: System, flow: np.ndarray, nominal: np.ndarray, tiers: np.ndarray) -> np.ndarray:
    """Unless `tiers` are given, queues rank by their share of label 1, or with other labels by mean cost."""
    worth = is_flagged(system) if system.is_binary else stand_in_costs(system) / stand_in_costs(system).max()
    return _table(system, flow, tiers if len(tiers) else (worth @ flow / flow.sum(axis=0)).round(12))


def flagged_queues(scores: QueueScores) -> ArrayLike:
    """Mark the queues whose scores are all flagged. Without a threshold, their classes decide."""
    return () if scores.flagged_from is None else scores.lowest >= scores.flagged_from


def is_flagged(system: System) -> np.ndarray:
    """By class: those of label 1, or with other labels those whose wait costs most."""
    if system.binary_labels:
        return np.array([job_class.key[1] == system.binary_labels[0] for job_class in system.classes])
    return np.isclose(stand_in_costs(system) / stand_in_costs(system).max(), 1)


def _table(system: System, flow: np.ndarray, tiers: np.ndarray) -> np.ndarray:
    if tiers.shape != flow.shape[1:] or not np.isfinite(tiers).all():
        raise InputError(f"This policy's parameters are a tier for each of the {flow.shape[1]} queues.")
    ranks = np.unique(tiers, return_inverse=True)[1]
    # Ties go by a slight tilt, which keeps most digits if the ranks are small.
    return packed(100 / system.service_rates.min(), 1e-5 * ranks[:, None])
