"""Write report/index.html for whatever the run holds."""

from pathlib import Path

from pipeline.console import say, show_table, warn
from pipeline.report.contents import Results
from pipeline.report.page import write_report
from pipeline.run import Run
from pipeline.run.candidates import stored_candidates
from pipeline.run.fingerprints import identity
from pipeline.run.folder import Result, files_under
from pipeline.stages import dqn, select, simulate
from queueing.system.description import system_from
from queueing.system.presets import preset


def execute(run: Run) -> Result:
    held, notes = _gather(run)
    selection = held["select"]
    models = [model["name"] for model in held["score"].get("models", [])]
    training = {name: result for name in models if (result := run.result(f"train/{name}"))}

    def work(folder: Path) -> Result:
        candidates, systems = {}, {}
        if selection:
            candidates = run.once(stored_candidates)
            systems = {selection["queue"]: system_from(selection["inputs"]["queue"])}
            systems |= {name: preset(name) for name in held["simulate"].get("other_queues", {})}
        items = write_report(
            Results(**held, training=training, candidates=candidates, systems=systems), folder, notes
        )
        contents = [{"name": item.name, "title": item.title} for item in items]
        return {
            "contents": contents,
            "notes": notes,
            "files": ["index.html", *files_under(folder, "figures")],
        }

    inputs = {name: identity(result) for name, result in held.items() if result}
    return run.step("report", {}, inputs | {"notes": notes}, work)


def _gather(run: Run) -> tuple[dict[str, Result], list[str]]:
    """The results that belong together. With no settings given, the stored selection stands as it is."""
    held = {name: run.result(name) or {} for name in ("select", "simulate", "dqn", "triage", "score")}
    if run.given - {"stage", "run_dir"} or not (held["select"] or held["triage"]):
        held["select"] = run.once(select.execute)
        stale = held["simulate"].get("inputs", {}).get("select") != identity(held["select"])
        if stale or any(key.startswith("simulate.") for key in run.given):
            held["simulate"] = run.once(simulate.execute)
    if not (selection := held["select"]):
        return {name: {} for name in held} | {"triage": held["triage"]}, []
    source = selection["inputs"]["source"]
    fits = {
        "simulate": lambda result: result["inputs"]["select"] == identity(selection),
        "dqn": lambda _: dqn.stored_result(run, run.once(stored_candidates), required=False),
        "triage": lambda result: result["inputs"] == source,
        "score": lambda result: identity(result) == source["scores"],
    }
    left_out = [name for name, fit in fits.items() if held[name] and not fit(held[name])]
    notes = [f"The stored {name} results come from other inputs and are left out." for name in left_out]
    return held | {name: {} for name in left_out}, notes


def show(run: Run, result: Result) -> None:
    for note in result["notes"]:
        warn(note)
    counts = [
        (kind, sum(file.endswith(kind) for file in result["files"])) for kind in (".png", ".pdf", ".csv")
    ]
    show_table(f"Files in {run.folder / 'report' / 'figures'}", ("kind", "files"), counts)
    say(f"\nOpen {run.folder / 'report' / 'index.html'}")
