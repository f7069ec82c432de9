"""A score table, read and matched to the classes of a queue. Start at `reading.py`."""

from evaluate.scores.headers import ONLY_MODEL
from evaluate.scores.reading import read_scores, read_trained_scores
from evaluate.scores.samples import Sample, ScoreTable, base_model
from evaluate.scores.sources import Source

__all__ = ["ONLY_MODEL", "Sample", "ScoreTable", "Source", "base_model", "read_scores", "read_trained_scores"]
