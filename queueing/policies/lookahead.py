"""The index that acts before a deadline: μ̃_l·E[C̃_l′(age + X)], with X exponential.

Li, Gurushankar, Harchol-Balter and Scheller-Wolf derive this form for known classes on one server, and credit
Aalto with it at another rate. Here it is carried over to predicted classes, and the mean of X, the look-ahead
time, is a setting. docs/teams.md has the formula with the job's own review and with jobs that abandon.

The table holds logarithms, as the index of a job that is far from its deadline is too small for a float.
"""

import numpy as np

from queueing.errors import InputError
from queueing.policies.indices import why_slopes_bend
from queueing.policies.policy import Grid, Settings
from queueing.policies.tables import TabulatedPolicy, knot_ages, packed
from queueing.system import System
from queueing.system.costs import ConvexCost, Cost
from queueing.system.times import time_in_words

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
