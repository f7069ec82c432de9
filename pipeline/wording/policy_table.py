"""The simulated policies as one table for the terminal."""

from collections.abc import Sequence

from evaluate.selection.comparison import PolicyResult, ignores_classifier
from pipeline.console import Table, figure
from pipeline.run.results import SelectResult, SimulateResult
from pipeline.wording.names import ACCOUNTING_KEYS, REGRETS, orders_key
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
    shown = sorted(shown, key=lambda row: row.policy not in _IGNORE_THE_CLASSIFIER)
    others = other_results(result, shown)
    rows: dict[tuple[str, str], tuple[object, ...]] = {}
    for row, *elsewhere in zip(shown, *others.values(), strict=True):
        names = "any" if row.policy in _IGNORE_THE_CLASSIFIER else row.candidate, row.policy
        figures = service_cells(row, system) if is_team else (row.simulated_regret, row.theoretical_regret)
        rows.setdefault(names, (*names, row.cost, row.stderr, *figures, *(r and r.cost for r in elsewhere)))
    regrets = REGRETS["simulated_regret"], "test regret" if is_held_out else REGRETS["regret"]
    more = service_headers(system) if is_team else regrets
    return ("candidate", "policy", "cost", "stderr", *more, *others), list(rows.values())


def as_in_the_paper(result: SimulateResult, selection: SelectResult, is_preemptive: bool) -> list[str]:
    """Give both readings of the gap that Pcμ closes, and the plan's saving over the paper's choice."""
    costs = {(row.candidate, row.policy): row.cost for row in result.results}
    first, best, lines = result.results[0].candidate, selection.recommended, []
    oracle, pcmu, naive = (costs.get((first, policy)) for policy in ("oracle", "pcmu", "naive"))
    if oracle and pcmu and naive and oracle < pcmu < naive:
        of_naive, of_pcmu = (naive - pcmu) / (naive - oracle), (naive - pcmu) / (pcmu - oracle)
        lines.append(
            f"On the queue {result.queue!r}, Pcμ closes {of_naive:.0%} of the gap from the naive rule to the "
            f"oracle. Its gain is {of_pcmu:.0%} of the gap that it leaves."
        )
    plan, rule = costs.get((best.candidate, best.policy)), costs.get((selection.selected, "pcmu"))
    if plan and rule and is_preemptive:
        lines.append(
            f"On the paper's choice, {selection.selected}, Pcμ costs {figure(rule)} with pre-emption and the "
            f"plan below {figure(plan)}, a saving of {1 - plan / rule:.1%}."
        )
    return lines
