"""Choose the filter level, the toxic level and the number of reviewers."""

from pathlib import Path

from evaluate.reader import header_key
from evaluate.scores import base_model
from evaluate.triage import Search, design_triage
from pipeline.console import say, show_table, warn
from pipeline.inputs import read_source, source_identity
from pipeline.run import Run
from pipeline.run.folder import Result
from pipeline.wording import triage_plan
from queueing.errors import InputError, require_choice
from queueing.system.presets import preset


def execute(run: Run) -> Result:
    settings, seed = run.settings.triage, run.settings.seed

    def work(folder: Path) -> Result:
        table = read_source(run, preset("two_class"))
        model = header_key(settings.model) if settings.model else base_model(table.val.values)
        require_choice("triage.model", model, table.val.values)
        if not table.val.has_scores(model):
            raise InputError(f"Triage needs scores, and {model!r} has only predictions. Add a score column.")
        search = Search(settings.filter_range, settings.filter_level, settings.toxic_level, settings.joint)
        plan = design_triage(table, model, settings.economy, search, settings.load, settings.paths, seed)
        return plan | {"notes": table.notes + plan["notes"], "rows": len(table.val)}

    return run.step("triage", {"triage": settings, "seed": seed}, run.once(source_identity), work)


def show(run: Run, result: Result) -> None:
    for note in result["notes"]:
        warn(note)
    if {"queue", "queue_file"} & run.given and run.settings.stage == "triage":
        warn("Triage takes its rates and costs from triage.economy, and not from the queue.")
    rows = [("ours, by formula", result["filter_level"], result["total_cost"])]
    rows += [("ours, on test rows", result["filter_level"], result["test_total_cost"])]
    for name, check in (result["simulated"] or {}).items():
        rows.append((f"ours, simulated with {name} queues", result["filter_level"], check["total_cost"]))
    rows += [
        (f"precision {row['precision']}", row["filter_level"], row["total_cost"])
        for row in result["baseline"]
    ]
    title = f"Triage ({result['settings']['triage']['name']}) on {result['rows']:,} rows of {result['model']}"
    show_table(title, ("plan", "filter level", "total cost"), rows)
    say("\n" + "\n".join(triage_plan(result)))
