"""The paper's Figures 4 and 8, which are about its theory."""

from collections.abc import Iterator

import numpy as np

from evaluate.candidates import Candidate
from evaluate.comparison.policy_results import PolicyResult
from pipeline.decision.findings import Results
from pipeline.report.charts import Chart, Series
from pipeline.report.costs_over_time import WHISKERS
from pipeline.wording.names import REGRETS, joined
from pipeline.wording.ranking import competing_without_bins, sorts_nothing
from queueing.policies import NAIVE, PCMU
from queueing.system import System
from queueing.theory import workload_split

_MOST = 12


def workload(results: Results) -> Iterator[Chart]:
    system, rates = System.from_rates((0.3, 0.7), (2, 1), (1, 10)), np.linspace(0, 1, 101)
    splits = {
        "class 2 taken for 1": np.array([workload_split(system, [[1, 0], [q, 1 - q]]) for q in rates]),
        "class 1 taken for 2": np.array([workload_split(system, [[1 - q, q], [0, 1]]) for q in rates]),
    }
    example = "The paper's fixed example: λ = (0.3, 0.7), μ = (2, 1), c = (1, 10), workload 1."
    perfect = splits["class 2 taken for 1"][0]
    paths = [Series(name, *split.T.tolist()) for name, split in splits.items()]
    paths.append(Series("no mistakes", [perfect[0]], [perfect[1]]))
    title, axes = (
        "The best split of the workload as mistakes grow",
        ("workload in queue 1", "workload in queue 2"),
    )
    caption = f"{example} Every split sums to 1; markers are steps of 0.1 in the mistake rate."
    yield Chart("split", title, caption, "lines", *axes, paths, "Figure 4a")
    series = [
        Series(f"queue {queue + 1}: {name}", rates.tolist(), split[:, queue].tolist())
        for name, split in splits.items()
        for queue in range(2)
    ]
    title, axes = (
        "Each queue's workload against the mistake rate",
        ("share of the class that is mistaken", "workload"),
    )
    yield Chart("workloads", title, example, "lines", *axes, series, "Figure 4b")


def against_simulation(results: Results) -> Iterator[Chart]:
    if not results.simulate:
        return
    simulated, base = results.simulate.under(PCMU), results.role("base")
    naive = results.simulate.under(NAIVE).get(base.name)
    best_of_model: dict[str, Candidate] = {}
    for candidate in (results.candidates[row.name] for row in competing_without_bins(results.select)):
        if candidate.name in simulated:
            best_of_model.setdefault(candidate.model, candidate)
    of_base = results.thresholds_of(base.model)
    models = list(dict.fromkeys([*best_of_model.values(), *of_base[-1:]])) if len(best_of_model) > 1 else []
    for letter, subject, candidates in (("a", "thresholds", of_base), ("b", "models", models)):
        rows = [simulated[candidate.name] for candidate in candidates[:_MOST] if candidate.name in simulated]
        if len(rows) > 1:
            yield _figure_8(letter, subject, rows, naive, results)


def _figure_8(
    letter: str, subject: str, under_pcmu: list[PolicyResult], naive: PolicyResult | None, results: Results
) -> Chart:
    """Plot the criterion, which saw only validation rows, beside the cost that it is meant to predict."""
    ranked, rows = {row.name: row for row in results.select.candidates}, [*under_pcmu, *filter(None, [naive])]
    names = [f"{(NAIVE if row is naive else PCMU).paper_name}, {row.candidate}" for row in rows]
    criterion = [getattr(ranked[row.candidate], "naive_regret" if row is naive else "regret") for row in rows]
    simulated = [(row.simulated_regret, row.simulated_regret_stderr) for row in rows]
    series = [
        Series(REGRETS["regret"], names, criterion),
        Series.within_two_errors(REGRETS["simulated_regret"], names, simulated),
    ]
    picked = min(under_pcmu, key=lambda row: ranked[row.candidate].regret)
    cheapest = min(under_pcmu, key=lambda row: row.cost)
    outcome = "which also costs least in simulation"
    if picked.cost > cheapest.cost:
        outcome = (
            f"which in simulation costs {picked.cost / cheapest.cost - 1:.1%} more than {cheapest.candidate}"
        )
    caption = (
        f"Under Pcμ the criterion, validation regret, picks {picked.candidate}, {outcome}. It is a limit in "
        "heavy traffic, which a short horizon does not reach, so compare the ranks. Each ratio is on the "
        f"same jobs, which follow the {'test' if results.select.is_held_out else 'validation'} data."
    )
    if results.select.seeds:
        caption += " These are first seeds' own figures. The run's choice goes by the means over seeds."
    if blind := [row.candidate for row in under_pcmu if sorts_nothing(results.candidates[row.candidate])]:
        caption += f" Under {joined(blind)}, all of a group's jobs join one queue."
    title, axes = f"Theory against simulation: {subject}", ("policy and candidate", "regret")
    return Chart(subject, title, f"{caption} {WHISKERS}", "dots", *axes, series, f"Figure 8{letter}")
