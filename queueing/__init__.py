"""Queues whose jobs are sorted by an imperfect classifier: theory, simulation and a live scheduler."""

from queueing.brownian import ReflectedBrownianMotion
from queueing.costs import ConvexCost, Cost
from queueing.curves import curve
from queueing.distributions import Distribution
from queueing.errors import InputError
from queueing.jobs import Rows
from queueing.policies import Policy
from queueing.presets import preset
from queueing.scheduler import Scheduler
from queueing.simulator import Arm, simulate
from queueing.system import ArrivalShift, JobClass, ServiceShift, System
from queueing.theory import level, limit_cost, regret, workload_split

__all__ = [
    "Arm",
    "ArrivalShift",
    "ConvexCost",
    "Cost",
    "Distribution",
    "InputError",
    "JobClass",
    "Policy",
    "ReflectedBrownianMotion",
    "Rows",
    "Scheduler",
    "ServiceShift",
    "System",
    "curve",
    "level",
    "limit_cost",
    "preset",
    "regret",
    "simulate",
    "workload_split",
]
