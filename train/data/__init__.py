"""Labelled comments: where they come from, and their tokens."""
