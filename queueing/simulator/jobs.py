"""Draw the jobs of a block of sample paths, and classify them into queues.

`JobSource` draws arrival times, true classes and service times. `SimulatedClassifier` then gives each job a
predicted class, which is its queue. Arrival rates may vary over time in two ways: an hourly profile is
applied by rescaling time, and an `ArrivalShift` by thinning (Lewis and Shedler, 1979).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from queueing.compiled import kernel
from queueing.errors import InputError
from queueing.quantities import ConfusionMatrix
from queueing.system import System
from queueing.system.days import RecordedDuty
from queueing.system.shifts import HOURS_A_DAY
from queueing.system.times import one_hour

# The size of a guide table, which affects only the speed: more slots leave fewer draws a step to search.
_SLOTS_PER_OUTCOME, _MAX_GUIDE_SLOTS = 16, 2**19


class LoggedHeadCount(NamedTuple):
    """A log's head count as a step function: 0 at first, and reviewers[i] from time[i] on."""

    time: np.ndarray
    reviewers: np.ndarray


class Jobs(NamedTuple):
    """The jobs of a block of paths. Path p holds jobs starts[p]:starts[p + 1], in order of arrival."""

    starts: np.ndarray
    arrival: np.ndarray
    true_class: np.ndarray
    work: np.ndarray  # service time at the base rate
    routing_draw: np.ndarray  # uniform on [0, 1). Every arm's classifier picks the job's queue from it


class Block(NamedTuple):
    """Some paths' jobs, and when each abandons. A log's days may bring the head count of their one path."""

    jobs: Jobs
    abandon_time: np.ndarray
    duty: LoggedHeadCount | None = None


