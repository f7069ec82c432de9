"""Final checks on the outputs that `read_models` read, for signs that a column was misinterpreted."""

import math

import numpy as np

from evaluate.inputs.tables import header_key
from evaluate.scores.context import Context, Output
from evaluate.scores.evidence import Ranking, fits_another_order, is_cut_from
from queueing.errors import InputError, quoted_list

# Strong and weak evidence, as the z-score of one model's AUC. These and the next limits are conventions.
_STRONG_Z, _WEAK_Z = 3, 2
# With fewer rows, minority rows or distinct scores, an honest model may well separate the labels perfectly.
_MIN_ROWS, _MIN_MINORITY, _MIN_VALUES = 100, 10, 10


def check_outputs(context: Context, outputs: dict[str, Output]) -> None:
    """Warn of models that are worse than chance or match the label exactly. Refuse a wrong class order."""
    system = context.vocabulary.system
    tests = len(outputs) * (1 if system.is_binary else len(system.labels))
    # A Bonferroni correction for the number of tests, using the Gaussian tail bound exp(-z²/2).
    limit = math.sqrt(_STRONG_Z**2 + 2 * math.log(max(tests, 1)))
    inverted = {}
    for model, output in outputs.items():
        label, worst_ranking = _worst_label(context, output)
        has_order = output.is_guess and output.values.ndim == 2
        if has_order and fits_another_order(output.values[context.rows], context.truth[context.rows]):
            _refuse_guess(context, output)
        if worst_ranking.z < -limit:
            if output.is_guess:
                _refuse_guess(context, output)
            inverted[model] = label, worst_ranking
        elif output.is_guess and system.is_binary and worst_ranking.z < -_WEAK_Z:  # too weak to refuse
            inverted[model] = label, worst_ranking
    if inverted:
        first = next(iter(inverted))
        context.notes.append(_worse_than_chance(context, outputs[first], *inverted[first], list(inverted)))
    if cut := [checked for checked in outputs.values() if _reproduces_label(context, checked)]:
        context.notes.append(
            f"In every row the label is just what a threshold on {context.quoted(cut[0].columns[-1])} gives, "
            "so it may be the model's own output and not the truth. If so, set "
            f"{context.setting('label', 'NAME')}.{context.offer_labels()}"
        )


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


def _refuse_guess(context: Context, output: Output) -> None:
    """Raise `InputError` for a model whose assumed class order the true labels contradict."""
    source, first = context.table.source, output.columns[0]
    if output.kind != "classes":
        name = context.vocabulary.name(context.vocabulary.pair[0])
        raise InputError(
            f"{source}: {context.quoted(first)} does not have the labels' names, and is worse than chance if "
            f"its 1 is {name}. Write the labels' own names in it."
        )
    vocabulary, headers = context.vocabulary, list(map(context.table.header, output.columns))
    label = vocabulary.spellings[vocabulary.in_sorted_order[0]]
    advice = f"Name each for its class: for one, set {context.setting(f'score_{label}', headers[-1])}."
    if vocabulary.system.is_binary and len(headers) == 2:
        positive = vocabulary.pair[0]
        best = max(
            output.columns,
            key=lambda column: context.ranking(context.sample.try_numbers(column)[0], positive).z,
        )
        header = context.table.header(best)
        advice = f"If {header!r} is P({vocabulary.name(positive)}), set {context.setting('score', header)}."
    raise InputError(
        f"{source}: {context.listed(output.columns)} do not name their classes, and rank them badly in the "
        f"labels' sorted order. {advice}"
    )


def _worse_than_chance(
    context: Context, output: Output, label: int, worst_ranking: Ranking, models: list[str]
) -> str:
    name = context.vocabulary.name(label)
    cause = "Its classes may be swapped, or numbered otherwise than the labels: check their names."
    if output.kind == "score":
        cause = (
            f"It may be the probability of the other class, or the confidence in a prediction. Give P({name})"
        )
        if other := context.vocabulary.other_label:
            naming = context.setting(f"score_{header_key(other)}", context.table.header(output.columns[0]))
            cause += f", or if it is P({context.vocabulary.spellings[other]}), set {naming}"
        cause += "."
    others = f" The same goes for {quoted_list(models[1:], 4)}." if len(models) > 1 else ""
    return (
        f"The model in {context.listed(output.columns, 4)} ranks {name} worse than chance "
        f"(AUC {worst_ranking.auc:.2f}), so do not trust its results. {cause}{others}"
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
