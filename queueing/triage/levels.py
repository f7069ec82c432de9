"""The triage system of Section 7: filter by score, send the rest to reviewers, and minimise eq. 18."""

from typing import Any, NamedTuple

import numpy as np

from queueing.errors import InputError
from queueing.triage.economy import Economy, Pair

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
