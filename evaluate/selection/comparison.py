"""Simulate candidates under policies on common jobs, beside what the theory expects."""

from collections.abc import Mapping, Sequence
from typing import Any

from evaluate.selection.candidates import Candidate
from queueing.policies import Policy
from queueing.simulator import Arm, simulate
from queueing.simulator.sorting import Rows
from queueing.system import System
from queueing.theory import LIMIT_POLICIES, regret

_CURVE_POINTS = 10


def compare(
    system: System, pairs: Sequence[tuple[Candidate, Policy]], rows: Mapping[str, Rows], **options: Any
) -> dict[str, Any]:
    """`options` go to `simulate`. Jobs follow a candidate's `rows` if it has any, and else its test Q."""

    def key(candidate: Candidate, policy: Policy) -> tuple[str, str]:
        return "" if policy.oracle or policy.name == "fcfs" else candidate.name, policy.name

    arms = {("", "oracle"): Arm("oracle"), ("", "fcfs"): Arm("fcfs")}
    for candidate, policy in pairs:
        actual = rows.get(candidate.name, candidate.actual)
        arms.setdefault(key(candidate, policy), Arm(policy, candidate.believed, actual, candidate.nominal))
    run = simulate(system, list(arms.values()), points=_CURVE_POINTS, show_progress=True, **options)
    results = []
    for candidate, policy in pairs:
        position = list(arms).index(key(candidate, policy))
        outcome, ratio, gap = run[position], run.ratio(position, 0), run.difference(position, 1)
        figures = {name: value for name, value in vars(outcome).items() if name != "name"}
        results.append(
            {"candidate": candidate.name, "policy": policy.name, **figures}
            | {"versus_fcfs": gap.value, "versus_fcfs_stderr": gap.stderr}
            | {"simulated_regret": ratio.value, "simulated_regret_stderr": ratio.stderr}
            | {"theoretical_regret": _expected(system, candidate, policy)}
        )
    return {"load": system.load, "times": run.times, "classes": system.names, "results": results}


def _expected(system: System, candidate: Candidate, policy: Policy) -> float | None:
    if policy.oracle or policy.name not in LIMIT_POLICIES:
        return 1.0 if policy.oracle else None
    return float(
        regret(system, candidate.actual, policy.name, believed=candidate.believed, nominal=candidate.nominal)
    )
