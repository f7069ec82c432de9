"""The part of the report about choosing: the ranking, the cut points, and the paper's Figures 7 to 9."""

from collections.abc import Iterator

import numpy as np

from evaluate.selection.candidates import Candidate
from pipeline.report.charts import Chart, Series
from pipeline.report.contents import Listing, Results
from queueing.theory import regret
from train.heads.recipe import NAMED_HEADS

_REGRET = "regret (cost over a perfect classifier's)"
_MOST = 12


def decision(results: Results) -> Iterator[Chart | Listing]:
    if savings := results.simulate.get("savings") or results.select["recommended"]["savings"]:

        def bars(name: str, title: str, caption: str, labels: dict[str, str]) -> Chart:
            costs, errors = (
                [factor * savings[role][key] for role in labels]
                for key, factor in (("cost", 1), ("stderr", 2))
            )
            series = [Series("cost", list(labels.values()), costs, errors)]
            return Chart(name, title, caption, "bars", "way to serve", "simulated cost of waiting", series)

        rivals = {"fcfs": "first come, first served", "most_accurate": "paper's rule, most accurate"}
        rivals |= {"paper_rule": "paper's rule and choice", "recommended": "recommended"}
        yield bars(
            "savings",
            "What the recommendation saves",
            "Lower is better. Whiskers are two standard errors.",
            rivals,
        )
        steps = {"base": "paper's rule, base model", "index": "+ our serving order", "bins": "+ score bins"}
        caption = f"Each bar adds one change. The base model is {results.role('base').name}."
        yield bars(
            "savings_split",
            "Where the saving comes from",
            caption,
            steps | {"recommended": "+ recommended model"},
        )
    cuts = results.select["recommended"]["cuts"]
    if any(cuts.values()):
        rows = [(group or "all jobs", ", ".join(f"{cut:.4g}" for cut in own)) for group, own in cuts.items()]
        caption = "A score at or above a cut point goes to the next bin. scheduler.json has every digit."
        yield Listing("cut_points", "Recommended cut points", caption, ("group", "cut points"), rows)


def ranking(results: Results) -> Iterator[Chart | Listing]:
    ranked, roles = results.select["candidates"], results.select["roles"].values()
    leading = [row for row in ranked if row["kind"] != "head"][:_MOST]
    shown = [row for row in ranked if row in leading or row["name"] in roles]
    keys: tuple[str, ...] = (
        "regret",
        "naive_regret",
        "test_regret",
        "test_regret_age",
        "cv_regret",
        "accuracy",
    )
    yield Listing(
        "candidates",
        "Candidates",
        "Regret is the cost of waiting in heavy traffic, over that with a perfect classifier. Bins are "
        "fitted to the validation rows, so judge them by the cross-validated (cv) and test columns.",
        ("candidate", *(key.replace("_", " ") for key in keys)),
        [(row["name"], *(row[key] for key in keys)) for row in shown + [r for r in ranked if r not in shown]],
        shown=len(shown),
        digits=4,
    )
    names = [row["name"] for row in shown]
    widths = [(row["interval"][1] - row["interval"][0]) / 2 for row in shown if row["interval"]]
    series = [Series("validation", names, [row["regret"] for row in shown], widths or None)]
    if shown[0]["test_regret"] is not None:
        series.append(Series("test, age index", names, [row["test_regret_age"] for row in shown]))
    caption = (
        "Whiskers have the width of the 95% bootstrap interval."
        if widths
        else "There are no rows to resample."
    )
    yield Chart("regret", "Regret of the leading candidates", caption, "dots", "candidate", _REGRET, series)
    yield from _cutting(results)
    if seeds := results.select["seeds"]:
        keys = ("regret", "test_regret")
        rows = [
            (r["name"], r["seeds"], *((r[k] or {}).get(part) for k in keys for part in ("mean", "sd")))
            for r in seeds
        ]
        headers = ("candidate", "seeds", "regret", "its sd", "test regret", "its sd")
        yield Listing("seeds", "Spread over seeds", "Means and standard deviations.", headers, rows, digits=4)
    cases = sorted(results.select["sensitivity"], key=lambda case: -case["extra_cost"])
    yield Listing(
        "sensitivity",
        "If a cost or rate is off by a factor of two",
        f"The pick, and the share by which keeping {results.select['selected']} would cost more.",
        ("class", "parameter", "factor", "pick", "extra cost"),
        [tuple(case.values()) for case in cases],
        shown=5,
    )


