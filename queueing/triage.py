"""A whole number of reviewers for a triage plan, and a check of the plan by simulation.

The rates and costs of a triage system, and the paper's three cases.

The triage system of Section 7: filter by score, send the rest to reviewers, and minimise eq. 18.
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


@dataclass(frozen=True)
class Economy:
    """Rates and costs, each pair as (toxic, non-toxic). The defaults are Appendix I's third case.

    A job costs `filter_costs` if it is passed unreviewed, and `removal_costs` if it is removed unreviewed.
    A reviewed job costs `flagged_costs` (c_tp, c_fp) or `unflagged_costs` (c_fn, c_tn) by its prediction.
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
            if key.endswith("s") and pair is not None and not (len(pair) == 2 and all(map(is_number, pair))):
                raise InputError(f"{key} must be two numbers, for label 1 and then label 0, not {pair!r}.")
        for key in ("arrival_rates", "service_rates", "delay_costs"):
            require_positive(key, min(getattr(self, key)))
        require_positive("reviewer_cost", self.reviewer_cost)
        require_positive("horizon", self.horizon)


CASES = {
    "filtering": Economy(filter_costs=(200, -3)),
    "hiring": Economy(reviewer_cost=8000),
    "tradeoff": Economy(),
}


# Along each of two levels, or of three.
_GRID_STEPS, _GRID_STEPS_WITH_REMOVAL = 400, 64


class Levels(NamedTuple):
    """Scores under `filter` pass unreviewed, from `toxic` are flagged, and from `removal` are removed."""

    filter: Any
    toxic: Any
    removal: Any = np.inf


class Costs(NamedTuple):
    """The parts of eq. 18 over the horizon, with Γ reviewers at a load of exactly 1."""

    reviewers: Any
    filtering: Any
    hiring: Any
    misclassification: Any
    queueing: Any

    @property
    def total(self) -> Any:
        return self.filtering + self.hiring + self.misclassification + self.queueing


class Triage:
    """The expected cost of any levels, from labelled scores. Levels may be arrays that broadcast."""

    def __init__(self, scores: np.ndarray, toxic: np.ndarray, economy: Economy) -> None:
        self.economy = economy
        self._sorted = np.sort(scores[toxic]), np.sort(scores[~toxic])
        self._distinct = np.unique(scores)

    def _below(self, level: Any) -> np.ndarray:
        return np.stack([np.searchsorted(scores, level) for scores in self._sorted], axis=-1)

    def flows(self, levels: Levels) -> tuple[np.ndarray, ...]:
        """The rates filtered, unflagged, flagged and removed. The last axis is (toxic, non-toxic)."""
        low = levels.filter
        high = np.maximum(levels.removal, low)
        edges = np.broadcast_arrays(
            *map(self._below, (-np.inf, low, np.clip(levels.toxic, low, high), high, np.inf))
        )
        return tuple(np.diff(edges, axis=0) / edges[-1] * self.economy.arrival_rates)

    def costs(self, levels: Levels) -> Costs:
        """Each reviewer's workload is a driftless reflected Brownian motion, so E ∫W² = σ²t²/2."""
        economy, time = self.economy, self.economy.horizon
        filtered, unflagged, flagged, removed = self.flows(levels)
        work = 1 / np.array(economy.service_rates)
        reviewers, variance = (flagged + unflagged) @ work, (flagged + unflagged) @ (2 * work**2)
        efficiency = sum(
            (q @ work) ** 2 / np.maximum(q @ economy.delay_costs, 1e-300) for q in (flagged, unflagged)
        )
        return Costs(
            reviewers=reviewers,
            filtering=time * (filtered @ economy.filter_costs + removed @ (economy.removal_costs or (0, 0))),
            hiring=time * economy.reviewer_cost * reviewers,
            misclassification=time * (flagged @ economy.flagged_costs + unflagged @ economy.unflagged_costs),
            queueing=time**2 * reviewers * variance / (4 * np.maximum(efficiency, 1e-300)),
        )

    def _levels_in(self, low: float, high: float) -> np.ndarray:
        """Both ends, and every level between them at which a row changes sides."""
        return np.concatenate(
            [[low], self._distinct[(low < self._distinct) & (self._distinct < high)], [high]]
        )

    def best(self, filter_range: Pair, toxic_range: Pair) -> Levels:
        """The least costly levels, with a removal level if removal has costs.

        One free level is found exactly. Several start from the best point of a grid of quantiles, and are
        then moved one at a time, exactly, until none gains.
        """
        for low, high in (filter_range, toxic_range):
            if not 0 <= low <= high <= 1:
                raise InputError(f"Triage levels must lie from 0 to 1, lowest first, not [{low}, {high}].")
        removal = np.append(self._distinct, np.inf) if self.economy.removal_costs else np.array([np.inf])
        axes = [self._levels_in(*filter_range), self._levels_in(*toxic_range), removal]
        steps = _GRID_STEPS_WITH_REMOVAL if self.economy.removal_costs else _GRID_STEPS
        low, toxic, high = self._descend(axes, self._best_on_grid(axes, steps))
        return Levels(low, max(low, toxic), max(low, high))

    def _best_on_grid(self, axes: list[np.ndarray], steps: int) -> list[float]:
        coarse = [np.unique(axis[np.linspace(0, len(axis) - 1, steps).astype(int)]) for axis in axes]
        totals = self.costs(Levels(*np.ix_(*coarse))).total
        best = np.unravel_index(totals.argmin(), totals.shape)
        return [float(axis[position]) for axis, position in zip(coarse, best, strict=True)]

    def _descend(self, axes: list[np.ndarray], start: list[float]) -> list[float]:
        """Move each level in turn to the best place on its axis, until none gains more than rounding."""
        point, least, moved = list(start), np.inf, True
        while moved:
            moved = False
            for position, axis in enumerate(axes):
                totals = self.costs(Levels._make([*point[:position], axis, *point[position + 1 :]])).total
                if totals.min() < least - 1e-12 * abs(totals.min()):
                    least, moved = totals.min(), True
                    point[position] = float(axis[totals.argmin()])
        return point

    def by_precision(self, precision: float, filter_range: Pair) -> float | None:
        """The baseline: the level with the best recall of safe content at this precision, if any has it."""
        levels = self._levels_in(*filter_range)
        toxic, safe = self._below(levels).T
        reached = levels[(safe > 0) & (safe >= precision * (toxic + safe))]
        return float(reached[-1]) if len(reached) else None


