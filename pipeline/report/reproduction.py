"""What a run on one of the paper's queues adds: the paper's results, and its figures in its own order."""

from collections.abc import Iterator
from dataclasses import replace

from pipeline.installation import command
from pipeline.report import policies, selection
from pipeline.report.content import Command, Item, KeyFigure, Section, Table
from pipeline.report.findings import Findings, SelectionResults
from pipeline.report.formatting import REGRET_NAMES, REGRET_NOTE, number
from queueing.policies import FCFS, NAIVE, ORACLE, PCMU
from queueing.policies.registry import PAPERS_POLICIES

_MAX_ROWS = 5
_ALL_QUEUES = "other_queues=[paper,arrival_shift,service_shift,mixed_costs,rare_toxic]"
# In the paper's order: what each shows, and what a run needs to make it. Figure 1 is a sketch, and Tables 1
# and 2 are notation.
_CONTENTS = {
    "Figure 2": ("Deep Q-learning over its settings", "dqn"),
    "Figure 3": ("The best Q-network against index rules", "dqn"),
    "Figure 4a": ("The best split of the workload", "simulate"),
    "Figure 4b": ("Each queue's workload", "simulate"),
    "Figure 5a": ("Cost under steady rates", "queues"),
    "Figure 5b": ("Cost under shifting arrival rates", "queues"),
    "Figure 5c": ("Cost under shifting service rates", "queues"),
    "Figure 6": ("Cost under quadratic and cubic costs", "queues"),
    "Figure 7a": ("Regret against accuracy", "sweep"),
    "Figure 7b": ("Regret against the worst class's accuracy", "sweep"),
    "Figure 8a": ("Theory against simulation: thresholds", "thresholds"),
    "Figure 8b": ("Theory against simulation: models", "models"),
    "Figure 9a": ("Training methods", "sweep"),
    "Figure 9b": ("Training methods, with rare toxic comments", "sweep"),
    "Table 3": ("Accuracy on test data", "test rows"),
    "Table 4": ("Accuracy on validation data", "simulate"),
    "Figure 10a": ("Triage, where filtering is costly", "triage"),
    "Figure 10b": ("Triage, where hiring is costly", "triage"),
    "Figure 10c": ("Triage, with a trade-off", "triage"),
}


def result_tables(results: SelectionResults) -> list[Table]:
    """Tabulate the paper's two results: its choice of classifier, and what its policies cost."""
    return [_choice_table(results), *_policies_table(results)]


def key_figures(results: SelectionResults) -> Iterator[KeyFigure]:
    """Yield the regret of the paper's choice, and the share of the naive rule's gap that Pcμ closes."""
    choice = next(row for row in results.select.candidates if row.name == results.select.selected)
    regret = selection.seed_mean_columns(results.select, [choice], ["regret"])[REGRET_NAMES["regret"]][0]
    yield KeyFigure(
        f"{regret:.3f}", f"validation regret of the paper's choice, {choice.name}", "1 is perfect"
    )
    if (costs := _oracle_pcmu_naive(results)) and costs[0] < costs[1] < costs[2]:
        oracle, pcmu, naive = costs
        label = "of the gap from the naive rule to the oracle is closed by Pcμ"
        yield KeyFigure(f"{(naive - pcmu) / (naive - oracle):.0%}", label, f"Simulated {results.preemption}")


def _oracle_pcmu_naive(results: SelectionResults) -> tuple[float, float, float] | None:
    """Return these three policies' costs on the base candidate, if they were simulated."""
    if not results.simulate:
        return None
    candidate = results.simulate.results[0].candidate
    oracle, pcmu, naive = (
        results.simulate.for_policy(policy).get(candidate) for policy in (ORACLE, PCMU, NAIVE)
    )
    return (oracle.cost, pcmu.cost, naive.cost) if oracle and pcmu and naive else None


def claims_in_words(results: SelectionResults) -> list[str]:
    """Give both readings of the gap that Pcμ closes, and the plan's saving over the paper's choice."""
    assert results.simulate
    sentences, plan, choice = [], results.select.recommended, results.select.selected
    oracle, pcmu, naive = _oracle_pcmu_naive(results) or (0, 0, 0)
    if pcmu and not oracle < pcmu < naive:
        sentences.append("Unlike in the paper, Pcμ's cost is not between the oracle's and the naive rule's.")
    elif pcmu:
        sentences.append(
            f"On the queue {results.simulate.queue!r}, Pcμ closes {(naive - pcmu) / (naive - oracle):.0%} of "
            "the gap from the naive rule to the oracle. (naive − Pcμ)/(Pcμ − oracle) is "
            f"{(naive - pcmu) / (pcmu - oracle):.0%}."
        )
    costs = {(row.candidate, row.policy): row.cost for row in results.simulate.results}
    fcfs = results.simulate.for_policy(FCFS).get(results.simulate.results[0].candidate)
    if fcfs and fcfs.cost < pcmu:
        sentences.append(f"FCFS, which the paper leaves out, costs less than Pcμ here: {number(fcfs.cost)}.")
    plan_cost, choice_cost = costs.get((plan.candidate, plan.policy)), costs.get((choice, PCMU.name))
    if plan_cost and choice_cost and results.is_preemptive:
        sentences.append(
            f"On the paper's choice, {choice}, Pcμ costs {number(choice_cost)} with pre-emption and our plan "
            f"{number(plan_cost)}, a saving of {1 - plan_cost / choice_cost:.1%}."
        )
    return sentences


