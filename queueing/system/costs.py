"""Convex costs C(t) of the time t that a job spends in the system."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from queueing.errors import InputError, is_number, require_positive
from queueing.quantities import FloatArray

# A cost function's values are capped here, so that sums of them stay finite.
_CEILING = 1e250
# The step of a central difference. About the cube root of the machine epsilon minimises its error.
_RELATIVE_STEP = 1e-5

_Times = TypeVar("_Times", float, np.ndarray)
# A vectorised function is faster, but a scalar one works too.
TimeFunction: TypeAlias = Callable[[FloatArray], ArrayLike] | Callable[[float], float]


@dataclass(frozen=True)
class Cost:
    """The cost of a job that spends time t in the system: the sum of coefficient·t^power over `terms`.

    `terms` are (coefficient, power) pairs, with coefficients of 0 or more and powers from 1 to 20. A third
    entry is a deadline, and makes the term coefficient·max(t − deadline, 0)^power. t is in the system's time
    unit, and the cost in any unit that all classes share.

    >>> from queueing import Cost
    >>> cost = Cost.polynomial([1, 0.5])
    >>> cost(2.0), cost.slope(2.0)
    (4.0, 3.0)
    """

    terms: tuple[tuple[float, ...], ...]

    def __post_init__(self) -> None:
        terms = []
        for coefficient, power, deadline in self.parts:
            if not (is_number(coefficient) and is_number(power) and coefficient >= 0 and 1 <= power <= 20):
                raise InputError(
                    f"cost {coefficient!r}·t^{power!r} is not accepted as convex. "
                    "Use coefficients of 0 or more and powers from 1 to 20."
                )
            require_positive("deadline", deadline, or_zero=True)
            if coefficient:
                term = (coefficient, power, deadline) if deadline else (coefficient, power)
                terms.append(tuple(map(float, term)))
        if not terms:
            raise InputError("cost is zero at every delay. Give it a coefficient above 0.")
        object.__setattr__(self, "terms", tuple(terms))

    @property
    def parts(self) -> list[tuple[float, float, float]]:
        """Each term's coefficient, power and deadline, which is 0 where it has none."""
        return [(term[0], term[1], term[2] if len(term) > 2 else 0.0) for term in self.terms]

    @classmethod
    def quadratic(cls, c: float) -> Cost:
        """Return the cost c·t²/2."""
        require_positive("cost", c)
        return cls(((c / 2, 2),))

    @classmethod
    def power(cls, coefficient: float, power: float) -> Cost:
        """Return the cost coefficient·t^power."""
        return cls(((coefficient, power),))

    @classmethod
    def polynomial(cls, coefficients: Collection[float]) -> Cost:
        """Return the cost with these coefficients of t, t², t³ and so on."""
        return cls(tuple((coefficient, power) for power, coefficient in enumerate(coefficients, 1)))

    @classmethod
    def deadline(cls, deadline: float, coefficient: float, power: float = 1) -> Cost:
        """Return the cost coefficient·max(t − deadline, 0)^power."""
        return cls(((coefficient, power, deadline),))

    def __call__(self, time: _Times) -> _Times:
        """Return C(time), in the shape of `time`."""
        return cast(_Times, sum([c * _past(time, deadline, power) for c, power, deadline in self.parts]))

    def slope(self, time: _Times) -> _Times:
        """Return C′(time), the cost per time unit of waiting longer, in the shape of `time`."""
        slopes = [c * power * _past(time, deadline, power - 1) for c, power, deadline in self.parts]
        return cast(_Times, sum(slopes))


def _past(time: _Times, deadline: float, power: float) -> Any:
    """Return (time − deadline)^power from the deadline on, and 0 before it."""
    return (time >= deadline) * abs(time - deadline) ** power if deadline else time**power


@dataclass(frozen=True)
class ConvexCost:
    """Any rising convex function of the time in the system, with C(0) = 0.

    Without `derivative`, the slope is found numerically. The simulator tabulates both to about four
    significant figures. A system with such a cost cannot be stored.

    >>> import math
    >>> from queueing import ConvexCost
    >>> cost = ConvexCost(lambda time: math.exp(time) - 1)
    >>> cost.slope([1, 2]).round(3)
    array([2.718, 7.389])
    """

    function: TimeFunction
    derivative: TimeFunction | None = None

    def __post_init__(self) -> None:
        times = np.geomspace(1e-3, 1e3, 400)  # a spot check, which cannot prove convexity
        values = self(times)
        finite = values < _CEILING
        slopes = np.diff(values[finite]) / np.diff(times[finite])
        if self(0.0) != 0 or np.isnan(values).any() or not (values > 0).any() or (slopes < 0).any():
            raise InputError("The cost function must be 0 at time 0 and then rise.")
        slope_falls = np.diff(slopes) < -1e-6 * slopes[:-1]  # by more than rounding error
        if slope_falls.any():
            time = times[slope_falls.argmax() + 1]
            raise InputError(f"The cost function is not convex: its slope falls near t = {time:.3g}.")

    def __call__(self, time: ArrayLike) -> FloatArray:
        """Return C(time), in the shape of `time`."""
        return _evaluate(self.function, time)

    def slope(self, time: ArrayLike) -> FloatArray:
        """Return C′(time), in the shape of `time`."""
        if self.derivative:
            return _evaluate(self.derivative, time)
        times = np.maximum(time, 1e-9)  # a relative step would be 0 at time 0
        upper, lower = self(times * (1 + _RELATIVE_STEP)), self(times * (1 - _RELATIVE_STEP))
        return np.where(upper < _CEILING, (upper - lower) / (2 * _RELATIVE_STEP * times), _CEILING)


def _evaluate(function: Callable[[Any], Any], time: ArrayLike) -> FloatArray:
    """Apply a vectorised or scalar function to any shape of times, and cap its values."""

    def scalar_function(value: float) -> float:
        try:
            return function(value)
        except OverflowError:
            return np.inf

    times = np.asarray(time, float)
    with np.errstate(over="ignore"):
        try:
            values = np.broadcast_to(function(times), times.shape)
        except (TypeError, ValueError, OverflowError):
            values = np.vectorize(scalar_function, otypes=[float])(times)
    return np.minimum(values, _CEILING)
