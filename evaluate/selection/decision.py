"""From a score table and a queue to a decision."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from evaluate.candidates import Candidate, Role, threshold_candidates
from evaluate.comparison.baselines import baselines
from evaluate.comparison.diagnostics import (
    excluded_baselines,
    heavy_tails,
    too_few_jobs,
    uninformative_scores,
)
from evaluate.comparison.evaluators import affordable_paths
from evaluate.comparison.savings import Saving, simulate_savings, targets_lost_to_baselines
from evaluate.comparison.search import Choice
from evaluate.comparison.strategy import Strategy
from evaluate.comparison.targets import impossible_targets, with_costs
from evaluate.queue_file import read_queue
from evaluate.scores import ScoreTable, Source, read_scores
from evaluate.selection.confidence import (
    Lead,
    MoreLabels,
    across_seeds,
    labels_by_cost,
    labels_by_regret,
    leads_in_cost,
    leads_in_regret,
    runner_up,
    verdict,
)
from evaluate.selection.ranking import (
    Ranked,
    RegretBootstrap,
    family_means,
    first_seeds,
    in_order,
    over_seeds,
    rank,
    simulate_seeds,
)
from evaluate.selection.results import Internals, Recommendation, Selection, SelectOptions
from evaluate.selection.sensitivity import check_sharing, dealt_reviewers, sensitivities
from evaluate.selection.short_list import ShortList, best_first, make_short_list
from evaluate.selection.validation import Validated
from queueing.names import Labels
from queueing.policies import PCMU
from queueing.policies.policy import Rule
from queueing.policies.registry import deployable_policies, usual_policy
from queueing.scheduler.intake import ScoreForm
from queueing.system import System
from queueing.system.capacity import require_keeping_up
from queueing.theory.limit import is_beyond_theory, needs_stand_in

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
    """Choose a strategy, and measure it. `table` holds the candidates' rows; published matrices have none."""
    if system.is_long_run:
        require_keeping_up(system)
    policies = deployable_policies(system, options.policies)
    short_list = make_short_list(system, candidates, table, options, seed)
    choice = _choose(system, short_list, policies, options, seed)
    strategy, derived_costs = choice.costed(system)
    costed, winner = with_costs(system, derived_costs), strategy.candidate
    plan = strategy.plan(costed, table.form_of(winner.model) if table else ScoreForm())

    validated, base_bins = _as_listed(short_list, winner)
    fitted = dict.fromkeys([base_bins, *validated.values()] if validated else [])
    regrets = in_order(system, [*candidates, *(v.candidate for v in fitted if v.candidate.kind == "bins")])
    cv_regrets = {entry.candidate.name: entry.cv_regret for entry in fitted}
    bootstrap = RegretBootstrap(table, options.resamples, seed) if table and options.resamples else None
    ranked = rank(system, regrets, cv_regrets, bootstrap)
    roles = _leaders(list(regrets))
    roles |= {"recommended": winner, "base": short_list.base, "base_bins": base_bins.candidate}
    in_turn = best_first(validated.values())
    if is_beyond_theory(system) and (second := runner_up(winner, in_turn)):
        roles["runner_up"] = second.candidate

    paths = affordable_paths(system, options.paths)
    recommended = Recommendation(
        candidate=winner.name,
        model=winner.model,
        policy=strategy.policy.name,
        cuts=winner.cuts_by_group(system),
        cv_regret=cv_regrets.get(winner.name),
        policy_costs=choice.policy_costs,
        savings=measure_savings(costed, roles, strategy, paths, seed) if paths else {},
        settings=strategy.settings,
        derived_costs=derived_costs,
        sharing=check_sharing(costed, strategy, options.paths, seed) if paths else None,
        tried=choice.tried,
        description=strategy.policy.in_words(strategy.settings, system),
    )
    by_name = {candidate.name: candidate for candidate in regrets}
    seed_costs = simulate_seeds(costed, ranked, by_name, strategy, options.paths, seed)
    seeds = over_seeds(ranked, by_name, table, recommended.policy, seed_costs)
    leads, labels = _how_sure(system, bootstrap, in_turn, roles, ranked, recommended, seed_costs)
    competing = first_seeds(by_name)
    fair = [entry.candidate for entry in validated.values()] or list(regrets)
    rivals = {name: (saving, saving.interval) for name, saving in recommended.savings.items()}
    warnings = [
        *targets_lost_to_baselines(system, recommended.savings),
        *(excluded_baselines(system, rivals["recommended"][0], rivals, policies) if rivals else []),
        *impossible_targets(system),
        *uninformative_scores(table, winner.model),
        *(
            heavy_tails(system, options.paths)
            or too_few_jobs(costed, options.paths, recommended.savings.values())
        ),
    ]
    return Selection(
        selected=roles["selected"].name,
        recommended=recommended,
        candidates=ranked,
        verdict=verdict(winner.name, leads, ranked, labels.rarest_rows if labels else 0),
        sensitivity=sensitivities(system, winner, [c for c in fair if c.name in competing]),
        seeds=seeds,
        notes=_notes(system, table) + [_SEEDS_NOTE] * bool(seeds) + warnings,
        internals=Internals(plan, roles, list(regrets), validated),
        leads=leads,
        more_labels=labels,
        reading=table.reading if table else [],
        warnings=warnings,
    )