def _cutting(results: Results) -> Iterator[Chart]:
    profiles = results.select["profiles"]
    curves = [Series(p["model"], p["thresholds"], p["regrets"]) for p in profiles[:6]]
    base = results.role("base")
    if not curves and len(own := _thresholds_of(results, base.model)) > 1:
        regrets = [regret(results.system, candidate.val) for candidate in own]
        curves = [Series(base.model, [candidate.routes[0].cuts[0] for candidate in own], regrets)]
    if curves:
        caption = "One threshold for all groups, on validation data."
        yield Chart(
            "regret_by_threshold", "Regret against threshold", caption, "lines", "threshold", "regret", curves
        )
    for profile in (p for p in profiles if p["model"] == results.role("recommended").model):
        series = []
        for method in ("exact", "quantile"):
            trials = [trial for trial in profile["bin_trials"] if trial["method"] == method]
            bins = sorted({trial["bins"] for trial in trials})
            least = [min(trial["cv_regret"] for trial in trials if trial["bins"] == count) for count in bins]
            series.append(Series(f"{method} cut points", bins, least))
        caption = f"For {profile['model']}, each with its best smoothing."
        yield Chart(
            "bins", "How many bins", caption, "lines", "bins in each group", "cross-validated regret", series
        )


def _thresholds_of(results: Results, model: str) -> list[Candidate]:
    own = [c for c in results.candidates.values() if c.model == model and c.kind == "threshold"]
    return sorted(own, key=lambda candidate: candidate.routes[0].cuts)


def against_simulation(results: Results) -> Iterator[Chart]:
    rows = {(row["candidate"], row["policy"]): row for row in results.simulate.get("results", [])}
    base = results.role("base")
    best: dict[str, Candidate] = {}
    for candidate in results.candidates.values():
        if candidate.kind != "bins" and (candidate.name, "pcmu") in rows:
            best.setdefault(candidate.model, candidate)
    own = _thresholds_of(results, base.model)
    panels = {"8a": ("thresholds", own), "8b": ("models", list(dict.fromkeys([*best.values(), *own[-1:]])))}
    for number, (subject, candidates) in panels.items():
        keys = [
            key
            for key in [*((c.name, "pcmu") for c in candidates[:_MOST]), (base.name, "naive")]
            if key in rows
        ]
        if len(keys) > 1 and len(candidates) > 1:
            names, picked = [f"{policy}, {name}" for name, policy in keys], [rows[key] for key in keys]
            errors = [2 * (row["simulated_regret_stderr"] or 0) for row in picked]
            yield Chart(
                f"figure_{number}",
                f"Figure {number}. Theory against simulation: {subject}",
                "Planned on validation data and run on any test data. Whiskers are two standard errors.",
                "bars",
                "policy and candidate",
                "cost over the oracle's",
                [
                    Series("simulated", names, [row["simulated_regret"] for row in picked], errors),
                    Series("theory", names, [row["theoretical_regret"] for row in picked]),
                ],
            )


def heads(results: Results) -> Iterator[Chart]:
    swept = [candidate for candidate in results.candidates.values() if candidate.kind == "head"]
    if not swept:
        return
    base, stack = results.role("base"), np.array([candidate.val for candidate in swept])
    regrets = {row["name"]: row["regret"] for row in results.select["candidates"]}
    measures = {
        "7a": ("accuracy", lambda candidate: candidate.accuracy(candidate.val_counts)),
        "7b": ("accuracy in the worst queue class", lambda candidate: candidate.val.diagonal().min()),
    }
    for number, (label, measure) in measures.items():
        sets = {f"{len(swept)} heads": swept, base.name: [base], "least regret": swept[:1]}
        series = [
            Series(name, list(map(measure, own)), [regrets[c.name] for c in own])
            for name, own in sets.items()
        ]
        caption = "Each dot is a last layer trained under random class weights, on validation data."
        yield Chart(
            f"figure_{number}",
            f"Figure {number}. Regret against {label}",
            caption,
            "scatter",
            label,
            "regret",
            series,
        )
    named = {
        c.model.replace("_", " "): c
        for c in results.candidates.values()
        if c.model in NAMED_HEADS and c.kind != "bins"
    }
    mixes = [
        (name, system)
        for n, (name, system) in enumerate(results.systems.items())
        if not n or name == "rare_toxic"
    ]
    for letter, (name, system) in zip("ab", mixes, strict=False):
        methods = {base.name: base, **named, f"best of {len(swept)}": swept[regret(system, stack).argmin()]}
        series = [Series("validation", list(methods), [regret(system, c.val) for c in methods.values()])]
        if base.test is not None:
            series.append(
                Series(
                    "test", list(methods), [regret(system, c.test, believed=c.val) for c in methods.values()]
                )
            )
        caption = (
            f"The best head is this queue's, on validation. The regret head was fitted to {mixes[0][0]}."
        )
        yield Chart(
            f"figure_9{letter}",
            f"Figure 9{letter}. Training methods, queue {name}",
            caption,
            "dots",
            "method",
            "regret",
            series,
        )
