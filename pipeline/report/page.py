"""Write the page, with every chart as PNG and PDF and every chart's and table's numbers as CSV."""

import base64
from pathlib import Path
from typing import Any

import jinja2

from pipeline import wording
from pipeline.console import cell
from pipeline.exports import write_csv
from pipeline.report import choice, classifiers, serving
from pipeline.report.charts import Chart
from pipeline.report.contents import Listing, Results
from queueing.files import atomic, write_text
from queueing.progress import progress

_SECTIONS = {
    "The saving": (choice.decision,),
    "Choosing a model": (choice.ranking, choice.against_simulation, choice.heads),
    "Serving orders": (serving.policies, serving.deep_q, serving.workload),
    "Triage": (serving.triage,),
    "The classifiers": (classifiers.accuracy, classifiers.training),
}


def write_report(results: Results, folder: Path, notes: list[str]) -> list[Chart | Listing]:
    wanted = _SECTIONS if results.select else {"Triage": _SECTIONS["Triage"]}
    sections = {
        title: [item for make in makers for item in make(results)] for title, makers in wanted.items()
    }
    items, images = [item for own in sections.values() for item in own], {}
    with atomic(folder / "figures") as scratch, progress("Drawing", len(items)) as report:
        for done, item in enumerate(items, 1):
            write_csv(scratch / f"{item.name}.csv", *item.table())
            if isinstance(item, Chart):
                item.save(png := scratch / f"{item.name}.png", png.with_suffix(".pdf"))
                images[item.name] = base64.b64encode(png.read_bytes()).decode()
            report(done)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("pipeline.report", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = templates.get_template("page.html").render(
        answers=_answers(results, notes), sections=sections, images=images, cell=cell
    )
    write_text(folder / "index.html", page)
    return items


def _answers(results: Results, notes: list[str]) -> dict[str, Any]:
    if not (selection := results.select):
        return {
            "What to do": wording.triage_plan(results.triage),
            "What it rests on": results.triage["notes"] + notes,
        }
    savings = results.simulate.get("savings") or selection["recommended"]["savings"]
    rows = selection["rows"]
    basis = [f"The data: {selection['data']}."]
    if rows:
        tested = f" and tested on {rows['test']:,} others" if rows["test"] else ""
        basis.append(f"The choice was made on {rows['val']:,} rows{tested}.")
    basis.append(
        f"The queue: {selection['queue']}, {len(results.system)} classes at load {selection['load']:.3f}."
    )
    return {
        "What to deploy": [wording.recommendation(selection)],
        "What it saves": wording.saving(savings, wording.is_held_out(selection)),
        "How sure that is": wording.confidence(selection),
        "What it rests on": basis + selection["notes"] + wording.load_warning(selection["load"]) + notes,
    }
