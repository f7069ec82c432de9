"""Sort jobs into queues, as a classifier would."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from queueing.compiled import kernel
from queueing.errors import InputError
from queueing.simulator.jobs import (
    Jobs,
    Workspace,
)
from queueing.system import System


@dataclass(frozen=True, eq=False)
class Rows:
    """Labelled rows to draw jobs from: each row's true class and predicted class, by position."""

    true_class: Any
    predicted_class: Any


class Sorter:
    """Gives each job its predicted class, from a confusion matrix or from rows."""

    def __init__(self, system: System, actual: Any, queues: int) -> None:
        self._rows = isinstance(actual, Rows)
        if self._rows:
            true, predicted = np.asarray(actual.true_class), np.asarray(actual.predicted_class)
            covered = np.array_equal(np.unique(true), np.arange(len(system)))
            if not covered or true.shape != predicted.shape or not np.isin(predicted, range(queues)).all():
                raise InputError("Rows need every true class, and a believed predicted class for each row.")
            self._targets = predicted[np.argsort(true, kind="stable")].astype(np.uint16)
            self._edges = np.append(0, np.bincount(true).cumsum())
            return
        matrix = system.check_confusion(actual)
        if matrix.shape != (len(system), queues):
            raise InputError("The believed and actual confusion matrices need the same predicted classes.")
        possible = (matrix > 0).sum(axis=1)
        targets = np.argsort(matrix == 0, axis=1, kind="stable")[:, : possible.max()]
        self._edges = np.take_along_axis(matrix, targets, axis=1).cumsum(axis=1)
        self._edges[np.arange(possible.max()) >= possible[:, None] - 1] = np.inf
        self._targets = np.ascontiguousarray(targets, np.uint16)

    def queues(self, jobs: Jobs, space: Workspace | None = None) -> np.ndarray:
        queue = (space or Workspace()).array("queue", len(jobs.luck), np.uint16)
        sort = _sort_by_rows if self._rows else _sort_by_matrix
        sort(jobs.true_class, jobs.luck, self._edges, self._targets, queue)
        return queue


@kernel
def _sort_by_matrix(
    true: np.ndarray, luck: np.ndarray, edges: np.ndarray, targets: np.ndarray, queue: np.ndarray
) -> None:
    if edges.shape[1] == 2:
        for job in range(len(true)):
            queue[job] = targets[true[job], np.uint8(luck[job] >= edges[true[job], 0])]
        return
    for job in range(len(true)):
        passed = 0
        for edge in range(edges.shape[1] - 1):
            passed += luck[job] >= edges[true[job], edge]
        queue[job] = targets[true[job], passed]


@kernel
def _sort_by_rows(
    true: np.ndarray, luck: np.ndarray, edges: np.ndarray, targets: np.ndarray, queue: np.ndarray
) -> None:
    for job in range(len(true)):
        first = edges[true[job]]
        queue[job] = targets[first + int(luck[job] * (edges[true[job] + 1] - first))]
