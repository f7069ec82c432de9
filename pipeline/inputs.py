"""What the stages after scoring start from: the queue, and the scores with their candidates.

A stage has no scores to start from. The cause is often a wrong folder, or a setting that was left out.

The candidates that `select` stores for later stages.
"""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from evaluate.candidates import Candidate, published_candidates, threshold_candidates
from evaluate.comparison.evaluators import affordable_paths
from evaluate.queue_file import open_queue
from evaluate.review_log.summary import LogSummary
from evaluate.scores import ScoreTable, read_own_scores, read_scores
from pipeline.console import say, show_table
from pipeline.example import SCORES, is_generated
from pipeline.models import TABLE, data_source, score_models
from pipeline.run import Run
from pipeline.run.json_form import plain, typed
from pipeline.run.stored import FORMAT_VERSION, file_digest, refusing_damage
from pipeline.wording.log import LOG_TITLE, log_table
from queueing.errors import InputError, listed
from queueing.files import read_json, write_json
from queueing.names import label_key
from queueing.system import System
from queueing.system.description import describe, system_from
from queueing.system.presets import preset
from queueing.user_code import is_reference, source_digest

CANDIDATES = "candidates.json"


def store_candidates(folder: Path, candidates: list[Candidate]) -> None:
    write_json(folder / CANDIDATES, {"format_version": FORMAT_VERSION, "candidates": plain(candidates)})


def stored_candidates(run: Run) -> dict[str, Candidate]:
    """By name, in the order of their ranking."""
    path = run.folder / "select" / CANDIDATES
    document = read_json(path, FORMAT_VERSION)
    with refusing_damage(path):
        return {entry["name"]: typed(Candidate, entry) for entry in document["candidates"]}


# A path of the long run holds more jobs than one of the paper's, so fewer are run.
_LONG_RUN_SHARE = 5
_SPAN_COLUMNS_AND_LOAD = 3
_TWO_QUEUES = "queue and queue_file each name a queue. Leave one of them out."


def uses_own_models(run: Run) -> bool:
    if run.settings.scores and run.settings.published:
        raise InputError("experiment=tables uses the paper's matrices and not scores. Leave one of them out.")
    return run.settings.has_models


def load_system(run: Run) -> System:
    settings = run.settings
    if settings.queue_file and "queue" in run.given:
        raise InputError(_TWO_QUEUES)
    if not settings.queue_file:
        return _adjusted(run, preset_for(run, settings.queue.name))
    file = open_queue(settings.queue_file).with_positive(settings.positive)
    system, summary = file.with_positive(_positive_of_comments(run, file.outline)).load()
    if summary:
        show_log_once(run, summary)
    return _adjusted(run, system)


def preset_for(run: Run, name: str) -> System:
    """With its classes called by the user's words, if `positive` or `data.positive` gives those."""
    system = replace(preset(name), positive=run.settings.positive or ())
    return replace(system, positive=_positive_of_comments(run, system) or system.positive)


def _positive_of_comments(run: Run, system: System) -> list[str] | None:
    """`data.positive`, where it is to be the queue's too. A model trained here gives P(those labels)."""
    positive = data_source(run).positive if run.settings.has_models else None
    if not positive:
        return None
    keys, own = set(map(label_key, positive)), set(map(label_key, system.positive_labels))
    if system.binary_labels and not system.pools_labels and own:
        is_at_odds = system.binary_labels[1] in keys
    else:
        is_at_odds = bool(own) and own != keys
    if is_at_odds:
        raise InputError(
            f"data.positive is {listed(positive)}, and positive is {listed(system.positive_labels)}. Leave "
            "positive out, or make them the same."
        )
    fits = system.is_binary or (len(system.labels) == 2 and len(keys & set(system.labels)) == 1)
    return positive if fits and not own else None


def show_reading(run: Run, sentences: Iterable[str]) -> None:
    """Which column was taken as what. Several stages of one command may read the same table."""
    for sentence in sentences:
        if run.is_unsaid(sentence):
            say(sentence)


def show_notes(run: Run, notes: Iterable[str]) -> None:
    for note in notes:
        run.note_once(note)


def show_log_once(run: Run, summary: LogSummary) -> None:
    """Several stages may read the same log. If a replay's report will have it all, less is shown."""
    is_reported = {"replay", "report"} <= set(run.settings.stages_to_run)
    if not is_reported and run.is_unsaid(f"{LOG_TITLE}: {summary.sentences[0]}"):
        show_table(LOG_TITLE, *log_table(summary), digits=3)
    show_reading(run, summary.sentences[:_SPAN_COLUMNS_AND_LOAD] if is_reported else summary.sentences)
    show_notes(run, summary.notes)


