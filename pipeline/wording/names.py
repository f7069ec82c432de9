"""What orders and candidates are called in sentences, tables and charts."""

from collections.abc import Iterable

from evaluate.scores import ONLY_MODEL
from evaluate.selection.candidates import Candidate
from queueing.scheduler.ranges import write_threshold

ORDER_NAMES = {
    "fcfs": "first come, first served",
    "flagged_first": "flagged first",
    "score_first": "highest bin first",
    "pcmu": "the paper's rule",
    "pcmu_age": "the paper's rule by age",
    "posterior": "by expected cost",
    "lookahead": "by cost soon to come",
    "naive": "trust the prediction",
    "oracle": "true classes known",
    "oracle_age": "true classes, by age",
    "dqn": "deep Q-learning",
}
PAPER_NAMES = {"oracle": "Oracle Gcμ", "pcmu": "Pcμ", "naive": "Naive Gcμ", "dqn": "DRL"}
# Each regret's one name, by its key in the results.
REGRETS = {
    "regret": "validation regret",
    "cv_regret": "held-out regret",
    "test_regret": "test regret by length",
    "test_regret_age": "test regret by age",
    "simulated_regret": "simulated regret",
}
ACCOUNTING_KEYS = {
    "horizon": "A job that still waits at the horizon is charged for its time so far.",
    "drain": "At the horizon arrivals stop, and every job is served and charged in full.",
    "sojourn": "A job that has arrived is charged for its whole sojourn while arrivals go on, as in eq. 7.",
}
# What teams do today, as `savings` calls them.
TODAY = ("fcfs", "flagged_first", "score_first")


def orders_key(policies: Iterable[str]) -> str:
    """For a table that names orders as settings do."""
    named = (policy for policy in dict.fromkeys(policies) if policy in ORDER_NAMES)
    return (
        "; ".join(f"{policy}: {ORDER_NAMES[policy]}" for policy in named if not policy.endswith("_first"))
        + "."
    )


def model_in_words(model: str) -> str:
    return "the model" if model == ONLY_MODEL else f"the model {model!r}"


def candidate_in_words(candidate: Candidate) -> str:
    """Such as "the model 'erm' cut at 0.5". It is for a candidate without bins."""
    model = model_in_words(candidate.model)
    cuts = candidate.routes[0].cuts
    return f"{model} cut at {write_threshold(cuts[0])}" if cuts else f"the classes that {model} predicts"


def joined(parts: list[str], word: str = "and") -> str:
    """As some names hold commas, those of a longer list are parted by semicolons."""
    if len(parts) < 3:
        return f" {word} ".join(parts)
    mark = ";" if any("," in part for part in parts) else ","
    return f"{mark} ".join([*parts[:-1], f"{word} {parts[-1]}"])
