"""Index policies. Each serves the oldest job of the queue with the largest index; the first wins a tie.

Policies whose index depends on the queue and its oldest job's age alone, such as tiers.

They share one compiled function, so a table may take any amount of work to fill. Its knots are even in
age/(age + scale), which covers all ages and is finest around the scale.

The index that acts before a deadline: μ̃_l·E[C̃_l′(age + X)], with X exponential.

Li, Gurushankar, Harchol-Balter and Scheller-Wolf derive this form for known classes on one server, and credit
Aalto with it at another rate. Here it is carried over to predicted classes, and the mean of X, the look-ahead
time, is a setting. docs/teams.md has the formula with the job's own review and with jobs that abandon.

The table holds logarithms, as the index of a job that is far from its deadline is too small for a float.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from queueing.compiled import inlined, uncompiled
from queueing.errors import InputError
from queueing.policies.belief import LINEAR, Belief, Curves, curve, make_belief
from queueing.policies.policy import Grid, Policy, QueueScores, Rule, Settings
from queueing.quantities import ConfusionMatrix
from queueing.system import System
from queueing.system.costs import ConvexCost, Cost
from queueing.system.times import time_in_words
from queueing.theory.ages import believed_flow, nominal_classes
from queueing.theory.limit import stand_in_costs
from queueing.user_code import describe_failure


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


_NODES, _WEIGHTS = np.polynomial.laguerre.laggauss(24)
_REACHES_TO_DEADLINE = 5
_TINY = 1e-300
# The look-ahead times of the grid lie about this factor apart.
_GRID_STEP, _MOST_GRID_POINTS = 3.0, 8


class Lookahead(TabulatedPolicy):
    """Its settings are the look-ahead time, and then perhaps a factor on each class's cost."""

    def usual_settings(self, system: System) -> Settings:
        return (usual_reach(system),)

    def neighbours(self, settings: Settings, step: float) -> list[Settings]:
        return [(settings[0] * change, *settings[1:]) for change in (1 / step, step)]

    def reweighted(self, settings: Settings, factors: np.ndarray) -> Settings:
        return (settings[0], *(np.array(settings[1:] or 1.0) * factors).tolist())

    def split_factors(self, settings: Settings) -> tuple[Settings, Settings]:
        return settings[:1], settings[1:]

    def in_words(self, settings: Settings, system: System) -> str:
        time = time_in_words((settings or self.usual_settings(system))[0], system.time_unit)
        unit = "" if system.time_unit else " time units"
        return f"{super().in_words((), system)}, looking about {time}{unit} ahead"


def look_ahead_times(system: System) -> Grid:
    """Span the times from well under the first deadline to about the last, or from a review's length up."""
    least = usual_reach(system) / _GRID_STEP
    most = system.deadlines[-1] / 2 if system.deadlines else least * _GRID_STEP**3
    count = min(1 + round(np.log(most / least) / np.log(_GRID_STEP)), _MOST_GRID_POINTS)
    return {"look-ahead time": np.geomspace(least, most, count).tolist()}


def why_it_bends(system: System) -> str | None:
    abandons = "jobs that leave make a job's priority a curve in its age"
    return why_slopes_bend(system) or (abandons if system.leaving_rates.any() else None)


def usual_reach(system: System) -> float:
    """A fifth of the first deadline, or without one the mean review."""
    if system.deadlines:
        return system.deadlines[0] / _REACHES_TO_DEADLINE
    return system.work_rate / system.arrival_rates.sum()


def lookahead(system: System, flow: np.ndarray, nominal: np.ndarray, settings: np.ndarray) -> np.ndarray:
    """`settings` holds the reach, and may go on with a factor on each class's costs."""
    if len(settings) not in (0, 1, 1 + len(system)) or not (np.isfinite(settings) & (settings > 0)).all():
        raise InputError("lookahead takes one parameter, its reach, which is a time above 0.")
    reach = settings[0] if len(settings) else usual_reach(system)
    scale = np.sqrt(system.deadlines[0] * system.deadlines[-1]) if system.deadlines else 10 * reach
    ages = knot_ages(scale)
    gains = np.array([_log_gain(system, k, ages, reach) for k in range(len(system))])
    if len(settings) > 1:
        gains += np.log(settings[1:, None])

    table = np.empty((flow.shape[1], len(ages)))
    for queue, rates in enumerate(flow.T):
        members = np.flatnonzero(rates)
        # An old job is more likely to be of a patient class.
        chances = np.log(rates[members, None]) - system.leaving_rates[members, None] * ages
        work = chances - np.log(system.service_rates[members, None])
        table[queue] = np.logaddexp.reduce(chances + gains[members]) - np.logaddexp.reduce(work)
    return packed(scale, table)


def _log_gain(system: System, k: int, ages: np.ndarray, reach: float) -> np.ndarray:
    """What serving a job of class k now spares, per unit of the time by which it would be put off."""
    leaving = system.leaving_rates[k]
    stay = reach / (1 + leaving * reach)  # it is put off until its turn, or until it leaves
    review = 1 / system.service_rates[k]
    gain = _log_mean_slope(system.costs[k], ages + review, stay)
    if lump := leaving * system.abandonment_costs[k]:
        gain = np.logaddexp(gain, np.log(lump))
    return gain + np.log(stay / reach)


def _log_mean_slope(cost: Cost | ConvexCost, times: np.ndarray, mean: float) -> np.ndarray:
    """log E[C′(time + X)], for an exponential X of this mean."""
    if isinstance(cost, ConvexCost):
        return np.log(cost.slope(times[:, None] + mean * _NODES) @ _WEIGHTS + _TINY)
    terms = []
    for coefficient, power, deadline in cost.parts:
        # X has no memory, so what is left of it past the deadline is the same exponential.
        past = np.maximum(times - deadline, 0)[:, None] / mean + _NODES
        size = np.log(coefficient * power * (past ** (power - 1) @ _WEIGHTS)) + (power - 1) * np.log(mean)
        terms.append(size - np.maximum(deadline - times, 0) / mean)
    return np.logaddexp.reduce(terms)
