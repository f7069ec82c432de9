import gzip
import random

import numpy as np
import pandas as pd
import pytest

from evaluate.reader import delimited, read_table
from evaluate.reader import table as table_module
from queueing import InputError

FRAME = pd.DataFrame(
    {
        "text": ['She said "no";\nthen, café', "NA", "null", "None"],
        "group": ["Zoë", "NA", "Zoë", "null"],
        "score": [0.25, 0.001, 1.0, 0.5],
        "label": [1, 0, 1, 0],
    }
)
CSV = FRAME.to_csv(index=False)
SAVED = {
    "clean": CSV.encode(),
    "mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "windows-1252": CSV.encode("cp1252"),
    "semicolons": FRAME.to_csv(index=False, sep=";", decimal=",").encode(),
    "tabs": FRAME.to_csv(index=False, sep="\t").encode(),
    "crlf": FRAME.to_csv(index=False, lineterminator="\r\n").encode(),
    "blank rows": ("\n" + CSV.replace("\nNA", "\n\n,,,\nNA") + "\n\n").encode(),
    "title": ("Scores, March\n\n" + CSV).encode(),
    "headers": CSV.replace("text,group,score,label", " Text ,GROUP, Score,Label ").encode(),
    "group spelling": CSV.replace("null,Zoë", "null, ZOË ").encode(),
    "index": FRAME.to_csv().encode(),
    "gzip": gzip.compress(CSV.encode()),
    "json lines": FRAME.to_json(orient="records", lines=True).encode(),
    "parquet": FRAME.to_parquet(),
    "words": FRAME.assign(label=["Toxic", "non-toxic", "YES", "false"]).to_csv(index=False).encode(),
    "fractions": FRAME.assign(label=[0.5, 0.49, 0.8, 0]).to_csv(index=False).encode(),
}


def read(path, **columns):
    table = read_table(path, FRAME.columns.__contains__, columns)
    cells = table.text("text"), table.names("group"), table.numbers("score"), table.flags("label")
    return dict(zip(FRAME, map(list, cells), strict=True))


@pytest.mark.parametrize("way", SAVED)
def test_files_as_people_save_them(tmp_path, way):
    (tmp_path / "table").write_bytes(SAVED[way])
    assert read(tmp_path / "table") == FRAME.to_dict("list")


def test_the_quick_path_agrees_with_the_careful_one(tmp_path, monkeypatch):
    chance, quick, taken = random.Random(0), delimited._read_regular, []

    def outcome(path):
        try:
            return read_table(path, FRAME.columns.__contains__).frame.to_dict()
        except InputError as error:
            return str(error)

    for _ in range(300):
        separator, end = chance.choice(",;\t"), chance.choice(["\n", "\r\n", "\r"])
        widths = chance.choices([3, 0, 2, 4], [30, 1, 1, 1], k=chance.randrange(5))
        rows = [chance.choices(["1", " é ", "NA", "", " ", "0.5"], k=width) for width in widths]
        lines = map(
            separator.join, [["Titré"], [], ["score", "other", " label"], *rows][chance.randrange(3) :]
        )
        (path := tmp_path / "table").write_bytes((end.join(lines) + end * chance.randrange(2)).encode())
        monkeypatch.setattr(
            delimited, "_read_regular", lambda *given: taken.append(quick(*given)) or taken[-1]
        )
        found = outcome(path)
        monkeypatch.setattr(delimited, "_read_regular", lambda *given: None)
        assert found == outcome(path), path.read_bytes()
    assert sum(map(bool, taken)) > 100


def test_a_workbook_with_a_title_and_a_sheet_of_notes(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["March"]}).to_excel(book, sheet_name="Notes")
        FRAME.to_excel(book, sheet_name="Scores", startrow=2)
    assert read(tmp_path / "book.xlsx") == FRAME.to_dict("list")


