"""Every simulated policy side by side: the results of the simulate stage."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from evaluate.comparison.baselines import BASELINES
from evaluate.comparison.evaluators import Comparison, PolicyResult
from pipeline.console import is_missing
from pipeline.report.content import Axis, Chart, Section, Series, Table
from pipeline.report.findings import SelectionResults
from pipeline.report.formatting import REGRET_NAMES, cost_unit, duration, percent, policy_legend
from pipeline.report.service import tightest_first
from pipeline.run.results import SelectResult, SimulateResult
from queueing.policies import FCFS, PCMU, POLICIES, policy_named
from queueing.policies.network import DQN
from queueing.policies.policy import ResolvedPolicy
from queueing.system import System
from queueing.theory.limit import is_beyond_theory

ACCOUNTING_NOTES = {
    "horizon": "A job that still waits at the horizon is charged for its time so far.",
    "drain": "At the horizon arrivals stop, and every job is served and charged in full.",
    "sojourn": "A job that has arrived is charged for its whole sojourn while arrivals go on, as in eq. 7.",
}
UNTUNED_NOTE = "Only a plan's policy and overdue_first are tuned. Any other runs at its usual settings."


def section(results: SelectionResults) -> Section:
    """Build the section on the policies that `simulate` ran."""
    return Section("Other policies", items=[*_difference_charts(results), *_service_by_class(results)])


def comparisons_by_queue(results: SelectionResults) -> dict[str, Comparison]:
    """Return the simulated policies by queue, the run's own first."""
    if not results.simulate:
        return {}
    return {results.simulate.queue: results.simulate, **results.simulate.other_queues}


def policy_label(results: SelectionResults, policy: ResolvedPolicy) -> str:
    """Name a policy, by the paper's name for it in a reproduction."""
    return (results.is_reproduction and policy.paper_name) or policy.label


def _rows_on(results: Sequence[PolicyResult], selection: SelectResult, candidate: str) -> list[PolicyResult]:
    """Pick each policy on one candidate, and the plan. As in the summary, a baseline may have bins."""
    candidate_of = {row.policy: candidate for row in results if row.candidate == candidate}
    bins = selection.roles["base_bins"]
    for row in results:
        if row.candidate == bins and BASELINES.get(row.policy) == "base_bins":
            candidate_of[row.policy] = bins
    plan = selection.recommended
    plan_pair = (plan.candidate, plan.policy) if policy_named(plan.policy).uses_scores else None
    return [
        row
        for row in results
        if candidate_of.get(row.policy) == row.candidate or (row.candidate, row.policy) == plan_pair
    ]


def main_rows(result: SimulateResult, selection: SelectResult, system: System) -> list[PolicyResult]:
    """Pick each policy on the base model, the plan and, except for a team, Pcμ on the paper's choice."""
    rows = _rows_on(result.results, selection, selection.roles["base"])
    if not is_beyond_theory(system) and (papers_choice := result.for_policy(PCMU).get(selection.selected)):
        rows.append(papers_choice)
    return list(dict.fromkeys(rows))


def rows_elsewhere(
    result: SimulateResult, rows: Sequence[PolicyResult]
) -> dict[str, list[PolicyResult | None]]:
    """Return the same strategies on each other queue and under the other accounting, by column header."""
    accountings = {f"{result.queue} by {name}": other for name, other in result.other_accounting.items()}
    columns = {}
    for header, comparison in (result.other_queues | accountings).items():
        by_strategy = {(row.candidate, row.policy): row for row in comparison.results}
        columns[header] = [by_strategy.get((row.candidate, row.policy)) for row in rows]
    return columns


def accounting_notes(result: SimulateResult, accounting: str) -> list[str]:
    """Say what each column charges, where two accountings stand side by side."""
    notes = []
    for name, comparison in result.other_accounting.items():
        notes.append(f"{ACCOUNTING_NOTES[accounting]} By {name}, {ACCOUNTING_NOTES[name].lower()}")
        if unsettled := dict.fromkeys(row.policy for row in comparison.results if not row.is_settled):
            notes.append(f"Under {', '.join(unsettled)} some job never ended, so its cost is higher still.")
    return notes


def cost_table(results: SelectionResults, rows: Sequence[PolicyResult], paths: int) -> Table:
    """Tabulate these strategies' costs, with their regrets or, for a team, their service."""
    result, system = results.simulate, results.system
    assert result
    distinct: dict[tuple[str, str], PolicyResult] = {}
    for row in sorted(rows, key=lambda row: policy_named(row.policy).uses_scores):
        distinct.setdefault(
            (row.candidate if policy_named(row.policy).uses_scores else "any", row.policy), row
        )
    rows = list(distinct.values())
    columns: dict[str, list] = {
        "candidate": [candidate for candidate, _ in distinct],
        "policy": [row.policy for row in rows],
        "cost": [row.cost for row in rows],
        "stderr": [row.stderr for row in rows],
    }
    notes = [policy_legend(row.policy for row in rows)]
    # Results do not say whether a user's policy has a grid.
    if any(row.policy not in POLICIES or POLICIES[row.policy].grid for row in rows if row.policy != DQN.name):
        notes.append(UNTUNED_NOTE)
    if is_beyond_theory(system):
        columns |= _service_columns(rows, system)
    else:
        limit = "test regret" if results.select.is_held_out else REGRET_NAMES["regret"]
        columns[REGRET_NAMES["simulated_regret"]] = [row.simulated_regret for row in rows]
        columns[limit] = [row.theoretical_regret for row in rows]
        notes.append(
            "Simulated regret is the cost over the oracle's. The next column is its limit in heavy traffic, "
            "under that row's policy, where both oracles tie."
        )
    for header, elsewhere in rows_elsewhere(result, rows).items():
        columns[header] = [row and row.cost for row in elsewhere]
    if results.is_preemptive:
        notes.append("Here an arrival may interrupt a review. A deployed plan does not, so its costs differ.")
    span = "in the long run" if system.is_long_run else f"over {paths:,} paths"
    return Table.from_columns(
        "policy_costs",
        f"Cost on {result.queue} at load {result.load:.2f}, {span}, {results.preemption}",
        columns,
        caption=" ".join([*notes, *accounting_notes(result, results.accounting)]).strip(),
        max_rows=len(rows),
        digits=4 if rows[0].cost < 1 else 3,
    )


