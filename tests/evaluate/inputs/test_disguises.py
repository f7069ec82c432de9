"""However an export is disguised, it gives the right answer or a question, and never a wrong answer."""

import numpy as np
import pytest

from evaluate.draft import draft_queue
from evaluate.inputs.logs.options import LogOptions
from evaluate.inputs.logs.reading import Needs, inquire_log
from evaluate.inputs.options import ReadOptions
from evaluate.inputs.scores.reading import inquire_scores
from evaluate.queue_file import QueueFile, open_queue
from evaluate.review_log.jobs import ABANDONED
from queueing import InputError, JobClass, System, preset

from .exports import TIME_COLUMNS, disguise, make_jobs

pytestmark = pytest.mark.filterwarnings("error")
SEEDS = [*range(12), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 120))]


def export_log(seed, path):
    rng = np.random.default_rng(seed)
    jobs, times = make_jobs(rng), TIME_COLUMNS[seed % len(TIME_COLUMNS)]
    export = disguise(jobs, ["arrival", *times, "outcome", "reviewer", "label"], rng)
    export.save(path)
    return jobs, export


def mistakes(log, jobs, positive_class):
    """Return each quantity that the log has, and has wrong."""
    order = np.argsort(log.row)
    served = ~jobs.outcome.to_numpy()
    pairs = {
        "arrival": (log.arrival[order] - log.arrival[0], jobs.arrival - jobs.arrival[0]),
        "work": (log.handling[order][served], jobs.work[served]),
        "wait": (log.waited[order][served], jobs.wait[served]),
        "outcome": (log.outcome[order] == ABANDONED, jobs.outcome),
        "label": (log.true_class[order] == positive_class, jobs.label),
    }
    return {name for name, (read, true) in pairs.items() if not np.allclose(read, true, atol=0.01)}


def named_in(notes, export):
    return {name for name, header in export.headers.items() if any(header in note for note in notes)}


@pytest.mark.parametrize("seed", SEEDS)
def test_a_log_is_read_right_or_asked_about(tmp_path, seed):
    jobs, export = export_log(seed, tmp_path / "log.csv")
    system = System([JobClass(label, 1, 9, 1) for label in export.labels])
    reading = inquire_log(tmp_path / "log.csv", LogOptions(), system, Needs())
    assert reading.error is None
    if reading.questions:
        return
    # What is not right must be unknown, with a note that names the column that would tell.
    wrong, named = mistakes(reading.result, jobs, 1), named_in(reading.notes, export)
    assert wrong <= {"wait", "outcome"}
    assert "outcome" not in wrong or "outcome" in named
    assert "wait" not in wrong or named & {"wait", "start"}


@pytest.mark.parametrize("seed", SEEDS)
def test_an_unedited_draft_is_right_or_asks_again(tmp_path, seed):
    jobs, export = export_log(seed, tmp_path / "log.csv")
    draft = draft_queue(tmp_path, QueueFile("", {}, tmp_path / "log.csv"), None, ReadOptions())
    (tmp_path / "queue.yaml").write_text(draft.text, "utf-8")
    file = open_queue(tmp_path / "queue.yaml")
    try:
        log = file.read_log(file.log_path)
    except InputError:
        assert draft.questions
        return
    labels = [job_class.label for job_class in file.outline.classes]
    assert sorted(labels) == sorted(export.labels) and log.has_reviewers
    assert mistakes(log, jobs, labels.index(export.labels[1])) == set()


@pytest.mark.parametrize("seed", SEEDS)
def test_scores_are_read_right_and_the_first_advice_is_right(tmp_path, seed):
    rng = np.random.default_rng(seed)
    jobs = make_jobs(rng)
    export = disguise(jobs.assign(score=jobs.score * (100 if seed % 3 == 0 else 1)), ["label", "score"], rng)
    table = inquire_scores(export.save(tmp_path / "scores.csv"), preset("two_class"), ReadOptions()).result
    assert list(table.val.values.values()) == [pytest.approx(jobs.score)]
    assert ((table.val.true_class == 0) == jobs.label).all()
