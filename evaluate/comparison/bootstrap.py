"""The two bootstraps: of labelled rows, and of a log's days."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evaluate.candidates import Candidate, queues_of
from evaluate.comparison.inference import JOINT_INTERVALS, Interval, Measurement, ratio
from evaluate.review_log.classes import group_of_class
from evaluate.review_log.jobs import Log
from evaluate.scores import Sample
from queueing.system import System

# Resamples of the rows that are each simulated or replayed. docs/results.md has the coverage that they give.
SERVED_RESAMPLES = 16
FEWEST_BLOCKS = 5
_DAY_RESAMPLES = 1000
_SAME_COST = 1e-7
# Blocks of days are lengthened while the mean waits of neighbours correlate by more than so many standard
# errors, within these limits. The upper one catches a backlog that grows through a short log.
_NOISE, _MOST_CORRELATION = 1.5, (0.3, 0.45)


@dataclass(frozen=True, eq=False)
class RowBootstrap:
    """Rubin's (1981) Bayesian bootstrap of labelled rows, within each true class.

    Its prior is one more row of each class, in a random queue. Few rows often lack the rare and costly
    mistake, which no weighting of them alone would show.

    Candidates share their resamples as far as they are known to share rows: wholly if the `rows` are given,
    and else if they cut one model's scores. Between models, that overstates the error.
    """

    system: System
    resamples: int
    seed: int
    rows: Sample | None = None

    def by_class(
        self, counts: Mapping[Candidate, np.ndarray]
    ) -> Iterator[tuple[Candidate, int, np.ndarray, np.ndarray]]:
        """Yield a candidate, a class, the queues that it can join, and its shares in them by resample.

        The first shares are those of the `counts` themselves.
        """
        random, resamples = np.random.default_rng(self.seed), np.arange(1, self.resamples + 1)
        for k, candidates, sizes, queues in self._cells(counts):
            weights = np.vstack([sizes, random.gamma(sizes, size=(self.resamples, len(sizes)))])
            prior_weight = random.exponential(size=self.resamples)
            prior_rank = {model: random.permutation(self.resamples) for model in _by_model(candidates)}
            for candidate, queue in zip(candidates, queues, strict=True):
                reachable = self._reachable(candidate, k)
                totals = weights @ (queue[:, None] == reachable)
                place = (prior_rank[_scores_key(candidate)] + 0.5) * len(reachable) // self.resamples
                totals[resamples, place.astype(int)] += prior_weight
                yield candidate, k, reachable, totals / totals.sum(axis=1, keepdims=True).clip(1e-300)

    def matrices(self, counts: Mapping[Candidate, np.ndarray]) -> dict[Candidate, np.ndarray]:
        """Return each candidate's confusion matrix, and then one for each resample."""
        matrices = {candidate: np.zeros((1 + self.resamples, *candidate.val.shape)) for candidate in counts}
        for candidate, k, reachable, shares in self.by_class(counts):
            matrices[candidate][:, k, reachable] = shares
        return matrices

    def _reachable(self, candidate: Candidate, k: int) -> np.ndarray:
        return np.array(candidate.routes[self._groups[k]].queues)

    @cached_property
    def _groups(self) -> np.ndarray:
        return group_of_class(self.system)

    def _cells(
        self, counts: Mapping[Candidate, np.ndarray]
    ) -> Iterator[tuple[int, Sequence[Candidate], np.ndarray, list[np.ndarray]]]:
        """Yield a class, some candidates, and the sizes and queues of the cells that they sort alike."""
        if (rows := self.rows) is not None:
            columns = [queues_of(rows, candidate.model, candidate.routes) for candidate in counts]
            shape = (len(self.system), *(len(candidate.nominal) for candidate in counts))
            cell_of_row = np.ravel_multi_index((rows.true_class, *columns), shape)
            cells, sizes = np.unique(cell_of_row, return_counts=True)
            true_class, *queues = np.unravel_index(cells, shape)
            for k in range(len(self.system)):
                yield k, list(counts), sizes[true_class == k], [queue[true_class == k] for queue in queues]
            return
        for candidates in _by_model(list(counts)).values():
            for k in range(len(self.system)):
                reachable = [self._reachable(candidate, k) for candidate in candidates]
                # Each candidate cuts the same rows, in order of score.
                edges = [counts[c][k, queue].cumsum() for c, queue in zip(candidates, reachable, strict=True)]
                ends = np.setdiff1d(np.concatenate(edges), [0])
                queues = [
                    queue[edge.searchsorted(ends)] for queue, edge in zip(reachable, edges, strict=True)
                ]
                yield k, candidates, np.diff(ends, prepend=0), queues


