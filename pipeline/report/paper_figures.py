"""The paper's Figures 2 to 9, from this run: its policies' costs over time, its theory, and its heads."""

from collections.abc import Iterator

import numpy as np

from evaluate.candidates import Candidate
from evaluate.comparison.evaluators import Comparison, PolicyResult
from evaluate.selection.ranking import regret_interval
from pipeline.report.content import Axis, Chart, Section, Series
from pipeline.report.findings import SelectionResults
from pipeline.report.formatting import REGRET_NAMES, REGRET_UNIT, joined, less_or_more
from pipeline.report.policies import ACCOUNTING_NOTES, comparisons_by_queue, policy_label
from pipeline.report.selection import papers_candidates, sorts_nothing
from queueing.policies import NAIVE, ORACLE, PCMU
from queueing.policies.network import DQN
from queueing.policies.registry import PAPERS_POLICIES
from queueing.system import System
from queueing.theory import regret, workload_split
from train.recipes import NAMED_HEADS

_WHISKERS = "Whiskers are two standard errors of the simulation."
_TIME, _CUMULATIVE_COST = Axis("time", "the queue's time unit"), Axis("cumulative cost", "cost units")
_REGRET = Axis("regret", REGRET_UNIT)
# By queue: the paper's figure of cost over time, and what sets that queue apart.
_COST_FIGURES = {
    "paper": ("Figure 5a", "steady rates"),
    "arrival_shift": ("Figure 5b", "shifting arrival rates"),
    "service_shift": ("Figure 5c", "shifting service rates"),
    "mixed_costs": ("Figure 6", "quadratic and cubic costs"),
}
# As many as Figure 8 has room for.
_MAX_CANDIDATES = 12


def section(results: SelectionResults) -> Section:
    """Build the paper's charts. A team's run has those of a sweep or of deep Q-learning, if it ran one."""
    charts = [*_figures_2_and_3(results), *_figure_7(results), *_figure_9(results)]
    if results.is_reproduction:
        charts += [*_figure_4(), *_figures_5_and_6(results), *_figure_8(results)]
    return Section("Last-layer heads and deep Q-learning", items=[*charts])


def _cost_curves(results: SelectionResults, comparison: Comparison, candidate: str) -> list[Series]:
    """Return the policies' cumulative costs in a fixed order, so that each keeps its colour."""
    curves, times = [], comparison.times.tolist()
    for policy in PAPERS_POLICIES:
        if row := comparison.for_policy(policy).get(candidate):
            estimates = list(zip(row.curve.tolist(), row.curve_stderr.tolist(), strict=True))
            curves.append(Series.from_estimates(policy_label(results, policy), times, estimates))
    return curves


def _figures_2_and_3(results: SelectionResults) -> Iterator[Chart]:
    """Yield the Q-networks' costs over their settings, and the best against the index rules."""
    if not (dqn := results.dqn):
        return
    pcmu_label, pcmu_cost = policy_label(results, PCMU), dqn.for_policy(PCMU)[dqn.candidate].cost
    costs = [trial.cost for trial in dqn.trials]
    span = 0.98 * min(costs), 1.02 * max(costs)  # a bin that reached Pcμ's line would suggest a tie
    counts, edges = np.histogram(costs, bins=24, range=span)
    centres = (edges[1:] + edges[:-1]) / 2
    masking = "Empty queues are masked." if dqn.trials[0].mask else "An empty queue is only penalised."
    yield Chart(
        "dqn_settings",
        f"{sum(cost < pcmu_cost for cost in costs)} of {len(costs)} Q-networks cost less than {pcmu_label}",
        "histogram",
        _CUMULATIVE_COST,
        Axis("settings", "count"),
        [Series("settings", centres.tolist(), counts.tolist()), Series(pcmu_label, [pcmu_cost], [None])],
        f"Each setting has {dqn.trials[0].steps:,} steps, at load {dqn.load:.3f}. {masking} They are on "
        "validation jobs, and the line on test jobs.",
        "Figure 2",
    )
    best_cost = next(row.cost for row in dqn.results if row.policy == DQN.name)
    yield Chart(
        "dqn",
        f"The best Q-network costs {less_or_more(_saving(best_cost, pcmu_cost))} {pcmu_label}",
        "lines",
        _TIME,
        _CUMULATIVE_COST,
        _cost_curves(results, dqn, dqn.candidate),
        f"On {dqn.candidate} at load {dqn.load:.3f}, with jobs that did not pick the setting. {_WHISKERS}",
        "Figure 3",
    )


def _saving(cost: float, other_cost: float) -> float:
    return 1 - cost / other_cost if other_cost else -np.inf if cost else 0.0


