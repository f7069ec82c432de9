"""Find installed fonts for the names in charts, and say what to install where there is none."""

import unicodedata
import zlib
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import matplotlib
from matplotlib import font_manager, ft2font

from pipeline.report.formatting import joined

_REGULAR_WEIGHT = 400
# Control and format characters, and variation selectors, have no shape of their own.
_INVISIBLE_CATEGORIES, _SELECTOR = ("Cc", "Cf"), "VARIATION SELECTOR"
# Before 3.11 matplotlib sets one letter after another from the left, whatever the script.
_SHAPES_TEXT = hasattr(ft2font, "__libraqm_version__")
# From Hebrew to Myanmar, and Khmer.
_SHAPED_BLOCKS = (range(0x0590, 0x10A0), range(0x1780, 0x1800))
_CJK, _SYMBOLS = "Chinese, Japanese or Korean", "emoji or symbol"
# By script, a font and its Debian package. Colour emoji fonts are of no use to matplotlib.
_ADVICE = {_CJK: ("Noto Sans CJK", "fonts-noto-cjk"), _SYMBOLS: ("Symbola", "fonts-symbola")}


@dataclass(frozen=True)
class Fallbacks:
    """The font `families` that a text needs besides the usual one, and its characters that no font has."""

    families: list[str]
    missing: set[str]

    @property
    def are_truetype(self) -> bool:
        """Whether a PDF can embed them as Type 42 fonts."""
        return all(_font_files()[family].lower().endswith(".ttf") for family in self.families)


def find_fallbacks(text: str) -> Fallbacks:
    """Find fonts for a text by greedy set cover: take the one with most of the characters still needed."""
    usual = font_manager.findfont(font_manager.FontProperties())
    visible = {character for character in set(text) if _is_visible(character)}
    missing, families = visible - _drawable(usual, visible), []
    offers = {family: _drawable(path, missing) for family, path in _font_files().items()} if missing else {}
    while any(offer & missing for offer in offers.values()):
        best = max(offers, key=lambda family: (len(offers[family] & missing), "Sans" in family))
        families.append(best)
        missing -= offers[best]
    return Fallbacks(families, missing)


def font_notes(text: str) -> list[str]:
    """Return a note for each script of the charts' text that cannot be drawn."""
    letters_last = sorted(sorted(find_fallbacks(text).missing), key=str.isalpha)
    notes = []
    for script, example in {_script(character): character for character in letters_last}.items():
        font, package = _ADVICE.get(script, (f"Noto Sans {script}", "fonts-noto-core"))
        advice = f"the font {font} (on Debian or Ubuntu, {package})"
        if any(family.startswith(font) for family in _font_files()):
            advice = f"a black-and-white font that has them, as this {font} does not,"
        notes.append(
            f"No installed font has {script} characters such as {example} (U+{ord(example):04X}), so the "
            f"figures show boxes for them. Install {advice} and run this again. Each figure's CSV has the "
            "names."
        )
    shaped = {_script(c) for c in set(text) if c.isalpha() and any(ord(c) in b for b in _SHAPED_BLOCKS)}
    if shaped and not _SHAPES_TEXT:
        notes.append(
            f"matplotlib {matplotlib.__version__} draws {joined(sorted(shaped))} letters unjoined or out of "
            "order in the figures. Upgrade it to 3.11 or later. Each figure's CSV has the names."
        )
    return notes


def fonts_identity() -> int:
    """Return a checksum that changes when the advice of a note has been followed."""
    return zlib.crc32(ascii([matplotlib.__version__, *_installed()]).encode())


def _is_visible(character: str) -> bool:
    is_selector = _SELECTOR in unicodedata.name(character, "")
    return not is_selector and unicodedata.category(character) not in _INVISIBLE_CATEGORIES


def _script(character: str) -> str:
    """Name a character's script by its Unicode name, as the standard library has no table of scripts."""
    category = unicodedata.category(character)
    if category not in ("So", "Sk", "Cn") and unicodedata.east_asian_width(character) in "WFH":
        return _CJK
    name = unicodedata.name(character, "")
    return name.split()[0].title() if name and category[0] in "LM" else _SYMBOLS


@cache
def _installed() -> list[str]:
    return sorted(font_manager.findSystemFonts())


@cache
def _font_files() -> dict[str, str]:
    """Return the file of each family's regular face."""
    manager = font_manager.fontManager
    # matplotlib lists the fonts once, on its first use, and never sees those installed later.
    for path in sorted(set(_installed()) - {entry.fname for entry in manager.ttflist}):
        with suppress(OSError, RuntimeError, ValueError):  # damaged, or made of bitmaps
            manager.addfont(path)
    faces = sorted(
        (entry for entry in manager.ttflist if entry.style == "normal" and not getattr(entry, "index", 0)),
        key=lambda entry: (entry.weight != _REGULAR_WEIGHT, entry.name, entry.fname),
    )
    files: dict[str, str] = {}
    for face in faces:
        if "lastresort" not in face.name.replace(" ", "").lower():  # it has a box for every character
            files.setdefault(face.name, face.fname)
    return files


def _drawable(path: str, characters: set[str]) -> set[str]:
    """Return those that the font has an outline for. A colour font may list a character and draw nothing."""
    drawable = set()
    with suppress(OSError, RuntimeError):
        font = ft2font.FT2Font(path)
        for character in characters:
            if font.get_char_index(ord(character)):
                font.load_char(ord(character))
                if character.isspace() or len(font.get_path()[0]):
                    drawable.add(character)
    return drawable
