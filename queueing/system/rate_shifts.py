"""How arrival and service rates change over time, as in the paper's Appendix A."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from queueing.errors import InputError, require_positive


@dataclass(frozen=True)
class ArrivalShift:
    """λ_k(t) = max(floor·λ_k, λ_k + amplitude·sin(frequency·t)), as in Appendix A."""

    amplitude: float
    frequency: float
    floor: float = 0.5

    def __post_init__(self) -> None:
        for key in ("amplitude", "frequency", "floor"):
            require_positive(key, getattr(self, key), or_zero=True)
        if self.floor > 1:
            raise InputError(f"floor is a share of the base rate, at most 1, not {self.floor}.")

    def rate(self, base: np.ndarray, time: np.ndarray) -> np.ndarray:
        return np.maximum(self.floor * base, base + self.amplitude * np.sin(self.frequency * time))


@dataclass(frozen=True)
class ServiceShift:
    """μ_k(t) = max(floor·μ_k, μ_k − decline_k·t), as in Appendix A."""

    decline: Sequence[float]
    floor: float

    def __post_init__(self) -> None:
        for value in self.decline:
            require_positive("decline", value, or_zero=True)
        require_positive("floor", self.floor)
        if self.floor > 1:
            raise InputError(f"floor is a share of the base rate, at most 1, not {self.floor}.")
