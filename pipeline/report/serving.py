"""The part of the report about serving: the paper's Figures 2 to 6 and 10, and the waits."""

from collections.abc import Iterator

import numpy as np

from pipeline.report.charts import Chart, Series
from pipeline.report.contents import Listing, Results
from pipeline.run.folder import Result
from pipeline.wording import triage_plan
from queueing.system import System
from queueing.theory import workload_split

_FIGURES = {"paper": "5a", "arrival_shift": "5b", "service_shift": "5c", "mixed_costs": "6"}
_WHISKERS = "Whiskers are two standard errors."
_MOST_CLASSES = 20


def _curves(name: str, title: str, caption: str, times: list[float], rows: dict[str, Result]) -> Chart:
    series = [
        Series(label, times, row["curve"], [2 * e for e in row["curve_stderr"]])
        for label, row in rows.items()
    ]
    return Chart(name, title, f"{caption} {_WHISKERS}", "lines", "time", "cost of waiting so far", series)


def policies(results: Results) -> Iterator[Chart]:
    if not (own := results.simulate):
        return
    best, first = results.select["recommended"], own["results"][0]["candidate"]
    for queue, run in ({own["queue"]: own} | own["other_queues"]).items():
        rows = {row["policy"]: row for row in run["results"] if row["candidate"] == first}
        for row in run["results"]:
            if row["policy"] == best["policy"] and row["candidate"] == best["candidate"] != first:
                rows[f"{row['policy']}, {row['candidate']}"] = row
        number = _FIGURES.get(queue)
        name = f"figure_{number}" if number else "policies" if run is own else f"policies_{queue}"
        lead = f"Figure {number}. " if number else ""
        caption = f"Load {run['load']:.3f} at the base rates; on {first} unless named."
        costs, errors = [row["cost"] for row in rows.values()], [2 * row["stderr"] for row in rows.values()]
        series = [Series("cost", list(rows), costs, errors)]
        title = f"{lead}Policies under queue {queue}"
        yield Chart(name, title, f"{caption} {_WHISKERS}", "bars", "policy", "cost of waiting", series)
        few = {
            label: row for label, row in rows.items() if label not in ("oracle_age", "pcmu_age", "posterior")
        }
        yield _curves(f"{name}_curves", f"{title}, over time", caption, run["times"], few or rows)
        if run is own:
            waits = _waits(
                own,
                {label: row for label, row in rows.items() if label in ("fcfs", "pcmu") or "," in label}
                or rows,
            )
    yield from waits


def _waits(run: Result, rows: dict[str, Result]) -> list[Chart]:
    names = run["classes"][:_MOST_CLASSES]
    caption = "From arrival to the end of review" + (
        f", for the first {len(names)} classes." if names != run["classes"] else "."
    )
    return [
        Chart(
            key,
            f"{words.capitalize()} by class",
            caption,
            "bars",
            "class",
            words,
            [Series(label, names, row[key][: len(names)]) for label, row in list(rows.items())[:3]],
        )
        for key, words in (("mean_wait", "mean wait"), ("wait_p95", "95th percentile of the wait"))
    ]


def deep_q(results: Results) -> Iterator[Chart]:
    if not (dqn := results.dqn):
        return
    order = ("fcfs", "oracle", "naive", "pcmu", "dqn")  # as in Figure 5, so that the colours agree
    rows = {name: row for name in order for row in dqn["results"] if row["policy"] == name}
    costs = [trial["cost"] for trial in dqn["trials"]]
    counts, edges = np.histogram(
        costs, 24, (0.98 * min(*costs, rows["pcmu"]["cost"]), 1.02 * max(*costs, rows["pcmu"]["cost"]))
    )
    series = [Series("DQN settings", ((edges[1:] + edges[:-1]) / 2).tolist(), counts.tolist())]
    series.append(Series("pcmu", [rows["pcmu"]["cost"]], [None]))
    steps = dqn["settings"]["steps"]
    caption = f"{len(costs)} settings of {steps:,} steps each, on validation jobs. pcmu is on test jobs."
    yield Chart(
        "figure_2",
        "Figure 2. Deep Q-learning over its grid",
        caption,
        "histogram",
        "cost of waiting",
        "settings",
        series,
    )
    caption = f"On {dqn['candidate']}, with jobs that did not pick the setting."
    yield _curves("figure_3", "Figure 3. The best Q-network against index rules", caption, dqn["times"], rows)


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


def triage(results: Results) -> Iterator[Chart | Listing]:
    if not (plan := results.triage):
        return
    rows = [("formula", plan["costs"]["queueing"], None, plan["total_cost"])]
    for name, check in (plan["simulated"] or {}).items():
        rows.append((f"simulated, {name} queues", check["queueing"], check["stderr"], check["total_cost"]))
    caption = " ".join([*triage_plan(plan), *plan["notes"]])
    title = f"The plan for case {plan['settings']['triage']['name']}, on {plan['model']}"
    yield Listing(
        "triage", title, caption, ("method", "queueing cost", "its stderr", "total cost"), rows, digits=1
    )
    for letter, (name, case) in zip("abc", plan["cases"].items(), strict=True):
        reached = [row for row in case["baseline"] if row["total_cost"] is not None]
        names = [f"least cost, level {case['filter_level']:.3f}"]
        names += [f"precision {row['precision']}, level {row['filter_level']:.3f}" for row in reached]
        series = [Series("total cost", names, [case["total_cost"], *(row["total_cost"] for row in reached)])]
        caption = "Exact expectations on validation rows, so there are no error bars."
        if missed := [str(row["precision"]) for row in case["baseline"] if row not in reached]:
            caption += f" No level from 0.05 to 0.48 reaches precision {', '.join(missed)}."
        yield Chart(
            f"figure_10{letter}",
            f"Figure 10{letter}. Triage, case {name}",
            caption,
            "bars",
            "filter level",
            "total cost",
            series,
        )
