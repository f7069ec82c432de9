"""A progress bar on stderr, for work that turns out to be long."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

QUIET_SECONDS = 1.0
LOG_EVERY_SECONDS = 30.0


@contextmanager
def progress(
    title: str, total: float | None, *, show: bool = True, unit: str = "", start: float = 0
) -> Iterator[Callable[..., None]]:
    """Yield `report(done, note="")`. A log file gets an occasional line in place of the bar.

    With a `unit`, such as "steps", that line also has the count, the rate and the time left. `start` is
    what was done before a resume.
    """
    from rich.console import Console
    from rich.progress import Progress, TextColumn

    columns = (TextColumn("{task.description}", markup=False), *Progress.get_default_columns()[1:])
    bar = Progress(*columns, console=Console(stderr=True), transient=True)
    task = bar.add_task(title, total=total)
    terminal = sys.stderr.isatty()
    began = time.monotonic()
    due = began + (QUIET_SECONDS if terminal else LOG_EVERY_SECONDS)

    def report(done: float, note: str = "") -> None:
        nonlocal due
        if not show or time.monotonic() < due:
            return
        if terminal:
            bar.start()
            bar.update(task, completed=done, description=f"{title} {note}")
        else:
            parts = [f"{done / total:.0%}" if total else f"{done:,.0f}", note]
            if unit and total and done > start:
                rate = (done - start) / (time.monotonic() - began)
                count, left = f"{done:,.0f} of {total:,.0f} {unit}", f"{duration((total - done) / rate)} left"
                parts = [parts[0], count, f"{rate:,.{2 if rate < 10 else 0}f} {unit}/s", note, left]
            print(f"{title}: {', '.join(filter(None, parts))}", file=sys.stderr, flush=True)
            due = time.monotonic() + LOG_EVERY_SECONDS

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()


def duration(seconds: float) -> str:
    """Put a length of time in seconds, minutes or hours, whichever reads best."""
    if seconds < 100:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} min" if seconds < 6_000 else f"{seconds / 3_600:,.1f} h"
