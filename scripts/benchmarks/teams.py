"""A team with shifts, busy hours and patience: its speed beside Ciw's, its growth, and the time of `select`.

Usage: python scripts/benchmarks/teams.py [REAL_SCORES]

Both simulators run the same model, with toxic jobs first, and their figures are printed side by side. The
plain shared queue is the loop for steady reviewers and jobs that stay. Compiling is not timed. `select` is
timed if a real score table is named.
"""

import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import ciw
import numpy as np
import yaml
from measured import measure

from queueing import JobClass, Shift, System, simulate
from queueing.simulator.service import plan_runs

PROFILE = [1, 1, 1, 1, 1, 1, 2, 3, 5, 7, 8, 8, 7, 8, 8, 7, 6, 5, 4, 3, 2, 2, 1, 1]
# Each shift's first hour, last hour and reviewers.
SHIFTS = [(0, 8, 5), (8, 16, 20), (16, 24, 11)]
CLASSES = [JobClass(1, 36, 10, 20, patience=2), JobClass(0, 270, 45, 1, patience=4)]
PATHS, CIW_DAYS, ROUNDS = 50_000, 20, 5


def team(size: float = 1) -> System:
    """Twelve reviewers on average, times `size`."""
    shifts = [Shift(f"{start}:00", f"{end}:00", round(count * size)) for start, end, count in SHIFTS]
    classes = [replace(own, arrival_rate=own.arrival_rate * size) for own in CLASSES]
    return System(classes, time_unit="hour", shifts=shifts, arrival_profile=PROFILE)


def jobs_simulated(system: System, paths: int) -> float:
    window, runs = plan_runs(system, paths, None)
    return runs * window.duration * system.arrival_rates.sum()


def run_ours(size: float = 1, paths: int = PATHS) -> tuple[float, float, float]:
    """The jobs that were simulated, their mean queue time, and the share that left."""
    overall = simulate(team(size), ["flagged_first"], paths=paths)[0].overall
    return jobs_simulated(team(size), paths), overall.mean_queue_time, overall.abandoned


def run_plain() -> tuple[float]:
    system = System([replace(own, patience=None) for own in CLASSES], horizon=100)
    simulate(system, ["flagged_first"], paths=650, servers=12, preemptive=False)
    return (650 * 100 * system.arrival_rates.sum(),)


def run_ciw() -> tuple[float, float, float]:
    shape, end = np.array(PROFILE) / np.mean(PROFILE), 24 * CIW_DAYS

    def by_class(make):
        return {str(own.label): [make(own)] for own in CLASSES}

    hours = list(range(1, 25))
    network = ciw.create_network(
        by_class(lambda own: ciw.dists.PoissonIntervals((own.arrival_rate * shape).tolist(), hours, end)),
        service_distributions=by_class(lambda own: ciw.dists.Exponential(own.service_rate)),
        reneging_time_distributions=by_class(lambda own: ciw.dists.Exponential(1 / own.patience)),
        number_of_servers=[ciw.Schedule([s[2] for s in SHIFTS], [s[1] for s in SHIFTS])],
        priority_classes={"1": 0, "0": 1},
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(end)
    records = simulation.get_all_records()
    waits = [record.waiting_time for record in records if record.record_type == "service"]
    return len(records), np.mean(waits), 1 - len(waits) / len(records)


def timed(work, *arguments) -> tuple[float, ...]:
    """Jobs a second, and then the other figures."""
    start = time.perf_counter()
    jobs, *figures = work(*arguments)
    return jobs / (time.perf_counter() - start), *figures


def against_peers() -> None:
    run_ours(1, 2), run_plain()
    ciw.seed(0)
    rounds = [(timed(run_ours), timed(run_plain), timed(run_ciw)) for _ in range(ROUNDS)]
    ours, plain, peer = map(np.array, zip(*rounds, strict=True))
    for name, found in (("the team", ours), ("a plain shared queue", plain), ("Ciw", peer)):
        low, middle, high = np.quantile(ours[:, 0] / found[:, 0], (0, 0.5, 1))
        ratio = f"the team runs at {middle:,.2f} times that ({low:,.2f} to {high:,.2f})"
        print(f"{name:21}{np.median(found[:, 0]) / 1e6:7.3f} M jobs/s; {ratio}")
    for name, found in (("ours", ours), ("Ciw", peer)):
        wait, left = found[:, 1:].mean(axis=0)
        print(f"{name}: a mean queue time of {60 * wait:.2f} min, and {left:.2%} left")
    print(f"the standard error of Ciw's time is {60 * peer[:, 1].std(ddof=1) / ROUNDS**0.5:.2f} min")


def growth() -> None:
    """Memory is the peak of a process of its own, less that of one which simulates next to nothing."""
    sizes = [(1, PATHS), (1, 10 * PATHS), (10, 10 * PATHS), (5_000 / 12, PATHS)]
    # These come first, since a child's peak memory starts from its parent's.
    idle, *peaks = (measure(__file__, "--once", *size)[1] for size in [(1, 2), *sizes])
    run_ours(1, 2)
    base = np.median([timed(run_ours)[0] for _ in range(ROUNDS)])
    for (size, paths), peak in zip(sizes, peaks, strict=True):
        speed, memory = timed(run_ours, size, paths)[0], peak - idle
        jobs = jobs_simulated(team(size), paths)
        print(
            f"{team(size).on_duty:5,.0f} reviewers, {jobs / 1e6:4.0f} M jobs: {base / speed:.2f} times "
            f"the time a job, and {memory:.2f} GB more",
            flush=True,
        )


def selection(scores: str) -> None:
    keys = ("label", "arrival_rate", "service_rate", "patience")
    classes = [{key: getattr(own, key) for key in keys} for own in CLASSES]
    kinds = {
        "deadline costs": [
            {"cost": {"deadline": 0.5, "coefficient": 20}},
            {"cost": {"deadline": 2, "coefficient": 1}},
        ],
        "targets alone": [{"target": {"within": 0.5, "share": 0.9}}, {"target": {"within": 2, "share": 0.9}}],
    }
    shifts = [{"from": s.start, "to": s.end, "reviewers": s.reviewers} for s in team().shifts]
    for name, aims in kinds.items():
        queue = {"time_unit": "hour", "shifts": shifts, "arrival_profile": PROFILE}
        queue["classes"] = [own | aim for own, aim in zip(classes, aims, strict=True)]
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "team.yaml").write_text(yaml.safe_dump(queue))
            command = "-m", "pipeline", "stage=select", f"scores={scores}", f"queue_file={folder}/team.yaml"
            seconds = min(measure(*command, f"run_dir={folder}/{turn}")[0] for turn in range(2))
        print(f"select with {name}: {seconds:.1f} s", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--once"]:
        run_ours(float(sys.argv[2]), int(sys.argv[3]))
    else:
        growth()
        against_peers()
        for real_scores in sys.argv[1:]:
            selection(real_scores)
