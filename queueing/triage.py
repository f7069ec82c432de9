"""The triage system of the paper's Section 7: filter jobs by score, and send the others to reviewers.

`Triage` finds the score thresholds ("levels") that minimise the total cost of eq. 18, with a fractional
number of reviewers at a load of exactly 1. `ReviewerPool` turns the resulting flow of jobs into a whole
number of reviewers, and checks the formulas by simulation. Service times are exponential throughout.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from queueing.errors import InputError, is_number, require_positive
from queueing.simulator import MAX_JOBS_PER_PATH, MAX_SERVERS, simulate
from queueing.simulator.outcomes import Estimate
from queueing.system import System

Pair = tuple[float, float]

# Grid points along each level, for a search over two levels or three. Either grid has about 200,000 points.
_GRID_STEPS = 400
_GRID_STEPS_WITH_REMOVAL = 64
# The simulation budget, in jobs for each path asked for. A convention that trades time against precision.
_JOBS_PER_PATH = 25_000
# A floor on denominators, so that an empty queue gives 0 and not NaN.
_TINY = 1e-300


@dataclass(frozen=True)
class TriageParameters:
    """Rates and costs, each pair as (toxic, non-toxic). The defaults are Appendix I's third case.

    A job costs `filter_costs` if it is passed unreviewed, and `removal_costs` if it is removed unreviewed.
    A reviewed job costs `flagged_costs` (c_tp, c_fp) or `unflagged_costs` (c_fn, c_tn) by its prediction,
    plus c·t²/2 for its time t in the system, with c from `delay_costs`. `reviewer_cost` is per time unit.
    """

    arrival_rates: Pair = (10_000, 40_000)
    service_rates: Pair = (50, 200)
    delay_costs: Pair = (15, 1)
    filter_costs: Pair = (20, -3)
    removal_costs: Pair | None = None
    flagged_costs: Pair = (-3, 3)
    unflagged_costs: Pair = (3, -3)
    reviewer_cost: float = 800
    horizon: float = 1.0

    def __post_init__(self) -> None:
        for key, pair in vars(self).items():
            if not key.endswith(("_rates", "_costs")) or pair is None:
                continue
            if len(pair) != 2 or not all(map(is_number, pair)):
                raise InputError(f"{key} must be two numbers, for label 1 and then label 0, not {pair!r}.")
        for key in ("arrival_rates", "service_rates", "delay_costs"):
            require_positive(key, min(getattr(self, key)))
        require_positive("reviewer_cost", self.reviewer_cost)
        require_positive("horizon", self.horizon)


# The three cases of the paper's Appendix I.
CASES = {
    "filtering": TriageParameters(filter_costs=(200, -3)),
    "hiring": TriageParameters(reviewer_cost=8000),
    "tradeoff": TriageParameters(),
}


class Levels(NamedTuple):
    """Score thresholds, as numbers or as arrays that broadcast.

    A job passes unreviewed below `filter`, is flagged from `toxic` up, and is removed from `removal` up.
    """

    filter: Any
    toxic: Any
    removal: Any = np.inf


class Costs(NamedTuple):
    """The terms of eq. 18 over the horizon, with the fractional `reviewers` (Γ) that make the load 1."""

    reviewers: Any
    filtering: Any
    hiring: Any
    misclassification: Any
    queueing: Any

    @property
    def total(self) -> Any:
        """The sum of the four costs."""
        return self.filtering + self.hiring + self.misclassification + self.queueing


class Triage:
    """The expected cost of any score levels, estimated from labelled scores, and the search for the best."""

    def __init__(self, scores: np.ndarray, toxic: np.ndarray, economy: TriageParameters) -> None:
        self.economy = economy
        self._scores_by_label = np.sort(scores[toxic]), np.sort(scores[~toxic])
        self._distinct_scores = np.unique(scores)

    def _count_below(self, level: Any) -> np.ndarray:
        return np.stack([np.searchsorted(scores, level) for scores in self._scores_by_label], axis=-1)

    def flows(self, levels: Levels) -> tuple[np.ndarray, ...]:
        """Return the rates filtered, unflagged, flagged and removed. The last axis is (toxic, non-toxic)."""
        removal = np.maximum(levels.removal, levels.filter)
        toxic = np.clip(levels.toxic, levels.filter, removal)
        edges = (-np.inf, levels.filter, toxic, removal, np.inf)
        counts = np.broadcast_arrays(*map(self._count_below, edges))
        return tuple(np.diff(counts, axis=0) / counts[-1] * self.economy.arrival_rates)

    def costs(self, levels: Levels) -> Costs:
        """Return the terms of eq. 18 at these levels."""
        economy, horizon = self.economy, self.economy.horizon
        filtered, unflagged, flagged, removed = self.flows(levels)
        service_times = 1 / np.array(economy.service_rates)
        reviewers = (flagged + unflagged) @ service_times
        # Each reviewer's workload W is a driftless reflected Brownian motion, so E ∫W² = σ²t²/2.
        variance = (flagged + unflagged) @ (2 * service_times**2)
        # Σ_l 1/β_l of Proposition 2, over the two queues. A workload costs ½∫W² dt divided by this.
        inverse_level = sum(
            (flow @ service_times) ** 2 / np.maximum(flow @ economy.delay_costs, _TINY)
            for flow in (flagged, unflagged)
        )
        return Costs(
            reviewers=reviewers,
            filtering=horizon
            * (filtered @ economy.filter_costs + removed @ (economy.removal_costs or (0, 0))),
            hiring=horizon * economy.reviewer_cost * reviewers,
            misclassification=horizon
            * (flagged @ economy.flagged_costs + unflagged @ economy.unflagged_costs),
            queueing=horizon**2 * reviewers * variance / (4 * np.maximum(inverse_level, _TINY)),
        )

    def _levels_in(self, low: float, high: float) -> np.ndarray:
        """Return the thresholds worth trying in a range: its two ends, and every distinct score between."""
        scores = self._distinct_scores
        return np.concatenate([[low], scores[(low < scores) & (scores < high)], [high]])

    def best(self, filter_range: Pair, toxic_range: Pair) -> Levels:
        """Return the levels of least total cost, with a removal level if removal has costs.

        One free level is found exactly. Several are found by coordinate descent with exact line searches,
        from the best point of a grid of quantiles.
        """
        for low, high in (filter_range, toxic_range):
            if not 0 <= low <= high <= 1:
                raise InputError(f"Triage levels must lie from 0 to 1, lowest first, not [{low}, {high}].")
        removal = (
            np.append(self._distinct_scores, np.inf) if self.economy.removal_costs else np.array([np.inf])
        )
        axes = [self._levels_in(*filter_range), self._levels_in(*toxic_range), removal]
        steps = _GRID_STEPS_WITH_REMOVAL if self.economy.removal_costs else _GRID_STEPS
        best = Levels(*self._coordinate_descent(axes, self._best_on_grid(axes, steps)))
        return Levels(best.filter, max(best.filter, best.toxic), max(best.filter, best.removal))

    def _best_on_grid(self, axes: list[np.ndarray], steps: int) -> list[float]:
        coarse = [np.unique(axis[np.linspace(0, len(axis) - 1, steps).astype(int)]) for axis in axes]
        totals = self.costs(Levels(*np.ix_(*coarse))).total
        best = np.unravel_index(totals.argmin(), totals.shape)
        return [float(axis[position]) for axis, position in zip(coarse, best, strict=True)]

    def _coordinate_descent(self, axes: list[np.ndarray], start: list[float]) -> list[float]:
        """Move each level in turn to the best place on its axis, until none gains more than rounding."""
        point, best_cost, moved = list(start), np.inf, True
        while moved:
            moved = False
            for position, axis in enumerate(axes):
                totals = self.costs(Levels._make([*point[:position], axis, *point[position + 1 :]])).total
                if totals.min() < best_cost - 1e-12 * abs(totals.min()):
                    best_cost, moved = totals.min(), True
                    point[position] = float(axis[totals.argmin()])
        return point

    def level_at_precision(self, precision: float, filter_range: Pair) -> float | None:
        """Return the baseline's filter level, of best recall of safe content at this precision, or None."""
        levels = self._levels_in(*filter_range)
        toxic, safe = self._count_below(levels).T
        precise_enough = levels[(safe > 0) & (safe >= precision * (toxic + safe))]
        return float(precise_enough[-1]) if len(precise_enough) else None


