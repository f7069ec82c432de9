"""Confidence intervals on the recommendation's lead, and whether more labelled rows would change it.

The lead is over two *alternatives*, the runner-up and the base model, and is in the measure that made the
choice: `assess_by_regret` for the paper's one-reviewer system, and `assess_by_cost` for a team.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from evaluate.candidates import Candidate, Role, rows_by_label
from evaluate.comparison.baselines import BASELINES
from evaluate.comparison.inference import ALPHA, JOINT_INTERVALS, Measurement, critical_value
from evaluate.comparison.savings import Saving
from evaluate.selection.ranking import (
    Ranking,
    RegretBootstrap,
    count_contenders,
    error_bounds,
    families,
    family_of,
)
from evaluate.selection.validation import CrossValidated
from queueing.simulator.service import MIN_REPLICATIONS
from queueing.system import System

_RUNNER_UP, _BASE = "the runner-up", "the base model"
# With fewer rows of some label, the bootstrap understates the error, so no lead is claimed. A convention.
_MIN_ROWS_TO_CLAIM = 10
# The least share of the cost that is worth labelling more rows for. These are conventions. A team's is higher
# because its simulated cost moves far more than a regret does.
_MIN_GAIN_IN_REGRET, _MIN_GAIN_IN_COST = 0.005, 0.05
# On real scores, a plan from this many rows of each label loses about `_MIN_GAIN_IN_REGRET` of its regret.
ENOUGH_ROWS_PER_LABEL = 100
# Advised rows over current rows. Conventions: less would settle no close call, and more extrapolates too far.
_MIN_GROWTH, _MAX_GROWTH = 1.5, 100


@dataclass(frozen=True)
class Lead:
    """The recommendation's lead over one alternative.

    Attributes:
        rival: The alternative's name. It is a candidate of `model`.
        role: "the runner-up" or "the base model".
        measure: "regret", or for a team "cost".
        gap: In regret, the alternative's `cv_regret` less the recommendation's. In cost, the share of the
            alternative's cost that is saved, with both under the recommended policy.
        interval: The gap's 95% confidence interval.
        picked_from: How many close candidates the recommendation was the best of. The interval allows for it.
        test_gap: The gap in `test_regret_age`, if the measure is regret and there are test rows.
        seed_margin: The half-width that variation over training seeds adds to the interval. If it is set,
            the gaps are between the models' means over their seeds.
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
    def is_confirmed(self) -> bool:
        """Whether the lead is significant on validation rows, and any test rows agree."""
        return self.interval[0] > 0 and (self.test_gap is None or self.test_gap > 0)

    @property
    def needs_seeds(self) -> bool:
        """Whether the spread over seeds alone hides the gap, so that no number of rows would show it."""
        return (self.seed_margin or 0) > abs(self.gap)


@dataclass(frozen=True)
class MoreLabels:
    """What labelling more rows might gain. Gains are shares of the cost.

    Attributes:
        rows: The number of rows that the choice was made on.
        plan_gain: What better cuts and priorities for the same model might gain. It is None for a team.
        rival: The other candidate or baseline that might gain most, if that is more than `worth`.
        rival_gain: The most that switching to `rival` might gain.
        rows_needed: The number of rows at which neither gain would exceed `worth`, and each label would
            have enough rows. It is None if there are enough already.
        worth: The least gain that is worth labelling for.
        rarest: The label with fewest rows, of which it has `rarest_rows`.
    """

    rows: int
    plan_gain: float | None
    rival: str | None
    rival_gain: float
    rows_needed: int | None
    worth: float
    rarest: str
    rarest_rows: int


class Confidence(NamedTuple):
    """The lead over each alternative, and the advice on labelling that follows."""

    leads: list[Lead]
    more_labels: MoreLabels | None


class _Challenger(NamedTuple):
    """An alternative that more rows might show to be cheaper, by up to `max_gain`.

    `gap` is the winner's lead, and `half_width` the rows' part of its interval. All are shares of the cost.
    """

    name: str
    max_gain: float
    gap: float
    half_width: float


