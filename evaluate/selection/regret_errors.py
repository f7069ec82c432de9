"""The regrets that candidates might have on other rows. Costs that are not quadratic use their stand-in."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evaluate.candidates import Candidate, group_members
from evaluate.comparison.bootstrap import RowBootstrap
from evaluate.comparison.inference import Measurement
from evaluate.scores import ScoreTable
from evaluate.selection.cuts import class_weights, efficiency, efficiency_at
from queueing.system import System
from queueing.theory import regret
from queueing.theory.flows import believed_flow

_RESAMPLES = 500


class Regrets(NamedTuple):
    """Each has the validation rows' own regret, and then one for each resample.

    `refitted` is that of the queues at their best ages, and `planned` at the ages that the plan gives them.
    """

    refitted: np.ndarray
    planned: np.ndarray


class RegretBootstrap:
    """Resamples the validation rows."""

    def __init__(self, table: ScoreTable, resamples: int, seed: int) -> None:
        self._table, self._resamples, self._seed = table, resamples, seed
        self._weights = class_weights(table.system)
        by_group = np.transpose(
            [self._weights[:, classes].sum(axis=1) for classes in group_members(table.system)]
        )
        # Queues at their best ages never do worse than one queue for each group.
        self.most = float(efficiency(*self._weights) / efficiency(*by_group))

    def can_pair(self, candidate: Candidate) -> bool:
        """Of most swept heads only the counts are kept."""
        return candidate.model in self._table.val.values

    def regrets(self, *candidates: Candidate) -> list[Regrets]:
        """Return each one's regrets, on the same resamples."""
        least, totals = efficiency(*self._weights), self._totals(*candidates)
        return [
            Regrets(least / efficiency(*totals[c]), least / efficiency_at(self._ages(c), *totals[c]))
            for c in candidates
        ]

    def cost_of_doubt(self, candidate: Candidate) -> float:
        """Return the share of the cost that would be saved, on average, by knowing what each queue holds."""
        loads, costs = self._totals(candidate)[candidate][:, 1:]
        ages = loads.mean(axis=0) / costs.mean(axis=0)
        return float(np.mean(efficiency(loads, costs) / efficiency_at(ages, loads, costs)) - 1)

    def _totals(self, *candidates: Candidate) -> dict[Candidate, np.ndarray]:
        """Sum the load and the cost flow, by resample and queue. Whole matrices would be too large."""
        rows = self._table.val if len(candidates) > 1 else None
        bootstrap = RowBootstrap(self._table.system, self._resamples, self._seed, rows)
        totals = {c: np.zeros((2, self._resamples + 1, len(c.nominal))) for c in candidates}
        for candidate, k, queues, shares in bootstrap.by_class({c: c.val_counts for c in candidates}):
            totals[candidate][:, :, queues] += self._weights[:, k, None, None] * shares
        return totals

    def _ages(self, candidate: Candidate) -> np.ndarray:
        system = self._table.system
        flow = believed_flow(system, candidate.believed, candidate.nominal)
        loads, costs = self._weights @ (flow / system.arrival_rates[:, None])
        return loads / costs


def error_range(figures: np.ndarray, picked_from: int = 1) -> np.ndarray:
    """Return the 95% interval of the error in the first figure, the rows' own, from the resamples'."""
    errors = figures[1:] - figures[0]
    low, high = Measurement(errors.mean(), errors.std()).interval(max(picked_from - 1, 1))
    return np.array([min(low, 0), max(high, 0)])


def contenders(regrets: Sequence[float], leaders: np.ndarray) -> int:
    """Count those that might have come first on other rows. `leaders` are the resamples of the least.

    Only they need Bonferroni's correction, as in Zrnic and Fithian's (2024) locally simultaneous inference.
    """
    return int(np.sum(np.array(regrets) <= min(regrets) + np.ptp(error_range(leaders))))


def regret_interval(
    system: System, candidate: Candidate, on_test: bool = False, rivals: Sequence[float] = ()
) -> np.ndarray:
    """Return the 95% interval of a threshold's regret in this system, on the validation or the test rows.

    If it was picked for the least regret on these rows, `rivals` has all regrets. It then reaches higher.
    """
    counts = candidate.followed_counts if on_test else candidate.val_counts
    matrices = RowBootstrap(system, _RESAMPLES, 0).matrices({candidate: counts})[candidate]
    regrets = regret(system, matrices, believed=candidate.val if on_test else None)
    picked_from = contenders(rivals, regrets) if len(rivals) else 1
    return regrets[0] + np.array([error_range(regrets)[0], error_range(regrets, picked_from)[1]])
