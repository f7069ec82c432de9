"""Pool the samples that differ only in their seed, and find the settings that tell the pools apart."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from evaluate.comparison.inference import Measurement
from pipeline.compare.conditions import REVISION, Condition, Conditions
from pipeline.compare.measures import Measured
from pipeline.console import is_missing
from pipeline.run.results import ComparedRow, PooledMeasure

_NOT_SET = Condition.of(None)
# Figures that agree this closely differ only by floating-point error.
_SAME_FIGURE = 1e-12


@dataclass(frozen=True)
class Sample:
    """One stage's result. `training_seeds` are its models', and `seed` is None for a model's own figures."""

    conditions: Conditions
    measured: Measured
    seed: int | None
    training_seeds: tuple[int, ...] = ()

    @property
    def identity(self) -> dict[str, str]:
        """The conditions that samples must share to be pooled."""
        return {
            key: condition.identity for key, condition in self.conditions.items() if not condition.is_derived
        }


@dataclass(frozen=True)
class Source:
    """A run folder or a trained model, with its samples by stage, and the keys that its commands set.

    `original` is the folder that it links to, or else itself. A `credit` says where its data is from.
    """

    folder: str
    original: str
    samples: dict[str, Sample]
    typed_keys: frozenset[str]
    credit: str | None = None


@dataclass(frozen=True)
class Pooled:
    """The rows of a comparison. `keys` are those of their settings that suffice to tell them apart."""

    rows: list[ComparedRow]
    keys: list[str]
    covers_training: bool
    credits: list[str]
    notes: list[str]


@dataclass
class _Pool:
    """Sources that agree in every stage that they share. `samples` are by stage, and then by their seeds."""

    sources: list[Source] = field(default_factory=list)
    samples: dict[str, dict[tuple, Sample]] = field(default_factory=dict)

    def first(self, stage: str) -> Sample:
        return next(iter(self.samples[stage].values()))

    def accepts(self, source: Source) -> bool:
        shared = self.samples.keys() & source.samples
        return bool(shared) and all(self.first(s).identity == source.samples[s].identity for s in shared)

    def add(self, source: Source) -> bool:
        """Add a source, and return whether it had any figure that the pool lacked."""
        is_new = False
        for stage, sample in source.samples.items():
            by_seeds, seeds = self.samples.setdefault(stage, {}), (sample.seed, sample.training_seeds)
            if (known := by_seeds.setdefault(seeds, sample)) is sample:
                is_new = True
            elif extra := {
                key: figure
                for key, figure in sample.measured.figures.items()
                if known.measured.figures.get(key) is None and figure is not None
            }:
                measured = replace(known.measured, figures=known.measured.figures | extra)
                by_seeds[seeds], is_new = replace(known, measured=measured), True
        self.sources.append(source)
        return is_new

    def conditions(self) -> Conditions:
        """Return all the stages' conditions. One in which a stage differs from an earlier one is renamed."""
        merged: Conditions = {}
        for stage in self.samples:
            for key, condition in self.first(stage).conditions.items():
                if (
                    not condition.is_hidden
                    and merged.setdefault(key, condition).identity != condition.identity
                ):
                    merged[f"{key} in {stage}"] = condition
        return merged


def pool(sources: list[Source]) -> Pooled:
    """Return a row for each set of sources with the same conditions, in the order of their settings."""
    pools: list[_Pool] = []
    notes = []
    # Complete sources come first, so that one which lacks a stage finds its pool whole.
    for source in sorted(sources, key=lambda source: -len(source.samples)):
        matching = next((candidate for candidate in pools if candidate.accepts(source)), None)
        if not matching:
            pools.append(matching := _Pool())
        is_link = any(other.original == source.original for other in matching.sources)
        if not matching.add(source) and not is_link:
            notes.append(f"{source.folder} repeats the settings and the seed of another, and counts once.")
    settings = _varying_settings(pools)
    keys = _distinguishing_keys(settings, {key for source in sources for key in source.typed_keys})
    rows = [_row(each, values) for each, values in zip(pools, settings, strict=True)]
    rows.sort(key=lambda row: [_sort_key(row.settings[key]) for key in keys])
    counts = Counter(source.credit for source in sources if source.credit)
    credits = [f"{'The' if n == len(sources) else 'In some rows, the'} {text}." for text, n in counts.items()]
    return Pooled(rows, keys, _covers_training(pools), credits, notes)


