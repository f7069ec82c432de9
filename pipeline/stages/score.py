"""Score the trained models, and show their accuracy. Later stages also do the scoring, if it is due."""

from pipeline.console import show_table, warn
from pipeline.models.score_table import score_models
from pipeline.run import Run
from pipeline.run.results import ScoreResult
from pipeline.wording.plan import accuracy_table


def execute(run: Run) -> ScoreResult:
    return run.once(score_models).result


def show(run: Run, result: ScoreResult) -> None:
    show_table("Accuracy at 0.5", *accuracy_table(result.models))
    split, last = list(result.models[-1].splits.items())[-1]
    rows = []
    for k, group in enumerate(last.queue_classes):
        accuracies = [model.splits[split].queue_classes[k].accuracy for model in result.models]
        rows.append((group.name, group.count, *accuracies))
    headers = ("class", "rows", *(model.name for model in result.models))
    show_table(f"Accuracy in the queue's classes ({split})", headers, rows)
    if last.empty_groups:
        warn(f"Identity groups with no {split} rows are left out: {', '.join(last.empty_groups)}.")
