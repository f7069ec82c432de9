"""Hold stop signals until the step ends, so that a checkpoint is written first.

A launcher may start the same command again. Such a job must keep its progress.
"""

import os
import signal
import threading
from typing import Any

# submitit keeps no count for its local jobs, so our launcher sets this one.
LOCAL_COUNT = "PCMU_REQUEUES"
_COUNTS = ("SLURM_RESTART_COUNT", "TORCHELASTIC_RESTART_COUNT", LOCAL_COUNT)


def is_requeued() -> bool:
    return any(int(os.environ.get(key) or 0) for key in _COUNTS)


# submitit warns with SIGUSR2 before it requeues.
_NAMES = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2")


class Interrupted(Exception):
    """Training stopped on a signal, after writing its checkpoint."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number

    def __str__(self) -> str:
        return f"Stopped by {signal.Signals(self.number).name}."


class HeldSignals:
    def __init__(self) -> None:
        self.received = 0
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "HeldSignals":
        if threading.current_thread() is threading.main_thread():
            for number in (getattr(signal, name) for name in _NAMES if hasattr(signal, name)):
                self._previous[number] = signal.signal(number, self._hold)
        return self

    def __exit__(self, error_kind: type | None, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if self.received and error_kind is None:  # it came after the last look
            signal.raise_signal(self.received)

    def _hold(self, number: int, _frame: object) -> None:
        self.received = number
        if number == signal.SIGINT:
            signal.signal(number, signal.default_int_handler)  # a second Ctrl-C does not wait

    def release(self, number: int) -> None:
        """Stop, unless a launcher's own handler is there to decide."""
        if self.received == number:
            self.received = 0
        handler = self._previous.get(number)
        if not callable(handler) or handler is signal.default_int_handler:
            raise Interrupted(number)
        handler(number, None)
