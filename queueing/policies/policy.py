"""What a policy is."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from numpy.typing import ArrayLike

from queueing.policies.belief import Belief
from queueing.quantities import Time

Index: TypeAlias = Callable[[Belief, int, int, Time, Time], float]


@dataclass(frozen=True, eq=False)
class Policy:
    """A serving order: the oldest job of the queue with the largest index goes next.

    `index(belief, queue, length, age, received)` returns the index of one queue that holds a job. `age` and
    `received` are its oldest job's time in the system and in service. numba compiles the function, so keep
    it to arithmetic that makes no arrays. `parameters`, of shape (n,), reach it as `belief.parameters`.

    `oracle` sorts jobs by true class. `length_only` promises that the index ignores both times, so that it
    is computed less often.

    >>> from queueing import Policy, preset, simulate
    >>> def first_class_first(belief, queue, length, age, received):
    ...     return -1.0 * queue
    >>> policy = Policy("priority", first_class_first, length_only=True)
    >>> run = simulate(preset("two_class"), [policy, "fcfs"])
    >>> print(run["priority"].mean_wait < run["fcfs"].mean_wait)
    [ True False]
    """

    name: str
    index: Index
    oracle: bool = False
    length_only: bool = False
    parameters: ArrayLike = ()


class JointPolicy(Policy):
    """Its function is `choose(belief, state, now)`, which sees all queues and returns one.

    That must hold a job from `state.idle_until` on.
    """
