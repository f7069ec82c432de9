"""Measure time and peak memory at the size of the full data set, on generated rows.

Usage: python scripts/benchmarks/scale.py

The comments are random words, about as long as real ones. The last-layer inputs are random too, since
scoring this many rows takes hours on a CPU. Each step runs in its own process, and tokenising includes
loading. The peer for loading is pandas.read_csv.
"""

import sys
import tempfile
from pathlib import Path

from measured import measure

# The splits of CivilComments in WILDS, and the width of DistilBERT's last layer.
SIZES = {"train": 269_038, "val": 45_180, "test": 133_782}
WIDTH = 768


def generate(folder: Path) -> None:
    """Write the comments, last-layer features and scores that the other steps read."""
    import numpy as np
    import pandas as pd
    import transformers

    from train.data.comments import IDENTITIES, read_comments
    from train.heads import FeatureWriter
    from train.recipes import Recipe

    rng, count = np.random.default_rng(0), sum(SIZES.values())
    vocabulary = transformers.AutoTokenizer.from_pretrained(Recipe().model).convert_ids_to_tokens(range(6000))
    words = rng.choice([word for word in vocabulary[2000:] if word.isalpha()], 1_000_000).tolist()
    starts = rng.integers(999_000, size=count)
    ends = starts + rng.gamma(2, 48, count).astype(int) + 1
    texts = [" ".join(words[start:end]) for start, end in zip(starts, ends, strict=True)]
    frame = pd.DataFrame({"comment_text": texts})
    frame["toxicity"] = (rng.random(count) < 0.11).astype(float)
    frame["split"] = np.repeat(list(SIZES), list(SIZES.values()))
    # Every row joins the queue, which is the worst case for the sweep.
    mentioned = rng.choice(["male", "female", "LGBTQ", "black", "white"], count)
    frame.assign(**{name: (mentioned == name) * 1.0 for name in IDENTITIES}).to_csv(folder / "comments.csv")
    comments = read_comments(folder / "comments.csv")
    head = rng.normal(0, 0.05, WIDTH + 1).astype(np.float32)
    with FeatureWriter(folder / "features", comments, np.arange(count), head) as writer:
        for rows in np.array_split(np.arange(count), 100):
            writer.write(rows, rng.random((len(rows), WIDTH), np.float32))
    scores = comments.rows.drop(columns="text").assign(score=rng.random(count))
    scores[scores.split != "train"].to_parquet(folder / "scores.parquet")


def peer(folder: Path) -> None:
    """Read the comments with pandas alone."""
    import pandas as pd

    pd.read_csv(folder / "comments.csv")


def load(folder: Path) -> object:
    """Read and fingerprint the comments, and return their texts."""
    from train.data.comments import read_comments

    comments = read_comments(folder / "comments.csv")
    comments.fingerprint()
    return comments.rows.text


def tokenise(folder: Path) -> None:
    """Load the comments and tokenise them."""
    import transformers

    from train.data.tokens import tokenize
    from train.recipes import Recipe

    tokenizer = transformers.AutoTokenizer.from_pretrained(Recipe().model)
    tokenize(load(folder), tokenizer, Recipe().max_tokens, folder / "cache")


def confusion(folder: Path) -> None:
    """Read the scores and count the confusion matrices at three thresholds."""
    from evaluate.candidates import threshold_candidates
    from evaluate.inputs.scores import read_scores
    from queueing import preset

    threshold_candidates(read_scores(folder / "scores.parquet", preset()), (0.05, 0.5, 0.95))


def sweep(folder: Path) -> None:
    """Train the sweep's heads on the stored features."""
    from queueing import preset
    from train.heads import Features, sweep_heads
    from train.recipes import SweepRecipe

    sweep_heads(Features.load(folder / "features"), preset(), SweepRecipe(), 0)


STEPS = {step.__name__: step for step in (generate, peer, load, tokenise, confusion, sweep)}

if __name__ == "__main__":
    if len(sys.argv) == 3:
        STEPS[sys.argv[1]](Path(sys.argv[2]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            for name in STEPS:
                print("{:10}{:6.1f} s {:.2f} GB".format(name, *measure(__file__, name, scratch)), flush=True)
