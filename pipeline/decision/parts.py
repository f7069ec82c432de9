"""The decision as a few short parts, and the paper's results likewise, for the terminal and the report."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from evaluate.comparison.evaluators import PolicyResult
from evaluate.comparison.savings import targets_lost_to_baselines
from evaluate.replay.results import Replay
from pipeline.console import Table, figure, say, say_wrapped, show_table
from pipeline.decision.findings import Findings, Results, StaffResults
from pipeline.example import refusals
from pipeline.exports import FRESH_SCHEDULER, QUEUE, SCHEDULER
from pipeline.run.results import SelectResult
from pipeline.wording import policy_table, replay, savings, staffing, sureness, team
from pipeline.wording.names import REGRETS
from pipeline.wording.ranking import (
    REGRET_KEY,
    competing_without_bins,
    filled_table,
    pooled_columns,
    seeds_key,
    seeds_table,
)
from pipeline.wording.rule import plan_in_words, rule_table, scheduler_takes
from pipeline.wording.triage import triage_plan
from queueing.policies import PCMU
from queueing.policies.registry import PAPERS_POLICIES
from queueing.system.description import system_from

# The decision's table of the rule has at most this many rows. The report also has the whole of it.
MOST_RULE_ROWS = 10
_DEPLOY, _ASSUMES = "What to deploy", "What it assumes"
# With more columns than this, each header is folded, so that the table fits a terminal.
_UNFOLDED_COLUMNS, _HEADER_WIDTH = 3, 13
_SHOWN_ROWS = 5


@dataclass(frozen=True)
class Part:
    """Its fields are shown in their order."""

    title: str
    lines: list[str]
    table: Table | None = None
    after: list[str] = field(default_factory=list)
    command: str | None = None


@dataclass(frozen=True)
class Decision:
    """`scheduler` is the one file to deploy, if there is any, and `lead` the words that name it."""

    parts: list[Part]
    scheduler: Path | None = None
    lead: str = "The scheduler to deploy is"


def decide(found: Findings) -> Decision:
    """A selection's plan comes before those that staff and replay make for their own questions."""
    if found.results:
        decision = _of_selection(found, found.results)
    elif found.staff:
        decision = _of_staffing(found, found.staff)
    elif found.replay:
        decision = _of_replay(found, found.replay)
    else:
        decision = Decision([Part("What to do", triage_plan(found.triage.plan))] if found.triage else [])
    return replace(decision, parts=[part for part in decision.parts if part.lines or part.table])


def _deploy(
    findings: Findings, stage: str, file: str, words: list[str], warnings: Sequence[str] = ()
) -> Part:
    path, words = findings.path(stage, file), [*words[:1], *warnings, *words[1:]]
    if not (plan := findings.plan(stage, file)):
        lost = f"{path} is missing or was changed. To write it again, run:"
        return Part(_DEPLOY, [*words, lost], command=findings.command(f"stage={stage}"))
    if plan.rule.is_arrival_order:
        return Part(_DEPLOY, [*words, scheduler_takes(plan, path)])
    how_to_read, table = rule_table(plan, MOST_RULE_ROWS)
    return Part(_DEPLOY, [*words[:-1], f"{words[-1]} {how_to_read}"], table, [scheduler_takes(plan, path)])


def _of_selection(findings: Findings, results: Results) -> Decision:
    selection, system = results.select, results.system
    tried = selection.recommended.policy_costs
    doubts = (
        savings.beyond_noise(results.savings, system, bool(selection.rows), tried, selection.warnings)
        if results.savings
        else []
    )
    # The headline goes by the savings that the table shows, which may be those of simulate.
    lost = targets_lost_to_baselines(system, results.savings)
    headline = plan_in_words(selection.recommended, system, but=lost)
    in_headline = targets_lost_to_baselines(system, selection.recommended.savings)
    warnings = [warning for warning in selection.warnings if warning not in in_headline]
    parts = [
        _deploy(findings, "select", SCHEDULER, headline, warnings),
        _changes(findings, results),
        _head_count(findings, results),
        *_replayed(findings),
        Part("How sure that is", [*doubts, *sureness.in_brief(selection, system)]),
        Part(
            _ASSUMES,
            [
                *team.assumptions(system, results.savings_accounting),
                *team.derived_costs(selection.recommended, system),
                sureness.data(selection),
            ],
        ),
    ]
    return Decision(parts, findings.path("select", SCHEDULER))


