"""Intervals from resampling whole days, as the jobs of one day share their luck."""

from dataclasses import dataclass

import numpy as np

from evaluate.replay.results import Interval, Period
from evaluate.review_log.jobs import Log

FEWEST_BLOCKS = 5
_SAME_COST = 1e-7
_RESAMPLES, _MOST_WIDENING = 1000, 2
# Blocks of days are lengthened while the mean waits of neighbours correlate by more than so many standard
# errors, within these limits. The upper one catches a backlog that grows through a short log.
_NOISE, _MOST_CORRELATION = 1.5, (0.3, 0.45)


@dataclass(frozen=True, eq=False)
class Days:
    """`block` numbers the days of `jobs`. `weights` has how often each resample takes each block.

    Its first row takes each once, so the first of any resampled figures is the estimate itself.
    """

    jobs: slice
    block: np.ndarray
    weights: np.ndarray
    period: Period

    @property
    def has_intervals(self) -> bool:
        return self.period.blocks >= FEWEST_BLOCKS

    def sums(self, values: np.ndarray | None, kind: np.ndarray | int = 0, kinds: int = 1) -> np.ndarray:
        """Resample by kind. The arrays have an entry for each of `jobs`, and no `values` counts them."""
        totals = np.bincount(self.block * kinds + kind, values, self.period.blocks * kinds)
        return self.weights @ totals.reshape(-1, kinds)

    def stderr(self, figures: np.ndarray) -> float:
        blocks, resampled = self.period.blocks, figures[1:][np.isfinite(figures[1:])]
        return float(resampled.std() * np.sqrt(blocks / (blocks - 1))) if len(resampled) else np.nan

    def errors_for(self, chance: float) -> float:
        """The standard errors that are passed, either way, with this chance."""
        from scipy.special import stdtrit  # slow to import, and every command reads this module

        return float(stdtrit(self.period.blocks - 1, 1 - chance / 2))

    def interval(self, figures: np.ndarray, most: float = np.inf) -> Interval | None:
        """For figures from 0 to `most`. Waits and costs are skewed, so theirs is found in logarithms."""
        if not self.has_intervals or not np.isfinite(figures[0]):
            return None
        if most == np.inf and not (figures <= 0).any():
            below, above = self._margins(np.log(figures))
            # From a few uneven days, the logarithm alone would reach far past anything that they show.
            least, greatest = np.nanmin(figures) / _MOST_WIDENING, np.nanmax(figures) * _MOST_WIDENING
            return float(max(figures[0] / np.exp(below), least)), float(
                min(figures[0] * np.exp(above), greatest)
            )
        below, above = self._margins(figures)
        return float(max(figures[0] - below, 0)), float(min(figures[0] + above, most))

    def _margins(self, figures: np.ndarray) -> np.ndarray:
        """Student's, or on the side where rare bad days pull, the wider one of a studentised bootstrap."""
        weights, usual = self.weights[1:], self.errors_for(0.05)
        apart = np.nan_to_num(figures[1:] - figures[0])
        pull = (weights - 1).T @ (apart - apart.mean())  # each block's, up to a factor
        means, squares = weights @ pull / len(pull), weights @ pull**2 / len(pull)
        errors = np.sqrt(np.maximum(squares - means**2, 0) / (len(pull) - 1))
        low, high = np.quantile(np.nan_to_num(ratio(means, errors)), (0.025, 0.975))
        return np.clip([high, -low], usual, _MOST_WIDENING * usual) * self.stderr(figures)

    def saving(self, costs: np.ndarray, others: np.ndarray) -> tuple[float, Interval | None]:
        """The share of `others` that `costs` spare, on the same resamples."""
        ratios = np.where(np.isclose(costs, others, _SAME_COST, 0), 1, ratio(costs, others))
        interval = self.interval(ratios)
        return float(1 - ratios[0]), interval and (1 - interval[1], 1 - interval[0])


def ratio(amounts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return amounts / np.where(counts > 0, counts, np.nan)


def days_of(log: Log, jobs: slice, waited: np.ndarray | None, seed: int) -> Days:
    """`waited` shows whether a backlog outlasts a day. Runs of days then stay together."""
    day, length = log.day[jobs] - log.day[jobs][0], 1
    while True:
        block = np.append(0, np.diff(day // length) > 0).cumsum()
        if block[-1] + 1 < FEWEST_BLOCKS or waited is None or not _carries_over(block, waited[jobs]):
            break
        length += max(length // 2, 1)
    blocks = int(block[-1]) + 1
    resamples = _RESAMPLES if blocks >= FEWEST_BLOCKS else 0
    drawn = np.random.default_rng(seed).multinomial(blocks, np.full(blocks, 1 / blocks), resamples)
    first, end, _ = jobs.indices(len(log))
    period = Period(
        log.when(first, with_time=False), log.when(end - 1, with_time=False), len(day), blocks, length
    )
    return Days(jobs, block, np.vstack([np.ones(blocks), drawn]), period)


def _carries_over(block: np.ndarray, waited: np.ndarray) -> bool:
    means = np.bincount(block, waited) / np.bincount(block)
    apart = means - means.mean()
    most = np.clip(_NOISE / np.sqrt(len(means)), *_MOST_CORRELATION)
    return bool(apart[1:] @ apart[:-1] > most * (apart @ apart))
