"""Wait for the submitted jobs of a multirun, and report how each one ended."""

import re
import subprocess
import sys
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.cli.arguments import resume_advice
from pipeline.console import say
from queueing.errors import InputError
from queueing.progress import progress
from train.cluster.processes import LOST_PROCESS

_MAX_LISTED_JOBS = 12  # a convention: about half a screen
# Exponential backoff. The values are conventions: a short job is seen to end promptly, and a long one puts
# little load on the Slurm controller, which serves the whole cluster.
_FIRST_POLL_SECONDS, _MAX_POLL_SECONDS, _POLL_BACKOFF = 1.0, 30.0, 1.1

_COMPLETED = "COMPLETED"
# NODE_FAIL and PREEMPTED are absent: such a job may be requeued, so it ends only when Slurm forgets it.
_FINAL_STATES = (_COMPLETED, "FAILED", "CANCELLED", "TIMEOUT", "OUT_OF_MEMORY", "BOOT_FAIL", "DEADLINE")

# Matches our error message or an exception's, and the next line unless Slurm or submitit wrote it.
_ERROR_MESSAGE = re.compile(
    r"^(?:Error: |(?=[\w.]+Error: |Stopped by ))(.*(?:\n(?!srun|slurm|submitit|\[|Error).+)?)", re.MULTILINE
)


@dataclass(frozen=True)
class SubmittedJob:
    """A submitit job. `label` has the settings that distinguish it from the multirun's other jobs."""

    handle: Any
    label: str

    def __str__(self) -> str:
        return f"Job {self.handle.job_id} ({self.label})" if self.label else f"Job {self.handle.job_id}"

    @property
    def log(self) -> Path:
        """The file with the standard output of the job's first task."""
        return self.handle.task(0).paths.stdout

    def output(self) -> str:
        """Return the text of `log`."""
        return _read_log(self.log)

    def state_from_files(self) -> str:
        """Return the final state of a job that has ended. Only a successful job leaves a result file."""
        return _COMPLETED if self.handle.task(0).paths.result_pickle.exists() else "FAILED"

    def error(self) -> tuple[str, Path]:
        """Return the error that ended the job ("" if its logs have none), and the log to read."""
        task_paths = [self.handle.task(task).paths for task in range(self.handle.num_tasks)]
        logs = [paths.stderr if paths.stderr.exists() else paths.stdout for paths in task_paths]
        errors = []
        for log in logs:
            if messages := _ERROR_MESSAGE.findall(_read_log(log)):
                errors.append((messages[-1], log))
        # A task that only lost contact with another is not the cause.
        root_causes = [(message, log) for message, log in errors if message != LOST_PROCESS]
        return (root_causes or errors or [("", logs[0])])[0]


def wait_for(jobs: list[SubmittedJob], on_slurm: bool, gpus: int) -> None:
    """List the jobs and wait until all have ended. Raise `InputError` if any did not succeed."""
    array_id = jobs[0].handle.job_id.partition("_")[0]  # a job of an array has the id ARRAY_INDEX
    controls = f"`squeue -j {array_id}` shows them, and `scancel {array_id}` stops them."
    try:
        _list_jobs(jobs, gpus)
        if on_slurm:
            say(f"The jobs go on if this command ends. {controls}")
        failures = _poll_until_ended(jobs, array_id if on_slurm else None)
    except KeyboardInterrupt:
        if on_slurm:
            print(f"Stopped waiting, but the jobs go on. {controls}", file=sys.stderr)
            sys.exit(130)  # 128 + SIGINT
        for job in jobs:
            job.handle.cancel()
        raise
    if failures:
        summary = f"{failures} of {_counted(len(jobs), 'job')} did not finish."
        raise InputError(f"{summary} Fix any error above first. {resume_advice()}")
    say(f"{_counted(len(jobs), 'job')} finished.")


def _list_jobs(jobs: list[SubmittedJob], gpus: int) -> None:
    size = f"{_counted(jobs[0].handle.num_tasks, 'task')} and {_counted(gpus, 'GPU')}"
    say(f"Submitted {_counted(len(jobs), 'job')}, each with {size}. Errors go to the .err file beside a log.")
    for job in jobs[:_MAX_LISTED_JOBS]:
        say(f"{job}: {job.log}")
    if len(jobs) > _MAX_LISTED_JOBS:
        say(f"... and so on, up to job {jobs[-1].handle.job_id}.")


def _poll_until_ended(jobs: list[SubmittedJob], array_id: str | None) -> int:
    """Report each failure as it happens, and return their number. Local jobs have no `array_id`."""
    running, failures, interval = list(jobs), 0, _FIRST_POLL_SECONDS
    with progress("Jobs", len(jobs)) as report:
        while running:
            time.sleep(interval)
            if array_id:
                ended, status = _poll_slurm(running, array_id)
                interval = min(_POLL_BACKOFF * interval, _MAX_POLL_SECONDS)
            else:
                ended, status = [(job, job.state_from_files()) for job in running if job.handle.done()], ""
            for job, state in ended:
                running.remove(job)
                if state != _COMPLETED:
                    failures += 1
                    if failures <= _MAX_LISTED_JOBS:
                        _report_failure(job, state)
            report(len(jobs) - len(running), status)
    return failures


def _poll_slurm(jobs: list[SubmittedJob], array_id: str) -> tuple[list[tuple[SubmittedJob, str]], str]:
    """Return the jobs that have ended with their states, and a status line such as "2 pending (Priority)".

    submitit would ask sacct, which needs an accounting database. Every cluster has squeue.
    """
    command = ["squeue", "--noheader", "--array", "--states=all", "--format=%i %T %r", f"--jobs={array_id}"]
    squeue = subprocess.run(command, capture_output=True, text=True)
    if squeue.returncode and "Invalid job id" not in squeue.stderr:
        return [], "Slurm does not answer"
    rows = re.findall(r"^(\S+) (\S+) ?(.*)", squeue.stdout, re.MULTILINE)
    states = {job_id: state for job_id, state, _ in rows}
    ended = []
    for job in jobs:
        state = states.get(job.handle.job_id)
        if state is None:  # Slurm has forgotten it, or it was cancelled while pending
            ended.append((job, job.state_from_files() if job.log.exists() else "CANCELLED"))
        elif state in _FINAL_STATES:
            ended.append((job, state))
    active = Counter(
        f"pending ({reason})" if state == "PENDING" else state.lower()
        for _, state, reason in rows
        if state not in _FINAL_STATES
    )
    return ended, ", ".join(f"{count} {state}" for state, count in active.items())


def _report_failure(job: SubmittedJob, state: str) -> None:
    error, log = job.error()
    outcome = {"FAILED": "failed", "CANCELLED": "was cancelled"}.get(state, f"ended as {state}")
    cause = f": {error}" if error and state == "FAILED" else "."
    log_hint = f"Its log is {log}" if log.exists() else "It never started."
    say(f"{job} {outcome}{cause}\n  {log_hint}")


def _counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number} {noun}s"


def _read_log(log: Path) -> str:
    return log.read_text(encoding="utf-8", errors="replace") if log.exists() else ""
