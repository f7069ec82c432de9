"""Write the page, with every chart as PNG and PDF and every chart's and table's numbers as CSV."""

import base64
import html
import re
from functools import partial
from pathlib import Path

import jinja2

from pipeline.console import cell
from pipeline.decision.findings import Findings
from pipeline.decision.paper import papers_results
from pipeline.decision.parts import decide
from pipeline.exports import write_csv
from pipeline.report import glossary, paper_index
from pipeline.report.charts import Chart
from pipeline.report.fonts import font_notes
from pipeline.report.items import Item
from pipeline.report.sections import PAPER, sections_of
from pipeline.run.results import ReportEntry, ReportResult
from pipeline.run.stale_report import PAGE
from queueing.files import atomic, write_text
from queueing.progress import progress


def write_report(findings: Findings, folder: Path, notes: list[str]) -> ReportResult:
    """Write the page and its files. The result has the `notes`, and any on missing fonts."""
    sections, left_out = sections_of(findings)
    items = [item for section in sections for item in section.items]
    notes = notes + font_notes(" ".join(item.text() for item in items if isinstance(item, Chart)))
    index = paper_index.index(findings, items, left_out) if findings.is_reproduction else []
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("pipeline.report", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    render = partial(
        templates.get_template("page.html").render,
        decision=decide(findings),
        papers_results=papers_results(findings),
        notes=list(dict.fromkeys([*notes, *findings.notes])),
        sections=sections,
        leading=int(sections[0].title == PAPER) if sections else 0,
        index=index,
        name_of=paper_index.name_of,
        cell=cell,
    )
    images = _write_files(items, folder / "figures")
    drawn = [str(item.table()) for item in items if isinstance(item, Chart)]
    body = render(images=dict.fromkeys(images, ""), terms={}).partition("<body>")[2]
    terms = glossary.terms_in(" ".join([html.unescape(re.sub("<[^>]*>", " ", body)), *drawn]))
    write_text(folder / PAGE, render(images=images, terms=terms))
    return ReportResult([ReportEntry(item.name, item.title) for item in items], notes)


def _write_files(items: list[Item], folder: Path) -> dict[str, str]:
    """Returns each chart's PNG in base 64, by its name."""
    images = {}
    with atomic(folder) as scratch, progress("Drawing", len(items)) as report:
        scratch.mkdir()
        for done, item in enumerate(items, 1):
            write_csv(scratch / f"{item.name}.csv", *item.table())
            if isinstance(item, Chart):
                item.save(png := scratch / f"{item.name}.png", png.with_suffix(".pdf"))
                images[item.name] = base64.b64encode(png.read_bytes()).decode()
            report(done)
    return images
