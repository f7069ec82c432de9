"""Aliases for modules that have moved, so that released programs and pickles still import them."""

import sys
from importlib import import_module

# The released path, and the current one.
MOVED_MODULES = {
    "brownian": "theory.brownian",
    "costs": "system.costs",
    "curves": "policies.belief",
    "distributions": "system.distributions",
    "jobs": "simulator.jobs",
    "outcomes": "simulator.outcomes",
    "plan": "scheduler.plan",
    "presets": "system.presets",
}


def keep_released_paths() -> None:
    """Make each moved module importable under its released path."""
    for released, current in MOVED_MODULES.items():
        module = import_module(f"queueing.{current}")
        sys.modules[f"queueing.{released}"] = module
        setattr(sys.modules["queueing"], released, module)
