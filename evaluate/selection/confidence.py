"""How sure the recommendation is: its lead over its rivals, and whether more labels would change it."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from evaluate.candidates import Candidate, Role, rows_by_label
from evaluate.comparison.baselines import BASELINES
from evaluate.comparison.inference import ALPHA, JOINT_INTERVALS, Measurement, critical_value
from evaluate.comparison.savings import Saving
from evaluate.selection.ranking import Ranked, RegretBootstrap, contenders, error_range, families, family_of
from evaluate.selection.validation import Validated
from queueing.simulator.service import FEWEST_RUNS
from queueing.system import System

RUNNER_UP, BASE = "the runner-up", "the base model"
# With fewer rows of some label, no resample shows how wrong they may be.
_FEWEST_TO_CLAIM = 10
# A gain of under this share is not worth labelling for. A team's simulated cost moves far more than a regret.
_WORTH_IN_REGRET, _WORTH_IN_COST = 0.005, 0.05
# On real scores, a plan from this many rows of each label loses about that share of its regret.
ENOUGH_OF_A_LABEL = 100
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 100


@dataclass(frozen=True)
class Lead:
    """Over a `rival` candidate, of that `model`. The `measure` is regret, or for a team cost.

    In regret, `gap` is the rival's `cv_regret` less the recommendation's, and `test_gap` the same of
    `test_regret_age`. In cost, it is the share that is saved over the rival in the same serving order.
    The 95% `interval` allows for the recommendation's being the best of `picked_from` close candidates.
    Between models with several seeds, the gaps are those of their means, and the interval is wider by the
    `seed_margin` on each side.
    """

    rival: str
    model: str
    role: str
    gap: float
    interval: tuple[float, float]
    picked_from: int
    test_gap: float | None
    measure: str = "regret"
    seed_margin: float | None = None

    @property
    def needs_seeds(self) -> bool:
        """Whether the spread over seeds alone hides the gap, so that no number of rows would show it."""
        return (self.seed_margin or 0) > abs(self.gap)


def runner_up(winner: Candidate, in_order: Sequence[Validated]) -> Validated | None:
    """The best of another model, or else the next candidate."""
    others = [found for found in in_order if found.candidate.name != winner.name]
    of_other_models = [found for found in others if found.candidate.model != winner.model]
    return next(iter(of_other_models or others), None)


def leads_in_regret(
    bootstrap: RegretBootstrap,
    winner: Validated,
    in_order: Sequence[Validated],
    base: Candidate,
    ranked: Sequence[Ranked],
) -> list[Lead]:
    second = runner_up(winner.candidate, in_order)
    rivals = {second: RUNNER_UP} if second else {}
    rivals |= {own: BASE for own in in_order if own.candidate is base and base is not winner.candidate}
    on_test = {row.name: row.test_regret_age for row in ranked}

    found = []
    for rival, role in rivals.items():
        ours, theirs = bootstrap.regrets(winner.candidate, rival.candidate)
        picked_from = contenders([own.cv_regret for own in in_order], ours.planned)
        gaps, name = theirs.planned - ours.planned, rival.candidate.name
        # A winner that was lucky also looks steadier than it is, so the longer side serves for both.
        margin = float(abs(error_range(gaps, picked_from)).max())
        # One thin fold can throw a cross-validated regret far off, so the gap on all rows counts too.
        gap = rival.cv_regret - winner.cv_regret
        interval = min(gap, float(gaps[0])) - margin, max(gap, float(gaps[0])) + margin
        ours_on_test, theirs_on_test = on_test[winner.candidate.name], on_test[name]
        test_gap = None if ours_on_test is None or theirs_on_test is None else theirs_on_test - ours_on_test
        found.append(Lead(name, rival.candidate.model, role, gap, interval, picked_from, test_gap))
    return found


def leads_in_cost(roles: Mapping[Role, Candidate], savings: Mapping[str, Saving], models: int) -> list[Lead]:
    """From the simulated savings. Test rows played no part in the pick, so they need no allowance for it."""
    picked_from = models if roles["recommended"].test is None else 1
    widening = critical_value(math.inf, ALPHA / max(picked_from - 1, 1)) / critical_value(math.inf)
    rivals = {roles["runner_up"]: (RUNNER_UP, savings["runner_up"])} if "runner_up" in roles else {}
    rivals[roles["base"]] = BASE, savings["index"]
    leads = []
    for rival, (role, saving) in rivals.items():
        if saving.interval and saving.saving and math.isfinite(saving.saving):
            low, high = (saving.saving + (end - saving.saving) * widening for end in saving.interval)
            interval = low, min(high, 1.0)
            leads.append(
                Lead(rival.name, rival.model, role, saving.saving, interval, picked_from, None, "cost")
            )
    return leads


def across_seeds(
    lead: Lead, winner: Candidate, figures: Mapping[str, float], ranked: Sequence[Ranked]
) -> Lead:
    """Turn a lead between first seeds into one between their families, by Welch's interval on `figures`."""

    def sides(by_name: Mapping[str, float]) -> list[np.ndarray]:
        members = families(by_name)
        return [
            np.array([by_name[n] for n in members[family_of(name)]]) for name in (winner.name, lead.rival)
        ]

    ours, theirs = sides(figures)
    if lead.model == winner.model or not (repeated := [side for side in (ours, theirs) if len(side) > 1]):
        return lead
    scale = theirs.mean() if lead.measure == "cost" else 1.0
    margin = float(reduce(Measurement.plus, map(Measurement.of_mean, repeated)).half_width() / scale)
    gap, test_gap = float((theirs.mean() - ours.mean()) / scale), None
    if lead.test_gap is not None:
        ours, theirs = sides({row.name: row.test_regret_age or math.nan for row in ranked})
        test_gap = float(theirs.mean() - ours.mean())
    low, high = (end + gap - lead.gap for end in lead.interval)
    return replace(
        lead, gap=gap, interval=(low - margin, high + margin), test_gap=test_gap, seed_margin=margin
    )


