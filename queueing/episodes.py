"""The pre-emptive single-server queue as a decision process, whose steps end at an arrival or a completion.

`QueueEnv` calls these functions from Python, and `train/dqn.py` compiles them into its training loop.
"""

from typing import NamedTuple

import numpy as np

from queueing.compiled import inlined
from queueing.errors import InputError
from queueing.policies.belief import Curves, curve
from queueing.quantities import ConfusionMatrix
from queueing.simulator.event_loop import Slowdown, finish_time, work_done
from queueing.simulator.jobs import Jobs, JobSource, SimulatedClassifier
from queueing.system import System

NO_JOB = -1


class Episodes(NamedTuple):
    """One environment: an episode for each path of `jobs`, and the state of the current one.

    With `idle`, choosing an empty queue idles the server until the next arrival. Without it, the server
    takes the oldest job of all.
    """

    jobs: Jobs
    slowdown: Slowdown
    horizon: float
    idle: bool
    # For each job.
    queue: np.ndarray
    remaining_work: np.ndarray
    finish: np.ndarray  # infinite until then
    next_in_queue: np.ndarray
    # For each queue.
    head: np.ndarray
    length: np.ndarray
    # Arrays of one element, as a tuple's fields cannot change.
    now: np.ndarray
    next_job: np.ndarray
    next_path: np.ndarray


class EpisodeSource:
    """A generator of `Episodes`. `confusion` has shape (true classes, queues)."""

    def __init__(self, system: System, confusion: ConfusionMatrix, idle: bool) -> None:
        if not system.is_simple:
            raise InputError(
                "A Q-network learns on one reviewer, a horizon and no abandonment: not on a team."
            )
        self.queues = system.check_confusion(confusion).shape[1]
        self._source, self._classifier = (
            JobSource(system),
            SimulatedClassifier(system, confusion, self.queues),
        )
        self._rules = Slowdown.of(system), float(system.horizon), bool(idle)
        if not 1 <= self._source.jobs_per_path <= 1e6:
            raise InputError("An episode needs 1 to 1,000,000 jobs on average. Change the horizon.")

    def draw(self, rng: np.random.Generator, steps: int = 0) -> Episodes:
        """Draw episodes that outlast `steps` steps, or else one episode, and start the first."""
        # Every arrival before the horizon starts a step.
        paths = 1 + int(steps / self._source.jobs_per_path)
        while len((jobs := self._source.draw(paths, rng)).arrival) <= steps:
            paths *= 2 if steps else 1
        episodes = Episodes(
            jobs,
            *self._rules,
            queue=self._classifier.queues(jobs),
            remaining_work=np.empty(len(jobs.work)),
            finish=np.empty(len(jobs.work)),
            next_in_queue=np.zeros(len(jobs.work), np.int64),
            head=np.zeros(self.queues, np.int64),
            length=np.zeros(self.queues, np.int64),
            now=np.zeros(1),
            next_job=np.zeros(1, np.int64),
            next_path=np.zeros(1, np.int64),
        )
        start_next_episode(episodes)
        return episodes


@inlined
def start_next_episode(episodes: Episodes) -> None:
    """Empty the queues, and move to the first arrival of the next path that has one, in a cycle."""
    starts = episodes.jobs.starts
    path = episodes.next_path[0] % (len(starts) - 1)
    while starts[path] == starts[path + 1]:
        path = (path + 1) % (len(starts) - 1)
    for job in range(starts[path + 1] - 1, starts[path] - 1, -1):
        episodes.next_in_queue[job] = episodes.head[episodes.queue[job]]
        episodes.head[episodes.queue[job]] = job
        episodes.remaining_work[job], episodes.finish[job] = episodes.jobs.work[job], np.inf
    for queue in range(len(episodes.length)):
        episodes.length[queue] = 0
    episodes.next_job[0], episodes.next_path[0] = starts[path], path + 1
    _wait_for_arrival(episodes)


@inlined
def advance(episodes: Episodes, action: int) -> int:
    """Serve queue `action` until the next event, and skip an empty period. Return any job that finished."""
    job = episodes.head[action]
    if episodes.length[action] == 0:
        if episodes.idle:
            _wait_for_arrival(episodes)
            return NO_JOB
        job = oldest_job(episodes)
        if job == NO_JOB:
            return NO_JOB
    now, k = episodes.now[0], episodes.jobs.true_class[job]
    next_event = episodes.jobs.arrival[episodes.next_job[0]] if _has_arrivals(episodes) else episodes.horizon
    completion = finish_time(episodes.slowdown, k, now, episodes.remaining_work[job])
    if completion > next_event:
        episodes.remaining_work[job] -= work_done(episodes.slowdown, k, now, next_event)
        _wait_for_arrival(episodes)
        return NO_JOB
    episodes.now[0] = episodes.finish[job] = completion
    episodes.head[episodes.queue[job]] = episodes.next_in_queue[job]
    episodes.length[episodes.queue[job]] -= 1
    if oldest_job(episodes) == NO_JOB and _has_arrivals(episodes):
        _wait_for_arrival(episodes)
    return job


@inlined
def is_over(episodes: Episodes) -> bool:
    """Return whether the episode has reached the horizon, or has served all its jobs."""
    return episodes.now[0] >= episodes.horizon or oldest_job(episodes) == NO_JOB


@inlined
def observe(episodes: Episodes, state: np.ndarray) -> None:
    """Write every queue's length, and then the age of every queue's oldest job, into `state`."""
    queues = len(episodes.length)
    for queue in range(queues):
        state[queue], state[queues + queue] = episodes.length[queue], 0.0
        if episodes.length[queue] > 0:
            state[queues + queue] = episodes.now[0] - episodes.jobs.arrival[episodes.head[queue]]


@inlined
def sum_over_present(episodes: Episodes, curves: Curves) -> float:
    """Add up the costs, or their slopes, of the jobs in the system at their present ages."""
    total = 0.0
    for queue in range(len(episodes.length)):
        job = episodes.head[queue]
        for _ in range(episodes.length[queue]):
            total += curve(
                curves, episodes.jobs.true_class[job], episodes.now[0] - episodes.jobs.arrival[job]
            )
            job = episodes.next_in_queue[job]
    return total


@inlined
def _has_arrivals(episodes: Episodes) -> bool:
    return episodes.next_job[0] < episodes.jobs.starts[episodes.next_path[0]]


@inlined
def _wait_for_arrival(episodes: Episodes) -> None:
    """Move to the next arrival and admit it, or to the horizon if none is left."""
    if _has_arrivals(episodes):
        episodes.now[0] = episodes.jobs.arrival[episodes.next_job[0]]
        episodes.length[episodes.queue[episodes.next_job[0]]] += 1
        episodes.next_job[0] += 1
    else:
        episodes.now[0] = episodes.horizon


@inlined
def oldest_job(episodes: Episodes) -> int:
    """Return the oldest job in the system, or `NO_JOB`."""
    oldest = NO_JOB
    for queue in range(len(episodes.length)):
        if episodes.length[queue] > 0 and (oldest == NO_JOB or episodes.head[queue] < oldest):
            oldest = episodes.head[queue]
    return oldest
