"""The replay stage: rerun a review log's own jobs under each policy, and compare with what was recorded.

The stage also fits a plan to the log, and checks the deployed plan in `replay.plan`, if any, for drift.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from evaluate.inputs.logs.options import LogOptions, read_day
from evaluate.inputs.options import PARSING_KEYS
from evaluate.inputs.questions import OpenQuestions
from evaluate.inputs.scores import read_scores
from evaluate.queue_file import QueueFile, open_queue
from evaluate.replay.evaluator import ReplayOptions
from evaluate.replay.replaying import ReplayOutput, replay
from evaluate.replay.results import Replay
from evaluate.replay.workload import (
    load_replay_inputs,
    queue_file_for_log,
    queue_file_for_plan,
    queue_file_for_system,
)
from pipeline import inputs
from pipeline.exports import (
    FRESH_SCHEDULER,
    QUEUE,
    SCHEDULER,
    SQL_TABLES,
    beside,
    write_csv,
    write_plan,
    write_queue_file,
)
from pipeline.report import terminal
from pipeline.report.drift import changes_table
from pipeline.report.replay import policies_table
from pipeline.run import Run
from pipeline.run.stored import Stored, file_digest, run_id
from queueing.errors import InputError
from queueing.scheduler.plan import Plan
from queueing.system.description import system_from
from queueing.system.presets import preset

JOBS = "jobs.csv"


def execute(run: Run) -> Stored[Replay]:
    """Replay the log, unless the run folder has a replay of these settings and inputs."""
    settings, log = run.settings, run.once(inputs.replayed_log)
    files = {"queue_file": settings.queue_file, "plan": settings.replay.plan}
    step_inputs: dict[str, Any] = {key: file_digest(path) if path else None for key, path in files.items()}
    step_inputs |= {
        "log": file_digest(log),
        "queue": settings.queue.name if "queue" in run.overridden_keys else None,
    }
    step_inputs["source"] = inputs.scores_identity(run) if settings.scores else None
    step_inputs |= inputs.policy_identity(settings.select.policies)
    step_settings = {
        key: getattr(settings, key) for key in ("replay", "thresholds", "select", "logits", "seed")
    }
    step_settings |= inputs.reading_settings(run) | _log_settings(run)
    if ratio := _cost_ratio(run):
        step_settings["queue.cost_ratio"] = ratio
    # Delete an earlier replay's files, but keep scheduler.json in a drift check: it may be the deployed plan.
    old_plans = [FRESH_SCHEDULER] if settings.replay.plan else [SCHEDULER, FRESH_SCHEDULER]
    retired = [
        JOBS,
        *old_plans,
        *(beside(Path(plan), table).name for plan in old_plans for table in SQL_TABLES),
    ]
    work = partial(_replay, run, log, run_id("replay", step_settings, step_inputs))
    return run.step("replay", Replay, step_settings, step_inputs, work, retired=retired)


def _replay(run: Run, log: Path, run_name: str, folder: Path) -> tuple[Replay, list[str]]:
    settings, replay_settings = run.settings, run.settings.replay
    scheduler = folder / (FRESH_SCHEDULER if replay_settings.plan else SCHEDULER)
    outputs = [(run.folder / "replay" / file).resolve() for file in (scheduler.name, QUEUE, JOBS)]
    for path in (
        Path(path).expanduser() for path in (replay_settings.plan, settings.queue_file, log) if path
    ):
        if path.resolve() in outputs:
            raise InputError(
                f"This replay would write over {path}. Copy it elsewhere, or set another run_dir."
            )
    plan = Plan.load(Path(replay_settings.plan).expanduser()) if replay_settings.plan else None
    file = _queue_file(run, log, plan).with_positive(settings.positive)
    file = file.with_table_settings(_log_settings(run)).with_combine(settings.combine or ())
    if ratio := _cost_ratio(run):
        file = file.with_cost_ratio(ratio)
    if replay_settings.since:
        file = replace(
            file,
            log_options=replace(file.log_options, first_day=read_day("replay.since", replay_settings.since)),
        )
    workload = load_replay_inputs(
        file.with_scale(settings.logits, settings.percent), log, plan, replay_settings.reviewers == "log"
    )
    if not (settings.queue_file or plan or "queue" in run.overridden_keys):
        if not workload.uses_log_reviewers:
            problem = f"{log} does not show who was at work when. Give a queue_file with reviewers or shifts."
            raise OpenQuestions([problem, *workload.log.offers.values()])
        scaled = f" The positive class costs {ratio:g} times that." if ratio else ""
        workload.log.notes.append(
            f"There is no queue_file, so every class costs t²/2 for t hours in the system.{scaled}"
        )
    table = None
    if settings.scores:
        options = replace(settings.score_options, combine=workload.file.log_options.combine)
        table = read_scores(Path(settings.scores), workload.file.outline, **vars(options))
    output = replay(
        workload,
        table,
        ReplayOptions(settings.thresholds, settings.select, replay_settings.record, settings.seed),
    )

    write_queue_file(folder / QUEUE, output.system, run_name, output.plan)
    plan_files = write_plan(scheduler, output.plan, run_name) if output.plan else []
    written = [QUEUE, *plan_files]
    if replay_settings.record:
        _write_jobs(folder / JOBS, output)
        written.append(JOBS)
    # "drawn" means that the jobs' scores were sampled from the score table, and not read from the log.
    reading = table.reading if table and output.replay.scores == "drawn" else output.log.reading
    return replace(output.replay, reading=reading), written


def _log_settings(run: Run) -> dict[str, Any]:
    """Return the command's `PARSING_KEYS`, which are the log's if there is no score table."""
    return {} if run.settings.scores else run.settings.given(PARSING_KEYS)


def _cost_ratio(run: Run) -> float | None:
    """Return `queue.cost_ratio`, unless the costs are a plan's, which has been given its own ratio."""
    settings = run.settings
    if settings.queue.cost_ratio in (None, 1):
        return None
    if settings.replay.plan and not (settings.queue_file or "queue" in run.overridden_keys):
        run.warn_once("The replay takes its costs from replay.plan, so queue.cost_ratio does not change it.")
        return None
    return settings.queue.cost_ratio


