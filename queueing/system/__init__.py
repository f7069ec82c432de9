"""What is queued: classes of jobs, their rates and costs, and the paper's systems."""

from queueing.system.classes import JobClass, class_name
from queueing.system.definition import MAX_CLASSES, System
from queueing.system.rate_shifts import ArrivalShift, ServiceShift

__all__ = ["MAX_CLASSES", "ArrivalShift", "JobClass", "ServiceShift", "System", "class_name"]
