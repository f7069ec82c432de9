"""Reflected Brownian motion from 0: the total workload W in heavy traffic."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from queueing.errors import InputError, require_positive
from queueing.quantities import FloatArray, Time
from queueing.system import System

# W as good as never passes this many standard deviations, nor this many times its stationary mean.
_STANDARD_DEVIATIONS, _STATIONARY_MEANS = 8, 40
_CELLS, _TIME_NODES = 2_000, 96


@dataclass(frozen=True)
class ReflectedBrownianMotion:
    """The total workload W in heavy traffic, which starts at 0 and cannot go below it.

    W is in units of service time. `drift` and `variance` are those of its change in one time unit.

    >>> from queueing import ReflectedBrownianMotion
    >>> workload = ReflectedBrownianMotion(drift=0, variance=1, horizon=2)
    >>> round(workload.expected_integral(lambda level: level**2), 3)
    2.0
    """

    drift: float
    variance: float
    horizon: Time = 1.0

    def __post_init__(self) -> None:
        require_positive("variance", self.variance)
        require_positive("horizon", self.horizon)

    @classmethod
    def of(cls, system: System) -> ReflectedBrownianMotion:
        """A system's workload, which drifts at its load less 1."""
        if not system.is_simple:
            raise InputError("This limit is for one reviewer, a horizon and jobs that stay. Simulate a team.")
        # A wholly deterministic system is the limit of a vanishing variance.
        least = 1e-12 / system.arrival_rates.sum()
        return cls(system.load - 1, max(system.workload_variance, least), system.horizon)

    def cdf(self, level: ArrayLike, time: ArrayLike) -> FloatArray:
        """P(W(time) ≤ level). The two broadcast."""
        from scipy.special import log_ndtr, ndtr

        levels, times = np.asarray(level, float), np.asarray(time, float)
        spread, shift = np.sqrt(self.variance * times), self.drift * times
        with np.errstate(divide="ignore", invalid="ignore"):  # at time 0, W is 0 for certain
            reflected = 2 * self.drift * levels / self.variance + log_ndtr((-levels - shift) / spread)
            below = ndtr((levels - shift) / spread) - np.exp(np.minimum(reflected, 0))
        return np.select([levels < 0, times == 0], [0.0, 1.0], below)[()]

    @cached_property
    def occupation(self) -> tuple[FloatArray, FloatArray]:
        """Levels of W, and the expected time spent around each up to the horizon."""
        top = _STANDARD_DEVIATIONS * np.sqrt(self.variance * self.horizon) + max(self.drift, 0) * self.horizon
        if self.drift < 0:
            stationary_mean = self.variance / -self.drift / 2
            top = min(top, _STATIONARY_MEANS * stationary_mean)
        edges = top * np.linspace(0, 1, _CELLS + 1) ** 2  # finest near 0, where W spends most time
        nodes, weights = np.polynomial.legendre.leggauss(_TIME_NODES)
        roots = (nodes + 1) / 2  # time = horizon·root² removes the singularity at 0
        time_below = self.cdf(edges[:, None], self.horizon * roots**2) @ (self.horizon * weights * roots)
        return (edges[1:] + edges[:-1]) / 2, np.diff(time_below)

    def expected_integral(self, function: Callable[[FloatArray], FloatArray]) -> float:
        """E ∫ function(W(t)) dt up to the horizon."""
        levels, times = self.occupation
        return float(function(levels) @ times)

    def sample(self, paths: int, steps: int, seed: int = 0) -> FloatArray:
        """W at even times after 0, of shape (paths, steps). Steps draw their minimum, so this is exact."""
        random, step = np.random.default_rng(seed), self.horizon / steps
        moves = random.normal(self.drift * step, np.sqrt(self.variance * step), (paths, steps))
        reach = np.sqrt(moves**2 + 2 * self.variance * step * random.standard_exponential(moves.shape))
        free = moves.cumsum(axis=1)
        return free - np.minimum.accumulate(free - (moves + reach) / 2, axis=1)
