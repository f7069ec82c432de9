"""A plan to deploy, and the live schedulers that follow it.

`plan.py` defines a plan, `intake.py` routes a job to a queue, and `ranges.py` writes a plan as tables. The
scheduler in `in_memory.py` serves one process, and the one in `shared/` serves many through a database.
"""

from queueing.scheduler.in_memory import Job, Scheduler

__all__ = ["Job", "Scheduler"]
