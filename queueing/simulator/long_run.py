"""How the long run is simulated: independent runs, each of which counts the jobs that arrive in a window.

The window follows a warm-up, and covers whole days or weeks. Jobs go on arriving after it for as long as
the warm-up, so that the last counted ones face the usual competition. All lengths come from the system's
own times, so a change of time unit gives the same runs.
"""

import math
from typing import NamedTuple

from queueing.errors import InputError
from queueing.system import System
from queueing.system.capacity import period, require_keeping_up, settling_time

# In the long run, each path that is asked for buys this many jobs.
JOBS_PER_PATH = 400
MAX_JOBS_PER_RUN = 50_000_000
FEWEST_RUNS, _USUAL_RUNS = 10, 32
# A window holds at least this many jobs, and where the jobs allow, this many warm-ups.
_FEWEST_JOBS, _WARM_UPS = 2_000, 8
_MOST_PERIODS = 500
# A window grows to this many jobs, and a larger budget buys more runs.
_MOST_WINDOW_JOBS = 1_000_000


class Window(NamedTuple):
    """The jobs that arrive from `start` to `end` count, and more arrive up to `duration`."""

    start: float
    end: float
    duration: float


def plan_runs(system: System, paths: int, runs: int | None) -> tuple[Window, int]:
    """The window and the number of runs that spend about the jobs of `paths`."""
    require_keeping_up(system)
    rate, warm_up = float(system.arrival_rates.sum()), settling_time(system)
    budget = paths * JOBS_PER_PATH / rate
    length = budget / (runs or FEWEST_RUNS) - 2 * warm_up
    if runs is None:
        length = min(length, max(_WARM_UPS * warm_up, budget / _USUAL_RUNS - 2 * warm_up))
    length = max(min(length, _MOST_WINDOW_JOBS / rate), warm_up, _FEWEST_JOBS / rate)
    if cycle := period(system):
        length = cycle * max(_whole(min(length, max(warm_up, _MOST_PERIODS * cycle)) / cycle + 0.5), 1)
    duration = length + 2 * warm_up
    if duration * rate > MAX_JOBS_PER_RUN:
        raise InputError(
            f"At load {system.load:.4g}, one run of this team would hold {duration * rate:,.0f} jobs, "
            f"over the limit of {MAX_JOBS_PER_RUN:,}. Add reviewers if the load is near 1, or set a horizon."
        )
    runs = runs or min(max(_whole(budget / duration), FEWEST_RUNS), max(paths, FEWEST_RUNS))
    return Window(warm_up, warm_up + length, duration), runs


def fewest_runs(system: System, paths: int) -> int | None:
    """Return the fewest runs that can spend the jobs of `paths`, which wastes least on warm-ups.

    A system with a horizon has paths and no runs, so it gets None.
    """
    return max(round(paths * JOBS_PER_PATH / _MOST_WINDOW_JOBS), 2) if system.is_long_run else None


def _whole(count: float) -> int:
    """Rounded down, in a way that the last digits of a time unit cannot move."""
    return math.floor(count + 1e-6)
