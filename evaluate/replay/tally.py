"""From each job's outcome to costs and service, with intervals."""

from typing import NamedTuple, TypeAlias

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

# For each total, the factors by which other rows of a score table might change it, by redraw and class.
Luck: TypeAlias = dict[str, np.ndarray]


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

    def amounts(self, outcomes: Outcomes) -> dict[str, np.ndarray]:
        """What each job adds to the top of each figure."""
        return {
            "mean_queue_time": np.where(outcomes.served, outcomes.waited, 0),
            "mean_time_to_decision": np.where(outcomes.served, outcomes.in_system, 0),
            "within_target": self.on_time(outcomes)[0],
            "abandoned": outcomes.left,
            "unfinished": outcomes.unfinished,
        }


class Tallier:
    """For the jobs of some days. `span` is their length, in the system's unit."""

    def __init__(self, system: System, true_class: np.ndarray, days: Days, span: float) -> None:
        self.days, self._span = days, span
        self._classes = ByClass(system, true_class[days.jobs])

    def tally(
        self,
        policy: str,
        candidate: str | None,
        outcomes: Outcomes,
        fcfs: Tally | None = None,
        luck: Luck | None = None,
    ) -> Tally:
        days, classes = self.days, self._classes
        own = Outcomes(*(values[days.jobs] for values in outcomes))
        served, is_judged = own.served, classes.on_time(own)[1]

        def sums(values: np.ndarray | None) -> np.ndarray:
            return days.sums(values, classes.true_class, len(classes.system))

        def with_luck(name: str, totals: np.ndarray) -> np.ndarray:
            """Each resample takes one of the redraws. The first is the estimate itself, and takes none."""
            if luck:
                totals[1:] *= np.resize(luck[name], totals[1:].shape)
            return totals

        jobs, reviews = sums(None), sums(served)
        out_of = {
            "mean_queue_time": reviews,
            "mean_time_to_decision": reviews,
            "within_target": sums(is_judged),
        }
        fractions = {
            name: (with_luck(name, sums(amounts)), out_of.get(name, jobs))
            for name, amounts in classes.amounts(own).items()
        }
        by_class = {name: ratio(*parts) for name, parts in fractions.items()}
        overall = {
            name: ratio(over.sum(axis=1), under.sum(axis=1)) for name, (over, under) in fractions.items()
        }
        overall["queue_time_p95"] = with_luck("queue_time_p95", self._percentiles(own.waited, served))
        costs = with_luck("cost", days.sums(classes.costs(own))[:, 0] / self._span)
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
            queue_time_p95=[percentile(own.waited[jobs[served[jobs]]]) for jobs in classes.jobs],
            mean_time_to_decision=by_class["mean_time_to_decision"][0].tolist(),
            within_target=by_class["within_target"][0].tolist(),
            within_target_intervals=[days.interval(shares, 1) for shares in by_class["within_target"].T],
            abandoned=by_class["abandoned"][0].tolist(),
        )
        return Tally(result, costs, target_misses(classes.system, by_class["within_target"]))

    def _percentiles(self, waited: np.ndarray, served: np.ndarray) -> np.ndarray:
        if not served.any() or not self.days.has_intervals:
            return np.array([percentile(waited[served])])
        edges = np.quantile(np.sort(waited[served]), _GRID)
        step = np.searchsorted(edges[:-1], np.nan_to_num(waited))
        below = self.days.sums(served, step, len(edges)).cumsum(axis=1)
        resampled = edges[(below < _PERCENTILE * below[:, -1:]).sum(axis=1)]
        return np.append(percentile(waited[served]), resampled[1:])


def percentile(waits: np.ndarray) -> float:
    return float(np.quantile(waits, _PERCENTILE)) if len(waits) else np.nan
