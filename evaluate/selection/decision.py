"""From a score table and a queue to a decision."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from evaluate.queue_file import read_queue
from evaluate.scores import ScoreTable, Source, base_model, read_scores
from evaluate.selection.candidates import Candidate, Role, threshold_candidates
from evaluate.selection.options import SelectOptions
from evaluate.selection.ranking import in_order, over_seeds, rank, verdict
from evaluate.selection.results import Recommendation, Selection, Workings
from evaluate.selection.savings import affordable_paths, choose_policy, simulate_savings
from evaluate.selection.uncertainty import sensitivities
from evaluate.selection.validation import THREADS, CrossValidation, Validated
from queueing.progress import progress
from queueing.scheduler.plan import Plan
from queueing.system import System


def select(
    scores: Source,
    queue: System | str | Path,
    thresholds: Sequence[float] = (0.5,),
    *,
    columns: Mapping[str, str] | None = None,
    logits: bool = False,
    options: SelectOptions | None = None,
    seed: int = 0,
) -> Selection:
    """`scores` is a file, a DataFrame or a dict of arrays. `queue` is a system or a queue file."""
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
    plain = [candidate for candidate in regrets if candidate.kind != "bins"]
    choice = min(validated.values(), key=lambda found: round(found.cv_regret, 10), default=None)
    base = _base(candidates)
    roles: dict[Role, Candidate] = {
        "selected": plain[0],
        "recommended": choice.candidate if choice else min(regrets, key=regrets.__getitem__),
        "most_accurate": max(plain, key=lambda candidate: candidate.accuracy(candidate.val_counts) or 0),
        "base": base,
        "base_bins": next((c for c in regrets if c.kind == "bins" and c.model == base.model), base),
    }
    costs = choose_policy(system, choice, options.paths, seed) if choice and options.paths else {}
    best, policy = roles["recommended"], next(iter(costs), "posterior")
    paths = affordable_paths(system, options.paths)
    recommended = Recommendation(
        candidate=best.name,
        model=best.model,
        policy=policy,
        cuts=best.cuts_by_group(system),
        cv_regret=cv_regrets.get(best.name),
        policy_costs=costs,
        savings=simulate_savings(system, roles, policy, paths, seed) if paths else {},
    )
    notes = list(table.notes) if table else []
    if system.quadratic_costs is None:
        notes.append(
            "Cut points, intervals and sensitivity use the nearest quadratic costs. Regrets use yours."
        )
    plan = Plan(
        best.model, policy, system, best.routes, best.believed, best.nominal, bool(table and table.logits)
    )
    return Selection(
        selected=plain[0].name,
        recommended=recommended,
        candidates=ranked,
        verdict=verdict(ranked, base.name),
        sensitivity=sensitivities(system, plain),
        seeds=over_seeds(ranked),
        notes=notes,
        workings=Workings(plan, roles, list(regrets), validated),
    )


def _cross_validate(
    candidates: Sequence[Candidate], table: ScoreTable, options: SelectOptions, seed: int
) -> dict[str, Validated]:
    """Random heads are left out: the few whose rows are kept were picked on these very rows."""
    validation = CrossValidation(table, options.folds, seed)
    fair = [candidate for candidate in candidates if candidate.kind != "head"]
    found = [validation.fixed(candidate) for candidate in fair]
    models = dict.fromkeys(c.model for c in fair if c.kind == "threshold" and options.max_bins)
    with progress("Choosing cut points", len(models)) as report, ThreadPoolExecutor(THREADS) as pool:
        for done, binned in enumerate(
            pool.map(lambda model: validation.bins(model, options.max_bins), models), 1
        ):
            found.append(binned)
            report(done)
    return {each.candidate.name: each for each in found}


def _base(candidates: Sequence[Candidate]) -> Candidate:
    """The base model at the threshold nearest 0.5."""
    model = base_model(candidate.model for candidate in candidates)
    own = [candidate for candidate in candidates if candidate.model == model and candidate.kind != "bins"]
    return min(own, key=lambda candidate: abs(sum(candidate.routes[0].cuts) - 0.5))