def test_mapped_columns(tmp_path):
    FRAME.rename(columns={"score": "P(toxic)"}).assign(score=9).to_csv(tmp_path / "a.csv")
    assert read(tmp_path / "a.csv", score="p(Toxic)") == FRAME.to_dict("list")
    with pytest.raises(InputError, match=r"Did you mean .P\(toxic\)."):
        read(tmp_path / "a.csv", score="p_toxic")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "is empty"),
        (b"text,group,score,label\n", "no rows"),
        (b"text,group,score,label\na,b,0.1,1\n\na,b,,1\n", r"row 4: score \(empty\)"),
        (b"text,group,score,label\na,b,NaN,1\n", "row 2: score 'NaN'"),
        (b"text,group,score,label\na,b,0.1,maybe\n", "row 2: label 'maybe'"),
        (b"text,group,score,label\na,b,0,1,1\n", "row 2: 5 cells"),
        (b'text,group,score,label\n"a,b,0.1,1\nc,d,0.2,0\n', "line 2: a quoted cell"),
        (b'text,group,score,label\na,b,"1,234",1\n', "decimal or a thousands comma"),
        (b"text,group,score,Score,label\na,b,1,1,1\n", "two columns named 'score'"),
        (
            "text,group,score,label\né,b,1,1\n".encode() + b"\xe9,b,1,1\n",
            "line 3: not text in one known encoding",
        ),
        (b'{"text": "a"}\n{"text"\n', "line 2: not a JSON object"),
        (SAVED["gzip"][:-9], "damaged gzip"),
        (SAVED["parquet"][:-9], "damaged Parquet"),
    ],
)
def test_mistakes_name_the_file_and_the_place(tmp_path, content, words):
    (tmp_path / "mine.csv").write_bytes(content)
    with pytest.raises(InputError, match=f"mine.csv.*{words}"):
        read(tmp_path / "mine.csv")


def test_limits(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as sparse:
        sparse.truncate(5 * 2**30)
    with pytest.raises(InputError, match="over the limit of 4,096 MiB"):
        read(tmp_path / "huge.csv")
    monkeypatch.setattr(table_module, "MAX_ROWS", 3)
    with pytest.raises(InputError, match="over the limit of 3 rows"):
        read(FRAME)


def test_the_quick_and_the_slow_reader_agree_on_quotes(tmp_path, monkeypatch):
    random, pieces = np.random.default_rng(0), ["a", "é", " ", ",", '""', '"', "\n", "1"]
    chances, path = np.array([6, 2, 2, 2, 2, 0.3, 0.3, 4]), tmp_path / "table.csv"

    def read():
        try:
            frame = read_table(path, ("text", "label").__contains__).frame
            return frame.index.tolist(), frame.to_numpy().tolist()
        except InputError as error:
            return str(error)

    quick = 0
    for _ in range(300):
        cells = [
            "".join(random.choice(pieces, random.integers(4), p=chances / chances.sum())) for _ in range(4)
        ]
        path.write_text('"text",label\r\n"{}","{}"\r\n"{}",{}'.format(*cells), "utf-8", newline="")
        quick += delimited._has_plain_quotes(path.read_bytes(), ",")
        with monkeypatch.context() as patch:
            patch.setattr(delimited, "_has_plain_quotes", lambda *_: False)
            expected = read()
        assert read() == expected, path.read_bytes()
    assert 50 < quick < 280


UNKNOWN = pd.DataFrame({"body": ["one, two, three, four", "five", "six"], "verdict": [0, 1, 0]})


@pytest.mark.parametrize(
    "save",
    [
        UNKNOWN.to_csv,
        lambda path: UNKNOWN.to_csv(path, sep="\t"),
        lambda path: UNKNOWN.set_index([[1, 1, 2], [1, 2, 1]]).to_csv(path, sep=";"),
        lambda path: path.write_text("Export,,\n,,March\n\n" + UNKNOWN.to_csv()),
        lambda path: UNKNOWN.to_excel(path, startrow=1, startcol=1),
    ],
)
def test_unknown_headers_are_offered_beside_an_index_column(tmp_path, save):
    save(tmp_path / "mine.xlsx")
    with pytest.raises(InputError, match=r"Choose from: body, verdict\.$"):
        read_table(tmp_path / "mine.xlsx", "text".__eq__).require("text")


def test_digits_of_other_scripts():
    table = read_table(pd.DataFrame({"score": ["０．２５", "５０％", "0.75", "٣"]}), "score".__eq__)
    assert table.try_numbers("score")[0] == pytest.approx([0.25, 0.5, 0.75, np.nan], nan_ok=True)
    with pytest.raises(InputError, match="row 4: score '٣' is not a number"):
        table.numbers("score")


def test_a_very_long_cell_is_never_tried_as_a_header(tmp_path):
    (path := tmp_path / "long.csv").write_text(f"label,note\n1,{'=' * 200_000}\n")
    asked = []
    table = read_table(path, lambda key: asked.append(key) or key == "label")
    assert len(table) == 1 and max(map(len, asked)) < 100
