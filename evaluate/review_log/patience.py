"""Draw how long each of a log's jobs would have waited before it abandoned."""

import numpy as np

from evaluate.review_log.jobs import ABANDONED, OPEN, Log
from queueing.system import System


def draw_patience(
    log: Log, system: System, has_given_patience: list[bool], unit: float, rng: np.random.Generator
) -> np.ndarray:
    """Return each job's patience in seconds: its wait if it abandoned, or else a draw above its wait."""
    waited, abandoned = np.nan_to_num(log.waited), log.outcome == ABANDONED
    if log.has_starts:
        waited = np.where(log.outcome == OPEN, log.last_moment - log.arrival, waited)
    patience = np.full(len(log), np.inf)
    for k, job_class in enumerate(system.classes):
        if job_class.patience is None:
            continue
        in_class = log.true_class == k
        exponentials, mean = rng.standard_exponential(np.count_nonzero(in_class)), job_class.patience * unit
        if has_given_patience[k]:
            patience[in_class] = waited[in_class] + mean * exponentials
        else:
            timed = in_class & ~np.isnan(log.waited)
            patience[in_class] = sample_kaplan_meier(
                waited[in_class], exponentials, log.waited[timed], abandoned[timed], mean
            )
    # A job that abandoned at an unknown time never waits, unless the queue file gives its class's patience.
    keeps_draw = np.isnan(log.waited) & np.array(has_given_patience)[log.true_class]
    return np.where(abandoned & ~keeps_draw, waited, patience)


def sample_kaplan_meier(
    lower_bounds: np.ndarray,
    exponentials: np.ndarray,
    waits: np.ndarray,
    abandoned: np.ndarray,
    tail_mean: float,
) -> np.ndarray:
    """Draw one patience above each lower bound, from the Kaplan–Meier estimate of its distribution.

    `waits` are right-censored unless the job `abandoned`. A draw is the time at which the cumulative hazard
    has risen from the bound by one of the standard `exponentials`. Past the longest wait, the tail is
    exponential with `tail_mean`.
    """
    times, abandonments = np.unique(waits[abandoned], return_counts=True)
    at_risk = len(waits) - np.searchsorted(np.sort(waits), times)
    cumulative_hazard = np.append(0, -np.log1p(-np.minimum(abandonments / at_risk, 1 - 1e-12)).cumsum())
    drawn_hazard = cumulative_hazard[np.searchsorted(times, lower_bounds, "right")] + exponentials
    in_tail = np.maximum(lower_bounds, waits.max()) + tail_mean * (drawn_hazard - cumulative_hazard[-1])
    position = np.searchsorted(cumulative_hazard[1:], drawn_hazard)
    return np.where(position < len(times), np.append(times, 0)[position], in_tail)
