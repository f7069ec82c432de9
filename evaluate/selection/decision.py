"""From a score table and a queue to a decision."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

from evaluate.queue_file import read_queue
from evaluate.scores import ScoreTable, Source, base_model, read_scores
from evaluate.selection.bootstrap import Bootstrap
from evaluate.selection.candidates import Candidate, Role, bins_name, threshold_candidates
from evaluate.selection.derived_costs import with_costs
from evaluate.selection.families import family_means, first_seeds
from evaluate.selection.more_labels import MoreLabels, labels_by_cost, labels_by_regret
from evaluate.selection.options import SelectOptions
from evaluate.selection.ranking import Ranked, in_order, rank
from evaluate.selection.results import Internals, Recommendation, Selection
from evaluate.selection.savings import affordable_paths, simulate_savings
from evaluate.selection.search import Choice, best_first, make_short_list, search, usual_way
from evaluate.selection.seeds import over_seeds, simulate_seeds
from evaluate.selection.sensitivity import sensitivities
from evaluate.selection.sharing import check_sharing, dealt_reviewers
from evaluate.selection.sureness import Lead, across_seeds, leads_in_cost, leads_in_regret, runner_up, verdict
from evaluate.selection.validation import THREADS, CrossValidation, Validated
from evaluate.selection.ways import Way
from queueing.progress import progress
from queueing.scheduler.intake import ScoreForm
from queueing.system import System
from queueing.system.capacity import require_keeping_up
from queueing.system.labels import Labels
from queueing.theory import regret
from queueing.theory.stand_in import is_beyond_theory, needs_stand_in

_SEEDS_NOTE = (
    "Models that differ only in _seedN do not compete. They are ranked by their mean, and the first of them "
    "is the one to deploy, and to measure savings on."
)


def select(
    scores: Source,
    queue: System | str | Path,
    thresholds: Collection[float] = (0.5,),
    *,
    columns: Mapping[str, str] | None = None,
    logits: bool = False,
    percent: bool | None = None,
    positive: Labels | None = None,
    options: SelectOptions | None = None,
    seed: int = 0,
) -> Selection:
    """Choose the model, cut points and serving order whose waits cost least.

    Args:
        scores: A file, a DataFrame, or a dict of arrays of shape (rows,). Its columns are `label`, a
            `score_MODEL` or `prediction_MODEL` for each model, and optionally `group` and `split`. Class
            probabilities are a `score_MODEL_CLASS` for each label, or one array of shape (rows, labels). The
            choice is made on the `val` rows, or on all rows if there is no split.
        queue: A `System`, or the path of a queue file.
        thresholds: The probabilities at which each model is a candidate.
        columns: Maps our column names to yours, as in {"label": "Verdict"}.
        logits: Whether the scores are logits, and not probabilities.
        percent: Whether the scores run from 0 to 100. By default their values decide.
        positive: The label or labels that count as 1, where labels have their own names.
        options: How much work goes into bins, intervals and simulation.
        seed: For the folds, the bootstrap and the simulation.

    Returns:
        A `Selection`.

    >>> from evaluate.selection import select
    >>> from queueing import preset
    >>> scores = {"label": [1, 0] * 50, "score_sharp": [0.9, 0.2] * 50, "score_blind": [0.6] * 100}
    >>> choice = select(scores, preset("two_class"))
    >>> choice.selected, choice.table().regret["blind@0.5"].round(2).item()
    ('sharp@0.5', 1.5)
    """
    system = queue if isinstance(queue, System) else read_queue(queue, positive=positive)
    system = system if positive is None else replace(system, positive=positive)
    table = read_scores(scores, system, columns, logits, percent)
    return decide(system, threshold_candidates(table, thresholds), table, options or SelectOptions(), seed)


def decide(
    system: System,
    candidates: Sequence[Candidate],
    table: ScoreTable | None,
    options: SelectOptions,
    seed: int,
) -> Selection:
    """`table` holds the candidates' rows; published matrices have none."""
    if system.is_long_run:
        require_keeping_up(system)
    validated = cross_validate(candidates, table, options, seed) if table else {}
    short_list = short_list_of(system, candidates, validated, options)
    choice = _choose(system, short_list, options.paths, seed)
    winner = next(found for found in short_list if found.candidate is choice.way.candidate)
    rival_bins = _rival_bins(validated, base_candidate(candidates).model, winner)
    if validated:
        validated[winner.candidate.name] = winner

    fitted = [*rival_bins, *validated.values()]
    bins = [found.candidate for found in fitted if found.candidate.kind == "bins"]
    regrets = in_order(system, [*candidates, *bins])
    cv_regrets = {found.candidate.name: found.cv_regret for found in fitted}
    bootstrap = Bootstrap(table, options.resamples, seed) if table and options.resamples else None
    ranked = rank(system, regrets, cv_regrets, bootstrap)
    roles = _assign_roles(candidates, list(regrets), rival_bins, winner.candidate)
    in_turn = best_first(validated.values())
    if is_beyond_theory(system) and (second := runner_up(winner.candidate, in_turn)):
        roles["runner_up"] = second.candidate

    recommended = _recommend(system, roles, choice, cv_regrets, options.paths, seed)
    way = Way(winner.candidate, recommended.policy, recommended.settings)
    costed, by_name = with_costs(system, recommended.derived_costs), {c.name: c for c in regrets}
    seed_costs = simulate_seeds(costed, ranked, by_name, way, options.paths, seed)
    seeds = over_seeds(ranked, by_name, table, way.policy, seed_costs)
    leads, labels = _how_sure(system, bootstrap, in_turn, roles, ranked, recommended, seed_costs)
    competing = first_seeds(by_name)
    fair = [cross_validated.candidate for cross_validated in validated.values()] or list(regrets)
    form = table.form_of(recommended.model) if table else ScoreForm()
    return Selection(
        selected=roles["selected"].name,
        recommended=recommended,
        candidates=ranked,
        verdict=verdict(recommended.candidate, leads, ranked, labels.rarest_rows if labels else 0),
        sensitivity=sensitivities(system, winner.candidate, [c for c in fair if c.name in competing]),
        seeds=seeds,
        notes=_notes(system, table) + [_SEEDS_NOTE] * bool(seeds),
        internals=Internals(way.plan(costed, form), roles, list(regrets), validated),
        leads=leads,
        more_labels=labels,
        reading=table.reading if table else [],
    )


