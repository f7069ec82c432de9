"""How far simulated figures would move if the jobs followed other rows of the same data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evaluate.selection.candidates import Candidate, shares
from evaluate.selection.cuts import rows_by_label
from evaluate.selection.redraws import redraw
from evaluate.selection.ways import Way
from queueing.simulator import simulate
from queueing.simulator.outcomes import Simulation
from queueing.system import System

# The noise is the spread over this many redraws of the rows, which share at most this many paths.
_REDRAWS, _MOST_PATHS = 16, 5_000
# That spread rests on a few dear mistakes. So many rows of the rarest label give it one degree of freedom.
_ROWS_A_DEGREE, _FEWEST_DEGREES = 4, 2


class Margins(NamedTuple):
    """Half of a 95% interval, by way.

    `saving` is that of the first way over each, and `within_target` is by way and class.
    """

    cost: np.ndarray
    saving: np.ndarray
    within_target: np.ndarray


def margins(
    system: System, ways: Sequence[Way], run: Simulation, paths: int, seed: int, accounting: str = "horizon"
) -> Margins:
    """Over the simulation's noise and the rows'. `run` has an outcome for each of the `ways`."""
    errors = (
        [outcome.stderr for outcome in run],
        [run.ratio(0, position).stderr for position in range(len(ways))],
        [own.by_class.within_target_stderr if own.by_class else np.zeros(len(system)) for own in run],
    )
    simulated = (_student(run.paths - 1) * np.array(own) for own in errors)
    of_rows = row_margins(system, ways, paths, seed, accounting)
    costs = np.array([outcome.cost for outcome in run])
    of_rows = of_rows._replace(cost=of_rows.cost * costs, saving=of_rows.saving * _ratio(costs[:1], costs))
    return Margins(*map(np.hypot, simulated, of_rows))


def row_margins(
    system: System, ways: Sequence[Way], paths: int, seed: int, accounting: str = "horizon"
) -> Margins:
    """From the rows alone. That of a cost is a share of it, and that of a saving a share of what is left."""
    first = ways[0].candidate
    if not first.counted:
        return Margins(np.zeros(len(ways)), np.zeros(len(ways)), np.zeros((len(ways), len(system))))
    matrices = _matrices(system, list(dict.fromkeys(way.candidate for way in ways)), seed)
    arms = [way.arm(own[way.candidate]) for own in matrices for way in ways]
    paths, runs = max(min(paths, _MOST_PATHS) // _REDRAWS, 2), 2 if system.is_long_run else None
    run = simulate(system, arms, paths=paths, seed=seed, accounting=accounting, runs=runs, show_progress=True)

    shape = (len(matrices), len(ways))
    costs = np.reshape([outcome.cost for outcome in run], shape)
    reached = [own.by_class.within_target if own.by_class else np.zeros(len(system)) for own in run]
    rows = rows_by_label(system, first.followed_counts).min()
    degrees = max(1 / (1 / (_REDRAWS - 1) + _ROWS_A_DEGREE / rows), _FEWEST_DEGREES)
    return Margins(
        _margin(_relative(costs), degrees),
        _margin(_relative(_ratio(costs[:, :1], costs)), degrees),
        _margin(np.nan_to_num(np.reshape(reached, (*shape, len(system)))), degrees),
    )


def _matrices(system: System, candidates: list[Candidate], seed: int) -> list[dict[Candidate, np.ndarray]]:
    """Those of the rows; the fitted ones, if they were fitted to the same rows; unlucky ones; and redraws."""
    random = np.random.default_rng(seed)
    return [
        {own: own.actual for own in candidates},
        {own: own.believed if own.test is None else own.test for own in candidates},
        {own: _with_rarest_mistake(own) for own in candidates},
        *(redraw(system, candidates, random) for _ in range(_REDRAWS)),
    ]


def _with_rarest_mistake(candidate: Candidate) -> np.ndarray:
    """One more row of each class, in the queue where the plan least expects it."""
    counts, is_possible = candidate.followed_counts.astype(float), np.zeros(candidate.actual.shape, bool)
    for route in candidate.routes:
        is_possible[:, route.queues] = counts[:, route.queues].any(axis=1, keepdims=True)
    rarest = np.where(is_possible, candidate.believed / candidate.believed.sum(axis=0).clip(1e-12), np.inf)
    counts[np.arange(len(counts)), rarest.argmin(axis=1)] += 1
    return shares(counts)


def _margin(figures: np.ndarray, degrees: float) -> np.ndarray:
    """`figures` follow `_matrices`. Rows flatter a plan by the mistakes that they lack, or by its fitting."""
    counted, fitted, unlucky, *redrawn = figures
    bias = abs(np.array([fitted, unlucky, np.mean(redrawn, axis=0)]) - counted).max(axis=0)
    return bias + _student(degrees) * np.std(redrawn, axis=0, ddof=1)


def _relative(figures: np.ndarray) -> np.ndarray:
    """To that of the rows, as a short run is far from the long-run level. Rows may cost next to nothing."""
    return _ratio(figures, np.maximum(figures[0], figures.mean(axis=0) / 2))


def _ratio(cost: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Where a way cost nothing in so short a run, its cost did not move either."""
    return np.divide(cost, other, out=np.zeros(np.broadcast(cost, other).shape), where=other > 0)


def _student(degrees: float) -> float:
    """The standard errors in half of a 95% interval."""
    from scipy.special import stdtrit  # slow to import, and every command reads this module

    return float(stdtrit(degrees, 0.975))
