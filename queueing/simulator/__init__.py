"""The compiled simulator. Jobs are drawn, sorted into queues, served by an event loop, and tallied."""

from queueing.simulator.simulation import MAX_JOBS_PER_PATH, MAX_SERVERS, Arm, simulate

__all__ = ["MAX_JOBS_PER_PATH", "MAX_SERVERS", "Arm", "simulate"]
