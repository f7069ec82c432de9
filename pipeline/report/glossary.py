"""The words that a report may use, of which it defines those that it does use."""

import re
from collections.abc import Iterator

from pipeline.wording.ranking import NAMES_KEY, REGRET_KEY
from queueing.policies import POLICIES
from queueing.policies.network import DQN

# Each term has a pattern that finds it, and its meaning.
_TERMS = {
    "Cost of waiting": (
        "cost",
        "The sum of each job's cost for its time in the system, as the queue sets it.",
    ),
    "Queue time": (
        "queue time",
        "From a job's arrival to the start of its review, over the jobs that were served.",
    ),
    "Time to decision": (
        "to decision|target",
        "From arrival to the end of the review. Targets are set in it.",
    ),
    "Load": (r"\bload\b", "The reviewers' time that the jobs need, over the time that they have."),
    "Horizon": ("horizon", "The time for which a simulation runs, from an empty queue."),
    "Pre-emption": ("pre-empt", "An arrival may interrupt a review, which goes on later."),
    "Validation and test rows": (
        "validation|test",
        "Labelled rows. Every choice is made on the first, and measured on the second.",
    ),
    "Held-out": (
        "held-out",
        "On validation rows that were set aside, in turn, while the plan was fitted to the rest.",
    ),
    "Candidate": ("candidate|@", f"A model with a way to sort jobs by it. {NAMES_KEY}"),
    "Bins": (r"\bbins?\b", "Ranges of a model's score. Each has a queue, and a priority, of its own."),
    "MODEL@regret_bins": ("regret_bins", "Bins that are cut by regret alone, for highest bin first."),
    "Base model": (
        "base model",
        "The model called erm, or else the first, cut at the threshold nearest 0.5.",
    ),
    "Regret": ("regret", REGRET_KEY),
    "Validation regret": (
        "validation regret",
        "Regret on the validation rows' confusion matrix. It is the paper's criterion.",
    ),
    "Test regret": (
        "test regret",
        "Regret when priorities come from validation rows, and mistakes from test rows. By length is under "
        "the paper's rule, and by age under a rule that goes by waits, as a deployed plan does.",
    ),
    "Simulated regret": ("simulated regret", "The simulated cost over that with the true classes known."),
    "Head": (r"\bheads?\b(?! count)|head_", "A model's last layer, trained again under other class weights."),
    "Confusion matrix": ("confusion", "The share of each true class that joins each queue."),
    "The paper": ("paper", "Lee, Namkoong and Zeng, “Design and Scheduling of an AI-based Queueing System”."),
    "Replay": (
        "replay",
        "The log's own jobs, with their arrivals and handling times, served again in some order.",
    ),
}


def _policy_terms() -> Iterator[tuple[str, tuple[str, str]]]:
    for policy in (*POLICIES.values(), DQN):
        names = [name for name in dict.fromkeys([policy.paper_name, policy.name]) if name]
        pattern = "|".join(rf"\b{re.escape(name)}\b" for name in (policy.label, *names))
        term, meaning = (words[0].upper() + words[1:] for words in (policy.label, policy.description))
        yield f"{term} ({', '.join(names)})", (pattern, f"{meaning}.")


def terms_in(text: str) -> dict[str, str]:
    terms = [*_TERMS.items(), *_policy_terms()]
    return {term: meaning for term, (pattern, meaning) in terms if re.search(pattern, text, re.IGNORECASE)}
