"""Design a triage system from a model's scores, in one of the paper's economies or in a team's own.

A triage plan and its checks. Costs are over the horizon.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from evaluate.scores import Sample, ScoreTable
from queueing.scheduler.ranges import write_threshold
from queueing.system import System
from queueing.system.times import one_hour
from queueing.theory.limit import stand_in_costs
from queueing.triage import CASES, Costs, Economy, Levels, Pair, ReviewerPool, Staffing, Triage


@dataclass(frozen=True)
class CostParts:
    filtering: float
    hiring: float
    misclassification: float
    queueing: float


@dataclass(frozen=True, eq=False)
class Flows:
    """The arrival rates that go each way, each as (toxic, non-toxic)."""

    filtered: np.ndarray
    unflagged: np.ndarray
    flagged: np.ndarray
    removed: np.ndarray


@dataclass(frozen=True)
class BaselinePoint:
    """The filter level that a target precision gives, and its cost. Both are None if no level reaches it."""

    precision: float
    filter_level: float | None
    total_cost: float | None


@dataclass(frozen=True)
class Case:
    """One panel of the paper's Figure 10."""

    filter_level: float
    total_cost: float
    baseline: list[BaselinePoint]


@dataclass(frozen=True)
class SimulatedCheck:
    """The queueing cost at a load of 1 with its error, the total that it gives, and the long-run staffing."""

    queueing: float
    stderr: float
    total_cost: float
    staffing: Staffing


@dataclass(frozen=True)
class Unreviewed:
    """Of `rows` rows of label 1, `passed` score under the filter level. That `share` has a 95% `interval`.

    They are test rows if `is_held_out`, and else the validation rows.
    """

    share: float
    interval: tuple[float, float]
    passed: int
    rows: int
    is_held_out: bool


@dataclass(frozen=True)
class TriagePlan:
    """`reviewers` is the paper's fractional head count. `rows` counts those that chose the levels.

    `staffing` is for a team with this `sharing`, and is None if nothing is reviewed. `simulated` has a check
    for dealt and for shared queues. `classes` has what labels 1 and 0 are called. Levels are probabilities,
    whatever the `scale` that the table had its scores on.
    """

    model: str
    filter_level: float
    toxic_level: float
    removal_level: float | None
    reviewers: float
    total_cost: float
    test_total_cost: float | None
    costs: CostParts
    flows: Flows
    baseline: list[BaselinePoint]
    cases: dict[str, Case]
    notes: list[str]
    staffing: Staffing | None
    simulated: dict[str, SimulatedCheck] | None
    rows: int
    sharing: str = "dealt"
    time_unit: str | None = None
    reading: list[str] = field(default_factory=list)
    classes: tuple[str, str] = ("toxic", "non-toxic")
    harmful_unreviewed: Unreviewed | None = None
    scale: str = "probability"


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
    table: ScoreTable,
    model: str,
    economy: Economy,
    search: Search,
    load: float | None,
    paths: int,
    seed: int,
    sharing: str = "dealt",
) -> TriagePlan:
    """Levels are chosen on validation rows. `table` is matched to a system whose first class is label 1."""

    def on(sample: Sample, costs: Economy = economy) -> Triage:
        return Triage(sample.values[model], sample.true_class == 0, costs)

    triage = on(table.val)
    levels = triage.best(*search.ranges())
    costs, flows = triage.costs(levels), Flows(*triage.flows(levels))
    baseline = _baseline(triage, search)
    notes = table.notes + _search_notes(levels, search, baseline)

    pool = ReviewerPool(np.column_stack([flows.flagged, flows.unflagged]), economy, sharing == "shared")
    staffing = pool.staff(load) if pool.workload else None
    simulated = None
    if staffing is None:
        notes.append("At these costs it pays to review nothing, so no reviewer is needed.")
    elif paths and pool.can_simulate(staffing.reviewers):
        simulated = {
            name: _simulate(pool, costs, staffing, name == "shared", paths, seed)
            for name in ("dealt", "shared")
        }
    elif paths:
        notes.append("The system is too large to simulate. Shorten triage.economy.horizon to check it.")

    return TriagePlan(
        model=model,
        filter_level=levels.filter,
        toxic_level=levels.toxic,
        removal_level=levels.removal if np.isfinite(levels.removal) else None,
        reviewers=costs.reviewers,
        total_cost=costs.total,
        test_total_cost=on(table.test).costs(levels).total if table.test else None,
        costs=CostParts(costs.filtering, costs.hiring, costs.misclassification, costs.queueing),
        flows=flows,
        baseline=baseline,
        cases={name: _case(on(table.val, case)) for name, case in CASES.items()},
        notes=notes,
        staffing=staffing,
        simulated=simulated,
        rows=len(table.val),
        sharing=sharing,
        reading=table.reading,
        classes=(table.system.names[0], table.system.names[1]),
        harmful_unreviewed=_harmful_unreviewed(table, model, levels.filter),
        scale=table.form_of(model).scale,
    )


