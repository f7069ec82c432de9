"""The short list: the candidates of least cross-validated regret, which select, staff and replay simulate.

A *team* is any system beyond the paper's theory, for which regret is only a guide.
"""

from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial

from evaluate.candidates import Candidate, bins_name
from evaluate.comparison.days import EARLIER, on_half
from evaluate.comparison.evaluators import SimulationEvaluator
from evaluate.comparison.search import SearchResult, search
from evaluate.score_table import ScoreTable, base_model
from evaluate.selection.ranking import family_means, first_seeds
from evaluate.selection.results import SelectOptions
from evaluate.selection.validation import THREADS, TIE_DIGITS, CrossValidated, CrossValidation
from queueing.policies.registry import deployable_policies
from queueing.progress import progress
from queueing.system import System
from queueing.theory import regret
from queueing.theory.limit import is_beyond_theory

# How many candidates a team simulates. A convention, which bounds the run time.
_TEAM_LIST_LENGTH = 4


@dataclass(frozen=True, eq=False)
class ShortList:
    """The candidates that are worth simulating, and those that the baselines use.

    Attributes:
        entries: The short list itself, best first.
        validated: Every candidate that was cross-validated, by name. Published matrices leave it empty.
        base: The base model, which stands for what is run today, at the threshold nearest 0.5.
        base_bins: The base model's score bins, or `base` again if it has none.
    """

    entries: list[CrossValidated]
    validated: dict[str, CrossValidated]
    base: Candidate
    base_bins: CrossValidated

    @property
    def candidates(self) -> list[Candidate]:
        """The candidates of `entries`."""
        return [entry.candidate for entry in self.entries]

    @cached_property
    def ordered(self) -> list[CrossValidated]:
        """The entries of `validated`, best first, with one seed for each model."""
        return _sort_by_cv_regret(self.validated.values())

    @property
    def all_validated(self) -> list[CrossValidated]:
        """`base_bins` and the values of `validated`, each once."""
        if not self.validated:
            return []
        return list(dict.fromkeys([self.base_bins, *self.validated.values()]))

    def search(
        self,
        system: System,
        options: SelectOptions,
        seed: int,
        minimise_cost: bool = True,
        tunes_baselines: bool = True,
    ) -> SearchResult:
        """Choose a strategy by simulating jobs that follow the held-out folds, on any log's earlier days."""
        folds = {entry.candidate: entry.folds for entry in (*self.entries, self.base_bins)}
        evaluator = SimulationEvaluator(on_half(system, EARLIER), folds, options.paths, seed)
        policies = deployable_policies(system, options.policies, self.base.has_weights)
        return search(
            evaluator, self.candidates, policies, self.base_bins.candidate, minimise_cost, tunes_baselines
        )

    def with_winner(self, winner: Candidate) -> "ShortList":
        """Return a copy in which no other candidate has the winner's name.

        For a team, a model has several sets of bins that are all called MODEL@bins. The winner keeps that
        name, and the baselines' bins become MODEL@regret_bins if that name now refers to other bins.
        """
        if not self.validated:
            return self
        winning_entry = next(entry for entry in (*self.entries, self.base_bins) if entry.candidate is winner)
        validated = self.validated | {winner.name: winning_entry}
        bins = self.base_bins.candidate
        base_bins = validated[bins.name]
        if base_bins.candidate is not bins:
            base_bins = replace(self.base_bins, candidate=replace(bins, name=f"{bins.model}@regret_bins"))
        return replace(self, validated=validated, base_bins=base_bins)


def make_short_list(
    system: System,
    candidates: Sequence[Candidate],
    table: ScoreTable | None,
    options: SelectOptions,
    seed: int,
) -> ShortList:
    """Cross-validate the candidates and their models' bins, and keep the best, or for a team the best few."""
    validated = _cross_validate(candidates, table, options, seed) if table else {}
    by_name = validated or {
        candidate.name: _without_rows(system, candidate, options.folds) for candidate in candidates
    }
    ordered = _sort_by_cv_regret(by_name.values())
    if is_weighted := candidates[0].weighs_costs:
        # Regret is blind to how a model does on the heavy jobs, so each model's best comes first.
        firsts = {entry.candidate.model: entry for entry in reversed(ordered)}.values()
        ordered.sort(key=lambda entry: entry not in firsts)
    if is_beyond_theory(system) or is_weighted:
        entries = [variant for entry in ordered[:_TEAM_LIST_LENGTH] for variant in _with_even_bins(entry)]
    else:
        entries = ordered[:1]

    base = _base_candidate(candidates)
    base_bins = by_name.get(bins_name(base.model)) or by_name[base.name]
    return ShortList(entries, validated, base, _bins_for_baseline(base_bins))


