"""Check the outputs that were read for signs of a misreading, and offer the columns that were not read."""

import math
from collections import defaultdict

import numpy as np

from evaluate.inputs.evidence import STRONG_Z, WEAK_Z, Ranking, best_ranking, better_order, is_cut_from
from evaluate.inputs.headers import is_score, words
from evaluate.inputs.labels import column_answers, known_labels, may_hold_scores
from evaluate.inputs.mapping import only_rows
from evaluate.inputs.outputs.class_columns import best_as_score, find_class_columns
from evaluate.inputs.outputs.values import Context, Output
from evaluate.inputs.questions import Answer, Question
from evaluate.inputs.tables import Table, header_key
from queueing.errors import quoted_list

# These limits are conventions.
# With fewer rows, minority rows or distinct scores, an honest model may well separate the labels perfectly.
_MIN_ROWS, _MIN_MINORITY, _MIN_VALUES = 100, 10, 10
# A confidence shows with this many rows and values. It hardly separates the labels, and often gets this high.
_FEWEST_ROWS, _FEWEST_VALUES, _POOR_AUC, _HIGH_CONFIDENCE = 20, 5, 0.55, 0.95
_MOST_CANDIDATES = 100  # bounds the time
_MOST_KINDS, _MOST_COLUMNS = 3, 5  # the most meanings, and columns of one meaning, that a sentence lists


def check_outputs(context: Context, outputs: dict[str, Output]) -> None:
    """Warn of models that are worse than chance or match the label exactly. Refuse a wrong class order."""
    system, notes = context.vocabulary.system, context.mapping.notes
    tests = len(outputs) * (1 if system.is_binary else len(system.labels))
    # A Bonferroni correction for the number of tests, using the Gaussian tail bound exp(-z²/2).
    limit, inverted = math.sqrt(STRONG_Z**2 + 2 * math.log(max(tests, 1))), {}
    for model, output in outputs.items():
        if output.kind == "score":
            _check_lone_score(context, output, is_only_model=len(outputs) == 1)
        label, worst = _worst_label(context, output)
        has_order = output.is_guess and output.values.ndim == 2
        order = better_order(output.values[context.rows], context.truth[context.rows]) if has_order else []
        if order or (output.is_guess and worst.z < -limit):
            raise _wrong_guess(context, output, order)
        if worst.z < -(WEAK_Z if output.is_guess and system.is_binary else limit):
            inverted[model] = label, worst
    if first := next(iter(inverted), None):
        notes.append(_worse_than_chance(context, outputs[first], *inverted[first], list(inverted)))
    if cut := next((output for output in outputs.values() if _reproduces_label(context, output)), None):
        problem = (
            f"In every row the label is just what a threshold on {context.quoted(cut.columns[-1])} gives, so "
            "it may be the model's own output and not the truth."
        )
        notes.append(Question(problem, column_answers(context.mapping, "label", known_labels(system))))


def _check_lone_score(context: Context, score: Output, is_only_model: bool) -> None:
    """Warn of, or refuse, a score that looks like the confidence in a prediction that is missing.

    A binary confidence is never under 0.5, and is often distributed alike for both labels.
    """
    if context.options.logits or np.nanmin(score.values, initial=1) < 0.5:
        return
    (column,), values = score.columns, score.values[context.rows]
    fit = context.ranking(values, context.vocabulary.pair[0])
    labelled = (context.truth[context.rows] >= 0).sum()
    if labelled < _FEWEST_ROWS or len(np.unique(values)) < _FEWEST_VALUES:
        return
    if context.is_log and fit.z > STRONG_Z:  # a log may hold only the flagged jobs
        return
    role = f"prediction{column.removeprefix('score')}" if is_score(column) else "prediction"
    labels = known_labels(context.vocabulary.system)
    question = Question(
        f"{context.table.source}: {context.quoted(column)} is never under 0.5, so it may be the confidence "
        f"in a predicted label and not {score.meaning}. If so, name the prediction with "
        f"{context.options.prefix}columns.{role}, or if the label is that prediction, the truth with "
        f"{context.options.prefix}columns.label.",
        [answer for name in ("label", role) for answer in column_answers(context.mapping, name, labels)[:2]],
    )
    is_clear = (fit.auc < _POOR_AUC or fit.z < WEAK_Z) and np.nanmax(values) > _HIGH_CONFIDENCE
    if is_clear and is_only_model and not context.is_log and column not in context.stated:
        question.answers.append(context.naming("score", column, f"if it is {score.meaning}"))
        raise question
    context.mapping.notes.append(question)


def _worst_label(context: Context, output: Output) -> tuple[int, Ranking]:
    """Return the label with the lowest one-against-rest z-score, and its `Ranking`."""
    vocabulary, values = context.vocabulary, output.values[context.rows]
    labels = [vocabulary.pair[0]] if vocabulary.system.is_binary else range(len(vocabulary.system.labels))
    rankings = {}
    for label in labels:
        if output.kind == "prediction":
            label_scores = np.where(values < 0, np.nan, values == label)
        else:
            label_scores = values[:, label] if values.ndim == 2 else values
        rankings[label] = context.ranking(label_scores, label)
    return min(rankings.items(), key=lambda item: item[1].z)


