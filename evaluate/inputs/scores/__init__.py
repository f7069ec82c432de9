"""Score tables: labelled rows with each model's output."""

from evaluate.inputs.scores.reading import Source, read_scores
from evaluate.inputs.scores.trained import read_trained_scores

__all__ = ["Source", "read_scores", "read_trained_scores"]
