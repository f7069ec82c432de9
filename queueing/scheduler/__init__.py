"""A plan to deploy, and the live scheduler that follows it."""

from queueing.scheduler.in_memory import Job, Scheduler

__all__ = ["Job", "Scheduler"]
