"""The time and disk of a whole run, scaled up from brief trials of its parts."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from evaluate.comparison.evaluators import affordable_paths
from pipeline.settings import Settings
from queueing.policies import PCMU, POLICIES
from queueing.policies.network import network_policy
from queueing.progress import duration
from queueing.simulator import simulate
from queueing.system import System
from train.data.comments import Comments
from train.dqn.grid import GRID
from train.fine_tuning.recipe import Recipe

if TYPE_CHECKING:
    from train.fine_tuning.rehearsal import Rehearsal

_FLOAT_BYTES = 4
# The weights, the best epoch's and two moments. The old checkpoint stays until the new one is whole.
_CHECKPOINT_COPIES = 2 * 4
_SCORE_ROW_BYTES = 20
_TRIED_NETWORKS, _TRIED_STEPS, _TRIED_PATHS, _TRIED_ROWS = 4, 2_000, 200, 8_192


@dataclass(frozen=True)
class Part:
    """`kept` stays on disk, and `passing` is needed only while the part runs. Both are in bytes."""

    name: str
    work: str
    seconds: float
    kept: float = 0.0
    passing: float = 0.0


def training(recipe: Recipe, comments: Comments, models: int, tried: "Rehearsal") -> Part:
    rows = len(comments.rows)
    steps = recipe.epochs * math.ceil(len(comments.positions("train")) / recipe.batch_size)
    stepping = steps * tried.step_seconds
    validating = recipe.epochs * len(comments.positions("val")) * tried.scoring_seconds_per_row
    on_timer = stepping // (60 * recipe.checkpoint_minutes) if recipe.checkpoint_minutes else steps
    saving = min(recipe.epochs + on_timer, steps) * tried.checkpoint_seconds
    each = tried.load_seconds + stepping + validating + saving
    return Part(
        "train",
        f"{models} × {steps:,} steps, {duration(each)} a model",
        seconds=models * each + rows * tried.tokenising_seconds_per_row,
        kept=models * tried.model_bytes + rows * tried.tokens_per_row * _FLOAT_BYTES,
        passing=_CHECKPOINT_COPIES * tried.model_bytes,
    )


def scoring(comments: Comments, models: int, tried: "Rehearsal") -> Part:
    """One model's features take a pass over the queue's rows. The others have their val scores."""
    held_out = len(comments.positions("val", "test"))
    with_features = held_out + _sweep_rows(comments)
    rows = with_features + (models - 1) * len(comments.positions("test"))
    return Part(
        "score",
        f"{rows:,} comments",
        seconds=models * tried.load_seconds + rows * tried.scoring_seconds_per_row,
        kept=with_features * tried.width * _FLOAT_BYTES + 2 * models * held_out * _SCORE_ROW_BYTES,
    )


def sweep(settings: Settings, comments: Comments, system: System, width: int) -> Part:
    from train.heads.fitting import TrainingRows, fit_heads, fit_regret_head

    recipe, random = replace(settings.sweep, epochs=1), np.random.default_rng(0)
    classes = np.arange(_TRIED_ROWS) % len(system)
    rows = TrainingRows(random.random((_TRIED_ROWS, width), np.float32), classes % 2, classes)
    start, weights = np.zeros(width + 1, np.float32), np.ones((len(recipe.names), len(system)))

    def fit() -> None:
        fit_heads(rows, start, weights, recipe, 0)
        fit_regret_head(rows, start, system, recipe, 0)

    # Counting a held-out row costs about as much as training on one.
    passes = settings.sweep.epochs * _sweep_rows(comments) + len(comments.positions("val", "test"))
    seconds = _time_when_warm(fit) * passes / _TRIED_ROWS
    return Part("sweep", f"{len(recipe.names):,} heads", seconds, kept=weights.shape[0] * start.nbytes)


def networks(settings: Settings, system: System) -> Part:
    from train.dqn.training import train_dqn, warm_up_steps

    dqn, confusion = settings.dqn, np.eye(len(system))
    steps, paths = min(dqn.steps, _TRIED_STEPS), min(dqn.paths, affordable_paths(system, _TRIED_PATHS))
    tried = [GRID[number] for number in dqn.numbers[:_TRIED_NETWORKS]]
    setting_up = _time_when_warm(lambda: train_dqn(system, confusion, tried[0], 1, 0))
    start = time.perf_counter()
    trained = [train_dqn(system, confusion, setting, steps, 0) for setting in tried]
    learning = max((time.perf_counter() - start) / len(tried) - setting_up, 0)
    learning *= (dqn.steps - warm_up_steps(dqn.steps)) / (steps - warm_up_steps(steps))
    policies = [network_policy(layers) for layers in trained]
    judging = _time_when_warm(lambda: [simulate(system, [p], confusion, paths=paths) for p in policies])
    each = setting_up + learning + judging / len(policies) * dqn.paths / paths
    size = np.mean([sum(part.nbytes for layer in layers for part in layer) for layers in trained])
    count = len(dqn.numbers)
    return Part("dqn", f"{count} settings, {duration(each)} each", count * each, kept=count * float(size))


def simulation(settings: Settings, system: System, paths: int, queues: int) -> Part:
    policies = [name for name in settings.simulate.policies if name in POLICIES] or [PCMU.name]
    tried = min(paths, affordable_paths(system, 10 * _TRIED_PATHS))
    seconds = _time_when_warm(
        lambda: simulate(
            system, policies, np.eye(len(system)), paths=tried, threads=settings.simulate.threads
        )
    )
    # Without a list, the base, the selected and the recommended candidate run.
    candidates = len(settings.simulate.candidates or range(3))
    work = f"{paths:,} paths on {queues} queue{'s' * (queues > 1)}"
    return Part("simulate", work, seconds * paths / tried * candidates * queues)


def _sweep_rows(comments: Comments) -> int:
    return int(comments.in_queue[comments.positions("train")].sum())


def _time_when_warm(work: Callable[[], object]) -> float:
    """The first call may import, compile or allocate."""
    work()
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{math.ceil(count / 1e6)} MB"
