"""Simulate strategies on common random numbers, beside what the theory expects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from evaluate.candidates import Candidate
from evaluate.comparison.strategy import Strategy
from evaluate.comparison.targets import simulated_shares
from queueing.policies import FCFS, ORACLE, PCMU, Policy
from queueing.policies.policy import Rule
from queueing.simulator import Arm, simulate
from queueing.simulator.service import Service
from queueing.simulator.sorting import Rows
from queueing.system import System
from queueing.theory import regret
from queueing.theory.stand_in import needs_stand_in

_CURVE_POINTS = 10


@dataclass(frozen=True, eq=False)
class PolicyResult:
    """One strategy. The arrays are those of the simulator's `Outcome` and `Service`.

    `versus_fcfs` is the cost less that of FCFS, and `simulated_regret` the cost over the oracle's.
    `versus_pcmu` is the cost less that of pcmu on the first candidate that ran under it. Their errors are of
    the paired figures. `label` is the policy's.
    """

    candidate: str
    policy: str
    cost: float
    stderr: float
    curve: np.ndarray
    curve_stderr: np.ndarray
    jobs: np.ndarray
    mean_wait: np.ndarray
    wait_p95: np.ndarray
    wait_p99: np.ndarray
    versus_fcfs: float
    versus_fcfs_stderr: float
    simulated_regret: float
    simulated_regret_stderr: float
    theoretical_regret: float | None
    overall: Service[float] | None = None
    mean_queue_time: np.ndarray | None = None
    mean_queue_time_stderr: np.ndarray | None = None
    queue_time_p95: np.ndarray | None = None
    mean_time_to_decision: np.ndarray | None = None
    mean_time_to_decision_stderr: np.ndarray | None = None
    within_target: np.ndarray | None = None
    within_target_stderr: np.ndarray | None = None
    abandoned: np.ndarray | None = None
    abandoned_stderr: np.ndarray | None = None
    is_settled: bool = True
    versus_pcmu: float | None = None
    versus_pcmu_stderr: float | None = None
    label: str = ""


@dataclass(frozen=True, eq=False)
class Comparison:
    """`times` are those of the cost curves, and `classes` name the entries of the waits."""

    load: float
    times: np.ndarray
    classes: list[str]
    results: list[PolicyResult]

    def under(self, policy: Policy) -> dict[str, PolicyResult]:
        """Return that policy's results, by candidate."""
        return {row.candidate: row for row in self.results if row.policy == policy.name}


def compare(
    system: System, strategies: Sequence[Strategy], rows: Mapping[str, Rows], **options: Any
) -> Comparison:
    """Simulate the strategies. Jobs follow a candidate's `rows` if it has any, and else its test Q.

    `options` go to `simulate`, and say whether to pre-empt.
    """
    arms = {policy.name: Arm(policy) for policy in (ORACLE, FCFS)}
    for strategy in strategies:
        name, candidate = _arm_name(strategy), strategy.candidate
        actual = rows.get(candidate.name, candidate.actual)
        arms.setdefault(name, replace(strategy.arm(), actual=actual, name=name, preemptive=None))
    run = simulate(
        system, list(arms.values()), points=_CURVE_POINTS, show_progress=True, service=True, **options
    )

    pcmu = next((_arm_name(strategy) for strategy in strategies if strategy.policy is PCMU), None)
    results = []
    for strategy in strategies:
        name, (candidate, policy, _) = _arm_name(strategy), strategy
        outcome, over_oracle = run[name], run.ratio(name, ORACLE.name)
        less_fcfs = run.difference(name, FCFS.name)
        less_pcmu = run.difference(name, pcmu) if pcmu else None
        results.append(
            PolicyResult(
                candidate=candidate.name,
                policy=policy.name,
                cost=outcome.cost,
                stderr=outcome.stderr,
                curve=outcome.curve,
                curve_stderr=outcome.curve_stderr,
                jobs=outcome.jobs,
                mean_wait=outcome.mean_wait,
                wait_p95=outcome.wait_p95,
                wait_p99=outcome.wait_p99,
                versus_fcfs=less_fcfs.value,
                versus_fcfs_stderr=less_fcfs.stderr,
                simulated_regret=over_oracle.value,
                simulated_regret_stderr=over_oracle.stderr,
                theoretical_regret=_expected(system, candidate, policy),
                overall=outcome.overall,
                is_settled=outcome.is_settled,
                versus_pcmu=less_pcmu.value if less_pcmu else None,
                versus_pcmu_stderr=less_pcmu.stderr if less_pcmu else None,
                label=policy.label,
                **vars(outcome.by_class) | {"within_target": simulated_shares(system, outcome)},
            )
        )
    return Comparison(system.load, run.times, system.names, results)


def _arm_name(strategy: Strategy) -> str:
    """A policy that uses no scores runs once for all candidates."""
    return strategy.policy.name + f" on {strategy.candidate.name}" * strategy.policy.uses_scores


def _expected(system: System, candidate: Candidate, policy: Rule) -> float | None:
    if needs_stand_in(system):
        return None
    if policy.oracle or not policy.has_limit:
        return 1.0 if policy.oracle else None
    return float(
        regret(system, candidate.actual, policy.name, believed=candidate.believed, nominal=candidate.nominal)
    )
