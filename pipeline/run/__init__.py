"""The run folder: what each stage stores there, and when that is out of date."""

from pipeline.run.folder import Run

__all__ = ["Run"]
