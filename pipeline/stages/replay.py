"""Run a log's real jobs under each serving order, beside what the log recorded."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from evaluate.queue_file import QueueFile, open_queue
from evaluate.replay.evaluator import ReplayOptions
from evaluate.replay.replaying import Findings, replay
from evaluate.replay.results import Replay
from evaluate.replay.workload import file_for, file_for_log, file_for_plan, open_setting
from evaluate.review_log.options import read_day
from evaluate.scores import read_scores
from evaluate.scores.context import Scale
from pipeline import inputs
from pipeline.console import say_wrapped, show_table
from pipeline.exports import (
    FRESH_SCHEDULER,
    QUEUE,
    SCHEDULER,
    priorities_beside,
    write_csv,
    write_plan,
    write_queue_file,
)
from pipeline.run import Run
from pipeline.run.stored import Stored, file_digest, run_id
from pipeline.wording import replay_tables
from queueing.errors import InputError
from queueing.scheduler.plan import Plan
from queueing.system.description import system_from
from queueing.system.presets import preset

JOBS = "jobs.csv"


def execute(run: Run) -> Stored[Replay]:
    settings, log = run.settings, run.once(inputs.replayed_log)
    named = {"queue_file": settings.queue_file, "plan": settings.replay.plan}
    given: dict[str, Any] = {key: file_digest(path) if path else None for key, path in named.items()}
    given |= {"log": file_digest(log), "queue": settings.queue.name if "queue" in run.given else None}
    given["source"] = inputs.source_identity(run) if settings.scores else None
    given |= inputs.policy_identity(settings.select.policies)
    used = {key: getattr(settings, key) for key in ("replay", "thresholds", "select", "logits", "seed")}
    used |= inputs.reading_settings(run)
    # What an earlier replay left would pass for this one's. While a plan is checked, the first plan stays.
    plans = [FRESH_SCHEDULER] if settings.replay.plan else [SCHEDULER, FRESH_SCHEDULER]
    retired = [JOBS, *plans, *(priorities_beside(Path(plan)).name for plan in plans)]
    work = partial(_replay, run, log, run_id("replay", used, given))
    return run.step("replay", Replay, used, given, work, retired=retired)


def _replay(run: Run, log: Path, run_name: str, folder: Path) -> tuple[Replay, list[str]]:
    settings, own = run.settings, run.settings.replay
    scheduler = folder / (FRESH_SCHEDULER if own.plan else SCHEDULER)
    for path in (Path(path).expanduser() for path in (own.plan, settings.queue_file, log) if path):
        if path.resolve() in (
            (run.folder / "replay" / file).resolve() for file in (scheduler.name, QUEUE, JOBS)
        ):
            raise InputError(
                f"This replay would write over {path}. Copy it elsewhere, or set another run_dir."
            )
    plan = Plan.load(Path(own.plan).expanduser()) if own.plan else None
    file = _queue_file(run, log, plan).with_positive(settings.positive)
    if own.since:
        file = replace(
            file, log_options=replace(file.log_options, first_day=read_day("replay.since", own.since))
        )
    setting = open_setting(file, log, plan, own.reviewers == "log", Scale(settings.logits, settings.percent))
    if not (settings.queue_file or plan or "queue" in run.given):
        if not setting.uses_ids:
            raise InputError(
                f"{log} does not show who was at work when. Give a queue_file with reviewers or shifts."
            )
        setting.log.notes.append(
            "There is no queue_file, so every class costs t²/2 for t hours in the system."
        )
    table = None
    if settings.scores:
        table = read_scores(
            Path(settings.scores), setting.file.outline, settings.columns, settings.logits, settings.percent
        )
    options = ReplayOptions(settings.thresholds, settings.select, own.record, settings.seed)
    found = replay(setting, table, options)

    write_queue_file(folder / QUEUE, found.system, run_name, found.plan)
    plan_files = write_plan(scheduler, found.plan, run_name) if found.plan else []
    if own.record:
        _write_jobs(folder / JOBS, found)
    written = [QUEUE, *plan_files, *[JOBS] * own.record]
    reading = table.reading if table and found.replay.scores == "drawn" else found.log.reading
    return replace(found.replay, reading=reading), written


def _queue_file(run: Run, log: Path, plan: Plan | None) -> QueueFile:
    settings = run.settings
    if settings.queue_file:
        return open_queue(settings.queue_file)
    if "queue" in run.given:
        return file_for(f"the queue {settings.queue.name}", preset(settings.queue.name))
    return file_for_plan(str(settings.replay.plan), plan) if plan else file_for_log(log)


def _write_jobs(path: Path, findings: Findings) -> None:
    log, names = findings.log, findings.system.names
    waits = [np.where(jobs.is_served, jobs.queue_time, np.nan).tolist() for jobs in findings.waits.values()]
    classes = [
        names[k] if is_known else None for k, is_known in zip(log.true_class, log.is_labelled, strict=True)
    ]
    write_csv(path, ("row", "class", *findings.waits), zip(log.row.tolist(), classes, *waits, strict=True))


def show(run: Run, stored: Stored[Replay]) -> None:
    inputs.show_log_once(run, stored.result.log)
    inputs.show_reading(run, stored.result.reading)
    inputs.show_notes(run, stored.result.notes)


def show_tables(run: Run, stored: Stored[Replay]) -> None:
    found, system = stored.result, system_from(stored.result.queue)
    if found.check:
        show_table(replay_tables.CHECK_TITLE, *replay_tables.check_table(found.check, system))
    show_table(replay_tables.policies_title(found), *replay_tables.policies_table(found, system))
    say_wrapped([replay_tables.policies_key(found)])
    if found.drift and (moved := [change for change in found.drift.changes if change.has_drifted]):
        show_table("What has drifted", *replay_tables.changes_table(moved))
