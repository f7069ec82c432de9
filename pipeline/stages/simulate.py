"""The simulate stage: compare policies on the candidates from `select`, with common random numbers.

A strategy is a candidate with a policy, and the plan is the recommended strategy. A command is explicit if it
names both its policies and its candidates. It then simulates only those, and shows no savings.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from evaluate.candidates import Candidate, Role, assign_queues, with_rows
from evaluate.comparison.baselines import BASELINES, baselines, headline_baseline
from evaluate.comparison.diagnostics import heavy_tail_warnings
from evaluate.comparison.evaluators import budgeted_paths, compare
from evaluate.comparison.savings import Saving
from evaluate.comparison.strategy import Strategy
from evaluate.comparison.targets import with_costs
from evaluate.inputs.headers import SIMULATOR_RECORD
from evaluate.score_table import ScoreTable
from evaluate.selection.decision import measure_savings
from evaluate.selection.ranking import first_seeds
from pipeline import inputs
from pipeline.checks import allowed_policies, listed_policies
from pipeline.console import say, say_wrapped, warn
from pipeline.exports import write_csv
from pipeline.inputs import stored_candidates
from pipeline.models import load_network, usable_dqn
from pipeline.report import policies as policy_report
from pipeline.report import terminal
from pipeline.report.findings import Findings, StoredStages
from pipeline.report.reproduction import claims_in_words
from pipeline.report.service import UNSETTLED_WARNING
from pipeline.run import Run
from pipeline.run.results import DqnResult, SimulateResult
from pipeline.run.stored import Stored
from pipeline.settings import SimulateSettings
from pipeline.stages import select, sweep
from queueing.errors import InputError, require_choice
from queueing.policies import PCMU, POLICIES
from queueing.policies.network import DQN
from queueing.policies.policy import JointPolicy, ResolvedPolicy, Settings
from queueing.policies.registry import refuse_weighted_policies
from queueing.simulator import simulate
from queueing.simulator.jobs import Rows
from queueing.simulator.service import JOBS_PER_PATH, is_service_measured, min_replications
from queueing.system import System
from queueing.system.description import describe
from queueing.system.presets import PAPERS_QUEUES
from queueing.theory.limit import is_beyond_theory

# By default, up to this many more candidates run under pcmu, to compare theoretical and simulated regret.
_EXTRA_CANDIDATES = 12
# An explicit command stores savings but does not show them, so it divides their replications by this.
_ROUGH_PATHS_DIVISOR = 50
_MAX_OTHER_PATHS = 10_000  # for `_other_accountings`, as whole sojourns take far longer to simulate
_RECORDED_JOBS = 100_000  # about as many rows as a spreadsheet opens with ease
JOBS = "jobs.csv"


def execute(run: Run) -> Stored[SimulateResult]:
    """Simulate the policies, unless the run folder has results for these settings and this selection."""
    run.once(listed_policies)
    settings, selection = run.settings.simulate, run.once(select.execute)
    for name in settings.candidates or []:
        require_choice("simulate.candidates", name, run.once(stored_candidates))
    dqn = _dqn_to_simulate(run)

    policies = list(dict.fromkeys([*settings.policies, *(policy.name for policy in run.once(_policies))]))
    effective = replace(run.once(_settings), threads=None, policies=policies)  # threads change no result
    step_settings = {"simulate": effective, "seed": run.settings.seed}
    step_inputs: dict[str, Any] = {"select": selection.identity, "dqn": dqn.identity if dqn else None}
    step_inputs |= {name: describe(other) for name, other in inputs.other_systems(run).items()}
    step_inputs |= inputs.policy_identity(settings.policies)
    return run.step(
        "simulate", SimulateResult, step_settings, step_inputs, partial(_simulate, run, dqn), retired=[JOBS]
    )


def _settings(run: Run) -> SimulateSettings:
    """Return `simulate.*`, with the defaults for `paths` and `preemptive` adapted to the queue."""
    settings, system = run.settings.simulate, run.once(inputs.load_system)
    settings = replace(settings, paths=inputs.simulated_paths(run))
    if system.is_long_run and "simulate.preemptive" not in run.overridden_keys:
        settings = replace(settings, preemptive=False)
    return settings


def _recommended_policy(run: Run) -> ResolvedPolicy:
    allowed = {policy.name: policy for policy in run.once(allowed_policies)}
    return allowed[run.once(select.execute).result.recommended.policy]


def _table(run: Run) -> ScoreTable:
    has_heads = "sweep" in run.once(select.execute).origin.inputs
    return sweep.load_heads(run)[1] if has_heads else run.once(inputs.load_table)


def _candidates(run: Run) -> dict[str, Candidate]:
    """Return the stored candidates with their rows, from which sorts and weight bands are made."""
    table = None if run.settings.published else run.once(_table)
    return {candidate.name: candidate for candidate in with_rows(run.once(stored_candidates).values(), table)}


def _tuned(run: Run) -> dict[str, Settings]:
    return {
        name: saving.settings for name, saving in run.once(select.execute).result.recommended.savings.items()
    }


def _policies(run: Run) -> list[ResolvedPolicy]:
    """Return `simulate.policies`. Unless the user set it, add the recommended policy and any competitors."""
    system, policies = run.once(inputs.load_system), run.once(listed_policies)
    if "simulate.policies" in run.overridden_keys:
        return policies
    if is_beyond_theory(system) or run.settings.select.policies:
        policies = [*policies, *map(POLICIES.__getitem__, BASELINES), *run.once(allowed_policies)]
    return list(dict.fromkeys([*policies, _recommended_policy(run)]))


def _dqn_to_simulate(run: Run) -> Stored[DqnResult] | None:
    """Return the result of `dqn`, unless it is unusable or the user's list of policies leaves it out."""
    is_listed = DQN.name in run.settings.simulate.policies
    if "simulate.policies" in run.overridden_keys and not is_listed:
        return None
    dqn = usable_dqn(run, run.once(stored_candidates))
    if is_listed and not dqn:
        raise InputError(
            "Policy dqn needs a network for these candidates. First run:\n" + run.command("stage=dqn")
        )
    return dqn


