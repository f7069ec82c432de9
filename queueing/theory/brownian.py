"""Reflected Brownian motion: the heavy-traffic workload W, over which `limit.py` integrates costs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from queueing.errors import InputError, require_positive
from queueing.quantities import FloatArray, Time
from queueing.system import System

# W's range is cut off at this many standard deviations, or this many stationary means. The normal tail and
# the exponential tail beyond them have probabilities of about 1e-15 and e^-40.
_STANDARD_DEVIATIONS, _STATIONARY_MEANS = 8, 40
# Quadrature sizes, over W and over time. The tests hold E∫W² to within 1e-4 of its closed form.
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
        """Return the limit of a system's workload, whose drift is load − 1."""
        if not system.is_simple:
            raise InputError("This limit is for one reviewer, a horizon and no abandonment. Simulate a team.")
        # A wholly deterministic system is the limit of a vanishing variance.
        min_variance = 1e-12 / system.arrival_rates.sum()
        return cls(system.load - 1, max(system.workload_variance, min_variance), system.horizon)

    def cdf(self, level: ArrayLike, time: ArrayLike) -> FloatArray:
        """Return P(W(time) ≤ level). The two arguments broadcast."""
        from scipy.special import log_ndtr, ndtr

        levels, times = np.asarray(level, float), np.asarray(time, float)
        spread, shift = np.sqrt(self.variance * times), self.drift * times
        with np.errstate(divide="ignore", invalid="ignore"):  # at time 0, W is 0 for certain
            reflected = 2 * self.drift * levels / self.variance + log_ndtr((-levels - shift) / spread)
            below = ndtr((levels - shift) / spread) - np.exp(np.minimum(reflected, 0))
        return np.select([levels < 0, times == 0], [0.0, 1.0], below)[()]

    @cached_property
    def occupation(self) -> tuple[FloatArray, FloatArray]:
        """The occupation measure: levels of W, and the expected time near each up to the horizon."""
        max_level = (
            _STANDARD_DEVIATIONS * np.sqrt(self.variance * self.horizon) + max(self.drift, 0) * self.horizon
        )
        if self.drift < 0:
            stationary_mean = self.variance / -self.drift / 2
            max_level = min(max_level, _STATIONARY_MEANS * stationary_mean)
        edges = max_level * np.linspace(0, 1, _CELLS + 1) ** 2  # finest near 0, where W spends most time
        nodes, weights = np.polynomial.legendre.leggauss(_TIME_NODES)
        roots = (nodes + 1) / 2  # from [-1, 1] to [0, 1]. Time = horizon·root² removes the singularity at 0
        time_below = self.cdf(edges[:, None], self.horizon * roots**2) @ (self.horizon * weights * roots)
        return (edges[1:] + edges[:-1]) / 2, np.diff(time_below)

    def expected_integral(self, function: Callable[[FloatArray], FloatArray]) -> float:
        """Return E ∫ function(W(t)) dt up to the horizon."""
        levels, times = self.occupation
        return float(function(levels) @ times)

    def sample(self, paths: int, steps: int, seed: int = 0) -> FloatArray:
        """Sample W at evenly spaced times after 0, in shape (paths, steps).

        Each step also draws the minimum of its Brownian bridge, so there is no discretisation error.
        """
        rng, step = np.random.default_rng(seed), self.horizon / steps
        moves = rng.normal(self.drift * step, np.sqrt(self.variance * step), (paths, steps))
        spread = np.sqrt(moves**2 + 2 * self.variance * step * rng.standard_exponential(moves.shape))
        unreflected = moves.cumsum(axis=1)
        step_minima = unreflected - (moves + spread) / 2
        return unreflected - np.minimum.accumulate(step_minima, axis=1)
