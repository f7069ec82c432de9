"""The built-in policies, and the loading of a user's own.

To try a policy, nothing here needs to change. Write an index function as `Policy` describes, and pass it to
`simulate`, or name it as FILE.py:NAME in `simulate.policies` or `select.policies`.

To add a built-in policy:

1. Write its index function in `indices.py`, as `pcmu_age` is. If it depends only on the queue and the age and
   needs more than arithmetic, write a function that tabulates it instead, as `flagged_first` is.
2. Define it below as a `ResolvedPolicy`, like `PCMU_AGE`, or as a `TabulatedPolicy`, like `FLAGGED_FIRST`.
   `policy.py` explains each trait. Set `why_no_sql` unless the index goes by the queues' lengths.
3. List it in `_BUILT_IN`, and in docs/method.md. `select` then tries it wherever it `suits`, and `simulate`
   wherever `simulate.policies` names it.
4. Give it a branch of `plain_index` and a test case in tests/queueing/simulator/test_event_loop.py.
5. Raise the revision of `select` in pipeline/run/stored.py, so that stored choices are made again.

`regret` covers a policy only if its heavy-traffic limit is also listed in `LIMITS`, in `theory/ages.py`.
"""

import inspect
from collections.abc import Iterable
from dataclasses import fields, replace
from functools import cache

import numpy as np

from queueing.compiled import uncompiled
from queueing.errors import InputError, suggest
from queueing.policies import indices, sorts
from queueing.policies.index_table import check_index
from queueing.policies.indices import TabulatedPolicy, belief_for, look_up
from queueing.policies.network import DQN
from queueing.policies.policy import Index, Policy, ResolvedPolicy
from queueing.system import System
from queueing.theory.limit import is_beyond_theory
from queueing.user_code import is_reference, load_reference

