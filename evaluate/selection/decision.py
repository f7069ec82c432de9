"""Choose what to deploy, from a score table and a queueing system.

A *candidate* is a model with cut points that sort jobs into queues, and a *strategy* is a candidate with a
scheduling policy. A candidate's *regret* is its heavy-traffic cost over a perfect classifier's, so 1 is the
best. A *team* is any system beyond that theory, such as a shared queue, shifts or deadlines. There, regret
only makes a short list, and simulation decides. `select` reads the inputs, and `decide` runs the five steps.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from evaluate.candidates import Candidate, Role, threshold_candidates, with_rows
from evaluate.comparison.baselines import UNWEIGHTED, baselines, current_strategy
from evaluate.comparison.diagnostics import (
    excluded_baseline_warnings,
    few_logged_jobs_warnings,
    heavy_tail_warnings,
    heavy_weight_warnings,
    small_sample_warnings,
    uninformative_score_warnings,
)
from evaluate.comparison.evaluators import budgeted_paths
from evaluate.comparison.savings import Saving, simulate_savings, targets_lost_to_baselines
from evaluate.comparison.search import SearchResult
from evaluate.comparison.strategy import Strategy
from evaluate.comparison.targets import infeasible_target_warnings, with_costs
from evaluate.inputs.options import PARSING_KEYS, ReadOptions
from evaluate.inputs.scores import Source, read_scores
from evaluate.queue_file import load_and_log, open_queue
from evaluate.score_table import ScoreTable
from evaluate.selection.confidence import Confidence, assess_by_cost, assess_by_regret, runner_up, verdict
from evaluate.selection.ranking import (
    Ranking,
    RegretBootstrap,
    first_seeds,
    rank,
    simulate_seeds,
    summarise_seeds,
)
from evaluate.selection.results import Internals, Recommendation, Selection, SelectOptions
from evaluate.selection.sensitivity import compare_sharing, dealt_reviewers, sensitivities
from evaluate.selection.short_list import ShortList, make_short_list
from queueing.names import Labels
from queueing.policies import FCFS, PCMU
from queueing.policies.policy import ResolvedPolicy, Settings
from queueing.policies.registry import LOOKAHEAD, default_policy, deployable_policies
from queueing.scheduler.intake import ScoreForm
from queueing.system import System
from queueing.system.capacity import require_stable_queue
from queueing.system.description import check_keys
from queueing.theory.limit import is_beyond_theory, needs_surrogate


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
    reading: Mapping[str, object] | None = None,
    combine: Sequence[str] | None = None,
) -> Selection:
    """Choose the model, cut points and scheduling policy with the lowest cost of waiting.

    Args:
        scores: A file, a DataFrame, or a dict of arrays of shape (rows,). Its columns are `label`, a
            `score_MODEL` or `prediction_MODEL` for each model, and optionally `group`, `split` and
            `weight`. Class probabilities are a `score_MODEL_CLASS` for each label, or one array of shape
            (rows, labels). The choice is made on the `val` rows, or on all rows if there is no split.
        queue: A `System`, or the path of a queue file.
        thresholds: The probabilities at which each model is a candidate.
        columns: Maps our column names to yours, as in {"label": "Verdict"}.
        logits: Whether the scores are logits, and not probabilities.
        percent: Whether the scores run from 0 to 100. By default their values decide.
        positive: The label or labels that count as 1, where labels have their own names.
        options: How much work goes into bins, intervals and simulation.
        seed: For the folds, the bootstrap and the simulation.
        reading: Any of the settings `missing`, `header`, `table`, `quotes` and `decimal`, as in
            {"missing": {"label": [-1]}}. They are added to those under `scores` in a queue file.
        combine: Numeric columns to fit into one further model, named combined.

    >>> from evaluate.selection import select
    >>> from queueing import preset
    >>> scores = {"label": [1, 0] * 50, "score_sharp": [0.9, 0.2] * 50, "score_blind": [0.6] * 100}
    >>> choice = select(scores, preset("two_class"))
    >>> choice.selected, choice.table().regret["blind@0.5"].round(2).item()
    ('sharp@0.5', 1.5)
    """
    file = None if isinstance(queue, System) else open_queue(queue).with_positive(positive)
    system = queue if isinstance(queue, System) else load_and_log(file)  # type: ignore[arg-type]
    if positive is not None:
        system = replace(system, positive=positive)
    settings = file.score_settings if file else {}
    given = {"columns": settings.get("columns", {}) | dict(columns or {})} | check_keys(
        dict(reading or {}), [], PARSING_KEYS
    )
    scale: dict[str, Any] = {"logits": logits, "percent": percent} if logits or percent is not None else {}
    given |= {"combine": combine} if combine else {}
    table = read_scores(scores, system, **settings | given | scale)
    table = file.lend_weights(table) if file and ReadOptions.parse(given).allows_weights else table
    candidates = threshold_candidates(table, thresholds)
    return decide(system, candidates, table, options or SelectOptions(), seed)


def decide(
    system: System,
    candidates: Sequence[Candidate],
    table: ScoreTable | None,
    options: SelectOptions,
    seed: int,
) -> Selection:
    """Choose a strategy for `system` from the candidates, and gather the evidence for it.

    `table` holds the labelled rows behind the candidates. It is None for the paper's published matrices.
    """
    if system.is_long_run:
        require_stable_queue(system)
    candidates = with_rows(candidates, table)
    policies = deployable_policies(system, options.policies, candidates[0].has_weights)
    current_strategy(system, candidates[0])  # raises before any long work

    # 1. Choose a strategy, on the validation rows alone.
    short_list = make_short_list(system, candidates, table, options, seed)
    choice = _choose_strategy(system, short_list, policies, options, seed)
    strategy, derived_costs = choice.strategy_and_costs(system)
    costed_system = with_costs(system, derived_costs)
    winner = strategy.candidate
    plan = strategy.plan(costed_system, table.form_of(winner.model) if table else ScoreForm())

    # 2. Rank all candidates by regret, and pick the alternatives that the winner is compared with.
    short_list = short_list.with_winner(winner)
    bootstrap = RegretBootstrap(table, options.resamples, seed) if table and options.resamples else None
    ranking = rank(system, candidates, short_list.all_validated, bootstrap)
    roles = _assign_roles(system, winner, short_list, ranking)

    # 3. Simulate the strategy and the alternatives, on jobs that played no part in the choice.
    paths = budgeted_paths(system, options.paths)
    savings = measure_savings(costed_system, roles, strategy, choice.tuned, paths, seed) if paths else {}
    sharing = compare_sharing(costed_system, strategy, options.paths, seed) if paths else None
    seed_costs = simulate_seeds(costed_system, ranking, strategy, options.paths, seed)
    recommended = Recommendation(
        candidate=winner.name,
        model=winner.model,
        policy=strategy.policy.name,
        cuts=strategy.cuts_by_group(system),
        cv_regret=ranking.row(winner).cv_regret,
        policy_costs=choice.policy_costs,
        savings=savings,
        settings=strategy.settings,
        derived_costs=derived_costs,
        sharing=sharing,
        tried=choice.tried,
        description=strategy.in_words(system),
        weight_shrinkage=strategy.weight_shrinkage,
    )

    # 4. Put a confidence interval on the winner's lead: in simulated cost for a team, else in regret.
    if bootstrap is None:
        confidence = Confidence(leads=[], more_labels=None)
    elif (is_beyond_theory(system) or winner.weighs_costs) and savings:
        confidence = assess_by_cost(
            system, roles, short_list.ordered, savings, choice.policy_costs, seed_costs
        )
    else:
        confidence = assess_by_regret(system, roles, short_list.ordered, ranking, bootstrap)

    # 5. Check the choice's sensitivity to costs, rates and training seeds, and collect warnings.
    sensitivity = sensitivities(system, winner, _competitors(short_list, ranking))
    seeds = summarise_seeds(ranking, table, recommended.policy, seed_costs)
    warnings = _warnings(system, costed_system, table, recommended, policies, options.paths)
    warnings += heavy_weight_warnings(system, winner)
    return Selection(
        selected=roles["selected"].name,
        recommended=recommended,
        candidates=ranking.rows,
        verdict=verdict(winner, confidence, ranking),
        sensitivity=sensitivity,
        seeds=seeds,
        notes=_notes(system, table, has_seeds=bool(seeds)) + warnings,
        internals=Internals(plan, roles, ranking.candidates, short_list.validated),
        leads=confidence.leads,
        more_labels=confidence.more_labels,
        reading=table.reading if table else [],
        warnings=warnings,
    )


def measure_savings(
    system: System,
    roles: Mapping[Role, Candidate],
    recommended: Strategy,
    tuned: Mapping[str, Settings],
    paths: int,
    seed: int,
    accounting: str = "horizon",
) -> dict[str, Saving]:
    """Simulate the recommended strategy's saving over each alternative in `Recommendation.savings`.

    `tuned` is as in `SearchResult`.
    """
    strategies = {
        "recommended": recommended,
        **baselines(system, roles["base"], roles["base_bins"], tuned),
        "paper_rule": Strategy(roles["selected"], PCMU),
        "most_accurate": Strategy(roles["most_accurate"], PCMU),
        # An ablation: the base model under the paper's rule, then with our policy, then with bins too.
        "base": Strategy(roles["base"], PCMU),
        "index": recommended.with_candidate(roles["base"]),
        "bins": recommended.with_candidate(roles["base_bins"]),
    }
    if recommended.candidate.weighs_costs:
        strategies[UNWEIGHTED] = Strategy(recommended.candidate, LOOKAHEAD, tuned.get(UNWEIGHTED, ()), 1.0)
    if "runner_up" in roles:
        strategies["runner_up"] = recommended.with_candidate(roles["runner_up"])
    savings = simulate_savings(system, list(strategies.values()), paths, seed, accounting)
    return dict(zip(strategies, savings, strict=True))


def _choose_strategy(
    system: System, short_list: ShortList, policies: list[ResolvedPolicy], options: SelectOptions, seed: int
) -> SearchResult:
    """Search by simulation, or else pair the candidate of least regret with the default policy."""
    leader = short_list.candidates[0]
    # Only the paper's published matrices are not `counted`. In the paper's system, theory settles them.
    needs_search = leader.counted or is_beyond_theory(system) or options.policies or system.today
    if options.paths and needs_search:
        return short_list.search(system, options, seed)
    default = default_policy(system)
    policy = default if default in policies else policies[0]
    # The baseline is tuned even so, as nothing settles it.
    tuning = replace(options, policies=[FCFS])
    tuned = short_list.search(system, tuning, seed).tuned if options.paths else {}
    return SearchResult(Strategy(leader, policy, policy.default_settings(system)), tuned=tuned)


def _assign_roles(
    system: System, winner: Candidate, short_list: ShortList, ranking: Ranking
) -> dict[Role, Candidate]:
    roles: dict[Role, Candidate] = {
        "selected": ranking.least_regret(),
        "most_accurate": ranking.most_accurate(),
        "recommended": winner,
        "base": short_list.base,
        "base_bins": short_list.base_bins.candidate,
    }
    second = runner_up(winner, short_list.ordered)
    if second and (is_beyond_theory(system) or winner.weighs_costs):  # only where simulation chooses
        roles["runner_up"] = second.candidate
    return roles


def _competitors(short_list: ShortList, ranking: Ranking) -> list[Candidate]:
    """Return the candidates that could have been recommended: no swept heads, and only first seeds."""
    candidates = [entry.candidate for entry in short_list.validated.values()] or ranking.candidates
    competing = first_seeds(candidate.name for candidate in ranking.candidates)
    return [candidate for candidate in candidates if candidate.name in competing]


def _warnings(
    system: System,
    costed_system: System,
    table: ScoreTable | None,
    recommended: Recommendation,
    policies: list[ResolvedPolicy],
    paths: int,
) -> list[str]:
    savings = recommended.savings
    warnings = targets_lost_to_baselines(system, savings)
    if savings:
        with_intervals = {name: (saving, saving.interval) for name, saving in savings.items()}
        warnings += excluded_baseline_warnings(system, savings["recommended"], with_intervals, policies)
    warnings += infeasible_target_warnings(system) + few_logged_jobs_warnings(system)
    warnings += uninformative_score_warnings(table, recommended.model)
    weight = table.val.weight if table and system.has_costs else None
    warnings += heavy_tail_warnings(system, paths) or small_sample_warnings(
        costed_system, paths, savings.values(), 1.0 if weight is None else float(weight.mean())
    )
    return warnings


def _notes(system: System, table: ScoreTable | None, has_seeds: bool) -> list[str]:
    notes = list(table.notes) if table else []
    if system.quadratic_costs is None and not needs_surrogate(system):
        notes.append(
            "Cut points, intervals and sensitivity use the nearest quadratic costs. Regrets use yours."
        )
    if table and table.val.weight is not None:
        notes.append(
            "Each job's cost is multiplied by its weight. The candidates' regrets judge the scores alone."
            if system.has_costs
            else "The queue has targets and no costs, so weights multiply nothing. Add costs to use them."
        )
    reviewers = dealt_reviewers(system)
    if reviewers > 1 and not system.sharing:
        notes.append(
            f"The {reviewers:,g} reviewers are taken to be dealt jobs at random. If they share one queue, "
            "add sharing: shared to the queue file."
        )
    if has_seeds:
        notes.append(
            "Models that differ only in _seedN do not compete. They are ranked by their mean, and the first "
            "of them is the one to deploy, and to measure savings on."
        )
    return notes
