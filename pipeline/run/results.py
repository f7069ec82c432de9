"""The schema of each step's result.json.

Field names are the file's keys and are released, so never rename one. A new field needs a default, because
stored folders lack it. Three stages store classes of `evaluate`: staff a `HeadCount`, replay a `Replay`, and
triage a `TriagePlan`.

Wherever they appear, `data` describes the comments or scores in words, `family` is a model's name less its
seed, and `reading` has the sentences that say how the score table was read.
"""

from dataclasses import dataclass, field
from typing import Any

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
    """train/MODEL: a model's training history and its data.

    `source_digest` is a hash of the data file. `finished` is the Unix time at which training ended.
    """

    family: str
    source: DataSource
    source_digest: str | None
    finished: float
    seconds: float


@dataclass(frozen=True)
class TrainingSummary:
    """One model's entry in `TrainResult`. `best_epoch` counts from 1, and is 0 without training."""

    name: str
    family: str
    best_epoch: int
    epochs: list[Epoch]
    seconds: float


@dataclass(frozen=True)
class TrainResult:
    """train: a summary of every trained model in the run folder."""

    models: list[TrainingSummary]
    data: str


@dataclass(frozen=True)
class ScoredModel:
    """score/MODEL: accuracy by split. `features` says whether the last layer's inputs were saved."""

    splits: dict[str, AccuracySummary]
    features: bool
    data: str


@dataclass(frozen=True)
class ModelAccuracy:
    """One model's entry in `ScoreResult`."""

    name: str
    family: str
    val: AccuracySummary | None = field(default=None, metadata=OMIT_IF_NONE)
    test: AccuracySummary | None = field(default=None, metadata=OMIT_IF_NONE)

    @property
    def splits(self) -> dict[str, AccuracySummary]:
        """The accuracy on each split that was scored."""
        return {split: summary for split, summary in (("val", self.val), ("test", self.test)) if summary}


@dataclass(frozen=True)
class ScoreResult:
    """score: every model's accuracy. `base` is the model whose last layer the sweep starts from."""

    models: list[ModelAccuracy]
    base: str
    data: str


@dataclass(frozen=True, eq=False, kw_only=True)
class SplitConfusion:
    """A confusion matrix on one split, true class by predicted class. The paper's have no `counts`."""

    matrix: np.ndarray
    counts: np.ndarray | None = field(default=None, metadata=OMIT_IF_NONE)
    accuracy: float | None


@dataclass(frozen=True)
class CandidateConfusion:
    """One candidate's confusion matrices. `predicted_classes` names their columns."""

    name: str
    kind: str
    predicted_classes: list[str]
    val: SplitConfusion
    test: SplitConfusion | None = field(default=None, metadata=OMIT_IF_NONE)


@dataclass(frozen=True)
class ConfusionResult:
    """confusion: every candidate's matrices. `classes` names their rows."""

    classes: list[str]
    candidates: list[CandidateConfusion]
    reading: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class SweepResult:
    """sweep: the last-layer heads that were trained on the model `base`.

    `counts` has, for each split, the confusion counts of the heads in the order of `names`. `distinct` is the
    number of different validation matrices, and `unconverged` the number of weighted heads whose loss had
    not settled after `steps` optimiser steps.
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
    """The number of labelled rows in each held-out split."""

    val: int
    test: int


@dataclass(frozen=True)
class SelectResult:
    """select: the fields of a `Selection`, and the data and the queue that it was made for.

    `roles` maps a role, such as "recommended", to a candidate's name, and `models` to its exported subfolder.
    `baseline` is the key of the saving that the headline uses, here and in `SimulateResult`.
    """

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
    baseline: str | None = None

    @property
    def is_held_out(self) -> bool:
        """Whether the candidates were also evaluated on test rows."""
        return self.candidates[0].test_regret is not None


@dataclass(frozen=True)
class TrainedNetwork:
    """dqn/setting_NNN: a Q-network's position in the grid, and its mean cost on validation jobs."""

    number: int
    cost: float
    stderr: float


@dataclass(frozen=True)
class DqnTrial(TrainedNetwork):
    """One network's entry in `DqnResult`, with its hyperparameters."""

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
    """dqn: every trial, and a comparison of trial number `best` with index policies on fresh jobs."""

    candidate: str
    best: int
    trials: list[DqnTrial]


@dataclass(frozen=True, eq=False)
class SimulateResult(Comparison):
    """simulate: a comparison of policies on the run's `queue`, and on each of `other_queues`.

    `has_rough_savings` means that `savings` come from too few replications to be shown. `other_accounting`
    repeats the comparison on the run's queue with another way of charging unfinished jobs.
    """

    queue: str
    other_queues: dict[str, Comparison]
    savings: dict[str, Saving]
    has_rough_savings: bool = False
    other_accounting: dict[str, Comparison] = field(default_factory=dict)
    baseline: str | None = None


@dataclass(frozen=True)
class ReportEntry:
    """A chart or a table of the report. `name` is the stem of its files."""

    name: str
    title: str


@dataclass(frozen=True)
class ReportResult:
    """report: what the page contains, and its warnings."""

    contents: list[ReportEntry]
    notes: list[str]


@dataclass(frozen=True)
class PooledMeasure:
    """A measure's mean over `seeds` seeds. The 95% `interval` is None unless two of them differ."""

    mean: float
    interval: tuple[float, float] | None
    seeds: int


@dataclass(frozen=True)
class ComparedRow:
    """One combination of the `settings` that vary. `choices` counts the seeds that made each choice."""

    settings: dict[str, Any]
    seeds: int
    folders: list[str]
    measures: dict[str, PooledMeasure]
    choices: dict[str, dict[str, int]]


@dataclass(frozen=True)
class CompareResult:
    """compare: the runs below a folder, and their trained `models`. A lone run's `rows` are its models."""

    rows: list[ComparedRow]
    models: list[ComparedRow]
    notes: list[str]
