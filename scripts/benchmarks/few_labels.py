"""What a plan from few labelled rows loses against one from all of them.

Usage: python scripts/benchmarks/few_labels.py REAL_SCORES [DRAWS]

For each of three real models, so many rows are drawn and `select` plans from them alone, under
queue=two_class. The figure is the recommendation's regret under the age index on all the rows, less that of
the plan made from all the rows. It uses the public interface alone, so it runs on any release.
"""

import sys

import numpy as np
import pandas as pd

from evaluate.selection import SelectOptions, select
from queueing import preset

MODELS = ("erm", "irm", "coral")
SIZES = (200, 500, 2_000, 20_000)


def regret_on_all(planned_on: pd.DataFrame, everything: pd.DataFrame) -> float:
    rows = pd.concat([planned_on.assign(split="val"), everything.assign(split="test")])
    choice = select(rows, preset("two_class"), options=SelectOptions(resamples=0, paths=0))
    return choice.table().test_regret_age[choice.recommended.candidate]


def main(real_scores: str, draws: str = "100") -> None:
    real, excess = pd.read_parquet(real_scores), {}
    for model in MODELS:
        rows = real[["label", f"score_{model}"]]
        least = regret_on_all(rows, rows)
        excess[f"{model} ({least:.4f})"] = {
            size: np.mean([regret_on_all(rows.sample(size, random_state=n), rows) for n in range(int(draws))])
            - least
            for size in SIZES
        }
    table = pd.DataFrame(excess).T
    table.loc["mean"] = table.mean()
    print(table.round(4).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
