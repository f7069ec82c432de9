"""Rank the candidates by regret, recommend a plan, and export the scheduler and the models."""

from dataclasses import fields
from pathlib import Path

import numpy as np

from evaluate.selection.decision import decide
from evaluate.selection.profiles import profiles
from evaluate.selection.results import Workings
from pipeline import inputs
from pipeline.console import cell, say, show_table, warn
from pipeline.run import Run
from pipeline.run.candidates import CANDIDATES, store_candidates
from pipeline.run.fingerprints import identity
from pipeline.run.folder import Result, files_under
from pipeline.stages import confusion, sweep
from pipeline.wording import decision, load_warning
from queueing.files import remove, write_json
from queueing.system.description import describe

SCHEDULER = "scheduler.json"
_SHOWN = 10


def execute(run: Run) -> Result:
    settings, system = run.settings, run.once(inputs.load_system)
    run.once(confusion.execute)
    swept = inputs.uses_own_models(run) and "sweep" in settings.stages

    def work(folder: Path) -> Result:
        candidates = run.once(inputs.load_candidates)
        table = None if settings.published else run.once(inputs.load_table)
        if swept:
            heads, table = sweep.load_heads(run)
            candidates = [*candidates, *heads]
        selection = decide(system, candidates, table, settings.select, settings.seed)
        workings = selection.workings
        write_json(folder / SCHEDULER, workings.plan.document())
        store_candidates(folder, workings.candidates)
        models = _export_models(run, workings, folder, swept)
        result = {field.name: getattr(selection, field.name) for field in fields(selection) if field.repr}
        return result | {
            "roles": {role: candidate.name for role, candidate in workings.roles.items()},
            "profiles": profiles(table, workings.validated.values()) if table else [],
            "data": inputs.source_description(run),
            "rows": table and {"val": len(table.val), "test": len(table.test or ())},
            "queue": inputs.queue_name(run),
            "load": system.load,
            "models": models,
            "files": [SCHEDULER, CANDIDATES, *files_under(folder, *set(models.values()))],
        }

    used = {"thresholds": settings.thresholds, "select": settings.select, "seed": settings.seed}
    given = {"source": run.once(inputs.source_identity), "queue": describe(system)}
    given |= {"sweep": identity(run.once(sweep.execute))} if swept else {}
    return run.step("select", used, given, work)


def _export_models(run: Run, workings: Workings, folder: Path, swept: bool) -> dict[str, str]:
    """The folder of the selected and of the recommended model, which is one folder if they are one model."""
    selected, recommended = workings.roles["selected"], workings.roles["recommended"]
    places = {
        "selected": "model",
        "recommended": "model" if recommended.model == selected.model else "recommended",
    }
    places = places if inputs.uses_own_models(run) else {}
    for role, place in (("selected", "model"), ("recommended", "recommended")):
        if places.get(role) != place:
            remove(folder / place)
            continue
        from train.model.classifier import export_model

        candidate, head = workings.roles[role], None
        source = candidate.model
        if swept and source in (heads := run.once(sweep.execute))["names"]:
            source, head = (
                heads["base"],
                np.load(run.folder / "sweep" / sweep.HEADS)[heads["names"].index(source)],
            )
        threshold = 0.5 if candidate.kind == "bins" else candidate.routes[0].cuts[0]
        export_model(run.folder / "train" / source / "model", folder / place, threshold, head)
    return places


def show(run: Run, result: Result) -> None:
    for note in (*result["notes"], *load_warning(result["load"])):
        warn(note)
    candidates = result["candidates"]
    leaders = [row["name"] for row in candidates if row["kind"] != "head"][:_SHOWN]
    keys: tuple[str, ...] = ("regret", "naive_regret", "test_regret", "cv_regret", "accuracy")
    rows = [
        (
            row["name"],
            *(row[key] for key in keys),
            row["interval"] and "{:.3f} to {:.3f}".format(*row["interval"]),
        )
        for row in candidates
        if row["name"] in (*leaders, *result["roles"].values())
    ]
    title = f"{len(rows)} of {len(candidates)} candidates by validation regret, at load {result['load']:.3f}"
    show_table(title, ("candidate", *keys, "95% interval"), rows, digits=5)
    if result["seeds"]:
        keys = ("regret", "test_regret", "accuracy")
        spreads = [
            (
                row["name"],
                row["seeds"],
                *(row[k] and f"{cell(row[k]['mean'])} ± {row[k]['sd']:.4f}" for k in keys),
            )
            for row in result["seeds"]
        ]
        show_table("Mean and standard deviation over seeds", ("candidate", "seeds", *keys), spreads)
    say("\n" + "\n".join(decision(result, result["recommended"]["savings"])))
    say(f"The scheduler to deploy is {run.folder / 'select' / SCHEDULER}")
