"""Score tables: labelled rows with each model's output. `reading.py` lists the steps of reading one."""

from evaluate.scores.headers import ONLY_MODEL
from evaluate.scores.reading import read_scores
from evaluate.scores.samples import Sample, ScoreTable, base_model
from evaluate.scores.sources import Source
from evaluate.scores.trained import read_trained_scores

__all__ = ["ONLY_MODEL", "Sample", "ScoreTable", "Source", "base_model", "read_scores", "read_trained_scores"]
