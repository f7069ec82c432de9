"""How one model's regret depends on where its scores are cut."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from evaluate.scores import ScoreTable
from evaluate.selection.candidates import cross_count, shares
from evaluate.selection.validation import THREADS, Validated
from queueing.theory import regret

THRESHOLDS = np.r_[0.001, 0.003, 0.01, np.arange(1, 40) / 40, 0.99, 0.997, 0.999]


def regret_by_threshold(table: ScoreTable, model: str) -> np.ndarray:
    """The validation regret at each of `THRESHOLDS`."""
    system, val = table.system, table.val
    passed = np.searchsorted(THRESHOLDS, val.values[model], "right")
    under = shares(cross_count((len(system), len(THRESHOLDS) + 1), val.true_class, passed)).cumsum(axis=1)
    under = under[:, :-1].T.clip(0, 1)
    matrices = np.zeros((len(THRESHOLDS), len(system), len(system)))
    for pair in map(list, system.binary_pairs()):
        matrices[:, pair, pair[0]], matrices[:, pair, pair[1]] = 1 - under[:, pair], under[:, pair]
    return regret(system, matrices)


def profiles(table: ScoreTable, validated: Iterable[Validated]) -> list[dict[str, Any]]:
    """One for each model that was cut into bins."""
    with ThreadPoolExecutor(THREADS) as pool:
        return list(pool.map(partial(_profile, table), (found for found in validated if found.trials)))


def _profile(table: ScoreTable, bins: Validated) -> dict[str, Any]:
    """Regret against one threshold, the best threshold for each group, and the bins that were tried."""
    system, model = table.system, bins.candidate.model
    own = bins.thresholds
    assert own is not None
    on_test = None if own.test is None else regret(system, own.test, "pcmu_age", believed=own.believed)
    return {
        "model": model,
        "thresholds": THRESHOLDS,
        "regrets": regret_by_threshold(table, model),
        "best_thresholds": {
            "cuts": {group: route.cuts for group, route in zip(system.groups, own.routes, strict=True)},
            "regret": regret(system, own.val),
            "test_regret_age": on_test,
        },
        "bin_trials": [trial._asdict() for trial in bins.trials],
    }
