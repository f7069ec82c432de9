"""Mistakes that a later stage would find, found before the long work that comes first."""

from contextlib import suppress

import pandas as pd

from evaluate.candidates import check_thresholds
from evaluate.reader import header_key
from evaluate.reader.streams import check_file_size
from evaluate.staffing import check_staffing
from pipeline.console import warn
from pipeline.inputs import load_system, queue_name, replayed_log, uses_own_models
from pipeline.installation import require_full_install, require_rl_extra
from pipeline.models import (
    load_comments,
    planned_models,
    planned_objectives,
    trained_models,
    trial_folder,
    unscored_models,
    usable_models,
)
from pipeline.run import Run
from queueing.errors import InputError, listed, require_choice, suggest
from queueing.names import name_key
from queueing.policies.network import DQN
from queueing.policies.policy import Rule
from queueing.policies.registry import deployable_policies, resolve_policies
from queueing.system import System
from queueing.system.capacity import require_keeping_up
from train.recipes import CHECKPOINT, require_resumable, unfinished_identity

_NEED_QUEUE = {"confusion", "sweep", "select", "dqn", "simulate", "staff"}


def check_before_work(run: Run, stages: list[str]) -> None:
    """Raise for whatever would stop these stages, as far as settings and comments can show it."""
    settings, needs_queue = run.settings, bool(_NEED_QUEUE.intersection(stages))
    if "train" in stages and "replay.log" in run.given and not {"stage", "stages", "experiment"} & run.given:
        raise InputError("With no stage, this would train a model first. To replay the log, add stage=replay")
    if "train" in stages:
        require_full_install()
    if "dqn" in stages and not all(run.holds(trial_folder(n)) for n in settings.dqn.numbers):
        require_rl_extra()
    if needs_queue or settings.stage == "all":
        uses_own_models(run)
    if needs_queue:
        run.once(load_system)
        check_thresholds(settings.thresholds)
    if settings.scores and (needs_queue or "replay" in stages):
        check_file_size(settings.scores)
    if {"select", "simulate"}.intersection(stages):
        _check_capacity(run)
    if {"select", "simulate", "staff"}.intersection(stages):
        run.once(allowed_policies)
    if "simulate" in stages:
        run.once(listed_policies)
    if "triage" in stages and settings.queue_file:
        _check_triage_queue(run)
    if "staff" in stages:
        check_staffing(run.once(load_system), settings.select)
    if "replay" in stages:
        _check_replay(run)
    if "train" in stages:
        _check_training(run, stages)
    elif needs_queue and _must_score(run):
        _check_model_names(run, stages, list(trained_models(run)))
        _check_queue(run, stages)


def allowed_policies(run: Run) -> list[Rule]:
    return deployable_policies(run.once(load_system), run.settings.select.policies)


def listed_policies(run: Run) -> list[Rule]:
    """Resolve simulate.policies. The Q-network is no policy until it has its weights."""
    system = run.once(load_system)
    named = [name for name in run.settings.simulate.policies if name != DQN.name]
    # Together first, as the results would confuse two policies of one name.
    resolve_policies(system, [*named, *run.once(allowed_policies)], "simulate.policies")
    return resolve_policies(system, named, "simulate.policies")


def queue_for_training(run: Run) -> System | None:
    """Return the queue for each epoch's validation regret, if the comments fit it. Training needs none."""
    with suppress(InputError):
        _check_queue(run, ["confusion"])
        return run.once(load_system)
    return None


def _check_capacity(run: Run) -> None:
    """Such a team has no best order, but may have a head count."""
    system = run.once(load_system)
    if not (system.is_long_run and system.has_targets):
        return
    try:
        require_keeping_up(system)
    except InputError as error:
        staff = run.command("stage=staff")
        raise InputError(
            f"{error} For the team that your targets need, and its plan, run:\n{staff}"
        ) from error


def _check_replay(run: Run) -> None:
    check_file_size(run.once(replayed_log))
    check_thresholds(run.settings.thresholds)
    if run.settings.queue.load or run.settings.queue.horizon:
        warn("A replay takes the log's jobs as they came, so queue.load and queue.horizon do not change it.")


