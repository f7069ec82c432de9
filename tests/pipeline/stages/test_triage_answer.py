"""What triage says of its filter."""

import json
import re
from pathlib import Path

import pytest
from scipy.special import logit
from scipy.stats import binomtest

from evaluate.triage import TriagePlan
from pipeline.report.triage import plan_in_words
from pipeline.run.json_form import from_jsonable

TRIAGE = ("scores=mine.csv", "triage.paths=0")


@pytest.mark.parametrize("is_held_out", [True, False])
def test_the_share_of_harmful_jobs_that_pass_against_a_count(cli, make_scores, without_drawing, is_held_out):
    rows = make_scores(only=2.0).round(2)  # so that some lie at the very level
    (rows if is_held_out else rows.drop(columns="split")).to_csv("mine.csv", index=False)
    quick = "queue=two_class", "select.paths=20", "select.resamples=0", "simulate.paths=20"
    outputs = cli("stage=triage", *TRIAGE), cli("stages=[select,triage,report]", *TRIAGE, *quick)
    plan = cli.result("triage")
    harmful = rows[(rows.label == 1) & ((rows.split == "test") | (not is_held_out))].score_only
    passed = int((harmful < plan["filter_level"]).sum())
    assert 0 < passed < (harmful <= plan["filter_level"]).sum()
    assert plan["harmful_unreviewed"] == {
        "share": passed / len(harmful),
        "interval": pytest.approx(list(binomtest(passed, len(harmful)).proportion_ci())),
        "passed": passed,
        "rows": len(harmful),
        "is_held_out": is_held_out,
    }
    for text in (*outputs, cli.page()):
        assert (
            f"{100 * passed / len(harmful):.3g}% of toxic jobs unreviewed: {passed} of {len(harmful)}" in text
        )
        assert ("No rows were held out" in text) != is_held_out


@pytest.mark.parametrize(("level", "share"), [(0, 0), (1, 1)])
def test_a_filter_that_passes_nothing_or_everything(cli, make_scores, level, share):
    make_scores(only=2.0).to_csv("mine.csv", index=False)
    assert f"passes {100 * share}% of toxic" in cli("stage=triage", *TRIAGE, f"triage.filter_level={level}")
    count = cli.result("triage")["harmful_unreviewed"]
    assert count["interval"] == pytest.approx(
        list(binomtest(share * count["rows"], count["rows"]).proportion_ci())
    )


@pytest.mark.parametrize(
    ("convert", "settings"),
    [(lambda p: p, []), (lambda p: 100 * p, []), (logit, ["logits=true"])],
    ids=["probability", "percent", "logit"],
)
def test_levels_near_1_are_printed_on_the_tables_own_scale(cli, make_scores, convert, settings):
    rows = make_scores(only=2.0)
    rows.assign(score_only=convert(1 - 1e-5 * (1 - rows.score_only))).to_csv("mine.csv", index=False)
    levels = "triage.filter_level=0.999993", "triage.toxic_level=0.999996"
    output = cli("stage=triage", *TRIAGE, *levels, *settings)
    printed = re.search(r"under (\S+) unreviewed, flag from (\S+) up", output).groups()
    low, high = convert(0.999993), convert(0.999996)
    assert list(map(float, printed)) == pytest.approx([low, high], abs=(high - low) / 10, rel=0)
    assert re.search(rf"ours, by formula +{printed[0]} ", output)


def test_a_result_that_was_stored_without_the_share_still_opens(cli, make_scores):
    make_scores(only=2.0).to_csv("mine.csv", index=False)
    cli("stage=triage", *TRIAGE)
    stored = json.loads(Path("run/triage/result.json").read_bytes())
    del stored["harmful_unreviewed"], stored["scale"]
    assert plan_in_words(from_jsonable(TriagePlan, stored))[0].endswith("reviewers.")
