"""The command line: its arguments, Hydra, and the jobs of a multirun."""

from pipeline.cli.app import main

__all__ = ["main"]
