"""Scheduling policies, which decide whose oldest job is served next. `registry.py` says how to add one."""

from queueing.policies.belief import Belief, make_belief
from queueing.policies.indices import belief_for
from queueing.policies.policy import Policy
from queueing.policies.registry import FCFS, NAIVE, ORACLE, PCMU, POLICIES, get_policy, policy_named

__all__ = ["FCFS", "NAIVE", "ORACLE", "PCMU", "POLICIES", "Belief", "Policy"]
__all__ += ["belief_for", "get_policy", "make_belief", "policy_named"]
