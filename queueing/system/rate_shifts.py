"""How arrival and service rates change over time, as in the paper's Appendix A."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from queueing.errors import InputError, require_positive
from queueing.quantities import FloatArray, Rate, Time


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
        """The rate at `time` of a class whose base rate is `base`. The two broadcast."""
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
