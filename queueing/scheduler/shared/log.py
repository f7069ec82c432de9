"""The jobs as a review log, from which the next plan is made.

A job's score as cells of the exported log.
"""

import csv
import json
import math
from collections.abc import Iterable, Iterator
from pathlib import Path

from sqlalchemy import func, select

from queueing.errors import InputError, StorageError
from queueing.files import atomic, inert, is_address
from queueing.scheduler.intake import PER_CENT, Intake, Score, spelling
from queueing.scheduler.plan import Order
from queueing.scheduler.shared import claims, plans
from queueing.scheduler.shared.connection import Row
from queueing.scheduler.shared.database import Database
from queueing.scheduler.shared.records import real_time
from queueing.scheduler.shared.schema import CLAIMED, DONE, SET_ASIDE, jobs

# The logit of a probability that a float cannot tell from 0.
_LEAST = 1e-300


class ScoreColumns:
    """Scores on the plan's own scale, so that a plan made from the log takes what the classifier sends.

    `scores` are all the jobs'. A plan that goes by the likeliest class keeps probabilities if all have them.
    """

    def __init__(self, order: Order, scores: Iterable[Score]) -> None:
        self._order, system = order, order.plan.system
        self._scale = order.plan.scale
        is_predicted = bool(order.plan.routes[0].predictions)
        if system.is_binary:
            self._kind = "prediction" if is_predicted else "score"
        else:
            have_classes = (isinstance(score, dict) and len(score) > 1 for score in scores)
            self._kind = "prediction" if is_predicted and not all(have_classes) else "classes"
        by_class = [f"score_{spelling(system, label)}" for label in system.labels]
        self._own = by_class if self._kind == "classes" else [self._kind]
        self.headers = [*self._own, "scale", "as_added"]

    def cells(self, group: str | None, stored: str, *, is_readable: bool) -> list[object]:
        """`as_added` keeps the stored JSON wherever the other cells do not hold all of it."""
        score = json.loads(stored)
        own = self._as_read(group, score) if is_readable else None
        if own is None:
            return [*[None] * len(self._own), None, stored]
        is_reduced = isinstance(score, dict) and self._kind != "classes"
        return [*own, self._scale, stored if is_reduced else None]

    def _as_read(self, group: str | None, score: Score) -> list[float] | list[str] | None:
        """None if the plan cannot read it."""
        try:
            intake = self._order.intake(group)
            queue, score = intake.sort(score)
        except InputError:
            return None
        system, route = intake.system, intake.route
        if self._kind == "prediction":
            return [spelling(system, route.predictions[route.queues.index(queue)])]
        if not isinstance(score, dict):
            return [float(score)]
        if self._kind == "score":
            return [self._on_scale(intake, score)]
        if self._scale == "logit":
            logits = {system.label_of(label): value for label, value in score.items()}
            return [logits[label] for label in system.labels]
        return intake.chances(score).tolist()

    def _on_scale(self, intake: Intake, score: dict[str, float]) -> float:
        chance = intake.chance_of_1(score)
        if self._scale == "logit":
            return math.log(max(chance, _LEAST)) - math.log(max(1 - chance, math.ulp(0.5)))
        return min(chance, 1) * (PER_CENT if self._scale == "percent" else 1)


_OF_REVIEW = ("id", "group", "arrival_time", "start_time", "end_time", "outcome", "reviewer", "label")
# Workers get their turn between batches. With the largest payloads, one is half a gigabyte.
_BATCH = 500


def export(database: Database, path: str | Path) -> int:
    if not isinstance(path, str | Path) or is_address(path):
        raise InputError("export_log needs the path of a file to write, as in log.csv.")
    path = Path(path).expanduser()
    if path.suffix.lower() not in (".csv", ".txt", ""):
        raise InputError(f"The log is written as CSV, so give {path.name} a name that ends in .csv.")
    if path.is_dir() or path.resolve() == database.address.file:
        raise InputError(
            f"{path} is a folder or the database itself. Name a file for the log, as in log.csv."
        )
    with database.connected() as connection:
        claims.take_back_lapsed(connection)
        last = connection.read(select(func.max(jobs.c.number)))[0][0] or 0
        in_force = plans.in_force(connection)
        revisions = range(1, in_force.revision + 1)
        alike = {own for own in revisions if in_force.plan.reads_scores_like(plans.plan_at(connection, own))}
    columns = ScoreColumns(in_force.order, (json.loads(job.score) for job in _jobs(database, last)))

    count = 0
    try:
        with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
            # With every text in quotes, a spreadsheet that splits at semicolons keeps it whole.
            writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
            writer.writerow([*_OF_REVIEW, *columns.headers, "lapses", "payload"])
            for job in _jobs(database, last):
                scores = columns.cells(job.group_name, job.score, is_readable=job.revision in alike)
                writer.writerow(map(inert, [*_review(job), *scores, job.lapses, job.payload]))
                count += 1
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(f"{path} could not be written: {error.strerror}. It is as it was.") from error
    return count


def _jobs(database: Database, last: int) -> Iterator[Row]:
    """Each job up to the number `last`, once, as it is when its turn comes."""
    query, done = select(jobs).where(jobs.c.number <= last).order_by(jobs.c.number).limit(_BATCH), 0
    while True:
        with database.connected() as connection:
            rows = connection.read(query.where(jobs.c.number > done))
        if not rows:
            return
        yield from rows
        done = rows[-1].number


def _review(job: Row) -> list[object]:
    """The cells under `_OF_REVIEW`. Only the claim that holds or ended a job is its review."""
    is_reviewed = job.state in (CLAIMED, DONE)
    start = job.started if is_reviewed else None
    end = job.lease_ends if job.state == SET_ASIDE else job.ended
    # A caller's clock may be a little ahead of the database's. The review then moves, and keeps its length.
    lead = max(job.arrival - (start or end or job.arrival), 0)
    instants = job.arrival, start and start + lead, end and end + lead
    times = [time and real_time(time).isoformat(timespec="microseconds") for time in instants]
    id = int(job.id) if job.id_kind == "integer" else job.id
    return [id, job.group_name, *times, job.state, job.reviewer if is_reviewed else None, job.label]
