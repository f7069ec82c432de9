"""What a simulation returns."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from queueing.errors import require_choice


class Estimate(NamedTuple):
    value: float
    stderr: float


@dataclass(frozen=True, eq=False)
class Outcome:
    """One arm's mean cost, its cost curve, and each true class's jobs and time in the system."""

    name: str
    cost: float
    stderr: float
    curve: np.ndarray
    curve_stderr: np.ndarray
    jobs: np.ndarray
    mean_wait: np.ndarray
    wait_p95: np.ndarray
    wait_p99: np.ndarray


@dataclass(frozen=True, eq=False)
class Simulation:
    """Outcomes by name or position. All arms saw the same jobs, so comparisons carry paired errors."""

    outcomes: tuple[Outcome, ...]
    times: np.ndarray
    covariance: np.ndarray  # of the mean costs

    def __getitem__(self, arm: str | int) -> Outcome:
        return self.outcomes[self._position(arm)]

    def difference(self, arm: str | int, other: str | int) -> Estimate:
        return Estimate(self[arm].cost - self[other].cost, self._spread(arm, other, 1))

    def ratio(self, arm: str | int, other: str | int) -> Estimate:
        """NaN when the other arm cost nothing."""
        base = self[other].cost or np.nan
        return Estimate(self[arm].cost / base, self._spread(arm, other, self[arm].cost / base) / base)

    def _position(self, arm: str | int) -> int:
        if not isinstance(arm, str):
            return arm
        names = [outcome.name for outcome in self.outcomes]
        require_choice("arm", arm, names)
        return names.index(arm)

    def _spread(self, arm: str | int, other: str | int, factor: float) -> float:
        a, b, covariance = self._position(arm), self._position(other), self.covariance
        return float(
            np.sqrt(max(covariance[a, a] - 2 * factor * covariance[a, b] + factor**2 * covariance[b, b], 0))
        )