def _changes(found: Findings, results: Results) -> Part:
    title, ways, system = "What it changes, by simulation", results.savings, results.system
    if not ways:
        words = "The saving was not simulated, as select.paths is 0. To measure it, run:"
        return Part(
            title,
            [words],
            command=found.command("stage=simulate", without=("simulate.policies", "simulate.candidates")),
        )
    after = [
        *savings.table_key(ways, results.candidates, system),
        *team.service(ways, system),
        *team.out_of_reach(results.select.recommended, system),
        *team.sharing(results.select.recommended.sharing),
    ]
    return Part(title, [], savings.savings_table(ways, system), after)


def _head_count(found: Findings, results: Results) -> Part:
    title = "How many reviewers"
    if not results.system.has_targets:
        return Part(title, [])
    if reason := found.run.once(refusals).get("staff"):
        return Part(title, [reason])
    if not (staff := found.staff):
        words = "For the fewest that meet the targets, under a plan and under today's orders, run:"
        return Part(title, [words], command=found.command("stage=staff"))
    model, chosen = staff.head_count.plan.model, results.select.recommended.model
    needs = f", which is for the model {model!r} and not {chosen!r}" if model != chosen else ""
    files = (
        f"Only if you change to that team, take its rota from {found.stored['staff'].folder}, with the "
        f"scheduler there{needs}. {staffing.COVER}"
    )
    return Part(title, [*staffing.head_count(staff.head_count, staff.system), files])


def _replayed(findings: Findings) -> list[Part]:
    """As a check on another stage's plan. The report has the rest."""
    if not findings.replay:
        return []
    system = system_from(findings.replay.queue)
    lines = [*replay.in_brief(findings.replay, system), *replay.drift(findings.replay, system)]
    return [Part("On the log's own jobs", lines)]


def _of_staffing(findings: Findings, staff: StaffResults) -> Decision:
    counted, system = staff.head_count, staff.system
    lines = [*staffing.head_count(counted, system), staffing.service(counted, system)]
    if chosen := findings.run.stored("select", SelectResult):
        lines.append(
            f"Until the team changes, the plan to deploy is {chosen.folder / SCHEDULER}, for the model "
            f"{chosen.result.recommended.model!r}."
        )
    words = plan_in_words(counted.plan, system, is_staffed=True)
    parts = [
        Part("How many reviewers", [*lines, f"Its queue file is {findings.path('staff', QUEUE)}"]),
        _deploy(findings, "staff", SCHEDULER, words, counted.warnings),
        *_replayed(findings),
        Part(_ASSUMES, staffing.assumptions(counted, system)),
    ]
    return Decision(parts, findings.path("staff", SCHEDULER), "For a team of that size, the scheduler is")


def _of_replay(findings: Findings, replayed: Replay) -> Decision:
    system, fitted = system_from(replayed.queue), replayed.plan
    parts = [
        Part("Whether the deployed plan still fits", replay.drift(replayed, system)),
        Part("What a plan would have changed", replay.plan(replayed, system)),
        Part("How far to trust the replay", replay.trust(replayed, system)),
        Part(_ASSUMES, replay.assumptions(replayed, system)),
    ]
    if replayed.drift:
        file, is_advised = FRESH_SCHEDULER, bool(replayed.drift.should_replan)
    else:
        file, is_advised = SCHEDULER, bool(fitted and not replay.is_dearer(fitted.result))
    if not (fitted and is_advised):
        return Decision(parts)
    if findings.run.holds("select") and not replayed.drift:
        chosen = findings.run.folder / "select" / SCHEDULER
        return Decision(parts, chosen, "The replay's plan is a check. The scheduler that select chose is")
    lost = replay.targets_lost(fitted, system)
    words = plan_in_words(fitted.plan, system, knows_classes=replayed.knows_classes, but=lost)
    parts.insert(1, _deploy(findings, "replay", file, words, fitted.warnings))
    return Decision(parts, findings.path("replay", file))


def show_parts(parts: list[Part]) -> None:
    for part in parts:
        say(f"\n{part.title}")
        say_wrapped(part.lines)
        if part.table:
            headers, rows = part.table
            show_table(
                None, headers if len(headers) <= _UNFOLDED_COLUMNS else list(map(_folded, headers)), rows
            )
        say_wrapped(part.after)
        if part.command:
            say(f"    {part.command}")


def _folded(header: str) -> str:
    return textwrap.fill(header, _HEADER_WIDTH)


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
    shown = [row for row in rows if row.kind != "head" or row in best_head][:_SHOWN_ROWS]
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
    if not (shown := selection.seeds[:_SHOWN_ROWS]):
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
