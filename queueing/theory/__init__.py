"""Heavy-traffic theory: regret, the limit cost and the split of the workload."""

from queueing.theory.limit import (
    LIMIT_POLICIES,
    level,
    limit_cost,
    quadratic_stand_in,
    regret,
    workload_split,
)

__all__ = ["LIMIT_POLICIES", "level", "limit_cost", "quadratic_stand_in", "regret", "workload_split"]
