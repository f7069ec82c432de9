"""Unlabelled rows, one-hot predictions and unused columns of a score table."""

import numpy as np
import pandas as pd
import pytest

from evaluate.inputs.scores import read_scores
from evaluate.selection import SelectOptions, select
from queueing import InputError, JobClass, System, preset

RNG = np.random.default_rng(0)
Y = (RNG.random(3000) < 0.3).astype(int)
P = (1 / (1 + np.exp(-RNG.normal(3 * (Y - 0.6))))).round(4)
IS_UNLABELLED, TWO = RNG.random(3000) < 0.3, preset("two_class")
POOLED = System(TWO.classes, positive=1)


@pytest.mark.parametrize("system", [TWO, POOLED])
@pytest.mark.parametrize(("cell", "value"), [(-1, "-1"), (999, "999"), ("?", "?"), ("", "blank")])
def test_unlabelled_rows_are_asked_about_and_then_left_out(system, cell, value):
    columns = {"label": np.where(IS_UNLABELLED, str(cell), Y.astype(str)), "score": P}
    with pytest.raises(InputError) as error:
        read_scores(columns, system)
    assert str(error.value).partition(" Set ")[2].lstrip("'").startswith(f"missing.label={value}")
    for missing in ([value], {"label": value}):
        table = read_scores(columns, system, missing=missing)
        assert table.val.values["model"].tolist() == P[~IS_UNLABELLED].tolist()
        assert f"{IS_UNLABELLED.sum():,} of 3,000" in table.notes[0]


def test_minus_one_that_scores_like_a_class_is_a_label_with_a_warning():
    columns = {"label": np.where(IS_UNLABELLED & (Y == 0), -1, Y), "score": P}
    table = read_scores(columns, POOLED)
    assert (table.val.true_class == 1 - Y).all() and "missing.label=-1" in table.notes[-1]
    assert len(read_scores(columns, POOLED, missing={"label": []}).notes) == len(table.notes) - 1


def test_rows_that_lack_a_score_are_left_out_for_every_model():
    columns = {"label": Y, "score_a": np.where(IS_UNLABELLED, -1, P), "score_b": P}
    with pytest.raises(InputError, match=r"missing\.score_a=-1"):
        read_scores(columns, TWO)
    values = read_scores(columns, TWO, missing={"score_a": -1}).val.values
    assert values["a"].tolist() == values["b"].tolist() == P[~IS_UNLABELLED].tolist()


def test_the_library_takes_the_settings_for_any_table():
    columns, quick = {"label": np.where(IS_UNLABELLED, -1, Y), "score": P}, SelectOptions(0, 2, 0, 0)
    choice = select(columns, TWO, options=quick, reading={"missing": [-1]})
    assert choice.table().accuracy.iloc[0] == pytest.approx(((P >= 0.5) == Y)[~IS_UNLABELLED].mean())


@pytest.mark.parametrize("count", [2, 3])
def test_one_hot_predictions_are_one_model(count):
    truth, system = np.arange(90) % count, System([JobClass(label, 1, 9, 1) for label in range(count)])
    predicted = np.where(np.arange(90) % 10, truth, 0)
    columns = {"label": truth} | {f"prediction_{k}": (predicted == k) * 1.0 for k in range(count)}
    (values,) = read_scores(columns, system).val.values.values()
    assert (values.argmax(axis=1) if count > 2 else values).tolist() == predicted.tolist()


def test_the_score_that_predicts_the_label_is_advised_first_even_if_rows_are_sorted():
    others = {f"a{n}": RNG.random(3000) for n in range(30)}
    frame = pd.DataFrame({"label": Y} | others | {"z": P}).sort_values("label")
    with pytest.raises(InputError, match=r"Set columns\.score=z .* more may fit"):
        read_scores(frame, TWO)
    table = read_scores(frame.assign(predicted_label=(frame.z >= 0.5) * 1), TWO)
    assert "columns.score=z " in table.notes[-1] and "'a0', 'a1'" in table.reading[-1]


def test_a_repeated_header_is_asked_about(tmp_path):
    pd.DataFrame(np.c_[Y, P**2, P], columns=["label", "score", "score"]).to_csv(
        tmp_path / "a.csv", index=False
    )
    with pytest.raises(InputError, match=r"columns\.score=score .*columns\.score=score#2"):
        read_scores(tmp_path / "a.csv", TWO)
    assert (
        read_scores(tmp_path / "a.csv", TWO, {"score": "score#2"}).val.values["model"].tolist() == P.tolist()
    )


@pytest.mark.parametrize("mark", ["x", "1"])
def test_a_blank_may_be_a_label(mark):
    columns = {"label": np.where(Y, mark, ""), "score": P}
    with pytest.raises(InputError, match=r"missing\.label=\[\]"):
        read_scores(columns, TWO)
    table = read_scores(columns, TWO, missing={"label": []}, positive=mark)
    assert (table.val.true_class == 1 - Y).all()


@pytest.mark.parametrize(
    ("columns", "advice"),
    [
        ({"is_0": 1 - Y, "is_1": Y, "score": P}, "Set columns.label=is_1"),
        ({"is_0": 1 - Y, "is_1": Y, "p_0": 1 - P, "p_1": P}, "Set columns.label=is_1"),
        ({"app": IS_UNLABELLED, "Urteil": np.sort(Y), "score": P[np.argsort(Y)]}, "Set columns.label=Urteil"),
        ({"human": Y, "label": P > 0.5, "score": np.maximum(P, 1 - P)}, "Set columns.label=human"),
        ({"label": Y, "score": np.log(P)}, "give their exponentials.*only if they are logits"),
    ],
)
def test_the_first_advice_is_the_right_one(columns, advice):
    with pytest.raises(InputError, match=advice):
        read_scores(columns, TWO)


def test_another_header_row_is_offered_if_the_file_cannot_be_read(tmp_path):
    pd.DataFrame({"2023": Y, "2024": Y * IS_UNLABELLED}).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match="Set header=true"):
        read_scores(tmp_path / "a.csv", TWO)


def test_a_sheet_with_other_headers_is_offered(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"label": Y, "score": P})[:20].to_excel(book, sheet_name="examples", index=False)
        pd.DataFrame({"Wahr": Y, "Wert": P})[:300].to_excel(book, sheet_name="all", index=False)
    notes = " ".join(read_scores(tmp_path / "a.xlsx", TWO).notes)
    assert "Set table=all columns.label=Wahr columns.score=Wert." in notes
