"""The input (`Context`) and the result (`Output`) of the functions that read a model's columns."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from evaluate.inputs.tables import Table
from evaluate.inputs.times.instants import clean_text
from evaluate.scores.evidence import Ranking, ranking, sample_rows
from evaluate.scores.fitting import offer
from evaluate.scores.headers import IGNORED
from evaluate.scores.vocabulary import Vocabulary
from queueing.errors import InputError, quoted_list
from queueing.scheduler.intake import ScoreForm


@dataclass(frozen=True)
class Scale:
    """The user's `logits` and `percent` settings. If `percent` is None, it is inferred from the values."""

    logits: bool = False
    percent: bool | None = None

    def __post_init__(self) -> None:
        if self.logits and self.percent:
            raise InputError("logits=true and percent=true each say what the scores are. Leave one out.")


@dataclass(frozen=True, eq=False)
class Output:
    """One model's values, as in a `Sample`, except that predictions are positions in `System.labels`.

    `columns` were read to get them, and `meaning` describes those columns to the user. `is_guess` means that
    the class order was assumed. `predicted` and `listed` are as in `ScoreForm`.
    """

    kind: Literal["score", "prediction", "confidence", "classes"]
    columns: tuple[str, ...]
    values: np.ndarray
    meaning: str
    is_percent: bool = False
    is_guess: bool = False
    predicted: dict[str, str] = field(default_factory=dict)
    listed: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Context:
    """A score table or review log, with its true labels and the settings for reading its outputs.

    `truth` is each row's position in `System.labels`, or negative if unknown. `used` masks the rows that
    count. `stated` has the columns that the user's settings named. Cells may be blank only if `is_log`.
    `label_like` lists other columns that could hold labels; it is lazy, as it may read the file again.
    """

    table: Table
    vocabulary: Vocabulary
    truth: np.ndarray
    used: np.ndarray
    scale: Scale
    stated: frozenset[str]
    notes: list[str]
    is_log: bool = False
    label_like: Callable[[], list[str]] = list

    @cached_property
    def rows(self) -> np.ndarray:
        """The positions of a stratified sample of rows, on which the statistical checks run."""
        return sample_rows(self.truth, self.used, self.table.frame.shape[1])

    @cached_property
    def sample(self) -> Table:
        """The table cut down to `rows`."""
        return replace(self.table, frame=self.table.frame.iloc[self.rows])

    def ranking(self, sampled: np.ndarray, label: int) -> Ranking:
        """Return the AUC and its z-score for one label against the rest. `sampled` follows `rows`."""
        truth = self.truth[self.rows]
        return ranking(sampled[truth >= 0].astype(float), truth[truth >= 0] == label)

    def numbers(self, column: str) -> np.ndarray:
        """Return a column as floats. In a log they are NaN where a cell is blank or its row is left out."""
        if not self.is_log:
            return self.table.numbers(column)
        values, blank = self.table.try_numbers(column)[0], clean_text(self.table, column)[1]
        problem = f"is not a number. Correct it, or set {self.ignoring(column)}."
        self.table.refuse(~np.isfinite(values) & ~blank & self.used, column, problem)
        return np.where(self.used, values, np.nan)

    def form_of(self, output: Output) -> ScoreForm:
        """Return what a scheduler must know to read a new job's output as this one was read."""
        return ScoreForm(
            logits=self.scale.logits,
            percent=output.is_percent,
            confidence=output.kind == "confidence",
            by_class=output.kind == "classes" and self.scale.logits,
            predicted=output.predicted,
            listed=list(output.listed),
        )

    def quoted(self, column: str) -> str:
        """Return the user's header for a column, in quotes."""
        return repr(self.table.header(column))

    def listed(self, columns: Iterable[str], most: int = 8) -> str:
        """Return the user's headers for these columns, as a list in words."""
        return quoted_list(map(self.table.header, columns), most)

    def setting(self, ours: str, theirs: str) -> str:
        """Return the setting that maps our column name to the user's header, to follow "set"."""
        return f"log.columns.{ours} to {theirs}" if self.is_log else f"columns.{ours}={theirs}"

    def offer_labels(self) -> str:
        """Return a sentence that lists the columns that could hold labels, or "" if none could."""
        fitting = self.label_like()
        return f" {offer(fitting)}" if fitting else ""

    def ignoring(self, column: str) -> str:
        """Return the setting that leaves a column out, in words that follow "set"."""
        return self.setting(column, IGNORED)
