"""Render the report as one HTML page, with its charts as PNG, PDF and CSV, and tables as CSV and LaTeX."""

import base64
import html
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import jinja2

from pipeline.console import format_cell
from pipeline.exports import write_csv
from pipeline.report import (
    classifiers,
    drift,
    latex,
    paper_figures,
    policies,
    replay,
    reproduction,
    rule,
    savings,
    selection,
    staffing,
    triage,
)
from pipeline.report.charts import save_chart
from pipeline.report.content import Chart, Command, Item, Section, Summary
from pipeline.report.findings import Findings
from pipeline.report.fonts import font_notes
from pipeline.report.formatting import CANDIDATE_NOTE, REGRET_NOTE, capitalised
from pipeline.report.service import load_warning
from pipeline.report.summary import summarise
from pipeline.run.publishing import PAGE
from pipeline.run.results import ReportEntry, ReportResult
from queueing.files import atomic, write_text
from queueing.policies import POLICIES
from queueing.policies.network import DQN
from queueing.progress import progress
from queueing.system.description import system_from

# By term: a pattern that finds it on the page, and its meaning.
_GLOSSARY = {
    "Cost of waiting": (
        "cost",
        "The sum of each job's cost for its time in the system, as the queue sets it.",
    ),
    "Queue time": (
        "queue time",
        "From a job's arrival to the start of its review, over the jobs that were served.",
    ),
    "Time to decision": (
        "to decision|target",
        "From arrival to the end of the review. Targets are set in it.",
    ),
    "Target": ("target", "A service level target (SLA): a share of jobs to be done within a given time."),
    "Weighted lateness": (
        "weighted lateness",
        "Time past the targets, weighted by class. It stands in for a cost where only targets are given.",
    ),
    "Abandonment": ("abandon", "A job leaves the queue before anyone reviews it."),
    "Policy": ("polic(y|ies)", "The rule by which a free reviewer picks the next job."),
    "Baseline": ("baseline", "A simple policy that teams run today, against which the plan is measured."),
    "Confidence interval": (
        "confidence interval|significant",
        "It holds the true value 95 times in 100. A difference is significant if its interval excludes 0.",
    ),
    "Common random numbers": (
        "common random",
        "Every strategy is simulated on the same jobs, which makes their differences more precise.",
    ),
    "Load": (r"\bload\b", "The reviewers' time that the jobs need, over the time that they have."),
    "Horizon": ("horizon", "The time for which a simulation runs, from an empty queue."),
    "Pre-emption": ("pre-empt", "An arrival may interrupt a review, which goes on later."),
    "Validation and test rows": (
        "validation|test",
        "Labelled rows. Every choice is made on the first, and measured on the second.",
    ),
    "Held-out": (
        "held-out",
        "Cross-validated: on validation rows that the plan was not fitted to.",
    ),
    "Candidate": ("candidate|@", f"A model with a way to sort jobs by it. {CANDIDATE_NOTE}"),
    "Bins": (r"\bbins?\b", "Ranges of a model's score. Each has a queue, and a priority, of its own."),
    "MODEL@regret_bins": ("regret_bins", "The bins of highest bin first, where the plan has others."),
    "Base model": (
        "base model",
        "The model called erm, or else the first, cut at the threshold nearest 0.5.",
    ),
    "Regret": ("regret", REGRET_NOTE),
    "Validation regret": (
        "validation regret",
        "Regret on the validation rows' confusion matrix. It is the paper's criterion.",
    ),
    "Test regret": (
        "test regret",
        "Regret when priorities come from validation rows, and mistakes from test rows. By length is under "
        "the paper's rule, and by age under a rule that goes by waits, as a deployed plan does.",
    ),
    "Simulated regret": ("simulated regret", "The simulated cost over that with the true classes known."),
    "Head": (r"\bheads?\b(?! count)|head_", "A model's last layer, trained again under other class weights."),
    "Confusion matrix": ("confusion", "The share of each true class that joins each queue."),
    "The paper": ("paper", "Lee, Namkoong and Zeng, “Design and Scheduling of an AI-based Queueing System”."),
    "Replay": (
        "replay",
        "The log's own jobs, with their arrivals and handling times, served again in some order.",
    ),
}