def verdict(recommended: str, found: Sequence[Lead], ranked: Sequence[Ranked], rarest: int) -> list[str]:
    """Plain sentences on the leads. `rarest` is the fewest rows of a label that the choice saw."""
    sentences = [
        f"{recommended} {finding(lead, rarest)} {lead.role}, {lead.rival}: {_figures(lead)}."
        for lead in found
    ]
    if ranked[0].kind == "head":
        heads = sum(row.kind == "head" for row in ranked)
        sentences.append(
            f"{ranked[0].name} is the best of {heads} heads on these same rows, so its regret is understated."
        )
    return sentences


def finding(lead: Lead, rarest: int) -> str:
    """Words that stand between the recommendation and its rival."""
    if rarest < _FEWEST_TO_CLAIM:
        return "has too few labels to be told from"
    if lead.interval[1] < 0:
        return "was picked, but is behind"
    if lead.interval[0] <= 0:
        return "cannot be told from"
    is_confirmed = lead.test_gap is None or lead.test_gap > 0
    return "is ahead of" if is_confirmed else "leads on validation rows, but not on test rows, against"


def _figures(lead: Lead) -> str:
    low, high = lead.interval
    allowing = f", as the best of {lead.picked_from:,} close ones" if lead.picked_from > 2 else ""
    allowing += ", between the means over seeds" * (lead.seed_margin is not None)
    if lead.measure == "cost":
        return f"in the same order it saves {lead.gap:.1%} (95% interval {low:.1%} to {high:.1%}{allowing})"
    on_test = "" if lead.test_gap is None else f", and {lead.test_gap:.4f} on test rows"
    return f"the gap in regret is {lead.gap:.4f} (95% interval {low:.4f} to {high:.4f}{allowing}){on_test}"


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
    candidate, doubts = winner.candidate, []
    regret = float(bootstrap.regrets(candidate)[0].planned[0])
    for lead in leads:
        seed_margin = lead.seed_margin or 0  # more labels do nothing for it
        low, high = (lead.interval[0] + seed_margin) / regret, (lead.interval[1] - seed_margin) / regret
        if lead.model != candidate.model and not lead.needs_seeds:  # no rival beats a perfect classifier
            doubts.append(_Doubt(lead.rival, min(-low, 1 - 1 / regret), (low + high) / 2, (high - low) / 2))
    loss = bootstrap.cost_of_doubt(candidate)
    return _advice(system, candidate, loss / (1 + loss), doubts, _WORTH_IN_REGRET)


def labels_by_cost(
    system: System,
    winner: Candidate,
    leads: Sequence[Lead],
    savings: Mapping[str, Saving],
    tried: Collection[str],
) -> MoreLabels:
    """For a team. The rivals are other models, and the baselines `tried`, unless targets come first."""
    rivals = {lead.rival for lead in leads if lead.model != winner.model}
    named = {saving.candidate: saving for name, saving in savings.items() if name in ("runner_up", "index")}
    named = {name: saving for name, saving in named.items() if name in rivals}
    if not (system.has_targets and system.has_costs):
        named |= {name: savings[name] for name in BASELINES if name in tried}
    return _advice(system, winner, None, list(_doubts_in_cost(named)), _WORTH_IN_COST)


def _doubts_in_cost(rivals: Mapping[str, Saving]) -> Iterator[_Doubt]:
    for name, rival in rivals.items():
        if rival.interval and math.isfinite(rival.saving):
            # More labels do nothing for the simulation's noise.
            of_jobs = Measurement(0, rival.saving_stderr, FEWEST_RUNS - 1).half_width(JOINT_INTERVALS)
            margin = math.sqrt(max((rival.saving - rival.interval[0]) ** 2 - of_jobs**2, 0))
            if (low := rival.saving - margin) < 0 < margin:
                yield _Doubt(name, -low / (1 - low), rival.saving, margin)


def _advice(
    system: System, winner: Candidate, plan_gain: float | None, doubts: list[_Doubt], worth: float
) -> MoreLabels:
    """The plan's loss is taken to fall as 1/rows, and a margin as the square root of that."""
    by_label = rows_by_label(system, winner.val_counts)
    rows, rarest = int(by_label.sum()), int(by_label.argmin())
    growth = max((plan_gain or 0) / worth, ENOUGH_OF_A_LABEL / by_label[rarest])
    worst = max(
        (doubt for doubt in doubts if doubt.most_gain > worth),
        key=lambda doubt: doubt.most_gain,
        default=None,
    )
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
