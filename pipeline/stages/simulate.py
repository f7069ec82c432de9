"""Check the choice: every policy on the same random jobs, under the run's queue and any others."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from evaluate.selection.candidates import Candidate, Role, queues_of
from evaluate.selection.comparison import compare, ignores_classifier
from evaluate.selection.derived_costs import with_costs
from evaluate.selection.savings import simulate_savings
from evaluate.selection.ways import Way
from pipeline import inputs
from pipeline.checks import check_policies
from pipeline.console import say, show_table, warn
from pipeline.job_record import JOBS, write_jobs
from pipeline.models.networks import load_network, usable_dqn
from pipeline.run import Run
from pipeline.run.candidates import stored_candidates
from pipeline.run.results import DqnResult, SimulateResult
from pipeline.run.stored import Stored
from pipeline.settings import SimulateSettings
from pipeline.stages import select, sweep
from pipeline.wording import service_tables
from pipeline.wording import team as team_wording
from pipeline.wording.plan import decision, load_warning
from queueing.errors import InputError, require_choice
from queueing.files import remove
from queueing.policies import POLICIES, Policy
from queueing.simulator.service import is_service_measured
from queueing.simulator.sorting import Rows
from queueing.system import System
from queueing.system.description import describe
from queueing.theory.stand_in import is_beyond_theory

# Without a list of candidates, up to this many more run under pcmu alone, to set theory against simulation.
_ALSO_RUN = 12
_SHOWN_ROWS = 24
_IGNORE_THE_CLASSIFIER = [name for name, policy in POLICIES.items() if ignores_classifier(policy)]
_TEAM_POLICIES = ("flagged_first", "score_first", "lookahead")

Pairs = list[tuple[Candidate, Policy]]


def execute(run: Run) -> Stored[SimulateResult]:
    check_policies(run)
    settings, selection = run.settings.simulate, run.once(select.execute)
    for name in settings.candidates or []:
        require_choice("simulate.candidates", name, run.once(stored_candidates))
    dqn = _dqn_to_simulate(run)

    used = {"simulate": replace(run.once(_settings), threads=None), "seed": run.settings.seed}
    given: dict[str, Any] = {"select": selection.identity, "dqn": dqn.identity if dqn else None}
    given |= {name: describe(other) for name, other in inputs.other_systems(run).items()}
    return run.step("simulate", SimulateResult, used, given, partial(_simulate, run, dqn))


def _settings(run: Run) -> SimulateSettings:
    """What the command line left unsaid follows the queue and the recommendation."""
    settings, system = run.settings.simulate, run.once(inputs.load_system)
    settings = replace(settings, paths=inputs.simulated_paths(run))
    if system.is_long_run and "simulate.preemptive" not in run.given:
        settings = replace(settings, preemptive=False)
    if "simulate.policies" in run.given:
        return settings
    recommended = run.once(select.execute).result.recommended.policy
    more = _TEAM_POLICIES if is_beyond_theory(system) else ()
    return replace(settings, policies=list(dict.fromkeys([*settings.policies, *more, recommended])))


def _dqn_to_simulate(run: Run) -> Stored[DqnResult] | None:
    """A stored network joins the default policies unasked."""
    is_listed = "dqn" in run.settings.simulate.policies
    if "simulate.policies" in run.given and not is_listed:
        return None
    dqn = usable_dqn(run, run.once(stored_candidates))
    if is_listed and not dqn:
        raise InputError(
            "Policy dqn needs a network for these candidates. First run:\n" + run.command("stage=dqn")
        )
    return dqn


def _simulate(run: Run, dqn: Stored[DqnResult] | None, folder: Path) -> tuple[SimulateResult, list[str]]:
    settings, seed = run.once(_settings), run.settings.seed
    selection, candidates = run.once(select.execute).result, run.once(stored_candidates)
    best = selection.recommended
    system = with_costs(run.once(inputs.load_system), best.derived_costs)
    roles = {role: candidates[name] for role, name in selection.roles.items()}
    pairs, for_theory = _pairs(run, roles, dqn.result if dqn else None)
    elsewhere = [
        pair for pair in pairs if settings.candidates or pair[0] in (roles["base"], roles["recommended"])
    ]

    way = Way(roles["recommended"], best.policy, best.settings)
    simulated = {candidate for candidate, _ in pairs + for_theory}
    compare_on = partial(
        compare,
        rows=_test_rows(run, simulated) if settings.jobs == "rows" else {},
        lookahead=best.settings,
        paths=settings.paths,
        seed=seed,
        accounting=settings.accounting,
        preemptive=settings.preemptive,
        threads=settings.threads,
    )
    result = SimulateResult(
        **vars(compare_on(system, pairs + for_theory)),
        queue=inputs.queue_name(run),
        other_queues={
            name: compare_on(other, elsewhere) for name, other in inputs.other_systems(run).items()
        },
        savings=simulate_savings(system, roles, way, settings.paths, seed, settings.accounting),
    )
    if not settings.record:
        remove(folder / JOBS)
        return result, []
    write_jobs(folder / JOBS, system, way, settings.paths, seed)
    return result, [JOBS]


def _pairs(run: Run, roles: dict[Role, Candidate], dqn: DqnResult | None) -> tuple[Pairs, Pairs]:
    """The candidates and policies that were asked for, and those that only test the theory."""
    settings, candidates = run.once(_settings), run.once(stored_candidates)
    is_team = is_beyond_theory(run.once(inputs.load_system))
    names = settings.candidates or [roles["base"].name, roles["selected"].name, roles["recommended"].name]
    policies = [POLICIES[name] for name in dict.fromkeys(settings.policies) if name != "dqn"]
    pairs = [(candidates[name], policy) for name in dict.fromkeys(names) for policy in policies]
    if dqn and (dqn.candidate in names or "dqn" in settings.policies):
        pairs.append((candidates[dqn.candidate], load_network(run, dqn.best)))
    if is_team and not settings.candidates and "score_first" in settings.policies:  # as in the savings
        pairs = list(dict.fromkeys([*pairs, (roles["base_bins"], POLICIES["score_first"])]))
    if settings.candidates or "pcmu" not in settings.policies or is_team:
        return pairs, []
    rest = [c for c in candidates.values() if c.kind in ("threshold", "prediction") and c.name not in names]
    return pairs, [(candidate, POLICIES["pcmu"]) for candidate in rest[:_ALSO_RUN]]


def _test_rows(run: Run, candidates: set[Candidate]) -> dict[str, Rows]:
    has_heads = "sweep" in run.once(select.execute).origin.inputs
    table = sweep.load_heads(run)[1] if has_heads else run.once(inputs.load_table)
    sample = table.test or table.val
    if missing := [candidate.name for candidate in candidates if candidate.model not in sample.values]:
        raise InputError(
            f"Only the leading heads keep their rows, and {missing[0]} does not. Use simulate.jobs=matrix."
        )
    return {c.name: Rows(sample.true_class, queues_of(sample, c.model, c.routes)) for c in candidates}


def show(run: Run, stored: Stored[SimulateResult]) -> None:
    result, system = stored.result, run.once(inputs.load_system)
    selection = run.once(select.execute).result
    inputs.show_reading(run, selection.reading)
    inputs.show_notes(run, [*selection.notes, *load_warning(system)])
    if not all(row.is_settled for row in result.results):
        unsettled = dict.fromkeys(row.policy for row in result.results if not row.is_settled)
        warn(f"{team_wording.UNSETTLED} That was under {', '.join(unsettled)}.")
    _show_policies(result, system, run.once(_settings))
    if is_service_measured(system):
        headers, rows = service_tables.class_table(result.results, selection.recommended, system)
        more = f", the first {_SHOWN_ROWS} rows" if len(rows) > _SHOWN_ROWS else ""
        show_table(f"The same by class{more}", headers, rows[:_SHOWN_ROWS])
    if run.once(_settings).preemptive:
        title = "A deployed plan does not pre-empt, so the recommendation is judged by these costs instead"
        show_table(title, *service_tables.savings_table(result.savings, system), digits=3)
    say("\n" + "\n".join(decision(selection, result.savings, system)))
    if JOBS in stored.files:
        say(f"Each job under the recommended plan is in {stored.folder / JOBS}")


def _show_policies(result: SimulateResult, system: System, settings: SimulateSettings) -> None:
    """A team gets its service in place of the paper's ratios."""
    is_team = is_beyond_theory(system)
    other_costs = [
        {(row.candidate, row.policy): row.cost for row in other.results}
        for other in result.other_queues.values()
    ]
    rows: dict[tuple[str, str], tuple[object, ...]] = {}
    for row in sorted(result.results, key=lambda row: row.policy not in _IGNORE_THE_CLASSIFIER):
        names = "any" if row.policy in _IGNORE_THE_CLASSIFIER else row.candidate, row.policy
        ratios = row.simulated_regret, row.theoretical_regret
        figures = service_tables.service_cells(row, system) if is_team else ratios
        elsewhere = (costs.get((row.candidate, row.policy)) for costs in other_costs)
        rows.setdefault(names, (*names, row.cost, row.stderr, *figures, *elsewhere))
    span = "in the long run" if system.is_long_run else f"over {settings.paths:,} paths"
    preemption = "with" if settings.preemptive else "without"
    title = f"Cost on {result.queue} at load {result.load:.3f}, {span}, {preemption} pre-emption"
    more = service_tables.service_headers(system) if is_team else ("over oracle", "in theory")
    headers = ("candidate", "policy", "cost", "stderr", *more, *result.other_queues)
    show_table(title, headers, rows.values(), digits=3)
