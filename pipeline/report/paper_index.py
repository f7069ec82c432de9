"""The paper's figures and tables in its own order, with the command for each that a run lacks."""

from typing import NamedTuple

from pipeline.decision.findings import Findings
from pipeline.installation import command
from pipeline.report.items import Item

_ALL_QUEUES = "other_queues=[paper,arrival_shift,service_shift,mixed_costs,rare_toxic]"
# What each shows, and what it needs. Figure 1 is a sketch, and Tables 1 and 2 are notation.
_CONTENTS = {
    "Figure 2": ("Deep Q-learning over its settings", "dqn"),
    "Figure 3": ("The best Q-network against index rules", "dqn"),
    "Figure 4a": ("The best split of the workload", "simulate"),
    "Figure 4b": ("Each queue's workload", "simulate"),
    "Figure 5a": ("Cost under steady rates", "queues"),
    "Figure 5b": ("Cost under shifting arrival rates", "queues"),
    "Figure 5c": ("Cost under shifting service rates", "queues"),
    "Figure 6": ("Cost under quadratic and cubic costs", "queues"),
    "Figure 7a": ("Regret against accuracy", "sweep"),
    "Figure 7b": ("Regret against the worst class's accuracy", "sweep"),
    "Figure 8a": ("Theory against simulation: thresholds", "thresholds"),
    "Figure 8b": ("Theory against simulation: models", "models"),
    "Figure 9a": ("Training methods", "sweep"),
    "Figure 9b": ("Training methods, with rare toxic comments", "sweep"),
    "Table 3": ("Accuracy on test data", "test rows"),
    "Table 4": ("Accuracy on validation data", "simulate"),
    "Figure 10a": ("Triage, where filtering is dear", "triage"),
    "Figure 10b": ("Triage, where hiring is dear", "triage"),
    "Figure 10c": ("Triage, with a trade-off", "triage"),
}
ORDER = list(_CONTENTS)


class Entry(NamedTuple):
    """`command` makes it. One that has none, and is not shown, was made and has nothing to show."""

    number: str
    subject: str
    is_shown: bool
    command: str | None


def name_of(number: str) -> str:
    return number.lower().replace(" ", "_")


def index(found: Findings, shown: list[Item], empty: list[Item]) -> list[Entry]:
    has_something = {item.number: False for item in empty} | {item.number: True for item in shown}
    entries = []
    for number, (subject, need) in _CONTENTS.items():
        to_make = None if number in has_something else _command_for(found, need)
        entries.append(Entry(number, subject, has_something.get(number, False), to_make))
    return entries


def _command_for(found: Findings, need: str) -> str:
    """On this run where its data allows, and else on the paper's own."""
    results, whole_recipe = found.results, command("experiment=paper")
    if not results:
        return whole_recipe if need == "sweep" else command("experiment=tables", *_stages(need, False))
    has_models, has_rows = bool(results.select.models), bool(results.select.rows)
    models = {candidate.model for candidate in results.candidates.values()}
    is_possible = {"sweep": has_models, "triage": has_rows, "test rows": False, "models": len(models) > 1}
    if not is_possible.get(need, True):
        return whole_recipe
    changes = _stages(need, is_swept="sweep" in found.stored["select"].origin.inputs)
    if need in ("queues", "sweep"):
        changes.append(_ALL_QUEUES)
    if need == "thresholds" and has_rows:
        changes.append("thresholds=[0.05,0.5,0.95]")
    return found.command(*changes, without=("stage", "simulate.policies", "simulate.candidates"))


def _stages(need: str, is_swept: bool) -> list[str]:
    """Without a sweep that the run had, the selection would be redone without its heads."""
    wanted = {"sweep": is_swept or need == "sweep", "dqn": need == "dqn", "triage": need == "triage"}
    stages = [
        own for own in ("sweep", "select", "dqn", "simulate", "triage", "report") if wanted.get(own, True)
    ]
    return [f"stages=[{','.join(stages)}]"]
