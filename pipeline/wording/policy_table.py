"""The simulated policies as one table for the terminal."""

from collections.abc import Sequence

from evaluate.selection.comparison import PolicyResult, ignores_classifier
from pipeline.console import Table, figure
from pipeline.run.results import SelectResult, SimulateResult
from pipeline.wording.service_tables import service_cells, service_headers
from queueing.policies import POLICIES
from queueing.system import System
from queueing.theory.stand_in import is_beyond_theory

_IGNORE_THE_CLASSIFIER = [name for name, policy in POLICIES.items() if ignores_classifier(policy)]


def main_rows(results: Sequence[PolicyResult], selection: SelectResult, candidate: str) -> list[PolicyResult]:
    """Each policy on one candidate, and the plan. As in the decision, score_first goes by bins if it can."""
    on = {row.policy: row.candidate for row in results if row.candidate == candidate}
    if (bins := selection.roles["base_bins"], "score_first") in ((r.candidate, r.policy) for r in results):
        on["score_first"] = bins
    best = selection.recommended
    plan = None if best.policy == "fcfs" else (best.candidate, best.policy)
    return [
        row for row in results if on.get(row.policy) == row.candidate or (row.candidate, row.policy) == plan
    ]


def policy_table(result: SimulateResult, shown: Sequence[PolicyResult], system: System) -> Table:
    """A team gets its service in place of the paper's ratios."""
    is_team = is_beyond_theory(system)
    other_costs = [
        {(row.candidate, row.policy): row.cost for row in other.results}
        for other in result.other_queues.values()
    ]
    rows: dict[tuple[str, str], tuple[object, ...]] = {}
    for row in sorted(shown, key=lambda row: row.policy not in _IGNORE_THE_CLASSIFIER):
        names = "any" if row.policy in _IGNORE_THE_CLASSIFIER else row.candidate, row.policy
        figures = service_cells(row, system) if is_team else (row.simulated_regret, row.theoretical_regret)
        elsewhere = (costs.get((row.candidate, row.policy)) for costs in other_costs)
        rows.setdefault(names, (*names, row.cost, row.stderr, *figures, *elsewhere))
    more = service_headers(system) if is_team else ("over oracle", "in theory")
    return ("candidate", "policy", "cost", "stderr", *more, *result.other_queues), list(rows.values())


def as_in_the_paper(result: SimulateResult, selection: SelectResult) -> list[str]:
    """The plan against the paper's rule and choice, if both were simulated. For a run that pre-empts."""
    costs = {(row.candidate, row.policy): row.cost for row in result.results}
    plan = costs.get((selection.recommended.candidate, selection.recommended.policy))
    rule = costs.get((selection.selected, "pcmu"))
    if not (plan and rule) or plan >= rule:
        return []
    return [
        f"If reviews may be interrupted, as in the paper, its rule on {selection.selected} costs "
        f"{figure(rule)} and the plan {figure(plan)}, {1 - plan / rule:.1%} less."
    ]
