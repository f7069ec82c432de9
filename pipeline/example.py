"""The example team of `experiment=team`: its generated scores, review log and queue file.

The experiment also runs on a user's own files, to which some of its stages may not apply. Those stages are
skipped, unless the command names them.
"""

import heapq
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd

from evaluate.queue_file import open_queue
from pipeline.console import say, warn
from pipeline.installation import command
from pipeline.run import Run
from queueing.errors import InputError
from queueing.files import write_text
from queueing.system.shifts import HOURS_A_DAY

_FOLDER = "inputs"  # within the run folder
SCORES, _LOG, QUEUE_FILE = "generated_scores.csv", "generated_log.csv", "team.yaml"

# The team is made up, and none of these figures is a measurement.
_LABELS = np.array(["harmless", "harmful"])
_HARMFUL_SHARE = 0.12
_SCORE_ROWS = 12_000
# Each model's d′: the distance between the two labels' mean scores, in standard deviations.
_D_PRIMES = {"current": 1.5, "new": 2.4}
_FIRST_DAY, _LOG_DAYS = pd.Timestamp("2026-03-02"), 28
_HOUR_SECONDS = 3600
# By hour of the day, from midnight. The reviewers on duty are the shifts of example_team.yaml.
_ARRIVAL_RATES = (*[45] * 7, 90, 125, 150, 165, 165, 155, 145, 160, 155, 145, 130, 115, 110, 100, 90, 70, 50)
_ON_DUTY = (*[2] * 7, 4, 4, *[5] * 9, *[4] * 5, 2)
# Review times are gamma-distributed, with a mean for each label.
_MEAN_REVIEW_SECONDS, _GAMMA_SHAPE = np.array([80, 360]), 2


def write_example(run: Run) -> None:
    """Write the example's files that the settings name, and leave any that exist.

    The files do not depend on `seed`, so that runs with different seeds can be compared.
    """
    folder = run.folder / _FOLDER
    uses_scores = is_generated(run, run.settings.scores, SCORES)
    uses_team = is_generated(run, run.settings.queue_file, QUEUE_FILE)
    if uses_scores and not (folder / SCORES).exists():
        write_text(folder / SCORES, _generate_scores(np.random.default_rng(0)).to_csv(index=False))
    if uses_team and not (folder / QUEUE_FILE).exists():
        template = resources.files("pipeline") / "example_team.yaml"
        write_text(folder / QUEUE_FILE, template.read_text("utf-8"))
    if uses_team and not (folder / _LOG).exists():
        write_text(folder / _LOG, _generate_log(np.random.default_rng(1)).to_csv(index=False))
    if uses_scores and uses_team:
        say(
            f"This team is generated, in {folder}. Copy its three files or draft yours with stage=init, and "
            "run:"
        )
        say(f"    {command('experiment=team', 'scores=FILE', 'queue_file=FILE', 'run_dir=runs/mine')}")
    elif uses_scores or uses_team:
        key = "scores" if uses_scores else "queue_file"
        warn(f"{key} is still the generated example's, so do not deploy this plan. Give {key}=FILE too.")


def is_generated(run: Run, path: str | None, name: str) -> bool:
    """Return whether `path` is the example's file called `name`."""
    return run.settings.example and Path(path or "").expanduser() == run.folder / _FOLDER / name


def _generate_scores(rng: np.random.Generator) -> pd.DataFrame:
    """Draw a score table from the equal-variance binormal model, with calibrated scores."""
    is_harmful = (rng.random(_SCORE_ROWS) < _HARMFUL_SHARE).astype(int)
    table = pd.DataFrame({"label": _LABELS[is_harmful], "split": np.resize(["val", "test"], _SCORE_ROWS)})
    prior_log_odds = np.log(_HARMFUL_SHARE / (1 - _HARMFUL_SHARE))
    for model, d_prime in _D_PRIMES.items():
        log_likelihood_ratios = d_prime * rng.normal(d_prime * (is_harmful - 0.5))
        logits = prior_log_odds + log_likelihood_ratios
        table[f"score_{model}"] = (1 / (1 + np.exp(-logits))).round(5)
    return table


def _generate_log(rng: np.random.Generator) -> pd.DataFrame:
    """Draw a review log: Poisson arrivals at hourly rates, served first come, first served."""
    hourly_counts = rng.poisson(np.tile(_ARRIVAL_RATES, _LOG_DAYS))
    hours = np.repeat(np.arange(len(hourly_counts)), hourly_counts)
    arrivals = np.sort((hours + rng.random(len(hours))) * _HOUR_SECONDS).round()
    is_harmful = (rng.random(len(hours)) < _HARMFUL_SHARE).astype(int)
    review_times = np.ceil(rng.gamma(_GAMMA_SHAPE, _MEAN_REVIEW_SECONDS[is_harmful] / _GAMMA_SHAPE))
    starts, desks = _serve_fcfs(arrivals.tolist(), review_times.tolist(), _ON_DUTY)
    offsets = {"arrival_time": arrivals, "start_time": starts, "end_time": starts + review_times}
    timestamps = {column: _FIRST_DAY + pd.to_timedelta(seconds, "s") for column, seconds in offsets.items()}
    reviewers = [f"desk-{desk + 1}" for desk in desks]
    return pd.DataFrame({**timestamps, "label": _LABELS[is_harmful], "reviewer": reviewers})


def _serve_fcfs(
    arrivals: list[float], review_times: list[float], on_duty: Sequence[int]
) -> tuple[np.ndarray, list[int]]:
    """Return each job's start time and desk. Desk n is staffed in the hours with more than n on duty."""
    free_times = [(0.0, desk) for desk in range(max(on_duty))]  # a heap
    starts, desks = [], []
    for arrival, review_time in zip(arrivals, review_times, strict=True):
        while True:
            free_time, desk = heapq.heappop(free_times)
            start = max(free_time, arrival)
            hour = int(start // _HOUR_SECONDS)
            if desk < on_duty[hour % HOURS_A_DAY]:
                break
            heapq.heappush(free_times, ((hour + 1.0) * _HOUR_SECONDS, desk))  # off duty: try the next hour
        heapq.heappush(free_times, (start + review_time, desk))
        starts.append(start)
        desks.append(desk)
    return np.array(starts), desks


def without_inapplicable_stages(run: Run) -> Run:
    """Drop `staff` if the queue file has no service level target, and `replay` if there is no log."""
    settings = run.settings
    if not (_may_skip_stages(run) and settings.queue_file):
        return run
    queue_file = open_queue(settings.queue_file)
    stages = settings.stages
    if not queue_file.outline.has_targets:
        warn("The queue file has no target, so there is no head count.")
        stages = [stage for stage in stages if stage != "staff"]
    if not (queue_file.log_path or settings.replay.log):
        warn("The queue file names no log, so there is no replay.")
        stages = [stage for stage in stages if stage != "replay"]
    return replace(run, settings=replace(settings, stages=stages))


@contextmanager
def tolerating_staff_error(run: Run, stage: str) -> Iterator[None]:
    """Record an `InputError` from `staff` and continue: if no team meets a target, there is still a plan."""
    try:
        yield
    except InputError as error:
        if not (stage == "staff" and _may_skip_stages(run)):
            raise
        run.once(tolerated_errors)[stage] = str(error)


def tolerated_errors(run: Run) -> dict[str, str]:
    """Return an empty record of tolerated errors, by stage. Call it through `run.once`, which shares it."""
    return {}


def _may_skip_stages(run: Run) -> bool:
    return run.settings.example and run.settings.stage == "all" and "stages" not in run.overridden_keys
