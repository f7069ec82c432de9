"""What a wrong cost or rate would do to the recommendation. It is judged by the quadratic stand-in.

For reviewers who are dealt jobs at random: what one shared queue would change.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from evaluate.candidates import Candidate
from evaluate.comparison.evaluators import affordable_paths
from evaluate.comparison.savings import simulate_savings
from evaluate.comparison.strategy import Strategy
from evaluate.selection.cuts import class_weights, efficiency, efficiency_at
from queueing.policies import FCFS
from queueing.simulator import simulate
from queueing.system import System
from queueing.system.capacity import staying_work
from queueing.system.shifts import MAX_REVIEWERS

# How each parameter's factor acts on a class's load and on its cost flow.
_EXPONENTS = {"cost": (0, 1), "arrival_rate": (1, 1), "service_rate": (-1, 0)}


@dataclass(frozen=True)
class Sensitivity:
    """With one parameter scaled, `selected` is the best candidate. Both costs are shares of its regret.

    `extra_cost` is that of keeping the recommended candidate, and `unchanged_cost` that of also keeping the
    plan's priorities, as a deployed scheduler would. The change `overloads` a team that
    could then not keep up.
    """

    job_class: str
    parameter: str
    factor: float
    selected: str
    extra_cost: float
    unchanged_cost: float | None = None
    overloads: bool = False


def sensitivities(system: System, recommended: Candidate, others: Sequence[Candidate]) -> list[Sensitivity]:
    """Halve and double each cost and rate in turn. Bins are set against bins, and others against others."""
    is_bins = recommended.kind == "bins"
    rivals = [own for own in others if own is not recommended and (own.kind == "bins") == is_bins]
    candidates, weights = [recommended, *rivals], class_weights(system)
    stack = np.zeros((len(candidates), len(system), max(len(own.nominal) for own in candidates)))
    for matrix, own in zip(stack, candidates, strict=True):
        matrix[:, : len(own.nominal)] = own.believed

    totals = np.einsum("wk,ckl->wcl", weights, stack)
    ages = totals[0, 0] / np.where(totals[1, 0] > 0, totals[1, 0], 1)
    # A rival that looks better on the rows that it was fitted to has lost all the same, so it starts level.
    handicaps = np.maximum(efficiency(*totals) / efficiency(*totals[:, 0]), 1)

    found, room = [], system.on_duty - staying_work(system)
    for k, parameter, factor in itertools.product(range(len(system)), _EXPONENTS, (0.5, 2.0)):
        change = weights[:, k] * (factor ** np.array(_EXPONENTS[parameter]) - 1)
        changed = totals + change[:, None, None] * stack[:, k]
        efficiencies = efficiency(*changed) / handicaps
        extra = np.round(efficiencies / efficiencies[0] - 1, 12)
        best = int(extra.argmax())
        unchanged = max(efficiencies[best] / efficiency_at(ages, *changed[:, 0]) - 1, extra[best])
        name = candidates[best].name
        costs = float(extra[best]), float(unchanged)
        overloads = bool(system.is_long_run and not system.leaving_rates[k] and change[0] >= room)
        found.append(Sensitivity(system.names[k], parameter, factor, name, *costs, overloads))
    return found


# Over this load the long run takes too long to reach, and the system's own horizon is used.
_MOST_LOAD = 0.95


@dataclass(frozen=True)
class Sharing:
    """The whole team's costs under FCFS and under the recommended plan, with jobs dealt and shared.

    They are per time unit if `is_long_run`, and else over the system's horizon. `saving` is the plan's over
    FCFS with a shared queue. Its 95% `interval` covers the simulation's noise and that of the rows.
    """

    reviewers: int
    is_long_run: bool
    dealt_fcfs: float
    dealt_fcfs_stderr: float
    dealt_recommended: float
    shared_fcfs: float
    shared_fcfs_stderr: float
    shared_recommended: float
    saving: float
    saving_stderr: float
    interval: tuple[float, float] | None = None


def dealt_reviewers(system: System) -> float:
    """How many are dealt the jobs, or 1 if nobody is."""
    return system.reviewers if system.sharing == "dealt" else system.one_of


def all_jobs(system: System) -> System:
    """With the arrivals of the whole team, where it had one reviewer's share of them."""
    classes = [replace(own, arrival_rate=own.arrival_rate * system.one_of) for own in system.classes]
    return replace(system, classes=classes, one_of=1)


def whole_team(system: System) -> System:
    """A system of one reviewer's share of the jobs as that of all the reviewers, at the same load."""
    if system.sharing:
        return system
    reviewers = min(max(round(system.one_of), 1), MAX_REVIEWERS)
    return replace(system, sharing="dealt", reviewers=reviewers, one_of=1).at_load(system.load)


def check_sharing(system: System, strategy: Strategy, paths: int, seed: int) -> Sharing | None:
    if round(dealt_reviewers(system)) < 2:
        return None
    if system.load <= _MOST_LOAD and not (system.arrival_shift or system.service_shift):
        system = replace(system, horizon=math.inf)

    strategies = [strategy, Strategy(strategy.candidate, FCFS)]
    team = replace(whole_team(system), sharing="shared")
    arms = [compared.arm() for compared in strategies]
    dealt = simulate(system, arms, paths=affordable_paths(system, paths), seed=seed, show_progress=True)
    shared, shared_fcfs = simulate_savings(team, strategies, affordable_paths(team, paths), seed)
    copies = 1 if system.sharing else team.reviewers
    return Sharing(
        reviewers=team.reviewers,
        is_long_run=system.is_long_run,
        dealt_fcfs=dealt[1].cost * copies,
        dealt_fcfs_stderr=dealt[1].stderr * copies,
        dealt_recommended=dealt[0].cost * copies,
        shared_fcfs=shared_fcfs.cost,
        shared_fcfs_stderr=shared_fcfs.stderr,
        shared_recommended=shared.cost,
        saving=shared_fcfs.saving,
        saving_stderr=shared_fcfs.saving_stderr,
        interval=shared_fcfs.interval,
    )
