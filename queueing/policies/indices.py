"""The index functions of the built-in policies. The largest index wins, and the first queue wins a tie.

`registry.py` makes policies of them, and `Belief` defines the symbols. Cheap indices are plain functions,
which numba compiles into the event loop. The others depend only on the queue and its oldest job's age. Plain
Python tabulates them before a run, and the compiled `look_up` reads the table. Its knots are evenly spaced in
age/(age + scale), which covers all ages and is finest around the scale.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from queueing.compiled import inlined, uncompiled, unsigned
from queueing.errors import InputError
from queueing.policies.belief import LINEAR, Belief, Curves, curve, make_belief
from queueing.policies.policy import Grid, Policy, QueueScores, ResolvedPolicy, Settings
from queueing.quantities import ConfusionMatrix
from queueing.system import System
from queueing.system.costs import ConvexCost, Cost
from queueing.system.times import time_in_words
from queueing.theory.ages import believed_flow, nominal_classes, queue_weights
from queueing.theory.limit import surrogate_costs
from queueing.user_code import describe_failure


class Queues(NamedTuple):
    """The queues as a policy believes them: the flow λ_k·Q[k,l], the nominal classes and the mean weights."""

    flow: np.ndarray
    nominal: np.ndarray
    weights: np.ndarray


# Makes a policy's table from the system, its queues and the settings.
Tabulate: TypeAlias = Callable[[System, Queues, np.ndarray], np.ndarray]

# A user's index is tried out at these queue lengths, and at these ages in mean service times.
PROBE_LENGTHS, PROBE_AGES = (1, 3, 10, 30, 100, 1000), (0, 1, 3, 10, 100, 1000)

# A table's resolution. A convention that trades interpolation error against the size of the CPU's cache.
_CELLS = 1024
_KNOT_POSITIONS = np.linspace(0, 1, _CELLS + 1)
# The last knot's age, in multiples of the scale. It stands in for infinity.
_MAX_AGE = 1e6
# Every table rises by this much over all ages, so that the older job wins where it is flat.
_TIE_BREAK = 1e-6
# Static priority levels (tiers) lie this far apart: above `_TIE_BREAK`, but not so far as to round it away.
_TIER_GAP = 1e-5

# Gauss-Laguerre quadrature, for means over an exponential time. It is exact for powers up to 2·24 − 1.
_NODES, _WEIGHTS = np.polynomial.laguerre.laggauss(24)
# Keeps the logarithm of a zero slope finite.
_TINY = 1e-300
# The first deadline divided by this is the default look-ahead time: a convention, which `select` then tunes.
_LOOK_AHEADS_PER_DEADLINE = 5
# The search grid's ratio between look-ahead times, and its size. It can be coarse, as the search refines it.
_GRID_RATIO, _MAX_GRID_POINTS = 3.0, 8


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TabulatedPolicy(ResolvedPolicy):
    """A policy whose index reads a table, which `tabulate` makes from its parameters before a run."""

    tabulate: Tabulate


def belief_for(
    policy: Policy,
    system: System,
    confusion: ConfusionMatrix,
    nominal: ArrayLike | None = None,
    parameters: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Belief:
    """Return the `Belief` that a policy's index reads. `parameters` replace the policy's own."""
    parameters = np.array(policy.parameters if parameters is None else parameters, float, ndmin=1)
    if isinstance(policy, TabulatedPolicy):
        confusion = system.check_confusion(confusion)
        nominal = nominal_classes(system, confusion, nominal)
        queues = Queues(believed_flow(system, confusion, nominal), nominal, queue_weights(confusion, weights))
        parameters = policy.tabulate(system, queues, parameters)
    belief = make_belief(system, confusion, nominal, parameters, weights)
    if not str(policy.index.__module__).startswith("queueing."):
        _require_within_bounds(policy, belief)
    return belief


def _require_within_bounds(policy: Policy, belief: Belief) -> None:
    """Raise if a user's index reads outside an array. It runs as plain Python, as numba checks no bounds."""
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
        except Exception:  # other errors, such as overflow, need not stop the compiled function
            continue


