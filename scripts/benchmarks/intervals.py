"""Measure the coverage of the 95% confidence intervals of `select`, on subsamples of real scores.

Usage: python scripts/benchmarks/intervals.py REAL_SCORES [DRAWS] [DRAWS_WITH_SAVINGS] [DRAWS_FOR_A_TEAM]
       python scripts/benchmarks/intervals.py --weighted REAL_SCORES WEIGHTS [DRAWS]

Each draw subsamples the rows, and `select` runs on them under queue=two_class. The truth is the same figure
for the same fitted plan on all the rows. Regrets are for three models at three thresholds and their bins.
Savings take each model in turn, both with no test rows and with half of the rows as test rows. Their truth is
simulated on 10,000 other paths, as a ratio to FCFS, whose own cost comes from a million. The team is four
reviewers with deadlines, who also hold half of the rows out. With `--weighted`, the team has quadratic costs,
each row has a random one of the weights, and the subsamples are ten times as large.
"""

import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from evaluate.candidates import Candidate, count_splits
from evaluate.comparison.strategy import Strategy
from evaluate.inputs.scores import read_scores
from evaluate.score_table import ScoreTable, Splits
from evaluate.selection import Selection, SelectOptions, select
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
BASELINES = ("fcfs", "flagged_first", "score_first", "paper_rule")

# The name of a figure, its confidence interval, and its true value.
Cases = Iterator[tuple[str, tuple[float, float], float]]


@cache
def fcfs_cost() -> float:
    """Return the true cost of FCFS, which does not depend on the rows."""
    return simulate(SYSTEM, ["fcfs"], np.eye(2), paths=1_000_000, seed=9_999)[0].cost


def on_all_rows(selection: Selection, population: ScoreTable) -> dict[str, Candidate]:
    """Return the selection's candidates by name, with the whole population as their test rows."""
    return {
        c.name: replace(c, test_counts=count_splits(population, c.model, c.routes)[0])
        for c in selection.internals.candidates
    }


def regrets(rows: pd.DataFrame, population: ScoreTable, seed: int) -> Cases:
    """Yield the regrets of one subsample's candidates, and the gaps between them."""
    selection = select(rows, SYSTEM, (0.05, 0.5, 0.95), options=SelectOptions(paths=0), seed=seed)
    true_candidates = on_all_rows(selection, population)
    refitted = {name: regret(SYSTEM, c.test) for name, c in true_candidates.items()}
    planned = {
        name: regret(SYSTEM, c.test, "pcmu_age", believed=c.believed) for name, c in true_candidates.items()
    }
    best = selection.recommended.candidate
    for row in selection.candidates:
        truth = (planned if row.kind == "bins" else refitted)[row.name]
        yield f"regret of {row.name}", row.interval, truth
        if row.name != selection.selected:
            yield f"gap of {row.kind} to the selected", row.gap_interval, truth - refitted[selection.selected]
        if row.name in (selection.selected, best):
            yield f"regret of the {'recommended' if row.name == best else 'selected'}", row.interval, truth
    for lead in selection.leads:
        yield f"lead over {lead.role}", lead.interval, planned[lead.rival] - planned[best]


def savings(rows: pd.DataFrame, population: ScoreTable, seed: int) -> Cases:
    """Yield the cost and savings of one subsample's plan, for a single reviewer."""
    rows = rows[["label", f"score_{MODELS[seed % len(MODELS)]}"]]
    halves = rows.assign(split=np.resize(["val", "test"], len(rows)))
    for case, table in (("no test rows", rows), ("half held out", halves)):
        selection = select(table, SYSTEM, options=SelectOptions(resamples=0), seed=seed)
        true_candidates = on_all_rows(selection, population)
        estimates = [selection.recommended.savings[name] for name in ("recommended", *BASELINES)]
        arms = [
            Strategy(true_candidates[saving.candidate], POLICIES[saving.policy]).arm() for saving in estimates
        ]
        run = simulate(SYSTEM, arms, paths=10_000, seed=10_000 + seed)
        yield f"cost of the plan, {case}", estimates[0].cost_interval, run.ratio(0, 1).value * fcfs_cost()
        for position, name in enumerate(BASELINES, 1):
            if estimates[position].saving:  # else the baseline is the plan itself
                truth = 1 - run.ratio(0, position).value
                yield f"saving over {name}, {case}", estimates[position].interval, truth


