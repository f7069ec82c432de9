from dataclasses import asdict

import numpy as np
import pytest
from sklearn.metrics import confusion_matrix, roc_auc_score

from evaluate.accuracy import accuracy_summary, auc
from evaluate.candidates import threshold_candidates
from evaluate.inputs.scores import read_scores
from queueing import InputError, System, preset
from queueing.system.presets import GROUPS


def test_confusion_counts_match_scikit_learn(make_scores):
    frame = make_scores(groups=GROUPS)
    frame.loc[:50, "score_good"] = 0.3  # a score at the threshold is toxic
    candidate = threshold_candidates(read_scores(frame, preset()), [0.3])[0]
    for split, counts in (("val", candidate.val_counts), ("test", candidate.test_counts)):
        rows = frame[frame.split == split]
        group = rows.group.map(GROUPS.index)
        assert (
            counts == confusion_matrix(group + 5 * (rows.label == 0), group + 5 * (rows.score_good < 0.3))
        ).all()


def test_rows_that_are_left_out_are_announced(make_scores):
    frame = make_scores(groups=GROUPS)
    frame.loc[:9, "group"], frame.loc[10:14, "split"] = "", "train"
    table = read_scores(frame, preset())
    assert len(table.val) + len(table.test) == len(frame) - 15
    assert [note.split()[0] for note in table.notes] == ["5", "10"]


def test_without_a_split_nothing_is_held_out(make_scores):
    table = read_scores(make_scores().drop(columns="split"), preset("two_class"))
    assert (len(table.val), table.test) == (2000, None)
    assert "held out" in table.notes[0]


def test_logits_need_their_setting():
    columns = {"label": [1, 0, 0], "score": [0, -800, np.log(3)]}
    assert read_scores(columns, preset("two_class"), logits=True).val.values["model"] == pytest.approx(
        [0.5, 0, 0.75]
    )
    with pytest.raises(InputError, match=r"row 2 and 1 more.*logits=true"):
        read_scores(columns, preset("two_class"))


@pytest.mark.parametrize(
    ("change", "pattern"),
    [
        (
            lambda f: f.replace({"female": "femal"}),
            "group 'femal' .*'female'",
        ),
        (lambda f: f[f.group != "male"], "no rows .*'male'"),
        (lambda f: f.drop(columns="group"), "queue=two_class"),
        (
            lambda f: f.query("group != 'black' or label == 0 or split == 'val'"),
            "no test rows .*'black/toxic'",
        ),
        (lambda f: f.rename(columns={"label": "lable"}), "columns.label=lable"),
        (lambda f: f.drop(columns=["score_good", "score_poor"]), "no 'score' column"),
        (lambda f: f.replace({"val": "holdout"}), "split 'holdout'"),
    ],
)
def test_mistakes_name_the_value_or_the_setting(make_scores, change, pattern):
    with pytest.raises(InputError, match=pattern):
        read_scores(change(make_scores(groups=GROUPS)), preset())


def test_named_classes():
    system = System.from_rates([1, 1, 1], [3, 3, 3], [1, 2, 3])
    columns = {"label": ["Class 2", "class 0", "class 1"], "prediction": ["class 1", "CLASS  0", "class 1"]}
    (candidate,) = threshold_candidates(read_scores(columns | {"score": [0.9, 0.8, 0.7]}, system))
    assert candidate.val.tolist() == [[1, 0, 0], [0, 1, 0], [0, 1, 0]]
    with pytest.raises(InputError, match=r"row 3: prediction 'clas 1'.*'class 1'"):
        read_scores(columns | {"prediction": ["class 0", "class 0", "clas 1"]}, system)


def test_accuracy_figures(make_scores):
    frame = make_scores(groups=["a", "b"]).round(1)
    scores = frame.score_good.to_numpy()
    assert auc(scores, frame.label.to_numpy()) == pytest.approx(roc_auc_score(frame.label, scores))
    mentions = frame.assign(a=frame.group == "a", all=True, none=False)[["a", "all", "none"]]
    summary = asdict(accuracy_summary(scores, frame, mentions))
    correct = frame.assign(correct=(scores >= 0.5) == frame.label)
    cells = [*correct[mentions.a].groupby("label").correct.mean(), *correct.groupby("label").correct.mean()]
    assert summary["worst_group"]["accuracy"] == pytest.approx(min(cells))
    assert summary["empty_groups"] == ["none/toxic", "none/non-toxic"]
    assert sum(cell["count"] for cell in summary["queue_classes"]) == len(frame)
