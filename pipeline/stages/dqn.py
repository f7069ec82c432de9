"""The dqn stage: train a Q-network for each hyperparameter setting, and compare the best with Pcμ."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from evaluate.candidates import Candidate
from evaluate.comparison.evaluators import compare, selection_seed
from evaluate.comparison.strategy import Strategy
from pipeline.console import say, show_table
from pipeline.inputs import CANDIDATES, load_system, stored_candidates
from pipeline.installation import require_rl_extra
from pipeline.models import NETWORK, load_network, save_network, trial_folder
from pipeline.report.formatting import counted
from pipeline.report.formatting import number as write_number
from pipeline.run import Run
from pipeline.run.results import DqnResult, DqnTrial, TrainedNetwork
from pipeline.run.stored import digest
from pipeline.stages import select
from queueing.errors import InputError, require_choice
from queueing.policies import FCFS, NAIVE, ORACLE, PCMU
from queueing.policies.network import DQN, network_policy
from queueing.simulator import simulate
from queueing.system.description import describe
from train.recipes import DQN_GRID, DqnSetting

_ROWS_SHOWN = 5


def execute(run: Run) -> DqnResult | DqnTrial:
    """Pick the best network on validation jobs, and compare it with the index policies on fresh jobs.

    With `dqn.setting`, train only that network and return its trial. A later stage=dqn compares the trials.
    """
    settings, system, seed = run.settings.dqn, run.once(load_system), run.settings.seed
    selection, candidates = run.once(select.execute), run.once(stored_candidates)
    if run.is_single_dqn_trial:
        run.lock.release()  # so that the jobs of a grid search train in parallel
    if not selection.has_file(CANDIDATES):
        raise InputError("Another command has selected again meanwhile. Run this one again.")
    name = settings.candidate or selection.result.roles["base"]
    require_choice("dqn.candidate", name, candidates)
    candidate = candidates[name]

    step_settings: dict[str, Any] = {"steps": settings.steps, "paths": settings.paths, "seed": seed}
    if not settings.mask:  # left out while true, so that stored networks keep their fingerprints
        step_settings["mask"] = False
    inputs = {"confusion": digest(candidate.believed), "queue": describe(system)}
    trials, identities = [], []
    for number in settings.numbers:
        trial_settings = step_settings | DQN_GRID[number]._asdict()
        work = partial(_train, run, candidate, number)
        is_one_of_many = len(settings.numbers) > _ROWS_SHOWN
        network = run.step(
            trial_folder(number), TrainedNetwork, trial_settings, inputs, work, quiet=is_one_of_many
        )
        trials.append(DqnTrial(**vars(network.result), **trial_settings))
        identities.append(network.identity)
    if settings.setting is not None:
        return trials[0]

    def compare_best(folder: Path) -> tuple[DqnResult, list[str]]:
        best = min(trials, key=lambda trial: trial.cost).number
        policies = [load_network(run, best), FCFS, NAIVE, PCMU, ORACLE]
        strategies = [Strategy(candidate, policy) for policy in policies]
        comparison = compare(system, strategies, {}, paths=settings.paths, seed=seed)
        return DqnResult(**vars(comparison), candidate=name, best=best, trials=trials), []

    all_inputs = inputs | {"trials": identities, "actual": digest(candidate.actual), "candidate": name}
    return run.step("dqn", DqnResult, step_settings, all_inputs, compare_best).result


def _train(run: Run, candidate: Candidate, number: int, folder: Path) -> tuple[TrainedNetwork, list[str]]:
    """Train a network for grid position `number`, and simulate its cost on validation jobs."""
    require_rl_extra()
    from train.dqn import train_dqn

    settings, system, seed = run.settings.dqn, run.once(load_system), run.settings.seed
    layers = train_dqn(system, candidate.believed, DQN_GRID[number], settings.steps, seed, settings.mask)
    save_network(folder, layers)
    policy = network_policy(layers, mask=settings.mask)
    (outcome,) = simulate(
        system, [policy], candidate.believed, paths=settings.paths, seed=selection_seed(seed)
    )
    return TrainedNetwork(number, outcome.cost, outcome.stderr), [NETWORK]


def show(run: Run, result: DqnResult | DqnTrial) -> None:
    """Print the best network's cost beside that of Pcμ."""
    if isinstance(result, DqnResult):
        costs = {row.policy: write_number(row.cost) for row in result.results}
        count, masking = len(result.trials), "masked" if result.trials[0].mask else "only penalised"
        say(
            f"Deep Q-learning costs {costs[DQN.name]} at the best of {counted(count, 'setting')}, and "
            f"the paper's rule {costs[PCMU.name]}, both with pre-emption. Empty queues are {masking}."
        )


def show_tables(run: Run, result: DqnResult | DqnTrial) -> None:
    """Print the best settings on validation jobs, and every policy on test jobs."""
    trials = [result] if isinstance(result, DqnTrial) else sorted(result.trials, key=lambda trial: trial.cost)
    low, high = np.quantile([trial.cost for trial in trials], (0.1, 0.9))
    show_table(
        f"The best of {len(trials)} settings on validation jobs (deciles {low:.4g} and {high:.4g})",
        ("number", *DqnSetting._fields, "cost", "stderr"),
        [(trial.number, *DQN_GRID[trial.number], trial.cost, trial.stderr) for trial in trials[:_ROWS_SHOWN]],
        digits=3,
    )
    if isinstance(result, DqnResult):
        title = f"Setting {result.best} on fresh test jobs of {result.candidate}"
        rows = [(row.policy, row.cost, row.stderr) for row in result.results]
        show_table(title, ("policy", "cost", "stderr"), rows, digits=3)
