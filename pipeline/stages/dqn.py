"""Train deep Q-networks over the grid, pick one on validation jobs, and report it on fresh test jobs."""

from functools import partial
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file, save_file

from evaluate.selection.candidates import Candidate
from evaluate.selection.comparison import compare
from pipeline.console import show_table
from pipeline.inputs import load_system
from pipeline.installation import command, require_rl_extra
from pipeline.run import Run
from pipeline.run.candidates import stored_candidates, trial_folder
from pipeline.run.fingerprints import digest, identity
from pipeline.run.folder import Result
from pipeline.stages import select
from queueing.errors import InputError, require_choice
from queueing.files import atomic
from queueing.policies import POLICIES, Policy
from queueing.policies.network import network_policy
from queueing.simulator import simulate
from queueing.system.description import describe
from train.dqn.grid import GRID

NETWORK = "network.safetensors"


def execute(run: Run) -> Result:
    settings, system, seed = run.settings.dqn, run.once(load_system), run.settings.seed
    roles = run.once(select.execute)["roles"]
    name = settings.candidate or roles["base"]
    require_choice("dqn.candidate", name, candidates := run.once(stored_candidates))
    candidate = candidates[name]
    used = {"steps": settings.steps, "paths": settings.paths, "seed": seed}
    inputs = {"confusion": digest(candidate.believed), "queue": describe(system)}
    trials = [
        run.step(trial_folder(n), used | GRID[n]._asdict(), inputs, partial(_train, run, candidate, n))
        for n in settings.numbers
    ]
    summary = [
        {key: trial[key] for key in ("number", "cost", "stderr")} | trial["settings"] for trial in trials
    ]
    if settings.setting is not None:  # one job of a multirun; a later stage=dqn gathers them
        return {"trials": summary}

    def report(folder: Path) -> Result:
        best = min(summary, key=lambda trial: trial["cost"])["number"]
        policies = [
            load_policy(run, {"best": best}),
            *(POLICIES[name] for name in ("fcfs", "naive", "pcmu", "oracle")),
        ]
        fresh = compare(
            system, [(candidate, policy) for policy in policies], {}, paths=settings.paths, seed=seed
        )
        return {"candidate": name, "best": best, "trials": summary} | fresh

    gathered = inputs | {
        "trials": list(map(identity, trials)),
        "actual": digest(candidate.actual),
        "candidate": name,
    }
    return run.step("dqn", used, gathered, report)


def _train(run: Run, candidate: Candidate, number: int, folder: Path) -> Result:
    require_rl_extra()
    from train.dqn.training import train_dqn

    settings, system, seed = run.settings.dqn, run.once(load_system), run.settings.seed
    layers = train_dqn(system, candidate.believed, GRID[number], settings.steps, seed)
    with atomic(folder / NETWORK) as scratch:
        parts = {
            f"{n}.{part}": layer[p]
            for n, layer in enumerate(layers)
            for p, part in enumerate(("weight", "bias"))
        }
        save_file(parts, scratch)
    # These jobs pick the setting, so no reported cost uses their seed.
    outcome = simulate(
        system, [network_policy(layers)], candidate.believed, paths=settings.paths, seed=seed + 2**32
    )[0]
    return {"number": number, "cost": outcome.cost, "stderr": outcome.stderr, "files": [NETWORK]}


def stored_result(run: Run, candidates: dict[str, Candidate], required: bool) -> Result | None:
    """The run's result, if its network was trained for one of these candidates and is still in place."""
    if (result := run.result("dqn")) and (candidate := candidates.get(result["candidate"])):
        trial = run.result(trial_folder(result["best"]))
        in_place = (
            trial
            and identity(trial) in result["inputs"]["trials"]
            and run.is_whole(trial_folder(result["best"]), trial)
        )
        if in_place and digest(candidate.believed) == result["inputs"]["confusion"]:
            return result
    if required:
        raise InputError(
            "Policy dqn needs a network for these candidates. First run, with the same settings:\n"
            + command("stage=dqn", f"run_dir={run.folder}")
        )
    return None


def load_policy(run: Run, result: Result) -> Policy:
    parts = load_file(run.folder / trial_folder(result["best"]) / NETWORK)
    return network_policy([(parts[f"{n}.weight"], parts[f"{n}.bias"]) for n in range(3)])


def show(run: Run, result: Result) -> None:
    trials = sorted(result["trials"], key=lambda trial: trial["cost"])
    keys = ("number", *GRID[0]._fields, "cost", "stderr")
    deciles = "{:.4g} and {:.4g}".format(*np.quantile([trial["cost"] for trial in trials], (0.1, 0.9)))
    title = f"The best of {len(trials)} settings on validation jobs (deciles {deciles})"
    show_table(title, keys, [[trial[key] for key in keys] for trial in trials[:5]], digits=3)
    if "results" in result:
        rows = [(row["policy"], row["cost"], row["stderr"]) for row in result["results"]]
        show_table(
            f"Setting {result['best']} on fresh test jobs of {result['candidate']}",
            ("policy", "cost", "stderr"),
            rows,
            3,
        )
