"""A user's policy as data, so that a plan can be opened and served without the user's code.

The index is evaluated on a fine geometric grid of ages and of queue lengths. Bisection then keeps only the
knots that linear interpolation needs, and so drops an axis that is unused.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numba.core.errors import NumbaError

from queueing.compiled import inlined, kernel, part, uncompiled
from queueing.errors import InputError
from queueing.policies.belief import Belief
from queueing.policies.indices import PROBE_AGES, PROBE_LENGTHS, TabulatedPolicy
from queueing.policies.policy import Index, Policy, Rule
from queueing.user_code import describe_failure

# An index may be off by as much as this share of the age or the length would change it.
_TOLERANCE = 1e-3
# The ages that the grid spans, in mean reviews, and its longest queue. Past its end a table goes on straight.
_YOUNGEST, _OLDEST, _LONGEST = 1e-3, 1e6, 1e6
_LARGEST_INDEX, _ROUNDING = 1e300, 1e-12
MAX_TABLE_VALUES = 1_000_000
# The table must pick the same queue as the function in this share of so many random states.
_LEAST_AGREEMENT, _STATES = 0.99, 2_000

# Bound to a policy's index function when `_evaluate` is compiled.
_index: Any = None


@dataclass(frozen=True, eq=False)
class IndexTable:
    """`values` has the index by queue, by each of `lengths` and by each of `ages`."""

    lengths: np.ndarray
    ages: np.ndarray
    values: np.ndarray

    def __post_init__(self) -> None:
        for name, given in vars(self).items():
            object.__setattr__(self, name, np.array(given, float))
        axes = self.lengths, self.ages
        are_rising = all(axis.ndim == 1 and len(axis) and (np.diff(axis) > 0).all() for axis in axes)
        if not (
            are_rising and self.values.shape[1:] == tuple(map(len, axes)) and np.isfinite(self.values).all()
        ):
            raise InputError("An index table needs rising lengths and ages, and a number for each pair.")

    def packed(self) -> np.ndarray:
        """Return the parameters for `interpolate`."""
        return np.concatenate([self.values.shape[1:], self.lengths, self.ages, self.values.ravel()])

    def as_policy(self, name: str) -> Rule:
        _, lengths, ages = self.values.shape
        why_no_sql, is_tiers = None, len(np.unique(self.values)) == self.values.size == len(self.values)
        if lengths > 1:
            why_no_sql = "it goes by the queues' lengths"
        elif not (is_tiers or (ages == 2 and (np.diff(self.values) > 0).all())):
            why_no_sql = "a job's priority is no rising line in its age"
        return TabulatedPolicy(
            name,
            interpolate,
            length_only=ages == 1 and lengths > 1,
            scale="tier" if is_tiers else "any",
            why_no_sql=lambda system: why_no_sql,
            tabulate=lambda *believed: self.packed(),
        )


def interpolate(belief: Belief, queue: int, length: int, age: float, received: float) -> float:
    """Read an `IndexTable`, from its packed form."""
    table = belief.parameters
    lengths, ages = int(table[0]), int(table[1])
    row, along_lengths = _locate(table[2 : 2 + lengths], float(length))
    column, along_ages = _locate(table[2 + lengths : 2 + lengths + ages], age)
    at = 2 + lengths + ages + (int(queue) * lengths + row) * ages + column
    shorter = _between(table, at, along_ages)
    longer = _between(table, at + ages, along_ages) if along_lengths else shorter
    return shorter + along_lengths * (longer - shorter)


@inlined
def _locate(knots: np.ndarray, point: float) -> tuple[int, float]:
    """Return the segment that holds the point, or the last one, and how far along it the point lies."""
    low, high = 0, len(knots) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if knots[middle] <= point else (low, middle)
    return low, (point - knots[low]) / (knots[high] - knots[low]) if high else 0.0


@inlined
def _between(table: np.ndarray, at: int, share: float) -> float:
    return table[at] + share * (table[at + 1] - table[at]) if share else table[at]


def _evaluate(belief: Belief, lengths: np.ndarray, ages: np.ndarray, indices: np.ndarray) -> None:
    for queue in range(len(indices)):
        for state in range(len(ages)):
            indices[queue, state] = _index(belief, queue, lengths[state], ages[state], 0.0)


@cache
def _compiled(index: Index) -> Callable[..., None]:
    tag = f"{id(index)}_"
    return kernel(_evaluate, tag, cached=False, _index=part(uncompiled(index), tag))


def _indices(policy: Policy, belief: Belief, lengths: Any, ages: Any) -> np.ndarray:
    """Evaluate the compiled index, by queue and then in the shape of the lengths and ages."""
    lengths, ages = np.broadcast_arrays(lengths, ages)
    indices = np.empty((len(belief.arrival_rate), ages.size))
    _compiled(policy.index)(belief, lengths.astype(np.int64).ravel(), ages.astype(float).ravel(), indices)
    return np.nan_to_num(indices, nan=-np.inf).clip(-_LARGEST_INDEX, _LARGEST_INDEX).reshape(-1, *ages.shape)


def check_index(policy: Policy, belief: Belief) -> None:
    """Raise if a user's index fails, as plain Python or compiled."""
    review, function = float(belief.true_service_time.mean()), uncompiled(policy.index)
    try:
        for queue in range(len(belief.arrival_rate)):
            with np.errstate(all="ignore"):
                index = function(belief, queue, 1, review, 0.0)
            if not isinstance(index, int | float | np.number | np.bool_) or np.isnan(index):
                raise InputError(f"The index of {policy.name} must return a number, not {index!r}.")
        by_age = _indices(policy, belief, np.c_[list(PROBE_LENGTHS)], review * np.array(PROBE_AGES))
        if policy.length_only and np.diff(by_age).any():
            raise InputError(f"The index of {policy.name} depends on the age. Remove length_only.")
    except InputError:
        raise
    except NumbaError as error:
        lines = re.sub(r"\x1b\[\d*m", "", str(error)).splitlines()
        cause = next((line for line in lines if line.strip() and not line.startswith("Failed in")), "")
        raise InputError(
            f"numba cannot compile the index of {policy.name}: {cause.strip().rstrip('.:')}. Keep it to "
            "arithmetic that makes no arrays or lists, and mark the functions that it calls with @numba.njit."
        ) from error
    except Exception as error:
        raise InputError(f"The index of {policy.name} fails. {describe_failure(error)}") from error