def _service_columns(rows: Sequence[PolicyResult], system: System) -> dict[str, list]:
    def tightest_target(levels: Sequence[float]) -> str:
        k = tightest_first(system, levels)[0]
        return f"{system.names[k]} {'not seen' if is_missing(levels[k]) else percent(levels[k])}"

    columns: dict[str, list] = {
        "mean queue time": [row.overall and duration(row.overall.mean_queue_time, system) for row in rows],
        "95th percentile": [row.overall and duration(row.overall.queue_time_p95, system) for row in rows],
    }
    if system.has_targets:
        columns["tightest target"] = [
            None if row.within_target is None else tightest_target(list(row.within_target)) for row in rows
        ]
    if system.abandonment_rates.any():
        columns["abandoned"] = [row.overall and percent(row.overall.abandoned) for row in rows]
    return columns


def class_table(rows: Sequence[PolicyResult], system: System, caption: str = "") -> Table:
    """Tabulate the service that each class gets under each of these strategies."""
    policies_are_distinct = len({row.policy for row in rows}) == len(rows)
    table_rows = []
    for k, name in enumerate(system.names):
        for row in rows:
            times = (row.mean_queue_time, row.queue_time_p95, row.mean_time_to_decision)
            shares = (row.within_target, row.abandoned if system.abandonment_rates.any() else None)
            table_rows.append(
                (
                    name,
                    row.policy if policies_are_distinct else f"{row.policy}, {row.candidate}",
                    *(
                        None if time is None or is_missing(time[k]) else duration(time[k], system)
                        for time in times
                    ),
                    *(
                        None if share is None or is_missing(share[k]) else percent(share[k])
                        for share in shares
                    ),
                )
            )
    time_headers = ("mean queue time", "95th percentile", "mean time to decision")
    headers = ("class", "policy", *time_headers, "within target", "abandoned")
    return Table("service", "Service by class", headers, table_rows, caption, max_rows=24)


def _service_by_class(results: SelectionResults) -> Iterator[Table]:
    """Yield the service under the plan and under the baselines."""
    if not (results.simulate and results.simulate.results[0].overall):
        return
    plan, savings = results.select.recommended, results.savings
    candidate_of = {savings[name].policy: savings[name].candidate for name in BASELINES if name in savings}
    candidate_of[plan.policy] = plan.candidate
    rows = [row for row in results.simulate.results if candidate_of.get(row.policy) == row.candidate]
    caption = f"Simulated {results.preemption}."
    if results.is_preemptive:
        caption += " A deployed plan does not pre-empt, so the decision's figures differ."
    yield class_table(sorted(rows, key=lambda row: row.policy != plan.policy), results.system, caption)


def _difference_charts(results: SelectionResults) -> Iterator[Chart]:
    """Yield each policy's cost less that of Pcμ in a reproduction, or less that of FCFS, for each queue."""
    plan = results.select.recommended
    for place, (queue, comparison) in enumerate(comparisons_by_queue(results).items()):
        first = comparison.results[0]
        reference = PCMU if results.is_reproduction and first.versus_pcmu is not None else FCFS
        differences, oracles = {}, set()
        for row in _rows_on(comparison.results, results.select, first.candidate):
            if (policy := policy_named(row.policy)) is not reference:
                label = policy_label(results, replace(policy, label=row.label or policy.label))
                if (row.candidate, row.policy) == (plan.candidate, plan.policy):
                    label += " (the plan)"
                differences[label] = _difference(row, reference)
                if policy.oracle:
                    oracles.add(label)
        labels = sorted(differences, key=differences.__getitem__)
        series = Series.from_estimates("difference", labels, [differences[label] for label in labels])
        reference_label = policy_label(results, reference)
        highs = dict(zip(labels, series.intervals()[1], strict=True))
        if cheaper := [label for label in labels if highs[label] < 0 and label not in oracles]:
            title = f"Without an oracle, “{cheaper[0]}” costs least, beating {reference_label}"
        else:
            title = f"Without an oracle, no policy costs significantly less than {reference_label}"
        yield Chart(
            f"policies_{queue}" if place else "policies",
            f"{title}, on the queue {queue}" if place or results.is_reproduction else title,
            "differences",
            Axis("policy"),
            Axis("difference in cost", cost_unit(results.systems[queue])),
            [series],
            f"Simulated {results.preemption}. Policies use {first.candidate} unless they need bins. The 95% "
            "confidence intervals are of the paired difference, and cover the simulation's error alone.",
        )


def _difference(row: PolicyResult, reference: ResolvedPolicy) -> tuple[float, float]:
    """Return a strategy's cost less the reference's, and the standard error of that."""
    if reference is PCMU and row.versus_pcmu is not None:
        return row.versus_pcmu, row.versus_pcmu_stderr or 0
    return row.versus_fcfs, row.versus_fcfs_stderr
