"""The queues as the simulator holds them, which a joint policy reads."""

from typing import NamedTuple

import numpy as np


class Lines(NamedTuple):
    """The state of the queues. `head` is each queue's oldest unfinished job, arrived or not."""

    length: np.ndarray
    head: np.ndarray
    noted: np.ndarray  # the last index of a length-only policy
    by_length: np.ndarray  # that index for each queue and short length, NaN until it is needed
    behind: np.ndarray  # per job: the next job of its queue
    received: np.ndarray  # per job: time in service
    arrival: np.ndarray
    scratch: np.ndarray
    stop: np.ndarray  # another thread sets stop[0] to end the run
