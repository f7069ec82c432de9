"""Sort jobs into queues, as a classifier would."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from queueing.compiled import kernel
from queueing.errors import InputError
from queueing.quantities import ConfusionMatrix
from queueing.simulator.jobs import (
    Jobs,
    Workspace,
)
from queueing.system import System


@dataclass(frozen=True, eq=False)
class Rows:
    """Labelled rows, in place of a confusion matrix: each simulated job copies a random row of its class.

    Both arrays have shape (rows,), and hold the positions of classes. Every true class needs a row.

    >>> from queueing import Rows, preset, simulate
    >>> rows = Rows(true_class=[0, 0, 1, 1], predicted_class=[0, 1, 1, 1])
    >>> run = simulate(preset("two_class"), ["pcmu", "oracle"], [[0.5, 0.5], [0, 1]], actual=rows)
    >>> run["pcmu"].cost > run["oracle"].cost
    True
    """

    true_class: ArrayLike
    predicted_class: ArrayLike


class Sorter:
    """Gives each job its predicted class, from a confusion matrix or from rows."""

    def __init__(self, system: System, actual: ConfusionMatrix | Rows, queues: int) -> None:
        self._has_rows = isinstance(actual, Rows)
        if isinstance(actual, Rows):
            self._edges, self._targets = _row_tables(system, actual, queues)
        else:
            self._edges, self._targets = _matrix_tables(system, actual, queues)

    def queues(self, jobs: Jobs, space: Workspace | None = None) -> np.ndarray:
        queue = (space or Workspace()).array("queue", len(jobs.sorting_draw), np.uint16)
        sort = _sort_by_rows if self._has_rows else _sort_by_matrix
        sort(jobs.true_class, jobs.sorting_draw, self._edges, self._targets, queue)
        return queue


def _row_tables(system: System, rows: Rows, queues: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of true class k have the queues targets[edges[k]:edges[k + 1]]."""
    true, predicted = np.asarray(rows.true_class), np.asarray(rows.predicted_class)
    covered = np.array_equal(np.unique(true), np.arange(len(system)))
    if not covered or true.shape != predicted.shape or not np.isin(predicted, range(queues)).all():
        raise InputError("Rows need every true class, and a believed predicted class for each row.")
    edges = np.append(0, np.bincount(true).cumsum())
    return edges, predicted[np.argsort(true, kind="stable")].astype(np.uint16)


def _matrix_tables(system: System, confusion: ConfusionMatrix, queues: int) -> tuple[np.ndarray, np.ndarray]:
    """A job of true class k whose draw passes i of edges[k] joins targets[k, i].

    Only the queues that a class can reach are listed, which keeps the search short.
    """
    matrix = system.check_confusion(confusion)
    if matrix.shape != (len(system), queues):
        raise InputError("The believed and actual confusion matrices need the same predicted classes.")
    reachable = (matrix > 0).sum(axis=1)
    targets = np.argsort(matrix == 0, axis=1, kind="stable")[:, : reachable.max()]
    edges = np.take_along_axis(matrix, targets, axis=1).cumsum(axis=1)
    # No draw passes a class's last edge, even if rounding left it under 1.
    edges[np.arange(reachable.max()) >= reachable[:, None] - 1] = np.inf
    return edges, np.ascontiguousarray(targets, np.uint16)


@kernel
def _sort_by_matrix(
    true: np.ndarray, sorting_draw: np.ndarray, edges: np.ndarray, targets: np.ndarray, queue: np.ndarray
) -> None:
    if edges.shape[1] == 2:
        for job in range(len(true)):
            queue[job] = targets[true[job], np.uint8(sorting_draw[job] >= edges[true[job], 0])]
        return
    for job in range(len(true)):
        passed = 0
        for edge in range(edges.shape[1] - 1):
            passed += sorting_draw[job] >= edges[true[job], edge]
        queue[job] = targets[true[job], passed]


@kernel
def _sort_by_rows(
    true: np.ndarray, sorting_draw: np.ndarray, edges: np.ndarray, targets: np.ndarray, queue: np.ndarray
) -> None:
    for job in range(len(true)):
        first = edges[true[job]]
        queue[job] = targets[first + int(sorting_draw[job] * (edges[true[job] + 1] - first))]
