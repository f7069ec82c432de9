"""Time the simulator on the paper's systems, relative to another checkout.

Usage: git worktree add ../released 1be6af5; python scripts/benchmarks/release.py ../released

Each checkout runs in its own process, and the two take turns, so that both meet the same background load. The
confusion matrix is generated. Compilation is not timed.
"""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np

PATHS, ROUNDS = 50_000, 31
# A preset, a policy, whether it pre-empts, and the number of servers who share the queue.
CASES = [
    ("paper", "fcfs", True, 1),
    ("paper", "pcmu", True, 1),
    ("paper", "pcmu_age", True, 1),
    ("paper", "posterior", True, 1),
    ("paper", "posterior", False, 1),
    ("mixed_costs", "pcmu", True, 1),
    ("mixed_costs", "posterior", True, 1),
    ("arrival_shift", "pcmu", True, 1),
    ("service_shift", "pcmu", True, 1),
    ("two_class", "pcmu_age", False, 12),
]


def serve(checkout: str) -> None:
    """Simulate each case whose number arrives on stdin, and print the speed in jobs per second."""
    sys.path.insert(0, checkout)
    from queueing import preset, simulate

    for line in sys.stdin:
        name, policy, preemptive, servers = CASES[int(line)]
        system = preset(name).at_load(0.8 * servers) if servers > 1 else preset(name)
        confusion = 0.7 * np.eye(len(system))
        for toxic, other in system.binary_pairs():
            confusion[toxic, other] = confusion[other, toxic] = 0.3
        start = time.perf_counter()
        run = simulate(
            system, [policy], confusion, paths=PATHS // servers, preemptive=preemptive, servers=servers
        )
        print(run[0].jobs.sum() / (time.perf_counter() - start), flush=True)


def main(other: str) -> None:
    """Print each case's time in this checkout over its time in the `other`."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    checkouts = Path(other).resolve(), Path(__file__).resolve().parents[2]
    processes = [subprocess.Popen([sys.executable, __file__, "--serve", path], **pipes) for path in checkouts]

    def speed(process: subprocess.Popen, case: int) -> float:
        print(case, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    for number, case in enumerate(CASES):
        speeds = np.array([[speed(process, number) for process in processes] for _ in range(ROUNDS + 1)])
        theirs, ours = speeds[1:].T  # the first round compiles
        low, middle, high = np.quantile(theirs / ours, (0.25, 0.5, 0.75))
        ratio = f"{middle:.2f} times its time (quartiles {low:.2f} and {high:.2f})"
        print(f"{case}: {ratio}; it runs {np.median(theirs) / 1e6:.1f} M jobs/s", flush=True)
    for process in processes:
        process.communicate()


if __name__ == "__main__":
    if sys.argv[1] == "--serve":
        serve(sys.argv[2])
    else:
        main(sys.argv[1])
