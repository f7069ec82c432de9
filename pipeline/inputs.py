"""Load the inputs of the stages after scoring: the queue, the scores and the candidates.

The scores come from the run's trained models, the file in `scores` or both, or else from the paper's tables.
The `*_identity` functions describe an input for a step's fingerprint (its cache key). Stored fingerprints
must stay valid, so a setting that was added later appears only when it is set.
"""

import hashlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from evaluate.candidates import Candidate, published_candidates, threshold_candidates
from evaluate.comparison.days import LATER
from evaluate.comparison.evaluators import budgeted_paths
from evaluate.inputs.logs.options import LogOptions
from evaluate.inputs.options import NO_COLUMN, PARSING_KEYS, TABLE_KEYS
from evaluate.inputs.scores import read_scores, read_trained_scores
from evaluate.inputs.scores.matching import read_matching_scores
from evaluate.queue_file import LOG_DAYS, QueueFile, open_queue
from evaluate.review_log.summary import LogSummary
from evaluate.score_table import ScoreTable
from pipeline.console import is_missing, say_wrapped, show_table, warn
from pipeline.example import QUEUE_FILE, SCORES, is_generated
from pipeline.installation import require_full_install
from pipeline.models import (
    SCORE_TABLE,
    data_source,
    load_comments,
    planned_objectives,
    score_models,
    trained_models,
    usable_models,
)
from pipeline.run import Run
from pipeline.run.json_form import from_jsonable, to_jsonable
from pipeline.run.stored import FORMAT_VERSION, file_digest, reporting_damage
from queueing.errors import InputError, quoted_list
from queueing.files import read_json, write_json
from queueing.names import label_key
from queueing.system import System
from queueing.system.cost_ratio import with_cost_ratio
from queueing.system.description import describe, system_from
from queueing.system.presets import preset
from queueing.system.times import time_in_words
from queueing.user_code import is_reference, source_digest

LOG_TITLE = "What the log shows"
CANDIDATES = "candidates.json"

# A steady-state replication holds more jobs than one of the paper's, so fewer are run. The ratio is a
# convention, which trades time against the width of the confidence intervals.
_LONG_RUN_PATHS_DIVISOR = 5
# A log summary's first three sentences give its span, its columns and its load.
_SPAN_COLUMNS_AND_LOAD = 3
# Beside `scores`, any of these settings shows that the command is also meant to train.
_TRAINING_GROUPS = ("data", "train", "objective", "objectives", "model_name")


def load_system(run: Run) -> System:
    """Return the run's queueing system, from `queue_file` or else the preset that `queue` names."""
    settings = run.settings
    _require_one_queue(run)
    if not (_staffs_a_log_alone(run) or settings.queue_file):
        return _with_queue_settings(run, preset_for(run, settings.queue.name))
    system, log_summary = run.once(_queue_file).load()
    if log_summary:
        show_log_once(run, log_summary)
    log = settings.replay.log and Path(settings.replay.log).expanduser().resolve()
    used = run.once(_queue_file).log_path
    if log and log != (used and used.resolve()) and "replay" not in settings.stages_to_run:
        run.warn_once(
            f"Only a replay uses replay.log. To plan on it, name it under log in {settings.queue_file}."
        )
    return _with_queue_settings(run, system)


def load_team(run: Run) -> System:
    """Return the system to staff. One reviewer's share of a log becomes the whole team, on its days."""
    system = run.once(load_system)
    if system.is_long_run or not run.settings.queue_file or system.arrival_shift or system.service_shift:
        return system
    file = run.once(_queue_file)
    team = file.as_team("dealt").load()[0] if file.log_path else system
    if not team.days:
        return system
    team = with_cost_ratio(team, run.settings.queue.cost_ratio) if run.settings.queue.cost_ratio else team
    return team.at_volume(system.work_rate / file.load()[0].work_rate)  # which follows queue.load


