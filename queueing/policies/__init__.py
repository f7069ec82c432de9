"""Serving orders: which queue's oldest job goes next."""

from queueing.policies.belief import Belief, make_belief
from queueing.policies.indices import POLICIES, belief_for, get_policy
from queueing.policies.policy import Policy

__all__ = ["POLICIES", "Belief", "Policy", "belief_for", "get_policy", "make_belief"]
