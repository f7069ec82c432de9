"""What `select` takes and returns."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

import pandas as pd

from evaluate.candidates import Candidate, Role, bins_name
from evaluate.comparison.savings import Saving
from evaluate.comparison.search import Tried
from evaluate.comparison.targets import DerivedCost
from evaluate.selection.confidence import Lead, MoreLabels
from evaluate.selection.ranking import Ranked, SeedSummary
from evaluate.selection.sensitivity import Sensitivity, Sharing
from evaluate.selection.validation import Validated
from queueing.errors import InputError, require_count
from queueing.policies.policy import Index, Policy
from queueing.scheduler import Scheduler
from queueing.scheduler.plan import Plan


@dataclass(frozen=True)
class SelectOptions:
    """How much work `select` does. A `max_bins`, `resamples` or `paths` of 0 turns that part off.

    `max_bins` is the most score bins in a group, and `folds` are those of the cross-validation. `resamples`
    are the bootstrap's. `paths` are simulated to choose the serving order and to measure the savings.
    `policies` are those that may be recommended, and by default every deployable one. Each is a name,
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
    """What to deploy: a candidate, which is a `model` with its `cuts` by group, and a serving order.

    Cuts are probabilities, even if the scores were logits or per cent. For class probabilities they are in
    urgency, from 0 to 1. `cv_regret` and `policy_costs` are the
    cross-validated figures that chose the candidate and the `policy`. `savings` sets the plan against these,
    all without pre-emption:

    - `fcfs`, and itself as `recommended`;
    - what teams do today with the base model: `flagged_first` at 0.5, and `score_first` on its bins;
    - the paper's rule on the selected candidate (`paper_rule`), on the `most_accurate` one, and on the `base`
      model, which is ERM or else the first;
    - the base model with our serving order (`index`), and with its score bins as well (`bins`);
    - for a team, the `runner_up` candidate with our serving order.

    `settings` are the policy's, in the order of its grid. Those of lookahead are its look-ahead time, and a
    factor on each class's cost if the targets needed one. `description` says whom the policy serves.
    With targets alone, the savings are in the `derived_costs`, by class, and `policy_costs` in those that the
    search began with. For reviewers who are dealt jobs, `sharing` says what one queue would change. `tried`
    has the simulations that chose the plan, the plan first. With `paths=0` nothing is simulated, so
    `policy_costs`, `savings` and `tried` are empty.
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
    tried: list[Tried] = field(default_factory=list)
    description: str = ""

    @property
    def has_bins(self) -> bool:
        """Whether the candidate cuts its model's scores into bins."""
        return self.candidate == bins_name(self.model)


@dataclass(frozen=True, eq=False)
class Internals:
    """What the pipeline stores beside a selection: the plan, and the candidates with their counts.

    It is not part of the public interface.
    """

    plan: Plan
    roles: dict[Role, Candidate]
    candidates: list[Candidate]
    validated: dict[str, Validated]


@dataclass(frozen=True, eq=False)
class Selection:
    """A decision and its grounds. `recommended` is what to deploy.

    `selected` is the paper's choice: the threshold candidate of least validation regret. `candidates` are
    in that order, with bins last. `leads` says whether the recommendation can be told from its rivals, and
    `verdict` says so in sentences. `sensitivity` says whether it survives a wrong cost or rate, and
    `more_labels` whether more rows would change it. `seeds` sums up models named *_seedN, which are ranked
    by their mean. `notes` says what was assumed or left out, and `reading` which column was taken as what.
    `warnings` are those of the notes that should be read before the plan is deployed.
    """

    selected: str
    recommended: Recommendation
    candidates: list[Ranked]
    verdict: list[str]
    sensitivity: list[Sensitivity]
    seeds: list[SeedSummary]
    notes: list[str]
    internals: Internals = field(repr=False)
    leads: list[Lead] = field(default_factory=list)
    more_labels: MoreLabels | None = None
    reading: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def table(self) -> pd.DataFrame:
        """`candidates` as a frame, indexed by name."""
        return pd.DataFrame(map(asdict, self.candidates)).set_index("name")

    def scheduler(self) -> Scheduler:
        """An empty scheduler that follows the recommendation."""
        return Scheduler(self.internals.plan)