def _harmful_unreviewed(table: ScoreTable, model: str, filter_level: float) -> Unreviewed:
    """Count the rows of label 1 that the filter passes, with the exact Clopper-Pearson interval."""
    from scipy.special import betaincinv  # slow to import, and every command reads this module

    sample = table.test or table.val
    scores = sample.values[model][sample.true_class == 0]
    rows, passed = len(scores), int(np.count_nonzero(scores < filter_level))
    low = float(betaincinv(passed, rows - passed + 1, 0.025)) if passed else 0.0
    high = float(betaincinv(passed + 1, rows - passed, 0.975)) if passed < rows else 1.0
    return Unreviewed(passed / rows, (low, high), passed, rows, is_held_out=sample is table.test)


def _simulate(
    pool: ReviewerPool, costs: Costs, staffing: Staffing, shared: bool, paths: int, seed: int
) -> SimulatedCheck:
    queueing = pool.simulate_full_load(shared, paths, seed)
    return SimulatedCheck(
        queueing=queueing.value,
        stderr=queueing.stderr,
        total_cost=costs.total - costs.queueing + queueing.value,
        staffing=pool.simulate_staffed(staffing, shared, paths, seed),
    )


def _baseline(triage: Triage, search: Search) -> list[BaselinePoint]:
    filter_range, _ = replace(search, filter_level=None).ranges()
    points = []
    for precision in PRECISIONS:
        level = triage.by_precision(precision, filter_range)
        total = None if level is None else triage.costs(Levels(level, search.toxic_level)).total
        points.append(BaselinePoint(precision, level, total))
    return points


def _case(triage: Triage) -> Case:
    levels = triage.best(*Search().ranges())
    return Case(levels.filter, triage.costs(levels).total, _baseline(triage, Search()))


def _search_notes(levels: Levels, search: Search, baseline: list[BaselinePoint]) -> list[str]:
    notes = []
    (low, high), _ = search.ranges()
    is_on_edge = min(levels.filter - low, high - levels.filter) <= (high - low) / 100
    if low < high and is_on_edge and not search.joint:
        notes.append(
            f"The best filter level lies on the edge of the range {write_threshold(low)} to "
            f"{write_threshold(high)}. Set triage.joint=true to search every level."
        )
    if missed := [f"{point.precision:g}" for point in baseline if point.filter_level is None]:
        notes.append(f"The baseline cannot reach a precision of {', '.join(missed)} within the range.")
    return notes


def two_classes_of(system: System) -> System:
    """Its label 1 and then its other label, with no groups. Triage reads its scores by these."""
    pair = [replace(system.classes[k], group=None) for k in system.binary_pairs()[0]]
    return System(pair, positive=system.positive)


def economy_of(system: System, economy: Economy, kept: Collection[str]) -> tuple[Economy, list[str]]:
    """With notes on what is assumed. Groups are pooled. The fields named in `kept` stay as they are."""
    positions = np.array(system.binary_pairs())  # group by (toxic, non-toxic)
    rates = system.arrival_rates[positions]
    totals = rates.sum(axis=0)
    of_queue = {
        "arrival_rates": totals * system.one_of,
        "service_rates": totals / (rates / system.service_rates[positions]).sum(axis=0),
    }
    if system.has_costs:
        of_queue["delay_costs"] = (rates * stand_in_costs(system)[positions]).sum(axis=0) / totals
    taken: dict[str, Any] = {key: tuple(pair.tolist()) for key, pair in of_queue.items() if key not in kept}
    economy = replace(economy, **_per_hour(economy, system, kept) | taken)
    return economy, _notes(system, economy, taken)


def _per_hour(economy: Economy, system: System, kept: Collection[str]) -> dict[str, Any]:
    """The paper names no time unit. Its figures are read as hourly, so the file's unit changes nothing."""
    hour = one_hour(system.time_unit) if system.time_unit else 1.0
    converted = {
        "horizon": economy.horizon * hour,
        "reviewer_cost": economy.reviewer_cost / hour,
        "delay_costs": tuple(cost / hour**2 for cost in economy.delay_costs),
    }
    return {key: value for key, value in converted.items() if key not in kept}


def _notes(system: System, economy: Economy, taken: Collection[str]) -> list[str]:
    from_queue = ", ".join(key.replace("_", " ") for key in taken) or "sharing"
    notes = [
        f"Triage takes from the queue file its {from_queue}. All other costs are those of triage.economy, "
        f"such as {economy.reviewer_cost:,g} a reviewer per {system.time_unit or 'time unit'}. They are the "
        "paper's unless you set them, and they decide what is filtered."
    ]
    if not system.has_costs:
        notes.append("The file has no costs of waiting, so those are triage.economy.delay_costs.")
    if "delay_costs" in taken and (system.quadratic_costs is None or system.abandonment_costs.any()):
        notes.append("Triage uses the quadratic costs that are nearest to yours.")
    if system.has_targets or system.shifts or system.arrival_profile or system.leaving_rates.any():
        notes.append(
            "Triage takes arrivals and reviewers as steady round the clock, and leaves out targets and "
            "patience. stage=staff allows for all of these."
        )
    return notes
