import csv

import pandas as pd
import pytest

from evaluate.reader import read_table
from queueing import InputError

PLAIN = ["fine by me", "no, thanks", "what now", "see you"]


def read(tmp_path, content, encoding="utf-8"):
    (tmp_path / "mine.tsv").write_text(content, encoding, newline="")
    return read_table(tmp_path / "mine.tsv", ("text", "label").__contains__).frame.to_dict("list")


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
def test_unquoted_text_keeps_every_row_and_mark(tmp_path, separator, order, texts):
    labels = [("ok", "spam")[row % 2] for row in range(len(texts))]
    columns = {"text": texts, "label": labels, "id": list(map(str, range(len(texts))))}
    rows = [order, *zip(*(columns[name] for name in order), strict=True)]
    assert read(tmp_path, "\n".join(map(separator.join, rows))) == {"text": texts, "label": labels}


def test_unquoted_text_under_a_title_in_utf_16(tmp_path):
    content = '"March\r\n\r\ntext\tlabel\r\n"a\t1\r\n\r\nb"\t0\r\n'
    assert read(tmp_path, content, "utf-16") == {"text": ['"a', 'b"'], "label": ["1", "0"]}


def test_marks_that_pair_up_across_two_cells(tmp_path):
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
    ("content", "words"),
    [
        ('text\tlabel\n"a\tspam\nb"\tok\n', "line 2: .* one cell or several rows"),
        ('label\ttext\n1\t"two\nlines"\n0\t"cut of', "line 4: a quoted cell is not closed"),
        ('label\ttext\n0\t"a" b\n1\t"two\nlines"\n', "line 2: a quoted cell is not closed"),
        ('"text"\t"label"\n"say \\"hi\\""\t1\n', "line 2: a quoted cell is not closed"),
        ('text\tlabel\n"a" b\t1\nc\td\t0\n', "row 3: 3 cells"),
    ],
)
def test_what_cannot_be_told_or_is_broken_is_refused(tmp_path, content, words):
    with pytest.raises(InputError, match=f"mine.tsv, {words}"):
        read(tmp_path, content)
