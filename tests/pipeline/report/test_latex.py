"""Tables in LaTeX, compiled by pdflatex and read back from the PDF."""

import random
import re
import string
from pathlib import Path

import pytest

from pipeline.report.content import Table
from pipeline.report.latex import escape, render

# What the default font draws as an accent, a rule or a curled mark, by how pdftotext reads it.
AS_TYPED = str.maketrans({"ˆ": "^", "\u0302": "^", "\u0303": "~", "’": "'", "−": "-"})
NAMES = {
    r"\input{x}": r"\input{x}",
    "a&b#c%d$e": "a&b#c%d$e",
    '<a>|"b"': '<a>|"b"',
    "[1cm]x": "[1cm]x",
    "*star": "*star",
    "x^y~z": "x^y~z",
    "a--b": "a--b",
    "two\n\nlines": "twolines",
    "Pcμ ± × ≥": "Pcμ±×≥",
    "café Straße": "caféStraße",
    "中😀": "<U+4E2D><U+1F600>",
    "nul\x00": "nul<U+0000>",
}


def squeezed(text):
    return re.sub(r"\s", "", text).translate(AS_TYPED)


def test_names_stay_text(typeset):
    table = Table("a b_{", "50% & more", ["[name]", "#"], [(name, -1.5) for name in NAMES], r"\end{table} $")
    text = squeezed(typeset(render(table)))
    for printed in (*NAMES.values(), "50%&more", "[name]#", r"\end{table}$"):
        assert printed in text
    assert text.count("-1.500") == len(NAMES)
    assert escape("a_b") == r"a\_b"


@pytest.mark.slow
@pytest.mark.parametrize("preamble", ["", r"\usepackage[T1]{fontenc}"])
def test_any_text_compiles_and_fits(typeset, preamble):
    draw = random.Random(0)
    alphabet = string.printable + "".join(map(chr, range(0xA0, 0x180))) + "αΩμ中😀\u0301\u202e–“€√"

    def text(most):
        return "".join(draw.choices(alphabet, k=draw.randint(1, most)))

    rows = [[text(30) for _ in range(4)] for _ in range(40)]
    table = Table("t", text(60), [text(20) for _ in range(4)], rows, text(30))
    assert "(continued)" in typeset(render(table), preamble)


def test_a_large_table_keeps_every_cell_and_repeats_its_keys(typeset):
    rows = [(f"row{i}", *(f"{i}.{j:03}" for j in range(25))) for i in range(90)]
    text = typeset(render(Table("t", "Large", ["name", *(f"column {j}" for j in range(25))], rows)))
    read = {}
    for name, cells in re.findall(r"(row\d+) +(.*)", text):
        read.setdefault(name, []).extend(cells.split())
    assert read == {name: list(cells) for name, *cells in rows}


def test_keys_too_wide_to_repeat_still_fit(typeset):
    headers = [f"a_long_setting_{n}" for n in range(9)]
    text = typeset(render(Table("t", "Wide", headers, [[f"value{n}" for n in range(9)]]), key_columns=8))
    assert re.findall(r"value(\d)", text) == list("012345678")


@pytest.mark.slow
def test_a_report_has_the_papers_tables(cli, typeset, without_drawing):
    cli("experiment=tables", "simulate.paths=20", "other_queues=[]")
    files = {path.stem: path.read_text() for path in Path("run/report/figures").glob("*.tex")}
    assert {"table_3", "table_4", "papers_choice", "papers_policies"} <= set(files)
    assert 'href="figures/table_3.tex"' in cli.page()
    text = typeset("".join(files.values()))
    # The first column of the toxic half of the paper's Tables 3 and 4.
    assert re.search(r"white/toxic +0.883 +0.609 +0.394 +0.893 +0.843", text)
    assert re.search(r"white/toxic +0.857 +0.598 +0.402 +0.845 +0.806", text)
