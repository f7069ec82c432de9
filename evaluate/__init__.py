"""Scores in, decisions out: score tables, confusion matrices, cut points and selection."""
