"""How long each of a log's jobs would have waited before it gave up."""

import numpy as np

from evaluate.review_log.jobs import GAVE_UP, OPEN, Log
from queueing.system import System


def draw_patience(
    log: Log, system: System, is_typed: list[bool], unit: float, random: np.random.Generator
) -> np.ndarray:
    """In seconds. A job that gave up showed its patience, and any other has more than it was seen to wait."""
    seen = np.nan_to_num(log.waited)
    if log.has_starts:
        seen = np.where(log.fate == OPEN, log.last_moment - log.arrival, seen)
    patience = np.full(len(log), np.inf)
    for k, job_class in enumerate(system.classes):
        if job_class.patience is None:
            continue
        own = log.true_class == k
        draws, mean = random.standard_exponential(np.count_nonzero(own)), job_class.patience * unit
        if is_typed[k]:
            patience[own] = seen[own] + mean * draws
        else:
            timed = own & ~np.isnan(log.waited)
            patience[own] = beyond(seen[own], draws, log.waited[timed], log.fate[timed] == GAVE_UP, mean)
    # One that gave up at no known time never waits, unless its class's patience is typed in.
    is_shown = (log.fate == GAVE_UP) & ~(np.isnan(log.waited) & np.array(is_typed)[log.true_class])
    return np.where(is_shown, seen, patience)


def beyond(
    seen: np.ndarray, draws: np.ndarray, waits: np.ndarray, gave_up: np.ndarray, mean: float
) -> np.ndarray:
    """Draws from the Kaplan–Meier curve of `waits`, each given that it is over `seen`.

    `draws` are standard exponentials. Past the longest wait the curve goes on as an exponential of `mean`.
    """
    times, leavers = np.unique(waits[gave_up], return_counts=True)
    at_risk = len(waits) - np.searchsorted(np.sort(waits), times)
    hazard = np.append(0, -np.log1p(-np.minimum(leavers / at_risk, 1 - 1e-12)).cumsum())
    reached = hazard[np.searchsorted(times, seen, "right")] + draws
    in_tail = np.maximum(seen, waits.max()) + mean * (reached - hazard[-1])
    position = np.searchsorted(hazard[1:], reached)
    return np.where(position < len(times), np.append(times, 0)[position], in_tail)