def _staffs_a_log_alone(run: Run) -> bool:
    """Return whether `replay.log` and `staff.target` stand in for a queue file."""
    settings, has_target = run.settings, any(key.startswith("staff.target") for key in run.overridden_keys)
    is_alone = settings.replay.log and not (
        settings.queue_file or "queue" in run.overridden_keys or has_scores(run)
    )
    if has_target and not is_alone:
        raise InputError(
            "staff.target is for replay.log alone. Beside scores or a queue, give each class its target in "
            "the queue file."
        )
    return bool(is_alone and (has_target or "staff" in settings.stages_to_run))


def _queue_file(run: Run) -> QueueFile:
    settings = run.settings
    log = Path(settings.replay.log).expanduser() if settings.replay.log else None
    if not settings.queue_file:
        return _queue_file_for_target(run, log)
    queue_file = open_queue(settings.queue_file).with_positive(settings.positive)
    needs = queue_file.needs(outputs=False)
    if not queue_file.log_path and (needs.labels or needs.handling or queue_file.demand == LOG_DAYS):
        queue_file = replace(queue_file, log_path=log)
    # `outline` is the system as the file declares it, before any log fills in the rates.
    return queue_file.with_positive(_positive_from_comments(run, queue_file.outline))


def _queue_file_for_target(run: Run, log: Path | None) -> QueueFile:
    """Describe a team that shares one queue, and has `staff.target` for all of the log's jobs together."""
    target = vars(run.settings.staff.target)
    if not (target["within"] and target["share"]):
        raise InputError(
            "stage=staff needs a target to meet. Add one, as in staff.target.within=60s "
            "staff.target.share=0.8 staff.target.until=start, or give a queue_file."
        )
    if target["within"].replace(".", "").isdigit():
        raise InputError(
            f"staff.target.within needs a unit, as in {float(target['within']):g}s or "
            f"{float(target['within']):g}m."
        )
    options = LogOptions.parse(run.settings.given(PARSING_KEYS) | {"columns": {"label": NO_COLUMN}})
    return QueueFile(
        "the command", {"sharing": "shared", "classes": [{"label": "all", "target": target}]}, log, options
    )


def has_scores(run: Run) -> bool:
    """Return whether the command has a score table, the paper's matrices, or models, even if untrained."""
    settings = run.settings
    return not settings.has_models or "train" in settings.stages_to_run or (run.folder / "train").exists()


def _may_take_log_weights(run: Run) -> bool:
    """Return whether the scores are a table alone, beside a queue file. Swept heads have no rows to weigh."""
    settings = run.settings
    is_alone = settings.queue_file and settings.scores and not settings.has_models
    return bool(is_alone and settings.score_options.allows_weights)


def log_weights_identity(run: Run) -> dict[str, Any]:
    """Describe for a step's inputs the weights in the queue file's log, which a score table may take."""
    arrays = run.once(_queue_file).log_weights if _may_take_log_weights(run) else None
    return (
        {"log_weights": hashlib.sha256(b"".join(a.tobytes() for a in arrays)).hexdigest()} if arrays else {}
    )


def preset_for(run: Run, name: str) -> System:
    """Return a preset system, with the positive labels that `positive` or `data.positive` gives."""
    system = replace(preset(name), positive=run.settings.positive or ())
    return replace(system, positive=_positive_from_comments(run, system) or system.positive)


def other_systems(run: Run) -> dict[str, System]:
    """Return the presets in `other_queues` that have the same classes as the run's queue, by name."""
    system = run.once(load_system)
    class_keys = [job_class.key for job_class in system.classes]
    others = {}
    for name in run.settings.other_queues:
        if name == queue_name(run):
            continue
        other = preset(name)
        if [job_class.key for job_class in other.classes] == class_keys:
            others[name] = _with_queue_settings(run, replace(other, positive=system.positive))
    return others


def queue_name(run: Run) -> str:
    """Return the queue file's path, or else the preset's name."""
    return run.settings.queue_file or run.settings.queue.name


def queue_identity(system: System) -> dict[str, Any]:
    """Describe the system for a step's inputs."""
    identity: dict[str, Any] = {"queue": describe(system)}
    if system.one_of != 1:  # the system is one reviewer's share of a team of this size
        identity["one_of"] = system.one_of
    return identity


