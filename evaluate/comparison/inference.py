"""Student's t confidence intervals, the paired t-test, and the Clopper–Pearson interval of a share.

An argument named `comparisons` applies the Bonferroni correction for that many simultaneous statements.
SciPy is imported inside functions, because it is slow to import and every command loads this module.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

Interval: TypeAlias = tuple[float, float]

# The significance level of tests. Confidence intervals have the level 1 - ALPHA.
ALPHA = 0.05
# A strategy's cost and its saving are read together, so their intervals are corrected for two comparisons.
JOINT_INTERVALS = 2


def critical_value(dof: float, alpha: float = ALPHA) -> float:
    """Return the two-sided critical value of Student's t with `dof` degrees of freedom, up to infinity."""
    from scipy.special import stdtrit

    return float(stdtrit(min(dof, 1e9), 1 - alpha / 2))


class Measurement(NamedTuple):
    """An estimate with its standard error and that error's degrees of freedom.

    To allow for bias, the interval's ends move by `min_shift` (at most 0) and `max_shift` (at least 0).
    """

    value: float
    stderr: float
    dof: float = math.inf
    min_shift: float = 0.0
    max_shift: float = 0.0

    @classmethod
    def of_mean(cls, replications: np.ndarray) -> "Measurement":
        """Estimate the mean of independent replications."""
        n = len(replications)
        return cls(float(replications.mean()), float(replications.std(ddof=1)) / n**0.5, n - 1)

    def plus(self, other: "Measurement") -> "Measurement":
        """Add an independent estimate. Degrees of freedom combine by the Welch–Satterthwaite equation."""
        stderr = math.hypot(self.stderr, other.stderr)
        inverse_dof = (
            sum((term.stderr / stderr) ** 4 / term.dof for term in (self, other)) if stderr > 0 else 0
        )
        return Measurement(
            value=self.value + other.value,
            stderr=stderr,
            dof=1 / inverse_dof if inverse_dof else math.inf,
            min_shift=self.min_shift + other.min_shift,
            max_shift=self.max_shift + other.max_shift,
        )

    def half_width(self, comparisons: int = 1) -> float:
        """Return the half-width of the 95% confidence interval, without the allowance for bias."""
        return critical_value(self.dof, ALPHA / comparisons) * self.stderr

    def interval(self, comparisons: int = 1, lower: float = -math.inf, upper: float = math.inf) -> Interval:
        """Return the 95% confidence interval, clipped to the possible values from `lower` to `upper`."""
        half_width = self.half_width(comparisons)
        low = self.value + self.min_shift - half_width
        high = self.value + self.max_shift + half_width
        return float(max(low, lower)), float(min(high, upper))

    def is_significantly_positive(self, comparisons: int = 1) -> bool:
        """Return whether the estimate is significantly above 0, by a one-sided t-test."""
        # `critical_value` is two-sided, so twice ALPHA leaves ALPHA in the one tail.
        return bool(self.value > critical_value(self.dof, 2 * ALPHA / comparisons) * self.stderr)


def paired_test(differences: np.ndarray, comparisons: int = 1) -> bool:
    """Return whether paired differences, one per replication, have a significantly positive mean."""
    return Measurement.of_mean(differences).is_significantly_positive(comparisons)


def share_interval(share: Measurement, jobs: float, comparisons: int = 1) -> Interval:
    """Return a share's confidence interval, widened to cover the exact Clopper–Pearson one for `jobs` trials.

    The t interval alone would have no width for a rare class whose few jobs were all on time.
    """
    from scipy.special import betaincinv

    if not jobs:
        return 0.0, 1.0
    successes, tail = share.value * jobs, ALPHA / comparisons / 2
    low, high = share.interval(comparisons, lower=0, upper=1)
    exact_low = betaincinv(successes, jobs - successes + 1, tail) if successes > 0 else 0
    exact_high = betaincinv(successes + 1, jobs - successes, 1 - tail) if successes < jobs else 1
    return float(min(low, exact_low)), float(max(high, exact_high))


def divide_or_nan(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Divide elementwise, giving NaN where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)
