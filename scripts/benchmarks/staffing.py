"""Check the staffing promise against a plain simulation that shares no code with the product.

staffing.py coverage [TRIALS]    How often the prediction interval holds a generated next month.
staffing.py months LOG NEXT_LOG  A real month's schedule on its own days, and on the next month's.
staffing.py time                 How the time of `staff` grows with a generated log.
"""

import heapq
import logging
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numba
import numpy as np
import pandas as pd

from evaluate.candidates import known_classes
from evaluate.queue_file import read_queue
from evaluate.selection import SelectOptions
from evaluate.staffing import find_head_count

DAY, HOUR, MONDAY = 86_400, 3600, pd.Timestamp("2026-03-02")
WITHIN = 60
QUEUE = """
time_unit: hour
sharing: shared
demand: {demand}
log: {{path: '{log}', other_classes: call}}
classes: [{{label: call, target: {{within: 60s, share: 0.8, until: start}}}}]
"""
HOURLY = np.array([0] * 8 + [3, 8, 10, 10, 8, 9, 8, 7, 5, 3] + [0] * 6) / 71


@dataclass(frozen=True)
class Centre:
    """A generated call centre, whose days differ in volume and in handling time by these CVs."""

    calls_a_day: int
    volume_cv: float
    handling_cv: float = 0.0
    weekdays: tuple = (1,) * 7
    log_days: int = 28

    def calls(self, days, rng):
        """Return the arrival and handling times of `days` days from a Monday, in seconds."""
        volume = rng.gamma(self.volume_cv**-2, self.volume_cv**2, days) * np.resize(self.weekdays, days)
        counts = rng.poisson(self.calls_a_day * np.outer(volume, HOURLY)).ravel()
        arrival = np.sort(np.arange(len(counts)).repeat(counts) + rng.random(counts.sum())) * HOUR
        pace = rng.lognormal(0, self.handling_cv, days)[(arrival // DAY).astype(int)]
        return arrival, rng.gamma(2, 120 * pace)


CENTRES = {
    "small": Centre(400, 0.15),
    "large": Centre(2500, 0.1, 0.05, (1.3, 1.1, 1, 1, 0.9, 0.3, 0)),
    "two weeks": Centre(1000, 0.2, log_days=14),
    "eight weeks": Centre(1000, 0.25, 0.05, (1.2, 1, 1, 1, 1, 0.5, 0.5), log_days=56),
}


@numba.njit
def answered_in_time(arrival, handling, patience, on_duty):
    """Serve calls in order of arrival, where desk n is staffed in the hours with more than n on duty."""
    desks, in_time = [(0.0, desk) for desk in range(max(on_duty))], 0
    for arrives, takes, waits in zip(arrival, handling, patience):  # noqa: B905
        while True:
            free, desk = desks[0]
            start = max(free, arrives)
            if desk < on_duty[int(start // HOUR) % len(on_duty)]:
                break
            heapq.heapreplace(desks, ((start // HOUR + 1) * HOUR, desk))
        if start - arrives <= waits:
            heapq.heapreplace(desks, (start + takes, desk))
            in_time += start - arrives <= WITHIN
    return in_time / len(arrival)


def staff(folder, log, demand="log_days", shift_hours=None, paths=10_000):
    (folder / "team.yaml").write_text(QUEUE.format(log=log, demand=demand))
    system = read_queue(folder / "team.yaml")
    return find_head_count(system, [known_classes(system)], None, SelectOptions(paths=paths), 0, shift_hours)[
        0
    ]


def write_log(folder, arrival, handling):
    times = MONDAY + pd.to_timedelta(arrival, "s")
    pd.DataFrame({"arrival_time": times, "handling_seconds": handling}).to_parquet(folder / "log.parquet")
    return folder / "log.parquet"


def coverage(folder, trials="240", months=8):
    for name, centre in CENTRES.items():
        rows = []
        for trial in range(int(trials)):
            rng = np.random.default_rng([1, trial])
            result = staff(folder, write_log(folder, *centre.calls(centre.log_days, rng)), paths=1000)
            low, high = result.next_month.intervals[0]
            for _ in range(months):
                arrival, handling = centre.calls(30, rng)
                level = answered_in_time(arrival, handling, arrival + np.inf, np.array(result.reviewers))
                rows.append(
                    (level < low, level > high, result.next_month.within_target[0], level, high - low)
                )
        below, above, promised, reached, width = np.mean(rows, axis=0)
        # A log's months share its interval, so the logs are the independent trials.
        missed = np.array(rows)[:, :2].sum(axis=1).reshape(-1, months).mean(axis=1)
        margin = 1.96 * missed.std(ddof=1) / len(missed) ** 0.5
        print(
            f"{name}: holds {1 - below - above:.1%} ± {margin:.1%} ({below:.1%} below, {above:.1%} above), "
            f"{width:.1%} wide. Promised {promised:.1%}, reached {reached:.1%}.",
            flush=True,
        )


def real_calls(path, rng):
    """Return a log's calls with exponential patience, in seconds from a Monday."""
    log = pd.read_parquet(path)
    monday = log.arrival_time.min().to_period("W").start_time
    arrival = (log.arrival_time - monday).dt.total_seconds().to_numpy()
    handling = (log.end_time - log.start_time).dt.total_seconds()
    waited = (log.start_time.fillna(log.end_time) - log.arrival_time).dt.total_seconds()
    mean_patience = waited.sum() / handling.isna().sum()
    handling = np.where(handling.isna(), rng.choice(handling.dropna(), len(log)), handling)
    return arrival, handling, rng.exponential(mean_patience, len(log))


def months(folder, log, next_log):
    calls = [real_calls(path, np.random.default_rng(0)) for path in (log, next_log)]
    # The work of a mean week, in which each day of the week counts once.
    by_day = [pd.Series(handling).groupby(arrival // DAY).sum() for arrival, handling, _ in calls]
    work = [days.groupby(days.index % 7).mean().sum() for days in by_day]
    for demand, shift_hours in (
        ("typical_week", None),
        ("log_days", None),
        ("log_days", [8]),
        ("log_days", [8, 4]),
    ):
        began = time.perf_counter()
        result = staff(folder, Path(log).resolve(), demand, shift_hours)
        seconds, on_duty = time.perf_counter() - began, np.array(result.on_duty or result.reviewers)
        same = answered_in_time(*calls[0], on_duty.astype(int))
        scaled = answered_in_time(*calls[1], (on_duty * work[1] / work[0]).round().astype(int))
        low, high = result.next_month.intervals[0]
        print(
            f"{demand}, shifts {shift_hours}: {on_duty.sum():,.0f} hours in {seconds:.0f} s. Promised "
            f"{result.next_month.within_target[0]:.1%} ({low:.1%} to {high:.1%}). Reached {same:.1%}, and "
            f"{scaled:.1%} in the next month, scaled by {work[1] / work[0]:.3f}.",
            flush=True,
        )


def times(folder):
    staff(
        folder, write_log(folder, *CENTRES["small"].calls(14, np.random.default_rng(0))), paths=10
    )  # compiles
    for calls_a_day, days in ((4500, 28), (4500, 112), (18_000, 28), (18_000, 112)):
        log = write_log(folder, *Centre(calls_a_day, 0.1).calls(days, np.random.default_rng(0)))
        began = time.perf_counter()
        staff(folder, log)
        print(f"{days} days of {calls_a_day:,} calls: {time.perf_counter() - began:.0f} s", flush=True)


if __name__ == "__main__":
    logging.disable()
    with tempfile.TemporaryDirectory() as scratch:
        {"coverage": coverage, "months": months, "time": times}[sys.argv[1]](Path(scratch), *sys.argv[2:])
