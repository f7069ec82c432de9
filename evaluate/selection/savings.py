"""Choose the serving order by simulating held-out folds, and measure what the recommendation saves."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evaluate.selection.candidates import Candidate, Role, shares
from evaluate.selection.validation import Validated
from queueing.simulator import Arm, simulate
from queueing.system import System

DEPLOYABLE = ("posterior", "pcmu_age", "pcmu", "fcfs")
_JOBS_PER_PATH = 200


@dataclass(frozen=True)
class Saving:
    """A way to serve, its simulated cost, and the share of that cost which the recommendation saves."""

    candidate: str
    policy: str
    cost: float
    stderr: float
    saving: float
    saving_stderr: float


class _Way(NamedTuple):
    candidate: Candidate
    policy: str
    preemptive: bool

    def arm(self) -> Arm:
        own = self.candidate
        return Arm(self.policy, own.believed, own.actual, own.nominal, preemptive=self.preemptive)


def affordable_paths(system: System, paths: int) -> int:
    """Fewer paths when each is long, so that the work stays that of `paths` short ones."""
    jobs = system.arrival_rates.sum() * system.horizon
    return int(min(paths, max(paths * _JOBS_PER_PATH / jobs, 10)))


def choosing_seed(seed: int) -> int:
    """For the jobs that a choice is made on. No setting gives this seed, so no reported cost sees them."""
    return seed + 2**32


def choose_policy(system: System, choice: Validated, paths: int, seed: int) -> dict[str, float]:
    """Each policy's mean cost over the folds, without pre-emption, least first."""
    # A class that a fold lacks follows the plan.
    folds = [(plan, shares(held + plan * ~held.any(axis=1, keepdims=True))) for plan, held in choice.folds]
    arms = [Arm(policy, *fold) for policy in DEPLOYABLE for fold in folds]
    paths = max(affordable_paths(system, paths) // len(folds), 2)
    outcomes = simulate(
        system, arms, paths=paths, seed=choosing_seed(seed), preemptive=False, show_progress=True
    ).outcomes
    costs = np.reshape([outcome.cost for outcome in outcomes], (len(DEPLOYABLE), -1)).mean(axis=1)
    return dict(sorted(zip(DEPLOYABLE, costs.tolist(), strict=True), key=lambda item: item[1]))


def simulate_savings(
    system: System,
    roles: Mapping[Role, Candidate],
    policy: str,
    paths: int,
    seed: int,
    accounting: str = "horizon",
) -> dict[str, Saving]:
    """Plans come from validation and jobs from test. Ours never pre-empt; the paper's rule does, as there.

    From `base` through `index` and `bins` to `recommended`, each step changes one thing.
    """
    ways = {
        "recommended": _Way(roles["recommended"], policy, preemptive=False),
        "fcfs": _Way(roles["base"], "fcfs", preemptive=False),
        "paper_rule": _Way(roles["selected"], "pcmu", preemptive=True),
        "most_accurate": _Way(roles["most_accurate"], "pcmu", preemptive=True),
        "base": _Way(roles["base"], "pcmu", preemptive=True),
        "index": _Way(roles["base"], policy, preemptive=False),
        "bins": _Way(roles["base_bins"], policy, preemptive=False),
    }
    distinct = list(dict.fromkeys(ways.values()))
    arms = [way.arm() for way in distinct]
    run = simulate(system, arms, paths=paths, seed=seed, accounting=accounting, show_progress=True)
    recommended, savings = distinct.index(ways["recommended"]), {}
    for name, way in ways.items():
        outcome, ratio = run[distinct.index(way)], run.ratio(recommended, distinct.index(way))
        savings[name] = Saving(
            way.candidate.name, way.policy, outcome.cost, outcome.stderr, 1 - ratio.value, ratio.stderr
        )
    return savings
