"""What a policy reads, in a form for compiled code: what it takes the queues to be, and their state."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from queueing.policies.curves import Curves, cost_curves
from queueing.quantities import ConfusionMatrix, FloatArray
from queueing.system import System
from queueing.theory.flows import believed_flow, nominal_classes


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
