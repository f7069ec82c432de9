"""From each job's outcome to costs and service, with intervals."""

from typing import NamedTuple

import numpy as np

from evaluate.replay.days import Days, ratio
from evaluate.replay.results import Replayed, Served
from evaluate.replay.workload import Outcomes
from evaluate.selection.trials import target_misses
from queueing.simulator.service import target_times
from queueing.system import System

_PERCENTILE = 0.95
# The percentile is resampled on a grid of the waits' own quantiles.
_GRID = np.linspace(0.6, 1, 201)


class Tally(NamedTuple):
    """`costs` are by resample. `misses` are also by class: the share that missed over that which may."""

    result: Replayed
    costs: np.ndarray
    misses: np.ndarray


class ByClass:
    """The jobs of each class, found once for all policies."""

    def __init__(self, system: System, true_class: np.ndarray) -> None:
        self.system, self.true_class = system, true_class
        order = np.argsort(true_class.astype(np.uint16), kind="stable")
        self.jobs = np.split(order, np.bincount(true_class, minlength=len(system)).cumsum()[:-1])
        self._target = target_times(system)[true_class]

    def costs(self, outcomes: Outcomes) -> np.ndarray:
        costs, in_system = np.empty(len(self.true_class)), np.nan_to_num(outcomes.in_system)
        for jobs, cost, lump in zip(self.jobs, self.system.costs, self.system.abandonment_costs, strict=True):
            costs[jobs] = cost(in_system[jobs]) + lump * outcomes.left[jobs]
        return costs

    def on_time(self, outcomes: Outcomes) -> tuple[np.ndarray, np.ndarray]:
        """Which jobs met their target, and which can be judged."""
        # Times that were written in one unit and are held in another differ in their last digits.
        is_early = outcomes.in_system <= self._target * (1 + 1e-9)
        is_judged = outcomes.served | outcomes.left | (outcomes.unfinished & ~is_early)
        is_judged &= np.isfinite(self._target)
        return is_judged & outcomes.served & is_early, is_judged


class Tallier:
    """For the jobs of some days. `span` is their length, in the system's unit."""

    def __init__(self, system: System, true_class: np.ndarray, days: Days, span: float) -> None:
        self.days, self._span = days, span
        self._classes = ByClass(system, true_class[days.jobs])

    def tally(
        self, policy: str, candidate: str | None, outcomes: Outcomes, fcfs: Tally | None = None
    ) -> Tally:
        days, classes = self.days, self._classes
        own = Outcomes(*(values[days.jobs] for values in outcomes))
        served, (on_time, is_judged) = own.served, classes.on_time(own)

        def sums(values: np.ndarray | None) -> np.ndarray:
            return days.sums(values, classes.true_class, len(classes.system))

        jobs, reviews = sums(None), sums(served)
        fractions = {
            "mean_queue_time": (sums(np.where(served, own.waited, 0)), reviews),
            "mean_time_to_decision": (sums(np.where(served, own.in_system, 0)), reviews),
            "within_target": (sums(on_time), sums(is_judged)),
            "abandoned": (sums(own.left), jobs),
            "unfinished": (sums(own.unfinished), jobs),
        }
        by_class = {name: ratio(*parts) for name, parts in fractions.items()}
        overall = {
            name: ratio(over.sum(axis=1), under.sum(axis=1)) for name, (over, under) in fractions.items()
        }
        overall["queue_time_p95"] = self._percentiles(own.waited, served)
        costs = days.sums(classes.costs(own))[:, 0] / self._span
        saving, saving_interval = days.saving(costs, fcfs.costs if fcfs else costs)

        intervals = {
            name: days.interval(each, np.inf if "time" in name else 1) for name, each in overall.items()
        }
        intervals |= {"cost": days.interval(costs), "saving": saving_interval}
        result = Replayed(
            policy=policy,
            candidate=candidate,
            cost=float(costs[0]),
            saving=saving,
            overall=Served(**{name: float(figures[0]) for name, figures in overall.items()}),
            intervals={name: interval for name, interval in intervals.items() if interval},
            mean_queue_time=by_class["mean_queue_time"][0].tolist(),
            queue_time_p95=[_percentile(own.waited[jobs[served[jobs]]]) for jobs in classes.jobs],
            mean_time_to_decision=by_class["mean_time_to_decision"][0].tolist(),
            within_target=by_class["within_target"][0].tolist(),
            within_target_intervals=[days.interval(shares, 1) for shares in by_class["within_target"].T],
            abandoned=by_class["abandoned"][0].tolist(),
        )
        return Tally(result, costs, target_misses(classes.system, by_class["within_target"]))

    def _percentiles(self, waited: np.ndarray, served: np.ndarray) -> np.ndarray:
        if not served.any() or not self.days.has_intervals:
            return np.array([_percentile(waited[served])])
        edges = np.quantile(np.sort(waited[served]), _GRID)
        step = np.searchsorted(edges[:-1], np.nan_to_num(waited))
        below = self.days.sums(served, step, len(edges)).cumsum(axis=1)
        resampled = edges[(below < _PERCENTILE * below[:, -1:]).sum(axis=1)]
        return np.append(_percentile(waited[served]), resampled[1:])


def _percentile(waits: np.ndarray) -> float:
    return float(np.quantile(waits, _PERCENTILE)) if len(waits) else np.nan
