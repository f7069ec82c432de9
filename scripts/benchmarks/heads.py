"""The head fitted to regret against the best of 500, on test rows, over several seeds.

Usage: python scripts/benchmarks/heads.py RUN_DIR/score/MODEL/features [SEEDS]

The figure is the test regret of the age index, planned on validation rows, under queue=paper. The seed
changes the random weights, the order of the batches and the folds; the fine-tuned model stays the same.
"""

import sys
from pathlib import Path

import pandas as pd

from evaluate.selection import SelectOptions, select
from queueing import preset
from queueing.scheduler.intake import sigmoid
from train.heads import Features, sweep_heads
from train.recipes import SweepRecipe


def main(folder: str, seeds: str = "5") -> None:
    """Print the mean and standard deviation over seeds of each model's validation and test regret."""
    features, system, tables = Features.load(Path(folder)), preset("paper"), []
    base = pd.Series(sigmoid(features.inputs @ features.head[:-1] + features.head[-1]))
    for seed in range(int(seeds)):
        scores = sweep_heads(features, system, SweepRecipe(), seed).scores
        best, *others = scores.filter(like="score_head_")
        scores = scores.drop(columns=others).rename(columns={best: "score_best_of_500"})
        options = SelectOptions(resamples=0, paths=0)
        tables.append(select(scores.assign(score_base=base), system, options=options, seed=seed).table())
    regrets = pd.concat(tables).groupby("name")[["regret", "test_regret_age"]]
    print(regrets.agg(["mean", "std"]).round(4).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
