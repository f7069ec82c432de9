"""The queues as the simulator holds them, which a joint policy reads."""

from typing import NamedTuple

import numpy as np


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
