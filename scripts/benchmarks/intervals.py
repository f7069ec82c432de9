"""How often the 95% intervals of `select` hold their truth, on draws from real scores.

Usage: python scripts/benchmarks/intervals.py REAL_SCORES [DRAWS] [DRAWS_WITH_SAVINGS] [DRAWS_FOR_A_TEAM]

Each draw takes so many rows, and `select` chooses on them under queue=two_class. The truth is the same figure
for the same fitted plan on all the rows. Regrets are for three models at three thresholds and their bins.
Savings take each model in turn, both with no test rows and with half of the rows as test rows. Their truth is
simulated on 10,000 other paths, as a ratio to FCFS, whose own cost comes from a million. The team is four
reviewers with deadlines, who also hold half of the rows out.
"""

import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from evaluate.candidates import count_splits
from evaluate.comparison.strategy import Strategy
from evaluate.scores import read_scores
from evaluate.selection import SelectOptions, select
from queueing import Cost, JobClass, System, Target, preset, regret, simulate
from queueing.policies import POLICIES

SYSTEM = preset("two_class")
TEAM = System(
    [
        JobClass(1, 13.5, 10, Cost.deadline(0.5, 20), target=Target(0.5, 0.8)),
        JobClass(0, 101.25, 45, Cost.deadline(2, 1)),
    ],
    sharing="shared",
    reviewers=4,
)
MODELS = ("erm", "irm", "coral")
SIZES = (200, 500, 2_000)
RIVALS = ("fcfs", "flagged_first", "score_first", "paper_rule")

# What was judged, its interval, and its truth.
Judged = Iterator[tuple[str, tuple[float, float], float]]


@cache
def fcfs_cost() -> float:
    return simulate(SYSTEM, ["fcfs"], np.eye(2), paths=1_000_000, seed=9_999)[0].cost


def on_all_rows(candidate, everything):
    return replace(candidate, test_counts=count_splits(everything, candidate.model, candidate.routes)[0])


def regrets(rows: pd.DataFrame, everything, seed: int) -> Judged:
    choice = select(rows, SYSTEM, (0.05, 0.5, 0.95), options=SelectOptions(paths=0), seed=seed)
    true = {own.name: on_all_rows(own, everything) for own in choice.internals.candidates}
    refitted = {name: regret(SYSTEM, own.test) for name, own in true.items()}
    planned = {name: regret(SYSTEM, c.test, "pcmu_age", believed=c.believed) for name, c in true.items()}
    best = choice.recommended.candidate
    for row in choice.candidates:
        truth = (planned if row.kind == "bins" else refitted)[row.name]
        yield f"regret of {row.name}", row.interval, truth
        if row.name != choice.selected:
            yield f"gap of {row.kind} to the selected", row.gap_interval, truth - refitted[choice.selected]
        if row.name in (choice.selected, best):
            yield f"regret of the {'recommended' if row.name == best else 'selected'}", row.interval, truth
    for lead in choice.leads:
        yield f"lead over {lead.role}", lead.interval, planned[lead.rival] - planned[best]


def savings(rows: pd.DataFrame, everything, seed: int) -> Judged:
    rows = rows[["label", f"score_{MODELS[seed % len(MODELS)]}"]]
    halves = rows.assign(split=np.resize(["val", "test"], len(rows)))
    for case, table in (("no test rows", rows), ("half held out", halves)):
        choice = select(table, SYSTEM, options=SelectOptions(resamples=0), seed=seed)
        true = {own.name: on_all_rows(own, everything) for own in choice.internals.candidates}
        found = [choice.recommended.savings[name] for name in ("recommended", *RIVALS)]
        arms = [Strategy(true[saving.candidate], POLICIES[saving.policy]).arm() for saving in found]
        run = simulate(SYSTEM, arms, paths=10_000, seed=10_000 + seed)
        yield f"cost of the plan, {case}", found[0].cost_interval, run.ratio(0, 1).value * fcfs_cost()
        for position, name in enumerate(RIVALS, 1):
            if found[position].saving:  # else the rival is the plan itself
                yield (
                    f"saving over {name}, {case}",
                    found[position].interval,
                    1 - run.ratio(0, position).value,
                )


def team_savings(rows: pd.DataFrame, everything, seed: int) -> Judged:
    rows = rows[["label", "score_erm"]].assign(split=np.resize(["val", "test"], len(rows)))
    choice = select(rows, TEAM, options=SelectOptions(resamples=0, paths=2_000), seed=seed)
    true = {own.name: on_all_rows(own, everything) for own in choice.internals.candidates}
    best, names = choice.recommended, RIVALS[:3]
    strategies = [Strategy(true[best.candidate], POLICIES[best.policy], best.settings)]
    strategies += [Strategy(true[best.savings[name].candidate], POLICIES[name]) for name in names]
    run = simulate(TEAM, [strategy.arm() for strategy in strategies], paths=15_000, seed=10_000 + seed)
    plan = best.savings["recommended"]
    yield "a team's cost", plan.cost_interval, run[0].cost
    reached, margin = plan.within_target[0], plan.within_target_margin[0]
    yield (
        "a team's share within target",
        (reached - margin, reached + margin),
        run[0].by_class.within_target[0],
    )
    for position, name in enumerate(names, 1):
        if best.savings[name].saving:
            yield (
                f"a team's saving over {name}",
                best.savings[name].interval,
                1 - run.ratio(0, position).value,
            )


def main(real_scores: str, draws: str = "200", with_savings: str = "60", for_a_team: str = "30") -> None:
    real = pd.read_parquet(real_scores)[["label", *(f"score_{model}" for model in MODELS)]]
    everything, found = read_scores(real, SYSTEM), defaultdict(list)
    for judge, count in ((regrets, draws), (savings, with_savings), (team_savings, for_a_team)):
        for size in SIZES:
            for seed in range(int(count)):
                for name, (low, high), truth in judge(real.sample(size, random_state=seed), everything, seed):
                    found[name, size].append((truth < low, truth > high, high - low))
    for name in sorted({name for name, _ in found}):
        under, over, width = np.array(
            [np.mean(found[name, size] or [[np.nan] * 3], axis=0) for size in SIZES]
        ).T
        cells = (
            f"{1 - a - b:6.1%} held ({a:4.0%} under), {c:.4f} wide"
            for a, b, c in zip(under, over, width, strict=True)
        )
        print(f"{name:42}", *cells, sep=" | ")


if __name__ == "__main__":
    main(*sys.argv[1:])
