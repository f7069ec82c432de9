"""Choose the serving order by simulating held-out folds, and measure what the recommendation saves."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from evaluate.selection.candidates import Candidate, Role, shares
from evaluate.selection.validation import Validated
from queueing.simulator import Arm, simulate
from queueing.system import System

_DEPLOYABLE = ("posterior", "pcmu_age", "pcmu", "fcfs")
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
    arms = [Arm(policy, *fold) for policy in _DEPLOYABLE for fold in folds]
    paths = max(affordable_paths(system, paths) // len(folds), 2)
    outcomes = simulate(
        system, arms, paths=paths, seed=choosing_seed(seed), preemptive=False, show_progress=True
    ).outcomes
    costs = np.reshape([outcome.cost for outcome in outcomes], (len(_DEPLOYABLE), -1)).mean(axis=1)
    return dict(sorted(zip(_DEPLOYABLE, costs.tolist(), strict=True), key=lambda item: item[1]))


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
        "recommended": (roles["recommended"], policy, False),
        "fcfs": (roles["base"], "fcfs", False),
        "paper_rule": (roles["selected"], "pcmu", True),
        "most_accurate": (roles["most_accurate"], "pcmu", True),
        "base": (roles["base"], "pcmu", True),
        "index": (roles["base"], policy, False),
        "bins": (roles["base_bins"], policy, False),
    }
    arms = {
        way: Arm(way[1], way[0].believed, way[0].actual, way[0].nominal, preemptive=way[2])
        for way in ways.values()
    }
    run = simulate(
        system, list(arms.values()), paths=paths, seed=seed, accounting=accounting, show_progress=True
    )
    savings = {}
    for role, way in ways.items():
        position = list(arms).index(way)
        outcome, ratio = run[position], run.ratio(0, position)
        savings[role] = Saving(
            way[0].name, way[1], outcome.cost, outcome.stderr, 1 - ratio.value, ratio.stderr
        )
    return savings
