"""Check the choice: every policy on the same random jobs, under the run's queue and any others."""

from dataclasses import replace
from pathlib import Path

from evaluate.selection.candidates import Candidate, queues_of
from evaluate.selection.comparison import compare
from evaluate.selection.savings import simulate_savings
from pipeline import inputs
from pipeline.checks import check_policies
from pipeline.console import say, show_table, warn
from pipeline.run import Run
from pipeline.run.candidates import stored_candidates
from pipeline.run.fingerprints import identity
from pipeline.run.folder import Result
from pipeline.stages import dqn, select, sweep
from pipeline.wording import is_held_out, load_warning, saving
from queueing.errors import InputError, require_choice
from queueing.policies import POLICIES, Policy
from queueing.simulator.sorting import Rows
from queueing.system.description import describe

# Without a list of candidates, up to this many more run under pcmu alone, to set theory against simulation.
_ALSO_RUN = 12


def execute(run: Run) -> Result:
    check_policies(run)
    settings, system = run.settings.simulate, run.once(inputs.load_system)
    selection, candidates, others = (
        run.once(select.execute),
        run.once(stored_candidates),
        inputs.other_systems(run),
    )
    for name in settings.candidates or []:
        require_choice("simulate.candidates", name, candidates)
    learned = dqn.stored_result(run, candidates, required="dqn" in settings.policies)
    if "simulate.policies" in run.given and "dqn" not in settings.policies:
        learned = None
    settings = replace(settings, paths=inputs.simulated_paths(run))

    def work(folder: Path) -> Result:
        roles = {role: candidates[name] for role, name in selection["roles"].items()}
        names = settings.candidates or [roles[role].name for role in ("base", "selected", "recommended")]
        policies = [POLICIES[name] for name in dict.fromkeys(settings.policies) if name != "dqn"]
        pairs = [(candidates[name], policy) for name in dict.fromkeys(names) for policy in policies]
        if learned and (learned["candidate"] in names or "dqn" in settings.policies):
            pairs.append((candidates[learned["candidate"]], dqn.load_policy(run, learned)))
        more: list[tuple[Candidate, Policy]] = []
        if not settings.candidates and "pcmu" in settings.policies:
            rest = [
                c
                for c in candidates.values()
                if c.kind in ("threshold", "prediction") and c.name not in names
            ]
            more = [(candidate, POLICIES["pcmu"]) for candidate in rest[:_ALSO_RUN]]
        rows = _test_rows(run, selection, {c for c, _ in pairs + more}) if settings.jobs == "rows" else {}
        options = {key: getattr(settings, key) for key in ("paths", "accounting", "preemptive", "threads")}
        options["seed"] = run.settings.seed
        shifted = [
            pair for pair in pairs if settings.candidates or pair[0] in (roles["base"], roles["recommended"])
        ]
        policy = selection["recommended"]["policy"]
        return compare(system, pairs + more, rows, **options) | {
            "queue": inputs.queue_name(run),
            "other_queues": {
                name: compare(other, shifted, rows, **options) for name, other in others.items()
            },
            "savings": simulate_savings(
                system, roles, policy, settings.paths, run.settings.seed, settings.accounting
            ),
        }

    used = {"simulate": replace(settings, threads=None), "seed": run.settings.seed}
    given = {"select": identity(selection), "dqn": learned and identity(learned)}
    return run.step("simulate", used, given | {name: describe(other) for name, other in others.items()}, work)


def _test_rows(run: Run, selection: Result, candidates: set[Candidate]) -> dict[str, Rows]:
    table = sweep.load_heads(run)[1] if "sweep" in selection["inputs"] else run.once(inputs.load_table)
    sample = table.test or table.val
    if missing := [candidate.name for candidate in candidates if candidate.model not in sample.values]:
        raise InputError(
            f"Only the leading heads keep their rows, and {missing[0]} does not. Use simulate.jobs=matrix."
        )
    return {c.name: Rows(sample.true_class, queues_of(sample, c.model, c.routes)) for c in candidates}


def show(run: Run, result: Result) -> None:
    for note in load_warning(result["load"]):
        warn(note)
    used, rows, seen = result["settings"]["simulate"], [], set()
    others = {
        name: {(r["candidate"], r["policy"]): r["cost"] for r in o["results"]}
        for name, o in result["other_queues"].items()
    }
    for row in result["results"]:
        blind = row["policy"] in ("fcfs", "oracle", "oracle_age")
        if not (blind and row["policy"] in seen):
            figures = (
                row[key] for key in ("policy", "cost", "stderr", "simulated_regret", "theoretical_regret")
            )
            elsewhere = (costs.get((row["candidate"], row["policy"])) for costs in others.values())
            rows.append(("any" if blind else row["candidate"], *figures, *elsewhere))
        seen.add(row["policy"])
    title = f"Cost on {result['queue']} at load {result['load']:.3f}, over {used['paths']:,} paths"
    headers = ("candidate", "policy", "cost", "stderr", "over oracle", "in theory", *others)
    show_table(title, headers, sorted(rows, key=lambda row: row[0] != "any"), digits=3)
    selection = run.once(select.execute)
    if sentences := saving(result["savings"], is_held_out(selection)):
        say(
            "\nRecommended: {candidate} with {policy}. ".format(**selection["recommended"])
            + " ".join(sentences)
        )
