import re
import shutil
import subprocess
import unicodedata

import pytest

from train.data.sources import generate_comments


@pytest.fixture(scope="session")
def tiny_rows():
    return generate_comments((193, 301, 299)).rows


@pytest.fixture
def tiny(cli, tiny_model, tiny_rows):
    """Settings that train a tiny model on a file of generated comments in the test's folder."""
    tiny_rows.to_csv("comments.csv", index=False)
    return [
        *("data=file", "data.path=comments.csv", f"train.model={tiny_model}"),
        *("train.epochs=1", "train.lr=1e-3", "train.precision=fp32"),
    ]


@pytest.fixture
def mine(cli, make_scores):
    """Settings that select from a file of generated scores."""
    make_scores().to_csv("mine.csv", index=False)
    return ["scores=mine.csv", "queue=two_class", "select.paths=200"]


@pytest.fixture
def typeset(tmp_path):
    """Compile LaTeX tables with only booktabs, check that they fit the page, and return the PDF's text."""
    tools = all(map(shutil.which, ("pdflatex", "pdftotext", "kpsewhich")))
    if not tools or subprocess.run(["kpsewhich", "booktabs.sty"], capture_output=True).returncode:
        pytest.skip("needs pdflatex, booktabs and pdftotext")

    def compile_and_read(body, preamble=""):
        head = "\\documentclass{article}\\usepackage{booktabs}" + preamble
        (tmp_path / "t.tex").write_text(f"{head}\\begin{{document}}\n{body}\\end{{document}}\n", "ascii")
        command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "t.tex"]
        process = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert process.returncode == 0, process.stdout
        assert not re.findall("Overfull.*|Float too large.*|.*multiply defined", process.stdout)
        text = subprocess.check_output(["pdftotext", "-layout", tmp_path / "t.pdf", "-"], encoding="utf-8")
        return unicodedata.normalize("NFKC", text)

    return compile_and_read