def write_report(findings: Findings, folder: Path, notes: list[str]) -> ReportResult:
    """Write the page and its files. The result has the `notes`, and any on missing fonts."""
    summary = summarise(findings)
    if summary.chart and not summary.chart.is_informative():
        summary.chart = None
    sections = _sections(findings, summary)
    items: list[Item] = [item for item in (summary.chart, summary.table) if item]
    items += [item for section in sections for item in section.items]
    charts = [item for item in items if isinstance(item, Chart)]
    notes = notes + font_notes(" ".join(chart.text() for chart in charts))
    in_summary = " ".join([*summary.actions, *summary.warnings])
    summary.warnings += [note for note in [*notes, *_stage_notes(findings)] if note not in in_summary]

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("pipeline.report", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    templates.tests["command"] = lambda paragraph: isinstance(paragraph, Command)
    render = partial(
        templates.get_template("page.html").render, summary=summary, sections=sections, cell=format_cell
    )
    images = _write_files(items, folder / "figures")
    # The glossary has the terms that the page uses, so the page is first rendered without it.
    body = render(images=dict.fromkeys(images, ""), glossary={}).partition("<body>")[2]
    text = " ".join([html.unescape(re.sub("<[^>]*>", " ", body)), *(chart.text() for chart in charts)])
    write_text(folder / PAGE, render(images=images, glossary=_glossary_for(text)))
    return ReportResult([ReportEntry(item.name, item.title) for item in items], notes)


def _sections(findings: Findings, summary: Summary) -> list[Section]:
    """Return the page's sections in order, without whatever has nothing to show."""
    sections = list(_topic_sections(findings, summary))
    if findings.is_reproduction:
        sections = reproduction.with_papers_figures_first(findings, sections)
        if findings.selection:
            tables = reproduction.result_tables(findings.selection)
            sections.insert(0, Section("The paper's results", items=[*tables], is_open=True))
    sections = [replace(s, items=[item for item in s.items if item.is_informative()]) for s in sections]
    return [section for section in sections if section.items or section.paragraphs]


def _topic_sections(findings: Findings, summary: Summary) -> Iterator[Section]:
    results = findings.selection
    yield rule.section(findings, summary)
    if results:
        yield savings.section(results)
    if findings.staff:
        yield staffing.section(findings, findings.staff)
    if findings.replay:
        system = system_from(findings.replay.queue)
        yield replay.section(findings.replay, system, is_the_decision=not (results or findings.staff))
        if findings.replay.drift:
            yield drift.section(findings.replay.drift, system)
    if results:
        yield selection.section(results)
        yield policies.section(results)
        yield paper_figures.section(results)
        yield classifiers.section(results)
    if findings.triage:
        yield triage.section(findings.triage, has_papers_cases=findings.is_reproduction)
    yield Section("What was read", _reading(findings))


def _reading(findings: Findings) -> list[str]:
    """Say which column was taken as what."""
    results = findings.selection and findings.selection.select, findings.staff and findings.staff.head_count
    readings = [result.reading for result in (*results, findings.replay) if result]
    return list(dict.fromkeys(sentence for reading in readings for sentence in reading))


def _stage_notes(findings: Findings) -> list[str]:
    """Return the notes that the stages printed as they ran, once each."""
    notes = []
    if findings.selection:
        notes += [*findings.selection.select.notes, *load_warning(findings.selection.system)]
    if findings.staff:
        notes += findings.staff.head_count.notes
    if findings.triage:
        is_the_decision = not (findings.selection or findings.staff or findings.replay)
        notes += [note if is_the_decision else f"In triage: {note}" for note in findings.triage.plan.notes]
    if findings.replay:
        notes += [*findings.replay.log.notes, *findings.replay.notes]
    return list(dict.fromkeys(notes))


def _write_files(items: list[Item], folder: Path) -> dict[str, str]:
    """Write each item's files. Return each chart's image for the page in base 64, by its name."""
    images = {}
    with atomic(folder) as draft, progress("Drawing", len(items)) as report_progress:
        draft.mkdir()
        for done, item in enumerate(items, 1):
            write_csv(draft / f"{item.name}.csv", *item.as_csv())
            if isinstance(item, Chart):
                image = save_chart(item, draft / f"{item.name}.png", draft / f"{item.name}.pdf")
                images[item.name] = base64.b64encode(image).decode()
            else:
                write_text(draft / f"{item.name}.tex", latex.render(item))
            report_progress(done)
    return images


def _glossary_for(text: str) -> dict[str, str]:
    """Return the meaning of each term and policy that the text mentions."""
    entries = dict(_GLOSSARY)
    for policy in (*POLICIES.values(), DQN):
        names = [name for name in dict.fromkeys([policy.paper_name, policy.name]) if name]
        pattern = "|".join(rf"\b{re.escape(name)}\b" for name in (policy.label, *names))
        term = f"{capitalised(policy.label)} ({', '.join(names)})"
        entries[term] = pattern, f"{capitalised(policy.description)}."
    return {term: meaning for term, (pattern, meaning) in entries.items() if re.search(pattern, text, re.I)}
