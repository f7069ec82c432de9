"""What select, staff and replay start from: the candidates of least held-out regret, and the base model."""

from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

from evaluate.candidates import Candidate, bins_name
from evaluate.comparison.evaluators import SimulationEvaluator
from evaluate.comparison.search import Choice, search
from evaluate.scores import ScoreTable, base_model
from evaluate.selection.ranking import family_means, first_seeds
from evaluate.selection.results import SelectOptions
from evaluate.selection.validation import THREADS, TIE_DIGITS, CrossValidation, Validated
from queueing.policies.registry import deployable_policies
from queueing.progress import progress
from queueing.system import System
from queueing.theory import regret
from queueing.theory.limit import is_beyond_theory

_LENGTH = 4


@dataclass(frozen=True, eq=False)
class ShortList:
    """`entries` are worth simulating, best first. `validated` has all that were cross-validated, by name.

    The baselines serve the `base` model, at the threshold nearest 0.5, and its `base_bins`.
    """

    entries: list[Validated]
    validated: dict[str, Validated]
    base: Candidate
    base_bins: Validated

    @property
    def candidates(self) -> list[Candidate]:
        return [entry.candidate for entry in self.entries]

    def search(self, system: System, options: SelectOptions, seed: int, minds_cost: bool = True) -> Choice:
        """Choose a strategy by simulating the held-out folds."""
        folds = {entry.candidate: entry.folds for entry in self.entries}
        evaluator = SimulationEvaluator(system, folds, options.paths, seed)
        return search(evaluator, self.candidates, deployable_policies(system, options.policies), minds_cost)


def make_short_list(
    system: System,
    candidates: Sequence[Candidate],
    table: ScoreTable | None,
    options: SelectOptions,
    seed: int,
) -> ShortList:
    """Cross-validate the candidates and their models' bins. In the paper's own world one entry is enough."""
    validated = _cross_validate(candidates, table, options, seed) if table else {}
    # Published matrices have no rows to hold out, so each stands in for all of its own folds.
    by_name = validated or {
        c.name: Validated(c, float(regret(system, c.val)), [replace(c, test_counts=None)] * options.folds)
        for c in candidates
    }
    entries = best_first(by_name.values())
    with_even_bins = [bins for entry in entries[:_LENGTH] for bins in _with_even_bins(entry)]

    model = base_model(candidate.model for candidate in candidates)
    plain = [candidate for candidate in candidates if candidate.model == model and candidate.kind != "bins"]
    base = min(plain, key=lambda candidate: abs(sum(candidate.routes[0].cuts) - 0.5))
    bins = by_name.get(bins_name(model)) or by_name[base.name]
    # Counted bins if there are any, as a strict order over more bins is a baseline too easily beaten.
    with_cuts = (cut for cut in (bins.counted, bins, bins.even) if cut and cut.candidate.has_cuts)
    entries = with_even_bins if is_beyond_theory(system) else entries[:1]
    return ShortList(entries, validated, base, next(with_cuts, bins))


def _with_even_bins(entry: Validated) -> list[Validated]:
    """Add a team's bins of equal workload. They lead if regret made no cut, under which policies may tie."""
    return sorted(filter(None, (entry, entry.even)), key=lambda bins: not bins.candidate.has_cuts)


def _cross_validate(
    candidates: Sequence[Candidate], table: ScoreTable, options: SelectOptions, seed: int
) -> dict[str, Validated]:
    """Leave out random heads: the few whose rows are kept were picked on these very rows."""
    validation = CrossValidation(table, options.folds, seed)
    fair = [candidate for candidate in candidates if candidate.kind != "head"]
    entries = [validation.fixed(candidate) for candidate in fair]
    with_numbers = (c.model for c in fair if c.kind == "threshold" or table.val.has_probabilities(c.model))
    models = dict.fromkeys(with_numbers) if options.max_bins else {}
    cut_into_bins = partial(validation.bins, most=options.max_bins)
    with progress("Choosing cut points", len(models)) as report, ThreadPoolExecutor(THREADS) as pool:
        for done, binned in enumerate(pool.map(cut_into_bins, models), 1):
            entries.append(binned)
            report(done)
    return {entry.candidate.name: entry for entry in entries}


def best_first(validated: Iterable[Validated]) -> list[Validated]:
    """Order the first seeds by their families' mean `cv_regret`.

    A threshold often leads its model's bins by luck, so it must lead them surely.
    """
    validated = list(validated)
    means = family_means({entry.candidate.name: entry.cv_regret for entry in validated})
    competing = first_seeds(means)
    bins = {entry.candidate.model: entry for entry in validated if entry.candidate.kind == "bins"}

    def standing(entry: Validated) -> tuple[float, bool]:
        binned = bins.get(entry.candidate.model, entry)
        regret, regret_of_bins = (round(means[v.candidate.name], TIE_DIGITS) for v in (entry, binned))
        is_lucky = regret < regret_of_bins and not entry.is_ahead_of(binned)
        return regret_of_bins if is_lucky else regret, is_lucky

    return sorted((entry for entry in validated if entry.candidate.name in competing), key=standing)
