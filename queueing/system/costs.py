"""Convex costs C(t) of the time t that a job spends in the system."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from queueing.errors import InputError, is_number, require_positive

# A cost function's values stop here, so that sums of them stay finite.
_CEILING = 1e250


@dataclass(frozen=True)
class Cost:
    """The sum of coefficient·t^power over `terms`, a tuple of (coefficient, power) pairs."""

    terms: tuple[tuple[float, float], ...]

    def __post_init__(self) -> None:
        for coefficient, power in self.terms:
            if not (is_number(coefficient) and is_number(power) and coefficient >= 0 and 1 <= power <= 20):
                raise InputError(
                    f"cost {coefficient!r}·t^{power!r} is not accepted as convex. "
                    "Use coefficients of 0 or more and powers from 1 to 20."
                )
        terms = tuple((float(coefficient), float(power)) for coefficient, power in self.terms if coefficient)
        if not terms:
            raise InputError("cost is zero at every delay. Give it a coefficient above 0.")
        object.__setattr__(self, "terms", terms)

    @classmethod
    def quadratic(cls, c: float) -> "Cost":
        """c·t²/2."""
        require_positive("cost", c)
        return cls(((c / 2, 2),))

    @classmethod
    def power(cls, coefficient: float, power: float) -> "Cost":
        return cls(((coefficient, power),))

    @classmethod
    def polynomial(cls, coefficients: Sequence[float]) -> "Cost":
        """The coefficients of t, t², t³ and so on."""
        return cls(tuple((coefficient, power) for power, coefficient in enumerate(coefficients, 1)))

    def __call__(self, time: Any) -> Any:
        return sum([c * time**power for c, power in self.terms])

    def slope(self, time: Any) -> Any:
        return sum([c * power * time ** (power - 1) for c, power in self.terms])


@dataclass(frozen=True)
class ConvexCost:
    """Any rising convex function with C(0) = 0. Without `derivative` it is differenced numerically."""

    function: Callable[[Any], Any]
    derivative: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        times = np.geomspace(1e-3, 1e3, 400)
        values = self(times)
        finite = values < _CEILING
        slopes = np.diff(values[finite]) / np.diff(times[finite])
        if self(0.0) != 0 or np.isnan(values).any() or not (values > 0).any() or (slopes < 0).any():
            raise InputError("The cost function must be 0 at time 0 and then rise.")
        if (bends := np.diff(slopes) < -1e-6 * slopes[:-1]).any():
            raise InputError(
                f"The cost function is not convex: its slope falls near t = {times[bends.argmax() + 1]:.3g}."
            )

    def __call__(self, time: Any) -> np.ndarray:
        return _evaluate(self.function, time)

    def slope(self, time: Any) -> np.ndarray:
        if self.derivative:
            return _evaluate(self.derivative, time)
        time = np.maximum(time, 1e-9)
        upper = self(time * (1 + 1e-5))
        return np.where(upper < _CEILING, (upper - self(time * (1 - 1e-5))) / (2e-5 * time), _CEILING)


def _evaluate(function: Callable[[Any], Any], time: Any) -> np.ndarray:
    """Accept functions of one number too, and cap overflow."""

    def one(value: float) -> float:
        try:
            return function(value)
        except OverflowError:
            return np.inf

    time = np.asarray(time, float)
    with np.errstate(over="ignore"):
        try:
            values = np.broadcast_to(function(time), time.shape)
        except (TypeError, ValueError, OverflowError):
            values = np.vectorize(one, otypes=[float])(time)
    return np.minimum(values, _CEILING)
