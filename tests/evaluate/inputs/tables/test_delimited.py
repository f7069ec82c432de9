"""Literal and enclosing quotes, and the agreement of the two parsers of delimited text."""

import csv
import random

import numpy as np
import pandas as pd
import pytest

from evaluate.inputs.questions import Question
from evaluate.inputs.tables import delimited
from queueing import InputError

from .loading import load

PLAIN = ["fine by me", "no, thanks", "what now", "see you"]


def read(tmp_path, content, encoding="utf-8"):
    (tmp_path / "mine.tsv").write_text(content, encoding, newline="")
    return load(tmp_path / "mine.tsv", ("text", "label")).frame.to_dict("list")


@pytest.mark.parametrize("separator", "\t|")
@pytest.mark.parametrize("order", [("text", "label"), ("label", "text"), ("id", "text", "label")])
@pytest.mark.parametrize(
    "texts",
    [
        ['"lovely" she wrote', *PLAIN],
        [*PLAIN, '"never closed'],
        ['"so it begins', *PLAIN, 'a 12"'],
        [*PLAIN, '"so it begins', 'a 12"', '"whole"', *PLAIN],
        ['"', "between", '"', *PLAIN],
        ['"one', 'an empty "" pair', 'two"', 'he said "hi"', *PLAIN],
    ],
)
def test_unquoted_text_keeps_every_row_and_quote(tmp_path, separator, order, texts):
    labels = [("ok", "spam")[row % 2] for row in range(len(texts))]
    columns = {"text": texts, "label": labels, "id": list(map(str, range(len(texts))))}
    rows = [order, *zip(*(columns[name] for name in order), strict=True)]
    assert read(tmp_path, "\n".join(map(separator.join, rows))) == {"text": texts, "label": labels}


def test_unquoted_text_under_a_title_in_utf_16(tmp_path):
    content = '"March\r\n\r\ntext\tlabel\r\n"a\t1\r\n\r\nb"\t0\r\n'
    assert read(tmp_path, content, "utf-16") == {"text": ['"a', 'b"'], "label": ["1", "0"]}


def test_quotes_that_pair_up_across_two_cells(tmp_path):
    content = 'title\ttext\tlabel\n"big\tabout 12"\t1\nsmall\tno\t0\n'
    assert read(tmp_path, content) == {"text": ['about 12"', "no"], "label": ["1", "0"]}


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
@pytest.mark.parametrize("order", [["text", "label"], ["label", "text"]])
@pytest.mark.parametrize(
    "texts",
    [
        ["two\nlines", "a\ttab", '"lovely" she wrote'],
        ["a\tb\nc"],
        ["a\nb\tc"],
        ["a\t1\nb", "a\n1\tb", 'say "hi"'],
        ["a\t1\nb", "a\n1\tb", "two\nlines"],
    ],
)
def test_quoted_cells_come_back_as_written(tmp_path, quoting, order, texts):
    frame = pd.DataFrame({"text": [*texts, *PLAIN], "label": "1"})[order]
    assert read(tmp_path, frame.to_csv(sep="\t", index=False, quoting=quoting)) == frame.to_dict("list")


@pytest.mark.parametrize(
    ("content", "pattern"),
    [
        ('text\tlabel\n"a\tspam\nb"\tok\n', "line 2: .*one cell or several rows"),
        ('label\ttext\n1\t"two\nlines"\n0\t"cut of', "line 4: .*not closed"),
        ('label\ttext\n0\t"a" b\n1\t"two\nlines"\n', "line 2: .*not closed"),
        ('"text"\t"label"\n"say \\"hi\\""\t1\n', "line 2: .*not closed"),
        ('text\tlabel\n"a" b\t1\nc\td\t0\n', "row 3:"),
    ],
)
def test_ambiguous_or_broken_quotes_are_refused_by_line(tmp_path, content, pattern):
    with pytest.raises(InputError, match=f"mine.tsv, {pattern}"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "readings"),
    [
        ('text,label\n"a" b,1\n', ["loose", "literal"]),
        ('text\tlabel\n"a\tspam\nb"\tok\n', ["strict", "literal"]),
    ],
)
def test_doubtful_quotes_offer_their_readings(tmp_path, content, readings):
    with pytest.raises(Question, match="line 2") as raised:
        read(tmp_path, content)
    assert [answer.settings for answer in raised.value.answers] == [
        {"quotes": reading} for reading in readings
    ]