def _figure_4() -> Iterator[Chart]:
    """Yield the best split of the workload as a classifier's error rate grows, in the paper's example."""
    system, error_rates = System.from_rates((0.3, 0.7), (2, 1), (1, 10)), np.linspace(0, 1, 101)
    splits = {
        "class 2 taken for 1": np.array([workload_split(system, [[1, 0], [q, 1 - q]]) for q in error_rates]),
        "class 1 taken for 2": np.array([workload_split(system, [[1 - q, q], [0, 1]]) for q in error_rates]),
    }
    example = "The paper's fixed example: λ = (0.3, 0.7), μ = (2, 1), c = (1, 10), workload 1."
    perfect, unit = splits["class 2 taken for 1"][0], "share of the total"
    paths = [Series(name, *split.T.tolist()) for name, split in splits.items()]
    yield Chart(
        "split",
        f"Mistakes move the best split of the workload away from ({perfect[0]:.2f}, {perfect[1]:.2f})",
        "lines",
        Axis("workload in queue 1", unit),
        Axis("workload in queue 2", unit),
        [*paths, Series("no mistakes", [perfect[0]], [perfect[1]])],
        f"{example} Every split sums to 1; markers are steps of 0.1 in the mistake rate.",
        "Figure 4a",
    )
    yield Chart(
        "workloads",
        "A class that is always mistaken moves all the workload to the other queue",
        "lines",
        Axis("share of the class that is mistaken"),
        Axis("workload", unit),
        [
            Series(f"queue {queue + 1}: {name}", error_rates.tolist(), split[:, queue].tolist())
            for name, split in splits.items()
            for queue in range(2)
        ],
        example,
        "Figure 4b",
    )


def _figures_5_and_6(results: SelectionResults) -> Iterator[Chart]:
    """Yield the policies' costs over time, on each of the paper's queues that was simulated."""
    for queue, comparison in comparisons_by_queue(results).items():
        candidate = comparison.results[0].candidate
        oracle, pcmu, naive = (
            comparison.for_policy(policy).get(candidate) for policy in (ORACLE, PCMU, NAIVE)
        )
        if not (queue in _COST_FIGURES and oracle and pcmu and naive):
            continue
        number, subject = _COST_FIGURES[queue]
        yield Chart(
            queue,
            f"Under {subject}, Pcμ costs {less_or_more(_saving(pcmu.cost, naive.cost))} Naive Gcμ",
            "lines",
            _TIME,
            _CUMULATIVE_COST,
            _cost_curves(results, comparison, candidate),
            f"Queue {queue} at a base load of {comparison.load:.3f}, on {candidate}, {results.preemption}. "
            f"{ACCOUNTING_NOTES[results.accounting]} {_WHISKERS}",
            number,
        )


def _random_heads(results: SelectionResults) -> list[Candidate]:
    """Return the heads that were trained under random class weights, least regret first."""
    return [candidate for candidate in results.candidates.values() if candidate.kind == "head"]


def _figure_7(results: SelectionResults) -> Iterator[Chart]:
    """Yield each head's regret against its accuracy, overall and in its worst class."""
    if not (heads := _random_heads(results)):
        return
    base = results.role("base")
    groups = {f"{len(heads)} heads": heads, base.name: [base], "least regret": heads[:1]}
    regrets = {row.name: row.regret for row in results.select.candidates}
    measures = {
        "Figure 7a": ("accuracy", lambda candidate: candidate.accuracy(candidate.val_counts)),
        "Figure 7b": ("accuracy in the worst queue class", lambda candidate: candidate.val.diagonal().min()),
    }
    distinct = len({head.val_counts.tobytes() for head in heads})
    for number, (label, measure) in measures.items():
        better = sum(measure(head) > measure(heads[0]) for head in heads)
        yield Chart(
            f"heads_by_{label.split()[-1]}",
            f"The head of least regret ranks {better + 1:,} of {len(heads):,} by {label}",
            "scatter",
            Axis(label, "share correct"),
            Axis(REGRET_NAMES["regret"], REGRET_UNIT),
            [
                Series(name, [measure(c) for c in members], [regrets[c.name] for c in members])
                for name, members in groups.items()
            ],
            "Each dot is a last layer trained under random class weights, on validation data. Distinct "
            f"confusion matrices among them: {distinct:,}.",
            number,
        )


def _figure_8(results: SelectionResults) -> Iterator[Chart]:
    """Yield theory against simulation: over the base model's thresholds, and over the models."""
    if not results.simulate:
        return
    under_pcmu, base = results.simulate.for_policy(PCMU), results.role("base")
    naive = results.simulate.for_policy(NAIVE).get(base.name)
    best_of_model: dict[str, Candidate] = {}
    for row in papers_candidates(results.select):
        if row.name in under_pcmu:
            best_of_model.setdefault(results.candidates[row.name].model, results.candidates[row.name])
    thresholds = results.thresholds_of(base.model)
    # As in the paper, the base model also stands there at its highest threshold.
    models = (
        list(dict.fromkeys([*best_of_model.values(), *thresholds[-1:]])) if len(best_of_model) > 1 else []
    )
    for number, subject, candidates in (
        ("Figure 8a", "thresholds", thresholds),
        ("Figure 8b", "models", models),
    ):
        rows = [under_pcmu[c.name] for c in candidates[:_MAX_CANDIDATES] if c.name in under_pcmu]
        if len(rows) > 1:
            yield _criterion_chart(results, number, subject, rows, naive)