def days_identity(system: System) -> dict[str, Any]:
    """Describe for a step's inputs the log's days that the system's jobs follow, if any."""
    if not (days := system.days):
        return {}
    arrays = [
        array
        for array in (*vars(replace(days)).values(), *(days.duty or ()))
        if isinstance(array, np.ndarray)
    ]
    checksum = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
    return {
        "days": {
            "count": len(days),
            "later": len(days.halves[LATER]),
            "has_reviewers": bool(days.duty),
            "digest": checksum,
        }
    }


def stored_system(identity: dict[str, Any]) -> System:
    """Rebuild the system from its `queue_identity`."""
    return replace(system_from(identity["queue"]), one_of=identity.get("one_of", 1))


def replayed_log(run: Run) -> Path:
    """Return the path of the log to replay: `replay.log`, or else the one that the queue file names."""
    settings = run.settings
    _require_one_queue(run)
    queue_file_log = open_queue(settings.queue_file).log_path if settings.queue_file else None
    path = settings.replay.log or queue_file_log
    if not path:
        raise InputError(
            "stage=replay needs a log. Set replay.log=FILE, or name it under log in the queue_file."
        )
    return Path(path).expanduser()


def _require_one_queue(run: Run) -> None:
    if run.settings.queue_file and "queue" in run.overridden_keys:
        raise InputError("queue and queue_file each name a queue. Leave one of them out.")


def _with_queue_settings(run: Run, system: System) -> System:
    queue = run.settings.queue
    system = replace(system, horizon=queue.horizon or system.horizon)
    if queue.cost_ratio:
        system = with_cost_ratio(system, queue.cost_ratio)
    return system.at_load(queue.load) if queue.load else system


def _positive_from_comments(run: Run, system: System) -> list[str] | None:
    """Return `data.positive` if the queue should adopt it, and raise if the queue contradicts it.

    A model that is trained here outputs the probability of the labels in `data.positive`. The queue's
    `positive` says which labels a score is the probability of, so the two must agree.
    """
    data_positive = data_source(run).positive if run.settings.has_models else None
    if not data_positive:
        return None
    data_labels = set(map(label_key, data_positive))
    queue_labels = set(map(label_key, system.positive_labels))
    if not queue_labels:
        picks_one_of_two = len(system.labels) == 2 and len(data_labels & set(system.labels)) == 1
        return data_positive if system.is_binary or picks_one_of_two else None
    if system.binary_labels and not system.pools_labels:  # each class is a single label
        _, negative_label = system.binary_labels
        conflicts = negative_label in data_labels
    else:
        conflicts = queue_labels != data_labels
    if conflicts:
        raise InputError(
            f"data.positive is {quoted_list(data_positive)}, and positive is "
            f"{quoted_list(system.positive_labels)}. Leave positive out, or make them the same."
        )
    return None


def show_reading(run: Run, sentences: Iterable[str]) -> None:
    """Print how a file was read, such as which column is the label, unless an earlier stage did so."""
    if unsaid := list(filter(run.is_new_message, sentences)):
        say_wrapped([" ".join(unsaid)], is_indented=False)


def show_notes(run: Run, notes: Iterable[str]) -> None:
    """Print the warnings that this command has not printed yet."""
    for note in notes:
        run.warn_once(note)


def log_table(summary: LogSummary) -> tuple[list[str], list[tuple[object, ...]]]:
    """Return the headers and rows of a table of each class's statistics in a review log."""
    unit = summary.time_unit
    headers = ["class", "jobs", f"per {unit} of the span", "mean handling", "sd / mean", "abandoned"]
    rows: list[tuple[object, ...]] = []
    for jobs in summary.classes:
        handling = None if is_missing(jobs.mean_handling) else time_in_words(jobs.mean_handling, unit)
        variation = None if is_missing(jobs.handling_cv) else f"{jobs.handling_cv:.2f}"
        abandoned = None if is_missing(jobs.gave_up) else f"{jobs.gave_up:.1%}"
        rows.append((jobs.name, jobs.jobs, jobs.arrival_rate, handling, variation, abandoned))
    return headers, rows


