"""How far simulated figures would move if the jobs followed other rows of the same data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evaluate.selection.redraws import redraw
from evaluate.selection.ways import Way
from queueing.simulator import simulate
from queueing.simulator.outcomes import Simulation
from queueing.system import System

# The noise is the spread over this many redraws of the rows, which share at most this many paths.
_REDRAWS, _MOST_PATHS = 16, 5_000


class Margins(NamedTuple):
    """Half of a 95% interval, over the simulation's noise and the rows', by way.

    `saving` is that of the first way over each, and `within_target` is by way and class.
    """

    cost: np.ndarray
    saving: np.ndarray
    within_target: np.ndarray


def margins(
    system: System, ways: Sequence[Way], run: Simulation, paths: int, seed: int, accounting: str = "horizon"
) -> Margins:
    """`run` has an outcome for each of the `ways`."""
    costs = np.array([outcome.cost for outcome in run])
    simulated = (
        [outcome.stderr for outcome in run],
        [run.ratio(0, position).stderr for position in range(len(ways))],
        [own.by_class.within_target_stderr if own.by_class else np.zeros(len(system)) for own in run],
    )
    of_rows = row_margins(system, ways, paths, seed, accounting)
    of_rows = of_rows._replace(cost=of_rows.cost * costs)
    return Margins(
        *(
            np.hypot(margin(np.array(own), run.paths), rows)
            for own, rows in zip(simulated, of_rows, strict=True)
        )
    )


def row_margins(
    system: System, ways: Sequence[Way], paths: int, seed: int, accounting: str = "horizon"
) -> Margins:
    """From the rows alone. That of a cost is a share of it."""
    shape = (_REDRAWS, len(ways))
    if not ways[0].candidate.counted:
        return Margins(np.zeros(len(ways)), np.zeros(len(ways)), np.zeros((len(ways), len(system))))
    random, candidates = np.random.default_rng(seed), dict.fromkeys(way.candidate for way in ways)
    arms = []
    for _ in range(_REDRAWS):
        matrices = redraw(system, candidates, random)
        arms += [way.arm(matrices[way.candidate]) for way in ways]
    paths, runs = max(min(paths, _MOST_PATHS) // _REDRAWS, 2), 2 if system.is_long_run else None
    run = simulate(system, arms, paths=paths, seed=seed, accounting=accounting, runs=runs, show_progress=True)

    costs = np.reshape([outcome.cost for outcome in run], shape)
    reached = [own.by_class.within_target if own.by_class else np.zeros(len(system)) for own in run]
    figures = (
        _ratio(costs, costs.mean(axis=0)),
        _ratio(costs[:, :1], costs),
        np.nan_to_num(np.reshape(reached, (*shape, len(system)))),
    )
    return Margins(*(margin(own.std(axis=0, ddof=1), _REDRAWS) for own in figures))


def _ratio(cost: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Where a way cost nothing in so short a run, its cost did not move either."""
    return np.divide(cost, other, out=np.zeros(np.broadcast(cost, other).shape), where=other > 0)


def margin(stderr: np.ndarray, samples: int) -> np.ndarray:
    """Half of a 95% interval, by Student's t."""
    from scipy.special import stdtrit  # slow to import, and every command reads this module

    return stdtrit(samples - 1, 0.975) * stderr
