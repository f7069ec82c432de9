"""Heavy-traffic theory: regret, the limit cost and the split of the workload."""

from queueing.theory.limit import (
    LIMIT_POLICIES,
    level,
    limit_cost,
    quadratic_surrogate,
    regret,
    workload_split,
)

__all__ = ["LIMIT_POLICIES", "level", "limit_cost", "quadratic_surrogate", "regret", "workload_split"]
