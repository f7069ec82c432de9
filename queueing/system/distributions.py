"""The distributions of service and interarrival times, and the paper's time-varying rates (Appendix A)."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from queueing.errors import InputError, require_choice, require_positive
from queueing.quantities import FloatArray, Rate, Time

# The kinds whose coefficient of variation is fixed.
_FIXED_CV = {"exponential": 1.0, "deterministic": 0.0}


@dataclass(frozen=True)
class Distribution:
    """The shape of service times or of the gaps between arrivals. Its mean is 1, and a rate scales it.

    `kind` is exponential, deterministic, gamma or lognormal. The last two need `cv`, the standard deviation
    over the mean, of up to 20.

    >>> from queueing import Distribution
    >>> Distribution("lognormal", cv=1.5).variance
    2.25
    """

    kind: str = "exponential"
    cv: float | None = None

    def __post_init__(self) -> None:
        require_choice("distribution", self.kind, (*_FIXED_CV, "gamma", "lognormal"))
        if self.kind in _FIXED_CV:
            if self.cv not in (None, _FIXED_CV[self.kind]):
                raise InputError(f"{self.kind} times take no cv. Remove it, or use gamma or lognormal.")
        elif self.cv is None:
            raise InputError(f"{self.kind} times need cv, the standard deviation over the mean.")
        else:
            require_positive("cv", self.cv)
            if self.cv > 20:  # a limit by convention: such a variance comes from draws too rare to simulate
                raise InputError(f"cv {self.cv} is over the limit of 20.")

    @property
    def variance(self) -> float:
        """The variance, which at a mean of 1 is the squared coefficient of variation."""
        return _FIXED_CV.get(self.kind, (self.cv or 0) ** 2)

    def draw(self, random: np.random.Generator, out: FloatArray) -> FloatArray:
        """Fill `out`, of shape (draws,), with random draws, and return it."""
        if self.kind == "exponential":
            random.standard_exponential(out=out)
        elif self.kind == "deterministic":
            out.fill(1)
        elif self.kind == "gamma":
            out[:] = random.gamma(1 / self.variance, self.variance, len(out))
        else:
            log_variance = np.log1p(self.variance)
            out[:] = random.lognormal(-log_variance / 2, np.sqrt(log_variance), len(out))
        return out


def probability_within(shape: Distribution, time: float) -> float:
    """Return the CDF of `shape` at `time`, which is in multiples of the mean."""
    from scipy.special import gammainc, ndtr  # slow to import, and every command reads this module

    if not shape.variance:
        return float(time >= 1 - 1e-9)  # every draw is 1, and `time` may have rounding error
    if shape.kind != "lognormal":
        return float(gammainc(1 / shape.variance, time / shape.variance))
    sigma = np.sqrt(np.log1p(shape.variance))
    return float(ndtr(np.log(time) / sigma + sigma / 2))


def unsampled_share(shape: Distribution, power: float, draws: float) -> float:
    """Return the share of E[X^power] from above the 1 − 1/draws quantile, which a sample tends to miss."""
    from scipy.special import gammaincc, gammainccinv, ndtr, ndtri

    if not shape.variance:
        return 0.0
    if shape.kind != "lognormal":
        return float(gammaincc(1 / shape.variance + power, gammainccinv(1 / shape.variance, 1 / draws)))
    return float(ndtr(ndtri(1 / draws) + power * np.sqrt(np.log1p(shape.variance))))


@dataclass(frozen=True)
class ArrivalShift:
    """Arrival rates that swing: λ_k(t) = max(floor·λ_k, λ_k + amplitude·sin(frequency·t)).

    `amplitude` is a rate, the same for every class. `frequency` is in radians per time unit.

    >>> import numpy as np
    >>> from queueing import ArrivalShift
    >>> shift = ArrivalShift(amplitude=8, frequency=np.pi)
    >>> shift.rate(10, np.array([0, 0.5, 1.5]))
    array([10., 18.,  5.])
    """

    amplitude: Rate
    frequency: float
    floor: float = 0.5

    def __post_init__(self) -> None:
        for key in ("amplitude", "frequency", "floor"):
            require_positive(key, getattr(self, key), or_zero=True)
        if self.floor > 1:
            raise InputError(f"floor is a share of the base rate, at most 1, not {self.floor}.")

    def rate(self, base: Rate | FloatArray, time: Time | FloatArray) -> FloatArray:
        """Return the rate at `time` of a class whose base rate is `base`. The two broadcast."""
        return np.maximum(self.floor * base, base + self.amplitude * np.sin(self.frequency * time))


@dataclass(frozen=True)
class ServiceShift:
    """Service that slows down: μ_k(t) = max(floor·μ_k, μ_k − decline_k·t).

    `decline` has one entry for each class, in rate per time unit.

    >>> from queueing import JobClass, ServiceShift, System, simulate
    >>> classes = [JobClass("any", arrival_rate=50, service_rate=100, cost=1)]
    >>> tiring = System(classes, service_shift=ServiceShift(decline=[80], floor=0.5))
    >>> simulate(tiring, ["fcfs"])[0].cost > simulate(System(classes), ["fcfs"])[0].cost
    True
    """

    decline: Collection[float]
    floor: float

    def __post_init__(self) -> None:
        for value in self.decline:
            require_positive("decline", value, or_zero=True)
        require_positive("floor", self.floor)
        if self.floor > 1:
            raise InputError(f"floor is a share of the base rate, at most 1, not {self.floor}.")
