"""How one model's regret depends on where its scores are cut."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from evaluate.candidates import cross_count, shares
from evaluate.scores import ScoreTable
from evaluate.selection.validation import THREADS, BinTrial, Validated
from queueing.theory import regret

THRESHOLDS = np.r_[0.001, 0.003, 0.01, np.arange(1, 40) / 40, 0.99, 0.997, 0.999]


@dataclass(frozen=True)
class BestThresholds:
    """The one cut of least validation regret in each group."""

    cuts: dict[str, tuple[float, ...]]
    regret: float
    test_regret_age: float | None


@dataclass(frozen=True, eq=False)
class Profile:
    """`regrets` are those of one threshold for all groups, at each of `thresholds`.

    Class probabilities have none, and their best cuts are in urgency.
    """

    model: str
    thresholds: np.ndarray
    regrets: np.ndarray
    best_thresholds: BestThresholds
    bin_trials: list[BinTrial]


def regret_by_threshold(table: ScoreTable, model: str) -> np.ndarray:
    """The validation regret at each of `THRESHOLDS`."""
    system, val = table.system, table.val
    passed = np.searchsorted(THRESHOLDS, val.values[model], "right")
    under = shares(cross_count((len(system), len(THRESHOLDS) + 1), val.true_class, passed)).cumsum(axis=1)
    under = under[:, :-1].T.clip(0, 1)
    matrices = np.zeros((len(THRESHOLDS), len(system), len(system)))
    for pair in map(list, system.binary_pairs()):
        matrices[:, pair, pair[0]], matrices[:, pair, pair[1]] = 1 - under[:, pair], under[:, pair]
    return np.asarray(regret(system, matrices))


def profiles(table: ScoreTable, validated: Iterable[Validated]) -> list[Profile]:
    """One for each model that was cut into bins."""
    with ThreadPoolExecutor(THREADS) as pool:
        return list(pool.map(partial(_profile, table), (found for found in validated if found.trials)))


def _profile(table: ScoreTable, bins: Validated) -> Profile:
    system, model = table.system, bins.candidate.model
    own = bins.thresholds
    assert own is not None
    on_test = None if own.test is None else float(regret(system, own.test, "pcmu_age", believed=own.believed))
    best = BestThresholds(own.cuts_by_group(system), float(regret(system, own.val)), on_test)
    if own.routes[0].urgency:
        return Profile(model, np.empty(0), np.empty(0), best, list(bins.trials))
    return Profile(model, THRESHOLDS, regret_by_threshold(table, model), best, list(bins.trials))
