"""From a raw export to a replay or a selection, through the drafted queue file."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from evaluate.queue_file import open_queue

RNG, ROWS = np.random.default_rng(0), 600
CAME = pd.Series(pd.date_range("2026-03-16", periods=ROWS, freq="5min"))
IS_SPAM, HAS_LEFT = RNG.random((2, ROWS)) < [[0.3], [0.1]]
MINUTES = np.where(HAS_LEFT, 0, RNG.gamma(4, np.where(IS_SPAM, 1, 0.4)).round(1) + 0.1)
SCORES = (1 / (1 + np.exp(-RNG.normal(3 * (IS_SPAM - 0.6))))).round(4)
QUICK = ("select.paths=0", "select.resamples=0", "select.max_bins=0")
DRAFT = Path("run/queue.yaml")


def write_log(headers=("Eingang", "Dauer", "Art", "Ergebnis"), words=("weg", "fertig")):
    cells = (
        CAME.dt.strftime("%d.%m.%Y %H:%M"),
        MINUTES,
        np.where(IS_SPAM, "Werbung", "gut"),
        np.where(HAS_LEFT, *words),
    )
    pd.DataFrame(dict(zip(headers, cells, strict=True))).to_csv("log.csv", index=False, sep=";", decimal=",")


def answer_with_minutes():
    """Take the draft's first answer to each open question, and say that the unit is minutes."""
    text = re.sub(r"# (.*# OPEN)", r"\1", DRAFT.read_text("utf-8"))
    DRAFT.write_text(re.sub(r"handling_unit: \w+", "handling_unit: minutes", text), "utf-8")


def test_a_foreign_export_is_replayed_after_one_round_of_edits(cli):
    write_log()
    *questions, pointer = cli.error("stage=replay", "replay.log=log.csv", lines=6).splitlines()
    assert all(header in "".join(questions) for header in ("Eingang", "Dauer", "Art", "Ergebnis", "minutes"))
    assert "handling_unit" in cli(*shlex.split(pointer.partition("run: pcmu ")[2]), folder=None)
    assert "handling_unit" in cli.error("stage=replay", f"queue_file={DRAFT}", lines=6)

    answer_with_minutes()
    cli("stage=replay", f"queue_file={DRAFT}", *QUICK)
    classes = {
        entry["name"]: entry
        for entry in json.loads(Path("run/replay/result.json").read_text())["log"]["classes"]
    }
    assert classes["Werbung"]["jobs"] == IS_SPAM.sum()
    assert classes["Werbung"]["gave_up"] == pytest.approx(HAS_LEFT[IS_SPAM].mean())
    assert classes["gut"]["mean_handling"] * 60 == pytest.approx(MINUTES[~IS_SPAM & ~HAS_LEFT].mean())


def test_users_text_stays_text_in_the_draft(cli):
    write_log(('a: "b" #', "[c], d.e", "- f\\", "g\u2028{h}"), ("&i: 'j'", "*k # l"))
    cli("stage=init", "replay.log=log.csv")
    answer_with_minutes()
    assert list(yaml.safe_load(DRAFT.read_text("utf-8"))) == [
        "log",
        "time_unit",
        "sharing",
        "reviewers",
        "classes",
    ]
    summary = open_queue(DRAFT).load()[1]
    assert sum(entry.jobs * entry.gave_up for entry in summary.classes) == pytest.approx(HAS_LEFT.sum())


def test_a_redraft_keeps_the_edits_and_the_earlier_file(cli):
    write_log()
    cli("stage=init", "replay.log=log.csv")
    answer_with_minutes()
    DRAFT.write_text(
        edited := DRAFT.read_text("utf-8").replace("Werbung, cost: 1", "Werbung, cost: 9"), "utf-8"
    )
    before = open_queue(DRAFT).load()[0]
    cli("stage=init", f"queue_file={DRAFT}")
    assert Path("run/queue.1.yaml").read_text("utf-8") == edited and open_queue(DRAFT).load()[0] == before


def test_a_log_with_no_handling_times_gets_placeholders(cli):
    pd.DataFrame({"Eröffnet": CAME}).to_csv("log.csv", index=False)
    cli("stage=init", "replay.log=log.csv")
    assert "PLACEHOLDER: cost, service_rate" in DRAFT.read_text("utf-8")
    assert open_queue(DRAFT).load()[0].arrival_rates == pytest.approx([12], rel=0.01)


def test_a_draft_carries_the_score_tables_settings_and_the_command_overrules_them(cli):
    labels = np.where(HAS_LEFT, "?", np.where(IS_SPAM, "Werbung", "gut"))
    pd.DataFrame({"Das Urteil": labels, "Wert": SCORES, "Kehrwert": 1 - SCORES}).to_csv(
        "mine.csv", index=False
    )
    cli("stage=init", "scores=mine.csv", "columns.score=Wert", "missing.Das Urteil=[?]", "positive=Werbung")

    def accuracy(*settings):
        cli("stage=confusion", f"queue_file={DRAFT}", *settings)
        return json.loads(Path("run/confusion/result.json").read_text())["candidates"][0]["val"]["accuracy"]

    is_right = ((SCORES >= 0.5) == IS_SPAM)[~HAS_LEFT]
    assert accuracy() == pytest.approx(is_right.mean())
    assert accuracy("columns.score=Kehrwert") == pytest.approx(1 - is_right.mean())


def test_triage_warns_of_a_table_of_reviewed_jobs_alone(cli):
    table = pd.DataFrame({"label": IS_SPAM, "score": SCORES})
    table["split"] = np.where(table.index % 2, "val", "test")
    for is_kept, warning in (
        (table.score >= 0, None),
        (table.score > 0.08, "No score is under"),
        ((table.score > 0.3) | (table.split == "val"), "No test score is under"),
    ):
        table[is_kept].to_csv("scores.csv", index=False)
        output = cli("stage=triage", "scores=scores.csv", "triage.paths=0")
        assert warning in output if warning else "score is under" not in output


def test_init_needs_a_file(cli):
    assert "replay.log=FILE" in cli.error("stage=init") and not DRAFT.exists()


def test_a_commands_settings_are_the_logs_if_there_are_no_scores(cli):
    with pd.ExcelWriter("log.xlsx") as book:
        for name, rows in (("north", 100), ("south", 200)):
            log = pd.DataFrame({"arrival_time": CAME, "handling_minutes": 2, "label": IS_SPAM * 1})
            log[:rows].to_excel(book, sheet_name=name, index=False)
    cli("stage=init", "replay.log=log.xlsx", "table=south")
    assert "200 jobs" in cli("stage=replay", f"queue_file={DRAFT}", *QUICK)
    assert "100 jobs" in cli("stage=replay", f"queue_file={DRAFT}", "table=north", *QUICK)


def test_unlabelled_scores_are_no_class_of_the_draft(cli):
    pd.DataFrame({"label": np.where(HAS_LEFT, -1, IS_SPAM), "score": SCORES}).to_csv(
        "scores.csv", index=False
    )
    cli("stage=init", "scores=scores.csv")
    assert len(open_queue(DRAFT).declared["classes"]) == 2 and "label: -1 " in DRAFT.read_text("utf-8")
