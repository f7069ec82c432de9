"""Render tables as LaTeX, in ASCII that pdflatex compiles with no package but booktabs.

A table that would not fit the text of the class `article` continues in further floats.
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence

from pipeline.console import format_cell
from pipeline.report.content import Table
from pipeline.report.formatting import MISSING

# Sizes are in widths of a digit, 4.25 pt in \footnotesize. The text of `article` is 345 pt by 550 pt.
_PAGE_WIDTH, _COLUMN_GAP, _PAGE_LINES = 80, 2, 36
# Longer text is folded. A header may also be as wide as its column's cells.
_CELL_WIDTH, _HEADER_WIDTH = 28, 11
# The widths of Computer Modern's characters, rounded up. Capitals are 1.5, and the rest about 1.
_WIDTHS = dict.fromkeys(" .,:;'!|()[]-fijlrt_", 0.8) | dict.fromkeys("@%&#+=<>mw", 1.7) | {"M": 2, "W": 2.1}
_SYMBOL_WIDTH = 1.6

_GREEK = dict(
    zip(
        "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ",
        "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "  # noqa: SIM905
        "upsilon varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega".split(),
        strict=True,
    )
)
_MATH = _GREEK | {"µ": "mu", "±": "pm", "×": "times", "≥": "geq", "≤": "leq", "≈": "approx", "≠": "neq"}
_MATH |= {"·": "cdot", "→": "rightarrow", "∞": "infty", "√": "surd"}
_NAMED = {"\\": "textbackslash", "^": "textasciicircum", "~": "textasciitilde", "`": "textasciigrave"}
_NAMED |= {"<": "textless", ">": "textgreater", "|": "textbar", "…": "dots", "–": "textendash"}
_NAMED |= {"—": "textemdash", "‘": "textquoteleft", "’": "textquoteright", "“": "textquotedblleft"}
_NAMED |= {"”": "textquotedblright", "ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "ø": "o"}
_NAMED |= {"Ø": "O", "ł": "l", "Ł": "L", "ı": "i", "£": "pounds", "€": "texteuro"}
_COMMANDS = {
    **{character: f"\\{character}" for character in "{}$&#_%"},
    **{character: f"{{{character}}}" for character in "[]*"},  # or a \\ before them takes them as arguments
    **{character: f"\\{name}{{}}" for character, name in _NAMED.items()},
    **{character: f"$\\{name}$" for character, name in _MATH.items()},
    '"': r"\texttt{\char34}",  # the default font encoding has no straight quotation mark
    **{"−": "$-$", "²": "$^2$", "³": "$^3$"},
}
# By combining character, the accents that the default font encoding has.
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)


def escape(text: str) -> str:
    """Return LaTeX that prints `text` on one line. A character that pdflatex lacks becomes <U+4E2D>."""
    latex = "".join(map(_escape_character, _one_line(text)))
    return re.sub(r"([-',])(?=\1)", r"\1{}", latex)  # these pairs are ligatures


def _one_line(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).split())


def _escape_character(character: str) -> str:
    if character in _COMMANDS:
        return _COMMANDS[character]
    if " " <= character <= "~":
        return character
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return escape(f"<U+{ord(character):04X}>")


def render(table: Table, key_columns: int = 1) -> str:
    """Return all the table's rows as floats. Each float repeats the first `key_columns` columns."""
    cells = [[format_cell(value, table.digits) for value in row] for row in table.rows]
    columns = [
        _Column(header, column)
        for header, column in zip(table.headers, zip(*cells, strict=True), strict=True)
        if set(column) != {MISSING}
    ]
    widths = [column.width for column in columns]
    if sum(widths[:key_columns]) + max(widths[key_columns:], default=0) > _PAGE_WIDTH:
        # The keys are too wide to repeat, so a row's number stands for them.
        columns, key_columns = [_Column("row", [str(n + 1) for n in range(len(cells))]), *columns], 1
    title = escape(table.title.removeprefix(f"{table.number}. "))  # LaTeX numbers its tables itself
    panels, pages = list(_panels(columns, key_columns)), list(_pages(columns))
    lines = [r"% Needs \usepackage{booktabs}."]
    for rows in pages:
        for panel in panels:
            is_first = rows is pages[0] and panel is panels[0]
            label = f"\\label{{tab:{re.sub('[^A-Za-z0-9]', '-', table.name)}}}"
            lines += [r"\begin{table}[htbp]", r"\centering"]
            continued = rf"\addtocounter{{table}}{{-1}}\caption{{{title} (continued)}}"
            lines.append(rf"\caption{{{title}}}{label}" if is_first else continued)
            lines += [r"\smallskip\footnotesize\setlength{\tabcolsep}{4pt}", *_tabular(panel, rows)]
            if table.caption and rows is pages[-1] and panel is panels[-1]:
                lines.append(rf"\par\smallskip\parbox{{\linewidth}}{{\raggedright {escape(table.caption)}}}")
            lines.append(r"\end{table}")
        if len(pages) > 1:
            lines.append(r"\clearpage")  # LaTeX holds only so many floats at once
    return "\n".join(lines) + "\n"


