"""Whether more labelled rows would change the decision, and about how many."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from evaluate.candidates import Candidate, rows_by_label
from evaluate.comparison.baselines import BASELINES
from evaluate.comparison.savings import Saving
from evaluate.selection.regret_errors import RegretBootstrap
from evaluate.selection.sureness import Lead
from evaluate.selection.validation import Validated
from queueing.system import System

# A gain of under this share is not worth labelling for. A team's simulated cost moves far more than a regret.
_WORTH_IN_REGRET, _WORTH_IN_COST = 0.005, 0.05
# On real scores, a plan from this many rows of each label loses about that share of its regret.
ENOUGH_OF_A_LABEL = 100
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 100


@dataclass(frozen=True)
class MoreLabels:
    """What more than the `rows` that were chosen on might gain, as shares of the cost.

    `plan_gain` is what better cuts and priorities might gain, and is not found for a team. If another model
    or order might be better by the share that is `worth` labelling for, it is the `rival`, and `rival_gain`
    is the most that it might gain. With `rows_needed` rows in all, neither would matter, and the `rarest`
    label would have enough in place of its `rarest_rows`. That is None if all this is so now.
    """

    rows: int
    plan_gain: float | None
    rival: str | None
    rival_gain: float
    rows_needed: int | None
    worth: float
    rarest: str
    rarest_rows: int


class _Doubt(NamedTuple):
    """The `gap` to a rival is a share of the cost, and `margin` is what the rows add to either side of it."""

    rival: str
    most_gain: float
    gap: float
    margin: float


def labels_by_regret(
    system: System, bootstrap: RegretBootstrap, winner: Validated, leads: Sequence[Lead]
) -> MoreLabels:
    own, doubts = winner.candidate, []
    regret = float(bootstrap.regrets(own)[0].planned[0])
    for lead in leads:
        seed_margin = lead.seed_margin or 0  # more labels do nothing for it
        low, high = (lead.interval[0] + seed_margin) / regret, (lead.interval[1] - seed_margin) / regret
        if lead.model != own.model and not lead.needs_seeds:  # no rival beats a perfect classifier
            doubts.append(_Doubt(lead.rival, min(-low, 1 - 1 / regret), (low + high) / 2, (high - low) / 2))
    loss = bootstrap.cost_of_doubt(own)
    return _advice(system, own, loss / (1 + loss), doubts, _WORTH_IN_REGRET)


def labels_by_cost(
    system: System, winner: Candidate, leads: Sequence[Lead], savings: Mapping[str, Saving]
) -> MoreLabels:
    """For a team. The rivals are other models, and today's orders unless targets may have set those aside."""
    rivals = {lead.rival for lead in leads if lead.model != winner.model}
    named = {own.candidate: own for name, own in savings.items() if name in ("runner_up", "index")}
    named = {name: own for name, own in named.items() if name in rivals}
    if not (system.has_targets and system.has_costs):
        named |= {name: savings[name] for name in BASELINES}
    return _advice(system, winner, None, list(_doubts_in_cost(named)), _WORTH_IN_COST)


def _doubts_in_cost(rivals: Mapping[str, Saving]) -> Iterator[_Doubt]:
    for name, own in rivals.items():
        if own.interval and math.isfinite(own.saving):
            # More labels do nothing for the simulation's noise.
            margin = math.sqrt(max((own.saving - own.interval[0]) ** 2 - (2 * own.saving_stderr) ** 2, 0))
            if (low := own.saving - margin) < 0 < margin:
                yield _Doubt(name, -low / (1 - low), own.saving, margin)


def _advice(
    system: System, winner: Candidate, plan_gain: float | None, doubts: list[_Doubt], worth: float
) -> MoreLabels:
    """The plan's loss is taken to fall as 1/rows, and a margin as the square root of that."""
    by_label = rows_by_label(system, winner.val_counts)
    rows, rarest = int(by_label.sum()), int(by_label.argmin())
    growth = max((plan_gain or 0) / worth, ENOUGH_OF_A_LABEL / by_label[rarest])
    worst = max((own for own in doubts if own.most_gain > worth), key=lambda own: own.most_gain, default=None)
    if worst:
        growth = max(growth, (worst.margin / (abs(worst.gap) + worth)) ** 2, _LEAST_GROWTH)
    return MoreLabels(
        rows=rows,
        plan_gain=plan_gain,
        rival=worst.rival if worst else None,
        rival_gain=worst.most_gain if worst else 0.0,
        rows_needed=_rounded_up(rows * min(growth, _MOST_GROWTH)) if growth > 1 else None,
        worth=worth,
        rarest=system.label_names[system.labels[rarest]],
        rarest_rows=int(by_label[rarest]),
    )


def _rounded_up(rows: float) -> int:
    """To one figure, or to a half where that figure is 1."""
    step = 10 ** math.floor(math.log10(rows))
    step = max(step // 2, 1) if rows < 2 * step else step
    return math.ceil(rows / step) * step