@inlined
def _or_deadline(index: float, slopes: Curves, queue: int, age: float) -> float:
    """Return the index if it is positive, and else minus the time to the deadline (earliest goes first)."""
    return index if slopes.form == LINEAR or index > 0 else age - slopes.onset[queue]


def fcfs(belief: Belief, queue: int, length: int, age: float, received: float) -> float:
    """First come, first served: the index is the oldest job's age."""
    return age


def pcmu(belief: Belief, queue: int, length: int, age: float, received: float) -> float:
    """The paper's Pcμ rule (eq. 4): μ̃_l·C̃_l′(length/λ̃_l). On true classes it is the Gcμ rule (eq. 1)."""
    slopes, age = belief.predicted_slope, length / belief.arrival_rate[queue]
    return _or_deadline(belief.service_rate[queue] * curve(slopes, queue, age), slopes, queue, age)


def naive(belief: Belief, queue: int, length: int, age: float, received: float) -> float:
    """The naive Gcμ rule (eq. 2), which takes each queue's cost to be that of its nominal class."""
    slopes, age = belief.nominal_slope, length / belief.arrival_rate[queue]
    return _or_deadline(belief.service_rate[queue] * curve(slopes, queue, age), slopes, queue, age)


def pcmu_age(belief: Belief, queue: int, length: int, age: float, received: float) -> float:
    """Pcμ with the oldest job's actual age in place of the estimate length/λ̃_l."""
    slopes = belief.predicted_slope
    return _or_deadline(belief.service_rate[queue] * curve(slopes, queue, age), slopes, queue, age)


def posterior(belief: Belief, queue: int, length: int, age: float, received: float) -> float:
    """Expected cost rate per unit of work: E[C_k′(age + 1/μ_k)] / E[1/μ_k].

    The means are over the posterior of the job's true class k, given the service received so far.
    """
    if belief.true_slope.form == LINEAR:  # a separate branch, so that it compiles without the other forms
        return _cost_per_work(belief, queue, age, received)
    return _or_deadline(_cost_per_work(belief, queue, age, received), belief.predicted_slope, queue, age)


@inlined
def _cost_per_work(belief: Belief, queue: int, age: float, received: float) -> float:
    longest_service = belief.true_service_time[belief.member[belief.starts[queue]]]
    cost_rate = work = 0.0
    for entry in range(belief.starts[queue], belief.starts[queue + 1]):
        k, share = belief.member[entry], belief.member_share[entry]
        service = belief.true_service_time[k]
        if received > 0 and service < longest_service:
            # P(service > received), relative to the slowest class's so that the shares cannot all underflow.
            share *= math.exp(received / longest_service - received / service)
        cost_rate += share * curve(belief.true_slope, k, age + service)
        work += share * service
    return belief.weight[queue] * cost_rate / work


def why_slopes_are_nonlinear(system: System) -> str | None:
    """Return why an index that follows the costs' slopes is not linear in the age, or None if it is."""
    for cost in system.costs:
        if not isinstance(cost, Cost) or any(deadline or p not in (1, 2) for _, p, deadline in cost.parts):
            return "these costs make a job's priority a curve in its age"
    return None


def _knot_ages(scale: float) -> np.ndarray:
    return scale * _KNOT_POSITIONS / np.maximum(1 - _KNOT_POSITIONS, 1 / _MAX_AGE)


def _pack(scale: float, table: np.ndarray) -> np.ndarray:
    """Flatten a (queues, knots) table for `look_up`. With a single column, age only breaks ties."""
    return np.append(scale, table + _TIE_BREAK * _KNOT_POSITIONS)


def look_up(belief: Belief, queue: int, length: int, age: float, received: float) -> float:
    """Return a queue's index from the table in `belief.parameters`, whose first entry is the age scale."""
    table = belief.parameters
    position = _CELLS * age / (age + table[0])
    knot = min(int(position), _CELLS - 1)
    cell = 1 + int(queue) * (_CELLS + 1) + knot
    at_knot = table[unsigned(cell)]
    return at_knot + (position - knot) * (table[unsigned(cell + 1)] - at_knot)


