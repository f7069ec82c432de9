"""The part of the report about serving: the paper's Figures 2 to 6, and the waits."""

from collections.abc import Iterator

import numpy as np

from evaluate.selection.comparison import Comparison, PolicyResult
from pipeline.report.charts import Chart, Series
from pipeline.report.contents import Listing, Results
from pipeline.wording.service_tables import class_table
from queueing.simulator.service import is_service_measured
from queueing.system import System
from queueing.theory import workload_split

_FIGURES = {"paper": "5a", "arrival_shift": "5b", "service_shift": "5c", "mixed_costs": "6"}
WHISKERS = "Whiskers are two standard errors of the simulation, which takes the confusion matrix as exact."
_MOST_CLASSES = 20
_MOST_WAITS = 3
_WITHOUT_CURVES = ("oracle_age", "pcmu_age", "posterior")

# The results that one figure sets side by side, by their labels.
Rivals = dict[str, PolicyResult]


def policies(results: Results) -> Iterator[Chart]:
    if not (own := results.simulate):
        return
    comparisons: dict[str, Comparison] = {own.queue: own, **own.other_queues}
    preemption = _preemption(results)
    for queue, comparison in comparisons.items():
        if number := _FIGURES.get(queue):
            name, title = f"figure_{number}", f"Figure {number}. Policies under queue {queue}"
        else:
            name = "policies" if comparison is own else f"policies_{queue}"
            title = f"Policies under queue {queue}"
        first = own.results[0].candidate
        rivals = _rivals(results, comparison, first)
        caption = f"Load {comparison.load:.3f} at the base rates, {preemption}; on {first} unless named."
        costs, errors = [row.cost for row in rivals.values()], [2 * row.stderr for row in rivals.values()]
        series = [Series("cost", list(rivals), costs, errors)]
        yield Chart(name, title, f"{caption} {WHISKERS}", "bars", "policy", "cost of waiting", series)
        if results.systems[queue].is_long_run:  # its cost has no course in time
            continue
        few = {label: row for label, row in rivals.items() if label not in _WITHOUT_CURVES}
        yield _curves(f"{name}_curves", f"{title}, over time", caption, comparison.times, few or rivals)


def _rivals(results: Results, comparison: Comparison, candidate: str) -> Rivals:
    """Every policy on one candidate, and the recommendation if that is on another."""
    best = results.select.recommended
    rivals = {row.policy: row for row in comparison.results if row.candidate == candidate}
    for row in comparison.results:
        if (row.candidate, row.policy) == (best.candidate, best.policy) and row.candidate != candidate:
            rivals[f"{row.policy}, {row.candidate}"] = row
    return rivals


def _curves(name: str, title: str, caption: str, times: np.ndarray, rivals: Rivals) -> Chart:
    series = [
        Series(label, times.tolist(), row.curve.tolist(), (2 * row.curve_stderr).tolist())
        for label, row in rivals.items()
    ]
    return Chart(name, title, f"{caption} {WHISKERS}", "lines", "time", "cost of waiting so far", series)


def waits(results: Results) -> Iterator[Chart]:
    if not (own := results.simulate):
        return
    first = own.results[0].candidate
    rivals = _rivals(results, own, first)
    few = {label: row for label, row in rivals.items() if label in ("fcfs", "pcmu") or row.candidate != first}
    names = own.classes[:_MOST_CLASSES]
    means, tails = [], []
    for label, row in list((few or rivals).items())[:_MOST_WAITS]:
        means.append(Series(label, names, row.mean_wait[: len(names)].tolist()))
        tails.append(Series(label, names, row.wait_p95[: len(names)].tolist()))
    caption = "From arrival to the end of review"
    caption += "." if names == own.classes else f", for the first {len(names)} classes."
    for name, words, series in (
        ("mean_wait", "mean wait", means),
        ("wait_p95", "95th percentile of the wait", tails),
    ):
        yield Chart(name, f"{words.capitalize()} by class", caption, "bars", "class", words, series)


def service_by_class(results: Results) -> Iterator[Listing]:
    system = results.system
    if not results.simulate or not is_service_measured(system):
        return
    table = class_table(results.simulate.results, results.select.recommended, system)
    caption = f"Simulated {_preemption(results)}. The errors of these figures are in simulate/result.json."
    yield Listing("service", "Service by class", caption, *table, shown=40)


def _preemption(results: Results) -> str:
    return "with pre-emption" if results.is_preemptive else "without pre-emption"


def deep_q(results: Results) -> Iterator[Chart]:
    if not (dqn := results.dqn):
        return
    order = ("fcfs", "oracle", "naive", "pcmu", "dqn")  # as in Figure 5, so that the colours agree
    rivals = {name: row for name in order for row in dqn.results if row.policy == name}
    costs, pcmu = [trial.cost for trial in dqn.trials], rivals["pcmu"].cost
    counts, edges = np.histogram(costs, bins=24, range=(0.98 * min(*costs, pcmu), 1.02 * max(*costs, pcmu)))
    centres = (edges[1:] + edges[:-1]) / 2
    series = [Series("DQN settings", centres.tolist(), counts.tolist()), Series("pcmu", [pcmu], [None])]
    title, steps = "Figure 2. Deep Q-learning over its grid", dqn.trials[0].steps
    caption = f"{len(costs)} settings of {steps:,} steps each, on validation jobs. pcmu is on test jobs."
    yield Chart("figure_2", title, caption, "histogram", "cost of waiting", "settings", series)
    caption = f"On {dqn.candidate}, with jobs that did not pick the setting."
    yield _curves("figure_3", "Figure 3. The best Q-network against index rules", caption, dqn.times, rivals)


def workload(results: Results) -> Iterator[Chart]:
    system, rates = System.from_rates((0.3, 0.7), (2, 1), (1, 10)), np.linspace(0, 1, 101)
    splits = {
        "class 2 taken for 1": np.array([workload_split(system, [[1, 0], [q, 1 - q]]) for q in rates]),
        "class 1 taken for 2": np.array([workload_split(system, [[1 - q, q], [0, 1]]) for q in rates]),
    }
    caption = "The paper's fixed example: λ = (0.3, 0.7), μ = (2, 1), c = (1, 10), workload 1."
    perfect = splits["class 2 taken for 1"][0]
    paths = [Series(name, *split.T.tolist()) for name, split in splits.items()]
    paths.append(Series("no mistakes", [perfect[0]], [perfect[1]]))
    title = "Figure 4a. The best split of the workload as mistakes grow"
    yield Chart(
        "figure_4a",
        title,
        f"{caption} Every split sums to 1; markers are steps of 0.1 in the mistake rate.",
        "lines",
        "workload in queue 1",
        "workload in queue 2",
        paths,
    )
    series = [
        Series(f"queue {queue + 1}: {name}", rates.tolist(), split[:, queue].tolist())
        for name, split in splits.items()
        for queue in range(2)
    ]
    title = "Figure 4b. Each queue's workload against the mistake rate"
    yield Chart(
        "figure_4b", title, caption, "lines", "share of the class that is mistaken", "workload", series
    )