def _simulate(run: Run, dqn: Stored[DqnResult] | None, folder: Path) -> tuple[SimulateResult, list[str]]:
    settings, seed = run.once(_settings), run.settings.seed
    selection, candidates = run.once(select.execute).result, run.once(_candidates)
    recommended = selection.recommended
    system = with_costs(run.once(inputs.load_system), recommended.derived_costs)
    roles = {role: candidates[name] for role, name in selection.roles.items()}
    plan = Strategy(
        roles["recommended"], _recommended_policy(run), recommended.settings, recommended.weight_shrinkage
    )
    asked, for_theory = _strategies(run, roles, plan, dqn.result if dqn else None)
    on_other_queues = [
        s for s in asked if settings.candidates or s.candidate in (roles["base"], plan.candidate)
    ]
    # The other accounting covers only the strategies that the tables show. It skips a Q-network (a
    # `JointPolicy`), which may never serve some queue, so that sojourns would be infinite.
    index_strategies = [
        strategy
        for strategy in on_other_queues
        if not isinstance(strategy.policy, JointPolicy)
        and (settings.candidates or strategy.candidate is roles["base"] or strategy.policy is plan.policy)
    ]

    simulated = {strategy.candidate for strategy in asked + for_theory}
    compare_on = partial(
        compare,
        rows=_test_rows(run, simulated) if settings.jobs == "rows" else {},
        paths=settings.paths,
        seed=seed,
        accounting=settings.accounting,
        preemptive=settings.preemptive,
        threads=settings.threads,
    )
    savings = _savings(run, system, roles, plan)
    result = SimulateResult(
        **vars(compare_on(system, asked + for_theory)),
        queue=inputs.queue_name(run),
        other_queues={
            name: compare_on(other, on_other_queues) for name, other in inputs.other_systems(run).items()
        },
        savings=savings,
        baseline=headline_baseline(savings),
        has_rough_savings=_has_rough_savings(run),
        other_accounting={
            name: compare_on(
                system, index_strategies, accounting=name, paths=min(settings.paths, _MAX_OTHER_PATHS)
            )
            for name in _other_accountings(run)
            if index_strategies
        },
    )
    if not settings.record:
        return result, []
    _write_jobs(folder / JOBS, system, plan, settings.paths, seed)
    return result, [JOBS]


def _other_accountings(run: Run) -> list[str]:
    """Return the other way to charge unfinished jobs, if the queue is one of the paper's and unchanged.

    The paper's eq. 7 charges a job's whole sojourn, but its figures fit a charge up to the horizon.
    """
    queue = run.settings.queue
    if (
        inputs.queue_name(run) not in PAPERS_QUEUES
        or queue.horizon
        or queue.load
        or queue.cost_ratio not in (None, 1)
        or inputs.is_explicit_simulation(run)
    ):
        return []
    return ["horizon" if run.settings.simulate.accounting == "sojourn" else "sojourn"]