def show_log_once(run: Run, summary: LogSummary) -> None:
    """Print a log's summary, or only its start if this command also reports a replay of the log."""
    is_reported = {"replay", "report"} <= set(run.settings.stages_to_run)
    if not is_reported and run.is_new_message(f"{LOG_TITLE}: {summary.sentences[0]}"):
        show_table(LOG_TITLE, *log_table(summary), digits=3)
    show_reading(run, summary.sentences[:_SPAN_COLUMNS_AND_LOAD] if is_reported else summary.sentences)
    show_notes(run, summary.notes)


def uses_trained_models(run: Run) -> bool:
    """Return whether the scores come from the run's trained models. Raise if two sources are named."""
    if run.settings.scores and run.settings.published:
        raise InputError("experiment=tables uses the paper's matrices and not scores. Leave one of them out.")
    return run.settings.has_models


def asks_to_train(run: Run) -> bool:
    """Return whether the command's stages include training, and it has a setting that only training reads."""
    may_train = run.settings.stage in ("all", "fetch", "preflight") and "train" in run.settings.stages
    return (
        may_train
        and not run.settings.published
        and any(key.split(".")[0] in _TRAINING_GROUPS for key in run.overridden_keys)
    )


def with_queue_file_scores(run: Run) -> Run:
    """Return a run with the settings under `scores` in its queue file, wherever the command gives none."""
    settings = run.settings
    if not settings.queue_file or is_generated(run, settings.queue_file, QUEUE_FILE):
        return run
    with suppress(InputError):  # a stage that needs the file reports its fault
        changes = dict(open_queue(settings.queue_file).score_settings)
        for key in ("columns", "missing"):
            changes[key] = changes.get(key, {}) | getattr(settings, key)
        kept = run.overridden_keys - {"columns", "missing"}
        if settings.published or asks_to_train(run) or settings.stage in ("train", "score"):
            kept |= {"scores"}
        settings = replace(settings, **{key: value for key, value in changes.items() if key not in kept})
    return Run(settings, run.arguments)


def with_models_beside_scores(run: Run) -> Run:
    """Return a run that compares `scores` with the models that the folder holds or the command trains.

    A table of other comments cannot be compared with them. It is then used alone, with a warning.
    """
    settings, trains = run.settings, asks_to_train(run)
    if not settings.scores or settings.published or settings.stage in ("train", "score"):
        return run
    if not (trains or trained_models(run)):
        return run
    # Without a setting for training, no model is trained, and the folder's models keep their own data.
    stages = [stage for stage in settings.stages if trains or stage != "train"]
    joined = Run(replace(settings, stages=stages, keeps_models=True), run.arguments)
    try:
        require_full_install()
        names = [*trained_models(joined), *(joined.once(planned_objectives) if trains else ())]
        if not trains:
            joined.once(usable_models)
        if clash := set(joined.once(scores_beside_models).val.values) & set(names):
            raise InputError(f"{settings.scores} also has a model named {min(clash)!r}. Rename its column.")
    except InputError as error:
        file_digest(settings.scores)  # these raise any fault that the table alone would meet too
        if set(settings.stages_to_run) - {"replay", "report"}:
            run.once(load_system)
        warn(f"Only the models in {settings.scores} are compared, and no model of this run. {error}")
        return run
    return joined


def scores_beside_models(run: Run) -> ScoreTable:
    """Read `scores` for the held-out comments of the trained models, with the classes of the run's queue."""
    return _read_matching_scores(run, run.once(load_system))


def _read_matching_scores(run: Run, system: System) -> ScoreTable:
    settings, comments = run.settings, run.once(load_comments)
    assert settings.scores
    rows = comments.without_text().assign(text=comments.rows.text)
    return read_matching_scores(Path(settings.scores), rows, system, settings.score_options)


