"""What a policy is."""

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
Settings: TypeAlias = tuple[float, ...]

MAX_GRID_POINTS = 500


class QueueScores(NamedTuple):
    """Each queue's `lowest` score, and the score from which a job counts as flagged, if there is one."""

    lowest: np.ndarray
    flagged_from: float | None


@dataclass(frozen=True, eq=False)
class Policy:
    """A serving order: the oldest job of the queue with the largest index goes next.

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


@dataclass(frozen=True, eq=False, kw_only=True)
class Rule(Policy):
    """A policy as the rest of pcmu sees it. Users' policies get the defaults, and ours say more.

    It is apart from `Policy` so that these traits are no part of the public interface.
    """

    # Its name in the paper's terms, if it has one.
    paper_name: str = ""
    # Whether `select` tries it on a system without being asked to.
    suits: Callable[[System], bool] = lambda system: True
    # Whether it simply serves in order of arrival, and so needs no classifier and no scheduler.
    is_arrival_order: bool = False
    # What the index is: a rate of cost, the logarithm of one, a tier that no age makes up, or any number.
    scale: Literal["cost", "log", "tier", "any"] = "any"
    # Why its index is no line in the age on a system, in words that follow "as". None if it is one.
    why_no_sql: Callable[[System], str | None] = lambda system: "it goes by the queues' lengths"
    # The parameters of a policy that goes by the scores, and is given no settings.
    tiers: Callable[[QueueScores], ArrayLike] = lambda scores: ()

    @property
    def uses_scores(self) -> bool:
        return not (self.oracle or self.is_arrival_order)

    @property
    def has_limit(self) -> bool:
        """Whether `regret` knows its heavy-traffic limit."""
        return self.name in LIMIT_POLICIES

    def grid_points(self, system: System) -> list[Settings]:
        """List the settings that a search starts from. A policy without a grid has one, which is empty."""
        values = self._grid(system).values()
        if not all(np.ndim(axis) == 1 and len(axis) and all(map(is_number, axis)) for axis in values):
            raise InputError(f"The grid of {self.name} needs a list of numbers for each parameter.")
        if math.prod(map(len, values)) > MAX_GRID_POINTS:
            raise InputError(f"The grid of {self.name} has over {MAX_GRID_POINTS} points. Try fewer values.")
        return [tuple(map(float, point)) for point in itertools.product(*values)]

    def usual_settings(self, system: System) -> Settings:
        """Return the settings for where no search chooses them."""
        return () if np.size(self.parameters) else self.grid_points(system)[0]

    def neighbours(self, settings: Settings, step: float) -> list[Settings]:
        """List the settings that lie a factor of `step` away, if the grid can be refined."""
        return []

    def reweighted(self, settings: Settings, factors: np.ndarray) -> Settings:
        """Return the settings with each class's cost multiplied by its factor, if the policy allows that."""
        return settings

    def split_factors(self, settings: Settings) -> tuple[Settings, Settings]:
        """Part the policy's own settings from the factors that `reweighted` added."""
        return settings, ()

    def in_words(self, settings: Settings, system: System) -> str:
        """Say whom it serves next, as a sentence without its full stop."""
        values = [f"{name} = {value:g}" for name, value in zip(self._grid(system), settings, strict=False)]
        words = self.description or f"serve the oldest job of the queue that {self.name} ranks highest"
        return words[0].upper() + words[1:].rstrip(".") + f", with {' and '.join(values)}" * bool(values)

    def _grid(self, system: System) -> Grid:
        return self.grid(system) if callable(self.grid) else self.grid or {}


class JointPolicy(Rule):
    """Its function is `choose(belief, state, now)`, which sees all queues and returns one.

    That must hold a job from `state.idle_until` on.
    """
