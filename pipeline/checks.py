"""Checks that run before the first stage, so that a mistake is reported before any long work starts."""

from contextlib import suppress

import pandas as pd

from evaluate.candidates import check_thresholds
from evaluate.inputs.scores.trained import TrainedRows, label_classes
from evaluate.inputs.tables import header_key
from evaluate.inputs.tables.streams import check_file_size
from evaluate.staffing import validate_staffing_inputs
from pipeline.console import warn
from pipeline.inputs import (
    has_scores,
    load_system,
    load_team,
    queue_name,
    replayed_log,
    scores_beside_models,
    uses_trained_models,
)
from pipeline.installation import require_full_install, require_lora_extra
from pipeline.models import (
    load_comments,
    planned_models,
    planned_objectives,
    trained_models,
    unscored_models,
    usable_models,
)
from pipeline.run import Run
from queueing.errors import InputError, require_choice, suggest
from queueing.names import name_key
from queueing.policies.network import DQN
from queueing.policies.policy import ResolvedPolicy
from queueing.policies.registry import deployable_policies, resolve_policies
from queueing.system import System
from queueing.system.capacity import require_stable_queue
from train.recipes import CHECKPOINT, require_resumable, unfinished_identity

_STAGES_NEEDING_QUEUE = {"confusion", "sweep", "select", "dqn", "simulate", "staff"}


def check_before_work(run: Run, stages: list[str]) -> None:
    """Raise `InputError` for anything in the settings or the comments that would stop one of these stages."""
    settings = run.settings
    needs_queue = bool(_STAGES_NEEDING_QUEUE.intersection(stages))
    if (
        "train" in stages
        and "replay.log" in run.overridden_keys
        and not {"stage", "stages", "experiment"} & run.overridden_keys
    ):
        raise InputError("With no stage, this would train a model first. To replay the log, add stage=replay")
    if "train" in stages:
        require_full_install()
    if needs_queue or settings.stage == "all":
        uses_trained_models(run)  # raises if two sources of scores are named
    if needs_queue:
        run.once(load_system)
        check_thresholds(settings.thresholds)
    if settings.scores and (needs_queue or "replay" in stages):
        check_file_size(settings.scores)
    if {"select", "simulate"}.intersection(stages):
        _check_stability(run)
    if {"select", "simulate", "staff"}.intersection(stages):
        run.once(allowed_policies)
    if "simulate" in stages:
        run.once(listed_policies)
    if "triage" in stages and settings.queue_file:
        _check_triage_queue(run)
    if "staff" in stages:
        validate_staffing_inputs(run.once(load_team), settings.select, settings.staff.shift_hours)
    if "replay" in stages:
        _check_replay(run)
    if "train" in stages:
        _check_training(run, stages)
    elif (
        needs_queue
        and (has_scores(run) or _STAGES_NEEDING_QUEUE.intersection(stages) != {"staff"})
        and _has_models_to_score(run)
    ):
        _check_model_names(run, stages, list(trained_models(run)))
        _check_comments_fit_queue(run, stages)


def allowed_policies(run: Run) -> list[ResolvedPolicy]:
    """Resolve `select.policies`: the policies that may be recommended."""
    return deployable_policies(run.once(load_system), run.settings.select.policies)


def listed_policies(run: Run) -> list[ResolvedPolicy]:
    """Resolve `simulate.policies`, except the Q-network, which needs its trained weights."""
    system = run.once(load_system)
    names = [name for name in run.settings.simulate.policies if name != DQN.name]
    # This raises if two policies share a name, which would make the results ambiguous.
    resolve_policies(system, [*names, *run.once(allowed_policies)], "simulate.policies")
    return resolve_policies(system, names, "simulate.policies")


def queue_for_training(run: Run) -> System | None:
    """Return the queue on which each epoch's regret is measured, or None if the comments do not fit it."""
    with suppress(InputError):
        _check_comments_fit_queue(run, ["confusion"])
        return run.once(load_system)
    return None


def _check_stability(run: Run) -> None:
    """Refuse an overloaded team with service level targets, and suggest `staff`. No policy can meet them."""
    system = run.once(load_system)
    if not (system.is_long_run and system.has_targets):
        return
    try:
        require_stable_queue(system)
    except InputError as error:
        staff_command = run.command("stage=staff")
        raise InputError(
            f"{error} For the team that your targets need, and its plan, run:\n{staff_command}"
        ) from error


def _check_replay(run: Run) -> None:
    check_file_size(run.once(replayed_log))
    check_thresholds(run.settings.thresholds)
    if run.settings.queue.load or run.settings.queue.horizon:
        warn("A replay takes the log's jobs as they came, so queue.load and queue.horizon do not change it.")


def _check_triage_queue(run: Run) -> None:
    system = run.once(load_system)
    try:
        system.binary_pairs()  # raises unless each group has a positive and a negative class
    except InputError as error:
        if len(system.labels) == 2:
            raise InputError(f"{queue_name(run)}: {error}") from error
        raise InputError(
            f"Triage needs scores, and two labels in every group of {queue_name(run)}. For more classes, use "
            "stage=staff."
        ) from error


def _has_models_to_score(run: Run) -> bool:
    return run.settings.has_models and any(name in run.once(usable_models) for name in unscored_models(run))


