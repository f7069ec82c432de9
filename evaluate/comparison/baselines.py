"""The baselines: the strategies that teams run today. Every stage and table takes them from here.

To add one, register its policy in queueing/policies/registry.py and list it in `BASELINES`.
"""

from typing import Literal

from evaluate.candidates import Candidate
from evaluate.comparison.strategy import Strategy
from queueing.policies import FCFS, POLICIES

# Each baseline policy, and the candidate that it runs on: the base model, or that model's score bins.
BASELINES: dict[str, Literal["base", "base_bins"]] = {
    FCFS.name: "base",
    "flagged_first": "base",
    "score_first": "base_bins",
}


def baselines(base: Candidate, base_bins: Candidate) -> dict[str, Strategy]:
    """Return each baseline's strategy, by policy name. Without bins, pass `base` twice."""
    candidates = {"base": base, "base_bins": base_bins}
    return {name: Strategy(candidates[role], POLICIES[name]) for name, role in BASELINES.items()}
