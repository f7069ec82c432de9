"""Busy and quiet hours, as a change of clock: steady arrivals are moved to where the profile has them."""

from collections.abc import Sequence

import numpy as np

from queueing.compiled import kernel


class Profile:
    """`rates` are relative, and by hour. `hour` is an hour's length in the unit of the times."""

    def __init__(self, rates: Sequence[float], hour: float) -> None:
        self._hour = hour
        # The steady time that has passed at the start of each hour, and at the period's end.
        self._passed = np.append(0, np.cumsum(rates)) / np.mean(rates) * hour

    def steady_time(self, time: float | np.ndarray) -> np.ndarray:
        """How long the mean rate takes to bring the jobs that the profile brings by `time`."""
        periods, hours = np.divmod(time / self._hour, len(self._passed) - 1)
        return periods * self._passed[-1] + np.interp(hours, range(len(self._passed)), self._passed)

    def move(self, times: np.ndarray) -> None:
        """From steady time to the clock's, in place."""
        _move(times, self._passed, self._hour)


@kernel
def _move(times: np.ndarray, passed: np.ndarray, hour: float) -> None:
    hours, periods, at = len(passed) - 1, 0, 0
    for job in range(len(times)):
        if job > 0 and times[job] - periods * passed[hours] < passed[at]:  # a new path has begun
            periods, at = 0, 0
        while times[job] - periods * passed[hours] >= passed[at + 1] or passed[at + 1] == passed[at]:
            periods, at = (periods, at + 1) if at + 1 < hours else (periods + 1, 0)
        share = max(times[job] - periods * passed[hours] - passed[at], 0.0) / (passed[at + 1] - passed[at])
        times[job] = (periods * hours + at + share) * hour
