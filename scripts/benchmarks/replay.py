"""Time and memory of `stage=replay` on a large generated log, beside pandas reading the same file.

Usage: python scripts/benchmarks/replay.py [JOBS] [REAL_LOG]

The log has scores, reviewer ids and abandoned jobs. It is written with ISO times, and again with quoted
American ones. Compiling is not timed.
"""

import heapq
import math
import multiprocessing
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measured import measure

from queueing import JobClass, System, simulate

DAYS, PROFILE = 90, [2, 2, 2, 2, 2, 2, 3, 4, 5, 6, 6, 6, 6, 6, 6, 6, 5, 5, 4, 3, 3, 2, 2, 2]
TIMES = ["arrival_time", "start_time", "end_time"]
TIME_FORMATS = {"ISO": "%Y-%m-%d %H:%M:%S", "American": "%b %d, %Y %I:%M:%S %p EST"}
QUEUE = """sharing: shared
classes:
  - {label: 1, cost: {deadline: 15m, coefficient: 20}, target: {within: 15m, share: 0.9}, abandonment_cost: 5}
  - {label: 0, cost: {deadline: 1h, coefficient: 1}, abandonment_cost: 1}
time_unit: hour
"""
PANDAS_SCRIPT = f"""import sys, pandas
rows = pandas.read_csv(sys.argv[1])
times = [pandas.to_datetime(rows[name], format=sys.argv[2]) for name in {TIMES}]
"""


def write_logs(folder: Path, count: int) -> None:
    """Simulate about `count` jobs, and write their log in each time format, and a small one for warm-up."""
    rate, rng = count / DAYS / 24, np.random.default_rng(0)
    classes = [JobClass(1, 0.15 * rate, 10, 20, patience=2), JobClass(0, 0.85 * rate, 45, 1, patience=4)]
    reviewers = max(round(1.35 * System(classes).load), 1)
    team = {"sharing": "shared", "reviewers": reviewers, "time_unit": "hour", "arrival_profile": PROFILE}
    system = System(classes, DAYS * 24, **team)
    jobs = simulate(system, ["fcfs"], paths=2, preemptive=False, record=True)[0].record
    hours = dict(zip(TIMES, (jobs.arrival, jobs.start, jobs.finish), strict=True))
    log = pd.DataFrame(hours | {"label": 1 - jobs.true_class.astype(int)})[jobs.path == 0]
    log["reviewer"] = assign_reviewers(log.start_time.to_numpy(), log.end_time.to_numpy(), reviewers)
    log["outcome"] = np.where(log.start_time.isna(), "abandoned", "served")
    log["score"] = (1 / (1 + np.exp(-rng.normal(3 * log.label - 2)))).round(5)
    for name in TIMES:
        log[name] = pd.Timestamp("2026-01-05") + pd.to_timedelta((log[name] * 3600).round(), "s")
    for name, time_format in TIME_FORMATS.items():
        log.to_csv(folder / f"{name}.csv", index_label="id", date_format=time_format)
    log[:5000].to_csv(folder / "small.csv", index_label="id")


def assign_reviewers(starts: np.ndarray, ends: np.ndarray, reviewers: int) -> list[str]:
    """Name each job's reviewer: the one who has been free longest. Under FCFS the starts are in order."""
    free_from, names = [(0.0, f"r{number}") for number in range(reviewers)], []
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        name = ""
        if not math.isnan(start):
            _, name = free_from[0]
            heapq.heapreplace(free_from, (end, name))
        names.append(name)
    return names


def main(count: str = "3e6", real_log: str | None = None) -> None:
    """Print the time and peak memory of replaying each log."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        # In a process of its own, as a child's peak memory starts from its parent's.
        writer = multiprocessing.Process(target=write_logs, args=(folder, int(float(count))))
        writer.start()
        writer.join()
        (folder / "team.yaml").write_text(QUEUE)

        def replay(log: Path | str, *settings: str) -> tuple[float, float]:
            run = folder / f"run_{Path(log).stem}"
            return measure("-m", "pipeline", "stage=replay", f"replay.log={log}", f"run_dir={run}", *settings)

        queue = f"queue_file={folder / 'team.yaml'}"
        replay(folder / "small.csv", queue)
        for name, time_format in TIME_FORMATS.items():
            log = folder / f"{name}.csv"
            seconds, memory = replay(log, queue)
            pandas_seconds, pandas_memory = measure("-c", PANDAS_SCRIPT, log, time_format)
            print(
                f"{float(count):,.0f} jobs, {name} times, {log.stat().st_size / 1e6:.0f} MB: {seconds:.1f} "
                f"s and {memory:.2f} GB. That is {seconds / pandas_seconds:.1f} and "
                f"{memory / pandas_memory:.1f} times what pandas takes to read it."
            )
        if real_log:
            print("{}: {:.1f} s and {:.2f} GB".format(Path(real_log).name, *replay(real_log)))


if __name__ == "__main__":
    main(*sys.argv[1:])
