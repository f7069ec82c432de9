"""What a policy is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Policy:
    """`index(belief, queue, length, age, received)` scores one queue that holds a job.

    `age` and `received` are its oldest job's time in the system and in service. `oracle` sorts jobs by
    true class. `length_only` promises that the index ignores both times, so it is recomputed less often.
    `parameters` reach the index as `belief.parameters`.
    """

    name: str
    index: Callable[..., Any]
    oracle: bool = False
    length_only: bool = False
    parameters: Any = ()


class JointPolicy(Policy):
    """Its function is `choose(belief, state, now)`, which sees all queues and returns a non-empty one."""
