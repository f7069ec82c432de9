"""The simulated policies as one table for the terminal."""

from collections.abc import Sequence

from evaluate.comparison.baselines import BASELINES
from evaluate.comparison.evaluators import PolicyResult
from pipeline.console import Table, figure
from pipeline.run.results import SelectResult, SimulateResult
from pipeline.wording.names import ACCOUNTING_KEYS, REGRETS, UNTUNED_KEY, orders_key
from pipeline.wording.team import service_cells, service_headers
from queueing.policies import NAIVE, ORACLE, PCMU, POLICIES, policy_named
from queueing.policies.network import DQN
from queueing.system import System
from queueing.theory.limit import is_beyond_theory


def main_rows(results: Sequence[PolicyResult], selection: SelectResult, candidate: str) -> list[PolicyResult]:
    """Pick each policy on one candidate, and the plan. As in the decision, a baseline may have bins."""
    on = {row.policy: row.candidate for row in results if row.candidate == candidate}
    bins = selection.roles["base_bins"]
    by_bins = [row.policy for row in results if row.candidate == bins and row.policy in BASELINES]
    on |= {policy: bins for policy in by_bins if BASELINES[policy] == "base_bins"}
    best = selection.recommended
    plan = (best.candidate, best.policy) if policy_named(best.policy).uses_scores else None
    return [
        row for row in results if on.get(row.policy) == row.candidate or (row.candidate, row.policy) == plan
    ]


def in_brief(result: SimulateResult, selection: SelectResult, system: System) -> list[PolicyResult]:
    """The main rows on the base model, and the paper's rule on its own choice if the decision has that."""
    rows = main_rows(result.results, selection, selection.roles["base"])
    if not is_beyond_theory(system) and (papers_choice := result.under(PCMU).get(selection.selected)):
        rows.append(papers_choice)
    return list(dict.fromkeys(rows))


def policy_key(rows: Sequence[PolicyResult], system: System, is_preemptive: bool) -> list[str]:
    lines = list(filter(None, [orders_key(row.policy for row in rows)]))
    # Results do not say whether a user's policy has a grid.
    if any(row.policy not in POLICIES or POLICIES[row.policy].grid for row in rows if row.policy != DQN.name):
        lines.append(UNTUNED_KEY)
    if not is_beyond_theory(system):
        lines.append(
            "Simulated regret is the cost over the oracle's. The next column is its limit in heavy traffic, "
            "in that row's order, where both oracles tie."
        )
    if is_preemptive:
        lines.append("Here an arrival may interrupt a review. A deployed plan does not, so its costs differ.")
    return lines


def accounting_key(result: SimulateResult, accounting: str) -> list[str]:
    """Say what each column charges, where the two accountings stand side by side."""
    lines = []
    for name, comparison in result.other_accounting.items():
        line = f"{ACCOUNTING_KEYS[accounting]} By {name}, {ACCOUNTING_KEYS[name].lower()}"
        if unsettled := dict.fromkeys(row.policy for row in comparison.results if not row.is_settled):
            line += f" Under {', '.join(unsettled)} some job never ended, so its cost is higher still."
        lines.append(line)
    return lines


def other_results(
    result: SimulateResult, rows: Sequence[PolicyResult]
) -> dict[str, list[PolicyResult | None]]:
    """Return the same rows on each other queue, and under the other accounting."""
    columns = {}
    accountings = {f"{result.queue} by {name}": other for name, other in result.other_accounting.items()}
    for name, comparison in (result.other_queues | accountings).items():
        by_pair = {(row.candidate, row.policy): row for row in comparison.results}
        columns[name] = [by_pair.get((row.candidate, row.policy)) for row in rows]
    return columns


def policy_table(
    result: SimulateResult, shown: Sequence[PolicyResult], system: System, is_held_out: bool
) -> Table:
    """A team gets its service in place of the paper's ratios."""
    is_team = is_beyond_theory(system)
    shown = sorted(shown, key=lambda row: policy_named(row.policy).uses_scores)
    others = other_results(result, shown)
    rows: dict[tuple[str, str], tuple[object, ...]] = {}
    for row, *elsewhere in zip(shown, *others.values(), strict=True):
        names = row.candidate if policy_named(row.policy).uses_scores else "any", row.policy
        figures = service_cells(row, system) if is_team else (row.simulated_regret, row.theoretical_regret)
        rows.setdefault(names, (*names, row.cost, row.stderr, *figures, *(r and r.cost for r in elsewhere)))
    regrets = REGRETS["simulated_regret"], "test regret" if is_held_out else REGRETS["regret"]
    more = service_headers(system) if is_team else regrets
    return ("candidate", "policy", "cost", "stderr", *more, *others), list(rows.values())


def as_in_the_paper(result: SimulateResult, selection: SelectResult, is_preemptive: bool) -> list[str]:
    """Give both readings of the gap that Pcμ closes, and the plan's saving over the paper's choice."""
    costs = {(row.candidate, row.policy): row.cost for row in result.results}
    first, best, lines = result.results[0].candidate, selection.recommended, []
    oracle, pcmu, naive = (costs.get((first, policy.name)) for policy in (ORACLE, PCMU, NAIVE))
    if oracle and pcmu and naive and oracle < pcmu < naive:
        of_naive, of_pcmu = (naive - pcmu) / (naive - oracle), (naive - pcmu) / (pcmu - oracle)
        lines.append(
            f"On the queue {result.queue!r}, Pcμ closes {of_naive:.0%} of the gap from the naive rule to the "
            f"oracle. Its gain is {of_pcmu:.0%} of the gap that it leaves."
        )
    plan, rule = costs.get((best.candidate, best.policy)), costs.get((selection.selected, PCMU.name))
    if plan and rule and is_preemptive:
        lines.append(
            f"On the paper's choice, {selection.selected}, Pcμ costs {figure(rule)} with pre-emption and the "
            f"plan below {figure(plan)}, a saving of {1 - plan / rule:.1%}."
        )
    return lines
