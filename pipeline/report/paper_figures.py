"""The paper's Figures 2 to 9: its policies' costs over time, its theory, and its last-layer heads."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from evaluate.candidates import Candidate
from evaluate.comparison.evaluators import Comparison, PolicyResult
from evaluate.selection.ranking import regret_interval
from pipeline.decision.findings import Results
from pipeline.report.charts import Chart, Series
from pipeline.report.serving import comparisons, policy_label
from pipeline.wording.names import ACCOUNTING_KEYS, REGRETS, joined
from pipeline.wording.ranking import competing_without_bins, sorts_nothing
from queueing.policies import NAIVE, ORACLE, PCMU
from queueing.policies.registry import PAPERS_POLICIES
from queueing.system import System
from queueing.theory import regret, workload_split
from train.recipes import NAMED_HEADS

WHISKERS = "Whiskers are two standard errors of the simulation."
_FIGURES = {
    "paper": ("5a", "steady rates"),
    "arrival_shift": ("5b", "shifting arrival rates"),
    "service_shift": ("5c", "shifting service rates"),
    "mixed_costs": ("6", "quadratic and cubic costs"),
}
_MOST_CANDIDATES = 12


def policies(results: Results) -> Iterator[Chart]:
    for queue, comparison in comparisons(results).items():
        first = comparison.results[0].candidate
        if queue not in _FIGURES or not all(
            first in comparison.under(policy) for policy in (ORACLE, PCMU, NAIVE)
        ):
            continue
        number, subject = _FIGURES[queue]
        setting = f"Queue {queue} at a base load of {comparison.load:.3f}, on {first}"
        caption = f"{setting}, {results.preemption}. {ACCOUNTING_KEYS[results.accounting]} {WHISKERS}"
        series = _curves(results, comparison, first)
        chart = Chart(queue, f"Cost under {subject}", caption, "lines", "time", "cumulative cost", series)
        yield replace(chart, number=f"Figure {number}")


def _curves(results: Results, comparison: Comparison, candidate: str) -> list[Series]:
    """In one order, so that a policy has one colour in every figure."""
    curves, times = [], comparison.times.tolist()
    for policy in PAPERS_POLICIES:
        if row := comparison.under(policy).get(candidate):
            points = list(zip(row.curve.tolist(), row.curve_stderr.tolist(), strict=True))
            curves.append(Series.within_two_errors(policy_label(results, policy), times, points))
    return curves


def deep_q(results: Results) -> Iterator[Chart]:
    if not (dqn := results.dqn):
        return
    rule, pcmu = policy_label(results, PCMU), dqn.under(PCMU)[dqn.candidate].cost
    costs = [trial.cost for trial in dqn.trials]
    counts, edges = np.histogram(costs, bins=24, range=(0.98 * min(*costs, pcmu), 1.02 * max(*costs, pcmu)))
    centres = (edges[1:] + edges[:-1]) / 2
    series = [Series("settings", centres.tolist(), counts.tolist()), Series(rule, [pcmu], [None])]
    steps = dqn.trials[0].steps
    caption = f"{len(costs)} settings of {steps:,} steps each, at load {dqn.load:.3f}."
    caption += " Empty queues are masked." if dqn.trials[0].mask else " An empty queue is only penalised."
    caption += " They are on validation jobs, and the line on test jobs."
    title = "Deep Q-learning over its settings"
    yield Chart(
        "dqn_settings", title, caption, "histogram", "cumulative cost", "settings", series, "Figure 2"
    )
    title = "The best Q-network against index rules"
    caption = (
        f"On {dqn.candidate} at load {dqn.load:.3f}, with jobs that did not pick the setting. {WHISKERS}"
    )
    series = _curves(results, dqn, dqn.candidate)
    yield Chart("dqn", title, caption, "lines", "time", "cumulative cost", series, "Figure 3")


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
        rows = [
            simulated[candidate.name]
            for candidate in candidates[:_MOST_CANDIDATES]
            if candidate.name in simulated
        ]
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


def _random_heads(results: Results) -> list[Candidate]:
    """Least regret first."""
    return [candidate for candidate in results.candidates.values() if candidate.kind == "head"]


def regret_against_accuracy(results: Results) -> Iterator[Chart]:
    if not (heads := _random_heads(results)):
        return
    base = results.role("base")
    sets = {f"{len(heads)} heads": heads, base.name: [base], "least regret": heads[:1]}
    regrets = {row.name: row.regret for row in results.select.candidates}
    measures = {
        "7a": ("accuracy", lambda candidate: candidate.accuracy(candidate.val_counts)),
        "7b": ("accuracy in the worst queue class", lambda candidate: candidate.val.diagonal().min()),
    }
    caption = "Each dot is a last layer trained under random class weights, on validation data."
    distinct = len({head.val_counts.tobytes() for head in heads})
    caption += f" Distinct confusion matrices among them: {distinct:,}."
    for number, (label, measure) in measures.items():
        series = [
            Series(name, list(map(measure, members)), [regrets[c.name] for c in members])
            for name, members in sets.items()
        ]
        name, title = f"heads_by_{label.split()[-1]}", f"Regret against {label}"
        yield Chart(name, title, caption, "scatter", label, REGRETS["regret"], series, f"Figure {number}")


def training_methods(results: Results) -> Iterator[Chart]:
    if not (heads := _random_heads(results)):
        return
    base, stack = results.role("base"), np.array([head.val for head in heads])
    named = {
        candidate.model.replace("_", " "): candidate
        for candidate in results.candidates.values()
        if candidate.model in NAMED_HEADS and candidate.kind != "bins"
    }
    own_queue = results.select.queue
    queues = {} if own_queue == "rare_toxic" else {"a": own_queue}
    if results.is_reproduction and "rare_toxic" in results.systems:
        queues["b"] = "rare_toxic"
    caption = f"The best head is this queue's, on validation. The regret head was fitted to {own_queue!r}."
    caption += " The 95% intervals are each method's own, over the rows' noise, for one seed of training."
    for letter, queue in queues.items():
        system = results.systems[queue]
        of_heads = regret(system, stack)
        methods = {base.name: base, **named, f"best of {len(heads)}": (best := heads[of_heads.argmin()])}
        ends = [regret_interval(system, c, rivals=of_heads.tolist() * (c is best)) for c in methods.values()]
        regrets = [regret(system, c.val) for c in methods.values()]
        series = [Series(REGRETS["regret"], list(methods), regrets, *np.transpose(ends))]
        if base.test is not None:
            ends = [regret_interval(system, c, on_test=True) for c in methods.values()]
            regrets = [regret(system, c.actual, believed=c.val) for c in methods.values()]
            series.append(Series(REGRETS["test_regret"], list(methods), regrets, *np.transpose(ends)))
        title = f"Training methods, queue {queue}"
        yield Chart(
            "training_methods", title, caption, "dots", "method", "regret", series, f"Figure 9{letter}"
        )