def tabulate_index(policy: Policy, belief: Belief) -> IndexTable:
    """Make the table that serves as this policy does without pre-emption, or raise if none can."""
    review = float(belief.true_service_time.mean())
    ages = np.append(0, review * _geometric(_YOUNGEST, _OLDEST))
    lengths = np.unique(_geometric(1, _LONGEST).round())
    # Each axis gets its knots from the index at a few places on the other.
    ages = _knots(ages, _indices(policy, belief, np.c_[list(PROBE_LENGTHS)], ages))
    lengths = _knots(lengths, _indices(policy, belief, lengths, review * np.c_[list(PROBE_AGES)]))
    if len(belief.arrival_rate) * len(lengths) * len(ages) <= MAX_TABLE_VALUES:
        table = IndexTable(lengths, ages, _indices(policy, belief, lengths[:, None], ages))
        if _agreement(policy, belief, table, review) >= _LEAST_AGREEMENT:
            return table
    raise InputError(
        f"{policy.name} cannot be deployed, as no table of up to {MAX_TABLE_VALUES:,} numbers follows its "
        "index. Make it smoother in the length and the age, or name it only in simulate.policies."
    )


def _geometric(first: float, last: float) -> np.ndarray:
    return np.geomspace(first, last, int(np.log(last / first) / _TOLERANCE))


def _knots(axis: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """Keep the points of `axis` between which all `curves`, whose last axis it is, are about straight."""
    curves = curves.reshape(-1, len(axis))
    if not np.diff(curves).any():
        return axis[:1]
    kept, spans = {0, len(axis) - 1}, [(0, len(axis) - 1)]
    with np.errstate(all="ignore"):
        # The gentler side counts, so that a jump gets a knot at each end.
        slopes = np.pad(abs(np.diff(curves) / np.diff(axis)), ((0, 0), (1, 1)), "edge")
        allowed = _TOLERANCE * axis * np.minimum(slopes[:, 1:], slopes[:, :-1]) + _ROUNDING * abs(curves)
        while spans:
            first, last = spans.pop()
            span = slice(first, last)
            along = (axis[span] - axis[first]) / (axis[last] - axis[first])
            line = curves[:, [first]] + along * (curves[:, [last]] - curves[:, [first]])
            is_off = abs(line - curves[:, span]) > allowed[:, span]
            if is_off.any():
                kept.add(middle := (first + last) // 2)
                spans += [(first, middle), (middle, last)]
    return axis[sorted(kept)]


def _agreement(policy: Policy, belief: Belief, table: IndexTable, review: float) -> float:
    """Return the share of random states in which the table prefers the same of two queues as the function."""
    random, packed = np.random.default_rng(0), belief._replace(parameters=table.packed())
    lengths, ages = 10 ** random.uniform(0, 2, 2 * _STATES), review * 10 ** random.uniform(-1, 3, 2 * _STATES)
    queues, lengths = random.integers(len(table.values), size=2 * _STATES), lengths.astype(int)
    exact = _indices(policy, belief, lengths, ages)[queues, np.arange(2 * _STATES)]
    read = np.array([interpolate(packed, *state, 0.0) for state in zip(queues, lengths, ages, strict=True)])
    return float(np.mean((exact[::2] > exact[1::2]) == (read[::2] > read[1::2])))
