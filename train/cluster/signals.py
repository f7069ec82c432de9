"""Survive pre-emption: defer stop signals until a checkpoint is written, and detect a requeued job."""

import os
import signal
import threading
from typing import Any

# submitit does not count the requeues of its local jobs, so our launcher sets this variable.
REQUEUE_COUNT_VARIABLE = "PCMU_REQUEUES"
_RESTART_COUNT_VARIABLES = ("SLURM_RESTART_COUNT", "TORCHELASTIC_RESTART_COUNT", REQUEUE_COUNT_VARIABLE)
# Before a requeue, scripts/train.sbatch gets SIGUSR1 and submitit's jobs get SIGUSR2. Windows has neither.
_STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2") if hasattr(signal, name)
]


def is_requeued() -> bool:
    """Return whether a launcher has started this job again with the same command."""
    return any(int(os.environ.get(key) or 0) for key in _RESTART_COUNT_VARIABLES)


class Interrupted(Exception):
    """Training stopped on the signal `number`, after writing its checkpoint."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number

    def __str__(self) -> str:
        return f"Stopped by {signal.Signals(self.number).name}."


class DeferredSignals:
    """A context in which a stop signal is only recorded, in `pending`, until `deliver` or the exit."""

    def __init__(self) -> None:
        self.pending = 0  # a signal's number, or 0 for none
        self._previous_handlers: dict[int, Any] = {}

    def __enter__(self) -> "DeferredSignals":
        if threading.current_thread() is threading.main_thread():  # only it may set handlers
            for number in _STOP_SIGNALS:
                self._previous_handlers[number] = signal.signal(number, self._defer)
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        for number, handler in self._previous_handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if self.pending and error_type is None:
            signal.raise_signal(self.pending)

    def deliver(self, number: int) -> None:
        """Pass a signal to the handler that a launcher installed, or without one raise `Interrupted`."""
        if self.pending == number:
            self.pending = 0
        handler = self._previous_handlers.get(number)
        if not callable(handler) or handler is signal.default_int_handler:
            raise Interrupted(number)
        handler(number, None)

    def _defer(self, number: int, _frame: object) -> None:
        self.pending = number
        if number == signal.SIGINT:
            signal.signal(number, signal.default_int_handler)  # a second Ctrl-C does not wait
