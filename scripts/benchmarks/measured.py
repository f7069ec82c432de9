"""Time and peak memory of a command, for the benchmarks."""

import os
import subprocess
import sys
import time


def measure(*arguments: object) -> tuple[float, float]:
    """Seconds and gigabytes of Python run with these arguments, start-up included."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"This failed: python {' '.join(map(str, arguments))}")
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