def _sort_by_cv_regret(entries: Iterable[CrossValidated]) -> list[CrossValidated]:
    """Sort candidates by mean `cv_regret` over their seeds, and keep each family's first seed.

    A threshold often beats its own model's bins by chance, so it must lead them significantly to rank first.
    """
    entries = list(entries)
    means = family_means({entry.candidate.name: entry.cv_regret for entry in entries})
    competing = first_seeds(means)
    bins_by_model = {entry.candidate.model: entry for entry in entries if entry.candidate.kind == "bins"}

    def sort_key(entry: CrossValidated) -> tuple[float, bool]:
        bins = bins_by_model.get(entry.candidate.model, entry)
        entry_regret = round(means[entry.candidate.name], TIE_DIGITS)
        bins_regret = round(means[bins.candidate.name], TIE_DIGITS)
        is_demoted = entry_regret < bins_regret and not entry.significantly_beats(bins)
        return (bins_regret if is_demoted else entry_regret), is_demoted

    return sorted((entry for entry in entries if entry.candidate.name in competing), key=sort_key)


def _cross_validate(
    candidates: Sequence[Candidate], table: ScoreTable, options: SelectOptions, seed: int
) -> dict[str, CrossValidated]:
    """Cross-validate each candidate, and bins for each model that gives scores or probabilities."""
    validation = CrossValidation(table, options.folds, seed)
    # Swept heads were themselves selected on all validation rows, so no fold would be held out from them.
    eligible = [candidate for candidate in candidates if candidate.kind != "head"]
    entries = [validation.validate(candidate) for candidate in eligible]

    models_to_bin = dict.fromkeys(
        candidate.model
        for candidate in eligible
        if options.max_bins
        and (candidate.kind == "threshold" or table.val.has_probabilities(candidate.model))
    )
    choose_bins = partial(validation.choose_bins, max_bins=options.max_bins)
    with progress("Choosing cut points", len(models_to_bin)) as report, ThreadPoolExecutor(THREADS) as pool:
        for done, bins in enumerate(pool.map(choose_bins, models_to_bin), 1):
            entries.append(bins)
            report(done)
    return {entry.candidate.name: entry for entry in entries}


def _without_rows(system: System, candidate: Candidate, folds: int) -> CrossValidated:
    """Wrap one of the paper's published matrices, which has no rows to hold out. Each fold is a copy."""
    fold = replace(candidate, test_counts=None)
    return CrossValidated(candidate, float(regret(system, candidate.val)), [fold] * folds)


def _with_even_bins(entry: CrossValidated) -> list[CrossValidated]:
    """Return the entry and its bins of equal workload, if it has any."""
    variants = [entry, entry.even] if entry.even else [entry]
    # The search compares policies on its first candidate, and without cuts they may tie. So cuts go first.
    return sorted(variants, key=lambda variant: not variant.candidate.has_cuts)


def _base_candidate(candidates: Sequence[Candidate]) -> Candidate:
    model = base_model(candidate.model for candidate in candidates)
    unbinned = [
        candidate for candidate in candidates if candidate.model == model and candidate.kind != "bins"
    ]
    # The sum of the cuts is the threshold, or 0 for a model that only predicts classes.
    return min(unbinned, key=lambda candidate: abs(sum(candidate.routes[0].cuts) - 0.5))


def _bins_for_baseline(bins: CrossValidated) -> CrossValidated:
    """Return the bins for the `score_first` baseline: the first variant that has any cuts."""
    # Bins from raw counts come first, as strict priority over the curve's many bins is too weak a baseline.
    for variant in (bins.counted, bins, bins.even):
        if variant and variant.candidate.has_cuts:
            return variant
    return bins