def flagged_first(system: System, queues: Queues, tiers: np.ndarray) -> np.ndarray:
    """Tabulate static priority by `tiers`: by default, whether a queue's nominal class `is_flagged`."""
    return _tier_table(system, queues, tiers if len(tiers) else is_flagged(system)[queues.nominal])


def score_first(system: System, queues: Queues, tiers: np.ndarray) -> np.ndarray:
    """Tabulate static priority by `tiers`: by default a queue's share of label 1, or its mean cost."""
    return _tier_table(system, queues, tiers if len(tiers) else implied_scores(system, queues))


def implied_scores(system: System, queues: Queues) -> np.ndarray:
    """Return a stand-in for each queue's score: its share of label 1, or its mean relative cost."""
    urgency = is_flagged(system) if system.is_binary else _relative_costs(system)
    return (urgency @ queues.flow / queues.flow.sum(axis=0)).round(12)  # rounding must not split a tier


def flagged_queues(scores: QueueScores) -> ArrayLike:
    """Mark the queues whose scores are all flagged. Without a threshold, return (), for the default tiers."""
    return () if scores.flagged_from is None else scores.lowest >= scores.flagged_from


def is_flagged(system: System) -> np.ndarray:
    """Mark the classes of label 1, or in a system that is not binary, those whose wait costs most."""
    if system.binary_labels:
        return np.array([job_class.key[1] == system.binary_labels[0] for job_class in system.classes])
    return np.isclose(_relative_costs(system), 1)


def _relative_costs(system: System) -> np.ndarray:
    costs = surrogate_costs(system)
    return costs / costs.max()


def tier_ranks(queues: Queues, tiers: np.ndarray) -> np.ndarray:
    """Validate the queues' tiers, and number them from 0 for the lowest."""
    if tiers.shape != queues.nominal.shape or not np.isfinite(tiers).all():
        raise InputError(f"This policy's parameters are a tier for each of the {len(queues.nominal)} queues.")
    return np.unique(tiers, return_inverse=True)[1]


def _tier_table(system: System, queues: Queues, tiers: np.ndarray) -> np.ndarray:
    ranks = tier_ranks(queues, tiers)
    age_scale = 100 / system.service_rates.min()  # it only breaks ties, so any long time will do
    return _pack(age_scale, _TIER_GAP * ranks[:, None])


class Lookahead(TabulatedPolicy):
    """The policy `lookahead`. Its settings are the look-ahead time, and optionally cost factors by class."""

    def default_settings(self, system: System) -> Settings:
        """Return the default look-ahead time, with no cost factors."""
        return (_default_look_ahead(system),)

    def neighbours(self, settings: Settings, step: float) -> list[Settings]:
        """List the settings whose look-ahead time is shorter or longer by a factor of `step`."""
        return [(settings[0] * change, *settings[1:]) for change in (1 / step, step)]

    def reweighted(self, settings: Settings, factors: np.ndarray) -> Settings:
        """Return the settings with each class's cost factor multiplied by its entry in `factors`."""
        return (settings[0], *(np.array(settings[1:] or 1.0) * factors).tolist())

    def split_factors(self, settings: Settings) -> tuple[Settings, Settings]:
        """Split settings into the look-ahead time and the cost factors."""
        return settings[:1], settings[1:]

    def in_words(self, settings: Settings, system: System) -> str:
        """Describe the policy, with its look-ahead time."""
        time = time_in_words((settings or self.default_settings(system))[0], system.time_unit)
        unit = "" if system.time_unit else " time units"
        return f"{super().in_words((), system)}, looking about {time}{unit} ahead"


def look_ahead_times(system: System) -> Grid:
    """Return the search grid: geometric, from below the default up to half the last deadline."""
    shortest = _default_look_ahead(system) / _GRID_RATIO
    longest = system.deadlines[-1] / 2 if system.deadlines else shortest * _GRID_RATIO**3
    count = min(1 + round(np.log(longest / shortest) / np.log(_GRID_RATIO)), _MAX_GRID_POINTS)
    return {"look-ahead time": np.geomspace(shortest, longest, count).tolist()}