@pytest.mark.parametrize(
    ("quotes", "rows", "texts"),
    [
        ("loose", '""Desk 0" <100>","1"\n"a, b",0', ['"Desk 0" <100>', "a, b"]),
        ("loose", '"say \\"hi\\", ok",1\n"C:\\dir\\",0', ['say "hi", ok', "C:\\dir\\"]),
        ("loose", '"a ""b"", c",1\n"12"",0\n"two\n"big" lines",1', ['a "b", c', '12"', 'two\n"big" lines']),
        ("literal", '"a" b,1\n"c,0', ['"a" b', '"c']),
        ("strict", '"a\nb",1', ["a\nb"]),
    ],
)
def test_quotes_are_read_as_the_layout_says(tmp_path, quotes, rows, texts):
    (path := tmp_path / "mine").write_text(f"text,label\n{rows}\n", newline="")
    assert list(load(path, quotes=quotes).text("text")) == texts


@pytest.mark.parametrize("rows", ['"open,1\n"next",0', '"open,1\nnext,0', '"a" b,"1"\nnext,0'])
def test_loose_quotes_never_merge_rows_or_cells(tmp_path, rows):
    (path := tmp_path / "mine").write_text(f"text,label\nfine,1\n{rows}\n")
    with pytest.raises(Question, match="line 3"):
        load(path, quotes="loose")


def cells_or_error(path, columns):
    try:
        return load(path, columns).frame.to_dict("split")
    except InputError as error:
        return str(error)


@pytest.mark.slow
def test_arrow_and_the_csv_module_agree_on_irregular_rows(tmp_path, monkeypatch):
    rng, path = random.Random(0), tmp_path / "table"
    read_with_arrow, arrow_tables = delimited._read_with_arrow, []

    def record_arrow_table(*arguments):
        arrow_tables.append(read_with_arrow(*arguments))
        return arrow_tables[-1]

    for _ in range(300):
        separator, line_end = rng.choice(",;\t"), rng.choice(["\n", "\r\n", "\r"])
        widths = rng.choices([3, 0, 2, 4], [30, 1, 1, 1], k=rng.randrange(5))
        body = [rng.choices(["1", " é ", "NA", "", " ", "0.5"], k=width) for width in widths]
        rows = [["Titré"], [], ["score", "other", " label"], *body][rng.randrange(3) :]
        path.write_bytes((line_end.join(map(separator.join, rows)) + line_end * rng.randrange(2)).encode())
        monkeypatch.setattr(delimited, "_read_with_arrow", lambda *_: None)
        expected = cells_or_error(path, ("score", "label"))
        monkeypatch.setattr(delimited, "_read_with_arrow", record_arrow_table)
        assert cells_or_error(path, ("score", "label")) == expected, path.read_bytes()
    assert sum(table is not None for table in arrow_tables) > 100


@pytest.mark.slow
def test_arrow_and_the_csv_module_agree_on_quotes(tmp_path, monkeypatch):
    rng, path = np.random.default_rng(0), tmp_path / "table.csv"
    pieces, weights = ["a", "é", " ", ",", '""', '"', "\n", "1"], np.array([6, 2, 2, 2, 2, 0.3, 0.3, 4])
    files_for_arrow = 0
    for _ in range(300):
        cells = ["".join(rng.choice(pieces, rng.integers(4), p=weights / weights.sum())) for _ in range(4)]
        path.write_text('"text",label\r\n"{}","{}"\r\n"{}",{}'.format(*cells), "utf-8", newline="")
        files_for_arrow += delimited._has_simple_quotes(path.read_bytes(), ",")
        with monkeypatch.context() as patch:
            patch.setattr(delimited, "_has_simple_quotes", lambda *_: False)
            expected = cells_or_error(path, ("text", "label"))
        assert cells_or_error(path, ("text", "label")) == expected, path.read_bytes()
    assert 50 < files_for_arrow < 280
