"""What a policy reads, in a form for compiled code: what it takes the queues to be, and their state.

Costs and their slopes in a form that compiled code evaluates.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from queueing.compiled import inlined
from queueing.quantities import ConfusionMatrix, FloatArray, Time
from queueing.system import System
from queueing.system.costs import Cost
from queueing.theory.ages import believed_flow, nominal_classes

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


class Belief(NamedTuple):
    """What a policy takes the queues to be. A queue is a predicted class l, and k is a true class.

    By queue: `arrival_rate` is λ̃_l, `service_rate` is μ̃_l, and `predicted_slope` is C̃_l′, the mean
    slope of its jobs' costs. `nominal_slope` is C′ of the true class that the queue stands for.
    By true class: `true_slope` is C_k′ and `true_service_time` is 1/μ_k. Read a slope with `curve`.

    Queue l holds the true classes member[starts[l]:starts[l + 1]], slowest first, in the shares that
    `member_share` has at the same places. `parameters` are the policy's own. Where a team's jobs are dealt,
    `arrival_rate` is one reviewer's.
    """

    arrival_rate: FloatArray
    service_rate: FloatArray
    predicted_slope: Curves
    nominal_slope: Curves
    true_slope: Curves
    true_service_time: FloatArray
    starts: NDArray[np.uint32]
    member: NDArray[np.uint32]
    member_share: FloatArray
    parameters: FloatArray


def make_belief(
    system: System, confusion: ConfusionMatrix, nominal: ArrayLike | None = None, parameters: ArrayLike = ()
) -> Belief:
    confusion = system.check_confusion(confusion)
    nominal = nominal_classes(system, confusion, nominal)
    flow = believed_flow(system, confusion, nominal)
    rates, slopes = flow.sum(axis=0), cost_curves(system, slope=True)
    shares = (flow / rates).T
    slowest_first = np.argsort(system.service_rates, kind="stable")
    queue, rank = np.nonzero(shares[:, slowest_first])
    return Belief(
        arrival_rate=rates / (system.reviewers if system.sharing == "dealt" else 1),
        service_rate=1 / (shares @ (1 / system.service_rates)),
        predicted_slope=slopes.mixed(shares),
        nominal_slope=slopes.mixed(np.eye(len(system))[nominal]),
        true_slope=slopes,
        true_service_time=1 / system.service_rates,
        starts=np.searchsorted(queue, np.arange(len(rates) + 1)).astype(np.uint32),
        member=slowest_first[rank].astype(np.uint32),
        member_share=shares[queue, slowest_first[rank]],
        parameters=np.array(parameters, float),
    )


class QueueState(NamedTuple):
    """Each queue is a linked list of all the jobs that will ever join it, of which `length` have arrived."""

    # One entry for each queue.
    length: np.ndarray
    head: np.ndarray  # its oldest unfinished job, arrived or not
    last_index: np.ndarray  # of a length-only policy, at the present length
    index_by_length: np.ndarray  # that index at each short length, NaN until it is needed
    # One entry for each job.
    next_in_queue: np.ndarray
    received: np.ndarray  # its time in service so far
    arrival: np.ndarray
    # Room for a joint policy to work in, as long as its parameters.
    scratch: np.ndarray
    # Another thread sets stop[0] to end the run.
    stop: np.ndarray
    # Before this time a joint policy may choose an empty queue, and the server idles until the next arrival.
    idle_until: float
