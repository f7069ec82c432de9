"""The part of the report about choosing: the ranking, the cuts, and how sure it is."""

from collections.abc import Iterator
from dataclasses import astuple

import numpy as np

from evaluate.selection import Ranked
from pipeline.console import Table, share
from pipeline.decision.findings import Results
from pipeline.report.charts import Chart, Series
from pipeline.report.items import Listing
from pipeline.wording import ranking as words
from pipeline.wording.names import REGRETS
from pipeline.wording.ranking import seeds_figures, seeds_key, seeds_table
from pipeline.wording.sureness import checked_candidate, how_sure
from queueing.theory import regret

_MOST = 8
_MOST_CURVES = 6
_METHODS = {
    "curve": "on the fitted curve",
    "exact": "counted, best cuts",
    "quantile": "counted, equal workload",
}


def in_words(results: Results) -> list[str]:
    return how_sure(results.select, results.system)


def _is_chosen_by_simulation(results: Results) -> bool:
    return words.is_chosen_by_simulation(results.select, results.system)


def short_list(results: Results) -> Iterator[Listing]:
    if _is_chosen_by_simulation(results):
        caption = " ".join(
            [
                "Simulated on rows that each plan was not fitted to.",
                *words.tried_key(results.select, results.system),
            ]
        )
        table = words.tried_table(results.select, results.system)
        yield Listing("short_list", "The short list", caption, *table)


def _leading(results: Results) -> list[Ranked]:
    return words.leading(results.select, results.candidates, _MOST)


def ranking(results: Results) -> Iterator[Chart | Listing]:
    shown = _leading(results)
    rows = shown + [row for row in results.select.candidates if row not in shown]
    caption = " ".join(words.ranking_key(results.select, shown))
    if _is_chosen_by_simulation(results):
        caption = f"{words.REGRET_KEY} For a team it only makes the short list, and simulation decides."
    table = words.ranking_table(results.select, rows)
    yield Listing(
        "candidates", "Candidates", caption, *table, shown=len(shown), digits=4, whole=_every_figure(rows)
    )
    if _is_chosen_by_simulation(results):
        return
    names = [row.name for row in shown]
    series = [
        Series(REGRETS["regret"], names, [row.regret for row in shown], *_ends([r.interval for r in shown]))
    ]
    if shown[0].cv_regret is not None:
        series.append(Series(REGRETS["cv_regret"], names, [row.cv_regret for row in shown]))
    if results.select.is_held_out:
        series.append(Series(REGRETS["test_regret_age"], names, [row.test_regret_age for row in shown]))
    caption = "Lower is better."
    if any(row.interval for row in shown):
        caption += (
            " The 95% intervals are for jobs to come. They lean high, as a leader was fitted and picked here."
        )
    if len(shown) > 1:
        yield Chart(
            "regret", "Regret of the leading candidates", caption, "dots", "candidate", "regret", series
        )


def _every_figure(rows: list[Ranked]) -> Table:
    keys = ("regret", "naive_regret", "test_regret", "test_regret_age", "cv_regret", "accuracy")
    headers = ("candidate", *(key.replace("_", " ") for key in keys))
    return headers, [(row.name, *(getattr(row, key) for key in keys)) for row in rows]


def _ends(intervals: list[tuple[float, float] | None]) -> np.ndarray:
    return np.array([own or (np.nan, np.nan) for own in intervals]).T


def gaps(results: Results) -> Iterator[Chart]:
    zero = results.select.selected
    rows = [row for row in _leading(results) if row.gap_interval and row.name != zero]
    if not rows or _is_chosen_by_simulation(results):
        return
    ends = _ends([row.gap_interval for row in rows])
    series = Series("gap", [row.name for row in rows], [row.gap for row in rows], *ends)
    caption = "On validation rows. The 95% intervals are of the paired difference. Lower is better."
    title, label = f"Each candidate against {zero}", f"validation regret, less that of {zero}"
    yield Chart("regret_gaps", title, caption, "differences", "candidate", label, [series])


def thresholds(results: Results) -> Iterator[Chart]:
    curves = [
        Series(profile.model, profile.thresholds.tolist(), profile.regrets.tolist())
        for profile in results.select.profiles[:_MOST_CURVES]
        if len(profile.thresholds)
    ]
    base = results.role("base")
    if not curves and len(own := results.thresholds_of(base.model)) > 1:
        regrets = [regret(results.system, candidate.val) for candidate in own]
        curves = [Series(base.model, [candidate.routes[0].cuts[0] for candidate in own], regrets)]
    if curves and not _is_chosen_by_simulation(results):
        title, caption = "Regret against threshold", "One threshold for all groups, on validation data."
        yield Chart("regret_by_threshold", title, caption, "lines", "threshold", REGRETS["regret"], curves)


def bin_counts(results: Results) -> Iterator[Chart]:
    for profile in results.select.profiles:
        if profile.model != results.role("recommended").model or _is_chosen_by_simulation(results):
            continue
        series = []
        for method, label in _METHODS.items():
            trials = [trial for trial in profile.bin_trials if trial.method == method]
            bins = sorted({trial.bins for trial in trials})
            least = [min(trial.cv_regret for trial in trials if trial.bins == count) for count in bins]
            series += [Series(label, bins, least)] if trials else []
        caption = f"For {profile.model}. The plan adds bins while the fitted curve gains by them."
        yield Chart(
            "bins",
            "How many bins",
            caption,
            "lines",
            "most bins allowed in a group",
            REGRETS["cv_regret"],
            series,
        )


def seeds(results: Results) -> Iterator[Listing]:
    if summaries := results.select.seeds:
        caption = " ".join(seeds_key(summaries, results.select.is_held_out))
        yield Listing(
            "seeds", "Spread over seeds", caption, *seeds_table(summaries), whole=seeds_figures(summaries)
        )


def sensitivity(results: Results) -> Iterator[Listing]:
    cases = sorted(results.select.sensitivity, key=lambda case: -(case.unchanged_cost or case.extra_cost))
    if not any(round(case.unchanged_cost or case.extra_cost, 3) for case in cases):
        return
    if _is_chosen_by_simulation(results):  # these go by regret, which is then only a guide
        return
    yield Listing(
        "sensitivity",
        "If a cost or rate is off by a factor of two",
        f"The pick, and the share by which keeping {checked_candidate(results.select)} would cost more: "
        "with new priorities, and with the plan unchanged. These go by regret.",
        ("class", "parameter", "factor", "pick", "extra cost", "unchanged"),
        [(*astuple(case)[:4], share(case.extra_cost), share(case.unchanged_cost or 0)) for case in cases],
        shown=5,
    )
