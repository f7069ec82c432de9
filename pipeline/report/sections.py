"""Which charts and tables a report has, and in what order. A team's has none that are only the paper's."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from pipeline.decision.findings import Findings, Results
from pipeline.report import choice, classifiers, paper_figures, paper_index, replay, serving, staffing, triage
from pipeline.report.items import Item, Section

PAPER = "The paper's figures"

# Each function yields its charts and tables, or none if the run lacks their results.
Makers = list[Callable[[Results], Iterable[Item]]]
_PLAN: Makers = [serving.over_rivals, serving.queue_times, serving.step_by_step]
_CHOICE: Makers = [
    choice.short_list,
    choice.ranking,
    choice.gaps,
    choice.thresholds,
    choice.bin_counts,
    paper_figures.regret_against_accuracy,
    paper_figures.training_methods,
    choice.seeds,
    choice.sensitivity,
]
_ORDERS: Makers = [serving.differences, paper_figures.deep_q, serving.service_by_class]
_CLASSIFIERS: Makers = [classifiers.accuracy, classifiers.confusion, classifiers.training]
_ONLY_THE_PAPERS: Makers = [paper_figures.policies, paper_figures.workload, paper_figures.against_simulation]


def sections_of(found: Findings) -> tuple[list[Section], list[Item]]:
    """Also the items that are left out, as they have nothing to show."""
    sections, left_out = [], []
    for section in _every_section(found):
        sections.append(replace(section, items=[item for item in section.items if item.has_something()]))
        left_out += [item for item in section.items if not item.has_something()]
    if found.is_reproduction:
        sections = _with_the_papers_first(sections)
    return [section for section in sections if section.items or section.lines], left_out


def _every_section(findings: Findings) -> Iterable[Section]:
    results = findings.results

    def made(makers: Makers) -> list[Item]:
        return [item for make in makers for item in make(results)] if results else []

    if results:
        yield Section("The plan", [*made(_PLAN), *serving.whole_rule(findings)])
    if findings.staff:
        yield staffing.section(findings.staff, is_the_decision=not results)
    if findings.replay:
        yield replay.section(findings.replay, is_the_decision=not (results or findings.staff))
    if results:
        yield Section("How it was chosen", made(_CHOICE), choice.in_words(results))
    yield Section("Other orders", made(_ORDERS))
    if findings.triage:
        yield triage.section(findings.triage, has_cases=findings.is_reproduction)
    yield Section("The classifiers", made(_CLASSIFIERS))
    if findings.is_reproduction:
        yield Section(PAPER, made(_ONLY_THE_PAPERS))


def _with_the_papers_first(sections: list[Section]) -> list[Section]:
    numbered = [item for section in sections for item in section.items if item.number]
    numbered.sort(key=lambda item: paper_index.ORDER.index(item.number))
    papers: list[Item] = [
        replace(item, name=paper_index.name_of(item.number), title=f"{item.number}. {item.title}")
        for item in numbered
    ]
    rest = [replace(own, items=[item for item in own.items if not item.number]) for own in sections]
    source = "Their numbers are computed from this run, unless a caption says otherwise."
    source += " experiment=paper needs a GPU; experiment=demo makes the same figures from generated comments."
    return [Section(PAPER, papers, [source]), *rest]
