"""The paper's eq. 7: each job that arrives by the horizon pays for its whole sojourn, while arrivals go on.

Nobody knows in advance how long arrivals must go on. So they are drawn far past the horizon, and each path
is served up to a cut-off that doubles until its counted jobs have ended before it. No later job can then
have delayed them, so the result is exact.
"""

import numpy as np

from queueing.simulator.jobs import Jobs, Workspace
from queueing.simulator.server import Served, Server
from queueing.simulator.sorting import Sorter
from queueing.system import System

# Arrivals go on for 2^6 horizons. On the paper's queue, no job in 50,000 paths outlasts that under its rules.
_DOUBLINGS = 6
# A horizon that holds fewer jobs than this is short beside a busy period, so this many set the scale.
_FEWEST_JOBS = 100


def cut_offs(system: System) -> np.ndarray:
    """Return the times up to which arrivals are served in each round."""
    scale = max(system.horizon, _FEWEST_JOBS / system.arrival_rates.sum())
    return scale * 2.0 ** np.arange(1, _DOUBLINGS + 1)


class LongPaths:
    """A block of paths whose arrivals go on past the horizon. `counted` has the jobs that came by then."""

    def __init__(self, jobs: Jobs, gives_up: np.ndarray, system: System) -> None:
        self._jobs, self._gives_up, self._cut_offs = jobs, gives_up, cut_offs(system)
        self._paths = np.arange(len(jobs.starts) - 1)
        # With the paths laid end to end in time, one search finds how many jobs each has by each time.
        origins = 2 * self._cut_offs[-1] * self._paths
        end_to_end = jobs.arrival + np.repeat(origins, np.diff(jobs.starts))
        times = np.add.outer([system.horizon, *self._cut_offs], origins)
        self._counts, *self._counts_by_round = np.searchsorted(end_to_end, times, "right") - jobs.starts[:-1]
        self.counted = self._first_jobs(self._paths, self._counts)[0]

    def serve(self, sorter: Sorter, server: Server, space: Workspace) -> tuple[Served, bool]:
        """Return what became of the counted jobs, and whether all ended before the last cut-off."""
        outcome, paths = Served(*np.empty((3, len(self.counted.arrival)))), self._paths
        for cut_off, counts in zip(self._cut_offs, self._counts_by_round, strict=True):
            jobs, gives_up = self._first_jobs(paths, counts[paths])
            served = server.serve(jobs, sorter.queues(jobs, space), gives_up, space)
            counted = self._counts[paths]
            source, target = _ranges(jobs.starts[:-1], counted), _ranges(self.counted.starts[paths], counted)
            for whole, part in zip(outcome, served, strict=True):
                if len(part):
                    whole[target] = part[source]
            paths = np.unique(np.repeat(paths, counted)[outcome.finish[target] > cut_off])
            if not len(paths):
                break
        return outcome._replace(start=outcome.start if len(served.start) else served.start), not len(paths)

    def _first_jobs(self, paths: np.ndarray, counts: np.ndarray) -> tuple[Jobs, np.ndarray]:
        positions = _ranges(self._jobs.starts[paths], counts)
        jobs = Jobs(np.append(0, counts.cumsum()), *(values[positions] for values in self._jobs[1:]))
        return jobs, self._gives_up[positions] if len(self._gives_up) else self._gives_up


def _ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Concatenate range(start, start + count) for each pair."""
    return np.arange(counts.sum()) + np.repeat(starts - (counts.cumsum() - counts), counts)