def short_list_of(
    system: System, candidates: Sequence[Candidate], validated: dict[str, Validated], options: SelectOptions
) -> list[Validated]:
    """Published matrices have no rows to hold out, so each stands in for all of its own folds."""
    found = list(validated.values()) or [
        Validated(own, float(regret(system, own.val)), [replace(own, test_counts=None)] * options.folds)
        for own in candidates
    ]
    return make_short_list(system, found)


def _choose(system: System, short_list: list[Validated], paths: int, seed: int) -> Choice:
    first = short_list[0].candidate
    if paths and (first.counted or is_beyond_theory(system)):
        return search(system, short_list, paths, seed)
    return Choice(usual_way(system, first))


def _rival_bins(validated: dict[str, Validated], model: str, winner: Validated) -> list[Validated]:
    """A team's bins for score_first, under another name, where those are not the model's own.

    They are the counted ones if there are any, as a strict order over more bins is a rival too easily beaten.
    """
    model_bins = validated.get(bins_name(model))
    if model_bins is None:
        return []
    rival, listed = model_bins.counted or model_bins, winner if model_bins.even is winner else model_bins
    if rival.candidate is listed.candidate:
        return []
    return [replace(rival, candidate=replace(rival.candidate, name=f"{model}@regret_bins"))]


def _assign_roles(
    candidates: Sequence[Candidate],
    ranked: list[Candidate],
    rival_bins: list[Validated],
    recommended: Candidate,
) -> dict[Role, Candidate]:
    competing, base = first_seeds(candidate.name for candidate in ranked), base_candidate(candidates)
    plain = [candidate for candidate in ranked if candidate.kind != "bins" and candidate.name in competing]
    accuracies = family_means({c.name: c.accuracy(c.val_counts) or 0 for c in ranked})
    in_turn = [*(found.candidate for found in rival_bins), *ranked]
    base_bins = [own for own in in_turn if own.kind == "bins" and own.model == base.model]
    return {
        "selected": plain[0],
        "recommended": recommended,
        "most_accurate": max(plain, key=lambda candidate: accuracies[candidate.name]),
        "base": base,
        "base_bins": base_bins[0] if base_bins else base,
    }