def _queue_file(run: Run, log: Path, plan: Plan | None) -> QueueFile:
    """Describe the queue from the first that is given: a queue file, a preset, the plan or the log."""
    settings = run.settings
    if settings.queue_file:
        return open_queue(settings.queue_file)
    if "queue" in run.overridden_keys:
        return queue_file_for_system(f"the queue {settings.queue.name}", preset(settings.queue.name))
    if plan:
        return queue_file_for_plan(str(settings.replay.plan), plan)
    scale = {"logits": settings.logits, "percent": settings.percent}
    return queue_file_for_log(log, LogOptions.parse(scale | _log_settings(run) | settings.given(["combine"])))


def _write_jobs(path: Path, output: ReplayOutput) -> None:
    """Write each job's queue time as recorded and under each policy. An unserved job has none."""
    log, names = output.log, output.system.names
    waits = [np.where(jobs.is_served, jobs.queue_time, np.nan).tolist() for jobs in output.waits.values()]
    classes = [
        names[k] if is_known else None for k, is_known in zip(log.true_class, log.is_labelled, strict=True)
    ]
    write_csv(path, ("row", "class", *output.waits), zip(log.row.tolist(), classes, *waits, strict=True))


def show(run: Run, stored: Stored[Replay]) -> None:
    """Print how the log and the scores were read, and any notes."""
    inputs.show_log_once(run, stored.result.log)
    inputs.show_reading(run, stored.result.reading)
    inputs.show_notes(run, stored.result.notes)


def show_tables(run: Run, stored: Stored[Replay]) -> None:
    """Print the quantities that have drifted from a deployed plan, or else each policy's results."""
    result, system = stored.result, system_from(stored.result.queue)
    if result.drift and result.drift.has_drifted:
        drifted = [change for change in result.drift.changes if change.has_drifted]
        terminal.show_table(changes_table("What has drifted", drifted, system))
    else:
        terminal.show_table(policies_table(result, system, is_brief=True))
