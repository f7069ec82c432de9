"""What a policy takes the queues to be, in a form that compiled code reads."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from queueing.policies.curves import Curves, cost_curves
from queueing.system import System
from queueing.theory.flows import believed_flow, nominal_classes


class Belief(NamedTuple):
    """What the scheduler takes the queues to be. A queue is a predicted class l; k is a true class."""

    arrival_rate: np.ndarray  # λ̃_l
    service_rate: np.ndarray  # μ̃_l
    predicted_slope: Curves  # C̃_l′
    nominal_slope: Curves  # C′ of the class that l is named after
    true_slope: Curves  # C_k′
    true_service_time: np.ndarray  # 1/μ_k
    # Queue l holds true classes member[starts[l]:starts[l + 1]], slowest first, in shares member_share.
    starts: np.ndarray
    member: np.ndarray
    member_share: np.ndarray
    parameters: np.ndarray


def make_belief(
    system: System, confusion: Any, nominal: Any = None, parameters: Sequence[float] = ()
) -> Belief:
    confusion = system.check_confusion(confusion)
    nominal = nominal_classes(system, confusion, nominal)
    flow = believed_flow(system, confusion, nominal)
    rates, slopes = flow.sum(axis=0), cost_curves(system, slope=True)
    shares = (flow / rates).T
    slowest_first = np.argsort(system.service_rates, kind="stable")
    queue, rank = np.nonzero(shares[:, slowest_first])
    return Belief(
        arrival_rate=rates,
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