def _wrong_guess(context: Context, output: Output, order: list[int]) -> Question:
    """Return the question for a model whose assumed class order the true labels contradict."""
    source, vocabulary, columns = context.table.source, context.vocabulary, output.columns
    if output.kind != "classes":
        return Question(
            f"{source}: {context.quoted(columns[0])} does not have the labels' names, and is worse than "
            f"chance if its 1 is {vocabulary.name(vocabulary.pair[0])}. Write the labels' own names in it."
        )
    answers = [best_as_score(context, columns)] if vocabulary.system.is_binary and len(columns) == 2 else []
    if order:  # its entries are the positions at which the guess put the columns
        positions = map(vocabulary.positions.get, vocabulary.in_sorted_order)
        column_at = dict(zip(positions, columns, strict=False))
        names = {
            f"columns.score_{header_key(label)}": (context.table.header(column_at[position]),)
            for label, position in zip(vocabulary.system.labels, order, strict=True)
        }
        answers = [Answer(names, "they then rank the labels well")]
    problem = "do not name their classes, and rank them badly in the labels' sorted order."
    return Question(f"{source}: {context.listed(columns)} {problem}", answers)


def _worse_than_chance(
    context: Context, output: Output, label: int, worst: Ranking, models: list[str]
) -> Question:
    name, vocabulary, answers = context.vocabulary.name(label), context.vocabulary, []
    cause = "Its classes may be swapped, or numbered otherwise than the labels: check their names."
    if output.kind == "score":
        cause = f"It may be the other class's probability, or a prediction's confidence. Give P({name})."
        if other := vocabulary.other_label:
            evidence = f"if it is P({vocabulary.spellings[other]})"
            answers = [context.naming(f"score_{header_key(other)}", output.columns[0], evidence)]
    others = f" The same goes for {quoted_list(models[1:], 4)}." if len(models) > 1 else ""
    return Question(
        f"The model in {context.listed(output.columns, 4)} ranks {name} worse than chance "
        f"(AUC {worst.auc:.2f}), so do not trust its results.{others} {cause}",
        answers,
    )


def _reproduces_label(context: Context, output: Output) -> bool:
    """Return whether a threshold on the output, or its argmax, gives the true label in every row."""
    truth = context.truth[context.rows]
    if output.kind == "prediction" or np.count_nonzero(truth >= 0) < _MIN_ROWS:
        return False
    values, truth = output.values[context.rows][truth >= 0], truth[truth >= 0]
    if np.sort(np.bincount(truth))[:-1].sum() < _MIN_MINORITY:
        return False
    if values.ndim == 2:
        is_cut = bool((values.argmax(axis=1) == truth).all())
    else:
        is_cut = is_cut_from(values, truth == context.vocabulary.pair[0])
    return is_cut and len(np.unique(values)) >= _MIN_VALUES


def offer_outputs(context: Context, outputs: dict[str, Output]) -> None:
    """Offer the unused columns that would make a better model, or a further one."""
    mapping, has_scores = context.mapping, any(output.kind != "prediction" for output in outputs.values())
    if outputs and not has_scores and find_class_columns(context.table.frame, context.vocabulary):
        ignoring = context.ignoring("prediction", "class probabilities make a better plan")
        mapping.offer("prediction", [ignoring] * ("prediction" in mapping.columns))
    if len(context.vocabulary.system.labels) == 2 and (has_scores or "confidence" not in context.stated):
        role = "score of a further model" if has_scores else "score"
        mapping.offer(role, score_answers(context, has_scores))


def score_answers(context: Context, is_further: bool = False, is_needed: bool = False) -> list[Answer]:
    """Return the unused columns that predict the label. With `is_needed`, add any that merely could.

    With `is_further`, they become models of their own.
    """
    mapping, system, truth = context.mapping, context.vocabulary.system, context.truth[context.rows]
    keys = [key for key, profile in mapping.profiles.items() if may_hold_scores(profile, is_further)]
    keys = [key for key in keys if key not in context.options.columns][:_MOST_CANDIDATES]
    if not keys or not (truth >= 0).any():
        return []
    sample, answers = only_rows(mapping.load(keys), context.sample.frame.index), []
    for key in keys:
        values = sample.try_numbers(key)[0]
        lowest, highest = np.nanmin(values, initial=1), np.nanmax(values, initial=0)
        fit = best_ranking(values[truth >= 0], truth[truth >= 0])
        fit = context.ranking(values, context.vocabulary.pair[0]) if system.is_binary else fit
        if 0.5 <= lowest <= highest <= 1 and not is_further:
            settings = mapping.answer("confidence", [key]).settings
            if not any(role.startswith("pred") for role in mapping.columns):
                predictions = column_answers(mapping, "prediction", known_labels(system))
                settings = predictions[0].settings | settings if predictions else {}
            answer = Answer(settings, "if it is the confidence in the prediction", 2 * ("conf" in key))
            answers += [answer] if settings else []
        if fit.z > (-WEAK_Z if is_needed else STRONG_Z):
            role = f"score_{'_'.join(words(key))}" if is_further else "score"
            support = (fit.z > STRONG_Z and not is_further) * (1 + (0 <= lowest < 0.5 and highest <= 1))
            # A column that gives the label exactly is likelier the raters' own score.
            answers.append(mapping.answer(role, [key], f"AUC {fit.auc:.2f}", support, fit.z * (fit.auc < 1)))
    return answers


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