def team_savings(rows: pd.DataFrame, population: ScoreTable, seed: int) -> Cases:
    """Yield the cost, share within target and savings of one subsample's plan, for the team."""
    rows = rows[["label", "score_erm"]].assign(split=np.resize(["val", "test"], len(rows)))
    selection = select(rows, TEAM, options=SelectOptions(resamples=0, paths=2_000), seed=seed)
    true_candidates = on_all_rows(selection, population)
    best, names = selection.recommended, BASELINES[:3]
    strategies = [Strategy(true_candidates[best.candidate], POLICIES[best.policy], best.settings)]
    strategies += [Strategy(true_candidates[best.savings[name].candidate], POLICIES[name]) for name in names]
    run = simulate(TEAM, [strategy.arm() for strategy in strategies], paths=15_000, seed=10_000 + seed)
    plan = best.savings["recommended"]
    yield "a team's cost", plan.cost_interval, run[0].cost
    share, half_width = plan.within_target[0], plan.within_target_margin[0]
    truth = run[0].by_class.within_target[0]
    yield "a team's share within target", (share - half_width, share + half_width), truth
    for position, name in enumerate(names, 1):
        if best.savings[name].saving:
            truth = 1 - run.ratio(0, position).value
            yield f"a team's saving over {name}", best.savings[name].interval, truth


def weighted_savings(rows: pd.DataFrame, population: ScoreTable, seed: int) -> Cases:
    """Yield the cost and savings of one subsample's plan, for the team with weights."""
    rows = rows.assign(split=np.resize(["val", "test"], len(rows)))
    selection = select(rows, population.system, options=SelectOptions(resamples=0, paths=2_000), seed=seed)
    candidates, savings = on_all_rows(selection, population), selection.recommended.savings
    names, arms = ("recommended", "fcfs", "weighted_sort", "unweighted"), []
    for name in names:
        candidate = candidates[savings[name].candidate]
        candidate = replace(candidate, rows=Splits(replace(candidate.rows.table, test=population.val)))
        policy, shrinkage = POLICIES[savings[name].policy], float(name == "unweighted")
        arms.append(Strategy(candidate, policy, savings[name].settings, shrinkage).arm())
    run = simulate(population.system, arms, paths=10_000, seed=10_000 + seed)
    yield "a weighted cost", savings["recommended"].cost_interval, run[0].cost
    for position, name in enumerate(names[1:], 1):
        if savings[name].saving:
            yield f"a weighted saving over {name}", savings[name].interval, 1 - run.ratio(0, position).value


def main_weighted(real_scores: str, weights: str, draws: str = "30") -> None:
    """Print the coverage with weights."""
    real = pd.read_parquet(real_scores)[["label", "score_erm"]]
    shares = pd.read_csv(weights).weight
    real["weight"] = np.random.default_rng(0).choice(shares / shares.mean(), len(real))
    team = replace(TEAM, classes=[JobClass(1, 13.5, 10, 20), JobClass(0, 101.25, 45, 1)])
    print_coverage(real, team, [(weighted_savings, draws)], [10 * size for size in SIZES[::2]])


def main(real_scores: str, draws: str = "200", with_savings: str = "60", for_a_team: str = "30") -> None:
    """Print the coverage without weights."""
    real = pd.read_parquet(real_scores)[["label", *(f"score_{model}" for model in MODELS)]]
    print_coverage(
        real, SYSTEM, [(regrets, draws), (savings, with_savings), (team_savings, for_a_team)], SIZES
    )


def print_coverage(real: pd.DataFrame, system: System, draws: list[tuple], sizes: Sequence[int]) -> None:
    """Print each figure's coverage and mean interval width, by the size of the subsample."""
    population, outcomes = read_scores(real, system), defaultdict(list)
    for cases, count in draws:
        for size in sizes:
            for seed in range(int(count)):
                for name, (low, high), truth in cases(real.sample(size, random_state=seed), population, seed):
                    outcomes[name, size].append((truth < low, truth > high, high - low))
    for name in sorted({name for name, _ in outcomes}):
        cells = []
        for size in sizes:
            under, over, width = np.mean(outcomes[name, size] or [[np.nan] * 3], axis=0)
            cells.append(f"{1 - under - over:6.1%} held ({under:4.0%} under), {width:.4f} wide")
        print(f"{name:42}", *cells, sep=" | ")


if __name__ == "__main__":
    main_weighted(*sys.argv[2:]) if sys.argv[1] == "--weighted" else main(*sys.argv[1:])
