"""The tables that a recommendation rests on: the figure that decided it, and the spread over seeds."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from evaluate.candidates import Candidate, Role
from evaluate.selection import Ranked
from evaluate.selection.ranking import SeedSummary, Spread, family_means, family_of, first_seeds
from pipeline.console import Table, cell, figure
from pipeline.run.results import SelectResult
from pipeline.wording.names import REGRETS
from queueing.policies import FCFS, policy_named
from queueing.system import System
from queueing.theory.limit import is_beyond_theory

NAMES_KEY = (
    "MODEL@0.5 flags that model's scores from 0.5 up, and MODEL@bins cuts them into ranges, a queue each."
)
REGRET_KEY = "Regret is the cost of waiting at full load over that with a perfect classifier, so 1 is best."
_ROLES: dict[Role, str] = {"recommended": "recommended", "selected": "the paper's choice"}
_COLUMNS = {
    **{key: REGRETS[key] for key in ("regret", "cv_regret", "test_regret_age", "test_regret")},
    "cost": "cost",
    "auc": "AUC",
    "worst_group_accuracy": "worst-group accuracy",
}


def is_chosen_by_simulation(selection: SelectResult, system: System) -> bool:
    """Regret then only made the short list."""
    return is_beyond_theory(system) and bool(selection.recommended.policy_costs)


def _in_deciding_order(selection: SelectResult) -> list[Ranked]:
    """Order those that the plan was chosen from. Published matrices have no rows to hold out."""
    fair = [row for row in selection.candidates if row.kind != "head"]
    means = family_means({row.name: row.cv_regret or row.regret for row in fair})
    competing = first_seeds(means)
    return sorted((row for row in fair if row.name in competing), key=lambda row: means[row.name])


def competing_without_bins(selection: SelectResult) -> list[Ranked]:
    """Return those that the paper's choice was made from, best first."""
    competing = first_seeds(row.name for row in selection.candidates)
    return [row for row in selection.candidates if row.kind != "bins" and row.name in competing]


def sorts_nothing(candidate: Candidate) -> bool:
    """Whether all of each group's jobs join one queue, as under a threshold that no score reaches."""
    is_used = np.asarray(candidate.val_counts.any(axis=0))
    return all(np.count_nonzero(is_used[list(route.queues)]) < 2 for route in candidate.routes)


def leading(selection: SelectResult, candidates: dict[str, Candidate], most: int) -> list[Ranked]:
    """List the recommended, the leading candidates, one for each leading model, and the paper's choice."""
    best, roles = selection.recommended.candidate, selection.roles
    fair = [row.name for row in _in_deciding_order(selection) if not sorts_nothing(candidates[row.name])]
    best_of_model: dict[str, str] = {}
    for name in fair:
        best_of_model.setdefault(candidates[name].model, name)
    names = [best, *fair[:most], *list(best_of_model.values())[:most]]
    by_name = {row.name: row for row in selection.candidates}
    return [by_name[name] for name in dict.fromkeys([*names, roles["selected"]])]


def ranking_table(selection: SelectResult, rows: list[Ranked]) -> Table:
    return filled_table(
        {
            "candidate": [row.name for row in rows],
            "role": [_role(selection, row.name) for row in rows],
            **pooled_columns(selection, rows, ("cv_regret", "regret", "test_regret_age", "accuracy")),
        }
    )


def pooled_columns(
    selection: SelectResult, rows: list[Ranked], keys: tuple[str, ...]
) -> dict[str, list[object]]:
    """Return the figures that these rows were ranked by. A first seed has its family's means."""
    first = first_seeds(row.name for row in selection.candidates)
    summaries: dict[str, Any] = {summary["name"]: summary for summary in selection.seeds}
    pooled: list[Any] = [summaries.get(family_of(row.name), {}) if row.name in first else {} for row in rows]
    columns: dict[str, list[object]] = {"mean of seeds": [summary.get("seeds") for summary in pooled]}
    for key in keys:
        columns[REGRETS.get(key, key)] = [
            summary[key]["mean"] if summary.get(key) else getattr(row, key)
            for row, summary in zip(rows, pooled, strict=True)
        ]
    return columns


