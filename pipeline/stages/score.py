"""Score the trained models, and show their accuracy. Later stages also do the scoring, if it is due."""

from pipeline.console import say, show_table, warn
from pipeline.models import score_models
from pipeline.run import Run
from pipeline.run.results import ScoreResult
from pipeline.wording.accuracy import accuracy_over_seeds, accuracy_table
from pipeline.wording.team import first_few


def execute(run: Run) -> ScoreResult:
    return run.once(score_models).result


def show(run: Run, result: ScoreResult) -> None:
    split, last = list(result.models[-1].splits.items())[-1]
    accuracies = [f"{model.name} {model.splits[split].accuracy:.1%}" for model in result.models]
    say(f"Accuracy at 0.5 on {last.count:,} {split} rows: {first_few(accuracies)}.")
    if last.empty_groups:
        warn(f"Identity groups with no {split} rows are left out: {', '.join(last.empty_groups)}.")


def show_tables(run: Run, result: ScoreResult) -> None:
    show_table("Accuracy at 0.5", *accuracy_table(result.models))
    if (over_seeds := accuracy_over_seeds(result.models))[1]:
        show_table("Its mean ± its standard deviation over seeds", *over_seeds)
    split, last = list(result.models[-1].splits.items())[-1]
    rows = []
    for k, group in enumerate(last.queue_classes):
        accuracies = [model.splits[split].queue_classes[k].accuracy for model in result.models]
        rows.append((group.name, group.count, *accuracies))
    headers = ("class", "rows", *(model.name for model in result.models))
    show_table(f"Accuracy in the queue's classes ({split})", headers, rows)