def _check_training(run: Run, stages: list[str]) -> None:
    objectives = run.once(planned_objectives)
    if not run.settings.swept:  # the other jobs of a multirun add more models
        _check_model_names(run, stages, [*objectives, *trained_models(run)])
    _check_recipe(run)
    comments = run.once(load_comments)
    if run.settings.train.epochs:
        comments.require_every_label("train")
    for model in run.once(planned_models):
        model.objective.training_groups(comments, comments.positions("train"))  # raises on an unknown group
        folder = run.folder / model.step_name
        checkpointed = None if model.recipe.restart else unfinished_identity(folder)
        if checkpointed and not model.is_finished(run):
            require_resumable(folder / CHECKPOINT, checkpointed, model.checkpoint_identity)
    try:
        _check_comments_fit_queue(run, stages)
    except InputError as error:
        if _STAGES_NEEDING_QUEUE.intersection(stages):
            raise
        warn(f"Training needs no queue, but later stages do. {error}")


def _check_recipe(run: Run) -> None:
    """Check for the LoRA extra, and warn of training settings that may not do what was meant."""
    recipe = run.settings.train
    if recipe.lora.rank and recipe.epochs:
        require_lora_extra()
    if (recipe.lora.alpha or recipe.lora.modules) and not (recipe.lora.rank or run.settings.swept):
        raise InputError(
            "train.lora.alpha and train.lora.modules need train.lora.rank, as in train.lora.rank=8."
        )
    if recipe.prompt and recipe.epochs and "train.epochs" not in run.overridden_keys:
        warn("The judge will be fine-tuned on its answers. To use it as it is, add train.epochs=0.")
    if recipe.prompt and "\\n" in recipe.prompt:
        warn("train.prompt has a backslash and an n. For a line break, write $'...\\n...' in bash.")


def _check_model_names(run: Run, stages: list[str], models: list[str]) -> None:
    """Check that each setting that names a model or a candidate refers to one of `models`."""
    settings = run.settings
    model_keys = list(map(header_key, models))  # normalised like the headers of a score table
    if settings.keeps_models:
        model_keys += run.once(scores_beside_models).val.values

    def check_candidate(setting: str, candidate: str) -> None:
        model = candidate.partition("@")[0]  # as in erm@0.5
        require_choice(setting, header_key(model), [*model_keys, *settings.sweep.names])

    if settings.sweep.model and set(stages) != {"train"}:
        require_choice("sweep.model", settings.sweep.model, models)
    if settings.triage.model and "triage" in stages:
        require_choice("triage.model", header_key(settings.triage.model), model_keys)
    if settings.dqn.candidate and "dqn" in stages:
        check_candidate("dqn.candidate", settings.dqn.candidate)
    if settings.simulate.candidates and "simulate" in stages:
        for candidate in settings.simulate.candidates:
            check_candidate("simulate.candidates", candidate)


def _check_comments_fit_queue(run: Run, stages: list[str]) -> None:
    """Check that every class of the queue has comments in each split that a later stage reads."""
    settings, system, comments = run.settings, run.once(load_system), run.once(load_comments)
    queue = f"the queue {queue_name(run)!r}"
    if system.pools_labels and settings.positive and not comments.positive:
        raise InputError(
            "positive is for a score table or a log. For comments, set data.positive in its place."
        )
    classes_by_label = label_classes(system, comments.many_labels)
    rows = comments.rows[["split", "group", "label"]].drop_duplicates()
    # Only the sweep needs training rows of every class. `select` runs it if the setting `stages` lists it.
    will_sweep = "sweep" in stages or ("sweep" in settings.stages and stages != ["confusion"])
    if not will_sweep:
        rows = rows[rows.split != "train"]
    if system.groups == [""]:  # the queue has no groups
        rows = rows.assign(group="")
    else:
        _check_same_groups(rows.group, system.groups, comments.description, queue)
    present = {(split, name_key(group), int(label)) for split, group, label in rows.itertuples(index=False)}
    for split in dict.fromkeys([*rows.split, *["train"] * will_sweep]):
        for k, job_class in enumerate(system.classes):
            if (split, job_class.key[0], list(classes_by_label[k]).index(k)) not in present:
                fix = "leave sweep out of stages" if split == "train" else f"take its group out of {queue}"
                raise InputError(
                    f"{comments.description}: there are no {split} rows of class {system.names[k]!r}. "
                    f"Add some, or {fix}."
                )
    TrainedRows.read(comments.without_text(), system, comments.description)  # raises on a class that it lacks


def _check_same_groups(comment_groups: pd.Series, queue_groups: list[str], data: str, queue: str) -> None:
    """Check that the comments and the queue have the same groups. Messages call them `data` and `queue`."""
    spellings = {name_key(name): name for name in comment_groups if name}
    if not spellings:
        raise InputError(
            f"{data}: they have no groups, and {queue} has ({queue_groups[0]!r} first). Name your column "
            "with data.columns.group, or use a queue without groups, such as queue=two_class."
        )
    for key, name in spellings.items():
        if key not in map(name_key, queue_groups):
            raise InputError(
                f"{data}: the group {name!r} is not in {queue}. Give a queue_file that has it, or use "
                f"queue=two_class to pool the groups. {suggest(name, queue_groups)}"
            )
    for name in queue_groups:
        if name_key(name) not in spellings:
            raise InputError(
                f"{data}: none is in the group {name!r} of {queue}. Give a queue_file without it, or use "
                "queue=two_class to pool the groups."
            )