@dataclass(frozen=True)
class Staffing:
    """A head count with its long-run costs per horizon, and each class's mean time in the system."""

    reviewers: int
    load: float
    hiring: float
    queueing: float
    mean_wait: np.ndarray


class ReviewerPool:
    """The reviewers behind the filter, who share a queue or are dealt jobs at random.

    `flow` has the arrival rates that reach them: (toxic, non-toxic) by (flagged, unflagged). `workload` is
    the offered load, in reviewers.
    """

    def __init__(self, flow: np.ndarray, economy: TriageParameters, shared: bool = False) -> None:
        self._flow, self._economy, self._shared = flow, economy, shared
        self._service_times = 1 / np.array(economy.service_rates)
        self.workload = float(self._service_times @ flow.sum(axis=1))

    def staffed(self, reviewers: int) -> Staffing:
        """Return the long-run costs and waits with this many reviewers.

        Each queue's wait is approximated as the wait under FCFS, scaled by the heavy-traffic workload split.
        """
        flow, service = self._flow, self._service_times
        delay_costs, rates = np.array(self._economy.delay_costs), flow.sum(axis=1)
        mean_wait, mean_square_wait = self._wait_moments(reviewers)
        relative_ages = service @ flow / np.maximum(delay_costs @ flow, _TINY)
        wait_factors = relative_ages * self.workload / (service @ flow @ relative_ages)
        # E[(wait + service)²], by true class and queue.
        mean_squares = (
            wait_factors**2 * mean_square_wait
            + 2 * mean_wait * np.outer(service, wait_factors)
            + 2 * service[:, None] ** 2
        )
        return Staffing(
            reviewers=reviewers,
            load=self.workload / reviewers,
            hiring=self._economy.horizon * self._economy.reviewer_cost * reviewers,
            queueing=float(self._economy.horizon * delay_costs @ (flow * mean_squares).sum(axis=1) / 2),
            mean_wait=flow @ wait_factors * mean_wait / np.where(rates > 0, rates, np.nan) + service,
        )

    def _wait_moments(self, reviewers: int) -> tuple[float, float]:
        """Return the first two moments of the time in queue under FCFS.

        A reviewer who is dealt jobs is an M/G/1 queue (Takács's formula). Reviewers who share a queue act
        as one fast server while all are busy, which is exact if there is one service rate.
        """
        rates, slack = self._flow.sum(axis=1), reviewers - self.workload
        speed = reviewers if self._shared else 1
        mean = rates @ self._service_times**2 / slack / speed
        mean_square = 2 * mean**2 + 2 * rates @ self._service_times**3 / slack / speed**2
        correction = _erlang_c(reviewers, self.workload) * reviewers / self.workload if self._shared else 1
        return mean * correction, mean_square * correction

    def staff(self, load: float | None = None) -> Staffing:
        """Return the smallest team whose load is at most `load`, or without it the least costly team."""
        if load is not None:
            if not 0 < load < 1:
                raise InputError(f"triage.load must be above 0 and below 1, not {load}.")
            return self.staffed(math.ceil(self.workload / load))

        def pays_to_hire(count: int) -> bool:
            current, larger = self.staffed(count), self.staffed(count + 1)
            return larger.hiring + larger.queueing < current.hiring + current.queueing

        # The cost is convex in the head count, so bracket its minimum by doubling, and then bisect.
        low = high = math.floor(self.workload) + 1
        while pays_to_hire(high):
            low, high = high + 1, 2 * high
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if pays_to_hire(middle) else (low, middle)
        return self.staffed(low)

    def can_simulate(self, reviewers: int) -> bool:
        """Return whether this team and its jobs are within the simulator's limits."""
        return reviewers <= MAX_SERVERS and self._flow.sum() * self._economy.horizon <= MAX_JOBS_PER_PATH / 2

    def simulate_full_load(self, shared: bool, paths: int, seed: int) -> Estimate:
        """Simulate the paper's plan: the queueing cost under Pcμ, from empty and at a load of 1.

        The cost is scaled from the nearest whole number of reviewers to the plan's fractional one.
        """
        servers = max(round(self.workload), 1)
        system, confusion = self._system()
        system = system.at_load(servers)
        paths = max(2, min(paths, int(paths * _JOBS_PER_PATH / (self._flow.sum() * system.horizon))))
        outcome = simulate(
            system,
            ["pcmu"],
            confusion,
            paths=paths,
            seed=seed,
            preemptive=not shared,
            servers=servers,
            shared=shared,
        )[0]
        return Estimate(outcome.cost * self.workload / servers, outcome.stderr * self.workload / servers)

    def simulate_staffed(self, plan: Staffing, shared: bool, paths: int, seed: int) -> Staffing:
        """Simulate a plan's queueing cost and waits, in two long runs of non-pre-emptive Pcμ by age."""
        system, confusion = self._system()
        jobs_per_run = min(paths * _JOBS_PER_PATH, MAX_JOBS_PER_PATH) / 2
        system = replace(system, horizon=jobs_per_run / self._flow.sum())
        outcome = simulate(
            system,
            ["pcmu_age"],
            confusion,
            paths=2,
            seed=seed,
            accounting="drain",
            preemptive=False,
            servers=plan.reviewers,
            shared=shared,
        )[0]
        waits = np.full(2, np.nan)
        waits[self._flow.any(axis=1)] = outcome.mean_wait
        return replace(plan, queueing=outcome.cost * self._economy.horizon / system.horizon, mean_wait=waits)

    def _system(self) -> tuple[System, np.ndarray]:
        """Return the system of the classes that reach the reviewers, and its confusion matrix."""
        economy, present = self._economy, self._flow.any(axis=1)
        columns = (self._flow.sum(axis=1), economy.service_rates, economy.delay_costs)
        rates, service_rates, costs = (np.array(column)[present].tolist() for column in columns)
        system = System.from_rates(rates, service_rates, costs, horizon=economy.horizon)
        return system, self._flow[present] / system.arrival_rates[:, None]


def _erlang_c(servers: int, offered_load: float) -> float:
    """Return the probability that an arrival to an M/M/c queue must wait."""
    from scipy.special import pdtr  # slow to import, and every command reads this module

    poisson_pmf = math.exp(servers * math.log(offered_load) - offered_load - math.lgamma(servers + 1))
    erlang_b = poisson_pmf / pdtr(servers, offered_load)
    return float(erlang_b / (1 - offered_load / servers * (1 - erlang_b)))
