"""The policies that pcmu has, and the loading of a user's own. To add one of ours, list it here."""

import inspect
from collections.abc import Iterable
from dataclasses import fields, replace
from functools import cache

import numpy as np

from queueing.compiled import uncompiled
from queueing.errors import InputError, suggest
from queueing.policies import indices
from queueing.policies.index_table import check_index
from queueing.policies.indices import TabulatedPolicy, belief_for, look_up
from queueing.policies.network import DQN
from queueing.policies.policy import Index, Policy, Rule
from queueing.system import System
from queueing.theory.limit import is_beyond_theory
from queueing.user_code import is_reference, load_reference

FCFS = Rule(
    "fcfs",
    indices.fcfs,
    label="first come, first served",
    paper_name="FCFS",
    description="serve jobs in order of arrival",
    is_arrival_order=True,
    why_no_sql=lambda system: None,
)
FLAGGED_FIRST = TabulatedPolicy(
    "flagged_first",
    look_up,
    label="flagged first",
    description="serve flagged jobs first, and the oldest first among equals",
    scale="tier",
    why_no_sql=lambda system: None,
    tabulate=indices.flagged_first,
    tiers=indices.flagged_queues,
)
SCORE_FIRST = replace(
    FLAGGED_FIRST,
    name="score_first",
    label="highest bin first",
    description="serve the highest bin first, and the oldest job first within it",
    tabulate=indices.score_first,
    tiers=lambda scores: scores.lowest,
)
PCMU = Rule(
    "pcmu",
    indices.pcmu,
    length_only=True,
    label="the paper's rule",
    paper_name="Pcμ",
    description="serve next the oldest job of the queue whose length costs most per unit of review time",
    scale="cost",
)
PCMU_AGE = Rule(
    "pcmu_age",
    indices.pcmu_age,
    label="the paper's rule by age",
    paper_name="Pcμ by age",
    description="serve next the job whose cost rises fastest at its present age, per unit of review time",
    scale="cost",
    why_no_sql=indices.why_slopes_bend,
)
POSTERIOR = Rule(
    "posterior",
    indices.posterior,
    label="by expected cost",
    description="serve next the job whose wait is expected to cost most per unit of review time",
    scale="cost",
    why_no_sql=indices.why_slopes_bend,
)
LOOKAHEAD = indices.Lookahead(
    "lookahead",
    look_up,
    label="by cost soon to come",
    description="serve next the job that would soon cost most, per unit of review time, if it were put off",
    grid=indices.look_ahead_times,
    # Under the paper's costs it only ties with posterior.
    suits=lambda system: is_beyond_theory(system) or system.has_targets,
    scale="log",
    why_no_sql=indices.why_it_bends,
    tabulate=indices.lookahead,
)
NAIVE = replace(
    PCMU,
    name="naive",
    index=indices.naive,
    label="trust the prediction",
    paper_name="Naive Gcμ",
    description="follow the paper's rule as if the classifier were always right",
    # pcmu is the same rule with the mistakes allowed for.
    suits=lambda system: False,
)
ORACLE = replace(
    PCMU,
    name="oracle",
    oracle=True,
    label="true classes known",
    paper_name="Oracle Gcμ",
    description="follow the paper's rule with a perfect classifier, as a yardstick",
)
ORACLE_AGE = replace(
    PCMU_AGE,
    name="oracle_age",
    oracle=True,
    label="true classes, by age",
    paper_name="Oracle Gcμ by age",
    description="follow the paper's rule by age with a perfect classifier, as a yardstick",
)

# The simpler come first, and so win a tie.
_OURS = (FCFS, FLAGGED_FIRST, SCORE_FIRST, PCMU, PCMU_AGE, POSTERIOR, LOOKAHEAD, NAIVE, ORACLE, ORACLE_AGE)
POLICIES: dict[str, Rule] = {policy.name: policy for policy in _OURS}
# Those that the paper's figures compare, in its order.
PAPERS_POLICIES = (ORACLE, PCMU, NAIVE, DQN)
# Results use these for what is no policy of the simulator's.
_RESERVED = (DQN.name, "recorded", "deployed")


def get_policy(policy: str | Policy | Index, key: str = "policy") -> Rule:
    """Resolve a name, FILE.py:NAME, module:NAME, a `Policy` or an index function. Errors name the `key`."""
    if not isinstance(policy, str):
        return _as_rule(policy, getattr(policy, "__name__", ""), key)
    if policy in POLICIES:
        return POLICIES[policy]
    if not is_reference(policy):
        yours = "Your own is named as FILE.py:NAME or module:NAME."
        raise InputError(f"{key}: {policy!r} is not known. {suggest(policy, POLICIES)} {yours}")
    return _as_rule(load_reference(policy, key), policy.rpartition(":")[2], f"{key}: {policy}")


def _as_rule(given: object, name: str, where: str) -> Rule:
    if isinstance(given, Rule):
        return given
    function = uncompiled(given.index if isinstance(given, Policy) else given)
    try:
        inspect.signature(function).bind("belief", "queue", "length", "age", "received")
        is_index = inspect.isfunction(function)
    except (TypeError, ValueError):
        is_index = False
    if not is_index:
        raise InputError(
            f"{where} must be a Policy, or a function of (belief, queue, length, age, received)."
        )
    return _users_rule(given, name)


@cache
def _users_rule(given: Policy | Index, name: str) -> Rule:
    """Wrap each only once, as strategies tell policies apart by identity."""
    if isinstance(given, Policy):
        return Rule(**{field.name: getattr(given, field.name) for field in fields(Policy)})
    return Rule(name, given)


def resolve_policies(system: System, named: Iterable[str | Policy | Index], key: str) -> list[Rule]:
    """Resolve the policies of the setting `key`, and try each of the user's before any long work."""
    by_name: dict[str, Rule] = {}
    for policy in (get_policy(given, key) for given in named):
        if by_name.setdefault(policy.name, policy) is not policy:
            raise InputError(f"{key} has two policies named {policy.name!r}. Give each its own name.")
        if is_ours(policy):
            continue
        if policy.name in (*POLICIES, *_RESERVED):
            raise InputError(f"{key}: pcmu uses the name {policy.name!r} itself. Give your policy another.")
        for settings in (policy.usual_settings(system), *policy.grid_points(system)):
            check_index(policy, belief_for(policy, system, np.eye(len(system)), None, settings or None))
    return list(by_name.values())


def deployable_policies(system: System, named: Iterable[str | Policy | Index] | None) -> list[Rule]:
    """Return those that may be recommended: the `named` ones, or else all of ours that suit the system."""
    if named is None:
        return [policy for policy in POLICIES.values() if policy.deployable and policy.suits(system)]
    policies = resolve_policies(system, named, "select.policies")
    if refused := [policy.name for policy in policies if not policy.deployable]:
        raise InputError(f"select.policies: {refused[0]} cannot be deployed. Name it in simulate.policies.")
    return policies


def is_ours(policy: Policy) -> bool:
    return POLICIES.get(policy.name) is policy


def policy_named(name: str) -> Rule:
    """Return what is known of the policy that a result names. That of a user's is its name alone."""
    return {**POLICIES, DQN.name: DQN}.get(name) or Rule(name, indices.fcfs)


def usual_policy(system: System) -> Rule:
    """Return the policy for where no simulation chooses."""
    return LOOKAHEAD if system.deadlines else POSTERIOR
