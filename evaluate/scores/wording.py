"""The sentences that tell the user how each column of a score table or log was interpreted."""

from collections import defaultdict

from evaluate.inputs.tables import Table
from evaluate.scores.context import Output
from evaluate.scores.vocabulary import Vocabulary
from queueing.errors import quoted_list

_MOST_KINDS, _MOST_COLUMNS = 3, 5  # the most meanings, and columns of one meaning, that a sentence lists


def truth_in_words(table: Table, column: str, vocabulary: Vocabulary) -> str:
    """Return a sentence that names the columns of the true class, the group and the split."""
    parts = [f"{table.header(column)!r} is the true class{pooling_in_words(vocabulary)}"]
    if "group" in table.frame and vocabulary.system.groups != [""]:
        parts.append(f"{table.header('group')!r} is the group")
    if "split" in table.frame:
        parts.append(f"{table.header('split')!r} is the split")
    return f"In {table.source}, {'; '.join(parts)}."


def pooling_in_words(vocabulary: Vocabulary) -> str:
    """Return a clause that says which labels count as 1 and 0, if `positive` decided that."""
    if not vocabulary.system.positive:
        return ""
    if vocabulary.is_encoded:
        return f", with 1 as {vocabulary.name(vocabulary.pair[0])}"
    ones, zeros = (
        sorted(
            vocabulary.spellings[key]
            for key, key_position in vocabulary.positions.items()
            if key_position == position
        )
        for position in vocabulary.pair
    )
    return f", with {quoted_list(ones)} as 1 and {quoted_list(zeros) or 'any other'} as 0"


def outputs_in_words(table: Table, outputs: dict[str, Output]) -> str:
    """Return a sentence that says what each model's columns hold, grouping models that are read alike."""
    by_meaning: dict[str, list[Output]] = defaultdict(list)
    for output in outputs.values():
        by_meaning[output.meaning].append(output)
    kinds = list(by_meaning.values())
    parts = [_alike_in_words(table, alike) for alike in kinds[:_MOST_KINDS]]
    if others := sum(map(len, kinds[_MOST_KINDS:])):
        parts.append(f"other columns hold {others:,} more")
    return f"{'; '.join(parts)}."


def _alike_in_words(table: Table, alike: list[Output]) -> str:
    first = alike[0]
    if len(first.columns) == 1:
        columns = quoted_list([table.header(output.columns[0]) for output in alike], _MOST_COLUMNS)
        return f"{columns} {'is' if len(alike) == 1 else 'are each'} {first.meaning}"
    clause = f"{quoted_list(map(table.header, first.columns))} are {first.meaning}"
    if len(alike) == 1:
        return clause
    others = quoted_list([table.header(other_output.columns[0]) for other_output in alike[1:]], 3)
    return f"{clause}, and likewise the columns from {others} on"
