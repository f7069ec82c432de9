"""Time the reading of 200,000-row generated logs, against another checkout in the same run.

Usage: python scripts/benchmarks/inputs.py CHECKOUT

`git worktree add CHECKOUT COMMIT` makes one. Each log is read with `read_queue`, in fresh processes that take
turns, and the best of nine readings counts. The target is a ratio of at most 1.1.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

JOBS, ROUNDS = 200_000, 3
QUEUE = "sharing: shared\nreviewers: 40\nclasses: [{label: 1, cost: 9}, {label: 0, cost: 1}]\nlog: "
TIMING = """
import logging, sys, timeit
from evaluate.queue_file import read_queue
logging.disable()
print(min(timeit.repeat(lambda: read_queue(sys.argv[1]), number=1, repeat=3)))
"""


def write_logs(folder: Path) -> list[Path]:
    """Write the same jobs with few columns, in other notations, and among unused columns."""
    rng = np.random.default_rng(0)
    arrival = pd.Timestamp("2026-03-02") + pd.to_timedelta(rng.exponential(10, JOBS).cumsum().round(), "s")
    start = arrival + pd.to_timedelta(rng.exponential(60, JOBS).round(), "s")
    work = np.ceil(rng.exponential(200, JOBS)).astype(int)
    least = pd.DataFrame(
        {"arrival_time": arrival, "handling_seconds": work, "label": rng.integers(2, size=JOBS)}
    )
    full = least.drop(columns="handling_seconds").assign(
        id=np.arange(JOBS), start_time=start, end_time=start + pd.to_timedelta(work, "s"), outcome="done"
    )
    full = full.assign(reviewer=rng.integers(40, size=JOBS), score=rng.random(JOBS).round(4))
    wide = full.assign(
        subject=[f"A question on order {number}" for number in rng.integers(10**6, size=JOBS)],
        updated_at=full.end_time + pd.to_timedelta(rng.integers(3600, size=JOBS), "s"),
        due_at=arrival + pd.Timedelta("1D"),
        **{f"field_{n}": rng.choice(["web", "app", "mail"], JOBS) for n in range(7)},
        **{f"amount_{n}": rng.lognormal(5, 1, JOBS).round(2) for n in range(7)},
    )
    delayed = full.assign(scheduled_at=arrival + (start - arrival) * rng.integers(2, size=JOBS))
    least.to_csv(folder / "3 columns.csv", index=False)
    full.to_csv(folder / "8 columns.csv", index=False)
    full.to_csv(folder / "8 columns, US dates.csv", index=False, date_format="%m/%d/%Y %I:%M:%S %p")
    delayed.to_csv(folder / "9 columns, with advice to try.csv", index=False)
    wide.to_csv(folder / "25 columns.csv", index=False)
    wide.to_parquet(folder / "25 columns.parquet")
    full.to_json(folder / "8 columns.jsonl", orient="records", lines=True, date_format="iso")
    return sorted(folder.iterdir())


def seconds(checkout: Path, queue_file: Path) -> float:
    """Return the best time in which a checkout reads a queue file."""
    command, environment = [sys.executable, "-c", TIMING, str(queue_file)], {"PYTHONPATH": str(checkout)}
    return float(subprocess.check_output(command, cwd=checkout, env=os.environ | environment))


def main(other: str) -> None:
    """Print each log's times and their ratio."""
    checkouts = Path(other).resolve(), Path(__file__).resolve().parents[2]
    with tempfile.TemporaryDirectory() as folder:
        for log in write_logs(Path(folder)):
            (queue_file := Path(folder, "queue.yaml")).write_text(f"{QUEUE}{log.name}")
            times = [[seconds(checkout, queue_file) for checkout in checkouts] for _ in range(ROUNDS)]
            theirs, ours = np.min(times, axis=0)
            print(f"{log.name:36} {theirs:6.3f} s there, {ours:6.3f} s here: {ours / theirs:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