def _scores_key(candidate: Candidate) -> tuple[str, bool]:
    """A model's likeliest class is no cut of its urgency."""
    return candidate.model, candidate.kind == "prediction"


def _by_model(candidates: Sequence[Candidate]) -> dict[tuple[str, bool], list[Candidate]]:
    keys = dict.fromkeys(map(_scores_key, candidates))
    return {key: [candidate for candidate in candidates if _scores_key(candidate) == key] for key in keys}


@dataclass(frozen=True)
class Period:
    """`blocks` are the runs of `days_a_block` days that are resampled."""

    first: str
    last: str
    jobs: int
    blocks: int
    days_a_block: int


@dataclass(frozen=True, eq=False)
class DayBootstrap:
    """Carlstein's (1986) bootstrap of non-overlapping blocks of whole days, as a day's waits are correlated.

    `block` numbers the blocks of `jobs`. `weights` has how often each resample takes each block. Its first
    row takes each once, so the first of any resampled figures is the estimate itself.
    """

    jobs: slice
    block: np.ndarray
    weights: np.ndarray
    period: Period

    @classmethod
    def of(cls, log: Log, jobs: slice, waited: np.ndarray | None, seed: int) -> "DayBootstrap":
        """`waited` shows whether a backlog outlasts a day. Runs of days then stay together."""
        day, length = log.day[jobs] - log.day[jobs][0], 1
        while True:
            block = np.append(0, np.diff(day // length) > 0).cumsum()
            if block[-1] + 1 < FEWEST_BLOCKS or waited is None or not _carries_over(block, waited[jobs]):
                break
            length += max(length // 2, 1)
        blocks = int(block[-1]) + 1
        resamples = _DAY_RESAMPLES if blocks >= FEWEST_BLOCKS else 0
        drawn = np.random.default_rng(seed).multinomial(blocks, np.full(blocks, 1 / blocks), resamples)
        first, end, _ = jobs.indices(len(log))
        dates = log.when(first, with_time=False), log.when(end - 1, with_time=False)
        return cls(jobs, block, np.vstack([np.ones(blocks), drawn]), Period(*dates, len(day), blocks, length))

    @property
    def has_intervals(self) -> bool:
        return self.period.blocks >= FEWEST_BLOCKS

    @property
    def starts(self) -> np.ndarray:
        """Where each block starts among the jobs, and where the last one ends."""
        return np.searchsorted(self.block, np.arange(self.period.blocks + 1))

    def sums(self, values: np.ndarray | None, kind: np.ndarray | int = 0, kinds: int = 1) -> np.ndarray:
        """Resample by kind. The arrays have an entry for each of `jobs`, and no `values` counts them."""
        totals = np.bincount(self.block * kinds + kind, values, self.period.blocks * kinds)
        return self.weights @ totals.reshape(-1, kinds)

    def measure(self, figures: np.ndarray) -> Measurement:
        blocks, resampled = self.period.blocks, figures[1:][np.isfinite(figures[1:])]
        stderr = resampled.std() * np.sqrt(blocks / (blocks - 1)) if len(resampled) else np.nan
        return Measurement(float(figures[0]), float(stderr), blocks - 1)

    def interval(self, figures: np.ndarray, most: float = np.inf) -> Interval | None:
        """For figures from 0 to `most`. Waits and costs are skewed, so theirs is found in logarithms."""
        if not self.has_intervals or not np.isfinite(figures[0]):
            return None
        if most < np.inf or (figures <= 0).any():
            return self.measure(figures).interval(least=0, most=most)
        low, high = np.exp(self.measure(np.log(figures)).interval(JOINT_INTERVALS)).tolist()
        return low, high

    def saving(self, costs: np.ndarray, others: np.ndarray) -> tuple[float, Interval | None]:
        """Return the share of `others` that `costs` spare, on the same resamples."""
        ratios = np.where(np.isclose(costs, others, _SAME_COST, 0), 1, ratio(costs, others))
        interval = self.interval(ratios)
        return float(1 - ratios[0]), interval and (1 - interval[1], 1 - interval[0])


def _carries_over(block: np.ndarray, waited: np.ndarray) -> bool:
    means = np.bincount(block, waited) / np.bincount(block)
    apart = means - means.mean()
    most = np.clip(_NOISE / np.sqrt(len(means)), *_MOST_CORRELATION)
    return bool(apart[1:] @ apart[:-1] > most * (apart @ apart))
