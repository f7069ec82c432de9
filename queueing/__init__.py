"""Queues whose jobs are sorted by an imperfect classifier: theory, simulation and a live scheduler."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from queueing.errors import InputError, LeaseLost, StorageError
from queueing.moved import keep_released_paths as _keep_released_paths
from queueing.policies import Policy
from queueing.policies.belief import curve
from queueing.scheduler import Scheduler
from queueing.simulator import Arm, simulate
from queueing.simulator.jobs import Rows
from queueing.system import ArrivalShift, JobClass, ServiceShift, Shift, System, Target
from queueing.system.costs import ConvexCost, Cost
from queueing.system.distributions import Distribution
from queueing.system.presets import preset
from queueing.theory import level, limit_cost, regret, workload_split
from queueing.theory.brownian import ReflectedBrownianMotion

__all__ = [
    "Arm",
    "ArrivalShift",
    "ConvexCost",
    "Cost",
    "Distribution",
    "InputError",
    "JobClass",
    "LeaseLost",
    "Policy",
    "ReflectedBrownianMotion",
    "Rows",
    "Scheduler",
    "ServiceShift",
    "SharedScheduler",
    "Shift",
    "StorageError",
    "System",
    "Target",
    "curve",
    "level",
    "limit_cost",
    "preset",
    "regret",
    "simulate",
    "workload_split",
]

_keep_released_paths()

if _TYPE_CHECKING:
    from queueing.scheduler.shared.scheduler import SharedScheduler
else:

    def __getattr__(name: str) -> object:
        """Import `SharedScheduler` on first use, as it needs SQLAlchemy, which is slow to import."""
        if name != "SharedScheduler":
            raise AttributeError(f"module 'queueing' has no attribute {name!r}")
        from queueing.scheduler.shared.scheduler import SharedScheduler

        return SharedScheduler
