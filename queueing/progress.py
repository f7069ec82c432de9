"""A progress bar on stderr, for work that turns out to be long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

QUIET_SECONDS = 1.0
LOG_EVERY_SECONDS = 30.0


@contextmanager
def progress(title: str, total: float | None, *, show: bool = True) -> Iterator[Callable[..., None]]:
    """Yield `report(done, note="")`. A log file gets an occasional line in place of the bar."""
    from rich.console import Console
    from rich.progress import Progress, TextColumn

    columns = (TextColumn("{task.description}", markup=False), *Progress.get_default_columns()[1:])
    bar = Progress(*columns, console=Console(stderr=True), transient=True)
    task = bar.add_task(title, total=total)
    terminal = sys.stderr.isatty()
    due = time.monotonic() + (QUIET_SECONDS if terminal else LOG_EVERY_SECONDS)

    def report(done: float, note: str = "") -> None:
        nonlocal due
        if not show or time.monotonic() < due:
            return
        if terminal:
            bar.start()
            bar.update(task, completed=done, description=f"{title} {note}")
        else:
            share = f"{done / total:.0%}" if total else f"{done:,.0f}"
            print(f"{title}: {share} {note}", file=sys.stderr, flush=True)
            due = time.monotonic() + LOG_EVERY_SECONDS

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()