_JOBS_PER_PATH = 25_000


@dataclass(frozen=True)
class Staffing:
    """Long-run figures, with costs per horizon. `mean_wait` is the time in the system of each class."""

    reviewers: int
    load: float
    hiring: float
    queueing: float
    mean_wait: np.ndarray


class ReviewerPool:
    """The reviewers, and the arrival rates that reach them: (toxic, non-toxic) by (flagged, unflagged)."""

    def __init__(self, flow: np.ndarray, economy: Economy, shared: bool = False) -> None:
        self._flow, self._economy, self._shared = flow, economy, shared
        self._work = 1 / np.array(economy.service_rates)
        self.workload = float(self._work @ flow.sum(axis=1))

    def staffed(self, reviewers: int) -> Staffing:
        """A queue's wait is that of all jobs, stretched as the heavy-traffic split has it."""
        flow, work, costs = self._flow, self._work, np.array(self._economy.delay_costs)
        rates, (mean_wait, mean_square_wait) = flow.sum(axis=1), self._wait_moments(reviewers)
        ages = work @ flow / np.maximum(costs @ flow, 1e-300)
        stretch = ages * self.workload / (work @ flow @ ages)
        # E[(wait + service)²], by true class and queue.
        squares = (
            stretch**2 * mean_square_wait + 2 * mean_wait * np.outer(work, stretch) + 2 * work[:, None] ** 2
        )
        return Staffing(
            reviewers=reviewers,
            load=self.workload / reviewers,
            hiring=self._economy.horizon * self._economy.reviewer_cost * reviewers,
            queueing=float(self._economy.horizon * costs @ (flow * squares).sum(axis=1) / 2),
            mean_wait=flow @ stretch * mean_wait / np.where(rates > 0, rates, np.nan) + work,
        )

    def _wait_moments(self, reviewers: int) -> tuple[float, float]:
        """A reviewer who is dealt jobs is an M/G/1 queue, with Takács's moments.

        Those who share act as one fast reviewer while all are busy. That is exact for one service rate.
        """
        rates, spare = self._flow.sum(axis=1), reviewers - self.workload
        speed = reviewers if self._shared else 1
        mean = rates @ self._work**2 / spare / speed
        mean_square = 2 * mean**2 + 2 * rates @ self._work**3 / spare / speed**2
        scale = _erlang_c(reviewers, self.workload) * reviewers / self.workload if self._shared else 1
        return mean * scale, mean_square * scale

    def staff(self, load: float | None = None) -> Staffing:
        """The fewest reviewers who stay at or under `load`; without it, the number that costs least."""
        if load is not None:
            if not 0 < load < 1:
                raise InputError(f"triage.load must be above 0 and below 1, not {load}.")
            return self.staffed(math.ceil(self.workload / load))

        def pays_to_hire(count: int) -> bool:
            now, then = self.staffed(count), self.staffed(count + 1)
            return then.hiring + then.queueing < now.hiring + now.queueing

        low = high = math.floor(self.workload) + 1
        while pays_to_hire(high):
            low, high = high + 1, 2 * high
        while low < high:  # the cost is convex in the count
            middle = (low + high) // 2
            low, high = (middle + 1, high) if pays_to_hire(middle) else (low, middle)
        return self.staffed(low)

    def can_simulate(self, reviewers: int) -> bool:
        return reviewers <= MAX_SERVERS and self._flow.sum() * self._economy.horizon <= MAX_JOBS_PER_PATH / 2

    def simulate_full_load(self, shared: bool, paths: int, seed: int) -> Estimate:
        """The paper's plan: the queueing cost from empty under Pcμ, scaled to its fractional head count."""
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
        """The same figures as `staffed`, from two long runs of the age index without pre-emption."""
        system, confusion = self._system()
        system = replace(
            system, horizon=min(paths * _JOBS_PER_PATH, MAX_JOBS_PER_PATH) / 2 / self._flow.sum()
        )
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
        economy, present = self._economy, self._flow.any(axis=1)
        columns = (self._flow.sum(axis=1), economy.service_rates, economy.delay_costs)
        rates, service_rates, costs = (np.array(column)[present].tolist() for column in columns)
        system = System.from_rates(rates, service_rates, costs, horizon=economy.horizon)
        return system, self._flow[present] / system.arrival_rates[:, None]


def _erlang_c(reviewers: int, work: float) -> float:
    """The chance that all of them are busy."""
    from scipy.special import pdtr  # slow to import, and every command reads this module

    blocked = math.exp(reviewers * math.log(work) - work - math.lgamma(reviewers + 1)) / pdtr(reviewers, work)
    return float(blocked / (1 - work / reviewers * (1 - blocked)))
