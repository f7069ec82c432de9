"""Generate the example's scores and log. The team serves in order of arrival."""

import heapq
from collections.abc import Sequence

import numpy as np
import pandas as pd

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
