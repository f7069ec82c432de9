"""One confidence interval and one paired test, both Student's. docs/method.md cites the methods.

Independent errors add by Welch and Satterthwaite's rule, and a choice among many is allowed for by
Bonferroni's correction. SciPy is imported late, as that is slow and every command reads this module.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

Interval: TypeAlias = tuple[float, float]

# The chance that an interval misses its truth, and that the paired test sees a gain where there is none.
ALPHA = 0.05
# A strategy's cost and its saving are read together, so their intervals are made to hold together.
JOINT_INTERVALS = 2


def critical_value(dof: float, alpha: float = ALPHA) -> float:
    """Return the number of standard errors that is passed, either way, with the chance `alpha`."""
    from scipy.special import stdtrit

    return float(stdtrit(min(dof, 1e9), 1 - alpha / 2))


class Measurement(NamedTuple):
    """A figure, its standard error, and that error's degrees of freedom.

    If the figure may be biased, the truth centres anywhere from `shift_down` to `shift_up` away from it.
    """

    value: float
    stderr: float
    dof: float = math.inf
    shift_down: float = 0.0
    shift_up: float = 0.0

    @classmethod
    def of_mean(cls, replications: np.ndarray) -> "Measurement":
        count = len(replications)
        return cls(float(replications.mean()), float(replications.std(ddof=1)) / count**0.5, count - 1)

    def plus(self, other: "Measurement") -> "Measurement":
        """Add an independent measurement."""
        stderr = math.hypot(self.stderr, other.stderr)
        spread = sum((part.stderr / stderr) ** 4 / part.dof for part in (self, other)) if stderr > 0 else 0
        shifts = self.shift_down + other.shift_down, self.shift_up + other.shift_up
        return Measurement(self.value + other.value, stderr, 1 / spread if spread else math.inf, *shifts)

    def half_width(self, comparisons: int = 1) -> float:
        return critical_value(self.dof, ALPHA / comparisons) * self.stderr

    def interval(self, comparisons: int = 1, least: float = -math.inf, most: float = math.inf) -> Interval:
        """Return the 95% confidence interval of a figure that lies from `least` to `most`."""
        margin = self.half_width(comparisons)
        low, high = self.value + self.shift_down - margin, self.value + self.shift_up + margin
        return float(max(low, least)), float(min(high, most))

    def is_positive(self, comparisons: int = 1) -> bool:
        """Test, one-sided, whether the truth is above 0."""
        return bool(self.value > critical_value(self.dof, 2 * ALPHA / comparisons) * self.stderr)


def paired_test(gains: np.ndarray, comparisons: int = 1) -> bool:
    """Test whether gains on common random numbers, one for each replication, have a positive mean."""
    return Measurement.of_mean(gains).is_positive(comparisons)


def share_interval(share: Measurement, jobs: float, comparisons: int = 1) -> Interval:
    """Return a share's interval, but no less than Clopper and Pearson's exact one for so many jobs.

    Without that, a rare class whose few jobs were all on time would have no error at all.
    """
    from scipy.special import betaincinv

    if not jobs:
        return 0.0, 1.0
    hits, tail = share.value * jobs, ALPHA / comparisons / 2
    low, high = share.interval(comparisons, 0, 1)
    exact_low = betaincinv(hits, jobs - hits + 1, tail) if hits > 0 else 0
    exact_high = betaincinv(hits + 1, jobs - hits, 1 - tail) if hits < jobs else 1
    return float(min(low, exact_low)), float(max(high, exact_high))


def ratio(amounts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Divide, with NaN where nothing was counted."""
    return amounts / np.where(counts > 0, counts, np.nan)
