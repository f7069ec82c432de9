"""The paper's own results on this run's data, with which a reproduction starts."""

from pipeline.decision.findings import Findings, Results
from pipeline.decision.parts import Part
from pipeline.wording import policy_table
from pipeline.wording.names import PAPER_NAMES, REGRETS
from pipeline.wording.ranking import REGRET_KEY, competing_without_bins, filled_table

_SHOWN = 5


def papers_results(findings: Findings) -> list[Part]:
    """Return no parts unless the run selects on one of the paper's queues."""
    if not (findings.results and findings.is_reproduction):
        return []
    return [_selection(findings.results), *_policies(findings.results)]


def _selection(results: Results) -> Part:
    selection = results.select
    simulated = results.simulate.results if results.simulate else []
    under_pcmu = {row.candidate: row.simulated_regret for row in simulated if row.policy == "pcmu"}
    rows = competing_without_bins(selection)
    best_head = [row for row in rows if row.kind == "head"][:1]
    shown = [row for row in rows if row.kind != "head" or row in best_head][:_SHOWN]
    table = filled_table(
        {
            "candidate": [row.name for row in shown],
            "validation accuracy": [row.accuracy for row in shown],
            REGRETS["regret"]: [row.regret for row in shown],
            REGRETS["test_regret"]: [row.test_regret for row in shown],
            REGRETS["simulated_regret"]: [under_pcmu.get(row.name) for row in shown],
        }
    )
    picked = f"The least validation regret of {len(rows):,} candidates is {selection.selected}'s."
    return Part("The paper's choice of classifier", [f"{picked} {REGRET_KEY}"], table)


def _policies(results: Results) -> list[Part]:
    if not (result := results.simulate):
        return []
    first = result.results[0].candidate
    by_policy = {row.policy: row for row in reversed(result.results) if row.candidate == first}
    rows = [by_policy[policy] for policy in PAPER_NAMES if policy in by_policy]
    if len(rows) < 2:
        return []
    others = policy_table.other_costs(result, rows)
    table = (
        ("policy", result.queue, *others),
        list(
            zip(
                (PAPER_NAMES[row.policy] for row in rows),
                (row.cost for row in rows),
                *others.values(),
                strict=True,
            )
        ),
    )
    after = [
        *policy_table.accounting_key(result, results.accounting),
        *policy_table.as_in_the_paper(result, results.select, results.is_preemptive),
    ]
    return [Part(f"The cost of the paper's policies on {first}, {results.preemption}", [], table, after)]
