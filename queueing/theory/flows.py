"""The flow of each true class into each predicted class, as a policy believes it to be."""

import numpy as np
from numpy.typing import ArrayLike

from queueing.errors import InputError
from queueing.quantities import ConfusionMatrix
from queueing.system import System

TRICKLE = 1e-12


def nominal_classes(system: System, confusion: np.ndarray, nominal: ArrayLike | None = None) -> np.ndarray:
    """The true class that each predicted class stands for: itself if Q is square, else its commonest."""
    if nominal is None:
        square = confusion.shape[-1] == len(system)
        nominal = np.arange(len(system)) if square else (system.arrival_rates[:, None] * confusion).argmax(-2)
    nominal = np.asarray(nominal)
    if nominal.shape[-1:] != confusion.shape[-1:] or not np.isin(nominal, range(len(system))).all():
        raise InputError("nominal needs one true class's position for each predicted class.")
    return np.broadcast_to(nominal.astype(int), confusion.shape[:-2] + confusion.shape[-1:])


def believed_flow(system: System, confusion: np.ndarray, nominal: np.ndarray) -> np.ndarray:
    """f[k,l] = λ_k·Q[k,l]. A class that nobody is believed to land in gets a trickle of its nominal class."""
    flow = system.arrival_rates[:, None] * confusion
    *stack, unseen = np.nonzero(system.arrival_rates @ confusion == 0)
    sources = nominal[(*stack, unseen)]
    flow[(*stack, sources, unseen)] = TRICKLE * system.arrival_rates[sources]
    return flow


def actual_and_believed(
    system: System, confusion: ConfusionMatrix, believed: ConfusionMatrix | None, nominal: ArrayLike | None
) -> tuple[np.ndarray, ...]:
    """The Q that jobs follow, the believed flow and the nominal classes, all for one stack of matrices."""
    actual = system.check_confusion(confusion)
    planned = actual if believed is None else system.check_confusion(believed)
    if planned.shape[-1] != actual.shape[-1]:
        raise InputError("The believed and actual confusion matrices need the same predicted classes.")
    actual, planned = np.broadcast_arrays(actual, planned)
    nominal = nominal_classes(system, planned, nominal)
    return actual, believed_flow(system, planned, nominal), nominal
