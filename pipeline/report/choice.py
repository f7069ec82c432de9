"""The part of the report about choosing: the ranking, the cuts, how sure it is, and the paper's Figure 8."""

from collections.abc import Iterator
from dataclasses import astuple

import numpy as np

from evaluate.selection.candidates import Candidate
from evaluate.selection.comparison import PolicyResult
from evaluate.selection.ranking import Spread
from pipeline.report.charts import Chart, Series
from pipeline.report.contents import Listing, Results
from pipeline.report.serving import WHISKERS
from pipeline.wording.sureness import checked_candidate
from queueing.theory import regret
from queueing.theory.stand_in import is_beyond_theory

_REGRET = "regret (cost over a perfect classifier's)"
_MOST = 12
_MOST_CURVES = 6
_METHODS = {
    "curve": "on the fitted curve",
    "exact": "counted, best cuts",
    "quantile": "counted, equal workload",
}


def ranking(results: Results) -> Iterator[Chart | Listing]:
    shown = results.select.leading(_MOST)
    others = [row for row in results.select.candidates if row not in shown]
    yield Listing(
        "candidates",
        "Candidates",
        "Regret is the cost of waiting in heavy traffic, over that with a perfect classifier. Bins are "
        "fitted to the validation rows, so judge them by the cross-validated (cv) and test columns.",
        ("candidate", "regret", "naive regret", "test regret", "test regret age", "cv regret", "accuracy"),
        [
            (
                row.name,
                row.regret,
                row.naive_regret,
                row.test_regret,
                row.test_regret_age,
                row.cv_regret,
                row.accuracy,
            )
            for row in shown + others
        ],
        shown=len(shown),
        digits=4,
    )
    names = [row.name for row in shown]
    widths = [
        max(row.interval[1] - row.regret, row.regret - row.interval[0]) for row in shown if row.interval
    ]
    series = [Series("validation", names, [row.regret for row in shown], widths or None)]
    if results.select.is_held_out:
        series.append(Series("test, age index", names, [row.test_regret_age for row in shown]))
    caption = "There are no rows to resample."
    if widths:
        caption = "Whiskers span the 95% interval, and are as long as its longer side."
    yield Chart("regret", "Regret of the leading candidates", caption, "dots", "candidate", _REGRET, series)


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
    if curves:
        title, caption = "Regret against threshold", "One threshold for all groups, on validation data."
        yield Chart("regret_by_threshold", title, caption, "lines", "threshold", "regret", curves)


def bin_counts(results: Results) -> Iterator[Chart]:
    for profile in results.select.profiles:
        if profile.model != results.role("recommended").model:
            continue
        series = []
        for method, label in _METHODS.items():
            trials = [trial for trial in profile.bin_trials if trial.method == method]
            bins = sorted({trial.bins for trial in trials})
            least = [min(trial.cv_regret for trial in trials if trial.bins == count) for count in bins]
            series += [Series(label, bins, least)] if trials else []
        caption = f"For {profile.model}. Bins are counted only as far as the rows support them."
        yield Chart(
            "bins", "How many bins", caption, "lines", "bins in each group", "cross-validated regret", series
        )


def seeds(results: Results) -> Iterator[Listing]:
    def cells(spread: Spread | None) -> tuple[float | None, float | None]:
        return (spread["mean"], spread["sd"]) if spread else (None, None)

    rows = [
        (row["name"], row["seeds"], *cells(row["regret"]), *cells(row["test_regret"]))
        for row in results.select.seeds
    ]
    if rows:
        headers = ("candidate", "seeds", "regret", "its sd", "test regret", "its sd")
        yield Listing("seeds", "Spread over seeds", "Means and standard deviations.", headers, rows, digits=4)


def sensitivity(results: Results) -> Iterator[Listing]:
    cases = sorted(results.select.sensitivity, key=lambda case: -(case.unchanged_cost or case.extra_cost))
    yield Listing(
        "sensitivity",
        "If a cost or rate is off by a factor of two",
        f"The pick, and the share by which keeping {checked_candidate(results.select)} would cost more: "
        "with new priorities, and with the plan unchanged. These go by regret.",
        ("class", "parameter", "factor", "pick", "extra cost", "unchanged"),
        [astuple(case)[:6] for case in cases],
        shown=5,
    )


def against_simulation(results: Results) -> Iterator[Chart]:
    if not results.simulate or is_beyond_theory(results.system):
        return
    simulated = {(row.candidate, row.policy): row for row in results.simulate.results}
    base = results.role("base")
    best_of_model: dict[str, Candidate] = {}
    for candidate in results.candidates.values():
        if candidate.kind != "bins" and (candidate.name, "pcmu") in simulated:
            best_of_model.setdefault(candidate.model, candidate)
    of_base = results.thresholds_of(base.model)
    models = list(dict.fromkeys([*best_of_model.values(), *of_base[-1:]]))
    for number, subject, candidates in (("8a", "thresholds", of_base), ("8b", "models", models)):
        wanted = [*((candidate.name, "pcmu") for candidate in candidates[:_MOST]), (base.name, "naive")]
        rows = [simulated[key] for key in wanted if key in simulated]
        if len(rows) > 1 and len(candidates) > 1:
            yield _figure_8(number, subject, rows)


def _figure_8(number: str, subject: str, rows: list[PolicyResult]) -> Chart:
    names = [f"{row.policy}, {row.candidate}" for row in rows]
    errors = [0 if np.isnan(row.simulated_regret_stderr) else 2 * row.simulated_regret_stderr for row in rows]
    return Chart(
        f"figure_{number}",
        f"Figure {number}. Theory against simulation: {subject}",
        f"Planned on validation data and run on any test data. {WHISKERS}",
        "bars",
        "policy and candidate",
        "cost over the oracle's",
        [
            Series("simulated", names, [row.simulated_regret for row in rows], errors),
            Series("theory", names, [row.theoretical_regret for row in rows]),
        ],
    )