def _recommend(
    system: System,
    roles: dict[Role, Candidate],
    choice: Choice,
    cv_regrets: dict[str, float],
    paths: int,
    seed: int,
) -> Recommendation:
    """Measure what the choice saves."""
    way, derived_costs = choice.costed(system)
    system = with_costs(system, derived_costs)
    return Recommendation(
        candidate=way.candidate.name,
        model=way.candidate.model,
        policy=way.policy,
        cuts=way.candidate.cuts_by_group(system),
        cv_regret=cv_regrets.get(way.candidate.name),
        policy_costs=choice.policy_costs,
        savings=simulate_savings(system, roles, way, affordable_paths(system, paths), seed) if paths else {},
        settings=way.settings,
        derived_costs=derived_costs,
        sharing=check_sharing(system, way, paths, seed) if paths else None,
        tried=choice.tried,
    )


def _how_sure(
    system: System,
    bootstrap: Bootstrap | None,
    in_turn: list[Validated],
    roles: dict[Role, Candidate],
    ranked: list[Ranked],
    recommended: Recommendation,
    seed_costs: dict[str, float],
) -> tuple[list[Lead], MoreLabels | None]:
    """A team's plan was chosen by simulation, so it is judged by that too."""
    if not bootstrap:
        return [], None
    winner = next(found for found in in_turn if found.candidate is roles["recommended"])
    if is_beyond_theory(system) and recommended.savings:
        leads = leads_in_cost(roles, recommended.savings, len({own.candidate.model for own in in_turn}))
        in_our_order = (way for way in recommended.savings.values() if way.policy == recommended.policy)
        costs = {way.candidate: way.cost for way in in_our_order} | seed_costs
        leads = [across_seeds(lead, winner.candidate, costs, ranked) for lead in leads]
        return leads, labels_by_cost(system, winner.candidate, leads, recommended.savings)
    leads = leads_in_regret(bootstrap, winner, in_turn, roles["base"], ranked)
    held_out = {row.name: row.cv_regret for row in ranked if row.cv_regret}
    leads = [across_seeds(lead, winner.candidate, held_out, ranked) for lead in leads]
    return leads, labels_by_regret(system, bootstrap, winner, leads)


def _notes(system: System, table: ScoreTable | None) -> list[str]:
    notes = list(table.notes) if table else []
    if system.quadratic_costs is None and not needs_stand_in(system):
        notes.append(
            "Cut points, intervals and sensitivity use the nearest quadratic costs. Regrets use yours."
        )
    if (reviewers := dealt_reviewers(system)) > 1 and not system.sharing:
        notes.append(
            f"The {reviewers:,g} reviewers are taken to be dealt jobs at random. If they share one queue, "
            "add sharing: shared to the queue file."
        )
    return notes


def cross_validate(
    candidates: Sequence[Candidate], table: ScoreTable, options: SelectOptions, seed: int
) -> dict[str, Validated]:
    """Random heads are left out: the few whose rows are kept were picked on these very rows."""
    validation = CrossValidation(table, options.folds, seed)
    fair = [candidate for candidate in candidates if candidate.kind != "head"]
    found = [validation.fixed(candidate) for candidate in fair]
    with_numbers = (c.model for c in fair if c.kind == "threshold" or table.val.has_probabilities(c.model))
    models = dict.fromkeys(with_numbers) if options.max_bins else {}
    cut_into_bins = partial(validation.bins, most=options.max_bins)
    with progress("Choosing cut points", len(models)) as report, ThreadPoolExecutor(THREADS) as pool:
        for done, binned in enumerate(pool.map(cut_into_bins, models), 1):
            found.append(binned)
            report(done)
    return {each.candidate.name: each for each in found}


def base_candidate(candidates: Sequence[Candidate]) -> Candidate:
    """The base model at the threshold nearest 0.5."""
    model = base_model(candidate.model for candidate in candidates)
    own = [candidate for candidate in candidates if candidate.model == model and candidate.kind != "bins"]
    return min(own, key=lambda candidate: abs(sum(candidate.routes[0].cuts) - 0.5))