def _varying_settings(pools: list[_Pool]) -> list[dict[str, Any]]:
    """Return each pool's labels of the conditions that vary. Different conditions get different labels."""
    by_pool = [each.conditions() for each in pools]
    stages_with: dict[str, set[str]] = defaultdict(set)
    for each, conditions in zip(pools, by_pool, strict=True):
        for key in conditions:
            stages = {stage for stage in each.samples if key in each.first(stage).conditions}
            stages_with[key] |= stages or set(each.samples)
    settings: list[dict[str, Any]] = [{} for _ in pools]
    for key, stages in stages_with.items():
        # A pool without any stage that has this key does not differ in it.
        column = [
            conditions.get(key, _NOT_SET) if stages & each.samples.keys() else None
            for each, conditions in zip(pools, by_pool, strict=True)
        ]
        labels = {condition.identity: condition.label for condition in reversed(column) if condition}
        if len(labels) < 2:
            continue
        uses = Counter(map(str, labels.values()))
        for identity, label in labels.items():
            if uses[str(label)] > 1:
                labels[identity] = f"{label} #{identity[:6]}"
        for values, condition in zip(settings, column, strict=True):
            values[key] = labels[condition.identity] if condition else None
    if len({str(values) for values in settings}) < len(
        pools
    ):  # as with one folder of triage, and one of staff
        for each, values in zip(pools, settings, strict=True):
            values["folder"] = each.sources[0].folder
    return settings


def _distinguishing_keys(settings: list[dict[str, Any]], typed_keys: set[str]) -> list[str]:
    """Return the keys that a command set, and any other that does not merely follow from them."""

    def distinct(keys: list[str]) -> int:
        return len({str([values[key] for key in keys]) for values in settings})

    varying = list(settings[0]) if settings else []
    typed_keys = typed_keys | ({"queue"} if "queue_file" in typed_keys else set())
    keys = [key for key in varying if key in typed_keys or key.endswith(REVISION)]
    for key in varying:
        if distinct([*keys, key]) > distinct(keys):
            keys.append(key)
    return keys


def _sort_key(value: Any) -> tuple[bool, float, str]:
    return (False, value, "") if isinstance(value, int | float) else (True, 0, str(value))


def _row(pooled: _Pool, settings: dict[str, Any]) -> ComparedRow:
    measures: dict[str, PooledMeasure] = {}
    choices: dict[str, Counter[str]] = defaultdict(Counter)
    for by_seeds in pooled.samples.values():
        figures = defaultdict(list)
        for sample in by_seeds.values():
            for key, figure in sample.measured.figures.items():
                if not is_missing(figure):
                    figures[key].append(figure)
            for key, choice in sample.measured.choices.items():
                choices[key][choice] += 1
        # Where two stages measure the same, the later one is the more precise.
        measures |= {key: _pooled(np.array(values, float)) for key, values in figures.items()}
    return ComparedRow(
        settings,
        seeds=max(map(len, pooled.samples.values())),
        folders=sorted(source.folder for source in pooled.sources),
        measures=measures,
        choices={key: dict(counts.most_common()) for key, counts in choices.items()},
    )


def _pooled(figures: np.ndarray) -> PooledMeasure:
    """A figure that no seed changes gets no interval, as one of no width would claim certainty."""
    if np.allclose(figures, figures[0], rtol=_SAME_FIGURE, atol=0):
        return PooledMeasure(float(figures[0]), None, len(figures))
    measurement = Measurement.of_mean(figures)
    return PooledMeasure(measurement.value, measurement.interval(), len(figures))


def _covers_training(pools: list[_Pool]) -> bool:
    """Return whether every sample of a pool has models of its own."""
    by_stage = [list(by_seeds.values()) for each in pools for by_seeds in each.samples.values()]
    trained = [samples for samples in by_stage if len(samples) > 1 and samples[0].training_seeds]
    return bool(trained) and all(
        len({s.training_seeds for s in samples}) == len(samples) for samples in trained
    )
