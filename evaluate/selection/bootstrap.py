"""The regrets that candidates might have on other rows, and intervals from them.

For costs that are not quadratic, these use the quadratic stand-in.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from evaluate.review_log.classes import group_of_class
from evaluate.scores import ScoreTable
from evaluate.selection.candidates import Candidate, queues_of
from evaluate.selection.cuts import class_weights
from queueing.theory.flows import believed_flow

_TAIL = 0.025


class Regrets(NamedTuple):
    """Each has the validation rows' own regret, and then one for each resample.

    `refitted` is that of the queues at their best ages, and `planned` at the ages that the plan gives them.
    """

    refitted: np.ndarray
    planned: np.ndarray


def efficiency(loads: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """1/level, over the last axis."""
    return (loads**2 / np.where(costs > 0, costs, 1)).sum(axis=-1)


def efficiency_at(ages: np.ndarray, loads: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The same with the queues held at these ages."""
    return (loads @ ages) ** 2 / (costs @ ages**2)


class Bootstrap:
    """A Bayesian bootstrap of the validation rows within each true class.

    Each class also gets one more row in a random queue. Few rows often lack the rare and dear mistake, and no
    resample of them alone would show it.
    """

    def __init__(self, table: ScoreTable, resamples: int, seed: int) -> None:
        self._table, self._resamples, self._seed = table, resamples, seed
        self._weights = class_weights(table.system)

    def can_pair(self, candidate: Candidate) -> bool:
        """Of most swept heads only the counts are kept."""
        return candidate.model in self._table.val.values

    def regrets(self, *candidates: Candidate) -> list[Regrets]:
        """On the same resamples, if there are several."""
        least = efficiency(*self._weights)
        return [
            Regrets(least / efficiency(*total), least / efficiency_at(self._ages(candidate), *total))
            for candidate, total in zip(candidates, self._totals(candidates), strict=True)
        ]

    def cost_of_doubt(self, candidate: Candidate) -> float:
        """The share of the cost that would be saved, on average, by knowing what each queue holds."""
        loads, costs = self._totals((candidate,))[0][:, 1:]
        ages = loads.mean(axis=0) / costs.mean(axis=0)
        return float(np.mean(efficiency(loads, costs) / efficiency_at(ages, loads, costs)) - 1)

    def _totals(self, candidates: tuple[Candidate, ...]) -> list[np.ndarray]:
        """For each: load or cost flow, by draw and queue. Rows that share their queues are drawn as one."""
        true_class, queues, counts = self._cells(candidates)
        random, draws = np.random.default_rng(self._seed), np.arange(1, self._resamples + 1)
        totals = [np.zeros((2, self._resamples + 1, len(own.nominal))) for own in candidates]
        for k, group in enumerate(group_of_class(self._table.system)):
            cells = np.flatnonzero(true_class == k)
            drawn = np.vstack(
                [counts[cells], random.gamma(counts[cells], size=(self._resamples, len(cells)))]
            )
            unseen = random.exponential(size=self._resamples)
            for candidate, queue, total in zip(candidates, queues, totals, strict=True):
                reachable = np.array(candidate.routes[group].queues)
                rows = drawn @ (queue[cells, None] == reachable)
                rows[draws, random.integers(len(reachable), size=self._resamples)] += unseen
                total[:, :, reachable] += self._weights[:, k, None, None] * rows / rows.sum(axis=1)[:, None]
        return totals

    def _cells(self, candidates: tuple[Candidate, ...]) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """Each kind of row: its true class, its queue under each candidate, and its count."""
        if len(candidates) == 1:
            true_class, queue = np.nonzero(candidates[0].val_counts)
            return true_class, [queue], candidates[0].val_counts[true_class, queue]
        val = self._table.val
        rows = (val.true_class, *(queues_of(val, own.model, own.routes) for own in candidates))
        shape = (len(self._table.system), *(len(own.nominal) for own in candidates))
        cells, counts = np.unique(np.ravel_multi_index(rows, shape), return_counts=True)
        true_class, *queues = np.unravel_index(cells, shape)
        return true_class, queues, counts

    def _ages(self, candidate: Candidate) -> np.ndarray:
        system = self._table.system
        believed = (
            believed_flow(system, candidate.believed, candidate.nominal) / system.arrival_rates[:, None]
        )
        loads, costs = self._weights @ believed
        return loads / costs


def error_range(figures: np.ndarray, picked_from: int = 1) -> np.ndarray:
    """The 95% range of the resamples' figures about the first, which is the rows' own."""
    low, high = np.quantile(figures[1:] - figures[0], (_TAIL, 1 - _TAIL))
    return stretch(picked_from) * np.array([min(low, 0), max(high, 0)])


def stretch(picked_from: int) -> float:
    """How much wider Bonferroni's bound makes a normal interval, for the best of so many."""
    normal = NormalDist()
    return normal.inv_cdf(_TAIL / max(picked_from - 1, 1)) / normal.inv_cdf(_TAIL)


def contenders(regrets: list[float], leaders: np.ndarray) -> int:
    """How many of these might have come first on other rows. `leaders` are the resamples of the least."""
    return int(np.sum(np.array(regrets) <= min(regrets) + np.ptp(error_range(leaders))))
