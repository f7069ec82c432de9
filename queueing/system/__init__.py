"""The queueing model: classes of jobs with their rates and costs, the team, and the paper's systems."""

from queueing.system.classes import JobClass, Target, class_name
from queueing.system.definition import MAX_CLASSES, System
from queueing.system.distributions import ArrivalShift, ServiceShift
from queueing.system.shifts import Shift

__all__ = [
    "MAX_CLASSES",
    "ArrivalShift",
    "JobClass",
    "ServiceShift",
    "Shift",
    "System",
    "Target",
    "class_name",
]
