"""The part of the report about the recommendation: what it saves, and its cut points."""

from collections.abc import Iterator

from pipeline.report.charts import Chart, Series
from pipeline.report.contents import Listing, Results

_RIVALS = {
    "fcfs": "first come, first served",
    "most_accurate": "paper's rule, most accurate",
    "paper_rule": "paper's rule and choice",
    "recommended": "recommended",
}
_STEPS = {
    "base": "paper's rule, base model",
    "index": "+ our serving order",
    "bins": "+ score bins",
    "recommended": "+ recommended model",
}


def costs(results: Results) -> Iterator[Chart]:
    if not results.savings:
        return

    def bars(name: str, title: str, caption: str, labels: dict[str, str]) -> Chart:
        ways = [results.savings[role] for role in labels]
        series = Series(
            "cost", list(labels.values()), [way.cost for way in ways], [2 * way.stderr for way in ways]
        )
        return Chart(name, title, caption, "bars", "way to serve", "simulated cost of waiting", [series])

    caption = "Lower is better. Whiskers are two standard errors."
    yield bars("savings", "What the recommendation saves", caption, _RIVALS)
    caption = f"Each bar adds one change. The base model is {results.role('base').name}."
    yield bars("savings_split", "Where the saving comes from", caption, _STEPS)


def cut_points(results: Results) -> Iterator[Listing]:
    cuts = results.select.recommended.cuts
    if any(cuts.values()):
        rows = [(group or "all jobs", ", ".join(f"{cut:.4g}" for cut in own)) for group, own in cuts.items()]
        caption = "A score at or above a cut point goes to the next bin. scheduler.json has every digit."
        yield Listing("cut_points", "Recommended cut points", caption, ("group", "cut points"), rows)
