"""jobs.csv: each simulated job under the recommended plan."""

from pathlib import Path

from evaluate.comparison.strategy import Strategy
from evaluate.review_log.columns import OWN_RECORD
from pipeline.exports import write_csv
from queueing.simulator import simulate
from queueing.simulator.long_run import JOBS_PER_PATH
from queueing.system import System

JOBS = "jobs.csv"
_ABOUT_JOBS = 100_000


def write_jobs(path: Path, system: System, strategy: Strategy, paths: int, seed: int) -> None:
    """From two paths or more, and no more than fill a file that a spreadsheet opens."""
    each = JOBS_PER_PATH if system.is_long_run else system.arrival_rates.sum() * system.horizon
    paths, runs = max(min(paths, int(_ABOUT_JOBS / each)), 2), 2 if system.is_long_run else None
    jobs = simulate(system, [strategy.arm()], paths=paths, seed=seed, runs=runs, record=True)[0].record
    assert jobs is not None
    queue_names = strategy.candidate.queue_names(system)
    classes = [system.names[k] for k in jobs.true_class]
    queues = [queue_names[queue] for queue in jobs.queue]
    times = (jobs.arrival, jobs.start, jobs.finish, jobs.in_service, jobs.counted)
    columns = (jobs.path.tolist(), classes, queues, *(column.tolist() for column in times))
    write_csv(path, OWN_RECORD, zip(*columns, strict=True))
