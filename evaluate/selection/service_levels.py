"""The service that all jobs got, as results hold it."""

from dataclasses import dataclass, fields

from queueing.simulator.outcomes import Outcome


@dataclass(frozen=True)
class Overall:
    """The figures of the simulator's `Service` for all jobs. Times are in the system's unit."""

    mean_queue_time: float
    queue_time_p95: float
    within_target: float
    abandoned: float
    mean_time_to_decision: float
    mean_queue_time_stderr: float
    within_target_stderr: float
    abandoned_stderr: float
    mean_time_to_decision_stderr: float


def overall_of(outcome: Outcome) -> Overall | None:
    if outcome.overall is None:
        return None
    return Overall(**{field.name: getattr(outcome.overall, field.name) for field in fields(Overall)})