def why_lookahead_is_nonlinear(system: System) -> str | None:
    """Return why the look-ahead index is not linear in the age, or None if it is."""
    reason = why_slopes_are_nonlinear(system)
    if reason is None and system.abandonment_rates.any():
        return "jobs that abandon make a job's priority a curve in its age"
    return reason


def _default_look_ahead(system: System) -> float:
    if system.deadlines:
        return system.deadlines[0] / _LOOK_AHEADS_PER_DEADLINE
    return system.work_rate / system.arrival_rates.sum()  # the mean service time


def lookahead(system: System, queues: Queues, settings: np.ndarray) -> np.ndarray:
    """Tabulate the index that acts before a deadline: μ̃_l·E[C̃_l′(age + X)], with X exponential.

    Li, Gurushankar, Harchol-Balter and Scheller-Wolf ("Improving upon the generalized c-mu rule: a Whittle
    approach") derive this form for known classes on one server, and credit Aalto with a similar one.
    Here it is carried over to predicted classes, with the job's own service time and with abandonment. The
    mean of X, the look-ahead time, is the first of the `settings`. A cost factor for each class may follow.

    The table holds logarithms, as the index of a job that is far from its deadline is too small for a float.
    """
    if len(settings) not in (0, 1, 1 + len(system)) or not (np.isfinite(settings) & (settings > 0)).all():
        raise InputError("lookahead takes one parameter, its look-ahead time, which must be above 0.")
    look_ahead = settings[0] if len(settings) else _default_look_ahead(system)
    # The table is finest at ages near the deadlines, or without any at a few look-ahead times.
    scale = np.sqrt(system.deadlines[0] * system.deadlines[-1]) if system.deadlines else 10 * look_ahead
    ages = _knot_ages(scale)
    log_gains = np.array([_log_gain(system, k, ages, look_ahead) for k in range(len(system))])
    if len(settings) > 1:
        log_gains += np.log(settings[1:, None])

    table = np.empty((len(queues.nominal), len(ages)))
    for queue, rates in enumerate(queues.flow.T):
        members = np.flatnonzero(rates)
        # An old job is more likely to be of a patient class.
        log_shares = np.log(rates[members, None]) - system.abandonment_rates[members, None] * ages
        log_work = log_shares - np.log(system.service_rates[members, None])
        log_gain = np.logaddexp.reduce(log_shares + log_gains[members])
        table[queue] = log_gain - np.logaddexp.reduce(log_work)
    return _pack(scale, table + np.log(queues.weights)[:, None])


def _log_gain(system: System, k: int, ages: np.ndarray, look_ahead: float) -> np.ndarray:
    """Return the log of the cost saved by serving a job of class k now, per unit of look-ahead time."""
    abandonment_rate = system.abandonment_rates[k]
    # A job that is put off waits until its turn or until it abandons, whichever comes first.
    mean_delay = look_ahead / (1 + abandonment_rate * look_ahead)
    service_time = 1 / system.service_rates[k]
    log_cost_rate = _log_mean_slope(system.costs[k], ages + service_time, mean_delay)
    if abandonment_cost_rate := abandonment_rate * system.abandonment_costs[k]:
        log_cost_rate = np.logaddexp(log_cost_rate, np.log(abandonment_cost_rate))
    return log_cost_rate + np.log(mean_delay / look_ahead)


def _log_mean_slope(cost: Cost | ConvexCost, times: np.ndarray, mean: float) -> np.ndarray:
    """Return log E[C′(time + X)], for an exponential X of this mean."""
    if isinstance(cost, ConvexCost):
        return np.log(cost.slope(times[:, None] + mean * _NODES) @ _WEIGHTS + _TINY)
    terms = []
    for coefficient, power, deadline in cost.parts:
        # X is memoryless, so its excess over the deadline has the same distribution.
        past = np.maximum(times - deadline, 0)[:, None] / mean + _NODES
        moment = past ** (power - 1) @ _WEIGHTS
        log_slope = np.log(coefficient * power * moment) + (power - 1) * np.log(mean)
        terms.append(log_slope - np.maximum(deadline - times, 0) / mean)
    return np.logaddexp.reduce(terms)
