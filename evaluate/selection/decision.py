"""From a score table and a queue to a decision."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from evaluate.queue_file import read_queue
from evaluate.scores import ScoreTable, Source, base_model, read_scores
from evaluate.selection.candidates import Candidate, Role, threshold_candidates
from evaluate.selection.options import SelectOptions
from evaluate.selection.ranking import in_order, over_seeds, rank, verdict
from evaluate.selection.results import Internals, Recommendation, Selection
from evaluate.selection.savings import affordable_paths, choose_policy, simulate_savings
from evaluate.selection.uncertainty import sensitivities
from evaluate.selection.validation import THREADS, TIE_DIGITS, CrossValidation, Validated
from queueing.progress import progress
from queueing.scheduler.plan import Plan
from queueing.system import System

# Recommended where no simulation chooses the serving order.
_USUAL_POLICY = "posterior"


def select(
    scores: Source,
    queue: System | str | Path,
    thresholds: Collection[float] = (0.5,),
    *,
    columns: Mapping[str, str] | None = None,
    logits: bool = False,
    options: SelectOptions | None = None,
    seed: int = 0,
) -> Selection:
    """Choose the model, cut points and serving order whose waits cost least.

    Args:
        scores: A file, a DataFrame, or a dict of arrays of shape (rows,). Its columns are `label`, a
            `score_MODEL` or `prediction_MODEL` for each model, and optionally `group` and `split`. The choice
            is made on the `val` rows, or on all rows if there is no split.
        queue: A `System`, or the path of a queue file.
        thresholds: The probabilities at which each model is a candidate.
        columns: Maps our column names to yours, as in {"label": "Verdict"}.
        logits: Whether the scores are logits, and not probabilities.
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
    system = queue if isinstance(queue, System) else read_queue(queue)
    table = read_scores(scores, system, columns, logits)
    return decide(system, threshold_candidates(table, thresholds), table, options or SelectOptions(), seed)


def decide(
    system: System,
    candidates: Sequence[Candidate],
    table: ScoreTable | None,
    options: SelectOptions,
    seed: int,
) -> Selection:
    """`table` holds the candidates' rows; published matrices have none."""
    validated = _cross_validate(candidates, table, options, seed) if table else {}
    bins = [found.candidate for found in validated.values() if found.candidate.kind == "bins"]
    regrets = in_order(system, [*candidates, *bins])
    cv_regrets = {name: found.cv_regret for name, found in validated.items()}
    ranked = rank(system, regrets, cv_regrets, table, options.resamples, seed)

    winner = min(validated.values(), key=lambda found: round(found.cv_regret, TIE_DIGITS), default=None)
    roles = _assign_roles(candidates, regrets, winner)
    recommended = _recommend(system, roles, winner, options.paths, seed)
    best, has_logits = roles["recommended"], table is not None and table.logits
    plan = Plan(best.model, recommended.policy, system, best.routes, best.believed, best.nominal, has_logits)

    return Selection(
        selected=roles["selected"].name,
        recommended=recommended,
        candidates=ranked,
        verdict=verdict(ranked, roles["base"].name),
        sensitivity=sensitivities(system, _without_bins(regrets)),
        seeds=over_seeds(ranked),
        notes=_notes(system, table),
        internals=Internals(plan, roles, list(regrets), validated),
    )


def _assign_roles(
    candidates: Sequence[Candidate], regrets: dict[Candidate, float], winner: Validated | None
) -> dict[Role, Candidate]:
    """`regrets` is in the order of the ranking. `winner` is the best under cross-validation, if any ran."""
    plain, base = _without_bins(regrets), _base(candidates)
    base_bins = [
        candidate for candidate in regrets if candidate.kind == "bins" and candidate.model == base.model
    ]
    return {
        "selected": plain[0],
        "recommended": winner.candidate if winner else min(regrets, key=lambda candidate: regrets[candidate]),
        "most_accurate": max(plain, key=lambda candidate: candidate.accuracy(candidate.val_counts) or 0),
        "base": base,
        "base_bins": base_bins[0] if base_bins else base,
    }


def _recommend(
    system: System, roles: dict[Role, Candidate], winner: Validated | None, paths: int, seed: int
) -> Recommendation:
    """Choose the serving order on the winner's folds, and then measure what the whole plan saves."""
    policy_costs = choose_policy(system, winner, paths, seed) if winner and paths else {}
    policy = next(iter(policy_costs), _USUAL_POLICY)
    savings = simulate_savings(system, roles, policy, affordable_paths(system, paths), seed) if paths else {}
    best = roles["recommended"]
    return Recommendation(
        candidate=best.name,
        model=best.model,
        policy=policy,
        cuts=best.cuts_by_group(system),
        cv_regret=winner.cv_regret if winner else None,
        policy_costs=policy_costs,
        savings=savings,
    )


def _notes(system: System, table: ScoreTable | None) -> list[str]:
    notes = list(table.notes) if table else []
    if system.quadratic_costs is None:
        notes.append(
            "Cut points, intervals and sensitivity use the nearest quadratic costs. Regrets use yours."
        )
    return notes


def _without_bins(candidates: Iterable[Candidate]) -> list[Candidate]:
    return [candidate for candidate in candidates if candidate.kind != "bins"]


def _cross_validate(
    candidates: Sequence[Candidate], table: ScoreTable, options: SelectOptions, seed: int
) -> dict[str, Validated]:
    """Random heads are left out: the few whose rows are kept were picked on these very rows."""
    validation = CrossValidation(table, options.folds, seed)
    fair = [candidate for candidate in candidates if candidate.kind != "head"]
    found = [validation.fixed(candidate) for candidate in fair]
    models = dict.fromkeys(c.model for c in fair if c.kind == "threshold") if options.max_bins else {}
    cut_into_bins = partial(validation.bins, most=options.max_bins)
    with progress("Choosing cut points", len(models)) as report, ThreadPoolExecutor(THREADS) as pool:
        for done, binned in enumerate(pool.map(cut_into_bins, models), 1):
            found.append(binned)
            report(done)
    return {each.candidate.name: each for each in found}


def _base(candidates: Sequence[Candidate]) -> Candidate:
    """The base model at the threshold nearest 0.5."""
    model = base_model(candidate.model for candidate in candidates)
    own = [candidate for candidate in candidates if candidate.model == model and candidate.kind != "bins"]
    return min(own, key=lambda candidate: abs(sum(candidate.routes[0].cuts) - 0.5))