def _choice_table(results: SelectionResults) -> Table:
    simulated = results.simulate.for_policy(PCMU) if results.simulate else {}
    candidates = selection.papers_candidates(results.select)
    best_head = [row for row in candidates if row.kind == "head"][:1]
    rows = [row for row in candidates if row.kind != "head" or row in best_head][:_MAX_ROWS]
    columns = {
        "candidate": [row.name for row in rows],
        **selection.seed_mean_columns(results.select, rows, ("accuracy", "regret", "test_regret")),
        REGRET_NAMES["simulated_regret"]: [
            simulated[row.name].simulated_regret if row.name in simulated else None for row in rows
        ],
    }
    title = (
        f"The paper's choice of classifier is {results.select.selected}, of {len(candidates):,} candidates"
    )
    caption = REGRET_NOTE
    if results.select.seeds:
        caption += " Seeds count as one candidate, whose simulated regret is its first seed's."
    return Table.from_columns("papers_choice", title, columns, caption=caption, max_rows=_MAX_ROWS, digits=4)


def _policies_table(results: SelectionResults) -> Iterator[Table]:
    if not (simulation := results.simulate):
        return
    candidate = simulation.results[0].candidate
    rows = {p.paper_name: row for p in PAPERS_POLICIES if (row := simulation.for_policy(p).get(candidate))}
    if len(rows) < 2:
        return
    columns: dict[str, list] = {"policy": list(rows)}
    by_queue: dict[str, list] = {simulation.queue: list(rows.values())}
    by_queue |= policies.rows_elsewhere(simulation, list(rows.values()))
    for header, column in by_queue.items():
        columns[header] = [row and f"{number(row.cost)} ± {row.stderr:.2f}" for row in column]
    title = f"The cost of the paper's policies on {candidate}, {results.preemption}, ± a standard error"
    caption = " ".join(
        [*policies.accounting_notes(simulation, results.accounting), *claims_in_words(results)]
    )
    yield Table.from_columns("papers_policies", title, columns, caption=caption)


def with_papers_figures_first(findings: Findings, sections: list[Section]) -> list[Section]:
    """Move the items that have a number in the paper to one section, and list those that the run lacks."""
    numbered = {item.number: item for section in sections for item in section.items if item.number}
    items: list[Item] = [
        replace(item, name=label.lower().replace(" ", "_"), title=f"{label}. {item.title}")
        for label in _CONTENTS
        if (item := numbered.get(label)) and item.is_informative()
    ]
    source = "Their numbers are computed from this run, unless a caption says otherwise."
    others = [replace(s, items=[item for item in s.items if not item.number]) for s in sections]
    missing = Section("The paper's figures that this run lacks", _missing_figures(findings, numbered))
    return [Section("The paper's figures", [source], items, is_open=True), missing, *others]


def _missing_figures(findings: Findings, made: dict[str, Item]) -> list[str]:
    """List the figures that are not shown, each set of them with the command that makes it."""
    paragraphs: list[str] = []
    by_command: dict[str, list[str]] = {}
    for label, (subject, need) in _CONTENTS.items():
        if label not in made:
            by_command.setdefault(_command_for(findings, need), []).append(f"{label}: {subject}.")
        elif not made[label].is_informative():
            paragraphs.append(f"{label}: {subject}. On this run's data it has nothing to compare.")
    for line, figures in by_command.items():
        paragraphs += [f"{' '.join(figures)} Run:", Command(line)]
    if command("experiment=paper") in by_command:
        paragraphs.append(
            "experiment=paper needs a GPU. experiment=demo makes the same from generated comments."
        )
    return paragraphs


def _command_for(findings: Findings, need: str) -> str:
    """Return the command that meets a need: on this run where its data allows, and else on the paper's."""
    results, whole_paper = findings.selection, command("experiment=paper")
    if not results:
        return whole_paper if need == "sweep" else command("experiment=tables", _stages_for(need, False))
    has_models, has_rows = bool(results.select.models), bool(results.select.rows)
    models = {candidate.model for candidate in results.candidates.values()}
    is_possible = {"sweep": has_models, "triage": has_rows, "test rows": False, "models": len(models) > 1}
    if not is_possible.get(need, True):
        return whole_paper
    changes = [_stages_for(need, was_swept="sweep" in findings.stored["select"].origin.inputs)]
    if need in ("queues", "sweep"):
        changes.append(_ALL_QUEUES)
    if need == "thresholds" and has_rows:
        changes.append("thresholds=[0.05,0.5,0.95]")
    return findings.command(*changes, without=("stage", "simulate.policies", "simulate.candidates"))


def _stages_for(need: str, was_swept: bool) -> str:
    """Return the setting of stages. Without a sweep that the run had, select would drop its heads."""
    optional = {"sweep": was_swept or need == "sweep", "dqn": need == "dqn", "triage": need == "triage"}
    stages = ("sweep", "select", "dqn", "simulate", "triage", "report")
    return f"stages=[{','.join(stage for stage in stages if optional.get(stage, True))}]"
