"""Names in other scripts, on a machine whose only fonts are matplotlib's and those made here."""

import copy

import matplotlib
import numpy as np
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.image import imread

from pipeline.report import fonts
from pipeline.report.charts import save_chart
from pipeline.report.content import Axis, Chart, Series

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def glyph(height):
    pen = TTGlyphPen(None)
    if height:
        pen.moveTo((100, 0))
        pen.lineTo((500, height))
        pen.lineTo((900, 0))
        pen.closePath()
    return pen.glyph()


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Hide the machine's fonts. Returns a function that installs one, with a triangle for each character."""
    manager, installed = font_manager.fontManager, []
    bundled = [entry for entry in manager.ttflist if entry.fname.startswith(matplotlib.get_data_path())]
    monkeypatch.setattr(manager, "ttflist", copy.copy(bundled))
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: installed)

    def forget():
        for cached in (fonts._installed, fonts._font_files, manager._findfont_cached):
            cached.cache_clear()

    def install(family, characters, step=150, weight=400):
        names = {ord(character): f"g{ord(character)}" for character in characters}
        glyphs = {name: glyph(step * n) for n, name in enumerate([".notdef", *names.values()])}
        font = FontBuilder(1000)
        font.setupGlyphOrder(list(glyphs))
        font.setupCharacterMap(names)
        font.setupGlyf(glyphs)
        font.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 100)))
        font.setupHorizontalHeader(ascent=800, descent=-200)
        font.setupNameTable({"familyName": family, "styleName": "Regular", "psName": family.replace(" ", "")})
        font.setupOS2(usWeightClass=weight)
        font.setupPost()
        font.save(path := tmp_path / f"{family}.ttf")
        installed.append(str(path))
        forget()
        return path

    forget()
    yield install
    forget()


def picture(name, folder):
    chart = Chart(
        "c", "Waits", "bars", Axis("class"), Axis("wait"), [Series("wait", [name, "other"], [1, 2])]
    )
    save_chart(chart, folder / "c.png", folder / "c.pdf")
    return imread(folder / "c.png")


@pytest.mark.slow
def test_an_installed_font_tells_two_names_apart(install, tmp_path, caplog):
    assert np.array_equal(picture("论坛", tmp_path), picture("聊天", tmp_path))
    install("Made Up", "论坛聊天", weight=500)
    assert not np.array_equal(picture("论坛", tmp_path), picture("聊天", tmp_path))
    assert fonts.font_notes("论坛 聊天") == []
    assert not caplog.records


def test_each_script_gets_the_font_that_has_most_of_it(install):
    install("A Few", "论")
    install("Chinese", "论坛")
    install("Hindi", "मंच")
    install("Colour", "🦊", step=0)
    install("Damaged", "ก").write_bytes(b"no font")
    assert fonts.find_fallbacks("论坛 मंच 🦊 ก abc") == fonts.Fallbacks(["Hindi", "Chinese"], {"🦊", "ก"})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "font"),
    [
        ("论坛 ひらがな 게시판。", "Noto Sans CJK"),
        ("मंच", "Noto Sans Devanagari"),
        ("மன்றம்", "Noto Sans Tamil"),
        ("กระดาน", "Noto Sans Thai"),
        ("🦊\ufe0f\u200d🧪", "Symbola"),
        ("论坛" * 40, "Noto Sans CJK"),
    ],
)
def test_a_note_names_the_missing_font_and_nothing_warns(install, tmp_path, name, font):
    picture(name, tmp_path)
    (advice,) = (note for note in fonts.font_notes(name) if "Install" in note)
    assert font in advice


def test_a_font_that_is_installed_already_is_not_advised(install):
    install("Symbola", "🦊")
    (note,) = fonts.font_notes("🦊🧪")
    assert "U+1F9EA" in note and "fonts-symbola" not in note


def test_scripts_that_the_usual_font_has_need_a_note_only_if_they_cannot_be_shaped(install, monkeypatch):
    names = "Форум φόρουμ diễn đàn פורום منتدى\n"
    monkeypatch.setattr(fonts, "_SHAPES_TEXT", True)
    assert fonts.font_notes(names) == []
    monkeypatch.setattr(fonts, "_SHAPES_TEXT", False)
    (note,) = fonts.font_notes(names)
    assert "Arabic and Hebrew letters" in note and "3.11" in note


def test_the_note_is_shown_until_its_advice_is_followed(cli, install, make_scores, without_drawing):
    make_scores(400, **{"旧": 1.0, "新": 2.0}).to_csv("mine.csv", index=False)
    command = (
        "scores=mine.csv",
        "queue=two_class",
        "select.paths=20",
        "select.resamples=0",
        "simulate.paths=20",
    )

    def has_note():
        output = cli(*command)
        return ["fonts-noto-cjk" in text for text in (output, cli.page())]

    assert has_note() == has_note() == [True, True]
    install("Made Up", "旧新")
    assert has_note() == [False, False]