def document(body: str) -> str:
    """Return a whole document around rendered tables."""
    preamble = "\\documentclass{article}\n\\usepackage{booktabs}\n"
    return f"{preamble}\\begin{{document}}\n{body}\\end{{document}}\n"


class _Column:
    """A column's header and cells, each folded into lines. Numbers are aligned right, and text left."""

    def __init__(self, header: str, cells: Sequence[str]) -> None:
        is_numeric = all(re.fullmatch(r"[-+–\d.,e%± ]*", cell) for cell in cells)
        if is_numeric:
            cells = [re.sub(r"(?<!\S)-(?=\d)", "−", cell) for cell in cells]
        self.alignment = "r" if is_numeric else "l"
        self.cells = [_fold(cell, _CELL_WIDTH) for cell in cells]
        cell_width = max(_width(line) for cell in self.cells for line in cell)
        self.header = _fold(header, max(cell_width, _HEADER_WIDTH))
        self.width = max(cell_width, *map(_width, self.header)) + _COLUMN_GAP

    def stacked(self, lines: list[str], anchor: str) -> str:
        """Return a cell of these lines, aligned with its row at the top ("t") or the bottom ("b")."""
        text = r" \\ ".join(map(escape, lines))
        if len(lines) == 1:
            return text
        return rf"\begin{{tabular}}[{anchor}]{{@{{}}{self.alignment}@{{}}}}{text}\end{{tabular}}"


def _width(text: str) -> float:
    def of(character: str) -> float:
        if character.isascii() and character.isprintable():
            return _WIDTHS.get(character, 1.5 if character.isupper() else 1.05)
        is_code_point = "U+" in _escape_character(character)
        return _width(f"<U+{ord(character):04X}>") if is_code_point else _SYMBOL_WIDTH

    return sum(map(of, text))


def _fold(text: str, width: float) -> list[str]:
    """Break text into lines at spaces. A word wider than a cell breaks at punctuation, or anywhere."""
    lines = [""]
    for word in re.split("(?<= )|(?=@)", _one_line(text)):
        parts = re.split("(?<=[/_,])", word) if _width(word) > _CELL_WIDTH else [word]
        for piece in (piece for part in parts for piece in (part if _width(part) > _CELL_WIDTH else [part])):
            if lines[-1] and _width((lines[-1] + piece).rstrip()) > width:
                lines.append("")
            lines[-1] += piece
    return [line.strip() for line in lines]


def _panels(columns: list[_Column], key_columns: int) -> Iterator[list[_Column]]:
    """Split the columns into as few sets as fit the page, of about equal widths. Each has the keys."""
    keys, others = columns[:key_columns], columns[key_columns:]

    def split(limit: float) -> list[list[_Column]]:
        panels: list[list[_Column]] = [[]]
        for column in others:
            if panels[-1] and sum(c.width for c in (*keys, *panels[-1], column)) > limit:
                panels.append([])
            panels[-1].append(column)
        return panels

    widest = _PAGE_WIDTH + _COLUMN_GAP  # the last column has no gap
    fewest = len(split(widest))
    for panel in next(panels for limit in range(widest + 1) if len(panels := split(limit)) == fewest):
        yield keys + panel


def _pages(columns: list[_Column]) -> Iterator[list[int]]:
    """Split the rows' positions into runs that fit the page's height."""
    rows: list[int] = []
    height = 0
    for row, cells in enumerate(zip(*(column.cells for column in columns), strict=True)):
        lines = max(map(len, cells))
        if rows and height + lines > _PAGE_LINES:
            yield rows
            rows, height = [], 0
        rows.append(row)
        height += lines
    yield rows


def _tabular(columns: list[_Column], rows: list[int]) -> list[str]:
    return [
        rf"\begin{{tabular}}{{@{{}}{''.join(column.alignment for column in columns)}@{{}}}}",
        r"\toprule",
        " & ".join(column.stacked(column.header, "b") for column in columns) + r" \\",
        r"\midrule",
        *(" & ".join(column.stacked(column.cells[row], "t") for column in columns) + r" \\" for row in rows),
        r"\bottomrule",
        r"\end{tabular}",
    ]
