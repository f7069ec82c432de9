"""What the cells and the header of a column of times say before any of them is parsed."""

import re

import numpy as np
import pandas as pd

from evaluate.reader.table import Table

DAY = 86_400
BLANKS = ("", "-", "--", "–", "—", "na", "n/a", "#n/a", "nan", "nat", "none", "null", "(null)", "nil", "\\n")
_LONG_UNITS = "milliseconds|millis|seconds|secs|sec|minutes|mins|min|hours|hrs|days"
_SHORT_UNITS = "ms|s|m|h|hr|d"


def filled_text(table: Table, column: str) -> tuple[pd.Series, np.ndarray]:
    """The cells with plain spaces, and which of them are blank."""
    text = table.text(column).str.strip()
    blank = text.str.lower().isin(BLANKS).to_numpy(bool)
    if text.str.contains("[\u00a0\u202f\u2212]").any():
        text = text.str.replace("[\u00a0\u202f]", " ", regex=True).str.replace("\u2212", "-")
    return text, blank


def split_unit(header: str) -> tuple[str, str | None]:
    """A tidied header's letters and digits without its unit, and that unit: talk_time_(s) gives talktime."""
    found = re.fullmatch(rf"(.+?)(?:(?:[\W_]+in)?[\W_]*({_LONG_UNITS})|[\W_]+({_SHORT_UNITS}))\W*", header)
    if found and not header.endswith("admin"):
        stem, unit = found[1], found[2] or found[3]
    else:
        stem, unit = re.sub(r"[\W_]*(utc|gmt|local|\(.*\)|\[.*\])$", "", header), None
    return re.sub(r"[\W_]+", "", stem), "ms" if unit == "millis" else unit
