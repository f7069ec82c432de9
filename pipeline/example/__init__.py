"""experiment=team also runs on a user's own files, for which some of its stages may have no answer.

A stage that the command itself names is always run, and says what it lacks.

Generate the example's scores and log. The team serves in order of arrival.

Write the example's files into the run folder. One that is there is left alone.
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

_LABELS, _HARMFUL_SHARE = np.array(["harmless", "harmful"]), 0.12
_ROWS = 12_000
# How far apart each model puts the two labels, in standard deviations.
_SKILLS = {"current": 1.5, "new": 2.4}
_FIRST_DAY, _DAYS, _HOUR = pd.Timestamp("2026-03-02"), 28, 3600
_JOBS_AN_HOUR = (*[45] * 7, 90, 125, 150, 165, 165, 155, 145, 160, 155, 145, 130, 115, 110, 100, 90, 70, 50)
_MEAN_REVIEW_SECONDS, _REVIEW_SHAPE = np.array([80, 360]), 2


def generate_scores(random: np.random.Generator) -> pd.DataFrame:
    is_harmful = (random.random(_ROWS) < _HARMFUL_SHARE).astype(int)
    rows = pd.DataFrame({"label": _LABELS[is_harmful], "split": np.resize(["val", "test"], _ROWS)})
    prior = np.log(_HARMFUL_SHARE / (1 - _HARMFUL_SHARE))
    for model, skill in _SKILLS.items():
        logits = prior + skill * random.normal(skill * (is_harmful - 0.5))
        rows[f"score_{model}"] = (1 / (1 + np.exp(-logits))).round(5)
    return rows


def generate_log(random: np.random.Generator, on_duty: Sequence[int]) -> pd.DataFrame:
    """`on_duty` has the reviewers of each hour of a day."""
    counts = random.poisson(np.tile(_JOBS_AN_HOUR, _DAYS))
    hours = np.repeat(np.arange(len(counts)), counts)
    arrivals = np.sort((hours + random.random(len(hours))) * _HOUR).round()
    is_harmful = (random.random(len(hours)) < _HARMFUL_SHARE).astype(int)
    reviews = np.ceil(random.gamma(_REVIEW_SHAPE, _MEAN_REVIEW_SECONDS[is_harmful] / _REVIEW_SHAPE))
    starts, desks = _serve_in_order(arrivals.tolist(), reviews.tolist(), on_duty)
    seconds = {"arrival_time": arrivals, "start_time": starts, "end_time": starts + reviews}
    times = {name: _FIRST_DAY + pd.to_timedelta(own, "s") for name, own in seconds.items()}
    reviewers = [f"desk-{desk + 1}" for desk in desks]
    return pd.DataFrame({**times, "label": _LABELS[is_harmful], "reviewer": reviewers})


def _serve_in_order(
    arrivals: list[float], reviews: list[float], on_duty: Sequence[int]
) -> tuple[np.ndarray, list[int]]:
    """Each job's start and desk. Desk n is staffed in the hours that have more than n on duty."""
    free, starts, desks = [(0.0, desk) for desk in range(max(on_duty))], [], []
    for arrival, review in zip(arrivals, reviews, strict=True):
        while True:
            since, desk = heapq.heappop(free)
            start = max(since, arrival)
            hour = int(start // _HOUR)
            if desk < on_duty[hour % HOURS_A_DAY]:
                break
            heapq.heappush(free, ((hour + 1.0) * _HOUR, desk))
        heapq.heappush(free, (start + review, desk))
        starts.append(start)
        desks.append(desk)
    return np.array(starts), desks


FOLDER, SCORES, LOG, QUEUE = "inputs", "generated_scores.csv", "generated_log.csv", "team.yaml"
# The shifts of team.yaml, by the hour.
_ON_DUTY = (*[2] * 7, 4, 4, *[5] * 9, *[4] * 5, 2)


def is_generated(run: Run, path: str | None, name: str) -> bool:
    """Whether a setting's path is that of the example's file of this name."""
    return run.settings.example and Path(path or "").expanduser() == run.folder / FOLDER / name


def write_example(run: Run) -> None:
    """The files do not depend on `seed`, so that seeds can be compared."""
    folder = run.folder / FOLDER
    has_scores = is_generated(run, run.settings.scores, SCORES)
    has_team = is_generated(run, run.settings.queue_file, QUEUE)
    if has_scores and not (folder / SCORES).exists():
        write_text(folder / SCORES, generate_scores(np.random.default_rng(0)).to_csv(index=False))
    if has_team and not (folder / QUEUE).exists():
        write_text(folder / QUEUE, resources.files(__package__).joinpath(QUEUE).read_text("utf-8"))
    if has_team and not (folder / LOG).exists():
        write_text(folder / LOG, generate_log(np.random.default_rng(1), _ON_DUTY).to_csv(index=False))
    if has_scores and has_team:
        say(f"This team is generated. Copy its three files from {folder}, make them your own, and run:")
        say(f"    {command('experiment=team', 'scores=FILE', 'queue_file=FILE', 'run_dir=runs/mine')}")
    elif has_scores or has_team:
        key = "scores" if has_scores else "queue_file"
        warn(f"{key} is still the generated example's, so do not deploy this plan. Give {key}=FILE too.")


def _names_no_stage(run: Run) -> bool:
    return run.settings.example and run.settings.stage == "all" and "stages" not in run.given


def without_idle_stages(run: Run) -> Run:
    settings = run.settings
    if not (_names_no_stage(run) and settings.queue_file):
        return run
    file, idle = open_queue(settings.queue_file), {}
    if not file.outline.has_targets:
        idle["staff"] = "The queue file has no target, so there is no head count."
    if not (file.log_path or settings.replay.log):
        idle["replay"] = "The queue file names no log, so there is no replay."
    for note in idle.values():
        warn(note)
    stages = [stage for stage in settings.stages if stage not in idle]
    return replace(run, settings=replace(settings, stages=stages))


def refusals(run: Run) -> dict[str, str]:
    """For `run.once`: why each stage that this command went on without gave no answer."""
    return {}


@contextmanager
def going_on_without(run: Run, stage: str) -> Iterator[None]:
    """A target that no team can meet leaves no head count, but there is still a plan to deploy."""
    try:
        yield
    except InputError as error:
        if not (stage == "staff" and _names_no_stage(run)):
            raise
        run.once(refusals)[stage] = str(error)
