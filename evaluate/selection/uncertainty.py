"""How sure a choice is: bootstrap intervals, and what a wrong cost or rate would change.

For costs that are not quadratic, both use the quadratic stand-in.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from evaluate.scores import ScoreTable
from evaluate.selection.candidates import Candidate, queues_of
from evaluate.selection.cuts import class_weights
from queueing.system import System

# How each parameter's factor acts on a class's load and on its cost flow.
_EXPONENTS = {"cost": (0, 1), "arrival_rate": (1, 1), "service_rate": (-1, 0)}
_INTERVAL = (0.025, 0.975)


@dataclass(frozen=True)
class Sensitivity:
    """With one parameter scaled: the best candidate then, and the extra cost of keeping ours, as a share."""

    job_class: str
    parameter: str
    factor: float
    selected: str
    extra_cost: float


def _efficiency(loads: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """1/level, over the last axis."""
    return (loads**2 / np.where(costs > 0, costs, 1)).sum(axis=-1)


class Bootstrap:
    """Resamples the validation rows within each true class. Rows that share their queues are drawn as one."""

    def __init__(self, table: ScoreTable, leader: Candidate, resamples: int, seed: int) -> None:
        self._table, self._resamples, self._seed = table, resamples, seed
        self._weights = class_weights(table.system)
        self._leader = queues_of(table.val, leader.model, leader.routes)

    def errors(self, candidate: Candidate) -> tuple[np.ndarray, np.ndarray | None]:
        """The 95% range of the error in the regret, and in its gap to the leader if its rows are at hand."""
        true_class, queues, counts = self._cells(candidate)
        regrets = self._resampled_regrets(true_class, queues, counts, max(candidate.val.shape))
        errors = regrets[:, 1:] - regrets[:, :1]
        gap = np.quantile(errors[0] - errors[1], _INTERVAL) if len(queues) > 1 else None
        return np.quantile(errors[0], _INTERVAL), gap

    def _cells(self, candidate: Candidate) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """Each kind of row: its true class, its queue under the candidate and the leader, and its count."""
        val = self._table.val
        if candidate.model not in val.values:  # only its counts were kept, so it cannot be paired
            true_class, queue = np.nonzero(candidate.val_counts)
            return true_class, [queue], candidate.val_counts[true_class, queue]
        rows = (val.true_class, queues_of(val, candidate.model, candidate.routes), self._leader)
        shape = (*candidate.val.shape, len(candidate.val))
        cells, counts = np.unique(np.ravel_multi_index(rows, shape), return_counts=True)
        true_class, queue, leaders_queue = np.unravel_index(cells, shape)
        return true_class, [queue, leaders_queue], counts

    def _resampled_regrets(
        self, true_class: np.ndarray, queues: list[np.ndarray], counts: np.ndarray, most_queues: int
    ) -> np.ndarray:
        """For each way to sort in `queues`: the regret of the sample itself, then of each resample."""
        # By way to sort, queue, load or cost flow, and draw.
        totals = np.zeros((len(queues), most_queues, 2, self._resamples + 1))
        random = np.random.default_rng(self._seed)
        for k, weights in enumerate(self._weights.T):
            cells = np.flatnonzero(true_class == k)
            size = counts[cells].sum()
            resampled = random.multinomial(size, counts[cells] / size, self._resamples)
            shares = np.vstack([counts[cells], resampled]) / size
            for total, queue in zip(totals, queues, strict=True):
                for position, share in zip(queue[cells], shares.T, strict=True):
                    total[position] += weights[:, None] * share
        loads, costs = totals.transpose(2, 0, 3, 1)
        return _efficiency(*self._weights) / _efficiency(loads, costs)


def sensitivities(system: System, ranked: Sequence[Candidate]) -> list[Sensitivity]:
    """Halve and double each cost and rate in turn. `ranked` starts with the selected candidate."""
    weights, stack = class_weights(system), np.array([candidate.val for candidate in ranked])
    totals, found = np.einsum("wk,ckl->wcl", weights, stack), []
    for k, parameter, factor in itertools.product(range(len(system)), _EXPONENTS, (0.5, 2.0)):
        change = weights[:, k] * (factor ** np.array(_EXPONENTS[parameter]) - 1)
        efficiency = _efficiency(*(totals + change[:, None, None] * stack[:, k]))
        extra = np.round(efficiency / efficiency[0] - 1, 12)
        best = int(extra.argmax())
        found.append(Sensitivity(system.names[k], parameter, factor, ranked[best].name, float(extra[best])))
    return found
