"""The dqn stage: train a Q-network for each hyperparameter setting, and compare the best with Pcμ."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from evaluate.candidates import Candidate
from evaluate.comparison.evaluators import compare, selection_seed
from evaluate.comparison.strategy import Strategy
from pipeline.console import say, show_table
from pipeline.inputs import CANDIDATES, load_system, stored_candidates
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
from queueing.progress import QUIET_SECONDS, progress
from queueing.simulator import simulate
from queueing.system.description import describe
from train.dqn import one_blas_thread, parallel_networks, train_dqn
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
    trial_settings = {number: step_settings | DQN_GRID[number]._asdict() for number in settings.numbers}
    untrained = [
        number
        for number in settings.numbers
        if not run.up_to_date(trial_folder(number), TrainedNetwork, trial_settings[number], inputs)
    ]
    trials, identities = [], []
    with _training(run, candidate, untrained) as save_when_trained:
        for number in settings.numbers:
            network = run.step(
                trial_folder(number),
                TrainedNetwork,
                trial_settings[number],
                inputs,
                partial(save_when_trained, number),
                quiet=len(settings.numbers) > _ROWS_SHOWN,
            )
            trials.append(DqnTrial(**vars(network.result), **trial_settings[number]))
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


@contextmanager
def _training(
    run: Run, candidate: Candidate, numbers: list[int]
) -> Iterator[Callable[[int, Path], tuple[TrainedNetwork, list[str]]]]:
    """Train these positions of the grid, one on each core, and simulate their costs on validation jobs.

    Yields the work of a position's step, which waits for its network and saves it in a folder.
    """
    settings, system, seed = run.settings.dqn, run.once(load_system), run.settings.seed
    workers = parallel_networks(len(numbers))
    steps_done, stop = dict.fromkeys(settings.numbers, 0.0), threading.Event()

    def train(number: int) -> tuple[list[tuple[np.ndarray, np.ndarray]], TrainedNetwork]:
        def record(steps: float) -> None:
            steps_done[number] = steps
            if stop.is_set():
                raise CancelledError

        confusion = candidate.believed
        layers = train_dqn(system, confusion, DQN_GRID[number], settings.steps, seed, settings.mask, record)
        policies, threads = [network_policy(layers, mask=settings.mask)], 1 if workers > 1 else None
        (outcome,) = simulate(
            system, policies, confusion, paths=settings.paths, seed=selection_seed(seed), threads=threads
        )
        return layers, TrainedNetwork(number, outcome.cost, outcome.stderr)

    def save_when_trained(number: int, folder: Path) -> tuple[TrainedNetwork, list[str]]:
        future = futures.pop(number, None) or pool.submit(train, number)  # another job may have replaced it
        while True:
            report(sum(steps_done.values()))
            if wait([future], QUIET_SECONDS).done:
                break
        layers, network = future.result()
        save_network(folder, layers)
        return network, [NETWORK]

    title = f"Training {counted(len(numbers), 'Q-network')}"
    with (
        one_blas_thread(),  # here too, or the first thread to finish would lift the limit for the others
        progress(title, len(numbers) * settings.steps, unit="steps") as report,
        ThreadPoolExecutor(workers) as pool,
    ):
        try:
            futures = {number: pool.submit(train, number) for number in numbers}
            yield save_when_trained
        finally:  # after Ctrl-C, the threads must not finish their networks
            stop.set()
            pool.shutdown(cancel_futures=True)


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
