"""How sure the recommendation is: its lead over its rivals, and what more labels would change."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from evaluate.selection.bootstrap import Bootstrap, contenders, error_range
from evaluate.selection.candidates import Candidate
from evaluate.selection.ranking import Ranked
from evaluate.selection.validation import Validated

RUNNER_UP, BASE = "the runner-up", "the base model"
# A difference in regret of under this share is not worth labelling for.
WORTH_LABELS = 0.005


@dataclass(frozen=True)
class Lead:
    """Over a `rival` candidate, of that `model`.

    `gap` is its `cv_regret` less the recommendation's, and `test_gap` the same of `test_regret_age`.
    The 95% `interval` allows for the recommendation's being the best of `picked_from` close candidates.
    """

    rival: str
    model: str
    role: str
    gap: float
    interval: tuple[float, float]
    picked_from: int
    test_gap: float | None


@dataclass(frozen=True)
class MoreLabels:
    """What more than the `rows` that were chosen on might gain, as shares of the regret.

    `plan_gain` is what better cuts and priorities might gain. If another model might be better by enough
    to matter, it is the `rival`, and `rival_gain` is the most that it might gain. With `rows_needed` rows in
    all, neither would matter. That is None if they do not now.
    """

    rows: int
    plan_gain: float
    rival: str | None
    rival_gain: float
    rows_needed: int | None


def leads(
    bootstrap: Bootstrap,
    winner: Validated,
    in_order: Sequence[Validated],
    base: Candidate,
    ranked: Sequence[Ranked],
) -> list[Lead]:
    """Over the best of another model, or else the next candidate, and over the base model."""
    others = [found for found in in_order if found.candidate.name != winner.candidate.name]
    of_other_models = [found for found in others if found.candidate.model != winner.candidate.model]
    rivals = dict.fromkeys((of_other_models or others)[:1], RUNNER_UP)
    rivals |= {found: BASE for found in others if found.candidate is base}
    on_test = {row.name: row.test_regret_age for row in ranked}

    found = []
    for rival, role in rivals.items():
        ours, theirs = bootstrap.regrets(winner.candidate, rival.candidate)
        picked_from = contenders([own.cv_regret for own in in_order], ours.planned)
        gap, name = rival.cv_regret - winner.cv_regret, rival.candidate.name
        # A winner that was lucky also looks steadier than it is, so the longer side serves for both.
        margin = float(abs(error_range(theirs.planned - ours.planned, picked_from)).max())
        ours_on_test, theirs_on_test = on_test[winner.candidate.name], on_test[name]
        test_gap = None if ours_on_test is None or theirs_on_test is None else theirs_on_test - ours_on_test
        found.append(
            Lead(name, rival.candidate.model, role, gap, (gap - margin, gap + margin), picked_from, test_gap)
        )
    return found


def verdict(recommended: str, found: Sequence[Lead], ranked: Sequence[Ranked]) -> list[str]:
    """Plain sentences on whether the recommendation can be told from its rivals."""
    sentences = []
    for lead in found:
        low, high = lead.interval
        allowing = f", as the best of {lead.picked_from:,} close ones" if lead.picked_from > 2 else ""
        on_test = "" if lead.test_gap is None else f", and {lead.test_gap:.4f} on test rows"
        sentences.append(
            f"{recommended} {_finding(lead)} {lead.role}, {lead.rival}: the gap in regret is {lead.gap:.4f} "
            f"(95% interval {low:.4f} to {high:.4f}{allowing}){on_test}."
        )
    if ranked[0].kind == "head":
        heads = sum(row.kind == "head" for row in ranked)
        sentences.append(
            f"{ranked[0].name} is the best of {heads} heads on these same rows, so its regret is understated."
        )
    return sentences


def _finding(lead: Lead) -> str:
    if lead.interval[1] < 0:
        return "won by simulation, though in regret it is behind"
    if lead.interval[0] <= 0:
        return "cannot be told from"
    is_confirmed = lead.test_gap is None or lead.test_gap > 0
    return "is ahead of" if is_confirmed else "leads on validation rows, but not on test rows, against"


def more_labels(bootstrap: Bootstrap, winner: Validated, found: Sequence[Lead]) -> MoreLabels:
    """The plan's loss is taken to fall as 1/rows, and an interval as the square root of that."""
    rows = int(winner.candidate.val_counts.sum())
    plan_gain = bootstrap.cost_of_doubt(winner.candidate)
    needed = rows * plan_gain / WORTH_LABELS

    rival, rival_gain = None, 0.0
    for lead in found:
        gain = -lead.interval[0] / winner.cv_regret
        is_open = lead.model != winner.candidate.model and lead.interval[1] > 0
        if is_open and gain > max(WORTH_LABELS, rival_gain):
            rival, rival_gain = lead.rival, gain
            room = abs(lead.gap) + WORTH_LABELS * winner.cv_regret
            needed = max(needed, rows * ((lead.gap - lead.interval[0]) / room) ** 2, rows * 1.5)
    return MoreLabels(rows, plan_gain, rival, rival_gain, _rounded_up(needed) if needed > rows else None)


def _rounded_up(rows: float) -> int:
    """To one figure, or to a half where that figure is 1."""
    step = 10 ** math.floor(math.log10(rows))
    step = max(step // 2, 1) if rows < 2 * step else step
    return math.ceil(rows / step) * step
