"""Time and memory of `stage=replay` on a large generated log, beside pandas reading the same file.

Usage: python scripts/benchmarks/replay.py [JOBS] [REAL_LOG]

The log has scores, reviewer ids and jobs that gave up. It is written with ISO times, and again with quoted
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
SPELLINGS = {"ISO": "%Y-%m-%d %H:%M:%S", "American": "%b %d, %Y %I:%M:%S %p EST"}
QUEUE = """sharing: shared
classes:
  - {label: 1, cost: {deadline: 15m, coefficient: 20}, target: {within: 15m, share: 0.9}, abandonment_cost: 5}
  - {label: 0, cost: {deadline: 1h, coefficient: 1}, abandonment_cost: 1}
time_unit: hour
"""
PEER = f"""import sys, pandas
rows = pandas.read_csv(sys.argv[1])
times = [pandas.to_datetime(rows[name], format=sys.argv[2]) for name in {TIMES}]
"""


def write_logs(folder: Path, count: int) -> None:
    rate, random = count / DAYS / 24, np.random.default_rng(0)
    classes = [JobClass(1, 0.15 * rate, 10, 20, patience=2), JobClass(0, 0.85 * rate, 45, 1, patience=4)]
    reviewers = max(round(1.35 * System(classes).load), 1)
    team = {"sharing": "shared", "reviewers": reviewers, "time_unit": "hour", "arrival_profile": PROFILE}
    system = System(classes, DAYS * 24, **team)
    jobs = simulate(system, ["fcfs"], paths=2, preemptive=False, record=True)[0].record
    hours = dict(zip(TIMES, (jobs.arrival, jobs.start, jobs.finish), strict=True))
    log = pd.DataFrame(hours | {"label": 1 - jobs.true_class.astype(int)})[jobs.path == 0]
    log["reviewer"] = who_served(log.start_time.to_numpy(), log.end_time.to_numpy(), reviewers)
    log["outcome"] = np.where(log.start_time.isna(), "abandoned", "served")
    log["score"] = (1 / (1 + np.exp(-random.normal(3 * log.label - 2)))).round(5)
    for name in TIMES:
        log[name] = pd.Timestamp("2026-01-05") + pd.to_timedelta((log[name] * 3600).round(), "s")
    for name, spelling in SPELLINGS.items():
        log.to_csv(folder / f"{name}.csv", index_label="id", date_format=spelling)
    log[:5000].to_csv(folder / "small.csv", index_label="id")


def who_served(starts: np.ndarray, ends: np.ndarray, reviewers: int) -> list[str]:
    """Under FCFS the starts are in order, and whoever has been free longest takes the next."""
    free, names = [(0.0, f"r{number}") for number in range(reviewers)], []
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        names.append("" if math.isnan(start) else heapq.heapreplace(free, (end, free[0][1]))[1])
    return names


def main(count: str = "3e6", real_log: str | None = None) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        # In a process of its own, as a child's peak memory starts from its parent's.
        writer = multiprocessing.Process(target=write_logs, args=(folder, int(float(count))))
        writer.start()
        writer.join()
        (folder / "team.yaml").write_text(QUEUE)

        def replay(log: Path | str, *more: str) -> tuple[float, float]:
            run = folder / f"run_{Path(log).stem}"
            return measure("-m", "pipeline", "stage=replay", f"replay.log={log}", f"run_dir={run}", *more)

        queue = f"queue_file={folder / 'team.yaml'}"
        replay(folder / "small.csv", queue)
        for name, spelling in SPELLINGS.items():
            log = folder / f"{name}.csv"
            (seconds, memory), peer = replay(log, queue), measure("-c", PEER, log, spelling)
            print(
                f"{float(count):,.0f} jobs, {name} times, {log.stat().st_size / 1e6:.0f} MB: {seconds:.1f} "
                f"s and {memory:.2f} GB. That is {seconds / peer[0]:.1f} and {memory / peer[1]:.1f} times "
                "what pandas takes to read it."
            )
        if real_log:
            print("{}: {:.1f} s and {:.2f} GB".format(Path(real_log).name, *replay(real_log)))


if __name__ == "__main__":
    main(*sys.argv[1:])
