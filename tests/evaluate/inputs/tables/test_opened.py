"""Listing and loading columns, finding the header row, and choosing among several tables."""

import gzip
import io
import json

import pandas as pd
import pyarrow as pa
import pytest

from evaluate.inputs.questions import Answer, Question
from evaluate.inputs.tables import Layout, formats, open_table
from queueing import InputError

from .loading import load
from .test_archives import zipped
from .test_limits import as_parquet

FRAME = pd.DataFrame({"Label": [1, 0, 1], "My Score": [0.9, 0.2, 0.6], "note": ["a", None, "c"]})


def as_workbook(frames, **options):
    with pd.ExcelWriter(buffer := io.BytesIO()) as book:
        for name, frame in frames.items():
            frame.to_excel(book, sheet_name=name, index=False, **options)
    return buffer.getvalue()


@pytest.fixture
def save(tmp_path):
    def save(content):
        (tmp_path / "mine").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "mine"

    return save


@pytest.mark.parametrize(
    ("content", "numbers"),
    [
        (FRAME.to_csv(index=False), [2, 3, 4]),
        (FRAME.to_csv(index=False).replace("\n0", "\n,,\n0"), [2, 4, 5]),
        (gzip.compress(FRAME.to_csv(index=False).encode("utf-16")), [2, 3, 4]),
        (FRAME.to_json(orient="records", lines=True), [1, 2, 3]),
        (FRAME.to_parquet(row_group_size=1), [1, 2, 3]),
        (as_workbook({"a": FRAME}), [2, 3, 4]),
    ],
    ids=range(6),
)
def test_every_load_has_the_same_rows(save, monkeypatch, content, numbers):
    monkeypatch.setattr(formats, "_KEPT_BYTES", 0)
    table = open_table(save(content))
    assert table.headers == {"label": "Label", "my_score": "My Score", "note": "note"}
    assert (table.find(" MY  score"), table.find("2")) == ("my_score", None)
    for rows in (None, 2, 9):
        for keys in ([], ["note"], ["my_score", "label"], ["label", "note"]):
            frame = table.load(keys, rows).frame
            assert (list(frame), list(frame.index)) == (keys, numbers[:rows])
            for key in keys:
                del frame[key]
        assert list(table.load(["my_score"], rows).numbers("my_score")) == [0.9, 0.2, 0.6][:rows]


@pytest.mark.parametrize(
    "content",
    [
        "Score,,score\n1,2,3\n",
        '{"columns": ["Score", "", "score"], "data": [[1, 2, 3]]}',
        as_parquet(pa.table([[1], [2], [3]], ["Score", "", "score"])),
    ],
    ids=range(3),
)
def test_blank_and_repeated_headers_get_keys(save, content):
    table = load(save(content))
    assert table.source_headers == {"score": "Score", "column_2": "column_2", "score#2": "score#2"}
    assert [table.numbers(key)[0] for key in table.frame] == [1, 2, 3]


HEADERLESS = [
    [["2026-03-02 08:00", "Ann", 4], ["2026-03-02 09:00", "Bo", 12], ["2026-03-02 09:30", "Cy", 7]],
    [["ham", "Go on, then", "x"], ["spam", "Win now", "y"], ["ham", "See you", "z"]],
    [
        ["Mar 2, 2026 8:00 AM", "Ann", "NA"],
        ["Mar 2, 2026 9:00 AM", "Bo", 1],
        ["Mar 3, 2026 9:00 AM", "Cy", 2],
    ],
]
GRIDS = {
    "csv": lambda rows: pd.DataFrame(rows).to_csv(index=False, header=False),
    "tsv": lambda rows: pd.DataFrame(rows).to_csv(index=False, header=False, sep="\t"),
    "workbook": lambda rows: as_workbook({"a": pd.DataFrame(rows)}, header=False),
    "json": json.dumps,
    "json under a key": lambda rows: json.dumps({"range": "A1:C3", "values": rows}),
}


@pytest.mark.parametrize("kind", GRIDS)
@pytest.mark.parametrize("rows", HEADERLESS)
def test_a_table_without_a_header_keeps_its_first_row(save, kind, rows):
    path, named = save(GRIDS[kind](rows)), rows[0][1]
    table = open_table(path, is_known={"ham", "ann", "go_on,_then"}.__contains__)
    assert (table.layout.header, list(table.headers)) == (False, ["column_1", "column_2", "column_3"])
    assert table.find("2") == table.find("Column 2") == table.find(named) == "column_2"
    assert table.load(["column_2"]).text("column_2").to_dict() == {n: r[1] for n, r in enumerate(rows, 1)}
    assert len(load(path, header=True)) == 2


@pytest.mark.parametrize("kind", GRIDS)
def test_a_header_is_found_unless_it_is_denied(save, kind):
    path = save(GRIDS[kind]([["Cuándo", "Quién", "Minutos"], *HEADERLESS[0]]))
    assert list(load(path).frame) == ["cuándo", "quién", "minutos"]
    assert len(load(path, header=False)) == 4


