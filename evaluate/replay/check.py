"""Set a replay beside what the log recorded."""

import numpy as np

from evaluate.comparison.inference import ratio
from evaluate.replay.results import Agreement, Check, Served
from evaluate.review_log.doubts import left_open
from evaluate.review_log.hours import HOUR
from evaluate.review_log.jobs import NOBODY, Log
from queueing.policies import FCFS
from queueing.simulator import simulate
from queueing.simulator.long_run import JOBS_PER_PATH
from queueing.simulator.outcomes import Record
from queueing.system import System
from queueing.system.capacity import keeps_up, period, settling_time
from queueing.system.shifts import HOURS_A_WEEK

TRUST = ("good", "rough", "poor")
# For good and for rough trust: the most error in the mean queue time, the most in the share that left, and
# the least correlation.
_LIMITS = ((0.12, 0.025, 0.9), (0.3, 0.05, 0.7))
# Queue times that differ by this share of a review are as good as equal.
_NEGLIGIBLE = 0.01
# An hour's mean is of at least so many jobs, if the log has enough such hours.
_JOBS_IN_HOUR, _FEWEST_HOURS = 5, 10
# With more reviews than this out of order, the team had another order than FCFS.
OTHER_ORDER = 0.1
# With more than this kept apart, reviewers had queues of their own. The other two are shares of a review.
_KEPT_APART, _PROMPT, _A_WHILE = 0.1, 0.05, 0.1
_FEWEST_JOBS = 200
_SAME_SECONDS = 0.001
_MODEL_JOBS, _MODEL_RUNS, _MOST_MODEL_JOBS = 400_000, 4, 20_000_000


class Checker:
    def __init__(self, log: Log, record: Record, recorded: Served, fcfs: Record, unit: float) -> None:
        self._log, self._record, self._recorded, self._unit = log, record, recorded, unit
        self._hour = (log.clock // HOUR).astype(np.int64)
        self._hourly = _means(self._hour, record)
        self._distances: dict[str, float] = {}
        self._agreements: dict[str, Agreement] = {}
        self._weekly = _means(self._hour % HOURS_A_WEEK, fcfs, HOURS_A_WEEK)[0]

    def compare(self, policy: str, outcomes: Record, replayed: Served) -> None:
        record, recorded = self._record, self._recorded
        gap = replayed.mean_queue_time - recorded.mean_queue_time
        is_negligible = abs(gap) <= _NEGLIGIBLE * (recorded.mean_time_to_decision - recorded.mean_queue_time)
        error = (
            gap / recorded.mean_queue_time if recorded.mean_queue_time else 0.0 if is_negligible else np.inf
        )
        correlation = self._correlation(outcomes)
        lost = abs(replayed.abandoned - recorded.abandoned) + abs(replayed.unfinished - recorded.unfinished)
        fits = [
            (abs(error) <= most_error or is_negligible) and lost <= most_lost and not correlation < least
            for most_error, most_lost, least in _LIMITS
        ]
        apart = np.abs(outcomes.queue_time - record.queue_time)
        is_same = (apart <= _SAME_SECONDS / self._unit) & (np.isnan(outcomes.start) == np.isnan(record.start))
        same_wait, trust = float(is_same[~np.isnan(apart)].mean()), TRUST[[*fits, True].index(True)]
        self._agreements[policy] = Agreement(policy, replayed, float(error), correlation, same_wait, trust)
        self._distances[policy] = float(np.nanmean(apart))

    def _correlation(self, outcomes: Record) -> float:
        (recorded, jobs), (replayed, others) = self._hourly, _means(self._hour, outcomes)
        jobs = np.minimum(jobs, others)
        hours = jobs >= (_JOBS_IN_HOUR if (jobs >= _JOBS_IN_HOUR).sum() >= _FEWEST_HOURS else 1)
        noise = _SAME_SECONDS / self._unit
        if hours.sum() < _FEWEST_HOURS or min(np.ptp(recorded[hours]), np.ptp(replayed[hours])) < noise:
            return np.nan
        return float(np.corrcoef(recorded[hours], replayed[hours])[0, 1])

    def finish(self, system: System | None, is_dealt: bool) -> Check:
        """`system` is the one that `select` would plan on, if it is a team's."""
        starts = self._log.start[~np.isnan(self._log.start)]
        is_ahead = self._log.start < np.fmax.accumulate(self._log.start) - _SAME_SECONDS
        out_of_order = float(is_ahead.sum() / len(starts))
        kept_apart = 0.0 if is_dealt else float((is_ahead & _found_idle(self._log)).sum() / len(starts))
        fcfs = self._agreements[FCFS.name]
        nearest = self._agreements[min(self._distances, key=self._distances.__getitem__)]
        is_better = (
            TRUST.index(nearest.trust) < TRUST.index(fcfs.trust) or nearest.same_wait > 0.99 > fcfs.same_wait
        )
        recorded, served = _means(self._hour % HOURS_A_WEEK, self._record, HOURS_A_WEEK)
        best = nearest if is_better and out_of_order > 0 else fcfs
        has_doubt = {
            "few_jobs": len(starts) < _FEWEST_JOBS,
            "kept_apart": kept_apart > _KEPT_APART,
            "left_open": left_open(self._log) is not None,
        }
        doubts = [name for name, is_so in has_doubt.items() if is_so]
        return Check(
            recorded=self._recorded,
            fcfs=fcfs,
            nearest=None if best is fcfs else best,
            out_of_order=out_of_order,
            kept_apart=kept_apart,
            trust="rough" if doubts and best.trust == "good" else best.trust,
            doubts=doubts,
            modelled=_modelled(system) if system else None,
            served_by_hour=served.astype(int).tolist(),
            recorded_by_hour=recorded.tolist(),
            replayed_by_hour=self._weekly.tolist(),
        )


def _found_idle(log: Log) -> np.ndarray:
    """The jobs that were taken at once, by a reviewer who had been free for a while."""
    jobs = np.flatnonzero((log.reviewer != NOBODY) & ~np.isnan(log.start + log.handling))
    found = np.zeros(len(log), bool)
    if len(jobs):
        jobs, usual = jobs[np.lexsort((log.start[jobs], log.reviewer[jobs]))], log.handling[jobs].mean()
        before, after = jobs[:-1], jobs[1:]
        idle = log.arrival[after] - (log.start + log.handling)[before]
        is_prompt = log.waited[after] <= _PROMPT * usual
        found[after] = (log.reviewer[before] == log.reviewer[after]) & (idle > _A_WHILE * usual) & is_prompt
    return found


def _means(hour: np.ndarray, outcomes: Record, hours: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The mean queue time and the number of served jobs, by the hour of their arrival."""
    served = outcomes.is_served
    counts = np.bincount(hour, served, hours)
    return ratio(np.bincount(hour, np.where(served, outcomes.queue_time, 0), hours), counts), counts


def _modelled(system: System) -> Served | None:
    """None if the long run is out of reach."""
    if not keeps_up(system):
        return None
    least_run = 3 * settling_time(system) + (period(system) or 0)
    if least_run * system.arrival_rates.sum() * _MODEL_RUNS > _MOST_MODEL_JOBS:
        return None
    service = simulate(system, [FCFS], paths=_MODEL_JOBS // JOBS_PER_PATH, runs=_MODEL_RUNS)[0].overall
    assert service is not None
    times = service.mean_queue_time, service.queue_time_p95, service.mean_time_to_decision
    return Served(*times, service.within_target, service.abandoned, 0.0)
