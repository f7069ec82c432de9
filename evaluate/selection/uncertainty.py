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
        val, shape = self._table.val, (*candidate.val.shape, len(candidate.val))
        if candidate.model in val.values:
            rows = (val.true_class, queues_of(val, candidate.model, candidate.routes), self._leader)
            cells, counts = np.unique(np.ravel_multi_index(rows, shape), return_counts=True)
            true, *queues = np.unravel_index(cells, shape)
        else:
            true, *queues = np.nonzero(candidate.val_counts)
            counts = candidate.val_counts[true, queues[0]]
        # Row 0 is the sample itself.
        totals = np.zeros((len(queues), max(shape), 2, self._resamples + 1))
        random = np.random.default_rng(self._seed)
        for k, weights in enumerate(self._weights.T):
            own = np.flatnonzero(true == k)
            size = counts[own].sum()
            draws = (
                np.vstack([counts[own], random.multinomial(size, counts[own] / size, self._resamples)]) / size
            )
            for total, queue in zip(totals, queues, strict=True):
                for position, draw in zip(queue[own], draws.T, strict=True):
                    total[position] += weights[:, None] * draw
        regrets = _efficiency(*self._weights) / _efficiency(*totals.transpose(2, 0, 3, 1))
        errors = regrets[:, 1:] - regrets[:, :1]
        gap = np.quantile(errors[0] - errors[1], (0.025, 0.975)) if len(queues) > 1 else None
        return np.quantile(errors[0], (0.025, 0.975)), gap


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
