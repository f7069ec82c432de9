"""The spread over seeds, as a table."""

from collections.abc import Sequence
from typing import Any

from evaluate.selection.seeds import SeedSummary, Spread
from pipeline.console import Table, cell
from pipeline.wording.names import REGRETS
from pipeline.wording.ranking import filled_table
from queueing.policies import policy_named

_COLUMNS = {
    **{key: REGRETS[key] for key in ("regret", "cv_regret", "test_regret_age", "test_regret")},
    "cost": "cost",
    "auc": "AUC",
    "worst_group_accuracy": "worst-group accuracy",
}


def spread_in_words(spread: Spread | None) -> str | None:
    return f"{cell(spread['mean'], 3)} ± {spread['sd']:.3f}" if spread else None


def _spreads(summary: SeedSummary) -> dict[str, Any]:
    """Bins are served by age, so their regret by length describes no plan."""
    spreads = {key: summary.get(key) for key in _COLUMNS}
    return spreads | {"test_regret": None} if summary["name"].endswith("@bins") else spreads


def seeds_table(summaries: Sequence[SeedSummary]) -> Table:
    """Return each figure as its mean ± its standard deviation, without the columns that are empty."""
    spreads = list(map(_spreads, summaries))
    return filled_table(
        {
            "candidate": [summary["name"] for summary in summaries],
            "seeds": [summary["seeds"] for summary in summaries],
            **{header: [spread_in_words(row[key]) for row in spreads] for key, header in _COLUMNS.items()},
        }
    )


def seeds_figures(summaries: Sequence[SeedSummary]) -> Table:
    """Return the same as numbers, with a column for each mean and each standard deviation."""
    headers = [header + ending for header in _COLUMNS.values() for ending in ("", ", sd")]
    rows: list[tuple[object, ...]] = []
    for summary in summaries:
        figures = [spread and spread[key] for spread in _spreads(summary).values() for key in ("mean", "sd")]
        rows.append((summary["name"], summary["seeds"], *figures))
    return ("candidate", "seeds", *headers), rows


def seeds_key(summaries: Sequence[SeedSummary], is_held_out: bool) -> list[str]:
    first, split = summaries[0], "test" if is_held_out else "validation"
    lines = [
        "Each figure is a mean ± a standard deviation. The seeds share their rows, whose noise is left out.",
        f"AUC and accuracy are on {split} rows, and the worst group is one of the queue's classes.",
    ]
    if first.get("cost"):
        lines.append(
            f"Cost is simulated on {split} rows in the plan's order, {policy_named(first['policy']).label}."
        )
    return lines
