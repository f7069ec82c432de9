"""The options that `select` takes, and the results that it returns."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

import pandas as pd

from evaluate.candidates import Candidate, Role, bins_name
from evaluate.comparison.baselines import baseline_names, headline_baseline
from evaluate.comparison.savings import Saving
from evaluate.comparison.search import TrialSummary
from evaluate.comparison.targets import DerivedCost
from evaluate.selection.confidence import Lead, MoreLabels
from evaluate.selection.ranking import Ranked, SeedSummary
from evaluate.selection.sensitivity import Sensitivity, Sharing
from evaluate.selection.validation import CrossValidated
from queueing.errors import InputError, require_count
from queueing.policies.policy import Index, Policy
from queueing.scheduler import Scheduler
from queueing.scheduler.plan import Plan


@dataclass(frozen=True)
class SelectOptions:
    """How much work `select` does. A `max_bins`, `resamples` or `paths` of 0 turns that part off.

    Attributes:
        max_bins: The most score bins in a group.
        folds: The number of cross-validation folds.
        resamples: The number of bootstrap resamples behind a regret's confidence interval.
        paths: The number of simulated sample paths, to choose the policy and to measure the savings.
        policies: The policies that may be recommended, by default all deployable ones. Each is a name,
            FILE.py:NAME, module:NAME, a `Policy` or an index function.

    >>> from evaluate.selection import SelectOptions, select
    >>> from queueing import preset
    >>> scores = {"label": [1, 0] * 20, "score": [0.9, 0.2] * 20}
    >>> quick = SelectOptions(max_bins=0, resamples=0, paths=0)
    >>> select(scores, preset("two_class"), options=quick).recommended.candidate
    'model@0.5'
    """

    max_bins: int = 8
    folds: int = 5
    resamples: int = 1000
    paths: int = 10_000
    policies: Sequence[str | Policy | Index] | None = None

    def __post_init__(self) -> None:
        if self.policies is not None:
            is_list = isinstance(self.policies, Sequence) and not isinstance(self.policies, str)
            object.__setattr__(self, "policies", tuple(self.policies) if is_list else (self.policies,))
            if not self.policies:
                raise InputError("select.policies needs at least one policy. For all of them, leave it out.")
        require_count("select.folds", self.folds, least=2, most=50)
        for key, most in (("max_bins", 32), ("resamples", 20_000), ("paths", None)):
            if getattr(self, key) != 0:
                require_count(f"select.{key} (unless 0)", getattr(self, key), least=2, most=most)


@dataclass(frozen=True)
class Recommendation:
    """What to deploy: a model, its cut points and a scheduling policy, with what they save.

    With `paths=0` nothing is simulated, so `policy_costs`, `savings` and `tried` are empty.

    Attributes:
        candidate: The name of the `model` with its cuts, such as erm@0.5 or erm@bins.
        policy: The policy's name. `description` states its rule in words.
        cuts: The cut points, by group. They are probabilities, even if the scores were logits or per cent.
            Class probabilities are first reduced to one score from 0 to 1, their *urgency*. A sort has none.
        cv_regret: The candidate's cross-validated regret.
        policy_costs: Each policy's lowest simulated cost on the held-out folds.
        savings: The comparison with each of these strategies, all without pre-emption. The base model is
            ERM, or else the first.

            - `recommended`: this one;
            - the baselines, on the base model: `fcfs`, `flagged_first` at 0.5, `score_first` on bins,
              `score_sort`, `overdue_first` as tuned, and where they apply `weighted_sort` and `today`;
            - `unweighted`, with weights: lookahead on this candidate, tuned without regard to them;
            - `paper_rule`, `most_accurate` and `base`: the paper's rule on the selected candidate, on the
              most accurate one, and on the base model;
            - `index` and `bins`: this policy on the base model, and on that model's score bins;
            - `runner_up`, for a team: this policy on the next best candidate.
        settings: The policy's parameters, in the order of its grid. For lookahead they are the look-ahead
            time, and a factor on each class's cost if the targets needed one.
        derived_costs: By class, the costs that stand in where there are only service level targets.
            `savings` uses these final costs, and `policy_costs` the costs that the search began with.
        sharing: For reviewers who are dealt jobs at random, what one shared queue would change.
        tried: The simulated strategies that the choice was made from, this one first.
        weight_shrinkage: How far the plan moves each weight towards the mean, from 0 to 1, to meet targets.
    """

    candidate: str
    model: str
    policy: str
    cuts: dict[str, tuple[float, ...]]
    cv_regret: float | None
    policy_costs: dict[str, float]
    savings: dict[str, Saving]
    settings: tuple[float, ...] = ()
    derived_costs: dict[str, DerivedCost] = field(default_factory=dict)
    sharing: Sharing | None = None
    tried: list[TrialSummary] = field(default_factory=list)
    description: str = ""
    weight_shrinkage: float = 0.0

    @property
    def baseline(self) -> str | None:
        """The key in `savings` that the headline uses: today, or else the best baseline."""
        return headline_baseline(self.savings)

    @property
    def has_bins(self) -> bool:
        """Whether the candidate cuts its model's scores into bins."""
        return self.candidate == bins_name(self.model)

    def __repr__(self) -> str:
        lines = [
            f"Recommendation: {self.candidate} with {self.policy}",
            *_key_figures(self),
            "See .cuts, .description, .settings, .savings and .policy_costs.",
        ]
        return "\n  ".join(lines)