def runner_up(winner: Candidate, ordered: Sequence[CrossValidated]) -> CrossValidated | None:
    """Return the best candidate of another model, or else the next best of the winner's own."""
    others = [entry for entry in ordered if entry.candidate.name != winner.name]
    of_other_models = [entry for entry in others if entry.candidate.model != winner.model]
    return next(iter(of_other_models or others), None)


# The paper's system: the lead in cross-validated regret.


def assess_by_regret(
    system: System,
    roles: Mapping[Role, Candidate],
    ordered: Sequence[CrossValidated],
    ranking: Ranking,
    bootstrap: RegretBootstrap,
) -> Confidence:
    """Assess the recommendation by a paired bootstrap of regrets. `ordered` candidates are best first."""
    by_candidate = {entry.candidate: entry for entry in ordered}
    winner, base = roles["recommended"], roles["base"]
    second = runner_up(winner, ordered)
    alternatives = {second: _RUNNER_UP} if second else {}
    if base in by_candidate and base is not winner:
        alternatives[by_candidate[base]] = _BASE

    cv_regrets = {row.name: row.cv_regret for row in ranking.rows if row.cv_regret}
    test_regrets = {row.name: row.test_regret_age for row in ranking.rows if row.test_regret_age is not None}
    leads = []
    for alternative, role in alternatives.items():
        lead = _lead_in_regret(bootstrap, by_candidate[winner], alternative, role, ordered, test_regrets)
        leads.append(_averaged_over_seeds(lead, winner, cv_regrets, test_regrets))

    regret = float(bootstrap.regrets(winner)[0].planned[0])  # on the observed rows, and not a resample
    challengers = [
        _challenger_in_regret(lead, regret)
        for lead in leads
        if lead.model != winner.model and not lead.needs_seeds
    ]
    extra_cost = bootstrap.value_of_information(winner)
    plan_gain = extra_cost / (1 + extra_cost)  # as a share of the current cost, and not of the ideal one
    return Confidence(leads, _advise_on_labels(system, winner, plan_gain, challengers, _MIN_GAIN_IN_REGRET))


def _lead_in_regret(
    bootstrap: RegretBootstrap,
    winner: CrossValidated,
    alternative: CrossValidated,
    role: str,
    ordered: Sequence[CrossValidated],
    test_regrets: Mapping[str, float],
) -> Lead:
    ours, theirs = bootstrap.regrets(winner.candidate, alternative.candidate)
    picked_from = count_contenders([entry.cv_regret for entry in ordered], ours.planned)
    gaps = theirs.planned - ours.planned  # on the observed rows, and then on each resample
    # A winner by chance also has an understated variance, so the wider side is used on both sides.
    half_width = float(abs(error_bounds(gaps, picked_from)).max())
    # One thin fold can throw a cross-validated regret far off, so cover the gap on all rows too.
    cv_gap = alternative.cv_regret - winner.cv_regret
    all_rows_gap = float(gaps[0])
    interval = min(cv_gap, all_rows_gap) - half_width, max(cv_gap, all_rows_gap) + half_width

    name, test_gap = alternative.candidate.name, None
    if name in test_regrets and winner.candidate.name in test_regrets:
        test_gap = test_regrets[name] - test_regrets[winner.candidate.name]
    return Lead(name, alternative.candidate.model, role, cv_gap, interval, picked_from, test_gap)


def _challenger_in_regret(lead: Lead, regret: float) -> _Challenger:
    """Restate a lead as shares of the winner's `regret`, less the seed margin, which rows cannot shrink."""
    seed_half_width = lead.seed_margin or 0
    low = (lead.interval[0] + seed_half_width) / regret
    high = (lead.interval[1] - seed_half_width) / regret
    max_gain = min(-low, 1 - 1 / regret)  # nothing beats a perfect classifier
    return _Challenger(lead.rival, max_gain, gap=(low + high) / 2, half_width=(high - low) / 2)


# A team: the lead in simulated cost.


