"""500 heads as one matrix product, against a loop that trains one Linear(768, 2) at a time.

Usage: python scripts/benchmarks/sweep.py

The inputs are generated, at the real sample's size. The loop trains 20 heads, and its time is scaled.
"""

import time

import numpy as np
import torch

from train.heads import TrainingRows, fit_heads
from train.recipes import SweepRecipe

ROWS, WIDTH, LOOPED_HEADS = 4_700, 768, 20
RECIPE = SweepRecipe()


def fit_one_head(rows: TrainingRows, weights: np.ndarray) -> None:
    """Train one head with an ordinary torch loop."""
    inputs, labels = torch.from_numpy(rows.inputs), torch.from_numpy(rows.labels)
    row_weights = torch.tensor(weights[rows.true_class], dtype=torch.float32)
    layer = torch.nn.Linear(WIDTH, 2)
    optimizer = torch.optim.Adam(layer.parameters(), RECIPE.lr, fused=True)
    for _ in range(RECIPE.epochs):
        for batch in torch.randperm(ROWS).split(RECIPE.batch_size):
            logits = layer(inputs.index_select(0, batch))
            losses = torch.nn.functional.cross_entropy(logits, labels[batch], reduction="none")
            optimizer.zero_grad()
            (losses * row_weights[batch]).mean().backward()
            optimizer.step()


def main() -> None:
    """Print the median times of three rounds, after one of warm-up."""
    rng = np.random.default_rng(0)
    true_class = rng.integers(10, size=ROWS)
    rows = TrainingRows(rng.random((ROWS, WIDTH), np.float32) / 10, true_class // 5, true_class)
    weights, times = rng.uniform(0, RECIPE.max_weight, (RECIPE.heads, 10)), []
    for _ in range(4):
        start = time.perf_counter()
        fit_heads(rows, np.zeros(WIDTH + 1, np.float32), weights, RECIPE, 0)
        middle = time.perf_counter()
        for head_weights in weights[:LOOPED_HEADS]:
            fit_one_head(rows, head_weights)
        times.append((middle - start, (time.perf_counter() - middle) * RECIPE.heads / LOOPED_HEADS))
    ours, loop = np.median(times[1:], axis=0)
    print(f"together {ours:.2f} s, one at a time {loop:.1f} s: {loop / ours:.0f} times as fast")


if __name__ == "__main__":
    main()
