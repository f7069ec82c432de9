"""The score stage: score the held-out comments with each trained model, and print its accuracy."""

from pipeline.console import say, show_table, warn
from pipeline.models import score_models
from pipeline.report import classifiers, terminal
from pipeline.report.formatting import first_few
from pipeline.run import Run
from pipeline.run.results import ScoreResult


def execute(run: Run) -> ScoreResult:
    """Score each model whose scores are missing or stale. Later stages also do this when they need to."""
    return run.once(score_models).result


def show(run: Run, result: ScoreResult) -> None:
    """Print each model's accuracy on the test rows, or on the validation rows if there are no test rows."""
    split, summary = list(result.models[-1].splits.items())[-1]
    accuracies = [f"{model.name} {model.splits[split].accuracy:.1%}" for model in result.models]
    say(f"Accuracy on {summary.count:,} {split} rows: {first_few(accuracies)}.")
    if summary.empty_groups:
        warn(f"Identity groups with no {split} rows are left out: {', '.join(summary.empty_groups)}.")


def show_tables(run: Run, result: ScoreResult) -> None:
    """Print the accuracy by split, over seeds, and in each of the queue's classes."""
    terminal.show_table(classifiers.accuracy_table(result.models))
    terminal.show_table(classifiers.seeds_table(result.models))
    split, summary = list(result.models[-1].splits.items())[-1]  # test if it was scored, and else val
    rows = []
    for k, job_class in enumerate(summary.queue_classes):
        accuracies = [model.splits[split].queue_classes[k].accuracy for model in result.models]
        rows.append((job_class.name, job_class.count, *accuracies))
    headers = ("class", "rows", *(model.name for model in result.models))
    show_table(f"Accuracy in the queue's classes ({split})", headers, rows)
