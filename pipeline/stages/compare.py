"""The compare stage: tables and plots over the run folders below `run_dir`, pooled over seeds."""

from functools import partial
from pathlib import Path

from pipeline.compare.folders import gather
from pipeline.compare.pooling import pool
from pipeline.compare.presentation import Presentation
from pipeline.console import say, warn
from pipeline.exports import write_csv
from pipeline.report import latex, terminal
from pipeline.report.charts import save_chart
from pipeline.report.fonts import font_notes, fonts_identity
from pipeline.run import Run
from pipeline.run.folder import files_under
from pipeline.run.results import CompareResult
from pipeline.run.stored import RESULT, Stored, digest
from queueing.errors import InputError
from queueing.files import write_text
from queueing.progress import progress

# The stems of the files of `rows` and of `models`.
_ROWS, _MODELS = "table", "models"
_DOCUMENT = "document.tex"
_NOTES_SHOWN, _NOTE_WIDTH = 8, 300  # about half a screen


def execute(run: Run) -> Stored[CompareResult]:
    """Write the comparison, unless the stored one has the same rows."""
    presentations, notes = run.once(_compare)
    step_inputs = {"runs": digest([presentations, notes]), "fonts": fonts_identity()}
    work, retired = partial(_write, presentations, notes), [f"{_MODELS}.csv", f"{_MODELS}.tex"]
    return run.step("compare", CompareResult, {}, step_inputs, work, retired=retired)


def _compare(run: Run) -> tuple[dict[str, Presentation], list[str]]:
    """Return the comparisons by their files' stem, and the notes. The folders are read every time."""
    if not run.folder.is_dir():
        raise InputError(f"There is no folder {run.folder}. Set run_dir to the folder of a multirun.")
    gathered = gather(run)
    if not (gathered.runs or gathered.models):
        cause = gathered.notes[0] if gathered.notes else "Set run_dir to the folder of a multirun."
        raise InputError(f"{run.folder} holds no results to compare. {cause}")
    runs, models = Presentation(pool(gathered.runs), False), Presentation(pool(gathered.models), True)
    notes = [*gathered.notes, *runs.pooled.notes, *models.pooled.notes]
    ranked = {model.original for model in gathered.models if "select" in model.samples}
    if unranked := [model.folder for model in gathered.models if model.original not in ranked]:
        notes.append(f"These models have no regret until stage=select ranks them: {'; '.join(unranked)}.")
    if len(gathered.runs) <= 1 < len(gathered.models) or not gathered.runs:
        return {_ROWS: models}, notes
    return {_ROWS: runs} | ({_MODELS: models} if gathered.models else {}), notes


def _write(
    presentations: dict[str, Presentation], notes: list[str], folder: Path
) -> tuple[CompareResult, list[str]]:
    files, tables, charts = [_DOCUMENT], [], []
    for stem, presentation in presentations.items():
        write_csv(folder / f"{stem}.csv", *presentation.as_csv())
        key_columns = len(presentation.pooled.keys)
        tables.append("\n".join(latex.render(table, key_columns) for table in presentation.tables(stem)))
        write_text(folder / f"{stem}.tex", tables[-1])
        files += [f"{stem}.csv", f"{stem}.tex"]
        charts += [chart for chart in presentation.charts() if chart.is_informative()]
    write_text(folder / _DOCUMENT, latex.document("\n".join(tables)))
    (figures := folder / "figures").mkdir()
    with progress("Drawing", len(charts)) as report_progress:
        for done, chart in enumerate(charts, 1):
            save_chart(chart, figures / f"{chart.name}.png", figures / f"{chart.name}.pdf")
            report_progress(done)
    notes = notes + font_notes(" ".join(chart.text() for chart in charts))
    models = presentations[_MODELS].pooled.rows if _MODELS in presentations else []
    return CompareResult(presentations[_ROWS].pooled.rows, models, notes), files + files_under(
        folder, "figures"
    )


def show(run: Run, stored: Stored[CompareResult]) -> None:
    """Print the notes, the headline figures, and where the files are."""
    notes, presentation = stored.result.notes, run.once(_compare)[0][_ROWS]
    excerpt = [
        note if len(note) <= _NOTE_WIDTH else f"{note[:_NOTE_WIDTH]}…" for note in notes[:_NOTES_SHOWN]
    ]
    for note in excerpt:
        warn(note)
    if excerpt != notes:
        warn(f"The whole list of notes is in {stored.folder / RESULT}")
    table = presentation.headline_table()
    terminal.show_table(table)
    shown = f"These are the first {table.max_rows} of {len(table.rows)} rows. " * (
        len(table.rows) > table.max_rows
    )
    say(f"\n{shown}All the figures are in {stored.folder}: {_ROWS}.csv, {_ROWS}.tex and figures/")
