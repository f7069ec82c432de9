"""The one-line rules that teams run: a sort by score or by score × weight, perhaps with overdue jobs first.

Queues are first in, first out, so a sort runs on many narrow ranges of its key, each of which is a tier.
`evaluate/layouts.py` makes those queues.
"""

import numpy as np

from queueing.compiled import unsigned
from queueing.errors import InputError
from queueing.policies.belief import Belief
from queueing.policies.indices import Queues, TabulatedPolicy, implied_scores, tier_ranks
from queueing.policies.policy import Grid, Settings
from queueing.system import System
from queueing.system.times import time_in_words

# The overdue times that a search starts from: in mean service times, and as shares of each deadline or
# target. They can be coarse, as the search refines the best.
_SERVICE_MULTIPLES, _DEADLINE_SHARES = (1, 3, 9, 27, 81, 243), (0.6, 0.9)
# Of many deadlines, this many are used, from the shortest to the longest.
_MAX_DEADLINES = 3


def overdue_or_tier(belief: Belief, queue: int, length: int, age: float, received: float) -> float:
    """Rank an overdue job by its age, above all others. Rank any other by its tier, and then by its age."""
    table = belief.parameters  # from `pack_tiers`
    if age > table[0]:
        return len(table) + age / table[1]
    return table[unsigned(2 + queue)] + age / (age + table[1])


def pack_tiers(system: System, queues: Queues, parameters: np.ndarray) -> np.ndarray:
    """Return the overdue time, an age scale and each queue's rank.

    `parameters` may have an overdue time, or a tier for each queue, or both in that order.
    """
    has_time = len(parameters) in (1, 1 + len(queues.nominal))
    overdue_after, tiers = parameters[0] if has_time else np.inf, parameters[int(has_time) :]
    if not overdue_after >= 0:
        raise InputError(f"The time after which a job is overdue must be 0 or more, not {overdue_after}.")
    ranks = tier_ranks(queues, tiers if len(tiers) else implied_scores(system, queues) * queues.weights)
    return np.r_[overdue_after, 1 / system.service_rates.min(), ranks]


def overdue_times(system: System) -> Grid:
    """Return the search grid. Its first point, just short of the last deadline, is the default."""
    targets = [job_class.target.within for job_class in system.classes if job_class.target]
    deadlines = sorted({*system.deadlines, *targets}, reverse=True)
    if len(deadlines) > _MAX_DEADLINES:
        deadlines = [deadlines[i] for i in np.linspace(0, len(deadlines) - 1, _MAX_DEADLINES).astype(int)]
    mean_service = system.work_rate / float(system.arrival_rates.sum())
    near_deadlines = [share * deadline for deadline in deadlines for share in _DEADLINE_SHARES[::-1]]
    multiples = np.roll(_SERVICE_MULTIPLES, len(_SERVICE_MULTIPLES) // 2 + 1).tolist()  # a middle one leads
    return {"overdue time": [*near_deadlines, *(multiple * mean_service for multiple in multiples)]}


def overdue_times_for_targets(system: System) -> Grid:
    """Return the same grid if there are targets, which a pure sort by weight would miss, and else none."""
    return overdue_times(system) if system.has_targets else {}


class Sort(TabulatedPolicy):
    """A sort by a job's key. Its one setting, if any, is the age past which a job goes first."""

    def parameters_for(self, settings: Settings, tiers: Settings) -> Settings:
        """Join the overdue time and the tiers. A stored plan's settings already hold both."""
        return settings if len(settings) > 1 else (*settings, *tiers)

    def neighbours(self, settings: Settings, step: float) -> list[Settings]:
        """List nearby overdue times. Half steps count too, as the cost turns sharply near a deadline."""
        return [(time * step**power,) for time in settings for power in (-1, -0.5, 0.5, 1)]

    def order_by(self, settings: Settings) -> str:
        """Return the exact sort as an SQL clause. Ages are in the system's time unit."""
        overdue = [f"CASE WHEN age > {time:.6g} THEN age ELSE 0 END DESC" for time in settings]
        return f"ORDER BY {', '.join([*overdue, self.queues.replace('*', ' * ') + ' DESC', 'age DESC'])}"

    def in_words(self, settings: Settings, system: System) -> str:
        """Describe the sort, with its overdue time."""
        highest = f"the job with the highest {self.queues.replace('*', ' × ')}"
        if not settings:
            return f"Serve next {highest}"
        time = time_in_words(settings[0], system.time_unit) + ("" if system.time_unit else " time units")
        return f"Serve the oldest job if it has waited over {time}, and otherwise {highest}"
