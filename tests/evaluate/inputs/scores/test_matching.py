import numpy as np
import pandas as pd
import pytest

from evaluate.inputs.options import ReadOptions
from evaluate.inputs.scores.matching import read_matching_scores
from queueing import InputError, preset

SIZE = 90
COMMENTS = pd.DataFrame(
    {
        "id": [f"c{row}" for row in range(SIZE)],
        "text": [f"comment {row % 80}" for row in range(SIZE)],  # the last ten repeat the first
        "label": np.arange(SIZE) % 2,
        "split": np.resize(["train", "val", "test"], SIZE),
        "group": "",
    }
)
SCORED = COMMENTS.drop(columns="group").assign(score=np.arange(SIZE) % 80 / 100)
HELD_OUT = SCORED[SCORED.split != "train"]


def read(table, tmp_path, comments=COMMENTS, **columns):
    table.to_csv(tmp_path / "scores.csv", index=False)
    return read_matching_scores(
        tmp_path / "scores.csv", comments, preset("two_class"), ReadOptions.parse({"columns": columns})
    )


@pytest.mark.parametrize("rows", [SCORED, HELD_OUT])
@pytest.mark.parametrize(
    "keys", [["id"], ["text"], ["id", "label", "split"], ["text", "label", "split"], ["label"]]
)
def test_each_comment_gets_its_own_score(rows, keys, tmp_path):
    rows = rows if keys == ["label"] else rows.sample(frac=1, random_state=0)
    table = read(rows[[*keys, "score"]], tmp_path)
    assert table.val.values["model"].tolist() == SCORED.score[SCORED.split == "val"].tolist()
    assert table.test.values["model"].tolist() == SCORED.score[SCORED.split == "test"].tolist()


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (SCORED[["id", "score"]].drop(index=4), "'c4'"),
        (SCORED[["score"]], "no id or text"),
        (SCORED[["label", "score"]].sample(frac=1, random_state=0), "label is not"),
        (SCORED.assign(label=SCORED.label.where(SCORED.index != 7, 0)), "row 9"),
        (SCORED.assign(split="train"), "held out"),
        (pd.concat([HELD_OUT, HELD_OUT])[["id", "score"]], "twice"),
    ],
)
def test_rows_that_may_be_other_comments_are_refused(table, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read(table, tmp_path)


def test_row_numbers_are_not_taken_for_ids_without_labels_to_confirm_them(tmp_path):
    with pytest.raises(InputError, match="no id or text"):
        read(SCORED[["score"]].assign(id=range(1, SIZE + 1)), tmp_path, COMMENTS.assign(id=range(SIZE)))


def test_ids_that_the_texts_contradict_are_not_used(tmp_path):
    renumbered = SCORED.sample(frac=1, random_state=0)[["text", "score"]].assign(id=SCORED["id"].to_numpy())
    expected = SCORED.score[SCORED.split == "val"].tolist()
    assert read(renumbered, tmp_path).val.values["model"].tolist() == expected
    assert (
        read(SCORED.assign(text=SCORED.text.str.upper()), tmp_path).val.values["model"].tolist() == expected
    )