@dataclass(frozen=True, eq=False, repr=False)
class Internals:
    """The plan and the candidates, which the pipeline stores beside a selection. This class is not public."""

    plan: Plan
    roles: dict[Role, Candidate]
    candidates: list[Candidate]
    validated: dict[str, CrossValidated]


@dataclass(frozen=True, eq=False)
class Selection:
    """The result of `select`: a recommendation, and the evidence for it.

    Attributes:
        selected: The paper's choice, which is the threshold candidate of least validation regret.
        recommended: What to deploy.
        candidates: All candidates in order of validation regret, with bins last.
        leads: The recommendation's lead over the runner-up and the base model, with confidence intervals.
        verdict: The leads in sentences.
        sensitivity: Whether the recommendation survives a wrong cost or rate.
        more_labels: Whether more labelled rows would change the recommendation.
        seeds: Means and standard deviations over models named *_seedN, which are ranked by their mean.
        notes: What was assumed or left out.
        warnings: The notes that should be read before the plan is deployed.
        reading: How the score table's columns were interpreted.
    """

    selected: str
    recommended: Recommendation
    candidates: list[Ranked]
    verdict: list[str]
    sensitivity: list[Sensitivity]
    seeds: list[SeedSummary]
    notes: list[str]
    internals: Internals
    leads: list[Lead] = field(default_factory=list)
    more_labels: MoreLabels | None = None
    reading: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def table(self) -> pd.DataFrame:
        """Return `candidates` as a frame, indexed by name."""
        return pd.DataFrame(map(asdict, self.candidates)).set_index("name")

    def scheduler(self) -> Scheduler:
        """Return an empty scheduler that follows the recommendation."""
        return Scheduler(self.internals.plan)

    def __repr__(self) -> str:
        lines = [
            f"Selection: deploy {self.recommended.candidate} with {self.recommended.policy}",
            *_key_figures(self.recommended),
            f"candidates compared: {len(self.candidates):,}",
        ]
        if self.warnings:
            lines.append(f"warnings: {len(self.warnings)} (read .warnings before you deploy)")
        lines.append("See .recommended, .verdict, .table(), .sensitivity, .notes and .scheduler().")
        return "\n  ".join(lines)


def _key_figures(recommended: Recommendation) -> list[str]:
    lines = []
    if recommended.cv_regret is not None:
        lines.append(f"cross-validated regret: {recommended.cv_regret:.3f} (a perfect classifier has 1)")
    for name, saving in recommended.savings.items():
        if name in baseline_names() and name != recommended.policy:
            interval = " (95% interval {:.1%} to {:.1%})".format(*saving.interval) if saving.interval else ""
            lines.append(f"saving over {name}: {saving.saving:.1%}{interval}")
    return lines
