"""Time whole commands that start from scores, against a peer that only reads and counts.

Usage: python scripts/benchmarks/selection.py [REAL_SCORES]

The tables are generated, with 4 models, 5 groups and no two scores alike. The peer is pandas with one
scikit-learn confusion matrix per model. Triage is timed if a real score table is named.
"""

import sys
import tempfile
from pathlib import Path

from measured import measure

GENERATE = """
import sys, numpy as np, pandas as pd
from queueing.system.presets import GROUPS
rows, random = int(sys.argv[1]), np.random.default_rng(0)
frame = pd.DataFrame({"label": (random.random(rows) < 0.2).astype(int)})
frame["group"], frame["split"] = random.choice(GROUPS, rows), random.choice(["val", "test"], rows)
for gap in range(1, 5):
    frame[f"score_m{gap}"] = 1 / (1 + np.exp(-random.normal(gap / 2 * (frame.label - 0.6))))
frame.to_parquet(f"{sys.argv[2]}/scores.parquet")
frame.to_csv(f"{sys.argv[2]}/scores.csv", index=False, float_format="%.9f")
"""
PEER = """
import sys, pandas as pd
from sklearn.metrics import confusion_matrix
frame = (pd.read_csv if sys.argv[1].endswith("csv") else pd.read_parquet)(sys.argv[1])
for _, rows in frame.groupby(["split", "group"]):
    for column in frame.filter(like="score_"):
        confusion_matrix(rows.label, rows[column] >= 0.5)
"""


def measure_pipeline(*settings: str) -> tuple[float, float]:
    """Return the seconds and gigabytes of the faster of two runs, each in an empty run folder."""
    with tempfile.TemporaryDirectory() as folder:
        return min(measure("-m", "pipeline", *settings, f"run_dir={folder}/{run}") for run in range(2))


def main(real_scores: str | None = None) -> None:
    """Print a line for each size and format of table, and then for each example command."""
    with tempfile.TemporaryDirectory() as folder:
        for rows in (130_000, 650_000, 1_300_000):
            # In a process of its own, since a child's peak memory starts from its parent's.
            measure("-c", GENERATE, rows, folder)
            for file in sorted(Path(folder).iterdir()):
                seconds, memory = measure_pipeline("stage=select", f"scores={file}")
                peer_seconds, peer_memory = measure("-c", PEER, file)
                ratios = f"{seconds / peer_seconds:.1f} and {memory / peer_memory:.1f} times the peer's"
                print(
                    f"{rows:>9,} rows, {file.suffix:8} {seconds:5.1f} s {memory:.2f} GB, {ratios}", flush=True
                )
    commands = [("experiment=team",), ("experiment=tables", "stage=select"), ("experiment=tables",)]
    if real_scores:
        commands.append(("stage=triage", f"scores={real_scores}"))
    for command in commands:
        seconds, _ = measure_pipeline(*command)
        print(f"{seconds:5.1f} s  {' '.join(command)}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
