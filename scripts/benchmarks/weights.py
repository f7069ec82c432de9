"""Check the sorts and the weight bands against exact per-job orders, and time the simulator with weights.

Usage: python scripts/benchmarks/weights.py civilcomments-scores.parquet post-shares.csv

The team is the four of docs/results.md, with `score_erm`. Each row gets a random one of the weights, scaled
to a mean of 1. A plain simulation serves the same jobs twice: by a job's own key, and by the queue that it
joins.
"""

import statistics
import sys
import time

import numba
import numpy as np
import pandas as pd

from evaluate.candidates import assign_queues, threshold_candidates
from evaluate.comparison.strategy import Strategy
from evaluate.inputs.scores import read_scores
from evaluate.selection import SelectOptions
from evaluate.selection.short_list import make_short_list
from queueing import Cost, JobClass, System, simulate
from queueing.policies import POLICIES

JOBS, REVIEWERS, ROUNDS = 8_000_000, 4, 9
COSTS = {"deadlines": (Cost.deadline(0.5, 20), Cost.deadline(2, 1)), "quadratic": (20, 1)}


@numba.njit
def sojourns(arrival, work, a, b, overdue_after):
    """Serve the job of highest a + b·age, unless the oldest is overdue. The oldest wins a tie."""
    free_at, waiting, result = np.zeros(REVIEWERS), [0][:0], np.empty(len(arrival))
    arrived, now = 0, 0.0
    while arrived < len(arrival) or waiting:
        reviewer = free_at.argmin()
        now = max(free_at[reviewer], now if waiting else arrival[arrived])
        while arrived < len(arrival) and arrival[arrived] <= now:
            waiting.append(arrived)
            arrived += 1
        best, highest = 0, -np.inf
        for place in range(len(waiting) if now - arrival[waiting[0]] <= overdue_after else 0):
            priority = a[waiting[place]] + b[waiting[place]] * (now - arrival[waiting[place]])
            if priority > highest:
                best, highest = place, priority
        job = waiting.pop(best)
        free_at[reviewer] = now + work[job]
        result[job] = free_at[reviewer] - arrival[job]
    return result


def team(costs):
    classes = [JobClass(1, 13.5, 10, costs[0]), JobClass(0, 101.25, 45, costs[1])]
    return System(classes, sharing="shared", reviewers=REVIEWERS)


def binned(system, frame):
    """Return the bins of equal workload, which have all 8 bins."""
    table = read_scores(frame, system)
    entries = make_short_list(system, threshold_candidates(table), table, SelectOptions(), 0).candidates
    return max(entries, key=lambda candidate: len(candidate.nominal))


def compare_with_exact(name, system, frame):
    """Print each order's cost per hour, exact and as pcmu serves it."""
    bins, rng = binned(system, frame), np.random.default_rng(0)
    rows, rates = bins.rows.table.test, system.arrival_rates
    arrival = rng.exponential(1 / rates.sum(), JOBS).cumsum()
    shares = (rates / np.bincount(rows.true_class))[rows.true_class] / rates.sum()
    jobs = rows.only(rng.choice(len(rows), JOBS, p=shares))
    work, score = rng.exponential(1 / system.service_rates[jobs.true_class]), jobs.values["erm"]

    def cost(a, b=0.0, overdue_after=np.inf, weight=1.0):
        times = sojourns(arrival, work, a * np.ones(JOBS), b * np.ones(JOBS), overdue_after)
        by_job = np.where(jobs.true_class == 0, system.costs[0](times), system.costs[1](times))
        return (weight * by_job).sum() / arrival[-1]

    def queues(policy):
        layout = Strategy(bins, POLICIES[policy]).layout
        return assign_queues(jobs, "erm", layout.routes, layout.weighting)

    pairs = {
        "score_sort": (cost(score), cost(queues("score_sort"))),
        "overdue_first at 1.8 h": (cost(score, 0, 1.8), cost(queues("score_sort"), 0, 1.8)),
        "weighted_sort": (
            cost(score * jobs.weight, weight=jobs.weight),
            cost(queues("weighted_sort"), weight=jobs.weight),
        ),
    }
    if system.quadratic_costs is not None:  # posterior is then linear in the age
        flow = rates[:, None] * bins.believed
        slope = (system.quadratic_costs @ flow / (1 / system.service_rates @ flow))[queues("score_first")]
        start = (system.quadratic_costs / system.service_rates @ flow / (1 / system.service_rates @ flow))[
            queues("score_first")
        ]
        bands = Strategy(bins, POLICIES["posterior"]).weighting
        in_band = np.array(bands.means)[bands.bands(jobs.weight)]
        pairs["posterior × weight"] = tuple(
            cost(start * w, slope * w, weight=jobs.weight) for w in (jobs.weight, in_band)
        )
    for order, (exact, ours) in pairs.items():
        print(f"{name}, {order}: exact {exact:.4g}, ours {ours:.4g} ({ours / exact - 1:+.1%})", flush=True)


def compare_speeds(name, system, frame):
    """Print the simulator's speed with weights over its speed without, in alternating rounds."""
    candidates = binned(system, frame), binned(system, frame.drop(columns="weight"))
    for policy in ("lookahead", "posterior", "overdue_first", "fcfs"):
        settings = POLICIES[policy].default_settings(system)
        arms = [Strategy(candidate, POLICIES[policy], settings).arm() for candidate in candidates]
        ratios = []
        for _ in range(ROUNDS + 1):  # the first compiles
            seconds = []
            for arm in arms:
                started_at = time.perf_counter()
                simulate(system, [arm], paths=20_000)
                seconds.append(time.perf_counter() - started_at)
            ratios.append(seconds[1] / seconds[0])
        print(
            f"{name}, {policy}: {statistics.median(ratios[1:]):.2f} of the speed without weights", flush=True
        )


def main(scores: str, weights: str) -> None:
    frame = pd.read_parquet(scores, columns=["label", "split", "score_erm"])
    shares = pd.read_csv(weights).weight.to_numpy(float)
    frame["weight"] = np.random.default_rng(0).choice(shares / shares.mean(), len(frame))
    for check in (compare_speeds, compare_with_exact):
        for name, costs in COSTS.items():
            check(name, team(costs), frame)


if __name__ == "__main__":
    main(*sys.argv[1:])
