"""Measure the excess regret of a plan from few labelled rows, over one from all of them.

Usage: python scripts/benchmarks/few_labels.py REAL_SCORES [DRAWS]

For each of three real models, each of SIZES rows is drawn DRAWS times, and `select` plans from those rows
alone, under queue=two_class. The figure is the recommendation's mean regret under the age index on all the
rows, less that of the plan made from all the rows. It uses the public interface alone, so it runs on any
release.
"""

import sys

import numpy as np
import pandas as pd

from evaluate.selection import SelectOptions, select
from queueing import preset

MODELS = ("erm", "irm", "coral")
SIZES = (200, 500, 2_000, 20_000)


def regret_on_all(sample: pd.DataFrame, population: pd.DataFrame) -> float:
    """Plan from the sample, and return that plan's regret on the population."""
    rows = pd.concat([sample.assign(split="val"), population.assign(split="test")])
    choice = select(rows, preset("two_class"), options=SelectOptions(resamples=0, paths=0))
    return choice.table().test_regret_age[choice.recommended.candidate]


def main(real_scores: str, draws: str = "100") -> None:
    """Print the excess regret by model and number of labelled rows."""
    scores = pd.read_parquet(real_scores)
    excess = {}
    for model in MODELS:
        rows = scores[["label", f"score_{model}"]]
        best = regret_on_all(rows, rows)
        by_size = {}
        for size in SIZES:
            samples = (rows.sample(size, random_state=seed) for seed in range(int(draws)))
            by_size[size] = np.mean([regret_on_all(sample, rows) for sample in samples]) - best
        excess[f"{model} ({best:.4f})"] = by_size
    table = pd.DataFrame(excess).T
    table.loc["mean"] = table.mean()
    print(table.round(4).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
