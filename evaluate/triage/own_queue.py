"""A triage economy with the rates and costs of a team's own queue."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from queueing.system import System
from queueing.system.times import one_hour
from queueing.theory.stand_in import stand_in_costs
from queueing.triage.economy import Economy


def two_classes_of(system: System) -> System:
    """Its label 1 and then its other label, with no groups. Triage reads its scores by these."""
    pair = [replace(system.classes[k], group=None) for k in system.binary_pairs()[0]]
    return System(pair, positive=system.positive)


def economy_of(system: System, economy: Economy, kept: Collection[str]) -> tuple[Economy, list[str]]:
    """With notes on what is assumed. Groups are pooled. The fields named in `kept` stay as they are."""
    positions = np.array(system.binary_pairs())  # group by (toxic, non-toxic)
    rates = system.arrival_rates[positions]
    totals = rates.sum(axis=0)
    own = {
        "arrival_rates": totals * system.one_of,
        "service_rates": totals / (rates / system.service_rates[positions]).sum(axis=0),
    }
    if system.has_costs:
        own["delay_costs"] = (rates * stand_in_costs(system)[positions]).sum(axis=0) / totals
    taken: dict[str, Any] = {key: tuple(pair.tolist()) for key, pair in own.items() if key not in kept}
    economy = replace(economy, **_per_hour(economy, system, kept) | taken)
    return economy, _notes(system, economy, taken)


def _per_hour(economy: Economy, system: System, kept: Collection[str]) -> dict[str, Any]:
    """The paper names no time unit. Its figures are read as hourly, so the file's unit changes nothing."""
    hour = one_hour(system.time_unit) if system.time_unit else 1.0
    converted = {
        "horizon": economy.horizon * hour,
        "reviewer_cost": economy.reviewer_cost / hour,
        "delay_costs": tuple(cost / hour**2 for cost in economy.delay_costs),
    }
    return {key: value for key, value in converted.items() if key not in kept}


def _notes(system: System, economy: Economy, taken: Collection[str]) -> list[str]:
    from_queue = ", ".join(key.replace("_", " ") for key in taken) or "sharing"
    notes = [
        f"Triage takes from the queue file its {from_queue}. All other costs are those of triage.economy, "
        f"such as {economy.reviewer_cost:,g} a reviewer per {system.time_unit or 'time unit'}. They are the "
        "paper's unless you set them, and they decide what is filtered."
    ]
    if not system.has_costs:
        notes.append("The file has no costs of waiting, so those are triage.economy.delay_costs.")
    if "delay_costs" in taken and (system.quadratic_costs is None or system.abandonment_costs.any()):
        notes.append("Triage uses the quadratic costs that are nearest to yours.")
    if system.has_targets or system.shifts or system.arrival_profile or system.leaving_rates.any():
        notes.append(
            "Triage takes arrivals and reviewers as steady round the clock, and leaves out targets and "
            "patience. stage=staff allows for all of these."
        )
    return notes
