"""One table, saved in every format and dialect, and the errors for files that are broken."""

import gzip

import numpy as np
import pandas as pd
import pytest

from evaluate.inputs.questions import Answer, Question
from evaluate.inputs.tables import open_table
from queueing import InputError

from .loading import load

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


def read(path):
    table = load(path, list(FRAME))
    cells = table.text("text"), table.names("group"), table.numbers("score"), table.flags("label")
    return dict(zip(FRAME, map(list, cells), strict=True))


@pytest.mark.parametrize("variant", SAVED)
def test_files_as_people_save_them(tmp_path, variant):
    (tmp_path / "table").write_bytes(SAVED[variant])
    assert read(tmp_path / "table") == FRAME.to_dict("list")


def test_a_workbook_with_a_title_and_a_sheet_of_notes(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["March"]}).to_excel(book, sheet_name="Notes")
        FRAME.to_excel(book, sheet_name="Scores", startrow=2)
    assert read(tmp_path / "book.xlsx") == FRAME.to_dict("list")


@pytest.mark.parametrize(
    ("content", "pattern"),
    [
        (b"", "empty"),
        (b"text,group,score,label\n", "no rows"),
        (b"text,group,score,label\na,b,0.1,1\n\na,b,,1\n", r"row 4: score \(empty\)"),
        (b"text,group,score,label\na,b,NaN,1\n", "row 2: score 'NaN'"),
        (b"text,group,score,label\na,b,0.1,maybe\n", "row 2: label 'maybe'"),
        (b"text,group,score,label\na,b,0,1,1\n", "row 2:.* 5 .* 4"),
        (b'text,group,score,label\n"a,b,0.1,1\nc,d,0.2,0\n', "line 2: .*quote"),
        (b'text,group,score,label\na,b,"1,234",1\n', "row 2: score '1,234'"),
        (
            b'<?xml version="1.0"?><a xmlns="urn:schemas-microsoft-com:office:spreadsheet"/>',
            "XML spreadsheet",
        ),
        (b"<table border=1>\n<tr><td>a</td></tr></table>", r"HTML.*\.xlsx or CSV"),
        (b"<jobs>\n\t<job/></jobs>", "an XML file"),
        (
            "text,group,score,label\né,b,1,1\n".encode() + b"\xe9,b,1,1\n",
            "line 3: .*UTF-8",
        ),
        (b'{"text": "a"}\n{"text"\n', "line 2: .*JSON"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"Excel.*\.xlsx"),
        (SAVED["gzip"][:-9], "damaged gzip"),
        (SAVED["parquet"][:-9], "damaged Parquet"),
    ],
)
def test_mistakes_name_the_file_and_the_place(tmp_path, content, pattern):
    (tmp_path / "mine.csv").write_bytes(content)
    with pytest.raises(InputError, match=f"mine.csv.*{pattern}"):
        read(tmp_path / "mine.csv")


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
    assert list(open_table(tmp_path / "mine.xlsx").headers)[-2:] == ["body", "verdict"]


def test_digits_of_other_scripts():
    table = load(pd.DataFrame({"score": ["０．２５", "５０％", "0.75", "٣"]}))
    assert table.try_numbers("score")[0] == pytest.approx([0.25, 0.5, 0.75, np.nan], nan_ok=True)
    with pytest.raises(InputError, match="row 4: score '٣'"):
        table.numbers("score")


def test_a_very_long_cell_is_never_tried_as_a_header(tmp_path):
    (path := tmp_path / "long.csv").write_text(f"label,note\n1,{'=' * 200_000}\n")
    tried_keys = []
    table = open_table(path, is_known=lambda key: tried_keys.append(key) or key == "label")
    assert len(table.load([])) == 1 and max(map(len, tried_keys)) < 100


def test_an_ambiguous_mark_is_asked_about():
    with pytest.raises(Question, match=r"row 1: n '1,234' has an ambiguous ','\.$") as raised:
        load(pd.DataFrame({"n": ["1,234", "5"]})).numbers("n")
    assert raised.value.answers == [
        Answer({"decimal": "point"}, "1,234 is then 1234"),
        Answer({"decimal": "comma"}, "1,234 is then 1.234"),
    ]


@pytest.mark.parametrize(
    ("decimal", "expected"), [("point", [1234, 1.234, np.nan, 0.125]), ("comma", [1.234, 1234, 0.5, 0.125])]
)
def test_the_decimal_setting_settles_every_column(tmp_path, decimal, expected):
    (path := tmp_path / "mine").write_text("a;b;c;d\n1,234;1.234;0,5;0.125\n")
    table = load(path, decimal=decimal)
    np.testing.assert_equal([table.try_numbers(key)[0][0] for key in "abcd"], expected)


@pytest.mark.parametrize(
    ("cells", "answers"),
    [(["1", " n/a", "", "n/a"], [Answer({"missing.My Score": ("n/a", "blank")})]), (list("abcdef"), [])],
)
def test_a_few_bad_values_are_offered_as_missing(cells, answers):
    with pytest.raises(Question, match=r"My Score .* is not a number\.$") as raised:
        load(pd.DataFrame({"My Score": cells})).numbers("my_score")
    assert raised.value.answers == answers
