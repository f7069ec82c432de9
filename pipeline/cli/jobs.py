"""Follow a multirun's submitted jobs to their end, and say how each one went."""

import re
import subprocess
import sys
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.cli.arguments import how_to_resume
from pipeline.console import say
from queueing.errors import InputError
from queueing.progress import progress
from train.cluster.processes import LOST_PROCESS

_MOST_LISTED = 12
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 1.0, 30.0
_FINISHED = "COMPLETED"
# A job that lost its node or was pre-empted may be requeued, so it ends only when Slurm forgets it.
_END_STATES = (_FINISHED, "FAILED", "CANCELLED", "TIMEOUT", "OUT_OF_MEMORY", "BOOT_FAIL", "DEADLINE")

# Our message or an exception's, with its second line unless Slurm or submitit wrote that.
_ERROR = re.compile(
    r"^(?:Error: |(?=[\w.]+Error: |Stopped by ))(.*(?:\n(?!srun|slurm|submitit|\[|Error).+)?)", re.MULTILINE
)


@dataclass(frozen=True)
class Submitted:
    """A submitit job, and the settings that set it apart."""

    job: Any
    label: str

    def __str__(self) -> str:
        return f"Job {self.job.job_id}" + (f" ({self.label})" if self.label else "")

    @property
    def log(self) -> Path:
        return self.job.task(0).paths.stdout

    def output(self) -> str:
        return _read(self.log)

    def end_by_its_files(self) -> str:
        """A job leaves a result only if it succeeds."""
        return _FINISHED if self.job.task(0).paths.result_pickle.exists() else "FAILED"

    def error(self) -> tuple[str, Path]:
        """The error that ended the job, if its logs have one, and the log to read."""
        paths = [self.job.task(number).paths for number in range(self.job.num_tasks)]
        logs = [own.stderr if own.stderr.exists() else own.stdout for own in paths]
        found = []
        for log in logs:
            if errors := _ERROR.findall(_read(log)):
                found.append((errors[-1], log))
        # A process that only lost another is not the cause.
        return min(found, key=lambda pair: pair[0] == LOST_PROCESS, default=("", logs[0]))


def wait_for(jobs: list[Submitted], on_slurm: bool, gpus: int) -> None:
    """Returns when all jobs have succeeded, and raises when all have ended otherwise."""
    array = jobs[0].job.job_id.partition("_")[0]
    controls = f"`squeue -j {array}` shows them, and `scancel {array}` stops them."
    try:
        _list(jobs, gpus)
        if on_slurm:
            say(f"The jobs go on if this command ends. {controls}")
        failures = _follow(jobs, array if on_slurm else None)
    except KeyboardInterrupt:
        if on_slurm:
            print(f"Stopped waiting, but the jobs go on. {controls}", file=sys.stderr)
            sys.exit(130)
        for submitted in jobs:
            submitted.job.cancel()
        raise
    if failures:
        failed = f"{failures} of {_count(len(jobs), 'job')} did not finish."
        raise InputError(f"{failed} Fix any error above first. {how_to_resume()}")
    say(f"{_count(len(jobs), 'job')} finished.")


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _list(jobs: list[Submitted], gpus: int) -> None:
    size = f"{_count(jobs[0].job.num_tasks, 'task')} and {_count(gpus, 'GPU')}"
    say(f"Submitted {_count(len(jobs), 'job')}, each with {size}. Errors go to the .err file beside a log.")
    for submitted in jobs[:_MOST_LISTED]:
        say(f"{submitted}: {submitted.log}")
    if len(jobs) > _MOST_LISTED:
        say(f"... and so on, up to job {jobs[-1].job.job_id}.")


def _follow(jobs: list[Submitted], array: str | None) -> int:
    """The number of jobs that fail."""
    running, failures, pause = list(jobs), 0, _FIRST_PAUSE_SECONDS
    with progress("Jobs", len(jobs)) as report:
        while running:
            time.sleep(pause)
            ends, note = _slurm_ends(running, array) if array else (_local_ends(running), "")
            for submitted, state in ends:
                running.remove(submitted)
                failures += state != _FINISHED
                if state != _FINISHED and failures <= _MOST_LISTED:
                    _report_failure(submitted, state)
            report(len(jobs) - len(running), note)
            if array:  # the controller serves the whole cluster
                pause = min(1.1 * pause, _LONGEST_PAUSE_SECONDS)
    return failures


def _report_failure(submitted: Submitted, state: str) -> None:
    error, log = submitted.error()
    what = {"FAILED": "failed", "CANCELLED": "was cancelled"}.get(state, f"ended as {state}")
    cause = f": {error}" if error and state == "FAILED" else "."
    where = f"Its log is {log}" if log.exists() else "It never started."
    say(f"{submitted} {what}{cause}\n  {where}")


def _local_ends(jobs: list[Submitted]) -> list[tuple[Submitted, str]]:
    return [(submitted, submitted.end_by_its_files()) for submitted in jobs if submitted.job.done()]


def _slurm_ends(jobs: list[Submitted], array: str) -> tuple[list[tuple[Submitted, str]], str]:
    """The jobs that have ended, and a note on the others, such as why they wait.

    submitit would ask sacct, which needs an accounting database. Every cluster has squeue.
    """
    command = ["squeue", "--noheader", "--array", "--states=all", "--format=%i %T %r", f"--jobs={array}"]
    answer = subprocess.run(command, capture_output=True, text=True)
    if answer.returncode and "Invalid job id" not in answer.stderr:
        return [], "Slurm does not answer"
    lines = re.findall(r"^(\S+) (\S+) ?(.*)", answer.stdout, re.MULTILINE)
    states = {job: state for job, state, _ in lines}
    others = Counter(
        f"pending ({reason})" if state == "PENDING" else state.lower()
        for _, state, reason in lines
        if state not in _END_STATES
    )
    ends = []
    for submitted in jobs:
        state = states.get(submitted.job.job_id)
        if state is None:  # Slurm has forgotten it, or it was cancelled while it waited
            ends.append((submitted, submitted.end_by_its_files() if submitted.log.exists() else "CANCELLED"))
        elif state in _END_STATES:
            ends.append((submitted, state))
    return ends, ", ".join(f"{count} {state}" for state, count in others.items())


def _read(log: Path) -> str:
    return log.read_text(encoding="utf-8", errors="replace") if log.exists() else ""
