"""Time the simulation of a team with shifts, busy hours and abandonment: against Ciw, and as it grows.

Usage: python scripts/benchmarks/teams.py [REAL_SCORES]

Both simulators run the same model, with toxic jobs first, and their figures are printed side by side. The
plain shared queue is our simpler loop, with no shifts and no abandonment. Compiling is not timed. `select`
is timed if a real score table is named.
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
from queueing.simulator.service import plan_replications

PROFILE = [1, 1, 1, 1, 1, 1, 2, 3, 5, 7, 8, 8, 7, 8, 8, 7, 6, 5, 4, 3, 2, 2, 1, 1]
# Each shift's first hour, last hour and reviewers.
SHIFTS = [(0, 8, 5), (8, 16, 20), (16, 24, 11)]
CLASSES = [JobClass(1, 36, 10, 20, patience=2), JobClass(0, 270, 45, 1, patience=4)]
PATHS, CIW_DAYS, ROUNDS = 50_000, 20, 5


def team(size: float = 1) -> System:
    """Return a team of twelve reviewers on average, with its reviewers and arrivals scaled by `size`."""
    shifts = [Shift(f"{start}:00", f"{end}:00", round(count * size)) for start, end, count in SHIFTS]
    classes = [replace(c, arrival_rate=c.arrival_rate * size) for c in CLASSES]
    return System(classes, time_unit="hour", shifts=shifts, arrival_profile=PROFILE)


def jobs_simulated(system: System, paths: int) -> float:
    """Return the expected number of jobs in a long-run simulation, warm-up included."""
    window, runs = plan_replications(system, paths, None)
    return runs * window.duration * system.arrival_rates.sum()


def run_ours(size: float = 1, paths: int = PATHS) -> tuple[float, float, float]:
    """Simulate the team. Return the number of jobs, their mean queue time, and the share that abandoned."""
    overall = simulate(team(size), ["flagged_first"], paths=paths)[0].overall
    return jobs_simulated(team(size), paths), overall.mean_queue_time, overall.abandoned


def run_plain() -> tuple[float]:
    """Simulate the plain shared queue, and return the number of jobs."""
    system = System([replace(c, patience=None) for c in CLASSES], horizon=100)
    simulate(system, ["flagged_first"], paths=650, servers=12, preemptive=False)
    return (650 * 100 * system.arrival_rates.sum(),)


def run_ciw() -> tuple[float, float, float]:
    """Simulate the team in Ciw, and return the same figures as `run_ours`."""
    shape, end = np.array(PROFILE) / np.mean(PROFILE), 24 * CIW_DAYS

    def by_class(make):
        return {str(c.label): [make(c)] for c in CLASSES}

    hours = list(range(1, 25))
    network = ciw.create_network(
        by_class(lambda c: ciw.dists.PoissonIntervals((c.arrival_rate * shape).tolist(), hours, end)),
        service_distributions=by_class(lambda c: ciw.dists.Exponential(c.service_rate)),
        reneging_time_distributions=by_class(lambda c: ciw.dists.Exponential(1 / c.patience)),
        number_of_servers=[ciw.Schedule([s[2] for s in SHIFTS], [s[1] for s in SHIFTS])],
        priority_classes={"1": 0, "0": 1},
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(end)
    records = simulation.get_all_records()
    waits = [record.waiting_time for record in records if record.record_type == "service"]
    return len(records), np.mean(waits), 1 - len(waits) / len(records)


def timed(work, *arguments) -> tuple[float, ...]:
    """Run a simulation, and return its jobs per second, followed by its other figures."""
    start = time.perf_counter()
    jobs, *figures = work(*arguments)
    return jobs / (time.perf_counter() - start), *figures


def compare_speed() -> None:
    """Print the speed of the three simulations, and the results of ours and Ciw's."""
    run_ours(1, 2)  # compile the kernels
    run_plain()
    ciw.seed(0)
    rounds = [(timed(run_ours), timed(run_plain), timed(run_ciw)) for _ in range(ROUNDS)]
    ours, plain, ciw_results = map(np.array, zip(*rounds, strict=True))
    for name, results in (("the team", ours), ("a plain shared queue", plain), ("Ciw", ciw_results)):
        low, middle, high = np.quantile(ours[:, 0] / results[:, 0], (0, 0.5, 1))
        ratio = f"the team runs at {middle:,.2f} times that ({low:,.2f} to {high:,.2f})"
        print(f"{name:21}{np.median(results[:, 0]) / 1e6:7.3f} M jobs/s; {ratio}")
    for name, results in (("ours", ours), ("Ciw", ciw_results)):
        wait, abandoned = results[:, 1:].mean(axis=0)
        print(f"{name}: a mean queue time of {60 * wait:.2f} min, and {abandoned:.2%} abandoned")
    print(f"the standard error of Ciw's time is {60 * ciw_results[:, 1].std(ddof=1) / ROUNDS**0.5:.2f} min")


def measure_scaling() -> None:
    """Print how the time per job and the peak memory grow. Memory is net of an almost empty run's."""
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


def time_select(scores: str) -> None:
    """Print the time that `select` takes for the team, with costs and with targets alone."""
    keys = ("label", "arrival_rate", "service_rate", "patience")
    classes = [{key: getattr(c, key) for key in keys} for c in CLASSES]
    cases = {
        "deadline costs": [
            {"cost": {"deadline": 0.5, "coefficient": 20}},
            {"cost": {"deadline": 2, "coefficient": 1}},
        ],
        "targets alone": [{"target": {"within": 0.5, "share": 0.9}}, {"target": {"within": 2, "share": 0.9}}],
    }
    shifts = [{"from": s.start, "to": s.end, "reviewers": s.reviewers} for s in team().shifts]
    for name, objectives in cases.items():
        queue = {"time_unit": "hour", "shifts": shifts, "arrival_profile": PROFILE}
        queue["classes"] = [entry | objective for entry, objective in zip(classes, objectives, strict=True)]
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "team.yaml").write_text(yaml.safe_dump(queue))
            command = "-m", "pipeline", "stage=select", f"scores={scores}", f"queue_file={folder}/team.yaml"
            seconds = min(measure(*command, f"run_dir={folder}/{turn}")[0] for turn in range(2))
        print(f"select with {name}: {seconds:.1f} s", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--once"]:
        run_ours(float(sys.argv[2]), int(sys.argv[3]))
    else:
        measure_scaling()
        compare_speed()
        for real_scores in sys.argv[1:]:
            time_select(real_scores)
