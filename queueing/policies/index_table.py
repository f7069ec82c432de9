"""A user's policy as data, so that a plan can be opened and served without the user's code.

`tabulate_index` evaluates the index on a fine geometric grid of ages and of queue lengths, and keeps only the
knots that linear interpolation needs. `age_curves` does the same for SQL, for any policy that goes by age.
`check_index` tries out a user's function before any long run.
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
from queueing.policies.policy import Index, Policy, ResolvedPolicy
from queueing.user_code import describe_failure

# Interpolation may err by as much as a change of this share in the age or the length would move the index.
_TOLERANCE = 1e-3
# The grid's range: ages in mean service times, and queue lengths. Past its end a table extrapolates linearly.
_MIN_AGE, _MAX_AGE, _MAX_LENGTH = 1e-3, 1e6, 1e6
# Indices are clipped to this size, so that their differences stay finite.
_MAX_INDEX = 1e300
# A relative error this small is rounding, and earns no knot.
_ROUNDING = 1e-12
# The table is stored in the plan's JSON file, so this bounds the size of that file.
_MAX_TABLE_VALUES = 1_000_000
# The final check: in this many random pairs of states, table and function must agree at least this often.
# Both are conventions, which allow for near-ties and refuse an index that varies faster than the grid.
_TEST_PAIRS, _MIN_AGREEMENT = 2_000, 0.99

# A placeholder, bound to a policy's index function when `_index_loop` is compiled.
_index: Any = None


@dataclass(frozen=True, eq=False)
class IndexTable:
    """A tabulated index. `values` has shape (queues, lengths, ages), and is interpolated bilinearly."""

    lengths: np.ndarray
    ages: np.ndarray
    values: np.ndarray

    def __post_init__(self) -> None:
        for name, array in vars(self).items():
            object.__setattr__(self, name, np.array(array, float))
        axes = self.lengths, self.ages
        are_rising = all(axis.ndim == 1 and len(axis) and (np.diff(axis) > 0).all() for axis in axes)
        fits_axes = are_rising and self.values.shape[1:] == tuple(map(len, axes))
        if not (fits_axes and np.isfinite(self.values).all()):
            raise InputError("An index table needs rising lengths and ages, and a number for each pair.")

    def packed(self) -> np.ndarray:
        """Flatten the table for `interpolate`: the two axes' sizes, the two axes, then the values."""
        return np.concatenate([self.values.shape[1:], self.lengths, self.ages, self.values.ravel()])

    def as_policy(self, name: str) -> ResolvedPolicy:
        """Return the policy that serves by this table."""
        queue_count, length_count, age_count = self.values.shape
        is_static_priority = len(np.unique(self.values)) == self.values.size == queue_count
        is_linear_in_age = age_count == 2 and (np.diff(self.values) > 0).all()
        why_no_sql = None  # the reason, if any, why SQL cannot sort jobs by this index
        if length_count > 1:
            why_no_sql = "it goes by the queues' lengths"
        elif not (is_static_priority or is_linear_in_age):
            why_no_sql = "a job's priority is no rising line in its age"
        return TabulatedPolicy(
            name,
            interpolate,
            length_only=age_count == 1 and length_count > 1,
            scale="tier" if is_static_priority else "any",
            why_no_sql=lambda system: why_no_sql,
            tabulate=lambda *_: self.packed(),
        )


def interpolate(belief: Belief, queue: int, length: int, age: float, received: float) -> float:
    """Return a queue's index from the packed `IndexTable` in `belief.parameters`."""
    table = belief.parameters
    lengths, ages = int(table[0]), int(table[1])
    row, along_lengths = _locate(table[2 : 2 + lengths], float(length))
    column, along_ages = _locate(table[2 + lengths : 2 + lengths + ages], age)
    cell = 2 + lengths + ages + (int(queue) * lengths + row) * ages + column
    at_shorter = _lerp(table, cell, along_ages)
    at_longer = _lerp(table, cell + ages, along_ages) if along_lengths else at_shorter
    return at_shorter + along_lengths * (at_longer - at_shorter)


@inlined
def _locate(knots: np.ndarray, point: float) -> tuple[int, float]:
    """Return the point's segment, or the nearest, and its fraction along that. A single knot gives (0, 0)."""
    low, high = 0, len(knots) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if knots[middle] <= point else (low, middle)
    return low, (point - knots[low]) / (knots[high] - knots[low]) if high else 0.0


@inlined
def _lerp(table: np.ndarray, cell: int, fraction: float) -> float:
    return table[cell] + fraction * (table[cell + 1] - table[cell]) if fraction else table[cell]


def _index_loop(belief: Belief, lengths: np.ndarray, ages: np.ndarray, indices: np.ndarray) -> None:
    for queue in range(len(indices)):
        for state in range(len(ages)):
            indices[queue, state] = _index(belief, queue, lengths[state], ages[state], 0.0)


@cache
def _compile(index: Index) -> Callable[..., None]:
    is_built_in = str(index.__module__).startswith("queueing.")
    tag = f"{index.__name__ if is_built_in else id(index)}_"
    return kernel(_index_loop, tag, cached=is_built_in, _index=part(uncompiled(index), tag))


