"""Design a triage system from a model's scores, as in the paper's Appendix I.

Its *levels* are thresholds on the score. Jobs under the filter level pass unreviewed, those from the toxic
level up are flagged for the reviewers, and those from the removal level up are removed unreviewed. The levels
minimise the total cost over the horizon in an *economy*: the rates and prices of a `TriageParameters`, the
paper's or a team's own. Start at `design_triage`. queueing/triage.py has the cost model.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from evaluate.score_table import Sample, ScoreTable
from queueing.scheduler.ranges import format_threshold
from queueing.system import System
from queueing.system.times import one_hour
from queueing.theory.limit import surrogate_costs
from queueing.triage import CASES, Costs, Levels, Pair, ReviewerPool, Staffing, Triage, TriageParameters

# The baseline sets its filter level by a target precision, as in the paper's Figure 10. See docs/method.md.
_BASELINE_PRECISIONS = (0.93, 0.94, 0.95, 0.96, 0.97)


@dataclass(frozen=True)
class CostParts:
    """The four terms of the total cost, in the paper's eq. 18."""

    filtering: float
    hiring: float
    misclassification: float
    queueing: float


@dataclass(frozen=True, eq=False)
class Flows:
    """The rate of jobs with each outcome, as (toxic, non-toxic)."""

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
    """The best filter level and the baseline in one of the paper's economies: a panel of its Figure 10."""

    filter_level: float
    total_cost: float
    baseline: list[BaselinePoint]


@dataclass(frozen=True)
class SimulatedCheck:
    """A simulation's check of the formulas.

    `queueing` is the simulated queueing cost at a load of 1, and `total_cost` adds the other three terms.
    `staffing` is the simulated steady state of the recommended team.
    """

    queueing: float
    stderr: float
    total_cost: float
    staffing: Staffing


@dataclass(frozen=True)
class Unreviewed:
    """The `share` of label 1 that passes the filter unreviewed, with its 95% confidence `interval`.

    The share is `passed` / `rows`, which are test rows if `is_held_out`, and else validation rows.
    """

    share: float
    interval: tuple[float, float]
    passed: int
    rows: int
    is_held_out: bool


@dataclass(frozen=True)
class TriagePlan:
    """The best levels for a model, with their costs and checks.

    Attributes:
        reviewers: The paper's fractional head count, at a load of 1.
        baseline: What a filter level that is set by a target precision would cost.
        cases: The same design in each of the paper's economies.
        staffing: A whole number of reviewers for a team with this `sharing`, or None if nothing is reviewed.
        simulated: A check with jobs "dealt" to reviewers at random, and one with a "shared" queue.
        rows: The number of rows that chose the levels.
        classes: What labels 1 and 0 are called.
        scale: The scale of the table's scores. The levels are probabilities, whatever it is.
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


@dataclass(frozen=True)
class LevelSearch:
    """Where to search for the levels. The defaults are Appendix I's.

    A `filter_level` fixes that level. `joint` searches both levels from 0 to 1.
    """

    filter_range: Pair = (0.05, 0.48)
    filter_level: float | None = None
    toxic_level: float = 0.5
    joint: bool = False

    def ranges(self) -> tuple[Pair, Pair]:
        """Return the range of the filter level, and that of the toxic level."""
        filter_range, toxic_range = self.filter_range, (self.toxic_level, self.toxic_level)
        if self.joint:
            filter_range = toxic_range = (0.0, 1.0)
        if self.filter_level is not None:
            filter_range = (self.filter_level, self.filter_level)
        return filter_range, toxic_range


def design_triage(
    table: ScoreTable,
    model: str,
    economy: TriageParameters,
    search: LevelSearch,
    load: float | None,
    paths: int,
    seed: int,
    sharing: str = "dealt",
) -> TriagePlan:
    """Choose the levels of least cost on the validation rows, staff the reviews, and check by simulation.

    `table` must be read with a `binary_system`, so that class 0 is label 1. `load` caps the team's load.
    """

    def cost_model(sample: Sample, economy: TriageParameters) -> Triage:
        return Triage(sample.values[model], sample.true_class == 0, economy)

    triage = cost_model(table.val, economy)
    levels = triage.best(*search.ranges())
    costs, flows = triage.costs(levels), Flows(*triage.flows(levels))
    baseline = _precision_baseline(triage, search)
    notes = table.notes + _truncation_notes(table, model) + _search_notes(levels, search, baseline)

    pool = ReviewerPool(np.column_stack([flows.flagged, flows.unflagged]), economy, sharing == "shared")
    staffing = pool.staff(load) if pool.workload else None
    simulated = None
    if staffing is None:
        notes.append("At these costs it pays to review nothing, so no reviewer is needed.")
    elif paths and pool.can_simulate(staffing.reviewers):
        simulated = {
            name: _check_by_simulation(pool, costs, staffing, name == "shared", paths, seed)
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
        test_total_cost=cost_model(table.test, economy).costs(levels).total if table.test else None,
        costs=CostParts(costs.filtering, costs.hiring, costs.misclassification, costs.queueing),
        flows=flows,
        baseline=baseline,
        cases={name: _solve_case(cost_model(table.val, case)) for name, case in CASES.items()},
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
    scores = sample.values[model][sample.true_class == 0]  # class 0 is label 1
    rows, passed = len(scores), int(np.count_nonzero(scores < filter_level))
    low = float(betaincinv(passed, rows - passed + 1, 0.025)) if passed else 0.0
    high = float(betaincinv(passed + 1, rows - passed, 0.975)) if passed < rows else 1.0
    return Unreviewed(passed / rows, (low, high), passed, rows, is_held_out=sample is table.test)


def _check_by_simulation(
    pool: ReviewerPool, costs: Costs, staffing: Staffing, shared: bool, paths: int, seed: int
) -> SimulatedCheck:
    queueing = pool.simulate_full_load(shared, paths, seed)
    return SimulatedCheck(
        queueing=queueing.value,
        stderr=queueing.stderr,
        total_cost=costs.total - costs.queueing + queueing.value,
        staffing=pool.simulate_staffed(staffing, shared, paths, seed),
    )


def _precision_baseline(triage: Triage, search: LevelSearch) -> list[BaselinePoint]:
    filter_range, _ = replace(search, filter_level=None).ranges()
    points = []
    for precision in _BASELINE_PRECISIONS:
        level = triage.level_at_precision(precision, filter_range)
        total = None if level is None else triage.costs(Levels(level, search.toxic_level)).total
        points.append(BaselinePoint(precision, level, total))
    return points


def _solve_case(triage: Triage) -> Case:
    levels = triage.best(*LevelSearch().ranges())
    return Case(levels.filter, triage.costs(levels).total, _precision_baseline(triage, LevelSearch()))


def _truncation_notes(table: ScoreTable, model: str) -> list[str]:
    """Warn of a gap below the scores, or below the test split's alone. The limits are conventions."""
    scores = table.val.values[model]
    lowest, percentile, decile = np.quantile(scores, (0, 0.01, 0.1))
    test = table.test.values[model] if table.test else scores
    if lowest > max(decile - lowest, 0.01) or lowest >= 0.1:
        gap = f"No score is under {lowest:.2g}"
    elif percentile > max(3 * (decile - percentile), 0.1):
        gap = f"Hardly any score is under {percentile:.2g}"
    elif np.mean(scores < test.min()) * min(len(scores), len(test)) > 20:  # by chance, 1 or 2 would be
        gap = f"No test score is under {test.min():.2g}"
    else:
        return []
    return [
        f"{gap}. Unless the model never scores lower, the table holds only the jobs that were reviewed. "
        "Triage needs a random sample of all traffic, or the filter level and the share missed are wrong."
    ]


