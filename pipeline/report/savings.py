"""The part of the report about the recommendation: what it saves, and its cut points."""

from collections.abc import Iterator

from pipeline.report.charts import Chart, Series
from pipeline.report.contents import Listing, Results
from pipeline.wording.service_tables import savings_table

_RIVALS = {
    "fcfs": "first come, first served",
    "flagged_first": "flagged first",
    "score_first": "highest score first",
    "most_accurate": "paper's rule, most accurate",
    "paper_rule": "paper's rule and choice",
    "recommended": "recommended",
}
_STEPS = {
    "base": "paper's rule, base model",
    "index": "+ our serving order",
    "bins": "+ score bins",
    "recommended": "+ recommended model and bins",
}


def costs(results: Results) -> Iterator[Chart]:
    if not results.savings:
        return

    def bars(name: str, title: str, caption: str, labels: dict[str, str]) -> Chart:
        # Format version 1 has fewer rivals.
        labels = {role: label for role, label in labels.items() if role in results.savings}
        ways = [results.savings[role] for role in labels]
        whiskers = [way.cost_interval[1] - way.cost if way.cost_interval else 2 * way.stderr for way in ways]
        series = Series("cost", list(labels.values()), [way.cost for way in ways], whiskers)
        return Chart(name, title, caption, "bars", "way to serve", "simulated cost of waiting", [series])

    caption = "Lower is better. Whiskers are two standard errors of the simulation."
    if results.savings["fcfs"].cost_interval:
        caption = "Lower is better. Whiskers are 95%, over the simulation and any rows."
    yield bars("savings", "What the recommendation saves", caption, _RIVALS)
    caption = f"Each bar adds one change. The base model is {results.role('base').name}."
    yield bars("savings_split", "Where the saving comes from", caption, _STEPS)


def service(results: Results) -> Iterator[Listing]:
    if results.savings and results.savings["fcfs"].overall:
        caption = "None pre-empts. Queue time leaves out the review, and is over the jobs that were served."
        table = savings_table(results.savings, results.system, with_stderr=True)
        yield Listing("ways_to_serve", "Each way's cost and service", caption, *table)


def cut_points(results: Results) -> Iterator[Listing]:
    cuts = results.select.recommended.cuts
    if any(cuts.values()):
        rows = [(group or "all jobs", ", ".join(f"{cut:.4g}" for cut in own)) for group, own in cuts.items()]
        caption = "A score at or above a cut point goes to the next bin. scheduler.json has every digit."
        if results.role("recommended").routes[0].urgency:
            caption += " The score is the urgency of the class probabilities, from 0 to 1."
        yield Listing("cut_points", "Recommended cut points", caption, ("group", "cut points"), rows)
