"""The shape of service times and of gaps between arrivals."""

from dataclasses import dataclass

import numpy as np

from queueing.errors import InputError, require_choice, require_positive

_FIXED_VARIATION = {"exponential": 1.0, "deterministic": 0.0}


@dataclass(frozen=True)
class Distribution:
    """A positive law with mean 1. `cv` is the standard deviation over the mean, for gamma and lognormal."""

    kind: str = "exponential"
    cv: float | None = None

    def __post_init__(self) -> None:
        require_choice("distribution", self.kind, (*_FIXED_VARIATION, "gamma", "lognormal"))
        if self.kind in _FIXED_VARIATION:
            if self.cv not in (None, _FIXED_VARIATION[self.kind]):
                raise InputError(f"{self.kind} times take no cv. Remove it, or use gamma or lognormal.")
        elif self.cv is None:
            raise InputError(f"{self.kind} times need cv, the standard deviation over the mean.")
        else:
            require_positive("cv", self.cv)
            if self.cv > 20:
                raise InputError(f"cv {self.cv} is over the limit of 20.")

    @property
    def variance(self) -> float:
        return _FIXED_VARIATION.get(self.kind, (self.cv or 0) ** 2)

    def draw(self, random: np.random.Generator, out: np.ndarray) -> np.ndarray:
        """Fill `out` and return it."""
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
