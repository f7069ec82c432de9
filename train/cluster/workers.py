"""In a distributed launch the first process leads, and the others are its workers.

Only the leader reads results and decides what to do, so no two processes can disagree. The workers run
what it sends them, and stay until it ends: launchers take an early exit as a reason to kill the rest.
"""

import atexit
import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from typing import Any, TypeVar

from queueing.errors import InputError
from train.cluster.processes import (
    LOST_PROCESS,
    broadcast,
    gather,
    is_distributed,
    is_main_process,
    join,
    leave,
    srun_variables,
)
from train.cluster.signals import Interrupted

Value = TypeVar("Value")

# What gloo and NCCL say from within a step.
_LOST_CONNECTION = "Connection (closed|reset) by peer|remote process exited"

_workers_are_busy = False


def on_every_process(function: Callable[..., Value], *arguments: Any) -> Value:
    """Call a module's function here and on every worker, and return this process's result."""
    global _workers_are_busy
    _workers_are_busy = True
    broadcast((function, arguments))
    value = _run_task(function, arguments)
    _workers_are_busy = False
    return value


def join_srun_tasks(command: object) -> None:
    """Make one distributed job of an srun's tasks, if all have this command. Otherwise each runs alone."""
    # The light install has no torch to meet with, and no work to share.
    if not (variables := srun_variables()) or not find_spec("torch"):
        return
    is_asked_for = "WORLD_SIZE" in os.environ
    os.environ |= variables
    if not is_asked_for and any(other != command for other in gather(command)):
        if is_main_process():
            print("Note: this srun's tasks have different settings, so each runs alone.", file=sys.stderr)
        leave()
        os.environ["WORLD_SIZE"] = "1"


def lead(work: Callable[[], None]) -> None:
    """The first process runs `work`. The others serve it until it ends, and end as it does."""
    global _workers_are_busy
    if not is_distributed():
        return work()
    join()  # the time to meet is short, and the first process may work alone for hours
    if not is_main_process():
        return _serve()
    _workers_are_busy = False
    try:
        work()
    except BaseException as error:
        # Busy workers are not listening. They raise the same error, or see this process go.
        if not _workers_are_busy:
            with suppress(InputError):
                broadcast(_for_workers(error))
        raise
    broadcast(None)


def _serve() -> None:
    message: Any
    while (message := broadcast(None)) is not None:
        if isinstance(message, BaseException):
            raise message
        _run_task(*message)


def _run_task(function: Callable[..., Value], arguments: tuple[Any, ...]) -> Value:
    try:
        return function(*arguments)
    except Exception as error:
        if not isinstance(error, Interrupted):
            atexit.unregister(leave)  # NCCL would wait for processes that are still in their step
        if isinstance(error, RuntimeError) and re.search(_LOST_CONNECTION, str(error)):
            raise InputError(LOST_PROCESS) from error
        raise


def _for_workers(error: BaseException) -> BaseException:
    if isinstance(error, InputError | Interrupted | KeyboardInterrupt):
        return error
    return InputError(LOST_PROCESS)
