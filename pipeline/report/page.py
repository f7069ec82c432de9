"""Write the page, with every chart as PNG and PDF and every chart's and table's numbers as CSV."""

import base64
from collections.abc import Callable, Iterable
from pathlib import Path

import jinja2

from evaluate.replay.results import Replay
from pipeline.console import cell
from pipeline.exports import write_csv
from pipeline.report import choice, classifiers, heads, replay, savings, serving, staffing, triage
from pipeline.report.charts import Chart
from pipeline.report.contents import Listing, Results, StaffResults, TriageResults
from pipeline.wording import plan as wording
from pipeline.wording import staffing as staff_wording
from pipeline.wording import sureness as sureness_wording
from pipeline.wording import team as team_wording
from queueing.files import atomic, write_text
from queueing.progress import progress

Item = Chart | Listing

_BASIS = "What it rests on"
# Each function yields its charts and tables, or none if the run lacks their results.
_SECTIONS: dict[str, list[Callable[[Results], Iterable[Item]]]] = {
    "The saving": [savings.costs, savings.service, savings.cut_points],
    "Choosing a model": [
        choice.ranking,
        choice.thresholds,
        choice.bin_counts,
        choice.seeds,
        choice.sensitivity,
        choice.against_simulation,
        heads.regret_against_accuracy,
        heads.training_methods,
    ],
    "Serving orders": [
        serving.policies,
        serving.waits,
        serving.service_by_class,
        serving.deep_q,
        serving.workload,
    ],
    "Staffing": [],  # these three need no selection, and are filled in apart
    "The log, replayed": [],
    "Triage": [],
    "The classifiers": [classifiers.accuracy, classifiers.training],
}


def write_report(
    results: Results | None,
    staffed: StaffResults | None,
    triaged: TriageResults | None,
    replayed: Replay | None,
    folder: Path,
    notes: list[str],
) -> list[Item]:
    sections: dict[str, list[Item]] = {}
    answers = {}
    if results:
        for title, makers in _SECTIONS.items():
            sections[title] = [item for make in makers for item in make(results)]
        answers = _answers(results)
    elif triaged:
        answers = {"What to do": wording.triage_plan(triaged.plan), _BASIS: triaged.plan.notes}
    basis = answers.pop(_BASIS, [])
    if staffed:
        sections["Staffing"] = list(staffing.head_count(staffed))
        answers["How many reviewers"] = [
            *staff_wording.head_count(staffed.head_count, staffed.system),
            *(note for note in staffed.head_count.notes if note not in basis),
        ]
    if replayed:
        sections["The log, replayed"] = list(replay.items(replayed))
        answers |= replay.answers(replayed)
    if triaged:
        sections["Triage"] = list(triage.plan_and_cases(triaged))
    answers[_BASIS] = basis + notes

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
        answers=answers, sections=sections, images=images, cell=cell
    )
    write_text(folder / "index.html", page)
    return items


def _answers(results: Results) -> dict[str, list[str]]:
    selection, system = results.select, results.system
    best = selection.recommended
    basis = [f"The data: {selection.data}.", *selection.reading]
    if rows := selection.rows:
        tested = f" and tested on {rows.test:,} others" if rows.test else ""
        basis.append(f"The choice was made on {rows.val:,} rows{tested}.")
    basis.append(f"The queue: {selection.queue}, {len(results.system)} classes at load {selection.load:.3f}.")
    basis += [team_wording.assumptions(system), *team_wording.derived_costs(best, system)]
    return {
        "What to deploy": [wording.recommendation(best, system)],
        "What it saves": wording.saving(results.savings, selection, system),
        "What jobs get": team_wording.service(results.savings, system),
        "If the queue were shared": team_wording.sharing(best.sharing),
        "How sure that is": sureness_wording.how_sure(selection, system),
        "The paper's criterion": [wording.selected(selection)],
        _BASIS: basis + selection.notes + wording.load_warning(system),
    }
