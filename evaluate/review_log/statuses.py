"""Mapping the words in a log's outcome column, such as "resolved" or "hung up", to a `Status`."""

import re
from enum import IntEnum

import numpy as np

from evaluate.review_log.columns import Columns
from queueing.errors import InputError, suggest
from queueing.names import TOXIC, label_key, name_key


class Status(IntEnum):
    """A row's status. The order is that of a job's life, so the maximum over its rows is its final one."""

    UNKNOWN = 0
    WAITING = 1
    OPEN = 2
    IN_REVIEW = 3
    # Abandoned only if no review is recorded, since "dropped" or "left up" may be a moderator's verdict.
    MAY_HAVE_LEFT = 4
    GAVE_UP = 5  # abandoned; `log.outcomes` spells it so
    DONE = 6


_WORDS = {  # the first pattern that matches wins
    Status.GAVE_UP: r"(?<!not )(?<!non )(?<!no )abandon|g[ai]ve ?up|^h[au]ng ?(up)?$|reneg|missed"
    r"|unanswered|no ?answer|not answered",
    Status.MAY_HAVE_LEFT: r"cancel|withdr|expired|timed? ?out|dropped|^left|^lost|unserved",
    Status.WAITING: r"^(new|created|(in |enter)?queued?|waiting|pending|on hold|to ?do|backlog|unresolved)",
    Status.OPEN: r"^((re)?open|assigned)",
    Status.IN_REVIEW: r"in ?(progress|review)|^(connect$|claimed|started|working|active|reviewing)",
    Status.DONE: r"^(served|done|closed|resolved|solved|complete|finished|answered|handled|reviewed|agent$)",
}


def read_statuses(columns: Columns) -> np.ndarray:
    """Return each row's `Status`, from the outcome column and `log.outcomes`."""
    table, column, user_words = columns.table, columns.get("outcome"), columns.options.outcomes
    if column is None:
        if user_words:
            raise InputError(f"{table.source} has no outcome for log.outcomes. Set log.columns.outcome.")
        return np.full(len(table), Status.UNKNOWN, np.int8)
    names = table.names(column)
    if user_words and not set(user_words) & set(map(name_key, names.categories)):
        word = next(iter(user_words))
        hint = suggest(word, filter(None, names.categories))
        raise InputError(f"{table.source}: no {column} is {word!r}, which log.outcomes names. {hint}")
    is_flag = "abandon" in column  # a yes/no column, such as is_abandoned
    return np.array([_status(name, user_words, is_flag) for name in names.categories], np.int8)[names.codes]


def _status(name: str, user_words: dict[str, str], is_flag: bool) -> Status:
    if name_key(name) in user_words:
        return Status[user_words[name_key(name)].upper()]
    if is_flag and label_key(name) in (TOXIC, "y", "t"):
        return Status.GAVE_UP
    text = re.sub(r"[_-]", " ", name_key(name))
    return next((status for status, words in _WORDS.items() if re.search(words, text)), Status.UNKNOWN)