def _index_at(policy: Policy, belief: Belief, lengths: Any, ages: Any) -> np.ndarray:
    """Evaluate the compiled index, by queue and then in the shape of the lengths and ages."""
    lengths, ages = np.broadcast_arrays(lengths, ages)
    indices = np.empty((len(belief.arrival_rate), ages.size))
    _compile(policy.index)(belief, lengths.astype(np.int64).ravel(), ages.astype(float).ravel(), indices)
    return np.nan_to_num(indices, nan=-np.inf).clip(-_MAX_INDEX, _MAX_INDEX).reshape(-1, *ages.shape)


def check_index(policy: Policy, belief: Belief) -> None:
    """Raise an `InputError` if a user's index function fails, as plain Python or when compiled."""
    mean_service, function = float(belief.true_service_time.mean()), uncompiled(policy.index)
    try:
        for queue in range(len(belief.arrival_rate)):
            with np.errstate(all="ignore"):
                index = function(belief, queue, 1, mean_service, 0.0)
            if not isinstance(index, int | float | np.number | np.bool_) or np.isnan(index):
                raise InputError(f"The index of {policy.name} must return a number, not {index!r}.")
        by_age = _index_at(policy, belief, np.c_[list(PROBE_LENGTHS)], mean_service * np.array(PROBE_AGES))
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
    """Tabulate a policy's index for non-pre-emptive use, or raise if no table is close enough."""
    mean_service = float(belief.true_service_time.mean())
    ages = np.append(0, mean_service * _geometric_grid(_MIN_AGE, _MAX_AGE))
    lengths = np.unique(_geometric_grid(1, _MAX_LENGTH).round())
    # Choose the age knots at a few probe lengths, and the length knots at a few probe ages.
    ages = _needed_knots(ages, _index_at(policy, belief, np.c_[list(PROBE_LENGTHS)], ages))
    lengths = _needed_knots(
        lengths, _index_at(policy, belief, lengths, mean_service * np.c_[list(PROBE_AGES)])
    )
    if len(belief.arrival_rate) * len(lengths) * len(ages) <= _MAX_TABLE_VALUES:
        table = IndexTable(lengths, ages, _index_at(policy, belief, lengths[:, None], ages))
        if _agreement(policy, belief, table, mean_service) >= _MIN_AGREEMENT:
            return table
    raise InputError(
        f"{policy.name} cannot be deployed, as no table of up to {_MAX_TABLE_VALUES:,} numbers follows its "
        "index. Make it smoother in the length and the age, or name it only in simulate.policies."
    )


def age_curves(policy: Policy, belief: Belief, tolerance: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each queue's index as a broken line, by its ages and values. See `_TOLERANCE`."""
    ages = np.append(0, float(belief.true_service_time.mean()) * _geometric_grid(_MIN_AGE, _MAX_AGE))
    curves = []
    for indices in _index_at(policy, belief, 1, ages):
        knots = _needed_knots(ages, indices, tolerance)
        curves.append((knots, indices[np.searchsorted(ages, knots)]))
    return curves


def _geometric_grid(first: float, last: float) -> np.ndarray:
    return np.geomspace(first, last, int(np.log(last / first) / _TOLERANCE))


def _needed_knots(axis: np.ndarray, curves: np.ndarray, tolerance: float = _TOLERANCE) -> np.ndarray:
    """Return the knots in `axis` that linear interpolation of `curves` needs, found by recursive halving."""
    curves = curves.reshape(-1, len(axis))
    if not np.diff(curves).any():
        return axis[:1]
    knots, spans = {0, len(axis) - 1}, [(0, len(axis) - 1)]
    with np.errstate(all="ignore"):
        # The tolerance follows the smaller of a point's two slopes, so that a jump gets a knot at each end.
        slopes = np.pad(abs(np.diff(curves) / np.diff(axis)), ((0, 0), (1, 1)), "edge")
        allowed = tolerance * axis * np.minimum(slopes[:, 1:], slopes[:, :-1]) + _ROUNDING * abs(curves)
        while spans:
            first, last = spans.pop()
            span = slice(first, last)
            along = (axis[span] - axis[first]) / (axis[last] - axis[first])
            line = curves[:, [first]] + along * (curves[:, [last]] - curves[:, [first]])
            exceeds_tolerance = abs(line - curves[:, span]) > allowed[:, span]
            if exceeds_tolerance.any():
                middle = (first + last) // 2
                knots.add(middle)
                spans += [(first, middle), (middle, last)]
    return axis[sorted(knots)]


def _agreement(policy: Policy, belief: Belief, table: IndexTable, mean_service: float) -> float:
    """Return the share of random pairs of states that the table and the function rank in the same order."""
    rng, count = np.random.default_rng(0), 2 * _TEST_PAIRS
    lengths = (10 ** rng.uniform(0, 2, count)).astype(int)  # log-uniform over ordinary states
    ages = mean_service * 10 ** rng.uniform(-1, 3, count)
    queues = rng.integers(len(table.values), size=count)
    exact = _index_at(policy, belief, lengths, ages)[queues, np.arange(count)]
    table_belief = belief._replace(parameters=table.packed())
    states = zip(queues, lengths, ages, strict=True)
    tabulated = np.array([interpolate(table_belief, *state, 0.0) for state in states])
    return float(np.mean((exact[::2] > exact[1::2]) == (tabulated[::2] > tabulated[1::2])))
