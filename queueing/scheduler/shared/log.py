"""`SharedScheduler.export_log`: the jobs as a review log in CSV, with the columns in docs/formats.md."""

import csv
import json
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from sqlalchemy import func, select

from queueing.errors import InputError, StorageError
from queueing.files import atomic, escape_formula, is_url
from queueing.scheduler.combination import EXPORT_PREFIX
from queueing.scheduler.intake import PER_CENT, Score, label_as_written
from queueing.scheduler.plan import ServingOrder
from queueing.scheduler.shared import claims, plans
from queueing.scheduler.shared.connection import Row
from queueing.scheduler.shared.database import Database
from queueing.scheduler.shared.records import StoredScore, decode_time, original_id
from queueing.scheduler.shared.schema import CLAIMED, DEAD_LETTERED, DONE, jobs

_REVIEW_HEADERS = ("id", "group", "arrival_time", "start_time", "end_time", "outcome", "reviewer", "label")
# The connection is released between batches. With payloads of the maximum 1 MiB, a batch is half a gigabyte.
_BATCH_SIZE = 500
# Keeps the logit of a probability of 0 finite. It is near the smallest normal float, 2e-308.
_MIN_PROBABILITY = 1e-300


def export_log(database: Database, path: str | Path) -> int:
    """Write every job to a CSV file, atomically. Return how many."""
    path = _check_path(path, database)
    with database.connection() as connection:
        claims.expire_leases(connection)
        last_number = connection.read(select(func.max(jobs.c.number)))[0][0] or 0
        current = plans.fetch_current_plan(connection)
        has_weight = jobs.c.score.like('[%"weight": %')
        has_weights = bool(
            current.plan.weighting or connection.read(select(jobs.c.number).where(has_weight).limit(1))
        )
        compatible_revisions = {
            revision
            for revision in range(1, current.revision + 1)
            if current.plan.reads_scores_like(plans.fetch_plan(connection, revision))
        }
    all_scores = (StoredScore.decode(job.score).score for job in _scan_jobs(database, last_number))
    columns = _ScoreColumns(current.order, all_scores, has_weights)

    count = 0
    try:
        with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
            # With every text in quotes, a spreadsheet that splits at semicolons keeps it whole.
            writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
            writer.writerow(map(escape_formula, [*_REVIEW_HEADERS, *columns.headers, "lapses", "payload"]))
            for job in _scan_jobs(database, last_number):
                score_cells = columns.cells(job, is_compatible=job.revision in compatible_revisions)
                writer.writerow(
                    map(escape_formula, [*_review_cells(job), *score_cells, job.lapses, job.payload])
                )
                count += 1
    except StorageError:  # it is an OSError too, but comes from the database and not the file
        raise
    except OSError as error:
        raise StorageError(f"{path} could not be written: {error.strerror}. It is as it was.") from error
    return count


