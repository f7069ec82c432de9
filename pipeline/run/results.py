"""What each stage stores. The fields are the keys of its result.json, which are released.

Stored folders lack a field that is added later, so it needs a default. Staff stores a `HeadCount`,
replay a `Replay`, and triage a `TriagePlan`.
"""

from dataclasses import dataclass, field

import numpy as np

from evaluate.accuracy import AccuracySummary
from evaluate.candidates import Role
from evaluate.comparison.evaluators import Comparison
from evaluate.comparison.savings import Saving
from evaluate.selection import Ranked, Recommendation, Sensitivity
from evaluate.selection.confidence import Lead, MoreLabels
from evaluate.selection.ranking import SeedSummary
from evaluate.selection.validation import Profile
from pipeline.run.json_form import OMIT_IF_NONE
from train.data.sources import DataSource
from train.records import Epoch, History


@dataclass(frozen=True, kw_only=True)
class TrainedModel(History):
    """train/MODEL. `family` is its name less any seed, and `finished` is a Unix time."""

    family: str
    source: DataSource
    source_digest: str | None
    finished: float
    seconds: float


@dataclass(frozen=True)
class TrainingSummary:
    name: str
    family: str
    best_epoch: int
    epochs: list[Epoch]
    seconds: float


@dataclass(frozen=True)
class TrainResult:
    models: list[TrainingSummary]
    data: str


@dataclass(frozen=True)
class ScoredModel:
    """score/MODEL. `features` says whether the last layer's inputs were kept."""

    splits: dict[str, AccuracySummary]
    features: bool
    data: str


@dataclass(frozen=True)
class ModelAccuracy:
    name: str
    family: str
    val: AccuracySummary | None = field(default=None, metadata=OMIT_IF_NONE)
    test: AccuracySummary | None = field(default=None, metadata=OMIT_IF_NONE)

    @property
    def splits(self) -> dict[str, AccuracySummary]:
        return {split: summary for split, summary in (("val", self.val), ("test", self.test)) if summary}


@dataclass(frozen=True)
class ScoreResult:
    """`base` is the model whose last layer the sweep starts from."""

    models: list[ModelAccuracy]
    base: str
    data: str


@dataclass(frozen=True, eq=False, kw_only=True)
class SplitConfusion:
    """True class by queue. The published matrices have no `counts`."""

    matrix: np.ndarray
    counts: np.ndarray | None = field(default=None, metadata=OMIT_IF_NONE)
    accuracy: float | None


@dataclass(frozen=True)
class CandidateConfusion:
    name: str
    kind: str
    predicted_classes: list[str]
    val: SplitConfusion
    test: SplitConfusion | None = field(default=None, metadata=OMIT_IF_NONE)


@dataclass(frozen=True)
class ConfusionResult:
    classes: list[str]
    candidates: list[CandidateConfusion]
    reading: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class SweepResult:
    """`counts` has, for each split, the confusion counts of the heads in the order of `names`.

    `distinct` counts the different validation matrices, and `unconverged` the weighted heads whose loss had
    not settled after their optimiser `steps`.
    """

    base: str
    classes: list[str]
    names: list[str]
    loss_weights: np.ndarray
    counts: dict[str, np.ndarray]
    distinct: int | None = None
    steps: int | None = None
    unconverged: int | None = None


@dataclass(frozen=True)
class RowCounts:
    val: int
    test: int


@dataclass(frozen=True)
class SelectResult:
    """A `Selection`, and what it was made from. `models` has the folder of each exported model."""

    selected: str
    recommended: Recommendation
    candidates: list[Ranked]
    verdict: list[str]
    sensitivity: list[Sensitivity]
    seeds: list[SeedSummary]
    notes: list[str]
    roles: dict[Role, str]
    profiles: list[Profile]
    data: str
    rows: RowCounts | None
    queue: str
    load: float
    models: dict[Role, str]
    leads: list[Lead] = field(default_factory=list)
    more_labels: MoreLabels | None = None
    reading: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def is_held_out(self) -> bool:
        return self.candidates[0].test_regret is not None


@dataclass(frozen=True)
class TrainedNetwork:
    """dqn/setting_NNN, with its cost on validation jobs."""

    number: int
    cost: float
    stderr: float


@dataclass(frozen=True)
class DqnTrial(TrainedNetwork):
    """A network with its settings."""

    steps: int
    paths: int
    seed: int
    lr: float
    discount: float
    width: int
    batch_size: int
    target_every: int
    reward: str
    mask: bool = True


@dataclass(frozen=True, eq=False)
class DqnResult(Comparison):
    """The comparison sets trial number `best` against index rules, on fresh jobs."""

    candidate: str
    best: int
    trials: list[DqnTrial]


@dataclass(frozen=True, eq=False)
class SimulateResult(Comparison):
    """Rough savings are from too few paths to be shown. `other_accounting` is on the run's own queue."""

    queue: str
    other_queues: dict[str, Comparison]
    savings: dict[str, Saving]
    has_rough_savings: bool = False
    other_accounting: dict[str, Comparison] = field(default_factory=dict)


@dataclass(frozen=True)
class ReportEntry:
    name: str
    title: str


@dataclass(frozen=True)
class ReportResult:
    contents: list[ReportEntry]
    notes: list[str]