def _savings(run: Run, system: System, roles: dict[Role, Candidate], plan: Strategy) -> dict[str, Saving]:
    """Measure the plan's savings over the baselines, or reuse those of `select` where they suffice."""
    settings = run.once(_settings)
    paths, select_paths = settings.paths, run.settings.select.paths
    repeats_select = settings.accounting == "horizon" and paths == budgeted_paths(system, select_paths)
    if _has_rough_savings(run):
        paths = max(paths // _ROUGH_PATHS_DIVISOR, 2)
    elif inputs.is_explicit_simulation(run) or repeats_select:
        return run.once(select.execute).result.recommended.savings
    return measure_savings(system, roles, plan, _tuned(run), paths, run.settings.seed, settings.accounting)


def _has_rough_savings(run: Run) -> bool:
    """Return whether an explicit command cannot reuse the savings of `select` (horizon accounting)."""
    savings = run.once(select.execute).result.recommended.savings
    return inputs.is_explicit_simulation(run) and not (
        savings and run.settings.simulate.accounting == "horizon"
    )


def _strategies(
    run: Run, roles: dict[Role, Candidate], plan: Strategy, dqn: DqnResult | None
) -> tuple[list[Strategy], list[Strategy]]:
    """Return the requested strategies, and the extra ones that only check theoretical regret."""
    settings, candidates = run.once(_settings), run.once(_candidates)
    system = run.once(inputs.load_system)
    is_team, policies = is_beyond_theory(system), run.once(_policies)
    names = settings.candidates or [roles["base"].name, roles["selected"].name, plan.candidate.name]
    if not roles["base"].has_weights:
        if "simulate.policies" in run.overridden_keys:
            refuse_weighted_policies(policies, "simulate.policies")
        policies = [policy for policy in policies if not policy.needs_weights]
    by_name = baselines(system, roles["base"], roles["base_bins"], _tuned(run))
    tuned = {policy: Strategy(plan.candidate, policy, policy.default_settings(system)) for policy in policies}
    tuned |= {s.policy: s for name, s in by_name.items() if name in BASELINES and s.settings}
    tuned[plan.policy] = plan
    # A sort is the same on all of a model's candidates, so unless they are named it runs on the baselines'.
    asked = [
        tuned[policy].with_candidate(candidates[name])
        for name in names
        for policy in policies
        if settings.candidates
        or not (is_team and policy.is_sort)
        or (name, policy) == (plan.candidate.name, plan.policy)
    ]
    if dqn and (dqn.candidate in names or DQN.name in settings.policies):
        asked.append(Strategy(candidates[dqn.candidate], load_network(run, dqn.best)))
    if is_team and not settings.candidates:  # add the baselines that the savings are measured against
        asked += [by_name[policy.name] for policy in policies if policy.name in BASELINES]
    asked = list(dict.fromkeys(asked))
    if settings.candidates or PCMU not in policies or is_team:
        return asked, []
    unlisted = first_seeds(candidates) - set(names)  # one seed stands for each family of models
    extra = [c for c in candidates.values() if c.kind in ("threshold", "prediction") and c.name in unlisted]
    return asked, [Strategy(candidate, PCMU) for candidate in extra[:_EXTRA_CANDIDATES]]


def _test_rows(run: Run, candidates: set[Candidate]) -> dict[str, Rows]:
    """Return each candidate's held-out rows, as true classes and queues, for the simulator to resample."""
    table = run.once(_table)
    sample = table.test or table.val
    if missing := [candidate.name for candidate in candidates if candidate.model not in sample.values]:
        raise InputError(
            f"Only the leading heads keep their rows, and {missing[0]} does not. Use simulate.jobs=matrix."
        )
    return {c.name: Rows(sample.true_class, assign_queues(sample, c.model, c.routes)) for c in candidates}


def show(run: Run, stored: Stored[SimulateResult]) -> None:
    """Print the notes of `select`, and warn if the simulation was too short to be trusted."""
    select.show(run, selection := run.once(select.execute))
    in_summary = [] if inputs.is_explicit_simulation(run) else selection.result.warnings
    too_short = heavy_tail_warnings(run.once(inputs.load_system), run.once(_settings).paths)
    inputs.show_notes(run, (warning for warning in too_short if warning not in in_summary))
    if unsettled := dict.fromkeys(row.policy for row in stored.result.results if not row.is_settled):
        warn(f"{UNSETTLED_WARNING} That was under {', '.join(unsettled)}.")
    if JOBS in stored.files:
        say(f"Each job under the recommended plan is in {stored.folder / JOBS}")


def show_tables(run: Run, stored: Stored[SimulateResult]) -> None:
    """Print each policy's cost and, for an explicit command, each class's service measures."""
    results = Findings.gather(run, StoredStages(run.once(select.execute), stored)).selection
    assert results
    result, system, settings = stored.result, results.system, run.once(_settings)
    rows = result.results if settings.candidates else policy_report.main_rows(result, results.select, system)
    terminal.show_table(policy_report.cost_table(results, rows, settings.paths))
    if result.queue in PAPERS_QUEUES and not inputs.is_explicit_simulation(run):
        say_wrapped(claims_in_words(results))
    if inputs.is_explicit_simulation(run) and is_service_measured(system):
        terminal.show_table(policy_report.class_table(rows, system))


def _write_jobs(path: Path, system: System, strategy: Strategy, paths: int, seed: int) -> None:
    """Write each job of a few sample paths, at least two, as a review log."""
    per_path = JOBS_PER_PATH if system.is_long_run else system.arrival_rates.sum() * system.horizon
    paths = max(min(paths, int(_RECORDED_JOBS / per_path)), 2)
    runs = min_replications(system, paths)
    jobs = simulate(system, [strategy.arm()], paths=paths, seed=seed, runs=runs, record=True)[0].record
    assert jobs is not None
    queue_names = strategy.layout.queue_names(system)
    classes = [system.names[k] for k in jobs.true_class]
    queues = [queue_names[queue] for queue in jobs.queue]
    times = (jobs.arrival, jobs.start, jobs.finish, jobs.in_service, jobs.counted)
    columns = (jobs.path.tolist(), classes, queues, *(column.tolist() for column in times))
    write_csv(path, SIMULATOR_RECORD, zip(*columns, strict=True))
