"""The inputs of a policy, as named tuples of arrays that compiled code can read.

`Belief` is fixed for a run: the rates and costs that the policy assumes for each queue. `Curves` holds those
costs or their slopes, and `curve` evaluates one. `QueueState` is what changes as the event loop runs.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from queueing.compiled import inlined
from queueing.quantities import ConfusionMatrix, FloatArray, Time
from queueing.system import System
from queueing.system.costs import Cost
from queueing.theory.ages import believed_flow, nominal_classes, queue_weights

# The forms of `Curves`. The first two are fast paths for the paper's quadratic costs and their slopes.
LINEAR, _SQUARE, _POWERS, _TABLE = range(4)
# The grid on which a `ConvexCost` is tabulated. Knots 1.2% apart give about four significant figures.
_DECADES, _PER_DECADE = 14, 200


class Curves(NamedTuple):
    """Functions of time, one for each row of `values`. Each is 0 up to its `onset`.

    If `form` is `_TABLE`, `axis` holds times and `values` the functions at those times. Otherwise each
    function is a sum of terms: values[row, i]·(time − deadlines[i])^axis[i], counted from that deadline on.
    """

    form: int
    axis: np.ndarray
    values: np.ndarray
    deadlines: np.ndarray
    onset: np.ndarray

    def mixed(self, weights: np.ndarray) -> "Curves":
        """Return the weighted sums of these functions, one for each row of `weights`."""
        onset = np.where(weights > 0, self.onset, np.inf).min(axis=1)
        return self._replace(values=np.ascontiguousarray(weights @ self.values), onset=onset)


def cost_curves(system: System, *, slope: bool = False) -> Curves:
    """Return each true class's cost C_k, or with `slope` its derivative C_k′."""
    sums_of_powers = [cost for cost in system.costs if isinstance(cost, Cost)]
    if len(sums_of_powers) < len(system):
        return _tabulated(system, slope)
    terms = sorted({(power, deadline) for cost in sums_of_powers for _, power, deadline in cost.parts})
    column = {term: position for position, term in enumerate(terms)}
    values = np.zeros((len(system), len(terms)))
    for k, cost in enumerate(sums_of_powers):
        for coefficient, power, deadline in cost.parts:
            values[k, column[power, deadline]] += coefficient
    powers, deadlines = np.array(terms).T.copy()
    if slope:
        powers, values = powers - 1, values * powers
    form = _POWERS
    if not deadlines.any():
        form = {(1.0,): LINEAR, (2.0,): _SQUARE}.get(tuple(powers), _POWERS)
    onset = np.where(values > 0, deadlines, np.inf).min(axis=1)
    return Curves(form, powers, values, deadlines, onset)


def _tabulated(system: System, slope: bool) -> Curves:
    """Tabulate the costs or their slopes at 0, and from 1e-5 to 1e9 times the shortest mean service time."""
    start = 1e-5 / system.service_rates.max()  # shorter times are rare, and share one linear segment
    times = np.append(0, start * np.logspace(0, _DECADES, _DECADES * _PER_DECADE + 1))
    values = np.array([cost.slope(times) if slope else cost(times) for cost in system.costs])
    return Curves(_TABLE, times, values, np.empty(0), times[(values > 0).argmax(axis=1)])


@inlined
def curve(curves: Curves, row: int, time: Time) -> float:
    """Evaluate function `row` of `curves`, a cost or a cost's slope, at a job's time in the system.

    A belief's curves are slopes, in cost per time unit. `row` is a queue for `predicted_slope` and
    `nominal_slope`, and a true class for `true_slope`. This is the index of the policy `pcmu_age`:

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
    # The knots are geometric from axis[1] on. Past the last, the final segment is extrapolated.
    knot = 0 if time < axis[1] else min(1 + int(_PER_DECADE * math.log10(time / axis[1])), len(axis) - 2)
    fraction = (time - axis[knot]) / (axis[knot + 1] - axis[knot])
    return curves.values[row, knot] + fraction * (curves.values[row, knot + 1] - curves.values[row, knot])


@inlined
def _power(base: float, exponent: float) -> float:
    """Return base^exponent, with fast paths for small whole exponents."""
    if exponent == 0:
        return 1.0
    if exponent == 1:
        return base
    if exponent == 2:
        return base * base
    return base ** int(exponent) if exponent == int(exponent) else base**exponent


class Belief(NamedTuple):
    """The rates and costs that a policy assumes. A queue is a predicted class l, and k is a true class.

    By queue: `arrival_rate` is λ̃_l, `service_rate` is μ̃_l, and `predicted_slope` is C̃_l′, the mean
    slope of its jobs' costs. `nominal_slope` is C′ of the true class that the queue stands for.
    `weight` is its jobs' mean weight, by which both slopes are already multiplied.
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
    weight: FloatArray

    def __repr__(self) -> str:
        return (
            f"<Belief: {len(self.arrival_rate)} queues, {len(self.true_service_time)} true classes, "
            f"{len(self.parameters):,} parameters>"
        )


def make_belief(
    system: System,
    confusion: ConfusionMatrix,
    nominal: ArrayLike | None = None,
    parameters: ArrayLike = (),
    weights: ArrayLike | None = None,
) -> Belief:
    """Return the belief implied by a confusion matrix. `nominal` is the true class each queue stands for."""
    confusion = system.check_confusion(confusion)
    nominal = nominal_classes(system, confusion, nominal)
    flow = believed_flow(system, confusion, nominal)
    rates, slopes = flow.sum(axis=0), cost_curves(system, slope=True)
    shares, weight = (flow / rates).T, queue_weights(confusion, weights)
    slowest_first = np.argsort(system.service_rates, kind="stable")
    queue, rank = np.nonzero(shares[:, slowest_first])
    return Belief(
        arrival_rate=rates / (system.reviewers if system.sharing == "dealt" else 1),
        service_rate=1 / (shares @ (1 / system.service_rates)),
        predicted_slope=slopes.mixed(shares * weight[:, None]),
        nominal_slope=slopes.mixed(np.eye(len(system))[nominal] * weight[:, None]),
        true_slope=slopes,
        true_service_time=1 / system.service_rates,
        starts=np.searchsorted(queue, np.arange(len(rates) + 1)).astype(np.uint32),
        member=slowest_first[rank].astype(np.uint32),
        member_share=shares[queue, slowest_first[rank]],
        parameters=np.array(parameters, float),
        weight=weight,
    )


class QueueState(NamedTuple):
    """The queues during a run of an event loop. Each is a linked list of jobs, oldest first.

    In the loops of `simulator/event_loop.py`, a list holds all jobs that will ever join the queue, of which
    `length` have arrived.
    """

    # One entry for each queue.
    length: np.ndarray
    head: np.ndarray  # its oldest unfinished job, arrived or not
    last_index: np.ndarray  # the current index, if the policy is `length_only`
    index_by_length: np.ndarray  # that index at each short length, NaN until it is needed
    # One bit for each queue: whether it holds a job, unless the policy is `length_only`.
    occupied: np.ndarray
    # One entry for each job.
    next_in_queue: np.ndarray
    received: np.ndarray  # its time in service so far
    arrival: np.ndarray
    # Working memory for a `JointPolicy`, as long as its parameters.
    scratch: np.ndarray
    # Another thread sets stop[0] to end the run.
    stop: np.ndarray
    # Before this time a joint policy may choose an empty queue, and the server idles until the next arrival.
    idle_until: float
