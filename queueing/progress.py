"""A progress bar on stderr, for work that turns out to be long."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Conventions that trade feedback against clutter: work that ends within a second shows no bar, and a log
# file gets two lines a minute.
QUIET_SECONDS = 1.0
LOG_EVERY_SECONDS = 30.0


@contextmanager
def progress(
    title: str, total: float | None, *, show: bool = True, unit: str = "", start: float = 0
) -> Iterator[Callable[..., None]]:
    """Show progress, and yield `report(done, note="")` to update it. A log gets occasional lines, not a bar.

    With a `unit`, such as "steps", each line also has the count, the rate and the time left. `start` is
    the amount done before a resume, which the rate leaves out.
    """
    from rich.console import Console
    from rich.progress import Progress, TextColumn

    # Replace rich's first column, which would read brackets in the title as markup.
    columns = (TextColumn("{task.description}", markup=False), *Progress.get_default_columns()[1:])
    bar = Progress(*columns, console=Console(stderr=True), transient=True)
    task = bar.add_task(title, total=total)
    is_terminal = sys.stderr.isatty()
    began = time.monotonic()
    next_report = began + (QUIET_SECONDS if is_terminal else LOG_EVERY_SECONDS)

    def report(done: float, note: str = "") -> None:
        nonlocal next_report
        if not show or time.monotonic() < next_report:
            return
        if is_terminal:
            bar.start()
            bar.update(task, completed=done, description=f"{title} {note}")
        else:
            completed = f"{done / total:.0%}" if total else f"{done:,.0f}"
            parts = [completed, note]
            if unit and total and done > start:
                rate = (done - start) / (time.monotonic() - began)
                count = f"{done:,.0f} of {total:,.0f} {unit}"
                speed = f"{rate:,.{2 if rate < 10 else 0}f} {unit}/s"
                time_left = f"{format_duration((total - done) / rate)} left"
                parts = [completed, count, speed, note, time_left]
            print(f"{title}: {', '.join(filter(None, parts))}", file=sys.stderr, flush=True)
            next_report = time.monotonic() + LOG_EVERY_SECONDS

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()


def format_duration(seconds: float) -> str:
    """Format a length of time in seconds, minutes or hours, whichever reads best."""
    if seconds < 100:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} min" if seconds < 6_000 else f"{seconds / 3_600:,.1f} h"
