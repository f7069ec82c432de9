"""Costs and their slopes in a form that compiled code evaluates."""

import math
from typing import NamedTuple

import numpy as np

from queueing.compiled import inlined
from queueing.quantities import Time
from queueing.system import System
from queueing.system.costs import Cost

LINEAR, _SQUARE, _POWERS, _TABLE = range(4)
_DECADES, _PER_DECADE = 14, 200


class Curves(NamedTuple):
    """One function of time per row of `values`: coefficients of the powers in `axis`, or a table over it.

    Each power is of the time past its entry in `deadlines`. Each row is 0 up to its `onset`.
    """

    form: int
    axis: np.ndarray
    values: np.ndarray
    deadlines: np.ndarray
    onset: np.ndarray

    def mixed(self, weights: np.ndarray) -> "Curves":
        onset = np.where(weights > 0, self.onset, np.inf).min(axis=1)
        return self._replace(values=np.ascontiguousarray(weights @ self.values), onset=onset)


def cost_curves(system: System, *, slope: bool = False) -> Curves:
    """C_k, or C_k′."""
    sums_of_powers = [cost for cost in system.costs if isinstance(cost, Cost)]
    if len(sums_of_powers) < len(system):
        return _tabulated(system, slope)
    shapes = sorted({part[1:] for cost in sums_of_powers for part in cost.parts})
    column = {shape: position for position, shape in enumerate(shapes)}
    values = np.zeros((len(system), len(shapes)))
    for k, cost in enumerate(sums_of_powers):
        for coefficient, power, deadline in cost.parts:
            values[k, column[power, deadline]] += coefficient
    powers, deadlines = np.array(shapes).T.copy()
    if slope:
        powers, values = powers - 1, values * powers
    form = _POWERS if deadlines.any() else {(1.0,): LINEAR, (2.0,): _SQUARE}.get(tuple(powers), _POWERS)
    return Curves(form, powers, values, deadlines, np.where(values > 0, deadlines, np.inf).min(axis=1))


def _tabulated(system: System, slope: bool) -> Curves:
    """For a user's own function, to about four significant figures, from far below any service time."""
    start = 1e-5 / system.service_rates.max()
    times = np.append(0, start * np.logspace(0, _DECADES, _DECADES * _PER_DECADE + 1))
    values = np.array([c.slope(times) if slope else c(times) for c in system.costs])
    return Curves(_TABLE, times, values, np.empty(0), times[(values > 0).argmax(axis=1)])


@inlined
def curve(curves: Curves, row: int, time: Time) -> float:
    """One of a belief's cost slopes, at a time in the system. Returns a cost per time unit.

    `row` is a queue for `predicted_slope` and `nominal_slope`, and a true class for `true_slope`. This is
    the index of the policy `pcmu_age`:

    >>> from queueing import Policy, curve, preset, simulate
    >>> def by_age(belief, queue, length, age, received):
    ...     return belief.service_rate[queue] * curve(belief.predicted_slope, queue, age)
    >>> run = simulate(preset(), [Policy("mine", by_age), "pcmu_age"], paths=100)
    >>> run["mine"].cost == run["pcmu_age"].cost
    True
    """
    if curves.form == LINEAR:
        return curves.values[row, 0] * time
    if curves.form == _SQUARE:
        return curves.values[row, 0] * time * time
    axis = curves.axis
    if curves.form == _POWERS:
        total = 0.0
        for term in range(len(axis)):
            past = time - curves.deadlines[term]
            if past >= 0:
                total += curves.values[row, term] * _power(past, axis[term])
        return total
    knot = 0 if time < axis[1] else min(1 + int(_PER_DECADE * math.log10(time / axis[1])), len(axis) - 2)
    share = (time - axis[knot]) / (axis[knot + 1] - axis[knot])
    return curves.values[row, knot] + share * (curves.values[row, knot + 1] - curves.values[row, knot])


@inlined
def _power(base: float, exponent: float) -> float:
    """The usual exponents come first, as they need no loop."""
    if exponent == 1:
        return base
    if exponent == 2:
        return base * base
    return base ** int(exponent) if exponent == int(exponent) else base**exponent