@pytest.mark.parametrize(
    ("content", "known", "headers"),
    [
        ("0,1,2\n1,1,0\n0,1,2\n", "", "0 1 2"),
        ("text,0,1\nhi,0.2,0.8\nho,0.5,0.5\n", "", "text 0 1"),
        ("text,spam\nwin now,spam\nsee you,ham\nget rich,spam\n", "text spam", "text spam"),
        ("a,b\nx,1\na,b\ny,2\n", "", "a b"),
        ("Asunto,Fecha\nPapel,2026-03-03\nupdate,2026-03-04\n", "update", "asunto fecha"),
        ("Asunto,Nota\nPapel,uno\nupdate,dos\nClave,tres\n", "update", "asunto nota"),
        (
            "Informe, marzo\n\nQueue;ventas\nDía;Min;Nota;De\n2026-03-03;0,5;a;b\n2026-03-04;1,5;c;d\n",
            "queue",
            "día min nota de",
        ),
        ("Report,of,March\n日時,分,件名\n2026/03/03,4,a\n2026/03/04,5,b\n", "", "日時 分 件名"),
        ("Rows,2\nwho,wait\nAnn,3\nBo,5\n", "", "who wait"),
        ("Calls\n1;0,5\n0;0,25\n", "", "column_1 column_2"),
        ("<DATE>\t<TIME>\n2026.03.03\t10:00\n", "", "<date> <time>"),
    ],
)
def test_values_show_the_header_and_the_separator(save, content, known, headers):
    assert list(open_table(save(content), is_known=known.split().__contains__).headers) == headers.split()


CONTAINERS = {
    "sheets": (as_workbook, "{}"),
    "keys": (lambda frames: json.dumps({"by": {n: f.to_dict("list") for n, f in frames.items()}}), "by.{}"),
    "members": (
        lambda frames: zipped({f"{n}.csv": f.to_csv(index=False) for n, f in frames.items()}),
        "{}.csv",
    ),
}
SCORES = pd.DataFrame({"label": [1, 0], "score": [0.9, 0.2]})
KNOWN = ("label", "score").__contains__


@pytest.mark.parametrize("kind", CONTAINERS)
def test_tables_named_for_splits_are_joined(save, kind):
    pack, name = CONTAINERS[kind]
    frames = {"Train": SCORES, "notes": pd.DataFrame({"a": [1], "b": [2]}), "dev": SCORES[:1].assign(n=7)}
    table = open_table(save(pack(frames)), is_known=KNOWN)
    assert table.other_tables == (name.format("notes"),)
    assert list(table.load(["score"]).numbers("score")) == [0.9, 0.2, 0.9]
    loaded = table.load(["n", "split"])
    assert loaded.text("split").to_dict() == {1: "train", 2: "train", 3: "val"}
    assert list(loaded.text("n")) == ["", "", "7"] and len(table.load([], rows=1)) == 1


@pytest.mark.parametrize("kind", CONTAINERS)
def test_other_tied_tables_are_asked_about_and_can_be_named(save, kind):
    pack, name = CONTAINERS[kind]
    path, old, new = save(pack({"old": SCORES, "new": SCORES[:1]})), name.format("old"), name.format("new")
    with pytest.raises(Question, match=r"several tables that may be meant\.$") as raised:
        open_table(path, is_known=KNOWN)
    assert raised.value.answers == [Answer({"table": name}, "label, score") for name in (old, new)]
    table = open_table(path, Layout(table=new.upper()), KNOWN)
    assert (len(table.load([])), table.other_tables) == (1, (old,))
    with pytest.raises(InputError, match=f"Did you mean '{new}'"):
        open_table(path, Layout(table=new + "s"))


def test_splits_with_a_split_column_are_not_joined(save):
    with pytest.raises(Question):
        load(save(as_workbook(dict.fromkeys(("val", "test"), SCORES.assign(split="val")))), ["label"])


def test_a_sheet_can_be_named_inside_an_archive_but_not_in_a_csv_file(save):
    book = as_workbook({"old": SCORES, "new": SCORES[:1]})
    assert len(load(save(zipped({"a.xlsx": book, "b.csv": "x\n1"})), table="new")) == 1
    with pytest.raises(InputError, match="no table 'new'"):
        load(save("x\n1"), table="new")


@pytest.mark.parametrize("kind", GRIDS)
@pytest.mark.parametrize("title", [[], [["Exported", "March", "2026"]]])
@pytest.mark.parametrize(
    ("header", "rows"),
    [
        (["id", "human", "ai"], [["a", "human", "ai"], ["b", "ai", "ai"], ["c", "human", "human"]]),
        (["2024", "2025", "2026"], [[0, 0.25, 1], [1, 0.75, 1], [1, 0.5, 0]]),
    ],
)
def test_headers_that_the_user_names_are_no_data(save, kind, title, header, rows):
    table = open_table(save(GRIDS[kind]([*title, header, *rows])), is_known=header[:2].__contains__)
    assert list(table.headers) == header and len(table.load(header)) == 3


def test_splits_are_joined_only_if_their_headers_agree(save):
    frames = {"dev_scores": FRAME, "test_scores": FRAME}
    table = open_table(save(as_workbook(frames)), is_known=["label"].__contains__)
    assert table.load(["split"]).text("split").tolist() == ["val"] * 3 + ["test"] * 3
    frames["test_scores"] = FRAME.rename(columns={"My Score": "p"})
    with pytest.raises(Question, match="several tables"):
        open_table(save(as_workbook(frames)), is_known=["label"].__contains__)


def test_a_word_of_a_longer_name_is_no_split(save):
    with pytest.raises(Question, match="several tables"):
        open_table(save(as_workbook({"Dev team": FRAME, "AB test": FRAME})), is_known=["label"].__contains__)


def test_a_stray_word_among_numbers_makes_no_header(save):
    assert len(load(save("0,0.19,unknown\n1,0.75,3\n0,0.25,4\n1,0.5,7\n"))) == 4


def test_a_cover_sheet_loses_to_a_long_table(save):
    frames = {"cover": FRAME, "data": pd.DataFrame({"Urteil": [0, 1] * 30, "Wert": 0.5})}
    assert open_table(save(as_workbook(frames)), is_known=["label"].__contains__).layout.table == "data"
