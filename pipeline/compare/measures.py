"""The figures that are compared, from each stage's result. Their keys head the CSV's columns."""

from dataclasses import dataclass, field

import numpy as np

from evaluate.comparison.baselines import BASELINES, baseline_names
from evaluate.comparison.savings import Saving
from evaluate.inputs.tables import header_key
from evaluate.replay.results import Replay
from evaluate.selection.ranking import family_of
from evaluate.staffing import HeadCount
from evaluate.triage import TriagePlan
from pipeline.run.results import ScoredModel, SelectResult, SimulateResult, TrainedModel

# The prefixes of the keys that end in a policy's name.
COST, SAVING = "cost_of_", "saving_over_"


@dataclass(frozen=True)
class Measured:
    """A result's `figures`, of which some may be None or NaN, and the `choices` that it made."""

    figures: dict[str, float | None]
    choices: dict[str, str] = field(default_factory=dict)


def of_selection(result: SelectResult) -> Measured:
    """Return the regrets of the paper's choice and of the plan, and the plan's savings."""

    def regret(candidate: str, key: str) -> float | None:
        """As in the ranking, a model that has several seeds counts with their mean."""
        values = [getattr(c, key) for c in result.candidates if family_of(c.name) == family_of(candidate)]
        return None if None in values else float(np.mean(values))

    plan = result.recommended
    figures = {
        "regret": regret(result.selected, "regret"),
        "test_regret": regret(result.selected, "test_regret"),
        "plan_cv_regret": regret(plan.candidate, "cv_regret"),
        "plan_test_regret_age": regret(plan.candidate, "test_regret_age"),
    }
    choices = {"selected": family_of(result.selected), "plan": _strategy(plan.candidate, plan.policy)}
    return Measured(figures | _savings(plan.savings), choices)


def of_simulation(result: SimulateResult, selection: SelectResult, listed: list[str] | None) -> Measured:
    """Return each policy's cost on the base model, or else on the `listed` candidates, and the plan's."""
    costs = {(row.candidate, row.policy): row.cost for row in result.results}
    plan = selection.recommended
    figures = {"plan_cost": costs.get((plan.candidate, plan.policy))}
    for (candidate, policy), cost in costs.items():
        if listed:
            figures[f"{COST}{policy}_on_{candidate}" if len(listed) > 1 else COST + policy] = cost
        elif candidate == selection.roles["base"]:
            on_bins = costs.get((selection.roles.get(BASELINES.get(policy, "base"), ""), policy))
            figures[COST + policy] = cost if on_bins is None else on_bins
    return Measured(figures | ({} if result.has_rough_savings else _savings(result.savings)))


def _savings(savings: dict[str, Saving]) -> dict[str, float | None]:
    return {
        SAVING + name: savings[name].saving for name in (*baseline_names(), "paper_rule") if name in savings
    }


def _strategy(candidate: str, policy: str) -> str:
    return f"{family_of(candidate)} with {policy}"


def of_staffing(result: HeadCount) -> Measured:
    """Return the mean number of reviewers on duty, under the plan and under FCFS."""
    counts = {"staff_reviewers": result.reviewers, "staff_fcfs_reviewers": result.fcfs_reviewers}
    figures: dict[str, float | None] = {key: float(np.mean(count)) for key, count in counts.items()}
    return Measured(figures, {"staff_plan": _strategy(result.plan.candidate, result.plan.policy)})


def of_triage(result: TriagePlan) -> Measured:
    """Return the levels, the head count and the total costs."""
    keys = ("filter_level", "toxic_level", "reviewers", "total_cost", "test_total_cost")
    return Measured({f"triage_{key}": getattr(result, key) for key in keys})


def of_replay(result: Replay) -> Measured:
    """Return each policy's replayed cost, and the fitted plan's saving on the held-out days."""
    figures: dict[str, float | None] = {}
    for row in result.results:
        figures.setdefault(f"replay_{COST}{row.policy}", row.cost)
    if not result.plan:
        return Measured(figures)
    plan = result.plan.plan
    figures["replay_saving"] = result.plan.result.saving
    return Measured(figures, {"replay_plan": _strategy(plan.candidate, plan.policy)})


def of_training(model: TrainedModel) -> Measured:
    """Return the validation accuracy of the epoch that was kept."""
    kept = [epoch for epoch in model.epochs if epoch.epoch == model.best_epoch]
    return Measured({"accuracy": kept[0].accuracy} if kept else {})


def of_scoring(model: ScoredModel) -> Measured:
    """Return a model's accuracies on each split."""
    figures: dict[str, float | None] = {}
    for split, summary in model.splits.items():
        prefix = "test_" if split == "test" else ""
        figures[f"{prefix}accuracy"], figures[f"{prefix}auc"] = summary.accuracy, summary.auc
        figures[f"{prefix}worst_group_accuracy"] = summary.worst_group.accuracy
    return Measured(figures)


def of_ranked_model(name: str, selection: SelectResult) -> Measured:
    """Return a model's regrets, at whichever threshold has the least validation regret, and with its bins."""
    rows = [c for c in selection.candidates if c.name.partition("@")[0] in (name, header_key(name))]
    with_bins = {}
    if bins := next((row for row in rows if row.kind == "bins"), None):
        with_bins = {"bins_cv_regret": bins.cv_regret, "bins_test_regret_age": bins.test_regret_age}
    if not (rows := [row for row in rows if row.kind != "bins"]):
        return Measured({})
    best = min(rows, key=lambda row: row.regret)
    threshold = best.name.partition("@")[2]
    choices = {"threshold": threshold} if len(rows) > 1 else {}
    return Measured({"regret": best.regret, "test_regret": best.test_regret} | with_bins, choices)
