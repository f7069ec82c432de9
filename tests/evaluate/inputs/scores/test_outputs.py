"""One model's output, written as each tool writes it."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from evaluate.inputs.scores import read_scores
from queueing import InputError, JobClass, System, preset

ROWS, RNG = 400, np.random.default_rng(0)
Y = (RNG.random(ROWS) < 0.25).astype(int)
P = (1 / (1 + np.exp(-RNG.normal(2.5 * (Y - 0.6))))).round(3)
FLAG = (P >= 0.5).astype(int)
CONFIDENCE = np.maximum(P, 1 - P)

KIND = RNG.integers(3, size=ROWS)
LOGITS = RNG.normal(size=(ROWS, 3)) + 2 * np.eye(3)[KIND]
SHARES = np.exp(LOGITS) / np.exp(LOGITS).sum(axis=1, keepdims=True)
ABC = np.array(["a", "b", "c"])


def queue(*labels, **options):
    return System([JobClass(label, 1, 9, 1) for label in labels], **options)


def words(flags, one="spam", zero="ham"):
    return np.where(flags, one, zero)


def by_class(prefix, values, names="abc"):
    return {f"{prefix}{name}": column for name, column in zip(names, values.T, strict=True)}


def ranked(zero, one, name="label", value="score"):
    """Return a list of both classes for each row, the likelier first."""
    rows = [[{name: zero, value: 1 - p}, {name: one, value: p}] for p in P]
    return pd.Series([row[:: 1 if p < 0.5 else -1] for row, p in zip(rows, P, strict=True)])


TWO, NAMED = preset("two_class"), queue("spam", "ham", positive="spam")
POOLED = replace(TWO, positive="spam")
SAME_MODEL = {
    "confidence": (TWO, {"label": Y, "prediction": FLAG, "score": CONFIDENCE}),
    "confidence in per cent": (TWO, {"label": Y, "predicted_label": FLAG, "confidence": 100 * CONFIDENCE}),
    "score beside its cut": (TWO, {"label": Y, "prediction": FLAG, "score": P}),
    "pycaret": (TWO, {"target": Y, "prediction_label": FLAG, "prediction_score": CONFIDENCE}),
    "pycaret at 0.3": (
        TWO,
        {"label": Y, "prediction_label": P >= 0.3, "prediction_score": np.where(P >= 0.3, P, 1 - P)},
    ),
    "pycaret raw": (
        NAMED,
        {"label": words(Y), "prediction_label": words(FLAG)}
        | {"prediction_score_ham": 1 - P, "prediction_score_spam": P},
    ),
    "pipeline": (TWO, {"true_label": Y, "label": words(FLAG, "LABEL_1", "LABEL_0"), "score": CONFIDENCE}),
    "sentiment": (TWO, {"target": Y, "label": words(FLAG, "POSITIVE", "NEGATIVE"), "score": CONFIDENCE}),
    "named predictions": (POOLED, {"gold": Y, "label": words(FLAG), "score": CONFIDENCE}),
    "label is the cut": (TWO, {"y_true": Y, "label": FLAG, "score": P}),
    "nested pipeline": (NAMED, {"label": words(Y), "out.label": words(FLAG), "out.score": CONFIDENCE}),
    "fasttext": (
        POOLED,
        {"label": words(Y), "pred": words(FLAG, "__label__spam", "__label__ham"), "probability": CONFIDENCE},
    ),
    "by class": (TWO, {"label": Y, "score_0": 1 - P, "score_1": P}),
    "by word": (TWO, {"label": Y, "score_non-toxic": 1 - P, "score_toxic": P}),
    "h2o": (TWO, {"label": Y, "predict": FLAG, "p0": 1 - P, "p1": P}),
    "bare names": (NAMED, {"label": words(Y), "predict": words(FLAG), "ham": 1 - P, "spam": P}),
    "vertex": (POOLED, {"label": words(Y), "label_ham_scores": 1 - P, "label_spam_scores": P}),
    "sorted lists": (
        NAMED,
        {"label": words(Y), "labels.0": words(FLAG), "labels.1": words(1 - FLAG)}
        | {"scores.0": CONFIDENCE, "scores.1": 1 - CONFIDENCE},
    ),
    "top_k": (POOLED, {"label": words(Y), "preds": ranked("ham", "spam")}),
    "top_k in prediction": (TWO, {"label": Y, "prediction": ranked("LABEL_0", "LABEL_1")}),
    "comprehend": (NAMED, {"label": words(Y), "Classes": ranked("HAM", "SPAM", "Name", "Score")}),
    "tidymodels": (NAMED, {"truth": words(Y), ".pred_ham": 1 - P, ".pred_spam": P}),
    "azure": (POOLED, {"label": words(Y), "ham_predicted_proba": 1 - P, "spam_predicted_proba": P}),
    "datarobot": (TWO, {"label": Y, "bad_1_PREDICTION": P, "bad_0_PREDICTION": 1 - P}),
    "trainer": (TWO, {"labels": Y, "label": words(FLAG, "LABEL_1", "LABEL_0"), "score": CONFIDENCE}),
    "scikit-learn": (TWO, {"y_true": Y, "y_pred": FLAG, "y_proba": P}),
    "lone probability": (TWO, {"y_true": Y, "y_score": P}),
    "weka": (NAMED, {"actual": words(Y), "predicted": words(FLAG), "prediction": CONFIDENCE}),
    "moderation": (POOLED, {"label": words(Y), "scores.spam": P, "scores.hate": P[::-1]}),
    "list": (TWO, {"label": Y, "score.0": 1 - P, "score.1": P}),
    "two columns": (TWO, {"label": Y, "score": np.c_[1 - P, P]}),
    "one column": (TWO, {"label": Y[:, None], "score": P[:, None]}),
    "positive sorts first": (
        queue("fine", "abuse", positive="abuse"),
        {"label": words(Y, "abuse", "fine"), "score": np.c_[P, 1 - P]},
    ),
    "in prediction": (TWO, {"label": Y, "prediction": P}),
    "per cent": (TWO, {"label": Y, "score": 100 * P}),
    "minus one": (replace(TWO, positive=1), {"label": 2 * Y - 1, "score": P}),
    "one and two": (queue(1, 2, positive=2), {"label": Y + 1, "score": np.c_[1 - P, P]}),
    "flags for names": (NAMED, {"label": Y, "score": P}),
}


def warnings_of(table):
    return " ".join(note for note in table.notes if "split" not in note and "not used" not in note)


@pytest.mark.parametrize("name", SAME_MODEL)
def test_every_layout_gives_the_same_model(name):
    system, columns = SAME_MODEL[name]
    table = read_scores(columns, system)
    assert table.val.values == {"model": pytest.approx(P)}
    assert ((table.val.true_class == system.binary_pairs()[0][0]) == Y).all()
    assert table.form_of("model").percent == ("per cent" in name)
    assert warnings_of(table) == ""


@pytest.mark.parametrize(
    ("system", "columns", "expected"),
    [
        (TWO, {"label": Y, "prediction": FLAG, "confidence": CONFIDENCE}, P),
        (TWO, {"label": Y, "prediction": FLAG, "probability": P}, P),
        (TWO, {"label": Y, "prediction": 1.0 * FLAG, "probability": [f"[{1 - p},{p}]" for p in P]}, P),
        (
            queue(*"abc"),
            {"label": ABC[KIND], "prediction": ABC[SHARES.argmax(axis=1)]} | by_class("prob_", SHARES),
            SHARES,
        ),
    ],
)
def test_a_released_table_of_predictions_keeps_its_model_until_the_advice_is_taken(system, columns, expected):
    table = read_scores(columns, system)
    assert table.val.values["model"].dtype.kind == "i"
    ours, theirs = re.search(r"columns\.(\w+)=(\w+)", table.notes[-1]).groups()
    assert read_scores(columns, system, {ours: theirs}).val.values["model"] == pytest.approx(expected)


def test_an_array_whose_numbered_classes_were_sorted_as_text_is_refused():
    truth, in_text_order = np.arange(1200) % 12, sorted(range(12), key=str)
    probabilities = RNG.dirichlet(np.ones(12), 1200) / 2 + np.eye(12)[truth] / 2
    with pytest.raises(InputError, match=r"'score\[0\]'.*columns\.score_0="):
        read_scores({"label": truth, "score": probabilities[:, in_text_order]}, queue(*range(12)))
    assert (
        warnings_of(read_scores({"label": truth, "score": probabilities}, queue(*range(12)))).count("chance")
        == 0
    )


def test_a_few_rows_show_three_classes_in_another_order():
    with pytest.raises(InputError, match=r"'score\[0\]'.*columns\.score_a="):
        read_scores({"label": ABC[KIND[:40]], "score": SHARES[:40, [2, 0, 1]]}, queue(*"abc"))
    for seed in range(30):  # a model that knows nothing fits no order
        blind = np.random.default_rng(seed).dirichlet([9, 2, 1], 60)
        assert read_scores({"label": ABC[KIND[:60]], "score": blind}, queue(*"abc")).val.values


def test_the_reading_has_the_users_headers():
    columns = {"Verdict": words(Y), "Label": words(FLAG), "Score": CONFIDENCE}
    table = read_scores(columns, POOLED, {"label": "Verdict"})
    assert table.val.values["model"] == pytest.approx(P)
    assert re.search("'Verdict' .*'spam' as 1.*'ham' as 0", table.reading[0])
    assert re.search("'Label' and 'Score' .*confidence", table.reading[1])
    many = read_scores({"label": Y} | {f"score_m{n}": P for n in range(50)}, TWO)
    assert "'score_m3' and 46 more" in many.reading[1]


def test_settings_say_what_a_column_is():
    pair = {"label": Y, "prediction": FLAG, "score": CONFIDENCE}
    assert (
        read_scores(pair, TWO, {"prediction": "none"} | {"score": "score"}).val.values["model"][0]
        == CONFIDENCE[0]
    )
    assert (read_scores(pair, TWO, {"score": "none"}).val.values["model"] == 1 - FLAG).all()
    halves = {"label": Y, "score_0": 1 - P, "score_1": P}
    assert list(read_scores(halves, TWO, {"score": "score_1"}).val.values) == ["model"]
    assert read_scores({"label": Y, "score": 30 * P}, TWO, percent=True).val.values["model"] == pytest.approx(
        0.3 * P
    )


def test_columns_that_do_not_sum_to_one_are_separate_models():
    assert list(read_scores({"label": Y, "score_0": P, "score_1": P**2}, TWO).val.values) == ["0", "1"]
    logit = np.log(P / (1 - P))
    seeds = read_scores({"label": Y, "score_0": logit, "score_1": logit}, TWO, logits=True)
    classes = read_scores({"label": Y, "score_0": -logit / 2, "score_1": logit / 2}, TWO, logits=True)
    assert (list(seeds.val.values), classes.val.values) == (["0", "1"], {"model": pytest.approx(P)})


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        (by_class("score_", SHARES) | {"prediction": ABC[SHARES.argmax(axis=1)]}, {}),
        (by_class("score_", SHARES.round(2)), {}),
        (by_class("Prob_", (100 * SHARES).round()), {}),
        (by_class("score_", LOGITS), {"logits": True}),
        (by_class("probs.", SHARES, "012"), {}),
        ({"score": SHARES}, {}),
        ({"p": pd.DataFrame(SHARES[:, ::-1], columns=list("cba"))}, {"columns": {"score": "p"}}),
    ],
)
def test_class_probabilities_follow_the_queues_order(columns, options):
    table = read_scores({"label": ABC[KIND]} | columns, queue("c", "a", "b"), **options)
    assert table.val.values == {"model": pytest.approx(SHARES[:, [2, 0, 1]], abs=0.011)}
    assert table.val.values["model"].sum(axis=1) == pytest.approx(1)
    assert table.val.has_probabilities("model") and not table.val.has_scores("model")


def test_pooled_labels_add_their_probabilities_but_not_a_confidence():
    system, label = replace(TWO, positive=["a", "b"]), {"label": ABC[KIND]}
    table = read_scores(label | by_class("score_v1.2_", SHARES), system)
    assert table.val.values == {"v1.2": pytest.approx(1 - SHARES[:, 2])}
    top = {"prediction": ABC[SHARES.argmax(axis=1)], "score": SHARES.max(axis=1)}
    assert (read_scores(label | top, system).val.values["model"] == (SHARES.argmax(axis=1) == 2)).all()


@pytest.mark.parametrize(
    ("system", "columns", "logits", "pattern"),
    [
        (TWO, {"label": Y, "score": 1 - P}, False, r"worse than chance \(AUC 0.0"),
        (TWO, {"label": Y, "prediction": 1 - FLAG}, False, "worse than chance.*swapped"),
        (queue(*"abc"), {"label": ABC[KIND]} | by_class("score_", SHARES, "bac"), False, "worse than chance"),
        (TWO, {"label": Y, "score": P}, True, "lies in 0 to 1.*leave logits out"),
        (TWO, {"label": Y, "score": (1 + 4 * P).round()}, True, "never negative.*ratings"),
        (TWO, {"label": FLAG, "score": P}, False, "the model's own output"),
        (TWO, {"default": Y, "label": FLAG, "score": P}, False, "own output.*columns.label=default"),
        (TWO, {"label": Y, "score": P, "gold": Y[::-1]}, False, "'gold' differs.*columns.label=gold"),
        (TWO, {"label": Y, "score": 0.6 + P[::-1] / 4}, False, "never under 0.5"),
        (
            TWO,
            {"label": Y, "score_a": P, "score_b": CONFIDENCE},
            False,
            "never under 0.5.*columns.prediction_b",
        ),
    ],
)
def test_suspect_columns_get_a_warning(system, columns, logits, pattern):
    assert re.search(pattern, warnings_of(read_scores(columns, system, logits=logits)))


def test_noise_is_not_worse_than_chance():
    assert (
        warnings_of(read_scores({"label": Y} | by_class("score_m", RNG.random((ROWS, 99)), range(99)), TWO))
        == ""
    )


@pytest.mark.parametrize(
    ("system", "columns", "pattern"),
    [
        (TWO, {"label": Y, "score": CONFIDENCE}, "confidence.*columns.prediction.*columns.score=score"),
        (
            TWO,
            {"label": Y, "flagged": FLAG, "score": CONFIDENCE},
            "columns.prediction=flagged",
        ),
        (TWO, {"label": Y, "prediction": FLAG, "score": 2 * CONFIDENCE - 1}, "columns.confidence=score"),
        (TWO, {"label": Y, "score": np.r_[P[1:], 55]}, "row 400: score '55.0' .*0 to 1.*remove the row"),
        (TWO, {"label": Y, "score": np.r_[P[60:], 100 * P[:60]]}, "row 341 and .*remove the row"),
        (TWO, {"label": Y, "score": np.r_[100 * P[1:], -1]}, "row 400: .* outside 0 to 100"),
        (
            TWO,
            {"label": Y, "score": (1 + 4 * P).round()},
            r"from 1 to 5\. .*scale them to 0 to 1.*percent=true",
        ),
        (TWO, {"label": Y, "score_0": np.r_[0, 1 - P[1:]], "score_1": P}, "row 1: .*sum to 1. Correct it"),
        (TWO, {"label": words(Y), "score": P}, "holds 'ham' and 'spam'.*positive=spam"),
        (TWO, {"label": Y + 1, "score": P}, "holds '1' and '2'.*positive=2"),
        (queue("spam", "ham"), {"label": words(Y), "score": P}, "positive=spam or positive=ham"),
        (replace(TWO, positive="spma"), {"label": words(Y), "score": P}, "'spma'.*are 'ham' and 'spam'"),
        (POOLED, {"label": ["spam", "ham", ""], "score": P[:3]}, r"row 3: label \(empty\)"),
        (POOLED, {"label": words(Y), "prediction": words(FLAG, "x", "y")}, "not one of the labels"),
        (queue(*"abc"), {"label": ABC[KIND]} | by_class("score_", SHARES / 2), "row 1: .*combine="),
        (queue(*"abc"), {"label": ABC[KIND], "score": SHARES[:, ::-1]}, r"'score\[0\]'.*columns\.score_a="),
        (queue(*"abc"), {"label": ABC[KIND], "score": P}, "'a', 'b' and 'c'.*as in score_a"),
        (
            queue(*"abc"),
            {"label": ABC[KIND]}
            | by_class("preds.", np.where(SHARES.min(1)[:, None] < SHARES, SHARES, np.nan)),
            "'preds.a'.*top_k=None",
        ),
        (TWO, {"label": Y, "score": SHARES}, "3 numbers a row"),
        (TWO, {"label": np.c_[Y, Y], "score": P}, r"label has shape \(400, 2\)"),
        (TWO, {"label": [0, 1], "score": [[0.5], [0.5, 0.5]]}, "rows of one length"),
        (TWO, {"label": Y, "score": 0.5}, "not a list"),
        (TWO, P, "not ndarray"),
        (
            TWO,
            {"row": range(ROWS), "verdict": Y, "toxicity": P},
            r"columns\.label=verdict.*\n.*columns\.score=toxicity",
        ),
        (
            TWO,
            {"row": range(ROWS), "label": Y, "toxicity": P},
            r"columns\.score=toxicity \(AUC 0.9.\)\.$",
        ),
    ],
)
def test_refusals_name_the_column_or_the_setting(system, columns, pattern):
    with pytest.raises(InputError, match=pattern) as error:
        read_scores(columns, system)
    assert "toxic'" not in str(error.value) and "logits=true" not in str(error.value)


def test_per_cent_are_no_logits():
    with pytest.raises(InputError, match=r"per cent.*logits=true"):
        read_scores({"label": Y, "score": 100 * P}, TWO, logits=True)


def test_a_collapsed_model_is_read(real_data):
    rows = pd.read_parquet(real_data / "civilcomments-scores.parquet")[:600]
    table = read_scores({"label": rows.label, "score": rows.score_broken}, TWO)
    assert table.val.values["model"] == pytest.approx(rows.score_broken)


def test_an_unrelated_target_never_displaces_the_label_of_a_perfect_model():
    for target in np.random.default_rng(2).integers(2, size=(60, ROWS)):
        table = read_scores({"label": FLAG, "score": P, "target": target}, TWO)
        assert (table.val.true_class == 1 - FLAG).all()


def test_features_and_raters_shares_are_no_model():
    shares = {"label": words(Y), "votes_ham": 1 - P, "votes_spam": P}
    table = read_scores(shares | {"prediction": words(FLAG)}, NAMED)
    assert table.val.values["model"].tolist() == (1 - FLAG).tolist()
    with pytest.raises(InputError, match="no 'score' column"):
        read_scores({"label": Y, "sex_0": FLAG, "sex_1": 1 - FLAG, "x_0": P, "x_1": P}, TWO)


def test_a_nested_label_is_offered_as_the_truth():
    with pytest.raises(InputError, match=r"Set columns\.label=instance\.label [^=]*\n"):
        read_scores({"instance.label": Y, "prediction": FLAG, "probability": P}, TWO)


def test_a_score_that_is_passed_over_for_a_prediction_is_named():
    columns = {"label": Y, "prediction": FLAG, "bert_prob": P}
    assert "columns.score=bert_prob" in read_scores(columns, TWO).notes[-1]
    assert read_scores(columns, TWO, {"score": "bert_prob"}).val.values == {"model": pytest.approx(P)}


@pytest.mark.parametrize(
    ("system", "label", "ours"),
    [(POOLED, words(Y), "score_ham"), (NAMED, Y, "score_ham"), (TWO, Y, "score_0")],
)
def test_the_other_labels_probability(system, label, ours):
    columns = {"label": label, "score": 1 - P}
    assert f"columns.{ours}=score" in warnings_of(read_scores(columns, system))
    table = read_scores(columns, system, {ours: "score"})
    assert (list(table.val.values.values()), warnings_of(table)) == ([pytest.approx(P)], "")
    assert list(read_scores({"label": label, ours: P}, system).val.values.values()) == [pytest.approx(P)]


def test_a_list_under_a_models_name_is_one_model():
    rows = pd.DataFrame({"label": Y, "score_x": np.c_[1 - P, P].tolist()})
    assert read_scores(rows, TWO).val.values == {"x": pytest.approx(P)}
    rows["score_x"] = np.c_[(1 - P) / 2, P].tolist()
    with pytest.raises(InputError, match=r"'score_x.0' and 'score_x.1' are .*columns.score=score_x.1"):
        read_scores(rows, TWO)
    assert read_scores(rows, TWO, {"score": "score_x.1"}).val.values == {"model": pytest.approx(P)}
    flat = {"label": Y, "score_v1.0": P, "score_v1.1": P**2}
    assert list(read_scores(flat, TWO).val.values) == ["v1.0", "v1.1"]


@pytest.mark.parametrize(
    ("columns", "advised"),
    [
        ({"p0": P, "p1": 1 - P}, "p0"),
        ({"score": np.c_[P, 1 - P]}, "score[0]"),
        ({"probs": pd.Series(np.c_[P, 1 - P].tolist())}, "probs.0"),
        ({"predicted_label": words(FLAG), "probs": [f"[{p}, {1 - p}]" for p in P]}, "probs[0]"),
    ],
)
def test_the_advice_for_classes_in_another_order_works(columns, advised):
    columns = {"label": words(Y)} | columns
    with pytest.raises(InputError) as error:
        read_scores(columns, POOLED)
    assert "P(spam)" in str(error.value) and f"columns.score={advised}" in str(error.value)
    assert read_scores(columns, POOLED, {"score": advised}).val.values == {"model": pytest.approx(P)}


def test_class_names_as_headers_and_in_the_rows(tmp_path):
    named = {"pred": words(FLAG), "label": words(Y), "rater": words(Y), "second": words(Y)}
    pd.DataFrame(named | {"ham": 1 - P, "spam": P}).to_csv(tmp_path / "caret.csv")
    assert read_scores(tmp_path / "caret.csv", POOLED).val.values == {"model": pytest.approx(P)}