def _criterion_chart(
    results: SelectionResults,
    number: str,
    subject: str,
    under_pcmu: list[PolicyResult],
    naive: PolicyResult | None,
) -> Chart:
    """Plot the criterion, which saw only validation rows, beside the cost that it is meant to predict."""
    ranked = {row.name: row for row in results.select.candidates}
    names = [f"{PCMU.paper_name}, {row.candidate}" for row in under_pcmu]
    criterion: list[float | None] = [ranked[row.candidate].regret for row in under_pcmu]
    if naive:
        names.append(f"{NAIVE.paper_name}, {naive.candidate}")
        criterion.append(ranked[naive.candidate].naive_regret)
    rows = [*under_pcmu, naive] if naive else under_pcmu
    simulated = [(row.simulated_regret, row.simulated_regret_stderr) for row in rows]
    series = [
        Series(REGRET_NAMES["regret"], names, criterion),
        Series.from_estimates(REGRET_NAMES["simulated_regret"], names, simulated),
    ]

    picked = min(under_pcmu, key=lambda row: ranked[row.candidate].regret)
    cheapest = min(under_pcmu, key=lambda row: row.cost)
    outcome = "also costs least in simulation"
    if picked.cost > cheapest.cost:
        outcome = f"in simulation costs {picked.cost / cheapest.cost - 1:.1%} more than {cheapest.candidate}"
    title = f"Among {subject}, validation regret picks {picked.candidate}, which {outcome}"
    caption = (
        "Validation regret is a limit in heavy traffic, which a short horizon does not reach, so compare the "
        "ranks. Each ratio is on common random numbers, with jobs that follow the "
        f"{'test' if results.select.is_held_out else 'validation'} data."
    )
    if results.select.seeds:
        caption += " These are first seeds' own figures. The run's choice goes by the means over seeds."
    if blind := [row.candidate for row in under_pcmu if sorts_nothing(results.candidates[row.candidate])]:
        caption += f" Under {joined(blind)}, all of a group's jobs join one queue."
    axes = Axis("policy and candidate"), _REGRET
    return Chart(subject, title, "dots", *axes, series, f"{caption} {_WHISKERS}", number)


def _figure_9(results: SelectionResults) -> Iterator[Chart]:
    """Yield the regret of each way to train a head: on the run's queue, and with rare toxic comments."""
    if not (heads := _random_heads(results)):
        return
    base, head_matrices = results.role("base"), np.array([head.val for head in heads])
    named_heads = {
        candidate.model.replace("_", " "): candidate
        for candidate in results.candidates.values()
        if candidate.model in NAMED_HEADS and candidate.kind != "bins"
    }
    run_queue = results.select.queue
    queues = {} if run_queue == "rare_toxic" else {"Figure 9a": run_queue}
    if results.is_reproduction and "rare_toxic" in results.systems:
        queues["Figure 9b"] = "rare_toxic"
    caption = (
        f"The best head is this queue's, on validation. The regret head was fitted to {run_queue!r}. The 95% "
        "confidence intervals are each method's own, over the rows' sampling error, for one seed of training."
    )
    for number, queue in queues.items():
        system = results.systems[queue]
        head_regrets = regret(system, head_matrices)
        best_head = heads[head_regrets.argmin()]
        methods = {base.name: base, **named_heads, f"best of {len(heads)}": best_head}
        names, candidates = list(methods), list(methods.values())
        # The best head's interval allows for its having been picked from all the others.
        intervals = [
            regret_interval(system, c, all_regrets=head_regrets.tolist() if c is best_head else [])
            for c in candidates
        ]
        regrets = [regret(system, c.val) for c in candidates]
        title = (
            f"On the queue {queue}, the method of least validation regret is {names[np.argmin(regrets)]!r}"
        )
        series = [Series(REGRET_NAMES["regret"], names, regrets, *np.transpose(intervals))]
        if base.test is not None:
            intervals = [regret_interval(system, c, on_test=True) for c in candidates]
            regrets = [regret(system, c.actual, believed=c.val) for c in candidates]
            series.append(Series(REGRET_NAMES["test_regret"], names, regrets, *np.transpose(intervals)))
        yield Chart("training_methods", title, "dots", Axis("method"), _REGRET, series, caption, number)
