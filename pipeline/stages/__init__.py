"""One module a stage. Its `execute(run)` does the work, after its prerequisites.

Its `show` prints what was read and any notes, in a few lines. Its `show_tables`, if it has any, are for a
command that asks for that stage. The command then ends on the decision.
"""

from importlib import import_module

from pipeline.checks import check_before_work
from pipeline.console import say
from pipeline.decision.findings import Findings, Held, belonging_together, findings_of
from pipeline.decision.parts import decide, papers_results, show_parts
from pipeline.example import going_on_without, without_idle_stages, write_example
from pipeline.inputs import is_narrow
from pipeline.run import Run
from pipeline.run.folder import capped_requeues
from pipeline.run.publishing import PAGE
from pipeline.run.stored import digest

_DECIDING = {"select", "simulate", "staff", "replay", "triage", "report"}


def run_stages(run: Run) -> None:
    if run.settings.example:
        write_example(run)
        run = without_idle_stages(run)
    names = run.settings.stages_to_run
    try:
        with capped_requeues(run.folder, digest(run.settings)):
            _take_turn_for(run, names[:1])
            check_before_work(run, names)
            for name in names:
                _take_turn_for(run, [name])
                stage = import_module(f"pipeline.stages.{name}")
                with going_on_without(run, name):
                    result = run.once(stage.execute)
                    stage.show(run, result)
                    if name == _stage_in_detail(names) and hasattr(stage, "show_tables"):
                        stage.show_tables(run, result)
        if _DECIDING.intersection(names) and not (names == ["simulate"] and is_narrow(run)):
            _conclude(run, names)
    finally:
        run.turn.release()


def _take_turn_for(run: Run, names: list[str]) -> None:
    """Keep other commands out before a decision reads anything. A mistyped folder must not be made."""
    if _DECIDING.intersection(names) and run.folder.is_dir():
        run.turn.take()


def _stage_in_detail(names: list[str]) -> str | None:
    """The only one besides the report, or else the last of a run that decides nothing."""
    others = [name for name in names if name != "report"]
    return others[-1] if others and (len(others) == 1 or not _DECIDING.intersection(names)) else None


def _conclude(run: Run, names: list[str]) -> None:
    """A reproduction starts with the paper's results, unless a stage has just shown its own."""
    findings = _findings(run, set(names))
    decision = decide(findings)
    run.turn.require_held()
    show_parts([*([] if _stage_in_detail(names) else papers_results(findings)), *decision.parts])
    say("")
    if "report" in names:
        say(f"The report is {run.folder / 'report' / PAGE}")
    if decision.scheduler:
        say(f"{decision.lead} {decision.scheduler}")


def _findings(run: Run, done: set[str]) -> Findings:
    """A stored simulation or head count of the same selection counts too, so a folder has one answer."""
    if "report" in done:
        return run.once(import_module("pipeline.stages.report").reported)[0]
    if done & {"select", "simulate"}:
        stored = Held.of(run, {"simulate", "staff"}).by_stage()
        done = (
            done | {"select"} | {name for name in stored if not stored[name].origin.has_other_revision(name)}
        )
    return findings_of(run, belonging_together(run, Held.of(run, done - {"dqn", "score"}))[0])
