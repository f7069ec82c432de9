"""Leader and workers: in a distributed launch rank 0 runs the pipeline, and sends tasks to the other ranks.

Only the leader reads results and decides what to do, so no two ranks can disagree. The workers stay until
it ends, because launchers kill the whole job when one process exits early. Each message that the leader
broadcasts is a task (a function and its arguments), an exception to raise, or None to exit.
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
    join_process_group,
    leave_process_group,
    srun_variables,
)
from train.cluster.signals import Interrupted

Value = TypeVar("Value")

# The errors of gloo and NCCL when a peer dies during a training step.
_LOST_CONNECTION = "Connection (closed|reset) by peer|remote process exited"

_workers_are_busy = False  # true on the leader while a task runs, and after one has failed


def join_srun_tasks(command: object) -> None:
    """Join srun's tasks into one distributed job if their `command` is equal. Otherwise each runs alone."""
    variables = srun_variables()
    if not variables or not find_spec("torch"):  # without torch there is no work to distribute
        return
    user_set_world_size = "WORLD_SIZE" in os.environ
    os.environ |= variables
    if not user_set_world_size and any(other != command for other in gather(command)):
        if is_main_process():
            print("Note: this srun's tasks have different settings, so each runs alone.", file=sys.stderr)
        leave_process_group()
        os.environ["WORLD_SIZE"] = "1"


def run_as_leader(work: Callable[[], None]) -> None:
    """Run `work` on rank 0. The other ranks serve its `on_every_process` calls, and raise if it raises."""
    global _workers_are_busy
    if not is_distributed():
        return work()
    join_process_group()  # now, as the rendezvous would time out while rank 0 works alone
    if not is_main_process():
        return _worker_loop()
    _workers_are_busy = False
    try:
        work()
    except BaseException as error:
        # Busy workers are not listening. They raise the same error, or lose their connection to this rank.
        if not _workers_are_busy:
            is_expected = isinstance(error, InputError | Interrupted | KeyboardInterrupt)
            with suppress(InputError):
                broadcast(error if is_expected else InputError(LOST_PROCESS))
        raise
    broadcast(None)


def on_every_process(function: Callable[..., Value], *arguments: Any) -> Value:
    """Call a function on the leader and on every worker, and return the leader's result.

    The function and its arguments are pickled, so the function must be at the top level of a module.
    """
    global _workers_are_busy
    _workers_are_busy = True
    broadcast((function, arguments))
    result = _run_task(function, arguments)
    _workers_are_busy = False
    return result


def _worker_loop() -> None:
    message: Any
    while (message := broadcast(None)) is not None:  # a worker's argument is ignored
        if isinstance(message, BaseException):
            raise message
        _run_task(*message)


def _run_task(function: Callable[..., Value], arguments: tuple[Any, ...]) -> Value:
    try:
        return function(*arguments)
    except Exception as error:
        if not isinstance(error, Interrupted):
            # The other ranks may still be in their step, so the exit must not wait for them.
            atexit.unregister(leave_process_group)
            atexit.register(leave_process_group, after_failure=True)
        if isinstance(error, RuntimeError) and re.search(_LOST_CONNECTION, str(error)):
            raise InputError(LOST_PROCESS) from error
        raise
