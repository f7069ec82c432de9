"""Where scores are drawn from a table, how a replay's totals would move if the table had other rows."""

from collections.abc import Iterator

import numpy as np

from evaluate.replay.sorting import Sorting
from evaluate.replay.tally import ByClass, Luck, percentile
from evaluate.replay.workload import Workload
from evaluate.selection.candidates import Candidate, queues_of
from evaluate.selection.ways import Way
from queueing.system import System

_REDRAWS, _MOST_JOBS = 16, 50_000


def row_luck(
    workload: Workload, classes: ByClass, sorting: Sorting, way: Way, believed: System, seed: int
) -> Luck:
    """On the first jobs of the log. With one seed, every way gets the same redraws."""
    if len(classes.true_class) > _MOST_JOBS:
        workload = workload.between(0, _MOST_JOBS)
        classes = ByClass(classes.system, classes.true_class[:_MOST_JOBS])
    redraws = []
    for queue in _redrawn_queues(classes, sorting, way.candidate, seed):
        outcomes = workload.serve(believed, way, queue)
        totals = {
            name: np.bincount(classes.true_class, amounts, len(classes.system))
            for name, amounts in classes.amounts(outcomes).items()
        }
        totals["cost"] = classes.costs(outcomes).sum(keepdims=True)
        totals["queue_time_p95"] = np.array([percentile(outcomes.waited[outcomes.served])])
        redraws.append(totals)
    luck = {}
    for name in redraws[0]:
        figures = np.array([totals[name] for totals in redraws])
        mean = figures.mean(axis=0)
        luck[name] = np.divide(figures, mean, out=np.ones(figures.shape), where=mean > 0)
    return luck


def _redrawn_queues(
    classes: ByClass, sorting: Sorting, candidate: Candidate, seed: int
) -> Iterator[np.ndarray]:
    """A Bayesian bootstrap of the rows. Each job keeps its rank in its class, so that few jobs move."""
    rows, random = sorting.rows, np.random.default_rng([seed, 3])
    queue_of_row, count = queues_of(rows, candidate.model, candidate.routes), len(candidate.nominal)
    rank = random.random(len(classes.true_class))
    cell = rows.true_class.astype(int) * count + queue_of_row
    for _ in range(_REDRAWS):
        weights = random.exponential(size=len(rows))
        below = np.bincount(cell, weights, len(classes.system) * count).reshape(-1, count).cumsum(axis=1)
        queue = np.empty(len(rank), np.uint16)
        for jobs, own in zip(classes.jobs, below, strict=True):
            queue[jobs] = np.searchsorted(own[:-1], rank[jobs] * own[-1], "right")
        yield queue
