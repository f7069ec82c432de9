"""Simulate candidates under policies on common jobs, beside what the theory expects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from evaluate.selection.candidates import Candidate
from evaluate.selection.service_levels import Overall, overall_of
from evaluate.selection.ways import Way
from queueing.policies import Policy
from queueing.simulator import Arm, simulate
from queueing.simulator.sorting import Rows
from queueing.system import System
from queueing.theory import LIMIT_POLICIES, regret
from queueing.theory.stand_in import needs_stand_in

_CURVE_POINTS = 10


@dataclass(frozen=True, eq=False)
class PolicyResult:
    """One candidate under one policy. The arrays are those of the simulator's `Outcome` and `Service`.

    `versus_fcfs` is the cost less that of FCFS, and `simulated_regret` the cost over the oracle's.
    `versus_pcmu` is the cost less that of pcmu on the first candidate that ran under it. Their errors are of
    the paired figures.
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
    overall: Overall | None = None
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


@dataclass(frozen=True, eq=False)
class Comparison:
    """`times` are those of the cost curves, and `classes` name the entries of the waits."""

    load: float
    times: np.ndarray
    classes: list[str]
    results: list[PolicyResult]


def compare(
    system: System,
    pairs: Sequence[tuple[Candidate, Policy]],
    rows: Mapping[str, Rows],
    lookahead: tuple[float, ...] = (),
    **options: Any,
) -> Comparison:
    """Jobs follow a candidate's `rows` if it has any, and else its test Q.

    `lookahead` has that policy's settings, and `options` go to `simulate`.
    """
    arms = {"oracle": Arm("oracle"), "fcfs": Arm("fcfs")}
    for candidate, policy in pairs:
        name = _arm_name(candidate, policy)
        actual = rows.get(candidate.name, candidate.actual)
        own = Way(candidate, policy.name, lookahead if policy.name == "lookahead" else ()).parameters
        arm = Arm(policy, candidate.believed, actual, candidate.nominal, name, parameters=own or None)
        arms.setdefault(name, arm)
    run = simulate(
        system, list(arms.values()), points=_CURVE_POINTS, show_progress=True, service=True, **options
    )

    pcmu = next((_arm_name(candidate, policy) for candidate, policy in pairs if policy.name == "pcmu"), None)
    results = []
    for candidate, policy in pairs:
        name = _arm_name(candidate, policy)
        outcome, over_oracle, less_fcfs = run[name], run.ratio(name, "oracle"), run.difference(name, "fcfs")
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
                overall=overall_of(outcome),
                is_settled=outcome.is_settled,
                versus_pcmu=less_pcmu.value if less_pcmu else None,
                versus_pcmu_stderr=less_pcmu.stderr if less_pcmu else None,
                **vars(outcome.by_class),
            )
        )
    return Comparison(system.load, run.times, system.names, results)


def ignores_classifier(policy: Policy) -> bool:
    return policy.oracle or policy.name == "fcfs"


def _arm_name(candidate: Candidate, policy: Policy) -> str:
    """A policy that ignores the classifier runs once for all candidates."""
    return policy.name if ignores_classifier(policy) else f"{policy.name} on {candidate.name}"


def _expected(system: System, candidate: Candidate, policy: Policy) -> float | None:
    if needs_stand_in(system):
        return None
    if policy.oracle or policy.name not in LIMIT_POLICIES:
        return 1.0 if policy.oracle else None
    return float(
        regret(system, candidate.actual, policy.name, believed=candidate.believed, nominal=candidate.nominal)
    )