def assess_by_cost(
    system: System,
    roles: Mapping[Role, Candidate],
    ordered: Sequence[CrossValidated],
    savings: Mapping[str, Saving],
    tried_policies: Collection[str],
    seed_costs: Mapping[str, float],
) -> Confidence:
    """Assess the recommendation by its simulated `savings`. `ordered` candidates are best first."""
    winner = roles["recommended"]
    # Test rows played no part in the choice, so a lead on them has no selection bias.
    picked_from = len({entry.candidate.model for entry in ordered}) if winner.test is None else 1
    alternatives = {roles["runner_up"]: (_RUNNER_UP, savings["runner_up"])} if "runner_up" in roles else {}
    alternatives[roles["base"]] = _BASE, savings["index"]  # the base model under the recommended policy

    policy = savings["recommended"].policy
    costs = {saving.candidate: saving.cost for saving in savings.values() if saving.policy == policy}
    costs |= seed_costs
    leads = []
    for alternative, (role, saving) in alternatives.items():
        if lead := _lead_in_cost(alternative, role, saving, picked_from):
            leads.append(_averaged_over_seeds(lead, winner, costs, test_regrets={}))

    other_models = {lead.rival for lead in leads if lead.model != winner.model}
    compared = {
        savings[key].candidate: savings[key]
        for key in ("index", "runner_up")
        if key in savings and savings[key].candidate in other_models
    }
    # With both targets and costs the targets come first, so a cheaper baseline need not be a better one.
    if not (system.has_targets and system.has_costs):
        compared |= {name: savings[name] for name in BASELINES if name in tried_policies and name in savings}
    challengers = list(filter(None, map(_challenger_in_cost, compared, compared.values())))
    return Confidence(leads, _advise_on_labels(system, winner, None, challengers, _MIN_GAIN_IN_COST))


def _lead_in_cost(alternative: Candidate, role: str, saving: Saving, picked_from: int) -> Lead | None:
    """Turn a saving into a lead, Bonferroni-corrected for the `picked_from - 1` other models."""
    gap = saving.saving
    if not (saving.interval and gap and math.isfinite(gap)):
        return None
    widening = critical_value(math.inf, ALPHA / max(picked_from - 1, 1)) / critical_value(math.inf)
    low, high = (gap + (end - gap) * widening for end in saving.interval)
    return Lead(
        alternative.name, alternative.model, role, gap, (low, min(high, 1.0)), picked_from, None, "cost"
    )


def _challenger_in_cost(name: str, saving: Saving) -> _Challenger | None:
    """Return a challenger if the sampling error of the rows alone could reverse the saving."""
    if not (saving.interval and math.isfinite(saving.saving)):
        return None
    total_half_width = saving.saving - saving.interval[0]
    simulation_half_width = Measurement(0, saving.saving_stderr, MIN_REPLICATIONS - 1).half_width(
        JOINT_INTERVALS
    )
    rows_half_width = math.sqrt(max(total_half_width**2 - simulation_half_width**2, 0))
    low = saving.saving - rows_half_width
    if low < 0 < rows_half_width:
        # The saving is a share of the alternative's cost, and the gain is a share of the winner's.
        return _Challenger(name, -low / (1 - low), saving.saving, rows_half_width)
    return None


# Steps that both measures share.


def _averaged_over_seeds(
    lead: Lead, winner: Candidate, figures: Mapping[str, float], test_regrets: Mapping[str, float]
) -> Lead:
    """Restate a lead as one between means over seeds, by Welch's interval. `figures` are regrets or costs."""
    ours, theirs = _seed_figures(figures, winner.name), _seed_figures(figures, lead.rival)
    means = [Measurement.of_mean(seeds) for seeds in (ours, theirs) if len(seeds) > 1]
    if lead.model == winner.model or not means:
        return lead
    scale = theirs.mean() if lead.measure == "cost" else 1.0
    gap = float((theirs.mean() - ours.mean()) / scale)
    half_width = float(reduce(Measurement.plus, means).half_width() / scale)
    low, high = (end + gap - lead.gap for end in lead.interval)

    test_gap = None
    if lead.test_gap is not None:
        ours, theirs = _seed_figures(test_regrets, winner.name), _seed_figures(test_regrets, lead.rival)
        test_gap = float(theirs.mean() - ours.mean())
    interval = low - half_width, high + half_width
    return replace(lead, gap=gap, interval=interval, test_gap=test_gap, seed_margin=half_width)