class _ScoreColumns:
    """The log's score columns, on the plan's scale, so that a plan made from the log takes the same scores.

    `_kind` is "score" or "prediction" for one column, or "classes" for a column per class. A multiclass plan
    that routes by prediction still gets "classes", if every one of `all_scores` has class probabilities.
    A plan that combines scores gets "several", a column for each as it was added.
    """

    def __init__(self, order: ServingOrder, all_scores: Iterable[Score], has_weights: bool) -> None:
        self._order, self._scale = order, order.plan.scale
        system = order.plan.system
        routes_by_prediction = bool(order.plan.routes[0].predictions)
        if combination := order.plan.form.combination:
            self._kind = "several"
        elif system.is_binary:
            self._kind = "prediction" if routes_by_prediction else "score"
        else:
            have_classes = (
                isinstance(score, dict) and len(score) > 1 for score in all_scores if score is not None
            )
            self._kind = "prediction" if routes_by_prediction and not all(have_classes) else "classes"
        class_headers = [f"score_{label_as_written(system, label)}" for label in system.labels]
        self._score_headers = class_headers if self._kind == "classes" else [self._kind]
        if combination:
            self._score_headers = [EXPORT_PREFIX + column for column in combination.columns]
        self._has_weights = has_weights
        self.headers = [*["weight"] * has_weights, *self._score_headers, "scale", "as_added"]

    def cells(self, job: Row, *, is_compatible: bool) -> list[object]:
        """Return a job's cells. The last, `as_added`, has the raw score if the others lose part of it."""
        score, weight, _ = StoredScore.decode(job.score)
        is_readable = is_compatible and score is not None
        score_cells = self._score_cells(job.group_name, score) if is_readable else None
        cells: list[object]
        if score_cells is None:
            cells, is_lossy = [*[None] * len(self._score_headers), None], score is not None
        else:
            cells, is_lossy = [*score_cells, self._scale], self._loses_part_of(score)
        as_added = json.dumps(score, ensure_ascii=False) if is_lossy else None
        return [*[weight] * self._has_weights, *cells, as_added]

    def _loses_part_of(self, score: Score) -> bool:
        if not isinstance(score, dict):
            return False
        return len(score) > len(self._score_headers) if self._kind == "several" else self._kind != "classes"

    def _score_cells(self, group: str | None, score: Score) -> list[Any] | None:
        """Return a score as the current plan reads it, or None if the plan cannot."""
        try:
            intake = self._order.intake(group)
            queue, score = intake.plain_queue(score)
        except InputError:
            return None
        system, route = intake.system, intake.route
        if intake.form.combination and isinstance(score, dict):
            return [
                None if math.isnan(value) else value
                for value in intake.form.combination.in_order(score).tolist()
            ]
        if self._kind == "prediction":
            return [label_as_written(system, route.predictions[route.queues.index(queue)])]
        if not isinstance(score, dict):
            return [score]
        if self._kind == "score":
            return [self._to_scale(intake.positive_probability(score))]
        if self._scale == "logit":
            logits = {system.label_of(label): value for label, value in score.items()}
            return [logits[label] for label in system.labels]
        return intake.class_probabilities(score).tolist()

    def _to_scale(self, p: float) -> float:
        if self._scale == "logit":  # ulp(0.5) is the gap between 1 and the float below it
            return math.log(max(p, _MIN_PROBABILITY)) - math.log(max(1 - p, math.ulp(0.5)))
        return min(p, 1) * (PER_CENT if self._scale == "percent" else 1)


def _check_path(path: str | Path, database: Database) -> Path:
    if not isinstance(path, str | Path) or is_url(path):
        raise InputError("export_log needs the path of a file to write, as in log.csv.")
    path = Path(path).expanduser()
    if path.suffix.lower() not in (".csv", ".txt", ""):
        raise InputError(f"The log is written as CSV, so give {path.name} a name that ends in .csv.")
    if path.is_dir() or path.resolve() == database.address.file:
        raise InputError(
            f"{path} is a folder or the database itself. Name a file for the log, as in log.csv."
        )
    return path


def _scan_jobs(database: Database, last_number: int) -> Iterator[Row]:
    """Yield each job up to `last_number` once, by keyset pagination. The batches are not one snapshot."""
    batch = select(jobs).where(jobs.c.number <= last_number).order_by(jobs.c.number).limit(_BATCH_SIZE)
    after = 0
    while True:
        with database.connection() as connection:
            rows = connection.read(batch.where(jobs.c.number > after))
        if not rows:
            return
        yield from rows
        after = rows[-1].number


def _review_cells(job: Row) -> list[object]:
    """Return the cells under `_REVIEW_HEADERS`. An expired or released claim counts as no review."""
    is_reviewed = job.state in (CLAIMED, DONE)
    start = job.started if is_reviewed else None
    end = job.lease_ends if job.state == DEAD_LETTERED else job.ended
    # With clock skew, a job may seem to arrive after its review began. Its start and end then move later.
    skew = max(job.arrival - (start or end or job.arrival), 0)
    times = job.arrival, start and start + skew, end and end + skew
    timestamps = [time and decode_time(time).isoformat(timespec="microseconds") for time in times]
    id = int(original_id(job.id)) if job.id_kind == "integer" else original_id(job.id)
    return [id, job.group_name, *timestamps, job.state, job.reviewer if is_reviewed else None, job.label]
