"""The paper's own results on this run's data, with which a reproduction starts."""

from evaluate.comparison.policy_results import PolicyResult
from pipeline.console import figure
from pipeline.decision.findings import Findings, Results
from pipeline.decision.parts import Part
from pipeline.run.results import SelectResult
from pipeline.wording import policy_table
from pipeline.wording.names import REGRETS
from pipeline.wording.ranking import REGRET_KEY, competing_without_bins, filled_table, pooled_columns
from pipeline.wording.seeds import seeds_key, seeds_table
from queueing.policies import PCMU
from queueing.policies.registry import PAPERS_POLICIES

_SHOWN = 5


def papers_results(findings: Findings) -> list[Part]:
    """Return no parts unless the run selects on one of the paper's queues."""
    if not (findings.results and findings.is_reproduction):
        return []
    return [_selection(findings.results), *_seeds(findings.results.select), *_policies(findings.results)]


def _selection(results: Results) -> Part:
    selection = results.select
    simulated = results.simulate.under(PCMU) if results.simulate else {}
    under_pcmu = {name: row.simulated_regret for name, row in simulated.items()}
    rows = competing_without_bins(selection)
    best_head = [row for row in rows if row.kind == "head"][:1]
    shown = [row for row in rows if row.kind != "head" or row in best_head][:_SHOWN]
    table = filled_table(
        {
            "candidate": [row.name for row in shown],
            **pooled_columns(selection, shown, ("accuracy", "regret", "test_regret")),
            REGRETS["simulated_regret"]: [under_pcmu.get(row.name) for row in shown],
        }
    )
    lines = [
        f"The least validation regret of {len(rows):,} candidates is {selection.selected}'s.",
        REGRET_KEY,
    ]
    if selection.seeds:
        lines.append("Seeds count as one candidate, whose simulated regret is its first seed's.")
    return Part("The paper's choice of classifier", lines, table)


def _seeds(selection: SelectResult) -> list[Part]:
    if not (shown := selection.seeds[:_SHOWN]):
        return []
    return [
        Part(
            "The leading candidates over seeds",
            [],
            seeds_table(shown),
            seeds_key(shown, selection.is_held_out),
        )
    ]


def _policies(results: Results) -> list[Part]:
    if not (result := results.simulate):
        return []
    first = result.results[0].candidate
    by_name = {p.paper_name: row for p in PAPERS_POLICIES if (row := result.under(p).get(first))}
    rows = list(by_name.values())
    if len(rows) < 2:
        return []
    columns: dict[str, list[PolicyResult | None]] = {
        result.queue: [*rows],
        **policy_table.other_results(result, rows),
    }
    cells = (
        [row and f"{figure(row.cost)} ± {row.stderr:.2f}" for row in column] for column in columns.values()
    )
    table = ("policy", *columns), list(zip(by_name, *cells, strict=True))
    after = [
        "Each ± is a standard error of the simulation.",
        *policy_table.accounting_key(result, results.accounting),
        *policy_table.as_in_the_paper(result, results.select, results.is_preemptive),
    ]
    return [Part(f"The cost of the paper's policies on {first}, {results.preemption}", [], table, after)]