def replayed_log(run: Run) -> Path:
    settings = run.settings
    if settings.queue_file and "queue" in run.given:
        raise InputError(_TWO_QUEUES)
    own = open_queue(settings.queue_file).log_path if settings.queue_file else None
    if not (path := settings.replay.log or own):
        raise InputError(
            "stage=replay needs a log. Set replay.log=FILE, or name it under log in the queue_file."
        )
    return Path(path).expanduser()


def queue_name(run: Run) -> str:
    return run.settings.queue_file or run.settings.queue.name


def queue_identity(system: System) -> dict[str, Any]:
    """Stands for the queue among a stage's inputs."""
    return {"queue": describe(system)} | ({"one_of": system.one_of} if system.one_of != 1 else {})


def policy_identity(policies: Iterable[object] | None) -> dict[str, Any]:
    """Stand for the code of the user's own policies among a stage's inputs."""
    references = filter(is_reference, map(str, policies or ()))
    digests = {reference: source_digest(reference, "policies") for reference in references}
    return {"policies": digests} if digests else {}


def stored_system(identity: dict[str, Any]) -> System:
    return replace(system_from(identity["queue"]), one_of=identity.get("one_of", 1))


def other_systems(run: Run) -> dict[str, System]:
    """Those of `other_queues` that have the classes of the run's own queue."""
    own = run.once(load_system)
    keys = [job_class.key for job_class in own.classes]
    systems = {
        name: _adjusted(run, preset(name)) for name in run.settings.other_queues if name != queue_name(run)
    }
    alike = {name: system for name, system in systems.items() if [c.key for c in system.classes] == keys}
    return {name: replace(system, positive=own.positive) for name, system in alike.items()}


def simulated_paths(run: Run) -> int:
    """`simulate.paths`, which falls for long paths unless the command line set it."""
    paths, system = run.settings.simulate.paths, run.once(load_system)
    if "simulate.paths" in run.given:
        return paths
    return max(paths // _LONG_RUN_SHARE, 2) if system.is_long_run else affordable_paths(system, paths)


def is_narrow(run: Run) -> bool:
    """Whether the command names both its policies and its candidates, and so asks for nothing more."""
    return "simulate.policies" in run.given and bool(run.settings.simulate.candidates)


def _adjusted(run: Run, system: System) -> System:
    queue = run.settings.queue
    system = replace(system, horizon=queue.horizon or system.horizon)
    return system.at_load(queue.load) if queue.load else system


def source_identity(run: Run) -> dict[str, Any]:
    """Stands for the scores among a stage's inputs. It brings the run's own scores up to date first."""
    if uses_own_models(run):
        return {"scores": run.once(score_models).identity}
    if not (path := run.settings.scores):
        return {"scores": "published"}
    settings = run.settings
    identity = {"scores": file_digest(path), "columns": settings.columns, "logits": settings.logits}
    return identity | reading_settings(run)


def reading_settings(run: Run) -> dict[str, Any]:
    """Those that are not set are left out, so that fingerprints hold."""
    named = {"percent": run.settings.percent, "positive": run.settings.positive}
    return {key: value for key, value in named.items() if value is not None}


def source_description(run: Run) -> str:
    if uses_own_models(run):
        return run.once(score_models).result.data
    if is_generated(run, run.settings.scores, SCORES):
        return f"generated, in {run.settings.scores}"
    return f"the scores in {run.settings.scores}" if run.settings.scores else "the paper's Tables 3 and 4"


def read_source(run: Run, system: System) -> ScoreTable:
    settings = run.settings
    if uses_own_models(run):
        return read_own_scores(run.once(score_models).folder / TABLE, system)
    if not settings.scores:
        raise InputError(
            "The published matrices have no rows, and this needs them. Use scores=FILE in their place."
        )
    return read_scores(Path(settings.scores), system, settings.columns, settings.logits, settings.percent)


def load_table(run: Run) -> ScoreTable:
    return read_source(run, run.once(load_system))


def load_candidates(run: Run) -> list[Candidate]:
    if not run.settings.published:
        return threshold_candidates(run.once(load_table), run.settings.thresholds)
    if "thresholds" in run.given:
        raise InputError("The published matrices come at the paper's own thresholds. Leave thresholds out.")
    return published_candidates(run.once(load_system))
