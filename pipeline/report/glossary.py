"""The words that a report may use, of which it defines those that it does use."""

import re

from pipeline.wording.ranking import NAMES_KEY, REGRET_KEY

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
    "The paper's rule (Pcμ, pcmu)": (
        "paper's rule|pcμ|pcmu",
        "Serve the queue whose length costs most per unit of review time, allowing for the classifier's "
        "mistakes. By age (pcmu_age), the oldest job's wait takes the place of the length.",
    ),
    "Trust the prediction (Naive Gcμ)": (
        "naive|trust the pred",
        "Pcμ as if the classifier were always right.",
    ),
    "True classes known (Oracle Gcμ)": (
        "oracle|true classes",
        "Pcμ with a perfect classifier, as a yardstick.",
    ),
    "Deep Q-learning (DRL)": ("drl|q-learning", "An order that a neural network learns by trial and error."),
    "First come, first served (fcfs)": ("fcfs", "Serve jobs in order of arrival."),
    "Flagged first (flagged_first)": (
        "flagged.first",
        "Serve jobs at or over the threshold first, oldest first.",
    ),
    "Highest bin first (score_first)": (
        "score_first|bin first",
        "A sort by score, coarsened to our bins, oldest first in each. A strict sort is not simulated.",
    ),
    "By expected cost (posterior)": (
        "posterior|by expected cost",
        "Serve the job whose wait is expected to cost most per unit of review time.",
    ),
    "By cost soon to come (lookahead)": (
        "lookahead|cost soon to come",
        "Serve the job that would soon cost most if it were put off, so as to act before a deadline.",
    ),
    "Replay": (
        "replay",
        "The log's own jobs, with their arrivals and handling times, served again in some order.",
    ),
}


def terms_in(text: str) -> dict[str, str]:
    return {
        term: meaning
        for term, (pattern, meaning) in _TERMS.items()
        if re.search(pattern, text, re.IGNORECASE)
    }
