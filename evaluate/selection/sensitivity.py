"""What-if checks on the recommendation: a wrong cost or rate, and one shared queue for all reviewers.

The first is a one-at-a-time sensitivity analysis, by regret under the nearest quadratic costs. The second is
simulated, for reviewers who today are *dealt* jobs at random and so each have their own queue.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from evaluate.candidates import Candidate
from evaluate.comparison.evaluators import budgeted_paths
from evaluate.comparison.savings import simulate_savings
from evaluate.comparison.strategy import Strategy
from evaluate.selection.cuts import efficiency, efficiency_at, loads_and_cost_flows
from queueing.policies import FCFS
from queueing.simulator import simulate
from queueing.system import System
from queueing.system.capacity import non_abandoning_load
from queueing.system.shifts import MAX_REVIEWERS

_FACTORS = (0.5, 2.0)
# The power of each parameter in a class's load λ/μ, and in its cost flow λ·c.
_EXPONENTS = {"cost": (0, 1), "arrival_rate": (1, 1), "service_rate": (-1, 0)}
# Over this load, sharing is judged over the system's own horizon. A convention: the time to reach the steady
# state grows as 1/(1 − load)².
_MAX_LONG_RUN_LOAD = 0.95


@dataclass(frozen=True)
class Sensitivity:
    """What happens if one `parameter` of one `job_class` is multiplied by `factor`.

    Attributes:
        selected: The candidate that would then be best.
        extra_cost: The recommended candidate's relative excess regret over the best one, both replanned.
        unchanged_cost: The same if the plan's priorities are kept too, as a deployed scheduler would.
        overloads: Whether a team could then not keep up.
    """

    job_class: str
    parameter: str
    factor: float
    selected: str
    extra_cost: float
    unchanged_cost: float | None = None
    overloads: bool = False


@dataclass(frozen=True)
class Sharing:
    """The whole team's costs under FCFS and under the recommended plan, with jobs dealt and shared.

    They are per time unit if `is_long_run`, and else over the system's horizon. `saving` is the plan's over
    FCFS with a shared queue. Its 95% `interval` covers the sampling errors of the simulation and of the rows.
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


def sensitivities(system: System, recommended: Candidate, others: Sequence[Candidate]) -> list[Sensitivity]:
    """Halve and double each cost and rate in turn, and find the best candidate for each case.

    Bins are compared only with bins, and other candidates only with each other.
    """
    is_bins = recommended.kind == "bins"
    peers = [other for other in others if other is not recommended and (other.kind == "bins") == is_bins]
    candidates = [recommended, *peers]
    weights = loads_and_cost_flows(system)
    matrices = _stack_matrices(system, candidates)

    totals = np.einsum("wk,ckl->wcl", weights, matrices)  # (load, cost flow) by candidate and queue
    planned_loads, planned_costs = totals[:, 0]  # candidate 0 is the recommended one
    planned_ages = planned_loads / np.where(planned_costs > 0, planned_costs, 1)
    # A peer may look better on the rows that it was fitted to, yet it lost. Scale it down to start level.
    handicaps = np.maximum(efficiency(*totals) / efficiency(planned_loads, planned_costs), 1)
    spare_capacity = system.on_duty - non_abandoning_load(system)

    cases = []
    for k, parameter, factor in itertools.product(range(len(system)), _EXPONENTS, _FACTORS):
        change = weights[:, k] * (factor ** np.array(_EXPONENTS[parameter]) - 1)
        loads, costs = totals + change[:, None, None] * matrices[:, k]
        efficiencies = efficiency(loads, costs) / handicaps
        # Rounding lets the recommendation win a tie.
        extra_costs = np.round(efficiencies / efficiencies[0] - 1, 12)
        best = int(extra_costs.argmax())
        unchanged_cost = efficiencies[best] / efficiency_at(planned_ages, loads[0], costs[0]) - 1
        # `change[0]` is the change in load. A class whose jobs abandon sheds its own excess load.
        overloads = system.is_long_run and not system.abandonment_rates[k] and change[0] >= spare_capacity
        cases.append(
            Sensitivity(
                job_class=system.names[k],
                parameter=parameter,
                factor=factor,
                selected=candidates[best].name,
                extra_cost=float(extra_costs[best]),
                unchanged_cost=float(max(unchanged_cost, extra_costs[best])),
                overloads=bool(overloads),
            )
        )
    return cases


def _stack_matrices(system: System, candidates: Sequence[Candidate]) -> np.ndarray:
    """Stack the candidates' planned confusion matrices, padded to one width with empty queues."""
    queues = max(len(candidate.nominal) for candidate in candidates)
    matrices = np.zeros((len(candidates), len(system), queues))
    for matrix, candidate in zip(matrices, candidates, strict=True):
        matrix[:, : len(candidate.nominal)] = candidate.believed
    return matrices


def compare_sharing(system: System, strategy: Strategy, paths: int, seed: int) -> Sharing | None:
    """Simulate the strategy and FCFS with jobs dealt and shared. Return None if jobs are not dealt."""
    if round(dealt_reviewers(system)) < 2:
        return None
    if system.load <= _MAX_LONG_RUN_LOAD and not (system.arrival_shift or system.service_shift):
        system = replace(system, horizon=math.inf)

    strategies = [strategy, Strategy(strategy.candidate, FCFS)]
    team = replace(_whole_team(system), sharing="shared")
    arms = [compared.arm() for compared in strategies]
    dealt, dealt_fcfs = simulate(
        system, arms, paths=budgeted_paths(system, paths), seed=seed, show_progress=True
    )
    shared, shared_fcfs = simulate_savings(team, strategies, budgeted_paths(team, paths), seed)
    # Without `sharing`, the system is one reviewer's queue, of which the team has this many.
    copies = 1 if system.sharing else team.reviewers
    return Sharing(
        reviewers=team.reviewers,
        is_long_run=system.is_long_run,
        dealt_fcfs=dealt_fcfs.cost * copies,
        dealt_fcfs_stderr=dealt_fcfs.stderr * copies,
        dealt_recommended=dealt.cost * copies,
        shared_fcfs=shared_fcfs.cost,
        shared_fcfs_stderr=shared_fcfs.stderr,
        shared_recommended=shared.cost,
        saving=shared_fcfs.saving,
        saving_stderr=shared_fcfs.saving_stderr,
        interval=shared_fcfs.interval,
    )


def dealt_reviewers(system: System) -> float:
    """Return the number of reviewers who are dealt jobs at random, or 1 if none is."""
    # A one-reviewer system may model one of several equal reviewers. `one_of` is their number.
    return system.reviewers if system.sharing == "dealt" else system.one_of


def with_team_arrivals(system: System) -> System:
    """Return the system with the whole team's arrivals, where it had one reviewer's share of them."""
    classes = [replace(c, arrival_rate=c.arrival_rate * system.one_of) for c in system.classes]
    return replace(system, classes=classes, one_of=1)


def _whole_team(system: System) -> System:
    """Turn a system of one reviewer's share of the jobs into that of all the reviewers, at the same load."""
    if system.sharing:
        return system
    reviewers = min(max(round(system.one_of), 1), MAX_REVIEWERS)
    return replace(system, sharing="dealt", reviewers=reviewers, one_of=1).at_load(system.load)
