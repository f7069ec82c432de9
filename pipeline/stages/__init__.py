"""Run a command's stages in order, and end on the decision.

Each stage is a module here, with these functions:

- `execute(run)` does the work, after that of any stage it needs, and returns the result.
- `show(run, result)` prints what was read and any notes, in a few lines.
- `show_tables(run, result)`, if it has one, prints the details for a command that asks for that stage alone.
"""

from dataclasses import replace
from importlib import import_module

from evaluate.inputs.questions import OpenQuestions
from pipeline.checks import check_before_work
from pipeline.example import tolerating_staff_error, without_inapplicable_stages, write_example
from pipeline.inputs import is_explicit_simulation, with_models_beside_scores, with_queue_file_scores
from pipeline.report import reproduction, savings, selection, terminal
from pipeline.report.findings import Findings, StoredStages, keep_consistent
from pipeline.report.summary import summarise
from pipeline.run import Run
from pipeline.run.folder import capped_requeues
from pipeline.run.publishing import PAGE
from pipeline.run.stored import digest

_DECIDING_STAGES = {"select", "simulate", "staff", "replay", "triage", "report"}


def run_stages(run: Run) -> None:
    """Execute and show each stage that the command asks for."""
    try:
        _run_stages(with_queue_file_scores(run))
    except OpenQuestions as questions:
        if questions.prefix == "data.":  # a queue file has no say in how comments are read
            raise
        draft = f"For a queue file with each decision and its alternatives, run: {run.command('stage=init')}"
        raise OpenQuestions([*questions.lines, draft]) from questions


def _run_stages(run: Run) -> None:
    if run.settings.example:
        write_example(run)
        run = without_inapplicable_stages(run)
    run = run if run.settings.stage == "init" else with_models_beside_scores(run)
    names = run.settings.stages_to_run
    try:
        with capped_requeues(run.folder, digest(run.settings)):
            _lock_if_deciding(run, names[:1])
            check_before_work(run, names)
            for name in names:
                _lock_if_deciding(run, [name])
                stage = import_module(f"pipeline.stages.{name}")
                with tolerating_staff_error(run, name):
                    result = run.once(stage.execute)
                    stage.show(run, result)
                    if name == _stage_in_detail(names) and hasattr(stage, "show_tables"):
                        stage.show_tables(run, result)
        if _DECIDING_STAGES.intersection(names) and not (
            names == ["simulate"] and is_explicit_simulation(run)
        ):
            _show_decision(run, names)
    finally:
        run.lock.release()


def _lock_if_deciding(run: Run, names: list[str]) -> None:
    """Keep other commands out before a decision reads anything. A mistyped folder must not be made."""
    if _DECIDING_STAGES.intersection(names) and run.folder.is_dir():
        run.lock.acquire()


def _stage_in_detail(names: list[str]) -> str | None:
    """Return the only stage besides the report, or else the last of a run that decides nothing."""
    others = [name for name in names if name != "report"]
    return others[-1] if others and (len(others) == 1 or not _DECIDING_STAGES.intersection(names)) else None


def _show_decision(run: Run, names: list[str]) -> None:
    """Print the summary. Below the paper's tables or simulate's, its own table becomes a sentence."""
    findings = _findings(run, set(names))
    summary, results = summarise(findings), findings.selection
    run.lock.require_held()
    shows_paper = results and results.is_reproduction and not _stage_in_detail(names)
    if results and shows_paper:
        choice, *costs = reproduction.result_tables(results)
        for table in (
            choice,
            replace(selection.seeds_table(results.select), max_rows=choice.max_rows),
            *costs,
        ):
            terminal.show_table(table)
    if results and results.savings and (shows_paper or _stage_in_detail(names) == "simulate"):
        summary.table = None
        summary.outcomes[:0] = savings.savings_in_words(results)
    if "report" in names:
        read_more = f"The report, with the rule, the charts and the method, is {run.folder / 'report' / PAGE}"
    else:
        read_more = f"For a report with the rule and the charts, run: {run.command('stage=report', like=())}"
    terminal.show_summary(summary, read_more)


def _findings(run: Run, stages: set[str]) -> Findings:
    """Gather these stages' results. A stored simulation or head count of the same selection counts too."""
    if "report" in stages:
        return run.once(import_module("pipeline.stages.report").reported)[0]
    if stages & {"select", "simulate"}:
        stored = StoredStages.load(run, {"simulate", "staff"}).by_stage()
        current = {name for name in stored if not stored[name].origin.has_other_revision(name)}
        stages = stages | {"select"} | current
    consistent, _ = keep_consistent(run, StoredStages.load(run, stages - {"dqn", "score"}))
    return Findings.gather(run, consistent)
