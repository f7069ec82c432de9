"""Type aliases for the quantities that public calls take and return."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

# A system has one time unit, which is its user's to choose. Rates are jobs per that unit.
Time: TypeAlias = float
Rate: TypeAlias = float

FloatArray: TypeAlias = NDArray[np.float64]
# Shape (true classes, predicted classes), with rows that sum to 1. The theory also takes a stack of them.
ConfusionMatrix: TypeAlias = ArrayLike
# The types that a type checker knows to be a single matrix, for which the theory returns a scalar.
OneMatrix: TypeAlias = Sequence[Sequence[float]] | np.ndarray[tuple[int, int], np.dtype[np.number]]