def _seed_figures(figures: Mapping[str, float], name: str) -> np.ndarray:
    return np.array([figures[member] for member in families(figures)[family_of(name)]])


def _advise_on_labels(
    system: System,
    winner: Candidate,
    plan_gain: float | None,
    challengers: list[_Challenger],
    min_gain: float,
) -> MoreLabels:
    """Extrapolate the rows needed, taking `plan_gain` to fall as 1/rows and a half-width as 1/√rows."""
    by_label = rows_by_label(system, winner.val_counts)
    rows, rarest = int(by_label.sum()), int(by_label.argmin())
    growth = max((plan_gain or 0) / min_gain, ENOUGH_ROWS_PER_LABEL / by_label[rarest])

    serious = [challenger for challenger in challengers if challenger.max_gain > min_gain]
    strongest = max(serious, key=lambda challenger: challenger.max_gain, default=None)
    if strongest:
        growth_to_settle = (strongest.half_width / (abs(strongest.gap) + min_gain)) ** 2
        growth = max(growth, growth_to_settle, _MIN_GROWTH)
    return MoreLabels(
        rows=rows,
        plan_gain=plan_gain,
        rival=strongest.name if strongest else None,
        rival_gain=strongest.max_gain if strongest else 0.0,
        rows_needed=_round_up(rows * min(growth, _MAX_GROWTH)) if growth > 1 else None,
        worth=min_gain,
        rarest=system.label_names[system.labels[rarest]],
        rarest_rows=int(by_label[rarest]),
    )


def _round_up(rows: float) -> int:
    """Round up to a number that starts with 1, 1.5, 2, 3, … or 9: 1,200 gives 1,500."""
    step = 10 ** math.floor(math.log10(rows))
    if rows < 2 * step:
        step = max(step // 2, 1)
    return math.ceil(rows / step) * step


def verdict(winner: Candidate, confidence: Confidence, ranking: Ranking) -> list[str]:
    """Describe each lead in a sentence, and note the selection bias if a swept head ranks first."""
    rarest_rows = confidence.more_labels.rarest_rows if confidence.more_labels else 0
    sentences = [
        f"{winner.name} {describe_lead(lead, rarest_rows)} {lead.role}, {lead.rival}: {_describe_gap(lead)}."
        for lead in confidence.leads
    ]
    leader = ranking.rows[0]
    if leader.kind == "head":
        heads = sum(row.kind == "head" for row in ranking.rows)
        sentences.append(
            f"{leader.name} is the best of {heads} heads on these same rows, so its regret is understated."
        )
    return sentences


def describe_lead(lead: Lead, rarest_rows: int) -> str:
    """Say whether a lead is significant, in words that fit "<recommendation> ... <alternative>"."""
    low, high = lead.interval
    if rarest_rows < _MIN_ROWS_TO_CLAIM:
        return "has too few labels to be told from"
    if high < 0:
        return "was picked, but is behind"
    if low <= 0:
        return "cannot be told from"
    if lead.is_confirmed:
        return "is ahead of"
    return "leads on validation rows, but not on test rows, against"


def _describe_gap(lead: Lead) -> str:
    low, high = lead.interval
    caveats = ""
    if lead.picked_from > 2:
        caveats += f", as the best of {lead.picked_from:,} close ones"
    if lead.seed_margin is not None:
        caveats += ", between the means over seeds"
    if lead.measure == "cost":
        return f"in the same order it saves {lead.gap:.1%} (95% interval {low:.1%} to {high:.1%}{caveats})"
    on_test = "" if lead.test_gap is None else f", and {lead.test_gap:.4f} on test rows"
    return f"the gap in regret is {lead.gap:.4f} (95% interval {low:.4f} to {high:.4f}{caveats}){on_test}"