def _search_notes(levels: Levels, search: LevelSearch, baseline: list[BaselinePoint]) -> list[str]:
    notes = []
    (low, high), _ = search.ranges()
    is_on_edge = min(levels.filter - low, high - levels.filter) <= (high - low) / 100  # within 1% of an end
    if low < high and is_on_edge and not search.joint:
        notes.append(
            f"The best filter level lies on the edge of the range {format_threshold(low)} to "
            f"{format_threshold(high)}. Set triage.joint=true to search every level."
        )
    missed = [f"{point.precision:g}" for point in baseline if point.filter_level is None]
    if missed:
        notes.append(f"The baseline cannot reach a precision of {', '.join(missed)} within the range.")
    return notes


def binary_system(system: System) -> System:
    """Return the first group's two classes, label 1 first, as the ungrouped system that triage needs."""
    pair = [replace(system.classes[k], group=None) for k in system.binary_pairs()[0]]
    return System(pair, positive=system.positive)


def economy_from_queue(
    system: System, economy: TriageParameters, fixed_fields: Collection[str]
) -> tuple[TriageParameters, list[str]]:
    """Return the economy with the system's rates and costs, and notes on what that assumes.

    Groups are pooled. The fields that are named in `fixed_fields` stay as they are.
    """
    positions = np.array(system.binary_pairs())  # group by (toxic, non-toxic)
    rates = system.arrival_rates[positions]
    totals = rates.sum(axis=0)
    pooled = {
        "arrival_rates": totals * system.one_of,  # the system may be one of several reviewers' equal shares
        "service_rates": totals / (rates / system.service_rates[positions]).sum(axis=0),
    }
    if system.has_costs:
        pooled["delay_costs"] = (rates * surrogate_costs(system)[positions]).sum(axis=0) / totals
    from_queue = {key: tuple(pair.tolist()) for key, pair in pooled.items() if key not in fixed_fields}
    changes: dict[str, Any] = _in_time_unit(economy, system) | from_queue
    economy = replace(economy, **{key: value for key, value in changes.items() if key not in fixed_fields})
    return economy, _economy_notes(system, economy, from_queue)


def _in_time_unit(economy: TriageParameters, system: System) -> dict[str, Any]:
    """Convert the fields that depend on time to the system's unit. The paper names none, so assume hours."""
    hour = one_hour(system.time_unit) if system.time_unit else 1.0
    return {
        "horizon": economy.horizon * hour,
        "reviewer_cost": economy.reviewer_cost / hour,
        "delay_costs": tuple(cost / hour**2 for cost in economy.delay_costs),
    }


def _economy_notes(system: System, economy: TriageParameters, from_queue: Collection[str]) -> list[str]:
    fields = ", ".join(key.replace("_", " ") for key in from_queue) or "sharing"
    notes = [
        f"Triage takes from the queue file its {fields}. All other costs are those of triage.economy, "
        f"such as {economy.reviewer_cost:,g} a reviewer per {system.time_unit or 'time unit'}. They are the "
        "paper's unless you set them, and they decide what is filtered."
    ]
    if not system.has_costs:
        notes.append("The file has no costs of waiting, so those are triage.economy.delay_costs.")
    if "delay_costs" in from_queue and (system.quadratic_costs is None or system.abandonment_costs.any()):
        notes.append("Triage uses the quadratic costs that are nearest to yours.")
    if system.has_targets or system.shifts or system.arrival_profile or system.abandonment_rates.any():
        notes.append(
            "Triage takes arrivals and reviewers as steady round the clock, and leaves out targets and "
            "patience. stage=staff allows for all of these."
        )
    return notes