FCFS = ResolvedPolicy(
    "fcfs",
    indices.fcfs,
    label="first come, first served",
    paper_name="FCFS",
    description="serve jobs in order of arrival",
    is_arrival_order=True,
    queues="plain",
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
    queues="plain",
)
SCORE_FIRST = replace(
    FLAGGED_FIRST,
    name="score_first",
    label="highest bin first",
    description="serve the highest bin first, and the oldest job first within it",
    tabulate=indices.score_first,
    tiers=lambda scores: scores.lowest,
)
SCORE_SORT = sorts.Sort(
    "score_sort",
    sorts.overdue_or_tier,
    label="highest score first",
    description="serve the job with the highest score",
    scale="tier",
    why_no_sql=lambda system: "one ORDER BY clause states it",
    tabulate=sorts.pack_tiers,
    tiers=lambda scores: scores.lowest,
    queues="score",
)
OVERDUE_FIRST = replace(
    SCORE_SORT,
    name="overdue_first",
    label="overdue first",
    description="serve the oldest job if it is overdue, and otherwise the job with the highest score",
    grid=sorts.overdue_times,
)
WEIGHTED_SORT = replace(
    SCORE_SORT,
    name="weighted_sort",
    label="score × weight first",
    description="serve the job with the highest score × weight",
    queues="score*weight",
    grid=sorts.overdue_times_for_targets,
)
PCMU = ResolvedPolicy(
    "pcmu",
    indices.pcmu,
    length_only=True,
    label="the paper's rule",
    paper_name="Pcμ",
    description="serve next the oldest job of the queue whose length costs most per unit of review time",
    scale="cost",
)
PCMU_AGE = ResolvedPolicy(
    "pcmu_age",
    indices.pcmu_age,
    label="the paper's rule by age",
    paper_name="Pcμ by age",
    description="serve next the job whose cost rises fastest at its present age, per unit of review time",
    scale="cost",
    why_no_sql=indices.why_slopes_are_nonlinear,
)
POSTERIOR = ResolvedPolicy(
    "posterior",
    indices.posterior,
    label="by expected cost",
    description="serve next the job whose wait is expected to cost most per unit of review time",
    scale="cost",
    why_no_sql=indices.why_slopes_are_nonlinear,
)
LOOKAHEAD = indices.Lookahead(
    "lookahead",
    look_up,
    label="by look-ahead cost",
    description="serve next the job that would soon cost most, per unit of review time, if it were put off",
    grid=indices.look_ahead_times,
    # Under the paper's costs it only ties with posterior.
    suits=lambda system: is_beyond_theory(system) or system.has_targets,
    scale="log",
    why_no_sql=indices.why_lookahead_is_nonlinear,
    tabulate=indices.lookahead,
)
NAIVE = replace(
    PCMU,
    name="naive",
    index=indices.naive,
    label="trust the prediction",
    paper_name="Naive Gcμ",
    description="follow the paper's rule as if the classifier were always right",
    # pcmu is the same rule, corrected for misclassification.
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

# Simpler policies come first, as the first wins a tie in a search.
_BUILT_IN = (
    FCFS,
    FLAGGED_FIRST,
    SCORE_FIRST,
    SCORE_SORT,
    OVERDUE_FIRST,
    WEIGHTED_SORT,
    PCMU,
    PCMU_AGE,
    POSTERIOR,
    LOOKAHEAD,
    NAIVE,
    ORACLE,
    ORACLE_AGE,
)
POLICIES: dict[str, ResolvedPolicy] = {policy.name: policy for policy in _BUILT_IN}
# The policies that the paper's figures compare, in the paper's order.
PAPERS_POLICIES = (ORACLE, PCMU, NAIVE, DQN)
# The name under which results hold the team's own rule, which is one of the policies above.
TODAY = "today"
# Results use these names for other things, so a user's policy cannot have them.
_RESERVED_NAMES = (DQN.name, "recorded", "deployed")


def get_policy(policy: str | Policy | Index, key: str = "policy") -> ResolvedPolicy:
    """Resolve a name, FILE.py:NAME, module:NAME, a `Policy` or an index function. Errors name the `key`."""
    if not isinstance(policy, str):
        return _resolve_object(policy, getattr(policy, "__name__", ""), key)
    if policy in POLICIES:
        return POLICIES[policy]
    if not is_reference(policy):
        yours = "Your own is named as FILE.py:NAME or module:NAME."
        raise InputError(f"{key}: {policy!r} is not known. {suggest(policy, POLICIES)} {yours}")
    return _resolve_object(load_reference(policy, key), policy.rpartition(":")[2], f"{key}: {policy}")


def _resolve_object(policy: object, name: str, where: str) -> ResolvedPolicy:
    """Resolve a `Policy` or an index function, or raise if it is neither. `where` starts the message."""
    if isinstance(policy, ResolvedPolicy):
        return policy
    if not _is_index_function(uncompiled(policy.index if isinstance(policy, Policy) else policy)):
        raise InputError(
            f"{where} must be a Policy, or a function of (belief, queue, length, age, received)."
        )
    return _with_default_traits(policy, name)


def _is_index_function(function: object) -> bool:
    if not inspect.isfunction(function):
        return False
    try:
        inspect.signature(function).bind("belief", "queue", "length", "age", "received")
    except (TypeError, ValueError):
        return False
    return True


@cache
def _with_default_traits(policy: Policy | Index, name: str) -> ResolvedPolicy:
    """Wrap a user's policy. It is cached, as strategies tell policies apart by identity."""
    if isinstance(policy, Policy):
        return ResolvedPolicy(**{field.name: getattr(policy, field.name) for field in fields(Policy)})
    return ResolvedPolicy(name, policy)


def resolve_policies(system: System, named: Iterable[str | Policy | Index], key: str) -> list[ResolvedPolicy]:
    """Resolve the policies of the setting `key`, and check each of the user's before any long work."""
    by_name: dict[str, ResolvedPolicy] = {}
    for policy in (get_policy(reference, key) for reference in named):
        if by_name.setdefault(policy.name, policy) is not policy:
            raise InputError(f"{key} has two policies named {policy.name!r}. Give each its own name.")
        if is_built_in(policy):
            continue
        if policy.name in (*POLICIES, *_RESERVED_NAMES):
            raise InputError(f"{key}: pcmu uses the name {policy.name!r} itself. Give your policy another.")
        for settings in (policy.default_settings(system), *policy.grid_points(system)):
            check_index(policy, belief_for(policy, system, np.eye(len(system)), None, settings or None))
    return list(by_name.values())


def deployable_policies(
    system: System, named: Iterable[str | Policy | Index] | None, has_weights: bool = True
) -> list[ResolvedPolicy]:
    """Return the policies that may be recommended: those `named`, or all built-in ones that suit."""
    if named is None:
        suitable = [policy for policy in POLICIES.values() if policy.deployable and policy.suits(system)]
        return [policy for policy in suitable if has_weights or not policy.needs_weights]
    policies = resolve_policies(system, named, "select.policies")
    if refused := [policy.name for policy in policies if not policy.deployable]:
        raise InputError(f"select.policies: {refused[0]} cannot be deployed. Name it in simulate.policies.")
    if not has_weights:
        refuse_weighted_policies(policies, "select.policies")
    return policies


def refuse_weighted_policies(policies: Iterable[ResolvedPolicy], key: str) -> None:
    """Raise if the setting `key` names a policy that needs weights. Call it where jobs have none."""
    if refused := [policy.name for policy in policies if policy.needs_weights]:
        raise InputError(f"{key}: {refused[0]} needs a weight column. Name it with columns.weight.")


def is_built_in(policy: Policy) -> bool:
    """Return whether a policy is built in."""
    return POLICIES.get(policy.name) is policy


def policy_named(name: str) -> ResolvedPolicy:
    """Return the policy that a stored result names. A user's policy gets a stand-in with only its name."""
    label, description = ("today's rule", "follow the rule in the queue file") if name == TODAY else ("", "")
    stand_in = ResolvedPolicy(name, indices.fcfs, label=label, description=description)
    return {**POLICIES, DQN.name: DQN}.get(name, stand_in)


def default_policy(system: System) -> ResolvedPolicy:
    """Return the policy to use when no simulation has chosen one."""
    return LOOKAHEAD if system.deadlines else POSTERIOR
