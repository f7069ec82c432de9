"""Find the run folders below a folder, and read their samples. Whatever cannot be used is named in a note."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from evaluate.selection.ranking import family_of
from pipeline.commands import by_key
from pipeline.compare import conditions, measures
from pipeline.compare.conditions import REVISION, Condition, Conditions
from pipeline.compare.pooling import Sample, Source
from pipeline.report.findings import RESULT_TYPES, StoredStages, keep_consistent
from pipeline.report.formatting import joined
from pipeline.run import Run
from pipeline.run.results import ScoredModel, SweepResult, TrainedModel
from pipeline.run.stored import RESULT, Origin, Stored, reporting_damage
from pipeline.settings import STAGES
from queueing.errors import InputError

_COMPARED_STAGES = ("select", "simulate", "staff", "replay", "triage")
_OTHER_SUBFOLDERS = ("multirun", "cache", "inputs")  # of a run folder, beside its stages'


@dataclass
class Gathered:
    """The `runs` and the trained `models` below a folder."""

    runs: list[Source] = field(default_factory=list)
    models: list[Source] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def gather(run: Run) -> Gathered:
    """Read every run folder at any depth of `run_dir`, which may be one itself."""
    gathered, empty = Gathered(), []
    for folder in _run_folders(run.folder, set()):
        reader = _Reader(Run(replace(run.settings, run_dir=str(folder))), run.folder)
        source, models = reader.read()
        gathered.runs += [source] if source.samples else []
        gathered.models += models
        gathered.notes += reader.notes
        if not (source.samples or models or reader.notes or folder == run.folder):
            empty.append(source.folder)
    if empty:
        gathered.notes.append(f"Left out, with no finished results: {'; '.join(empty)}.")
    gathered.notes += _missing_stages(gathered.runs)
    return gathered


def _missing_stages(runs: list[Source]) -> Iterator[str]:
    for stage in _COMPARED_STAGES:
        lacking = [source.folder for source in runs if stage not in source.samples]
        if 0 < len(lacking) < len(runs):
            yield f"Unlike the others, these have no {stage} results to use: {'; '.join(lacking)}."


def _run_folders(folder: Path, visited: set[Path]) -> Iterator[Path]:
    """Yield the folders in which a command has begun, and the empty ones, whose job may have failed."""
    if folder.resolve() in visited:  # through a link
        return
    visited.add(folder.resolve())
    entries = sorted(folder.iterdir())
    subfolders = [path for path in entries if path.is_dir() and not path.name.startswith(".")]
    stages = list(filter(_is_stage_folder, subfolders))
    has_begun = any(path.name != "compare" for path in stages)
    # Hydra leaves an empty multirun/ in each job's folder, and its own files in a folder of no job.
    is_empty = not (folder / "multirun" / "multirun.yaml").exists() and all(
        path.name in (".turn", *_OTHER_SUBFOLDERS) for path in entries
    )
    if has_begun or is_empty:
        yield folder
    for path in subfolders:
        if path not in stages and not (path.name in _OTHER_SUBFOLDERS and not any(path.rglob(RESULT))):
            yield from _run_folders(path, visited)


def _is_stage_folder(path: Path) -> bool:
    """Tell a stage's folder from a user's of the same name, such as runs/sweep."""
    if path.name not in STAGES:
        return False
    steps = [path, *(step for step in path.iterdir() if step.name not in STAGES)]
    return any((step / name).exists() for step in steps for name in (RESULT, ".lock"))


class _Reader:
    """Reads one run folder. `root` is the folder that names are relative to."""

    def __init__(self, run: Run, root: Path) -> None:
        self.run, self.root = run, root
        self.notes: list[str] = []
        self.stages = StoredStages()
        self.source_names: set[str] = set()  # of the models' comments
        self.data = ""  # as `select` describes it
        self.models: dict[str, Stored[TrainedModel]] = {}
        self.scorings: dict[str, Stored[ScoredModel]] = {}

    def read(self) -> tuple[Source, list[Source]]:
        """Return the run, and each of its trained models."""
        self._load_models()
        self._load_stages()
        samples: dict[str, Sample] = {}
        for stage in _COMPARED_STAGES:
            if (stored := getattr(self.stages, stage)) and (stage != "simulate" or "select" in samples):
                with self._leaving_out(stage):
                    samples[stage] = self._sample(stage, stored)
        run = self._source(self.run.folder, samples, [getattr(self.stages, stage) for stage in samples])
        models = []
        for name in self.models:
            with self._leaving_out(f"train/{name}"):
                models.append(self._model_source(name, samples.get("select")))
        return run, models

    def _name(self, path: Path) -> str:
        return path.relative_to(self.root).as_posix()

    def _source(self, folder: Path, samples: dict[str, Sample], steps: list[Stored]) -> Source:
        commands = [step.origin.command or [] for step in (*steps, *self.models.values())]
        typed_keys = frozenset(key for command in commands for key in by_key(command))
        return Source(self._name(folder), str(folder.resolve()), samples, typed_keys, self._credit())

    def _credit(self) -> str | None:
        """Return the end of a sentence that marks the paper's data or generated data."""
        if "demo" in self.source_names or self.data.startswith("generated"):
            return "data is generated"
        return "confusion matrices are the paper's" if self.data.startswith("the paper's") else None

    @contextmanager
    def _leaving_out(self, step: str) -> Iterator[None]:
        folder = self.run.folder / step
        try:
            with reporting_damage(folder / RESULT):
                yield
        except InputError as error:
            self.notes.append(f"{self._name(folder)} is left out. {error}")

    def _load(self, step: str, kind: type) -> Any:
        with self._leaving_out(step):
            stored: Stored | None = self.run.stored(step, kind)
            if stored and stored.origin.revision() is None:
                raise InputError("Its settings do not match its fingerprint. Delete it, and run it again.")
            return stored
        return None

    def _load_models(self) -> None:
        for folder in sorted(path.parent for path in self.run.folder.glob("train/*/.lock")):
            if not (folder / RESULT).exists():
                self.notes.append(f"{self._name(folder)} is left out. Its training has not finished.")
        for name in sorted(path.parent.name for path in self.run.folder.glob(f"train/*/{RESULT}")):
            if name not in STAGES and (model := self._load(f"train/{name}", TrainedModel)):
                self.models[name] = model
                scoring = self._load(f"score/{name}", ScoredModel)
                if scoring and scoring.origin.inputs["model"] == model.identity:
                    self.scorings[name] = scoring

    def _load_stages(self) -> None:
        """Load the stages that belong together. Scores are checked later, against each stage's own."""
        stored = StoredStages(**{stage: self._load(stage, kind) for stage, kind in RESULT_TYPES.items()})
        with self._leaving_out("select"):
            consistent, _ = keep_consistent(self.run, replace(stored, score=None, dqn=None))
            self.stages = replace(consistent, score=stored.score, dqn=stored.dqn)
        for stage in _COMPARED_STAGES[1:]:
            if getattr(stored, stage) and not getattr(self.stages, stage):
                name = self._name(self.run.folder / stage)
                self.notes.append(
                    f"{name} is left out. It does not go with that folder's select. Run it again."
                )

    def _sample(self, stage: str, stored: Stored) -> Sample:
        origin, result = stored.origin, stored.result
        found = conditions.of_settings(origin.settings) | {stage + REVISION: Condition.of(origin.revision())}
        if origin.has_other_revision(stage):
            self.notes.append(
                f"{self._name(stored.folder)} is from another release, and not pooled with this one's."
            )
        found |= conditions.of_settings(origin.inputs.get("policies", {}), "code of ")
        source = origin.inputs.get("source")
        if stage == "simulate":
            assert self.stages.select
            source = self.stages.select.origin.inputs["source"]
            found |= self._network_conditions(origin)
            listed = origin.settings["simulate"]["candidates"]
            measured = measures.of_simulation(result, self.stages.select.result, listed)
            if unsettled := list(dict.fromkeys(row.policy for row in result.results if not row.is_settled)):
                name = self._name(stored.folder)
                self.notes.append(
                    f"In {name}, the queue kept growing under {joined(unsettled)}, so the cost is too low."
                )
        elif stage == "replay":
            found |= conditions.of_replay(origin)
            measured = measures.of_replay(result)
        elif stage == "select":
            found |= conditions.of_queue(origin, result.queue) | self._sweep_conditions(origin)
            measured, self.data = measures.of_selection(result), result.data
        else:
            if stage == "triage":
                source = {
                    key: value for key, value in origin.inputs.items() if key not in ("queue", "one_of")
                }
            if "queue" in origin.inputs:
                found |= conditions.of_queue(origin)
            measured = measures.of_staffing(result) if stage == "staff" else measures.of_triage(result)
        scores, training_seeds = self._score_conditions(origin, source or {})
        return Sample(scores | found, measured, origin.settings["seed"], training_seeds)

    def _score_conditions(self, origin: Origin, source: dict[str, Any]) -> tuple[Conditions, tuple[int, ...]]:
        """Return what the scores depended on, and the seeds of any models that gave them."""
        # A score table has its options beside its digest, or is under "table" if there are also models.
        is_trained = source.get("scores") not in (None, "published") and "logits" not in source
        table = dict(source.get("table", {}) if is_trained else source)
        name = "published" if table.get("scores") == "published" else None
        found = conditions.of_file(origin, "scores", table.pop("scores", None), name)
        found |= conditions.of_settings(table)
        if not is_trained:
            return found, ()
        if not (score := self.stages.score) or score.identity != source["scores"]:
            raise InputError("Its models have been scored again since. Run it again.")
        for name, identity in score.origin.inputs.items():
            if name not in self.scorings or self.scorings[name].identity != identity:
                raise InputError(f"The model {name} has been trained or scored again since. Run it again.")
        models = [self.models[model.name] for model in score.result.models]
        seeds = tuple(model.origin.settings["seed"] for model in models)
        return found | conditions.of_models(models), seeds

    def _sweep_conditions(self, origin: Origin) -> Conditions:
        if "sweep" not in origin.inputs:
            return {}
        sweep = self.run.stored("sweep", SweepResult)
        if not sweep or sweep.identity != origin.inputs["sweep"]:
            raise InputError("Its sweep has been redone since. Run it again.")
        return conditions.of_settings(sweep.origin.settings)

    def _network_conditions(self, origin: Origin) -> Conditions:
        if not origin.inputs["dqn"]:
            return {}
        dqn = self.stages.dqn
        if not dqn or dqn.identity != origin.inputs["dqn"]:
            raise InputError("Its Q-network has been replaced since. Run it again.")
        settings = {key: value for key, value in dqn.origin.settings.items() if key != "seed"}
        settings |= {"settings": len(dqn.result.trials), "candidate": family_of(dqn.result.candidate)}
        return conditions.of_settings(settings, "dqn.")

    def _model_source(self, name: str, selection: Sample | None) -> Source:
        model, select = self.models[name], self.stages.select
        trained = conditions.of_training(model)
        self.source_names.add(model.result.source.name)
        sample = partial(Sample, seed=None, training_seeds=(model.origin.settings["seed"],))
        samples = {"train": sample(trained, measures.of_training(model.result))}
        if name in self.scorings:
            samples["score"] = sample(trained, measures.of_scoring(self.scorings[name].result))
        if not (select and selection and selection.training_seeds):
            return self._source(model.folder, samples, [])
        if (regrets := measures.of_ranked_model(name, select.result)).figures:
            keys = ("thresholds", "select.max_bins", "select.folds", f"select{REVISION}")
            ranked = {key: selection.conditions[key] for key in keys if key in selection.conditions}
            samples["select"] = sample(
                trained | ranked | conditions.of_queue(select.origin, select.result.queue), regrets
            )
        return self._source(model.folder, samples, [select])
