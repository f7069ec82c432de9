"""500 heads as one matrix product, against a loop that trains one Linear(768, 2) at a time.

Usage: python scripts/benchmarks/sweep.py

The inputs are generated, at the real sample's size. The loop trains 20 heads, and its time is scaled.
"""

import time

import numpy as np
import torch

from train.heads import TrainingRows, fit_heads
from train.recipes import SweepRecipe

ROWS, WIDTH, LOOPED = 4_700, 768, 20
RECIPE = SweepRecipe()


def one_head(rows: TrainingRows, weights: np.ndarray) -> None:
    inputs, toxic = torch.from_numpy(rows.inputs), torch.from_numpy(rows.toxic)
    row_weights = torch.tensor(weights[rows.true_class], dtype=torch.float32)
    layer = torch.nn.Linear(WIDTH, 2)
    optimizer = torch.optim.Adam(layer.parameters(), RECIPE.lr, fused=True)
    for _ in range(RECIPE.epochs):
        for batch in torch.randperm(ROWS).split(RECIPE.batch_size):
            logits = layer(inputs.index_select(0, batch))
            losses = torch.nn.functional.cross_entropy(logits, toxic[batch], reduction="none")
            optimizer.zero_grad()
            (losses * row_weights[batch]).mean().backward()
            optimizer.step()


def main() -> None:
    random = np.random.default_rng(0)
    true_class = random.integers(10, size=ROWS)
    rows = TrainingRows(random.random((ROWS, WIDTH), np.float32) / 10, true_class // 5, true_class)
    weights, times = random.uniform(0, RECIPE.max_weight, (RECIPE.heads, 10)), []
    for _ in range(4):
        start = time.perf_counter()
        fit_heads(rows, np.zeros(WIDTH + 1, np.float32), weights, RECIPE, 0)
        middle = time.perf_counter()
        for own in weights[:LOOPED]:
            one_head(rows, own)
        times.append((middle - start, (time.perf_counter() - middle) * RECIPE.heads / LOOPED))
    ours, loop = np.median(times[1:], axis=0)
    print(f"together {ours:.2f} s, one at a time {loop:.1f} s: {loop / ours:.0f} times as fast")


if __name__ == "__main__":
    main()
