"""Write the page and its glossary, with every chart as PNG and PDF and all their numbers as CSV."""

import base64
import html
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jinja2

from pipeline.console import cell
from pipeline.decision.findings import Findings
from pipeline.decision.parts import decide, papers_results
from pipeline.exports import write_csv
from pipeline.report import paper_index
from pipeline.report.charts import Chart
from pipeline.report.fonts import font_notes
from pipeline.report.items import Item
from pipeline.report.sections import PAPER, sections_of
from pipeline.run.publishing import PAGE
from pipeline.run.results import ReportEntry, ReportResult
from pipeline.wording.ranking import NAMES_KEY, REGRET_KEY
from queueing.files import atomic, write_text
from queueing.policies import POLICIES
from queueing.policies.network import DQN
from queueing.progress import progress

# Each term has a pattern that finds it, and its meaning.
_TERMS = {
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
    "Load": (r"\bload\b", "The reviewers' time that the jobs need, over the time that they have."),
    "Horizon": ("horizon", "The time for which a simulation runs, from an empty queue."),
    "Pre-emption": ("pre-empt", "An arrival may interrupt a review, which goes on later."),
    "Validation and test rows": (
        "validation|test",
        "Labelled rows. Every choice is made on the first, and measured on the second.",
    ),
    "Held-out": (
        "held-out",
        "On validation rows that were set aside, in turn, while the plan was fitted to the rest.",
    ),
    "Candidate": ("candidate|@", f"A model with a way to sort jobs by it. {NAMES_KEY}"),
    "Bins": (r"\bbins?\b", "Ranges of a model's score. Each has a queue, and a priority, of its own."),
    "MODEL@regret_bins": ("regret_bins", "The bins of highest bin first, where the plan has others."),
    "Base model": (
        "base model",
        "The model called erm, or else the first, cut at the threshold nearest 0.5.",
    ),
    "Regret": ("regret", REGRET_KEY),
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
    terms = terms_in(" ".join([html.unescape(re.sub("<[^>]*>", " ", body)), *drawn]))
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


def _policy_terms() -> Iterator[tuple[str, tuple[str, str]]]:
    for policy in (*POLICIES.values(), DQN):
        names = [name for name in dict.fromkeys([policy.paper_name, policy.name]) if name]
        pattern = "|".join(rf"\b{re.escape(name)}\b" for name in (policy.label, *names))
        term, meaning = (words[0].upper() + words[1:] for words in (policy.label, policy.description))
        yield f"{term} ({', '.join(names)})", (pattern, f"{meaning}.")


def terms_in(text: str) -> dict[str, str]:
    terms = [*_TERMS.items(), *_policy_terms()]
    return {term: meaning for term, (pattern, meaning) in terms if re.search(pattern, text, re.IGNORECASE)}
