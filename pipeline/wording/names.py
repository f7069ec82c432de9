"""What orders and candidates are called in sentences, tables and charts."""

from collections.abc import Iterable

from evaluate.candidates import Candidate
from evaluate.scores import ONLY_MODEL
from queueing.policies import policy_named
from queueing.scheduler.ranges import write_threshold
from queueing.system import System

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
UNTUNED_KEY = "Only a plan's policy is tuned. Any other that has settings runs at its usual ones."


def orders_key(policies: Iterable[str]) -> str:
    """Give the labels of a table that names policies as settings do. A tier's name says it all."""
    named = (policy for policy in map(policy_named, dict.fromkeys(policies)) if policy.scale != "tier")
    key = "; ".join(f"{policy.name}: {policy.label}" for policy in named if policy.label != policy.name)
    return key and f"{key}."


def why_fcfs(system: System) -> str:
    """Say why a search kept the order of arrival, though another may cost less."""
    allowed = "no allowed order" + ", judged by the targets first," * system.has_targets
    return f"{allowed} beat it by more than the noise"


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
