"""A whole number of reviewers for a triage plan, and a check of the plan by simulation."""

import math
from dataclasses import dataclass, replace

import numpy as np

from queueing.errors import InputError
from queueing.simulator import MAX_JOBS_PER_PATH, MAX_SERVERS, simulate
from queueing.simulator.outcomes import Estimate
from queueing.system import System
from queueing.triage.economy import Economy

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
