"""From one model's scores to a triage plan, with the baseline and the checks beside it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from evaluate.scores import Sample, ScoreTable
from queueing.triage.economy import CASES, Economy, Pair
from queueing.triage.levels import Levels, Triage
from queueing.triage.staffing import ReviewFloor

PRECISIONS = (0.93, 0.94, 0.95, 0.96, 0.97)


@dataclass(frozen=True)
class Search:
    """Appendix I's search. `filter_level` fixes that level, and `joint` frees both over the whole range."""

    filter_range: Pair = (0.05, 0.48)
    filter_level: float | None = None
    toxic_level: float = 0.5
    joint: bool = False

    def ranges(self) -> tuple[Pair, Pair]:
        free = (0.0, 1.0) if self.joint else self.filter_range
        filters = free if self.filter_level is None else (self.filter_level, self.filter_level)
        return filters, (0.0, 1.0) if self.joint else (self.toxic_level, self.toxic_level)


def design_triage(
    table: ScoreTable, model: str, economy: Economy, search: Search, load: float | None, paths: int, seed: int
) -> dict[str, Any]:
    """Levels are chosen on validation rows. `table` is matched to a system whose first class is toxic."""

    def on(sample: Sample, costs: Economy = economy) -> Triage:
        return Triage(sample.values[model], sample.true_class == 0, costs)

    triage = on(table.val)
    levels = triage.best(*search.ranges())
    costs, (filtered, unflagged, flagged, removed) = triage.costs(levels), triage.flows(levels)
    baseline = _baseline(triage, search)
    floor = ReviewFloor(np.column_stack([flagged, unflagged]), economy)
    plan = {
        "model": model,
        "filter_level": levels.filter,
        "toxic_level": levels.toxic,
        "removal_level": levels.removal if np.isfinite(levels.removal) else None,
        "reviewers": costs.reviewers,
        "total_cost": costs.total,
        "test_total_cost": on(table.test).costs(levels).total if table.test else None,
        "costs": {part: value for part, value in costs._asdict().items() if part != "reviewers"},
        "flows": {"filtered": filtered, "unflagged": unflagged, "flagged": flagged, "removed": removed},
        "baseline": baseline,
        "cases": {name: _case(on(table.val, case)) for name, case in CASES.items()},
        "notes": _notes(levels, search, baseline, floor),
    }
    if floor.workload == 0:
        return plan | {"staffing": None, "simulated": None}
    staffing, simulated = floor.staff(load), None
    if paths and floor.can_simulate(staffing.reviewers):
        simulated = {}
        for name, shared in (("dealt", False), ("shared", True)):
            queueing = floor.simulate_full_load(shared, paths, seed)
            simulated[name] = {
                "queueing": queueing.value,
                "stderr": queueing.stderr,
                "total_cost": costs.total - costs.queueing + queueing.value,
                "staffing": floor.simulate_staffed(staffing, shared, paths, seed),
            }
    elif paths:
        plan["notes"].append(
            "The system is too large to simulate. Shorten triage.economy.horizon to check it."
        )
    return plan | {"staffing": staffing, "simulated": simulated}


def _baseline(triage: Triage, search: Search) -> list[dict[str, Any]]:
    rows = []
    for precision in PRECISIONS:
        level = triage.by_precision(precision, replace(search, filter_level=None).ranges()[0])
        total = None if level is None else triage.costs(Levels(level, search.toxic_level)).total
        rows.append({"precision": precision, "filter_level": level, "total_cost": total})
    return rows


def _case(triage: Triage) -> dict[str, Any]:
    """One panel of the paper's Figure 10."""
    levels = triage.best(*Search().ranges())
    total = triage.costs(levels).total
    return {"filter_level": levels.filter, "total_cost": total, "baseline": _baseline(triage, Search())}


def _notes(levels: Levels, search: Search, baseline: list[dict[str, Any]], floor: ReviewFloor) -> list[str]:
    notes, (low, high) = [], search.ranges()[0]
    if (
        low < high
        and not search.joint
        and min(levels.filter - low, high - levels.filter) <= (high - low) / 100
    ):
        notes.append(
            f"The best filter level lies on the edge of the range {low:g} to {high:g}. "
            "Set triage.joint=true to search every level."
        )
    if missed := [f"{row['precision']:g}" for row in baseline if row["filter_level"] is None]:
        notes.append(f"The baseline cannot reach a precision of {', '.join(missed)} within the range.")
    if floor.workload == 0:
        notes.append("At these costs it pays to review nothing, so no reviewer is needed.")
    return notes
