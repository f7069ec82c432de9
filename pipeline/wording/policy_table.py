"""The simulated policies as one table for the terminal."""

from collections.abc import Sequence

from evaluate.selection.comparison import PolicyResult, ignores_classifier
from pipeline.console import Table, figure
from pipeline.run.results import SelectResult, SimulateResult
from pipeline.wording.names import PAPER_NAMES, orders_key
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


def in_brief(results: Sequence[PolicyResult], selection: SelectResult, system: System) -> list[PolicyResult]:
    """The main rows on the base model, and the paper's rule on its own choice if the decision has that."""
    rows = main_rows(results, selection, selection.roles["base"])
    if not is_beyond_theory(system):
        rows += [row for row in results if (row.candidate, row.policy) == (selection.selected, "pcmu")]
    return list(dict.fromkeys(rows))


def policy_key(rows: Sequence[PolicyResult], system: System, is_preemptive: bool) -> list[str]:
    lines = [orders_key(row.policy for row in rows)]
    if not is_beyond_theory(system):
        lines.append("In theory is the cost over the oracle's in heavy traffic, where both oracles tie.")
    if is_preemptive:
        lines.append("Here an arrival may interrupt a review. A deployed plan does not, so its costs differ.")
    return lines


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
    """The paper's own comparison, and the plan's against its rule and choice. For a run that pre-empts."""
    costs = {(row.candidate, row.policy): row.cost for row in result.results}
    base, best = selection.roles["base"], selection.recommended
    papers = [
        f"{name} {figure(costs[base, own])}" for own, name in PAPER_NAMES.items() if (base, own) in costs
    ]
    plan, rule = costs.get((best.candidate, best.policy)), costs.get((selection.selected, "pcmu"))
    if not (plan and rule and len(papers) > 1):
        return []
    return [
        f"With pre-emption, as in the paper, its policies cost: {', '.join(papers)} (on {base}).",
        f"On the paper's choice, {selection.selected}, Pcμ then costs {figure(rule)} and the plan below "
        f"{figure(plan)}, a saving of {1 - plan / rule:.1%}.",
    ]