def scores_identity(run: Run) -> dict[str, Any]:
    """Describe the scores for a step's inputs. This first scores any trained model that needs it."""
    settings, table = run.settings, {}
    if settings.scores:
        options = {"columns": settings.columns, "logits": settings.logits} | reading_settings(run)
        options |= settings.given(TABLE_KEYS)
        table = {"scores": file_digest(settings.scores)} | options
    if uses_trained_models(run):
        return {"scores": run.once(score_models).identity} | ({"table": table} if table else {})
    return table or {"scores": "published"}


def reading_settings(run: Run) -> dict[str, Any]:
    """Return `percent`, `positive` and `combine` for a step's inputs, each only if it is set."""
    return run.settings.given(("percent", "positive", "combine"))


def scores_description(run: Run) -> str:
    """Return a phrase that says where the scores come from."""
    if uses_trained_models(run):
        data = run.once(score_models).result.data
        return f"{data}, and their scores in {run.settings.scores}" if run.settings.scores else data
    if is_generated(run, run.settings.scores, SCORES):
        return f"generated, in {run.settings.scores}"
    return f"the scores in {run.settings.scores}" if run.settings.scores else "the paper's Tables 3 and 4"


def read_run_scores(run: Run, system: System) -> ScoreTable:
    """Read the run's score table, with its rows assigned to the classes of `system`."""
    settings = run.settings
    if settings.combine and not settings.scores:
        raise InputError("combine names columns of a score table. Give it with scores=FILE.")
    if uses_trained_models(run):
        table = read_trained_scores(run.once(score_models).folder / SCORE_TABLE, system)
        if not settings.scores:
            return table
        users = _read_matching_scores(run, system)
        return replace(
            table.with_models_of(users),
            notes=table.notes + users.notes,
            reading=table.reading + users.reading,
        )
    if not settings.scores:
        raise InputError(
            "The published matrices have no rows, and this needs them. Use scores=FILE in their place."
        )
    return read_scores(Path(settings.scores), system, **vars(settings.score_options))


def load_table(run: Run) -> ScoreTable:
    """Read the score table with the classes of the run's queue."""
    table = read_run_scores(run, run.once(load_system))
    return run.once(_queue_file).lend_weights(table) if _may_take_log_weights(run) else table


def load_candidates(run: Run) -> list[Candidate]:
    """Return each model at each of `thresholds`, or else the paper's published candidates."""
    if not run.settings.published:
        return threshold_candidates(run.once(load_table), run.settings.thresholds)
    if "thresholds" in run.overridden_keys:
        raise InputError("The published matrices come at the paper's own thresholds. Leave thresholds out.")
    return published_candidates(run.once(load_system))


def store_candidates(folder: Path, candidates: list[Candidate]) -> None:
    """Write the candidates that `select` ranked, for later stages."""
    write_json(folder / CANDIDATES, {"format_version": FORMAT_VERSION, "candidates": to_jsonable(candidates)})


def stored_candidates(run: Run) -> dict[str, Candidate]:
    """Return the candidates that `select` stored, by name and in the order of their ranking."""
    path = run.folder / "select" / CANDIDATES
    document = read_json(path, FORMAT_VERSION)
    with reporting_damage(path):
        return {entry["name"]: from_jsonable(Candidate, entry) for entry in document["candidates"]}


def policy_identity(policies: Iterable[object] | None) -> dict[str, Any]:
    """Describe the user's own policies for a step's inputs, by digests of their source code."""
    references = filter(is_reference, map(str, policies or ()))
    digests = {reference: source_digest(reference, "policies") for reference in references}
    return {"policies": digests} if digests else {}


def simulated_paths(run: Run) -> int:
    """Return `simulate.paths`, reduced if each replication is long, unless the user set it."""
    paths, system = run.settings.simulate.paths, run.once(load_system)
    if "simulate.paths" in run.overridden_keys:
        return paths
    if system.is_long_run:
        return max(paths // _LONG_RUN_PATHS_DIVISOR, 2)  # a standard error needs two
    return budgeted_paths(system, paths)


def is_explicit_simulation(run: Run) -> bool:
    """Return whether the command names both the policies and the candidates, so that only those run."""
    return "simulate.policies" in run.overridden_keys and bool(run.settings.simulate.candidates)
