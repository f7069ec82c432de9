"""What a wrong cost or rate would do to the recommendation. It is judged by the quadratic stand-in."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from evaluate.candidates import Candidate
from evaluate.selection.cuts import class_weights, efficiency, efficiency_at
from queueing.system import System
from queueing.system.capacity import staying_work

# How each parameter's factor acts on a class's load and on its cost flow.
_EXPONENTS = {"cost": (0, 1), "arrival_rate": (1, 1), "service_rate": (-1, 0)}


@dataclass(frozen=True)
class Sensitivity:
    """With one parameter scaled, `selected` is the best candidate. Both costs are shares of its regret.

    `extra_cost` is that of keeping the recommended candidate, and `unchanged_cost` that of also keeping the
    plan's priorities, as a deployed scheduler would. The change `overloads` a team that
    could then not keep up.
    """

    job_class: str
    parameter: str
    factor: float
    selected: str
    extra_cost: float
    unchanged_cost: float | None = None
    overloads: bool = False


def sensitivities(system: System, recommended: Candidate, others: Sequence[Candidate]) -> list[Sensitivity]:
    """Halve and double each cost and rate in turn. Bins are set against bins, and others against others."""
    is_bins = recommended.kind == "bins"
    rivals = [own for own in others if own is not recommended and (own.kind == "bins") == is_bins]
    candidates, weights = [recommended, *rivals], class_weights(system)
    stack = np.zeros((len(candidates), len(system), max(len(own.nominal) for own in candidates)))
    for matrix, own in zip(stack, candidates, strict=True):
        matrix[:, : len(own.nominal)] = own.believed

    totals = np.einsum("wk,ckl->wcl", weights, stack)
    ages = totals[0, 0] / np.where(totals[1, 0] > 0, totals[1, 0], 1)
    # A rival that looks better on the rows that it was fitted to has lost all the same, so it starts level.
    handicaps = np.maximum(efficiency(*totals) / efficiency(*totals[:, 0]), 1)

    found, room = [], system.on_duty - staying_work(system)
    for k, parameter, factor in itertools.product(range(len(system)), _EXPONENTS, (0.5, 2.0)):
        change = weights[:, k] * (factor ** np.array(_EXPONENTS[parameter]) - 1)
        changed = totals + change[:, None, None] * stack[:, k]
        efficiencies = efficiency(*changed) / handicaps
        extra = np.round(efficiencies / efficiencies[0] - 1, 12)
        best = int(extra.argmax())
        unchanged = max(efficiencies[best] / efficiency_at(ages, *changed[:, 0]) - 1, extra[best])
        name = candidates[best].name
        costs = float(extra[best]), float(unchanged)
        overloads = bool(system.is_long_run and not system.leaving_rates[k] and change[0] >= room)
        found.append(Sensitivity(system.names[k], parameter, factor, name, *costs, overloads))
    return found