def _check_triage_queue(run: Run) -> None:
    system = run.once(load_system)
    try:
        system.binary_pairs()
    except InputError as error:
        if len(system.labels) == 2:
            raise InputError(f"{queue_name(run)}: {error}") from error
        raise InputError(
            f"Triage needs scores, and two labels in every group of {queue_name(run)}. For more classes, use "
            "stage=staff."
        ) from error


def _must_score(run: Run) -> bool:
    unscored = unscored_models(run) if run.settings.has_models else []
    return any(name in run.once(usable_models) for name in unscored)


def _check_training(run: Run, stages: list[str]) -> None:
    planned = run.once(planned_objectives)
    if not run.settings.swept:  # other jobs of a multirun bring more models
        _check_model_names(run, stages, [*planned, *trained_models(run)])
    comments = run.once(load_comments)
    for model in run.once(planned_models):
        model.objective.training_groups(comments, comments.positions("train"))
        begun = None if model.recipe.restart else unfinished_identity(run.folder / model.place)
        if begun and not model.is_finished(run):
            require_resumable(run.folder / model.place / CHECKPOINT, begun, model.checkpoint_identity)
    try:
        _check_queue(run, stages)
    except InputError as error:
        if _NEED_QUEUE.intersection(stages):
            raise
        warn(f"Training needs no queue, but later stages do. {error}")


def _check_model_names(run: Run, stages: list[str], models: list[str]) -> None:
    settings = run.settings
    if settings.sweep.model and set(stages) != {"train"}:
        require_choice("sweep.model", settings.sweep.model, models)
    keys = list(map(header_key, models))
    if settings.triage.model and "triage" in stages:
        require_choice("triage.model", header_key(settings.triage.model), keys)
    named = {
        "dqn.candidate": [settings.dqn.candidate] if settings.dqn.candidate and "dqn" in stages else [],
        "simulate.candidates": (settings.simulate.candidates or []) if "simulate" in stages else [],
    }
    for key, candidates in named.items():
        for candidate in candidates:
            require_choice(key, header_key(candidate.partition("@")[0]), [*keys, *settings.sweep.names])


def _check_queue(run: Run, stages: list[str]) -> None:
    """The comments must fill every class of the queue, in each split that a later stage reads."""
    system, comments = run.once(load_system), run.once(load_comments)
    settings, queue = run.settings, f"the queue {queue_name(run)!r}"
    if len(system.labels) != 2:
        raise InputError(
            f"A model that is trained here has two labels, and {queue} has "
            f"{listed(system.label_names.values())}. Use a queue of two, or bring scores=FILE."
        )
    if system.pools_labels and settings.positive and not comments.positive:
        raise InputError(
            "positive is for a score table or a log. For comments, set data.positive in its place."
        )
    pairs = system.binary_pairs()
    # Selection runs the sweep whenever it is listed.
    is_swept = "sweep" in stages or ("sweep" in settings.stages and stages != ["confusion"])
    rows = comments.rows[["split", "group", "label"]].drop_duplicates()
    rows = rows if is_swept else rows[rows.split != "train"]
    if system.groups == [""]:
        rows = rows.assign(group="")
    else:
        _check_groups(rows.group, system.groups, comments.description, queue)
    present = {(split, name_key(group), int(label)) for split, group, label in rows.itertuples(index=False)}
    for split in dict.fromkeys(rows.split):
        for group, pair in zip(system.groups, pairs, strict=True):
            for label, position in zip((1, 0), pair, strict=True):
                if (split, name_key(group), label) not in present:
                    raise InputError(
                        f"{comments.description}: there are no {split} rows of class "
                        f"{system.names[position]!r}. Add some, or take its group out of {queue}."
                    )


def _check_groups(found: pd.Series, wanted: list[str], data: str, queue: str) -> None:
    names = {name_key(name): name for name in found if name}
    if not names:
        raise InputError(
            f"{data}: they have no groups, and {queue} has ({wanted[0]!r} first). Name your column with "
            "data.columns.group, or use a queue without groups, such as queue=two_class."
        )
    for key, name in names.items():
        if key not in map(name_key, wanted):
            raise InputError(
                f"{data}: the group {name!r} is not in {queue}. Give a queue_file that has it, or use "
                f"queue=two_class to pool the groups. {suggest(name, wanted)}"
            )
    for name in wanted:
        if name_key(name) not in names:
            raise InputError(
                f"{data}: none is in the group {name!r} of {queue}. Give a queue_file without it, or use "
                "queue=two_class to pool the groups."
            )