def _choose(
    system: System, short_list: ShortList, policies: list[Rule], options: SelectOptions, seed: int
) -> Choice:
    first, usual = short_list.candidates[0], usual_policy(system)
    if options.paths and (first.counted or is_beyond_theory(system) or options.policies):
        return short_list.search(system, options, seed)
    policy = usual if usual in policies else policies[0]
    return Choice(Strategy(first, policy, policy.usual_settings(system)))


def _as_listed(short_list: ShortList, winner: Candidate) -> tuple[dict[str, Validated], Validated]:
    """Give the winner's bins their model's name, and the baselines' bins another if they differ."""
    validated, bins = dict(short_list.validated), short_list.base_bins
    if validated:
        validated[winner.name] = next(entry for entry in short_list.entries if entry.candidate is winner)
        if (listed := validated[bins.candidate.name]).candidate is bins.candidate:
            return validated, listed
        bins = replace(bins, candidate=replace(bins.candidate, name=f"{bins.candidate.model}@regret_bins"))
    return validated, bins


def _leaders(ranked: list[Candidate]) -> dict[Role, Candidate]:
    competing = first_seeds(candidate.name for candidate in ranked)
    plain = [candidate for candidate in ranked if candidate.kind != "bins" and candidate.name in competing]
    accuracies = family_means({c.name: c.accuracy(c.val_counts) or 0 for c in ranked})
    return {
        "selected": plain[0],
        "most_accurate": max(plain, key=lambda candidate: accuracies[candidate.name]),
    }


def measure_savings(
    system: System,
    roles: Mapping[Role, Candidate],
    recommended: Strategy,
    paths: int,
    seed: int,
    accounting: str = "horizon",
) -> dict[str, Saving]:
    """Set the plan against the baselines. Each of `index` and `bins` adds one of its parts to `base`."""
    strategies = {
        "recommended": recommended,
        **baselines(roles["base"], roles["base_bins"]),
        "paper_rule": Strategy(roles["selected"], PCMU),
        "most_accurate": Strategy(roles["most_accurate"], PCMU),
        "base": Strategy(roles["base"], PCMU),
        "index": recommended.on(roles["base"]),
        "bins": recommended.on(roles["base_bins"]),
        **({"runner_up": recommended.on(roles["runner_up"])} if "runner_up" in roles else {}),
    }
    savings = simulate_savings(system, list(strategies.values()), paths, seed, accounting)
    return dict(zip(strategies, savings, strict=True))


def _how_sure(
    system: System,
    bootstrap: RegretBootstrap | None,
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
        in_our_order = (row for row in recommended.savings.values() if row.policy == recommended.policy)
        costs = {saving.candidate: saving.cost for saving in in_our_order} | seed_costs
        leads = [across_seeds(lead, winner.candidate, costs, ranked) for lead in leads]
        return leads, labels_by_cost(
            system, winner.candidate, leads, recommended.savings, recommended.policy_costs
        )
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