class Workspace:
    """One thread's reusable arrays. Allocating fresh memory would cost more than simulating its jobs."""

    def __init__(self) -> None:
        self._arrays: dict[str, np.ndarray] = {}

    def array(self, name: str, size: int, dtype: Any = float) -> np.ndarray:
        """Return an uninitialised array, which the next call with the same name reuses."""
        if name not in self._arrays or len(self._arrays[name]) < size:
            self._arrays[name] = np.empty(size + size // 8, dtype)  # spare room, as block sizes vary
        return self._arrays[name][:size]


class ArrivalProfile:
    """Hourly arrival rates, as a change of time scale.

    `rates` are relative, and `hour` is an hour's length in the unit of the times. *Steady time* is the scale
    on which jobs arrive at a constant rate, the profile's mean.
    """

    def __init__(self, rates: Sequence[float], hour: float) -> None:
        self._hour = hour
        # The steady time that has passed at the start of each hour, and at the period's end.
        self._cumulative = np.append(0, np.cumsum(rates)) / np.mean(rates) * hour

    def steady_time(self, time: float | np.ndarray) -> np.ndarray:
        """Convert clock time to steady time: the cumulative arrival rate over the mean rate."""
        periods, hours = np.divmod(time / self._hour, len(self._cumulative) - 1)
        within_period = np.interp(hours, range(len(self._cumulative)), self._cumulative)
        return periods * self._cumulative[-1] + within_period

    def to_clock_time(self, times: np.ndarray) -> None:
        """Convert arrival times from steady time to clock time, in place."""
        _to_clock_time(times, self._cumulative, self._hour)


@kernel
def _to_clock_time(times: np.ndarray, edges: np.ndarray, hour: float) -> None:
    """Walk through the jobs and the hours together. Hour h spans the steady times edges[h:h + 2]."""
    hours, periods, h = len(edges) - 1, 0, 0
    for job in range(len(times)):
        if job > 0 and times[job] - periods * edges[hours] < edges[h]:  # a new path has begun
            periods, h = 0, 0
        while times[job] - periods * edges[hours] >= edges[h + 1] or edges[h + 1] == edges[h]:
            periods, h = (periods, h + 1) if h + 1 < hours else (periods + 1, 0)
        fraction = max(times[job] - periods * edges[hours] - edges[h], 0.0) / (edges[h + 1] - edges[h])
        times[job] = (periods * hours + h + fraction) * hour


class JobSource:
    """A generator of a system's jobs, from time 0 to `duration`, which is the horizon by default."""

    duty: RecordedDuty | None = None  # if set, each block is one path, and brings its reviewers

    def __init__(self, system: System, duration: float | None = None) -> None:
        self.system, self.duration = system, float(duration or system.horizon)
        # Under a profile, arrivals are drawn at the mean rate and then moved to the hours where they belong.
        rates = system.arrival_profile
        self._profile = ArrivalProfile(rates, one_hour(system.time_unit)) if rates else None
        self._steady_duration = float(
            self._profile.steady_time(self.duration) if self._profile else self.duration
        )
        # Under an `ArrivalShift`, jobs are drawn at the peak rates and then thinned, which is exact.
        amplitude = system.arrival_shift.amplitude if system.arrival_shift else 0
        self.peak_rates = system.arrival_rates + amplitude
        self.jobs_per_path = float(self.peak_rates.sum() * self._steady_duration)
        self._keep, self._alias = _alias_table(self.peak_rates / self.peak_rates.sum())
        services = [job_class.service for job_class in system.classes]
        self._service_distributions = list(dict.fromkeys(services))
        self._distribution_of = np.array([self._service_distributions.index(service) for service in services])

    def draw_block(self, paths: int, dealt_to: int, rng: np.random.Generator, space: Workspace) -> Block:
        """Draw the jobs of `paths` paths, and deal them to this many servers unless that is 0."""
        jobs = self.draw(paths, rng, space)
        if dealt_to:
            jobs = deal_at_random(jobs, dealt_to, rng)
        return Block(jobs, self.draw_abandon_times(jobs, rng, space))

    def draw(self, paths: int, rng: np.random.Generator, space: Workspace | None = None) -> Jobs:
        """Draw the jobs of `paths` independent sample paths."""
        space = space or Workspace()
        if self.system.daily_variation:
            starts, arrival = self._draw_varying_days(paths, rng)
        else:
            starts, arrival = self._draw_arrivals(paths, rng, space)
        if self._profile:
            self._profile.to_clock_time(arrival)
        count = len(arrival)
        true_class = space.array("true_class", count, np.uint16)
        routing_draw = rng.random(out=space.array("routing_draw", count))
        # Most systems have one service distribution, so all jobs draw from the first, and others draw again.
        work = self._service_distributions[0].draw(rng, space.array("work", count))
        service_rates = self.system.service_rates
        _pick_classes(routing_draw, self._keep, self._alias, 1 / service_rates, true_class, work)
        for position, service in enumerate(self._service_distributions[1:], 1):
            chosen = np.flatnonzero(self._distribution_of[true_class] == position)
            work[chosen] = service.draw(rng, np.empty(len(chosen))) / service_rates[true_class[chosen]]
        return self._thin(Jobs(starts, arrival, true_class, work, routing_draw), rng, space)

    def draw_abandon_times(self, jobs: Jobs, rng: np.random.Generator, space: Workspace) -> np.ndarray:
        """Draw the time at which each job abandons if it still waits. Empty if no class abandons."""
        if not self.system.abandonment_rates.any():
            return np.empty(0)
        abandon_time = rng.standard_exponential(out=space.array("abandon_time", len(jobs.arrival)))
        _add_patience(jobs, self.system.abandonment_rates, abandon_time)
        return abandon_time

    def _draw_arrivals(
        self, paths: int, rng: np.random.Generator, space: Workspace
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the position at which each path starts, and the arrival times."""
        system, mean_gap = self.system, 1 / self.peak_rates.sum()
        starts = space.array("starts", paths + 1, np.int64)
        expected = paths * (self.jobs_per_path + 1)  # a path's last gap overshoots the horizon
        nearly_always_enough = int(expected + 4 * expected**0.5) + 16  # four Poisson standard deviations
        gaps = system.arrivals.draw(rng, space.array("gaps", nearly_always_enough))
        duration = self._steady_duration
        while not _cut_into_paths(gaps, mean_gap, duration, space.array("arrival", len(gaps)), starts):
            gaps = np.append(gaps, system.arrivals.draw(rng, np.empty(len(gaps))))
        return starts, space.array("arrival", starts[-1])

    def _draw_varying_days(self, paths: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw Poisson arrivals whose rate has a gamma factor for each day (Jongbloed and Koole, 2001)."""
        from scipy.special import gammaincinv  # slow to import, and every command reads this module

        day, variance = HOURS_A_DAY * one_hour(self.system.time_unit), self.system.daily_variation**2
        midnights = np.append(np.arange(0, self.duration, day), self.duration)
        edges = self._profile.steady_time(midnights) if self._profile else midnights
        lengths = np.diff(edges).clip(0)
        quantiles = rng.random((paths, len(lengths)))
        if self.system.balances_days:  # a Latin hypercube
            quantiles = (quantiles + rng.random(quantiles.shape).argsort()) / len(lengths)
        factors = gammaincinv(1 / variance, quantiles) * variance
        counts = rng.poisson(self.peak_rates.sum() * lengths * factors)
        by_path = [
            np.sort(edges[:-1].repeat(row) + lengths.repeat(row) * rng.random(row.sum())) for row in counts
        ]
        return np.append(0, counts.sum(axis=1).cumsum()), np.concatenate(by_path)

    def _thin(self, jobs: Jobs, rng: np.random.Generator, space: Workspace) -> Jobs:
        """Keep each job with probability (its class's rate at that time) / (its class's peak rate)."""
        if not (shift := self.system.arrival_shift):
            return jobs
        draws = rng.random(out=space.array("thinning_draw", len(jobs.arrival)))
        wave = float(shift.amplitude), float(shift.frequency), float(shift.floor)
        _keep_thinned(jobs, self.system.arrival_rates, wave, draws)
        return Jobs(jobs.starts, *(values[: jobs.starts[-1]] for values in jobs[1:]))


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Concatenate range(start, start + count) for each pair."""
    return np.arange(counts.sum()) + np.repeat(starts - (counts.cumsum() - counts), counts)


def deal_at_random(jobs: Jobs, servers: int, rng: np.random.Generator) -> Jobs:
    """Assign each job to a random server, and so split each path into one path per server."""
    paths = len(jobs.starts) - 1
    first_of_path = np.repeat(np.arange(paths) * servers, np.diff(jobs.starts))
    owner = first_of_path + rng.integers(servers, size=jobs.starts[-1])
    # numpy sorts 16-bit keys by radix, several times faster.
    order = np.argsort(owner.astype(np.uint16) if paths * servers <= 2**16 else owner, kind="stable")
    starts = np.append(0, np.bincount(owner, minlength=paths * servers).cumsum())
    return Jobs(starts, *(values[order] for values in jobs[1:]))


def _alias_table(probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Build Walker's alias table: slot k yields alias[k, 0] with probability keep[k], else alias[k, 1]."""
    keep = probabilities * len(probabilities)
    classes = np.arange(len(probabilities), dtype=np.uint16)
    alias = np.column_stack([classes, classes])
    small, large = list(np.flatnonzero(keep < 1)), list(np.flatnonzero(keep >= 1))
    while small and large:
        slot = small.pop()
        alias[slot, 1] = large[-1]
        keep[large[-1]] -= 1 - keep[slot]
        if keep[large[-1]] < 1:
            small.append(large.pop())
    return keep, alias


@kernel
def _cut_into_paths(
    gaps: np.ndarray, mean_gap: float, horizon: float, arrival: np.ndarray, starts: np.ndarray
) -> bool:
    """Turn interarrival gaps into paths, in `arrival` and `starts`. Return False if they run out."""
    count = path = starts[0] = 0
    now = 0.0
    for gap in gaps:
        now += gap * mean_gap
        if now <= horizon:
            arrival[np.uint64(count)] = now
            count += 1
        else:
            path, now = path + 1, 0.0
            starts[path] = count
            if path == len(starts) - 1:
                return True
    return False


@kernel
def _pick_classes(
    uniform: np.ndarray,
    keep: np.ndarray,
    alias: np.ndarray,
    mean_work: np.ndarray,
    true_class: np.ndarray,
    work: np.ndarray,
) -> None:
    """Draw each job's true class from the alias table, and scale its work to that class's mean.

    A uniform has 53 random bits. The first 29 pick the class, and the other 24 stay as a fresh uniform.
    """
    for job in range(len(uniform)):
        point, shifted = uniform[job] * len(keep), uniform[job] * 2.0**29
        uniform[job] = shifted - np.int64(shifted)
        slot = np.uint32(point)
        true_class[job] = k = alias[slot, np.uint8(point - slot >= keep[slot])]
        work[job] *= mean_work[k]


@kernel
def _add_patience(jobs: Jobs, abandonment_rates: np.ndarray, draws: np.ndarray) -> None:
    """Turn standard exponential draws into abandonment times, in place."""
    for job in range(len(draws)):
        rate = abandonment_rates[jobs.true_class[job]]
        draws[job] = jobs.arrival[job] + draws[job] / rate if rate > 0 else np.inf


@kernel
def _keep_thinned(jobs: Jobs, rates: np.ndarray, wave: tuple[float, float, float], draws: np.ndarray) -> None:
    """Move the accepted jobs to the front, and update the paths' starts. See `ArrivalShift.rate`."""
    amplitude, frequency, floor = wave
    accepted = first = 0
    for path in range(1, len(jobs.starts)):
        for job in range(first, jobs.starts[path]):
            base, time = rates[jobs.true_class[job]], jobs.arrival[job]
            rate = max(floor * base, base + amplitude * np.sin(frequency * time))
            jobs.arrival[accepted], jobs.true_class[accepted] = time, jobs.true_class[job]
            jobs.work[accepted], jobs.routing_draw[accepted] = jobs.work[job], jobs.routing_draw[job]
            accepted += draws[job] * (base + amplitude) < rate
        first, jobs.starts[path] = jobs.starts[path], accepted


@dataclass(frozen=True, eq=False)
class Rows:
    """Labelled rows, in place of a confusion matrix: each simulated job copies a random row of its class.

    The arrays have shape (rows,). The first two hold the positions of classes, and every true class needs a
    row. A row's `weight` multiplies the cost of its jobs. With `frequency`, a row stands for that many.

    >>> from queueing import Rows, preset, simulate
    >>> rows = Rows(true_class=[0, 0, 1, 1], predicted_class=[0, 1, 1, 1])
    >>> run = simulate(preset("two_class"), ["pcmu", "oracle"], [[0.5, 0.5], [0, 1]], actual=rows)
    >>> run["pcmu"].cost > run["oracle"].cost
    True
    """

    true_class: ArrayLike
    predicted_class: ArrayLike
    weight: ArrayLike | None = None
    frequency: ArrayLike | None = None

    def __repr__(self) -> str:
        true, predicted = len(np.unique(self.true_class)), len(np.unique(self.predicted_class))
        return f"<Rows: {np.size(self.true_class):,} rows, {true} true and {predicted} predicted classes>"


class _Outcomes(NamedTuple):
    """What can become of a job, for inverse transform sampling by indexed search (Chen and Asau, 1974).

    Outcomes are listed class by class. Each has a `queue`, a `weight` (or the array is empty), and the
    cumulative share of its class up to its `edge`. The first outcome of class k that a uniform u can fall on
    is guide[k, floor(u·slots)].
    """

    edge: np.ndarray
    queue: np.ndarray
    weight: np.ndarray
    guide: np.ndarray


class SimulatedClassifier:
    """A classifier that assigns jobs to queues at random, following a confusion matrix or labelled rows.

    Rows without weights of their own, and a matrix's jobs, take their queue's entry in `weights`, if any.
    """

    def __init__(
        self, system: System, actual: ConfusionMatrix | Rows, queues: int, weights: np.ndarray | None = None
    ) -> None:
        true_class, queue, weight, frequency = row_arrays(system, actual, queues)
        if weights is not None and not len(weight):
            weight = weights[queue]
        order = np.flatnonzero(frequency)
        order = order[np.argsort(true_class[order], kind="stable")]
        starts = np.searchsorted(true_class[order], np.arange(len(system) + 1))
        slots = min(_SLOTS_PER_OUTCOME * int(np.diff(starts).max()), _MAX_GUIDE_SLOTS // len(system))
        slots = 1 << slots.bit_length()  # a power of two, so that u·slots is exact
        edge, guide = np.empty(len(order)), np.empty((len(system), slots), np.uint32)
        for k, (first, end) in enumerate(pairwise(starts)):
            cumulative = frequency[order[first:end]].cumsum()
            edge[first:end] = cumulative / cumulative[-1]
            guide[k] = first + np.searchsorted(edge[first:end], np.arange(slots) / slots, "right")
        self.mean_weights = np.empty(0)  # by true class
        if len(weight):
            self.mean_weights = np.bincount(true_class, weight * frequency) / np.bincount(
                true_class, frequency
            )
            weight = weight[order]
        self._outcomes = _Outcomes(edge, queue[order].astype(np.uint16), weight, guide)

    def queues(self, jobs: Jobs, space: Workspace | None = None) -> np.ndarray:
        """Return each job's queue, which is its predicted class."""
        return self.classify(jobs, space or Workspace())[0]

    def classify(self, jobs: Jobs, space: Workspace) -> tuple[np.ndarray, np.ndarray]:
        """Return each job's queue and weight. The second array is empty if jobs have no weights."""
        queue = space.array("queue", len(jobs.routing_draw), np.uint16)
        weight = space.array("weight", len(queue) if len(self._outcomes.weight) else 0)
        _route(jobs.true_class, jobs.routing_draw, self._outcomes, queue, weight)
        return queue, weight


def row_arrays(system: System, actual: ConfusionMatrix | Rows, queues: int) -> tuple[np.ndarray, ...]:
    """Validate rows, or a matrix's entries, and return the four arrays of `Rows`. `weight` may be empty."""
    if not isinstance(actual, Rows):
        matrix = system.check_confusion(actual)
        if matrix.shape != (len(system), queues):
            raise InputError("The believed and actual confusion matrices need the same predicted classes.")
        return *np.nonzero(matrix), np.empty(0), matrix[matrix > 0]
    true_class, queue = np.asarray(actual.true_class), np.asarray(actual.predicted_class)
    weight = np.array(() if actual.weight is None else actual.weight, float)
    frequency = np.ones(true_class.shape) if actual.frequency is None else np.array(actual.frequency, float)
    for name, values in (("weight", weight), ("frequency", frequency)):
        is_valid = values.shape == true_class.shape and (np.isfinite(values) & (values >= 0)).all()
        if getattr(actual, name) is not None and not is_valid:
            raise InputError(f"Rows need a {name} of 0 or more for each row, or none.")
    covered = np.array_equal(np.unique(true_class[frequency > 0]), np.arange(len(system)))
    if not covered or true_class.shape != queue.shape or not np.isin(queue, range(queues)).all():
        raise InputError("Rows need every true class, and a believed predicted class for each row.")
    return true_class.astype(int), queue.astype(int), weight, frequency


@kernel
def _route(
    true_class: np.ndarray,
    routing_draw: np.ndarray,
    outcomes: _Outcomes,
    queue: np.ndarray,
    weight: np.ndarray,
) -> None:
    """Draw each job's queue and any weight."""
    slots = outcomes.guide.shape[1]
    for job in range(len(true_class)):
        outcome = np.uint64(outcomes.guide[true_class[job], np.uint32(routing_draw[job] * slots)])
        while routing_draw[job] >= outcomes.edge[outcome]:
            outcome += np.uint64(1)
        queue[job] = outcomes.queue[outcome]
        if len(weight):
            weight[job] = outcomes.weight[outcome]