def filled_table(columns: dict[str, list[object]]) -> Table:
    """Make a table of those columns that have a figure."""
    filled = {header: cells for header, cells in columns.items() if any(own is not None for own in cells)}
    return tuple(filled), list(zip(*filled.values(), strict=True))


def _role(selection: SelectResult, name: str) -> str:
    return ", ".join(words for role, words in _ROLES.items() if selection.roles[role] == name)


def ranking_key(selection: SelectResult, rows: list[Ranked]) -> list[str]:
    sentences = [NAMES_KEY, REGRET_KEY]
    if rows[0].cv_regret is None:
        sentences.append("Validation regret decides. The paper's choice is the least of it without bins.")
    else:
        sentences.append(
            "Held-out regret decides: it is on validation rows that the cuts were not fitted to. The paper "
            "goes by validation regret, without bins."
        )
    least = next((row for row in _in_deciding_order(selection) if row in rows), rows[0])
    if least is not rows[0] and least.kind != "bins":
        sentences.append(f"{least.name} leads by less than the noise, and then bins are the safer choice.")
    return sentences


def tried_table(selection: SelectResult, system: System) -> Table:
    """For a team, whose plan is chosen by simulation."""
    rows: list[tuple[object, ...]] = []
    for place, tried in enumerate(selection.recommended.tried):
        policy = policy_named(tried.policy)
        name = f"{tried.candidate} with {policy.name}" if policy.uses_scores else policy.label
        misses = (f"{tried.misses:.0%}",) if system.has_targets else ()
        cost = (figure(tried.cost),) if system.has_costs else ()
        rows.append((name, "" if place else "recommended", *cost, *misses))
    figures = ("cost",) * system.has_costs + ("allowed misses used",) * system.has_targets
    return ("plan", "role", *figures), rows


def tried_key(selection: SelectResult, system: System) -> list[str]:
    rule = "The cheapest wins"
    if system.has_targets:
        rule = "A target is met if at most 100% of its allowed misses are used. "
        rule += (
            "Of those that meet all beyond the noise, or else of all, the cheapest wins"
            if system.has_costs
            else "The least wins"
        )
    if FCFS.name in selection.recommended.policy_costs:
        rule += ", if it beats first come, first served by more than the noise"
        rule += " or meets a target that it misses" * system.has_targets
    return [NAMES_KEY, f"{rule}."]


def spread_in_words(spread: Spread | None) -> str | None:
    return f"{cell(spread['mean'], 3)} ± {spread['sd']:.3f}" if spread else None


def _spreads(summary: SeedSummary) -> dict[str, Any]:
    """Bins are served by age, so their regret by length describes no plan."""
    spreads = {key: summary.get(key) for key in _COLUMNS}
    return spreads | {"test_regret": None} if summary["name"].endswith("@bins") else spreads


def seeds_table(summaries: Sequence[SeedSummary]) -> Table:
    """Return each figure as its mean ± its standard deviation, without the columns that are empty."""
    spreads = list(map(_spreads, summaries))
    return filled_table(
        {
            "candidate": [summary["name"] for summary in summaries],
            "seeds": [summary["seeds"] for summary in summaries],
            **{header: [spread_in_words(row[key]) for row in spreads] for key, header in _COLUMNS.items()},
        }
    )


def seeds_figures(summaries: Sequence[SeedSummary]) -> Table:
    """Return the same as numbers, with a column for each mean and each standard deviation."""
    headers = [header + ending for header in _COLUMNS.values() for ending in ("", ", sd")]
    rows: list[tuple[object, ...]] = []
    for summary in summaries:
        figures = [spread and spread[key] for spread in _spreads(summary).values() for key in ("mean", "sd")]
        rows.append((summary["name"], summary["seeds"], *figures))
    return ("candidate", "seeds", *headers), rows


def seeds_key(summaries: Sequence[SeedSummary], is_held_out: bool) -> list[str]:
    first, split = summaries[0], "test" if is_held_out else "validation"
    lines = [
        "Each figure is a mean ± a standard deviation. The seeds share their rows, whose noise is left out.",
        f"AUC and accuracy are on {split} rows, and the worst group is one of the queue's classes.",
    ]
    if first.get("cost"):
        order = policy_named(first["policy"]).label
        lines.append(f"Cost is simulated on {split} rows in the plan's order, {order}.")
    return lines
