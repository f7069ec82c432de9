"""Released programs and pickles name these modules by the paths on the left."""

import sys
from importlib import import_module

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
    for released, current in MOVED_MODULES.items():
        module = import_module(f"queueing.{current}")
        sys.modules[f"queueing.{released}"] = module
        setattr(sys.modules["queueing"], released, module)
