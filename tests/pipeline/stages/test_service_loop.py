"""From a plan to a service, to its exported log, to the next plan."""

import csv
from dataclasses import replace
from datetime import UTC
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from evaluate.inputs.logs.options import LogOptions
from evaluate.inputs.logs.reading import Needs, read_log
from evaluate.inputs.scores import read_scores
from evaluate.selection import SelectOptions, select
from queueing import InputError, JobClass, System, preset

ON_SQLITE = pytest.mark.parametrize("url", ["sqlite"], indirect=True)
QUICK = ("select.paths=20", "select.max_bins=2", "select.resamples=10")
TEAM = """
time_unit: hour
sharing: shared
reviewers: 1
classes:
  - {label: 1, arrival_rate: 2, service_rate: 10, cost: 20}
  - {label: 0, arrival_rate: 8, service_rate: 20, cost: 1}
"""


def rows_of(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
@ON_SQLITE
def test_the_log_replays_to_its_own_waits_and_makes_the_next_plan(
    cli, open_queue, write_plan, clock, make_log
):
    jobs, queue = make_log(days=1, rate=10, reviewers=1), open_queue(write_plan("fcfs"))
    for job in jobs.itertuples():
        clock.set(job.start_time.tz_localize(UTC))
        queue.add(job.Index, score=job.score, time=job.arrival_time.tz_localize(UTC), payload={"a": 'b, "c"'})
        claim = queue.claim("ann", lease=86_400)
        clock.set(job.end_time.tz_localize(UTC))
        queue.complete(claim, job.label)
    for id in ("claimed", "cancelled", "waiting"):
        queue.add(id, score=0.5)
    queue.claim("ann")
    queue.cancel("cancelled")
    assert queue.export_log("log.csv") == len(jobs) + 3

    Path("team.yaml").write_text(TEAM)
    cli("stage=replay", "replay.log=log.csv", "queue_file=team.yaml", *QUICK)
    check = cli.result("replay")["check"]
    waits = (jobs.start_time - jobs.arrival_time).dt.total_seconds() / 3600
    assert check["recorded"]["mean_queue_time"] == pytest.approx(waits.sum() / (len(jobs) + 1))
    assert check["fcfs"]["replayed"]["mean_queue_time"] == pytest.approx(waits.mean(), rel=0.02)

    output = cli("stage=select", "scores=log.csv", "queue_file=team.yaml", *QUICK)
    assert f" 3 of {len(jobs) + 3}" in output
    assert cli.result("select")["rows"]["val"] == len(jobs)
    queue.update_plan("run/select/scheduler.json")
    assert queue.claim("ann").job.id == "waiting"


def system_of(*labels, positive=()):
    classes = [JobClass(label, 5, 20 + 10 * k, 10 - 4 * k) for k, label in enumerate(labels)]
    return System(classes, time_unit="hour", positive=positive)


def likeliest(probabilities):
    return max(probabilities, key=probabilities.get)


def logits(probabilities):
    return {label: np.log(probability) + 1 for label, probability in probabilities.items()}


SPAM, DESK = system_of("spam", "ham", positive="spam"), system_of("outage", "billing", "How-to (new)")
POOLED = replace(preset("two_class"), time_unit="hour", positive="spam")
# The queue; from a job's class probabilities, its cells in the first table and its live score; and settings.
FORMS = {
    "probability": (SPAM, lambda p: {"score": p["spam"]}, lambda p: p["spam"], {}),
    "per cent": (POOLED, lambda p: {"score": 100 * p["spam"]}, lambda p: 100 * p["spam"], {}),
    "logit": (
        SPAM,
        lambda p: {"score": np.log(p["spam"] / p["ham"])},
        lambda p: np.log(p["spam"] / p["ham"]),
        {"logits": True},
    ),
    "confidence": (
        POOLED,
        lambda p: {"predicted_label": likeliest(p), "confidence": max(p.values())},
        lambda p: {likeliest(p): max(p.values())},
        {},
    ),
    "array": (SPAM, lambda p: {"score": [p["ham"], p["spam"]]}, lambda p: [p["ham"], p["spam"]], {}),
    "two logits": (SPAM, lambda p: {f"score_{k}": v for k, v in logits(p).items()}, logits, {"logits": True}),
    "pooled prediction": (POOLED, lambda p: {"prediction": likeliest(p)}, likeliest, {}),
    "prediction": (DESK, lambda p: {"prediction": likeliest(p)}, likeliest, {}),
    "classes": (DESK, lambda p: {f"score_{k}": v for k, v in p.items()}, dict, {}),
    "class logits": (
        DESK,
        lambda p: {f"score_{k}": v for k, v in logits(p).items()},
        logits,
        {"logits": True},
    ),
}


@pytest.mark.slow
@ON_SQLITE
@pytest.mark.parametrize("form", FORMS)
def test_the_log_reads_as_the_first_table_did_with_no_setting(open_queue, tmp_path, form):
    system, cells, live, settings = FORMS[form]
    labels = ["spam", "ham"] if system.is_binary else system.labels
    random, options = np.random.default_rng(0), SelectOptions(paths=0, max_bins=2, resamples=10)
    truth = random.integers(len(labels), size=60)
    probabilities = [
        dict(zip(labels, random.dirichlet(1 + 2 * np.eye(len(labels))[k]), strict=True)) for k in truth
    ]
    rows = [cells(job) for job in probabilities]
    table = {"label": [labels[k] for k in truth]} | {key: [row[key] for row in rows] for key in rows[0]}
    select(table, system, options=options, **settings).scheduler().save(plan := tmp_path / "plan.json")

    queue = open_queue(plan)
    for id, job in enumerate(probabilities):
        queue.add(id, score=live(job))
        queue.complete(queue.claim("ann"), table["label"][id])
    queue.add("waiting", score=live(probabilities[0]))
    queue.export_log(log := tmp_path / "log.csv")

    first, again = read_scores(table, system, **settings).val, read_scores(log, system).val
    replayed = read_log(log, LogOptions(), system, Needs(labels=True, handling=False))
    assert again.true_class.tolist() == first.true_class.tolist()
    assert again.values["model"] == pytest.approx(first.values["model"], abs=1e-6)
    assert replayed.outputs["model"][:-1] == pytest.approx(first.values["model"], abs=1e-6)
    select(log, system, options=options).scheduler().save(plan)
    queue.update_plan(plan)
    assert queue.add("later", score=live(probabilities[1]))


@ON_SQLITE
@pytest.mark.parametrize("system", [SPAM, POOLED], ids=["named", "pooled"])
def test_a_label_of_1_is_the_positive_one(open_queue, write_plan, tmp_path, system):
    queue = open_queue(write_plan(system=system))
    for id, label in enumerate([1, 0, "Spam", "ham", True, np.int64(0)]):
        queue.add(id, score=0.5)
        queue.complete(queue.claim("ann"), label)
    queue.export_log(tmp_path / "log.csv")
    assert read_scores(tmp_path / "log.csv", system).val.true_class.tolist() == [0, 1] * 3


@ON_SQLITE
def test_true_is_the_positive_label_even_where_1_is_the_other(open_queue, write_plan, tmp_path):
    queue = open_queue(write_plan(system=system_of(2, 1, positive=2)))
    for id, label in enumerate([True, False, 2, 1]):
        queue.add(id, score=0.5)
        queue.complete(queue.claim("ann"), label)
    queue.export_log(tmp_path / "log.csv")
    assert [row["label"] for row in rows_of(tmp_path / "log.csv")] == ["2", "1"] * 2


def test_text_stays_text_and_is_read_back(open_queue, write_plan, tmp_path):
    groups = ["=cmd()", "'@night", 'a;b,"c"']
    system = System([JobClass(label, 1, 20, 1, group) for group in groups for label in (1, -1)], positive=1)
    queue = open_queue(write_plan("fcfs", system))
    for k, id in enumerate([7, "7", "+7", "\r=7", "-7\n=8", "total"]):
        queue.add(id, groups[k // 2], 0.5, payload=-1 if k else "=" * 200_000)
        queue.complete(queue.claim("@ann"), (1, -1)[k % 2])
    queue.export_log(log := tmp_path / "log.csv")

    csv.field_size_limit(2**20)
    rows = rows_of(log)
    assert [row["id"] for row in rows] == ["7", "7", "'+7", "'\r=7", "'-7\n=8", "total"]
    assert not any(cell.startswith(tuple("=+-@\t\r")) for row in rows for cell in row.values())
    assert read_scores(log, system).val.true_class.tolist() == list(range(6))
    jobs = read_log(log, LogOptions(), system, Needs(labels=True, handling=False))
    assert jobs.true_class.tolist() == list(range(6))


@ON_SQLITE
@pytest.mark.parametrize("joined_by", ["cat", "pandas"])
def test_overlapping_exports_count_each_job_once(queue, clock, tmp_path, joined_by):
    first, second, joined = (tmp_path / f"{name}.csv" for name in ("first", "second", "joined"))
    for id in range(6):
        queue.add(id, score=id / 20, time=clock.ago(-2 if id == 5 else 60))
    for id in range(6):
        if id == 3:
            queue.export_log(first)
        claim = queue.claim("ann")
        clock.advance(0.1)
        queue.complete(claim, id % 2)
    queue.export_log(second)
    if joined_by == "cat":
        joined.write_text(first.read_text() + second.read_text())
    else:
        pd.concat(map(pd.read_csv, (second, first))).dropna(axis=1, how="all").to_csv(joined, index=False)

    table = read_scores(joined, preset("two_class"))
    log = read_log(joined, LogOptions(), preset("two_class"), Needs(labels=True, handling=True))
    assert sorted(table.val.values["model"]) == [id / 20 for id in range(6)]
    assert log.handling == pytest.approx([0.1] * 6, abs=1e-5)
    assert all("overlap in 6 rows" in " ".join(source.notes) for source in (table, log))


def test_a_log_that_r_has_saved_again(tmp_path):
    log = pd.read_csv(Path(__file__).parents[2] / "stored" / "schema_1" / "log.csv")
    log.loc[log.id == "claimed", "label"] = 0
    log.assign(scale=log.scale.str.upper()).to_csv(tmp_path / "log.csv", na_rep="NA")
    assert read_scores(tmp_path / "log.csv", preset("two_class")).val.values["model"].tolist() == [0.9, 0.7]


@ON_SQLITE
def test_scores_of_an_earlier_scale_are_kept_apart(queue, write_plan, tmp_path):
    queue.add("probability", score=0.75)
    queue.complete(queue.claim("ann"))
    queue.update_plan(write_plan(logits=True))
    queue.add("logit", score=0.5)
    queue.export_log(log := tmp_path / "log.csv")
    cells = [(row["score"], row["scale"], row["as_added"]) for row in rows_of(log)]
    assert cells == [("", "", "0.75"), ("0.5", "logit", "")]
    with pytest.raises(InputError, match="no job with both a label and a score"):
        read_scores(log, preset("two_class"))
