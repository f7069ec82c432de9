"""Nested values as columns, and the rows of a JSON document."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from evaluate.inputs.tables import open_table
from queueing import InputError

from .loading import load

LABELS, SCORES = [1, 0, 1], [0.9, 0.2, 0.6]
FRAME = pd.DataFrame({"label": LABELS, "score": SCORES})
ROWS = FRAME.to_dict("records")
WANTED = ("id", "text", "label", "score")


def ranked(p, name="label", value="score", **more):
    """Return both classes, the likelier first."""
    pairs = [{name: "toxic", value: p, **more}, {name: "ok", value: 1 - p, **more}]
    return pairs if p > 0.5 else pairs[::-1]


def zero_shot(p):
    return {"labels": [item["label"] for item in ranked(p)], "scores": [item["score"] for item in ranked(p)]}


def moderation(p):
    return {"results": [{"flagged": p > 0.5, "category_scores": {"self-harm/intent": p, "hate": 0.0}}]}


ANSWERS = {
    "scores.abuse": lambda p: {"scores": {"abuse": p}},
    "results.category_scores.self-harm/intent": moderation,
    "results.0.category_scores.self-harm/intent": moderation,
    "results[0].category_scores.self-harm/intent": moderation,
    "attributeScores.TOXICITY.summaryScore.value": lambda p: {
        "attributeScores": {"TOXICITY": {"summaryScore": {"value": p, "type": "PROBABILITY"}}}
    },
    "preds.toxic": lambda p: {"preds": ranked(p)},
    "batch.toxic": lambda p: {"batch": [ranked(p)]},
    "ResultList.Labels.toxic": lambda p: {"ResultList": [{"Labels": ranked(p, "Name", "Score")}]},
    "categoriesAnalysis.toxic": lambda p: {"categoriesAnalysis": ranked(p, "category", "severity")},
    "moods.toxic": lambda p: {"moods": ranked(p, "mood", "confidence", model="v2")},
    "top.score": lambda p: {"top": [{"label": "toxic" if p > 0.5 else "ok", "score": p}]},
    "scores.toxic": zero_shot,
    "answer.scores.toxic": lambda p: {"answer": zero_shot(p)},
    "probs.1": lambda p: {"probs": [1 - p, p]},
    "score": lambda p: {"score": [p]},
}


def save(tmp_path, content):
    (tmp_path / "mine.json").write_text(content if isinstance(content, str) else json.dumps(content))
    return tmp_path / "mine.json"


def lines(tmp_path, rows):
    return save(tmp_path, "\n".join(map(json.dumps, rows)))


def parquet(tmp_path, rows):
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "mine.parquet")
    return tmp_path / "mine.parquet"


SOURCES = {
    "lines": lines,
    "wrapped": lambda tmp_path, rows: save(tmp_path, {"id": "run", "data": {"items": rows}}),
    "by column": lambda tmp_path, rows: save(tmp_path, pd.DataFrame(rows).to_json()),
    "lists": lambda tmp_path, rows: save(tmp_path, pd.DataFrame(rows).to_dict("list")),
    "parquet": parquet,
    "frame": lambda _, rows: pd.DataFrame(rows),
    "frame of arrays": lambda _, rows: pa.Table.from_pylist(rows).to_pandas(),
    "arrow frame": lambda _, rows: pa.Table.from_pylist(rows).to_pandas(types_mapper=pd.ArrowDtype),
}


def values(source, score="score"):
    table = load(source, ("label", score))
    return tuple(list(table.numbers(key)) for key in table.frame)


@pytest.mark.parametrize("source", SOURCES)
def test_nested_scores_are_named_by_their_path(tmp_path, source):
    for name, answer in ANSWERS.items():
        rows = [{"label": row["label"], **answer(row["score"])} for row in ROWS]
        assert values(SOURCES[source](tmp_path, rows), score=name) == (LABELS, SCORES), name


@pytest.mark.parametrize("source", SOURCES)
def test_headers_offer_the_parts_and_no_ranked_position(tmp_path, source):
    rows = [{"label": 1, "preds": ranked(p), "probs": [1 - p, p], "top": ranked(p)[:1]} for p in SCORES]
    headers = tuple(open_table(SOURCES[source](tmp_path, rows)).headers)
    assert headers == ("label", "preds.toxic", "preds.ok", "probs.0", "probs.1", "top.label", "top.score")


@pytest.mark.parametrize("source", SOURCES)
def test_a_list_is_listed_as_its_parts_and_found_whole(tmp_path, source):
    path = SOURCES[source](tmp_path, [{"label": 1, "score": [0.25, p]} for p in SCORES])
    table = open_table(path, is_known=WANTED.__contains__)
    assert table.load(table.headers).frame.to_dict("list") == {
        "label": [1] * 3,
        "score.0": [0.25] * 3,
        "score.1": SCORES,
    }
    assert (table.parts, table.find("Score[1]")) == ({"score.0", "score.1"}, "score.1")
    with pytest.raises(InputError, match=r"row 1 and 2 more: score '\[0.25"):
        table.load([table.find("score")]).numbers("score")


@pytest.mark.parametrize("source", ["lines", "parquet", "frame", "arrow frame"])
def test_empty_lists_are_blank_and_embeddings_are_abridged_in_a_preview(tmp_path, source):
    table = open_table(SOURCES[source](tmp_path, [{"none": [], "vector": [0.5] * 768}] * 2))
    preview = table.load(table.headers, rows=1)
    assert [preview.text(key).iloc[0] for key in table.headers] == ["", "(768 items)"]
    full = table.load(table.headers)
    assert list(full.try_numbers("none")[1]) == [True, True] and len(full.names("vector").categories) == 1
    with pytest.raises(InputError, match=r"none \(empty\)"):
        full.flags("none")


def test_an_ambiguous_part_does_not_stop_a_preview(tmp_path):
    table = open_table(lines(tmp_path, [{"p": ranked(0.9) * n} for n in (1, 2)]))
    assert list(table.load(table.headers, rows=5).text("p.toxic")) == ["0.9", ""]


def test_json_lines_list_late_fields_and_merge_spellings(tmp_path):
    table = load(lines(tmp_path, [{"b": 1, "a": "\ud83d"}] * 3 + [{"B": 2, "a": "x", "late": 3}]))
    assert {key: list(table.text(key))[2:] for key in table.frame} == {
        "b": ["1", "2"],
        "a": ["?", "x"],
        "late": ["", "3"],
    }


def test_a_label_spelled_otherwise_or_missing_leaves_the_list_keyed(tmp_path):
    rows = [{"label": row["label"], "preds": ranked(row["score"])} for row in ROWS]
    rows[0]["preds"][1]["label"] = None
    rows[2]["preds"][0]["label"] = " Toxic"
    assert values(lines(tmp_path, rows), score="preds.toxic") == (LABELS, SCORES)


def test_a_parquet_map(tmp_path):
    pairs = [[(item["label"], item["score"]) for item in ranked(p)] for p in SCORES]
    table = pa.table({"label": LABELS, "by": pa.array(pairs, pa.map_(pa.string(), pa.float64()))})
    pq.write_table(table, tmp_path / "mine.parquet")
    assert values(tmp_path / "mine.parquet", score="by.toxic") == (LABELS, SCORES)


DOCUMENTS = {
    **{orient: FRAME.to_json(orient=orient) for orient in ("columns", "split", "index", "table", "records")},
    "pretty": json.dumps({"meta": {"count": 3}, "data": {"count": 3, "items": ROWS}}, indent=2),
    "other lists": {"classes": [{"label": n} for n in range(9)], "warnings": ["slow"], "results": ROWS},
    "in a list": [{"results": ROWS}],
    "lists": {"model": "m", "classes": ["ok", "toxic"], "label": LABELS, "score": SCORES},
    "wrapped lists": {"meta": {"label": "run 3"}, "data": {"label": LABELS, "score": SCORES}},
    "pretty objects": "\n".join(json.dumps(row, indent=2) for row in ROWS),
    "objects on one line": "".join(map(json.dumps, ROWS)),
}


@pytest.mark.parametrize("layout", DOCUMENTS)
def test_the_rows_are_found_in_a_document(tmp_path, layout):
    assert values(save(tmp_path, DOCUMENTS[layout])) == (LABELS, SCORES)


@pytest.mark.parametrize("orient", ["columns", "split", "index", "table"])
def test_unknown_columns_are_offered_in_every_layout(tmp_path, orient):
    path = save(tmp_path, FRAME.set_axis(["truth", "p"], axis=1).to_json(orient=orient))
    assert set(open_table(path).headers) - {"index"} == {"p", "truth"}


@pytest.mark.parametrize("source", SOURCES)
def test_a_predicted_label_is_never_taken_for_the_true_one(tmp_path, source):
    table = SOURCES[source](tmp_path, [{"truth": 0, "preds": row} for row in ROWS])
    assert load(table, ("label", "score")).frame.columns.empty


def test_nested_fields_that_are_not_asked_for_do_no_harm(tmp_path):
    deep = json.loads("[" * 50 + "1, 2" + "]" * 50)
    others = {"id": {"oid": "a"}, "vector": [0.5] * 101, "deep": deep, "wide": dict.fromkeys(range(2001), 1)}
    table = open_table(lines(tmp_path, [row | others for row in ROWS]))
    assert list(table.headers) == ["label", "score", "id.oid", "vector", "deep", "wide"]
    assert table.load(["id"]).text("id").iloc[0] == "{'oid': 'a'}"


def test_plain_cells_beside_lists_of_one_are_kept(tmp_path):
    path = lines(tmp_path, [{"text": "a"}, {"text": ["b"]}, {"text": "c"}])
    assert list(load(path).text("text")) == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("content", "score", "pattern"),
    [
        ({"old": ROWS, "new": ROWS[:2]}, "score", "several tables"),
        ({"label": LABELS, "score": SCORES[:2]}, "score", "label .*3.* score .*2"),
        ({"columns": ["label", "score"], "data": [[1, 0.5], [1]]}, "score", "row 2 "),
        ('{\n"results": [\n{"label" 1}]}', "score", "line 3"),
        ('{"a":' * 100_000, "score", "line 1: .*nested"),
        ([{"label": 1, "p": {"a": 1, "b": 2}}] * 2, "p", ": p .*not a number"),
        ([{"label": 1, "p": [0] * 101}] * 2, "p", ": p .*not a number"),
        (
            [{"label": 1, "p": ranked(0.9) * n} for n in (1, 2)],
            "p.toxic",
            r"row 2: p\.toxic .*2",
        ),
        ([{"label": 1, "p": ranked(0.9)[n:]} for n in (0, 1)], "p.toxic", r"row 2: p.toxic \(empty\)"),
        ([*ROWS, {"label": 1, "score": {"error": "busy"}}], "score", "row 4: score .*busy"),
        ([{"label": 1, "p": [0.5] * (1 + n // 1001)} for n in range(1002)], "p", ": p .*not a number"),
        (
            [{"label": 1, "p": [0.5] * (1 + n // 1000)} for n in range(1001)],
            "p",
            "row 1001: p ",
        ),
    ],
    ids=range(12),
)
def test_mistakes_name_the_row_or_the_field(tmp_path, content, score, pattern):
    with pytest.raises(InputError, match=f"mine.json.*{pattern}"):
        values(save(tmp_path, content), score=score)


def test_rows_of_an_array_in_a_frame():
    frame = pd.DataFrame({"label": LABELS, "probs": list(np.column_stack([SCORES[::-1], SCORES]))})
    assert values(frame, score="probs[1]") == (LABELS, SCORES)


def test_objects_that_pandas_wrote_into_a_csv_file(tmp_path):
    pd.DataFrame({"label": [1], "score": [[{"label": "spam", "score": 0.9}]]}).to_csv(tmp_path / "table.csv")
    with pytest.raises(InputError, match=r"row 2: score .*JSON Lines"):
        load(tmp_path / "table.csv", ("label", "score")).numbers("score")
