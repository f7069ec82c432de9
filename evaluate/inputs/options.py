"""The settings with which any table is read, and how advice spells them. docs/inputs.md describes each."""

import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

from evaluate.inputs.questions import Answer
from evaluate.inputs.tables import header_key
from queueing.errors import InputError, require_choice
from queueing.names import NON_TOXIC, TOXIC, as_labels, clean_name, label_key, name_key

PARSING_KEYS = ("missing", "header", "table", "quotes", "decimal")
TABLE_KEYS = ("columns", *PARSING_KEYS)
SCALE_KEYS = ("logits", "percent")
# In `missing`, these stand for every column and for an empty cell. In `columns`, the last is no column.
EVERY, BLANK_WORD, NO_COLUMN = "*", "blank", "none"
_MOST_ANSWERS_SHOWN = 4
# A limit in docs/formats.md. The time of a fit grows with the square of the number of columns.
_MAX_COMBINED = 50


@dataclass(frozen=True)
class ReadOptions:
    """The settings for reading a table. `prefix` comes before their keys, as in data.columns.

    `columns` maps our column names to the file's headers, and `missing` maps headers to values. An empty
    tuple turns a column off. `positive`, if given, replaces the queue's. `combine` names the columns to fit
    into one model.
    """

    prefix: ClassVar[str] = ""

    columns: dict[str, tuple[str, ...]] = field(default_factory=dict)
    missing: dict[str, tuple[str, ...]] = field(default_factory=dict)
    header: bool | None = None
    table: str | None = None
    quotes: str | None = None
    decimal: str | None = None
    logits: bool = False
    percent: bool | None = None
    positive: tuple[str, ...] = ()
    combine: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.logits and self.percent:
            raise InputError("logits=true and percent=true each say what the scores are. Leave one out.")
        if len(self.combine) > _MAX_COMBINED:
            raise InputError(f"combine takes at most {_MAX_COMBINED} columns, not {len(self.combine):,}.")
        for key, choices in (("quotes", ("strict", "loose", "literal")), ("decimal", ("point", "comma"))):
            if getattr(self, key) is not None:
                require_choice(self.prefix + key, getattr(self, key), choices)

    @classmethod
    def parse(cls, settings: Mapping[str, Any], **others: Any) -> Self:
        """Build the options from settings as users give them: in a queue file, a command or a call."""
        columns, missing = settings.get("columns") or {}, settings.get("missing")
        if not isinstance(columns, Mapping):
            raise InputError(f"{cls.prefix}columns maps our names to yours, as in {{label: Verdict}}.")
        if not isinstance(missing, Mapping):
            missing = {} if missing in (None, "") else {EVERY: missing}
        return cls(
            columns={
                header_key(ours): tuple(
                    h for h in _texts(theirs) if name_key(h) not in ("", "null", NO_COLUMN)
                )
                for ours, theirs in columns.items()
            },
            missing={str(header): _texts(values) for header, values in missing.items()},
            header=_truth(f"{cls.prefix}header", settings.get("header")),
            table=clean_name(settings.get("table")) or None,
            quotes=name_key(settings.get("quotes")) or None,
            decimal=name_key(settings.get("decimal")) or None,
            logits=bool(_truth("logits", settings.get("logits"))),
            percent=_truth("percent", settings.get("percent")),
            positive=as_labels(settings.get("positive")),
            combine=_texts(settings.get("combine") or ()),
            **others,
        )

    @property
    def allows_weights(self) -> bool:
        """Whether columns.weight is anything but none."""
        return self.columns.get("weight") != ()

    def value_of(self, key: str) -> Any:
        """Return the value of an `Answer`'s key."""
        name, _, entry = key.partition(".")
        return getattr(self, name).get(entry) if entry else getattr(self, name)

    def answered(self, answer: Answer) -> Self:
        """Return the options with an answer's settings."""
        changes: dict[str, Any] = {}
        for key, value in answer.settings.items():
            name, has_entry, entry = key.partition(".")
            changes[name] = changes.get(name, getattr(self, name)) | {entry: value} if has_entry else value
        return replace(self, **changes)

    def advice(self, answers: Sequence[Answer]) -> str:
        """Return a sentence that offers the first few answers, or "" if there are none."""
        offered = [
            self.spell(answer.settings) + (f" ({answer.evidence})" if answer.evidence else "")
            for answer in answers[:_MOST_ANSWERS_SHOWN]
        ]
        others = len(answers) - len(offered)
        return f"Set {', or '.join(offered)}.{f' {others:,} more may fit.' * (others > 0)}" if offered else ""

    def spell(self, settings: Mapping[str, Any]) -> str:
        """Return settings as they are typed in a command."""
        typed = []
        for key, value in settings.items():
            value = plain_value(key, value)
            if isinstance(value, list):
                value = f"[{','.join(repr(item) if re.search('[],[]', item) else item for item in value)}]"
            setting = f"{self.prefix}{key}={str(value).lower() if isinstance(value, bool) else value}"
            typed.append(setting if re.fullmatch(r"[\w.:=@/+-]+", setting) else shlex.quote(setting))
        return " ".join(typed)


def plain_value(key: str, value: Any) -> Any:
    """Return a setting's value as users write it, in which a list of one is its item."""
    if not isinstance(value, tuple):
        return value
    return value[0] if len(value) == 1 else list(value) if value or key.startswith("missing") else NO_COLUMN


def _texts(value: Any) -> tuple[str, ...]:
    return tuple(map(str, value if isinstance(value, list | tuple) else [value]))


def _truth(key: str, value: Any) -> bool | None:
    if name_key(value) in ("", "null"):
        return None
    if label_key(value) not in (TOXIC, NON_TOXIC):
        raise InputError(f"{key} must be true or false, not {value!r}.")
    return label_key(value) == TOXIC
