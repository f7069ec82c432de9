"""The run folder: a cache of each stage's results, keyed by a fingerprint of its settings and inputs."""

from pipeline.run.folder import Run

__all__ = ["Run"]
