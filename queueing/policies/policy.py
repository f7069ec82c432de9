"""`Policy`, which users write, and `ResolvedPolicy`, which adds what the rest of pcmu asks of a policy."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from queueing.errors import InputError, is_number
from queueing.policies.belief import Belief
from queueing.quantities import Time
from queueing.system import System
from queueing.theory import LIMIT_POLICIES

Index: TypeAlias = Callable[[Belief, int, int, Time, Time], float]
Grid: TypeAlias = Mapping[str, Sequence[float]]
# One value for each of a policy's tunable parameters.
Settings: TypeAlias = tuple[float, ...]

# Every grid point is simulated, so this convention bounds the time of a search.
MAX_GRID_POINTS = 500


class QueueScores(NamedTuple):
    """Each queue's `lowest` score, and the threshold from which a job counts as flagged, or None."""

    lowest: np.ndarray
    flagged_from: float | None


@dataclass(frozen=True, eq=False)
class Policy:
    """An index policy: the oldest job of the queue with the largest index is served next.

    `index(belief, queue, length, age, received)` returns the index of one queue that holds a job. `age` and
    `received` are its oldest job's time in the system and in service. numba compiles the function, so keep
    it to arithmetic that makes no arrays. `parameters`, of shape (n,), reach it as `belief.parameters`.

    `oracle` sorts jobs by true class. `length_only` promises that the index ignores both times, so that it
    is computed less often. `label` names the policy in tables, and `description` says whom it serves.
    `grid` has the values that `select` tries for each parameter, by name and in the parameters' order. It may
    be a function of the system. A policy that is not `deployable` can only be simulated.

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
    _: KW_ONLY
    label: str = ""
    description: str = ""
    grid: Grid | Callable[[System], Grid] | None = None
    deployable: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "label", self.label or self.name)
        object.__setattr__(self, "deployable", self.deployable and not self.oracle)

    def __repr__(self) -> str:
        return (
            f"<Policy {self.name!r}: {self.description}>" if self.description else f"<Policy {self.name!r}>"
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResolvedPolicy(Policy):
    """A `Policy` with the traits that selection, reports and schedulers ask about.

    The traits stay out of the public `Policy`. `get_policy` gives a user's policy the defaults below.
    """

    # Its name in the paper's terms, if it has one.
    paper_name: str = ""
    # Whether `select` tries it on a system without being asked to.
    suits: Callable[[System], bool] = lambda system: True
    # Whether it simply serves in order of arrival, and so needs no classifier and no scheduler.
    is_arrival_order: bool = False
    # What the index measures: a cost rate, its logarithm, a strict priority tier, or nothing in particular.
    scale: Literal["cost", "log", "tier", "any"] = "any"
    # None if the index is linear in the age on this system, so that SQL can sort by it. Otherwise the reason,
    # as a clause for an error message.
    why_no_sql: Callable[[System], str | None] = lambda system: "it goes by the queues' lengths"
    # For a static-priority policy: each queue's tier (higher is served first), from the scores that it holds.
    tiers: Callable[[QueueScores], ArrayLike] = lambda scores: ()
    # Its queues: a candidate's own, those crossed with weight bands, or the fine steps of a sort by a key.
    queues: Literal["plain", "banded", "score", "score*weight"] = "banded"

    @property
    def uses_scores(self) -> bool:
        """Whether the order of service depends on the classifier."""
        return not (self.oracle or self.is_arrival_order)

    @property
    def is_sort(self) -> bool:
        """Whether it sorts by a job's own score, so that a candidate's cuts make no difference."""
        return self.queues in ("score", "score*weight")

    @property
    def needs_weights(self) -> bool:
        """Whether it means nothing unless jobs have weights."""
        return self.queues == "score*weight"

    @property
    def has_limit(self) -> bool:
        """Whether `regret` knows its heavy-traffic limit."""
        return self.name in LIMIT_POLICIES

    def grid_points(self, system: System) -> list[Settings]:
        """List the settings that a search starts from. Without a grid, the list is [()]."""
        values = self._grid(system).values()
        if not all(np.ndim(axis) == 1 and len(axis) and all(map(is_number, axis)) for axis in values):
            raise InputError(f"The grid of {self.name} needs a list of numbers for each parameter.")
        if math.prod(map(len, values)) > MAX_GRID_POINTS:
            raise InputError(f"The grid of {self.name} has over {MAX_GRID_POINTS} points. Try fewer values.")
        return [tuple(map(float, point)) for point in itertools.product(*values)]

    def default_settings(self, system: System) -> Settings:
        """Return the settings to use without a search. Empty settings keep the policy's `parameters`."""
        return () if np.size(self.parameters) else self.grid_points(system)[0]

    def parameters_for(self, settings: Settings, tiers: Settings) -> Settings:
        """Return what its index reads: the `settings`, else the queues' `tiers`, else its own parameters."""
        return settings or tiers or tuple(np.array(self.parameters, float, ndmin=1).tolist())

    def neighbours(self, settings: Settings, step: float) -> list[Settings]:
        """List the settings a factor of `step` away, for a local search. By default there are none."""
        return []

    def reweighted(self, settings: Settings, factors: np.ndarray) -> Settings:
        """Return the settings with each class's cost multiplied by its factor, if the policy allows that."""
        return settings

    def split_factors(self, settings: Settings) -> tuple[Settings, Settings]:
        """Split settings into the policy's parameters and the cost factors that `reweighted` added."""
        return settings, ()

    def order_by(self, settings: Settings) -> str | None:
        """Return the policy as an SQL ORDER BY clause over score, weight and age, if it is that simple."""
        return None

    def in_words(self, settings: Settings, system: System) -> str:
        """Describe which job it serves next, as a sentence without its full stop."""
        description = self.description or f"serve the oldest job of the queue that {self.name} ranks highest"
        sentence = description[0].upper() + description[1:].rstrip(".")
        values = [f"{name} = {value:g}" for name, value in zip(self._grid(system), settings, strict=False)]
        return f"{sentence}, with {' and '.join(values)}" if values else sentence

    def _grid(self, system: System) -> Grid:
        return self.grid(system) if callable(self.grid) else self.grid or {}


class JointPolicy(ResolvedPolicy):
    """A policy that looks at all queues at once, such as a Q-network.

    In place of an index, its function is `choose(belief, state, now)`, which returns the queue to serve. It
    may return an empty queue, and so idle, only before `state.idle_until`.
    """
